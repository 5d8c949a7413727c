"""The sections that say what was simulated."""

from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np

from lwr_gym.evaluation.reports.page.markup import (
    Html,
    bullets,
    facts,
    joined,
    named,
    picture,
    small,
    table,
    tag,
)
from lwr_gym.evaluation.reports.page.study import Study
from lwr_gym.pictures.routes import Route
from lwr_gym.scenario import Bottleneck, Incident, OffRamp, OnRamp, Schedule, SpeedLimit
from lwr_gym.scenario.disturbances import signal_range
from lwr_gym.scenario.episode import initial_bounds
from lwr_gym.scenario.names import Part, part_name, part_place, place_name, place_of
from lwr_gym.text import counted, rough

_MODELS = {
    "lwr": "Traffic is simulated as a flow, with the Lighthill–Whitham–Richards (cell "
    "transmission) model. It has no lane changes and no crashes.",
    "sumo": "Traffic is simulated car by car, in SUMO. This section describes the flow "
    "model that its drivers are set up from, and that the controllers use.",
}
_OWN = (
    "Traffic is simulated by {}, the author's own simulator. The results are from it, and this "
    "section describes the flow model that the controllers use."
)
_QUEUED = (
    " The demand is the same under every controller: no driver takes another route or leaves at "
    "another time. All obey the meters and signs. A queue that reaches the streets delays nobody "
    "else there."
)


def road(study: Study) -> Html:
    from lwr_gym.pictures.panels import map_panel, road_panel

    scenario = study.scenario
    parts: list[Part] = [
        *scenario.ramps,
        *scenario.bottlenecks,
        *scenario.signs,
        *scenario.incidents,
    ]
    parts.sort(key=lambda part: scenario.on_axis(place_of(part)))
    if scenario.links:
        sketch = picture("road", "A map of the network", None, partial(map_panel, scenario), "map")
    else:
        draw = partial(road_panel, Route(scenario), parts)
        sketch = picture("road", "A sketch of the road", None, draw)
    rows = [*_links(study)]
    if scenario.demand is not None:
        inlet = place_name(scenario, scenario.domain[0])
        rows.append(["inlet", inlet, f"Demand {_range(study, scenario.demand, 'flow')}."])
    rows += [
        [named(part_name(scenario, part)), named(part_place(scenario, part)), _about(study, part)]
        for part in parts
    ]
    model = _MODELS.get(scenario.plant) or _OWN.format(scenario.plant)
    beside = tag(
        "div",
        facts(_assumed(study)),
        tag("p", model, _QUEUED * bool(scenario.queues)),
    )
    listed = table(["Part", "Place", "What is assumed"], rows, "words") if rows else None
    return joined(tag("div", sketch, beside, class_="beside"), listed)


def fit(study: Study) -> Html | None:
    said = study.notes_of("fitted")
    later = "This is the road as it was fitted. Changes made to it since then are untested."
    return joined(bullets(said), tag("p", later)) if said else None


def _range(study: Study, signal: Any, quantity: str | None = None) -> str:
    """Of a signal or a pair. Without a `quantity` it is a share."""
    least, most = signal if isinstance(signal, tuple) else signal_range(signal)
    if isinstance(signal, Schedule):  # which may hold many days that were not played
        steps, dt = study.scenario.steps, study.scenario.control_interval
        played = [signal._highest(start, dt, steps) for start in set(study.today.run.starts)]
        least, most = np.min(played), np.max(played)
    ends = [study.amount(x, quantity) if quantity else f"{100 * x:.3g}%" for x in (least, most)]
    if quantity and ends[0].partition(" ")[2] == ends[1].partition(" ")[2] and least < most:
        ends[0] = ends[0].partition(" ")[0]
    return " to ".join(dict.fromkeys(ends))


def _about(study: Study, part: Part) -> str:
    scenario, amount = study.scenario, study.amount
    match part:
        case OnRamp():
            said = ["Metered on-ramp" if part.metered else "On-ramp"]
            said.append(f"Demand {_range(study, part.flow, 'flow')}")
            stated = {
                "Capacity {}": (part.capacity, "flow"),
                "Storage {}": (part.storage, "vehicles"),
                "Least rate {}": (part.min_rate or None, "flow"),
                "Highest rate {}": (part.max_rate, "flow"),
                "Longest wait allowed {}": (part.max_wait, "time"),
                "Longest queue allowed {}": (part.max_queue, "vehicles"),
            }
            said += [
                text.format(amount(x, of)) for text, (x, of) in stated.items() if x is not None
            ]
        case OffRamp():
            said = ["Off-ramp", f"It takes {_range(study, part.share)} of the traffic"]
        case Bottleneck():
            capacity = scenario.flux.capacity * scenario.lanes_through(scenario.face_of(part))
            drops = tuple(scenario.drop_ranges[scenario.bottlenecks.index(part)])
            said = ["Bottleneck", f"Capacity {amount(capacity, 'flow')}"]
            said.append(f"It carries {_range(study, drops)} less once jammed")
        case SpeedLimit():
            said = [f"Variable speed limit up to {place_name(scenario, part.end)}"]
            said.append(f"At least {amount(part.lowest, 'speed')}")
        case Incident():
            said = [
                f"{'Announced i' if part.announced else 'I'}ncident, with a chance of "
                f"{part.probability:.0%}",
                f"Lanes closed: {part.lanes:g}, for {_range(study, part.duration, 'time')}, from "
                f"{_range(study, part.start, 'time')} into the episode",
            ]
    return ". ".join(said) + "."


def _links(study: Study) -> Iterator[list[Any]]:
    """Those that have more than a length and lanes."""
    for link in study.scenario.links:
        said = ["Metered link."] * link.metered
        if link.demand is not None:
            said.append(f"Demand {_range(study, link.demand, 'flow')}.")
        if link.share is not None:
            said.append(f"It takes {_range(study, link.share)} of the traffic at its fork.")
        if link.speed_limit:
            said.append(f"Speed limit {study.amount(link.speed_limit, 'speed')}.")
        if said:
            yield [named(link.name), (named(link.start), " to ", named(link.end)), " ".join(said)]


def _assumed(study: Study) -> Iterator[tuple[str, Any]]:
    scenario, amount, flux = study.scenario, study.amount, study.scenario.flux
    chosen = {line.partition(" ")[0] for _, line in scenario.assumed}

    def fact(name: str, text: str, *keys: str) -> tuple[str, Any]:
        return name, (
            text,
            small("not given, but chosen by the program") if chosen & {*keys} else None,
        )

    least, most = map(rough, (scenario.cell_lanes.min(), scenario.cell_lanes.max()))
    size = amount(scenario.length, "position")
    size += f" on {counted(len(scenario.links), 'link')}" * bool(scenario.links)
    lanes = f"{least} to " * (least != most) + f"{most} lane" + "s" * (most != "1")
    lane = " per lane" * bool(scenario.lanes)
    if scenario.units is None:
        yield "Units", "none are named, so all figures are the scenario's own"
    yield "Length", size + f", with {lanes}" * bool(scenario.lanes)
    yield "Free-flow speed", amount(flux.derivative(0.0), "speed")
    capacity = (
        f"{amount(flux.capacity, 'flow')}{lane}, at {amount(flux.critical_density, 'density')}"
    )
    yield fact("Capacity", capacity, "flux.wave_speed", "flux.epsilon")
    yield fact("Jam density", amount(flux.u_max, "density") + lane, "flux.jam_density")
    yield fact("Fundamental diagram", type(flux).__name__, "flux.model")
    cells = f"{scenario.cells:,} of {amount(scenario.dx, 'position')}"
    yield fact("Cells", cells, "road.cells", "road.cell_length")
    yield fact("Control step", amount(scenario.control_interval, "time"), "control.interval_s")
    yield fact(
        "At the start",
        _first_state(study) + "; no queues" * bool(scenario.queues),
        "road.initial_density",
    )
    goal = "the least time spent"
    if any(ramp.storage is not None for ramp in scenario.on_ramps):
        goal += ", with time beyond a ramp's storage counting three times"
    if scenario.objective == "V":
        target = scenario.target.min(), scenario.target.max()
        goal = f"a density of {_range(study, target, 'density')}{lane}"
    yield fact("The controllers' aim", goal, "control.objective", "control.target_density")
    yield "What they know", _knowledge(study)
    if unlike := [*_differences(study)]:
        yield "The simulated road", f"differs from these figures: {'; '.join(unlike)}"
    if study.bound_matters:
        limit = f"{amount(scenario.bound_density, 'density')}{lane}, as the root mean square"
        limit += " over the whole road"
        limit += f", and a limit of its own on {len(scenario.barriers)} of its parts" * bool(
            scenario.barriers
        )
        yield fact("Density limit", limit, "control.bound_density")


def _first_state(study: Study) -> str:
    if study.scenario.initial == "ends":
        return "the density runs evenly from the inlet's to the exit's"
    least, most = initial_bounds(study.scenario)
    return f"a density of {_range(study, (least.min(), most.max()), 'density')}"


def _knowledge(study: Study) -> str:
    scenario, sensors = study.scenario, study.scenario.sensors
    step = scenario.control_interval
    text = "the density everywhere" + ", exactly" * (not scenario.noise)
    if sensors is not None:
        count = len(sensors.positions or ()) or sensors.sections or scenario.cells
        flaws = {
            f"off by up to {study.amount(sensors.error, 'density')}": sensors.error,
            f"{study.amount(sensors.delay * step, 'time')} late": sensors.delay,
            f"missing {sensors.dropout:.0%} of the time": sensors.dropout,
            "one of them faulty": sensors.faulty,
        }
        text = ", ".join([counted(count, "detector"), *(flaw for flaw in flaws if flaws[flaw])])
    if scenario.noise:
        text += f", for agents with noise of {study.amount(scenario.noise, 'density')}"
    if scenario.preview and scenario.varying:
        text += f"; the demand of the next {study.amount(scenario.preview * step, 'time')}"
    return text


def _differences(study: Study) -> Iterator[str]:
    scenario, spread = study.scenario, study.scenario.spread
    shares = {"speed": spread.speed, "jam density": spread.jam_density, "capacity": spread.capacity}
    yield from (f"its {name} by up to {most:.0%}" for name, most in shares.items() if most)
    yield from ["its capacity drop is drawn for each episode"] * bool(spread.drop)
    yield from [f"its cells are {spread.refine} times as fine"] * (spread.refine > 1)
    yield from [f"it has other {', '.join(scenario.truth or ())}"] * bool(scenario.truth)
