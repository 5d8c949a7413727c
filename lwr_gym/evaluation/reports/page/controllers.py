"""The section that says what each controller does, with its settings in an operator's units."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from lwr_gym.control.local_meters import LocalMeters
from lwr_gym.evaluation.reports.page.markup import Html, facts, joined, named, small, table, tag
from lwr_gym.evaluation.reports.page.study import (
    Case,
    Study,
    control_name,
    policy_name,
    shown_settings,
)
from lwr_gym.evaluation.reports.ramps import tenths
from lwr_gym.policies.alinea import QUEUE_LIMIT
from lwr_gym.policies.feedback import NEARLY_CRITICAL, detector_places
from lwr_gym.policies.loading.agents import Shipped, Stored
from lwr_gym.policies.loading.baselines import NAMED, options_in_force
from lwr_gym.policies.mpc import lookahead_steps
from lwr_gym.policies.simple import constant_settings
from lwr_gym.scenario.entries import Control, controls_of
from lwr_gym.scenario.names import place_name
from lwr_gym.scenario.units import METRES
from lwr_gym.text import rough

_ALINEA = (
    "At each control step a meter's rate changes by the integral gain × (set point − density), "
    "less the proportional gain × the density's rise since the last step."
)
_MTFC = (
    "A sign aims at a flow per lane, which changes by the integral gain × (set point − density), "
    "less the proportional gain × the density's rise. The limit moves until that flow passes."
)
_HERO = " Once a ramp's queue grows, the meters upstream hold back vehicles too."
_ABOUT = {
    "alinea": f"The usual feedback rule for meters. {_ALINEA}",
    "hero": f"ALINEA with coordination. {_ALINEA}{_HERO}",
    "mtfc": f"A feedback rule for speed limits. {_MTFC}",
    "alinea+mtfc": f"Feedback rules for meters and speed limits. {_ALINEA} {_MTFC}",
    "mpc": "Model predictive control: at each step it plans ahead with the traffic model.",
    "constant": "Fixed settings.",
    "paper": "The feedback controller of Vaid et al., 2026.",
    "random": "Settings drawn at random, as a check.",
}
_SHIELD = (
    "A safety layer, which overrides a controller so as to keep the road's density below the "
    "limit. The notes call the margin to that limit B, and an episode that passes it unsafe. That "
    "says nothing of crashes. A controller on which the shield never acts is shown only once."
)
_VEHICLE_M = 6.5  # with the loop


def controllers(study: Study) -> Html | None:
    cases = {id(case.contender): case for case in study.cases if not case.contender.is_open}
    parts = [
        tag("div", tag("h3", named(policy_name(case.contender))), _describe(study, case))
        for case in cases.values()
    ]
    if study.shield_acts:
        heading = tag("h3", f"The {study.scenario.shield} shield")
        parts.append(tag("div", heading, tag("p", _SHIELD)))
    return joined(parts) or None


def _describe(study: Study, case: Case) -> Iterator[Html]:
    entry, *others = case.contender.players
    if others:
        text = f"The mean of {len(others) + 1:,} runs. The pictures show the first, which is this:"
        yield tag("p", text)
    recipe = entry.recipe
    recipe = recipe.stored_for(study.scenario) if isinstance(recipe, Shipped) else recipe
    if isinstance(recipe, Stored):
        how = f"A neural network, trained with {recipe.run.algo} for {recipe.run.steps:,} steps on "
        yield tag("p", how, named(recipe.run.env), ". It has no settings to copy to a controller.")
        return
    if entry.name not in NAMED:
        yield tag("p", "A controller that the author of this study supplied.")
        return
    name, kinds = str(entry.name), {note["kind"] for note in case.notes}
    options, _ = options_in_force(name, entry.options, study.scenario)
    origin = " The settings were tuned for this road." * ("tuned" in kinds)
    origin += " The settings were not tuned for this road." * ("untuned" in kinds)
    yield tag("p", _ABOUT.get(name, ""), origin)
    if "ki" in options:
        yield _meter_table(study, options)
    if "sign_ki" in options:
        yield _sign_table(study, options)
    if ("ki" in options or "sign_ki" in options) and _occupancy(study, 1.0):
        yield small(f"An occupancy assumes that a vehicle and the loop are {_VEHICLE_M} m long.")
    if pairs := [*_others(study, name, options)]:
        yield facts(pairs)


def _occupancy(study: Study, density: float) -> str | None:
    """Only a density per lane has one."""
    units = study.scenario.units
    if units is None or units.length not in METRES or not study.scenario.lanes:
        return None
    return f"{density * _VEHICLE_M / METRES[units.length]:.1%}"


def _loops(study: Study, options: dict[str, Any], prefix: str, own: list[Control]) -> Iterator[Any]:
    """For each control: its name, its detector, and its set point as a density and an occupancy."""
    scenario = study.scenario
    setpoints, places = options[f"{prefix}setpoint"], options[f"{prefix}position"]
    places = places is not None and detector_places("position", places, scenario, len(own), "")
    usual = "the target" if scenario.objective == "V" else f"{NEARLY_CRITICAL:.0%} of critical"
    uniform = scenario.objective != "V" and not any(link.speed_limit for link in scenario.links)
    if setpoints is None and uniform:
        setpoints = NEARLY_CRITICAL * scenario.flux.critical_density
    for index, control in enumerate(own):
        detector = "a fifth of the road in" if control.kind == "end" else "densest downstream"
        row = [
            named(control_name(control)),
            named(place_name(scenario, places[index]) if places else detector),
        ]
        if setpoints is None:
            yield [*row, usual, None]
        else:
            density = np.broadcast_to(setpoints, len(own))[index]
            yield [*row, study.number(density, "density"), _occupancy(study, density)]


def _loop_headings(study: Study) -> list[str]:
    flow, density = study.unit("flow"), study.unit("density")
    per = f" ({flow} per {density})" * bool(flow)
    setpoint = study.heading("Set point" + " per lane" * bool(study.scenario.lanes), "density")
    return ["Detector", setpoint, "As occupancy", f"Integral gain{per}", f"Proportional gain{per}"]


def _meter_table(study: Study, options: dict[str, Any]) -> Html:
    """The options count a gain per lane and in free-flow speeds, and a queue in storages."""
    scenario, meters = study.scenario, LocalMeters(study.scenario)
    controls = [control for control in controls_of(scenario) if control.kind != "sign"]
    fed = {n: control.cell for n, control in enumerate(controls) if control.kind == "end"}
    fed |= dict(zip(meters.columns, meters.cells.tolist(), strict=True))
    stores = dict(zip(meters.columns, meters.storage.tolist(), strict=False))
    shares = [options["queue_limit"] or QUEUE_LIMIT, options.get("activation", np.inf)]
    rows = [*_loops(study, options, "", controls)]
    for column, cell in fed.items():
        scale = scenario.flux.derivative(0.0) * scenario.cell_lanes[cell]
        rows[column] += [study.number(options[gain] * scale, "flow") for gain in ("ki", "kp")]
        lengths = (share * stores.get(column, np.inf) for share in shares)
        rows[column] += [tenths(scenario, x, "vehicles") if x < np.inf else None for x in lengths]
    queues = [study.heading(name, "vehicles") for name in ("Queue override at", "Asks for help at")]
    return table(["Meter", *_loop_headings(study), *queues], [rows[n] for n in sorted(fed)])


def _sign_table(study: Study, options: dict[str, Any]) -> Html:
    scenario, speed = study.scenario, study.scenario.flux.derivative(0.0)
    signs = [control for control in controls_of(scenario) if control.kind == "sign"]
    gains = [study.number(options[gain] * speed, "flow") for gain in ("sign_ki", "sign_kp")]
    tenth = study.amount(scenario.flux.capacity / 10, "flow")
    gains.append(study.number(options["sign_gain"] * speed / 10, "speed"))
    step = study.heading(f"Change of limit for {tenth} per lane", "speed")
    rows = [row + gains for row in _loops(study, options, "sign_", signs)]
    return table(["Sign", *_loop_headings(study), step], rows)


def _others(study: Study, name: str, options: dict[str, Any]) -> Iterator[tuple[Any, str]]:
    scenario = study.scenario
    if name == "hero":
        yield "Evening out of queues", f"{options['gain']:.0%} of the difference in each step"
    elif name == "constant":
        controls = controls_of(scenario)
        values = shown_settings(scenario, constant_settings(scenario, options["density"]))
        for control, value in zip(controls, values, strict=True):
            setting = "off" if np.isnan(value) else study.amount(value, control.quantity)
            yield named(control_name(control)), setting
    elif name == "paper":
        for gain in ("alpha", "beta"):
            value = getattr(scenario, gain) if options[gain] is None else options[gain]
            per = f" per {scenario.units.time}" if scenario.units else ""
            yield f"Gain {gain}", "a function" if callable(value) else rough(value) + per
    elif name == "mpc":
        steps = lookahead_steps(scenario, options["lookahead"])
        yield "Plans ahead for", study.amount(steps * scenario.control_interval, "time")
        if options["caution"] is not None:
            yield "Weight against breakdowns", rough(options["caution"])
        if study.bound_matters:
            yield "Weight on the density limit", rough(options["penalty"])
        if options["adaptive"]:
            yield "Its model", "is refitted to the detectors as it runs"
