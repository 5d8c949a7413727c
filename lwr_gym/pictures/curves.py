"""What each panel of a picture shows of one recorded episode, before anything is drawn."""

from collections import defaultdict
from collections.abc import Sequence
from itertools import cycle
from typing import NamedTuple

import numpy as np

from lwr_gym.arrays import Floats
from lwr_gym.pictures import palette
from lwr_gym.pictures.sketch import stretches
from lwr_gym.scenario import Barrier, Scenario
from lwr_gym.scenario.entries import controls_of, in_own_units
from lwr_gym.scenario.names import (
    distance,
    feeder_names,
    input_names,
    place_name,
)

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


def _colours(scenario: Scenario) -> dict[int, str]:
    """What the inlet, a source or an on-ramp has in every panel, by the cell that it feeds."""
    entries = zip(scenario.entries, cycle((palette.BLUE, "black", palette.GREY)))
    return dict([*entries, *zip(sorted(scenario.ramp_cells), cycle(_RAMP_COLOURS))])


def _alike_in_grey(levels: list[Level]) -> list[Level]:
    if len({level.value for level in levels}) == 1:
        return [levels[0]._replace(colour=palette.GREY)]
    return levels


def _stretch_name(scenario: Scenario, barrier: Barrier) -> str:
    start, end = barrier.start, place_name(scenario, barrier.end)
    return (
        f"{place_name(scenario, start) if isinstance(start, tuple) else distance(start)} to {end}"
    )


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
    finer = scenario.truth or scenario.spread.refine > 1
    if scenario.barriers and finer:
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
        name = _stretch_name(scenario, scenario.barriers[index - 1]) if index else "whole road"
        colour = _RAMP_COLOURS[(index - 1) % len(_RAMP_COLOURS)] if index else palette.BLUE
        margin = 1 - (stretch.rms(trace["density"]) / stretch.bound) ** 2
        curves.append(Curve(name, margin, colour))
    return [Panel("B / ū²", None, curves, levels, marked=True)]


def _action(scenario: Scenario, trace: Trace) -> list[Panel]:
    """A meter shows the most that it lets by, a sign its speed, and any other end its density."""
    controls, feeders = controls_of(scenario), _colours(scenario)
    others = {"sign": cycle(palette.LINES), "link": cycle(_RAMP_COLOURS[::-1])}
    applied, proposed = (
        in_own_units(scenario, controls, trace[k]) for k in ("applied", "proposed")
    )
    if any(ramp._overruled for ramp in scenario.meters):
        applied[:, np.equal(scenario.control_kinds, "meter")] = trace["meter_rates"]
    curves, least, most = defaultdict(list), [], []
    for entry, control in enumerate(controls):
        if (kind := control.kind) in others:
            colour = next(others[kind])
        else:
            end = "black" if control.cell else palette.BLUE
            colour = feeders[control.cell] if kind == "meter" else end
        wish = proposed[:, entry] if scenario.shield else None
        curves[control.quantity].append(Curve(control.label, applied[:, entry], colour, wish))
        if control.min_rate:
            least.append(Level("least rate", control.min_rate, colour))
        if control.max_rate:
            most.append(Level("most while on", control.max_rate, colour, ":"))
    levels = {"flow": _alike_in_grey(least) + _alike_in_grey(most)}
    return [
        Panel(name, quantity, curves[quantity], levels.get(quantity, []), True, True)
        for name, quantity in {"meter": "flow", "limit": "speed", "action": "density"}.items()
    ]


def _queues(scenario: Scenario, trace: Trace) -> list[Panel]:
    names, colours, curves, stores = feeder_names(scenario), _colours(scenario), [], []
    for column, (ramp, cell) in enumerate(zip(scenario.queues, scenario.queue_cells, strict=True)):
        curves.append(Curve(names[cell], trace["queues"][:, column], colours[cell]))
        if ramp is not None and ramp.storage is not None:
            stores.append(Level("storage", ramp.storage, colours[cell]))
    return [Panel("queue", "vehicles", curves, _alike_in_grey(stores))]


def _disturbance(scenario: Scenario, trace: Trace) -> list[Panel]:
    names, feeders = input_names(scenario), _colours(scenario)
    series = dict(zip(scenario.varying, trace["signals"].T, strict=True))
    curves: dict[str, list[Curve]] = defaultdict(list)
    for index in sorted(series, key=lambda index: scenario.inputs[index].cell):
        name, _, kind, cell = scenario.inputs[index]
        row = curves["share" if kind == "turn" else kind]
        colour = feeders[cell] if kind == "flow" else palette.LINES[len(row) % len(palette.LINES)]
        row.append(Curve(names[index], series[index], "black" if name == "downstream" else colour))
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
