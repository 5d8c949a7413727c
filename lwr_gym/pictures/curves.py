"""What each panel of a picture shows of one recorded episode, before anything is drawn."""

from collections import defaultdict
from collections.abc import Sequence
from itertools import cycle
from typing import NamedTuple

import numpy as np

from lwr_gym.arrays import Floats
from lwr_gym.pictures import palette
from lwr_gym.pictures.sketch import stretches
from lwr_gym.scenario import OnRamp, Scenario
from lwr_gym.scenario.places import spell
from lwr_gym.scenario.units import unit

Trace = dict[str, np.ndarray]
_RAMP_COLOURS = (palette.GREEN, palette.ORANGE, palette.PURPLE, palette.SKY, palette.VERMILION)


class Curve(NamedTuple):
    name: str | None
    values: Floats
    colour: str = palette.BLUE
    proposed: Floats | None = None  # what the shield turned into `values`


class Level(NamedTuple):
    name: str
    value: float
    colour: str
    style: str = "--"


class Panel(NamedTuple):
    name: str
    quantity: str | None  # which gives it its unit
    curves: Sequence[Curve]
    levels: Sequence[Level] = ()
    held: bool = False  # a value acts during its step, and is not the state after it
    marked: bool = False  # with the steps on which the shield acts


def panels_of(name: str, scenario: Scenario, trace: Trace) -> list[Panel]:
    """No panel where the scenario has nothing of that name, and two where units differ."""
    return [panel for panel in _PANELS[name](scenario, trace) if panel.curves]


def _place(scenario: Scenario, spelt: str) -> str:
    distance, on, link = spelt.partition(" on ")
    return f"{distance} {unit(scenario, 'position')}".strip() + on + link


def _source(scenario: Scenario, ramp: OnRamp | None, cell: int = 0) -> tuple[str, str]:
    """The name and the colour that a ramp, or the inlet (None) into `cell`, has in every panel."""
    if ramp is None and scenario.links:
        colours = palette.BLUE, "black", palette.GREY
        colour = colours[scenario.entries.index(cell) % len(colours)]
        return f"inlet of {scenario.network.link_of[cell].name}", colour
    if ramp is None:
        return "inlet", palette.BLUE
    rank = sum(cell < scenario.face_of(ramp) for cell in scenario.ramp_cells)
    name = f"ramp at {_place(scenario, spell(ramp.position, '.4g'))}"
    return name, _RAMP_COLOURS[rank % len(_RAMP_COLOURS)]


def _objective(scenario: Scenario, trace: Trace) -> list[Panel]:
    if scenario.objective == "V":
        return [Panel("V", "functional", [Curve(None, trace["V"])])]
    curves = [Curve("in all", trace["vehicles"], "black")]
    if scenario.queues:
        curves.append(Curve("in queues", trace["queues"].sum(axis=1), palette.GREY))
        curves.append(Curve("spillback", trace["spillback"], palette.VERMILION))
    return [Panel("vehicles", None, curves)]


def _safety(scenario: Scenario, trace: Trace) -> list[Panel]:
    levels = [Level("B = 0", 0.0, palette.VERMILION)]
    if scenario.barriers and scenario.uncertainty and scenario.uncertainty.refine > 1:
        # The recorded cells are means, which understate each stretch's squares.
        curves = [Curve("tightest stretch", trace["B"])]
        return [Panel("B", "functional", curves, levels, marked=True)]
    if scenario.shield and scenario.shield_margin:
        scale = 1.0 if scenario.barriers else scenario.u_bar**2
        levels.append(Level("shield's margin", scenario.shield_margin * scale, "black", ":"))
    if not scenario.barriers:
        return [Panel("B", "functional", [Curve(None, trace["B"])], levels, marked=True)]
    curves = []
    for index, stretch in enumerate(stretches(scenario)):
        name = _place(scenario, f"{stretch.start:.4g} to {stretch.end:.4g}")
        colour = _RAMP_COLOURS[(index - 1) % len(_RAMP_COLOURS)] if index else palette.BLUE
        margin = 1 - (stretch.rms(trace["density"]) / stretch.bound) ** 2
        curves.append(Curve(name if index else "whole road", margin, colour))
    return [Panel("B / ū²", None, curves, levels, marked=True)]


def _action(scenario: Scenario, trace: Trace) -> list[Panel]:
    """A meter shows the most that it lets by, a sign its speed, and any other end its density."""
    flux, lanes = scenario.flux, scenario.cell_lanes
    # Of each control: its panel, name and colour, and a meter's lanes.
    inlet = ("action", "left", palette.BLUE, 0.0)
    if scenario.demand is not None:
        inlet = ("meter", *_source(scenario, None), lanes[0])
    controls = [inlet] * (0 in scenario.controlled)
    controls += [("meter", *_source(scenario, r), scenario.meter_lanes(r)) for r in scenario.meters]
    controls += [("action", "right", "black", 0.0)] * (1 in scenario.controlled)
    for link in scenario.metered_links:
        last = scenario.network.cells[link.name][-1]
        controls.append(("meter", f"link {link.name}", palette.GREY, lanes[last]))
    for sign, colour in zip(scenario.signs, cycle(palette.LINES)):
        name = f"sign at {_place(scenario, spell(sign.start, '.4g'))}"
        controls.append(("limit", name, colour, 0.0))

    curves = defaultdict(list)
    settings = np.stack([trace["applied"].T, trace["proposed"].T], axis=1)
    ranges = scenario.action_ranges
    for (panel, name, colour, width), shown, ends in zip(controls, settings, ranges, strict=True):
        applied, proposed = width * flux(np.minimum(shown, ends[1])) if width else shown
        curves[panel].append(Curve(name, applied, colour, proposed if scenario.shield else None))
    quantities = {"meter": "flow", "limit": "speed", "action": "density"}
    return [Panel(name, q, curves[name], held=True, marked=True) for name, q in quantities.items()]


def _queues(scenario: Scenario, trace: Trace) -> list[Panel]:
    curves, stores = [], []
    for column, ramp in enumerate(scenario.queues):
        name, colour = _source(scenario, ramp, scenario.queue_cells[column])
        curves.append(Curve(name, trace["queues"][:, column], colour))
        if ramp is not None and ramp.storage is not None:
            stores.append(Level("storage", ramp.storage, colour))
    if len({level.value for level in stores}) == 1:
        stores = [stores[0]._replace(colour=palette.GREY)]
    return [Panel("queue", "vehicles", curves, stores)]


def _disturbance(scenario: Scenario, trace: Trace) -> list[Panel]:
    ramps = dict(zip(scenario.ramp_cells, scenario.on_ramps, strict=True))
    inputs = [scenario.inputs[index] for index in scenario.varying]
    series = sorted(zip(inputs, trace["signals"].T, strict=True), key=lambda pair: pair[0].cell)
    curves: dict[str, list[Curve]] = defaultdict(list)
    for (name, _, kind, cell), values in series:
        kind = "share" if kind == "turn" else kind
        colour = palette.LINES[len(curves[kind]) % len(palette.LINES)]
        if kind == "flow":
            name, colour = _source(
                scenario, ramps[cell] if name.startswith("ramps") else None, cell
            )
        curves[kind].append(Curve(name, values, "black" if name == "downstream" else colour))
    return [
        Panel("end density", "density", curves["density"], held=True),
        Panel("demand", "flow", curves["flow"], held=True),
        Panel("share", None, curves["share"], held=True),
        Panel("closed lanes", None, curves["lanes"], held=True),
    ]


_PANELS = {
    "V": _objective,
    "B": _safety,
    "action": _action,
    "queues": _queues,
    "disturbance": _disturbance,
}
