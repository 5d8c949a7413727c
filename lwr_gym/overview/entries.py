"""The entries of the action and of the observation, in words."""

import math
from typing import NamedTuple

from lwr_gym.scenario import Scenario
from lwr_gym.scenario.entries import controls_of, in_own_units, observation_entries, previews
from lwr_gym.scenario.names import short
from lwr_gym.scenario.units import amount
from lwr_gym.text import rough

_ORIGINS = {"road": "", "estimate": "estimated ", "readings": "last read "}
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
    def add(self, meaning: str, entries: range, name: str | None = None) -> None:
        if not self or self[-1].meaning != meaning:
            self.append(Group(entries, meaning, []))
        self[-1] = self[-1]._replace(entries=range(self[-1].entries.start, entries.stop))
        self[-1].members.extend([Member(entries, name)] if name else [])


def action_groups(scenario: Scenario) -> list[Group]:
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
        if math.isfinite(on := scenario.highest_on[control.indices[0]]):
            edge = rough(on) if direct else f"{(on - control.offset) / control.scale:.2g}"
            most = high if direct else control.max_rate or high
            span = f"{rough(low)} to {amount(scenario, most, quantity)}; off above {edge}"
        groups.add(meanings[control.quantity], control.indices, f"{control.label} ({span})")
    return groups


def observation_groups(scenario: Scenario) -> list[Group]:
    groups, entries = _Groups(), observation_entries(scenario)
    density = entries["density"]
    sections, origin = len(density.indices), _ORIGINS[density.known_from]
    meaning = f"{origin}density" + " per lane" * bool(scenario.lanes)
    meaning += " at the nearest sensor" * (density.known_from == "readings")
    meaning += f" ÷ {amount(scenario, density.scale, 'density')}"
    meaning += ", with noise," * bool(scenario.noise)
    meaning += " of each cell" if sections == scenario.cells else f" in {sections:,} sections"
    if scenario.links and sections == scenario.cells:
        for name, cells in scenario.network.cells.items():
            groups.add(f"{meaning}, on link", cells, short(name))
    else:
        order = "through the links as listed" if scenario.links else "from upstream"
        groups.add(f"{meaning}, {order}", density.indices)

    for queue in (entry for entry in entries.values() if entry.kind == "queue"):
        name = f"{queue.label} (h = {rough(queue.scale)})"
        groups.add("a queue of q vehicles, as q ÷ (q + h)", queue.indices, name)

    ahead = scenario.preview
    when = "in the coming step" if ahead == 1 else f"in each of the coming {ahead:,} steps"
    for entry, kind in previews(scenario, entries):
        top = (
            rough(entry.scale)
            if kind not in ("density", "flow")
            else amount(scenario, entry.scale, kind)
        )
        name = entry.label + f" (÷ {top})" * (kind not in ("share", "turn"))
        known = ", if known" * (kind == "lanes") + ", at most 1" * (kind == "flow")
        groups.add(f"{_SIGNALS[kind]} {when}{known}", entry.indices, name)
    for start in [entry for entry in entries.values() if entry.kind == "incident"][::2]:
        meaning = "the time until a known incident begins, and ends, ÷ the horizon"
        groups.add(meaning, range(start.indices.start, start.indices.stop + 1), start.label)
    if "margin" in entries:
        tightest = " of the tightest stretch" * bool(scenario.barriers)
        groups.add(f"the {origin}margin B/ū²{tightest}, at least −1", entries["margin"].indices)
    return groups
