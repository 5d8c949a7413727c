"""One moment of a road, and what a frame writes about it."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

from lwr_gym.arrays import Floats
from lwr_gym.pictures import palette
from lwr_gym.scenario import Scenario
from lwr_gym.scenario.entries import controls_of, in_own_units
from lwr_gym.scenario.units import amount, unit
from lwr_gym.text import rough

MOST_READOUTS = 16
TOO_MANY = "too many settings to write out"


class Moment(NamedTuple):
    """A road after so many `steps`."""

    steps: int
    cells: Floats  # on the grid where B is measured, which may be finer than the scenario's
    estimate: Floats
    info: dict[str, Any]  # under the keys of an env's
    signals: Floats  # each of the scenario's `varying`, in the last step or else the first
    start: float = 0.0  # of the episode, on the schedules


class Readout(NamedTuple):
    """A figure that changes, to be written beside its part."""

    kind: str  # "meter", "sign", or that of an input
    cell: int
    colour: str
    widest: str  # about the most that it says
    say: Callable[[Moment], str]


def headline(scenario: Scenario, moment: Moment) -> str:
    time = f"t = {moment.steps * scenario.control_interval:.4g} {unit(scenario, 'time')}".strip()
    if scenario.clock:
        time = scenario.clock_at(moment.start + moment.steps * scenario.control_interval)
    goal = "V" if scenario.objective == "V" else "vehicles"
    values = "   ".join(f"{key} = {rough(moment.info[key])}" for key in (goal, "B"))
    return palette.plain(f"{time}   {values}   {'un' * int(moment.info['B'] < 0)}safe")


def readouts(scenario: Scenario) -> list[Readout]:
    """Of each meter, sign, varying share and incident."""
    controls, found = controls_of(scenario), []
    tops = in_own_units(scenario, controls, scenario.action_ranges[:, 1])

    def spell(value: float, quantity: str) -> str:
        return amount(scenario, value, quantity) if scenario.units else f"{quantity} {rough(value)}"

    def setting(entry: int, moment: Moment) -> str:
        control = controls[entry]
        value = in_own_units(scenario, controls, moment.info["applied"])[entry]
        if control.quantity == "speed" and (not moment.steps or value >= tops[entry]):
            return "no limit"
        off = moment.info["applied"][entry] > scenario.highest_on[entry]
        lines = ["off" if off else spell(value, control.quantity)] * (moment.steps > 0)
        return "\n".join(lines + [f"min. {rough(control.min_rate)}"] * bool(control.min_rate))

    def share(row: int, moment: Moment) -> str:
        return f"{moment.signals[row]:.0%}"

    def closure(row: int, moment: Moment) -> str:
        lanes = moment.signals[row]
        return f"{lanes:.3g} lane{'s' * int(lanes != 1)} closed" if lanes else ""

    kinds = {"flow": ("meter", palette.BLUE), "speed": ("sign", palette.DARK_PURPLE)}
    for entry, control in enumerate(controls):
        if control.quantity in kinds:
            kind, colour = kinds[control.quantity]
            widest = spell(tops[entry], control.quantity).ljust(8 if scenario.units else 11)
            widest += "\n" * bool(control.min_rate)
            found.append(Readout(kind, control.cell, colour, widest, partial(setting, entry)))
    for row, index in enumerate(scenario.varying):
        *_, kind, cell = scenario.inputs[index]
        if kind in ("share", "turn"):
            found.append(Readout(kind, cell, palette.GREEN, "100%", partial(share, row)))
        elif kind == "lanes":
            say = partial(closure, row)
            found.append(Readout(kind, cell, palette.VERMILION, "2 lanes closed", say))
    return found


def waiting(scenario: Scenario, moment: Moment) -> Floats:
    """In each queue, without what rounding leaves of one that has emptied."""
    queues: Floats = moment.info["queues"]
    return queues * (queues > 1e-6 * scenario.flux.critical_density * scenario.dx)


def closed_lanes(scenario: Scenario, signals: Floats) -> Floats:
    """Of each incident, from the varying signals along the last axis."""
    return signals[..., len(scenario.varying) - len(scenario.incidents) :]
