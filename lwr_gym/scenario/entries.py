"""What each entry of an observation and of an action is. The spaces and the kernel's scales follow
from this."""

from collections import Counter
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np

from lwr_gym.arrays import Floats, Integers
from lwr_gym.scenario import Scenario
from lwr_gym.scenario.names import feeder_names, input_names, part_name, part_place, short
from lwr_gym.scenario.places import Place
from lwr_gym.text import counted


@dataclass(frozen=True, eq=False)
class Entry:
    """A named part of an observation or an action: one number, or several of a kind in a row.

    An env holds them by name, in `observation_entries` and `action_entries`.

    Attributes:
        name: Such as "density", "ramps[0].queue" or "meter_0".
        kind: In an observation "density", "queue", "preview", "incident" or "margin". In an action
            "end", "meter", "link" or "sign".
        indices: Where it stands, as in `observation[..., entry.indices]`.
        scale: A number x stands for `offset` + `scale` · x, in the scenario's units. A queue's
            stands for `scale` · x / (1 − x) vehicles.
        offset: It is 0 in an observation.
        label: What pictures and `lwr-gym show` call its place: a part's `name`, or such as
            "ramp at 3 km".
        known_from: "road" if it tells of the true road, "estimate" or "readings" if it comes from
            sensors, and "model" if the `truth` may differ from it.
    """

    name: str
    kind: str
    indices: range
    scale: float
    offset: float
    label: str
    known_from: str
    _road: Scenario = field(repr=False)
    _middles: Any = field(repr=False)  # in cells along the axis: one, one for each index, or None

    @cached_property
    def _whole(self) -> tuple[str, int]:
        """What it is a part of, and the length of that."""
        if isinstance(self, Control):
            return "an action", len(self._road.controls)
        return "an observation", observation_size(self._road)

    @property
    def positions(self) -> list[Place | None]:
        """For each index, the middle of its section, or of the cell where it acts.

        On a network that is (link, distance). The margin's is None.
        """
        if self._middles is None:
            return [None]
        middles = np.broadcast_to(self._middles, len(self.indices)).tolist()
        return [self._road.place_at(middle) for middle in middles]

    def read(self, values: Any) -> Any:
        """Take this entry out of an observation or an action, in the scenario's units.

        Args:
            values: An array or a tensor, with the entries on its last axis. An action is not
                clipped to its space.

        Returns:
            The same, with a last axis as long as `indices`.
        """
        (whole, size), shape = self._whole, tuple(np.shape(values))
        if shape[-1:] != (size,):
            raise ValueError(
                f"{self.name} is read from {whole} of {counted(size, 'number')}, not from the "
                f"shape {shape}. Pass it as the env has it, before a wrapper changes it."
            )
        own = values[..., self.indices.start : self.indices.stop]
        return self.offset + self.scale * (own / (1 - own) if self.kind == "queue" else own)


@dataclass(frozen=True, eq=False)
class Control(Entry):
    """An entry of the action, with what pictures and notes need besides."""

    cell: int = field(repr=False)
    phrase: str = field(repr=False)  # its name in a sentence
    quantity: str = field(repr=False)  # a meter's "flow", a sign's "speed", or else a "density"
    source: str = field(default="", repr=False)  # the input whose vehicles it holds back
    lanes: float = field(default=0.0, repr=False)  # of a meter
    min_rate: float = field(default=0.0, repr=False)
    max_rate: float | None = field(default=None, repr=False)
    capacity: float = field(default=np.inf, repr=False)


def section_edges(scenario: Scenario) -> Integers:
    """Of the observed sections, in cells."""
    sections = scenario.sections or scenario.cells
    return np.arange(sections + 1, dtype=np.int64) * scenario.cells // sections


def observation_entries(scenario: Scenario) -> dict[str, Entry]:
    """In the order in which `roads.kernel.show` writes them."""
    entries: list[Entry] = []
    flux = scenario.flux
    state = "estimate" if scenario.sensed else "road"
    state = "readings" if scenario.sensed and scenario.observe_readings else state
    signals = "road" if scenario.truth is None else "model"

    def add(name: str, kind: str, count: int, scale: float, label: str, middles: Any) -> None:
        first = entries[-1].indices.stop if entries else 0
        indices = range(first, first + count)
        origin = signals if kind in ("preview", "incident") else state
        entries.append(
            Entry(name, kind, indices, float(scale), 0.0, label, origin, scenario, middles)
        )

    edges = section_edges(scenario)
    add("density", "density", len(edges) - 1, flux.u_max, "road", (edges[:-1] + edges[1:]) / 2)

    inputs = list(zip(scenario.inputs, input_names(scenario), strict=True))
    feeding = {given.cell: (given.name, label) for given, label in inputs if given.kind == "flow"}
    for ramp, cell in zip(scenario.queues, scenario.queue_cells, strict=True):
        half = (ramp and ramp.storage) or scenario.lane_length * flux.critical_density
        add(f"{feeding[cell][0]}.queue", "queue", 1, half, feeding[cell][1], cell + 0.5)

    for index in scenario.varying if scenario.preview else ():
        (name, _, kind, cell), label = inputs[index]
        most = {"density": flux.u_max, "flow": flux.capacity * scenario.cell_lanes[cell]}
        top = scenario.lanes_through(cell) if kind == "lanes" else most.get(kind, 1.0)
        add(f"{name}.preview", "preview", scenario.preview, top, label, cell + 0.5)

    episode = scenario.steps * scenario.control_interval
    for given, label in inputs[len(inputs) - len(scenario.incidents) :]:
        for time in ("start", "end"):
            add(f"{given.name}.{time}", "incident", 1, episode, label, given.cell + 0.5)
    if scenario.observe_margin:
        add("margin", "margin", 1, 1.0, "road", None)
    return {entry.name: entry for entry in entries}


def observation_size(scenario: Scenario) -> int:
    return sum(len(entry.indices) for entry in observation_entries(scenario).values())


def previews(scenario: Scenario, entries: dict[str, Entry]) -> list[tuple[Entry, str]]:
    """Those of the observation, each with the kind of its input."""
    inputs = [scenario.inputs[index] for index in scenario.varying if scenario.preview]
    return [(entries[f"{given.name}.preview"], given.kind) for given in inputs]


def action_entries(scenario: Scenario) -> dict[str, Control]:
    """In the order of `scenario.controls`."""
    controls: list[Control] = []
    lanes, counts = scenario.cell_lanes, Counter[str]()
    feeders, kinds = feeder_names(scenario), scenario.control_kinds

    def add(cell: int, label: str, phrase: str, quantity: str, **more: Any) -> None:
        index = len(controls)
        kind, (low, high) = kinds[index], scenario.action_ranges[index].tolist()
        name = ("exit" if cell else "inlet") if kind == "end" else f"{kind}_{counts[kind]}"
        counts[kind] += 1
        direct = scenario.action_mode == "density"
        scale, offset = (1.0, 0.0) if direct else ((high - low) / 2, (high + low) / 2)
        common = name, kind, range(index, index + 1), scale, offset, label, "road", scenario
        controls.append(Control(*common, cell + 0.5, cell, phrase, quantity, **more))

    if 0 in scenario.controlled and scenario.demand is None:
        add(0, "left", "the inlet", "density")
    elif 0 in scenario.controlled:
        add(0, "inlet", "the inlet", "flow", source="demand", lanes=lanes[0])
    for ramp in scenario.meters:
        cell, place = scenario.face_of(ramp), ramp.name or part_place(scenario, ramp)
        source, width = f"ramps[{scenario.ramps.index(ramp)}]", scenario.meter_lanes(ramp)
        meter = {"source": source, "lanes": width, "min_rate": ramp.min_rate}
        meter |= {"max_rate": ramp.max_rate, "capacity": ramp.capacity or np.inf}
        add(cell, feeders[cell], f"the meter at {place}", "flow", **meter)
    if 1 in scenario.controlled:
        add(scenario.cells - 1, "right", "the exit", "density")
    for link in scenario.metered_links:
        cell, label = scenario.network.cells[link.name][-1], f"link {short(link.name)}"
        source = f"links[{link.name}].demand"
        add(cell, label, f"the meter of {label}", "flow", source=source, lanes=lanes[cell])
    for sign in scenario.signs:
        label = part_name(scenario, sign)
        phrase = f"the sign {label}" if sign.name else f"the {label}"
        add(scenario.cells_under(sign)[0], label, phrase, "speed")
    return {control.name: control for control in controls}


def controls_of(scenario: Scenario) -> list[Control]:
    return list(action_entries(scenario).values())


def to_action(scenario: Scenario, densities: Floats) -> np.ndarray:
    """The actions that have the effect of these densities, one column per control."""
    if scenario.action_mode == "density":
        return densities
    low, high = scenario.action_ranges.T
    return np.clip(2 * (densities - low) / (high - low) - 1, -1, 1).astype(np.float32)


def from_normalized(ranges: Floats, actions: Any) -> Floats:
    """The densities that actions in [−1, 1] stand for, given a scenario's `action_ranges`."""
    low, high = ranges.T
    densities: Floats = low + (actions + 1) / 2 * (high - low)
    return densities


def in_own_units(scenario: Scenario, controls: list[Control], settings: Any) -> Floats:
    """Settings along the last axis, with each meter's as the most that it lets by."""
    lanes = np.array([control.lanes for control in controls])
    densities = np.where(lanes > 0, np.minimum(settings, scenario.action_ranges[:, 1]), 0.0)
    values = np.where(lanes > 0, lanes * scenario.flux(densities), settings)
    most = np.minimum([control.capacity for control in controls], lanes * scenario.flux.capacity)
    return np.where(settings > scenario.highest_on, most, values)
