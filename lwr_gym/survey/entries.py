"""What each entry of the action and of the observation is."""

from typing import NamedTuple

from lwr_gym.pictures.names import controls_of, feeder_names, in_own_units, input_names, short
from lwr_gym.roads.interface import build_interface
from lwr_gym.scenario import Scenario
from lwr_gym.scenario.units import amount
from lwr_gym.text import rough

_SIGNALS = {
    "density": "density beyond an end",
    "flow": "demand",
    "share": "share that leaves",
    "turn": "share that turns",
    "lanes": "closed lanes",
}


class Member(NamedTuple):
    entries: range
    name: str


class Group(NamedTuple):
    """Neighbouring entries of one kind."""

    entries: range
    meaning: str
    members: list[Member]


class _Groups(list[Group]):
    @property
    def size(self) -> int:
        return self[-1].entries.stop if self else 0

    def add(self, meaning: str, name: str | None = None, count: int = 1) -> None:
        entries = range(self.size, self.size + count)
        if not self or self[-1].meaning != meaning:
            self.append(Group(entries, meaning, []))
        self[-1] = self[-1]._replace(entries=range(self[-1].entries.start, entries.stop))
        self[-1].members.extend([Member(entries, name)] if name else [])


def action_entries(scenario: Scenario) -> list[Group]:
    """Each with what the two ends of its range do."""
    controls, groups = controls_of(scenario), _Groups()
    direct = scenario.action_mode == "density"
    ranges = scenario.control_limits if direct else scenario.action_ranges
    lows, highs = ranges.T if direct else in_own_units(scenario, controls, ranges.T)
    meanings = {
        "flow": "a meter's density" if direct else "the most that a meter lets by",
        "speed": "a sign's speed; the highest is no limit",
        "density": "the density beyond an end",
    }
    for control, low, high in zip(controls, lows, highs, strict=True):
        quantity = "density" if direct and control.quantity == "flow" else control.quantity
        span = f"{rough(low)} to {amount(scenario, high, quantity)}"
        groups.add(meanings[control.quantity], f"{control.name} ({span})")
    return groups


def observation_entries(scenario: Scenario) -> list[Group]:
    groups, interface = _Groups(), build_interface(scenario)
    sections, signals = len(interface.edges) - 1, len(scenario.varying)
    meaning = "estimated " * scenario.sensed + "density" + " per lane" * bool(scenario.lanes)
    meaning += f" ÷ {amount(scenario, scenario.flux.u_max, 'density')}"
    meaning += ", with noise," * bool(scenario.noise)
    meaning += " of each cell" if sections == scenario.cells else f" in {sections:,} sections"
    if scenario.links and sections == scenario.cells:
        for name, cells in scenario.network.cells.items():
            groups.add(f"{meaning}, on link", short(name), len(cells))
    else:
        order = "through the links as listed" if scenario.links else "from upstream"
        groups.add(f"{meaning}, {order}", count=sections)

    feeders = feeder_names(scenario)
    for cell, half in zip(scenario.queue_cells, interface.scales[signals:], strict=True):
        groups.add("a queue of q vehicles, as q ÷ (q + h)", f"{feeders[cell]} (h = {rough(half)})")

    names, ahead = input_names(scenario), scenario.preview
    when = "in the coming step" if ahead == 1 else f"in each of the coming {ahead:,} steps"
    for index, scale in zip(scenario.varying * bool(ahead), interface.scales, strict=False):
        kind = scenario.inputs[index].kind
        top = amount(scenario, 1 / scale, kind) if kind in ("density", "flow") else rough(1 / scale)
        name = names[index] + f" (÷ {top})" * (kind not in ("share", "turn"))
        known = ", if known" * (kind == "lanes") + ", at most 1" * (kind == "flow")
        groups.add(f"{_SIGNALS[kind]} {when}{known}", name, ahead)
    for name in names[len(names) - len(scenario.incidents) :]:
        groups.add("the time until a known incident begins, and ends, ÷ the horizon", name, 2)
    if scenario.observe_margin:
        tightest = " of the tightest stretch" * bool(scenario.barriers)
        groups.add(f"the {'estimated ' * scenario.sensed}margin B/ū²{tightest}, at least −1")
    return groups
