"""What the feedback laws share: a PI loop on the density at a detector.

A detector is as long as the bottlenecks' reach, so that a law's settings hold on any grid.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from itertools import islice, takewhile
from typing import Any

import numpy as np

from lwr_gym import checks
from lwr_gym.arrays import Floats
from lwr_gym.control.ways import Ways
from lwr_gym.policies.base import per_control
from lwr_gym.roads.batch import Roads
from lwr_gym.scenario import Scenario
from lwr_gym.scenario.placement import check_on_road
from lwr_gym.scenario.places import Place, check_place

# For the least time spent, traffic should run just short of breaking down.
NEARLY_CRITICAL = 0.95
Detector = Sequence[int]  # its cells, against the traffic


@dataclass(frozen=True)
class ByRoad:
    """A numeric option with a value for each road, so that tuning can try many in one batch."""

    values: Floats


def option(check: Callable[..., Any], name: str, value: Any, *limits: Any) -> Any:
    """The checked value, or a column with a row for each road."""
    return value.values[:, None] if isinstance(value, ByRoad) else check(name, value, *limits)


class StepMemory:
    """What a law keeps from one step to the next. Asked twice about a step, it answers alike."""

    def __init__(self, roads: Roads) -> None:
        self._roads, self._clock = roads, np.full(roads.count, -1)
        self._kept: dict[str, tuple[np.ndarray, np.ndarray]] = {}

    def recall(self, name: str, first: np.ndarray) -> np.ndarray:
        """What was kept one step ago, or `first` on a road where there was no such step."""
        clock = self._roads.state.clock
        before, latest = self._kept.get(name, (first, first))
        before = np.where((clock == self._clock)[:, None], before, latest)
        return np.where(((clock == 0) | (self._clock < 0))[:, None], first, before)

    def keep(self, name: str, before: np.ndarray, value: np.ndarray) -> None:
        self._kept[name] = before, value

    def exchange(self, name: str, value: np.ndarray) -> np.ndarray:
        """Keep `value`, and return that of one step ago."""
        before = self.recall(name, value)
        self.keep(name, before, value)
        return before

    def end_step(self) -> None:
        self._clock = self._roads.state.clock.copy()


class DensityLoop:
    """ki (setpoint − ρ) − kp (ρ − previous ρ), a change of flow per lane, for each control.

    ρ is read at `position`, or else in that part of the control's stretch which lies furthest above
    its setpoint. The options' names begin with `prefix`, and `each` is the word for a control.
    """

    def __init__(
        self,
        roads: Roads,
        stretches: Sequence[Sequence[int]],
        options: tuple[float, float, Any, Any],
        each: str,
        prefix: str = "",
    ) -> None:
        scenario, flux, count = roads.scenario, roads.scenario.flux, len(stretches)
        kp, ki, setpoint, position = options
        self._roads, self._name = roads, f"{prefix}reading"
        self._kp = option(checks.number, f"{prefix}kp", kp, 0.0) * flux.derivative(0.0)
        self._ki = option(checks.number, f"{prefix}ki", ki, 0.0) * flux.derivative(0.0)
        if position is None:
            groups = [detectors_along(scenario, stretch) for stretch in stretches]
        else:
            places = detector_places(f"{prefix}position", position, scenario, count, each)
            groups = [[detector_at(scenario, place)] for place in places]
        self._detectors = Detectors(scenario, groups)
        setpoints = self._detectors.read(scenario.target)
        shape = roads.count, *setpoints.shape
        if setpoint is not None:
            given = option(per_control, f"{prefix}setpoint", setpoint, count, 0.0, flux.u_max, each)
            setpoints = given[..., None]
        elif scenario.objective == "time_spent":
            setpoints = NEARLY_CRITICAL * self._detectors.read(_critical_densities(scenario))
        self._setpoints = np.broadcast_to(setpoints, shape)

    def step(self, memory: StepMemory) -> tuple[Floats, Floats]:
        """By road and control: the change, and the setpoint behind it."""
        readings = self._detectors.read(self._roads.state.u[:, 1:])
        worst = (readings - self._setpoints).argmax(axis=2)
        chosen = np.arange(len(worst))[:, None], np.arange(worst.shape[1]), worst
        reading, setpoint = readings[chosen], self._setpoints[chosen]
        rise = reading - memory.exchange(self._name, reading)
        return self._ki * (setpoint - reading) - self._kp * rise, setpoint


def detector_places(
    name: str, given: Any, scenario: Scenario, count: int, each: str
) -> list[Place]:
    listed = np.iterable(given) and not any(isinstance(part, str) for part in [*given][:1])
    places = [check_place(name, place) for place in (given if listed else [given] * count)]
    if len(places) != count:
        raise ValueError(
            f"{name} must be one place, or one place per {each} ({count}), not "
            f"{checks.quote(given)}"
        )
    for place in places:
        check_on_road(scenario, name, place)
    return places


def _critical_densities(scenario: Scenario) -> Floats:
    """By cell. Under a link's speed limit, the flow peaks at a higher density."""
    critical = np.full(scenario.cells, scenario.flux.critical_density)
    for link in scenario.links:
        critical[scenario.network.cells[link.name]] = scenario.flux._peak(link.speed_limit)[0]
    return critical


def detector_size(scenario: Scenario) -> float:
    """In cells."""
    return max((scenario.cells_in(neck.reach) for neck in scenario.bottlenecks), default=1.0)


def detectors_along(scenario: Scenario, stretch: Sequence[int]) -> list[Detector]:
    """One for each place at which it fits within these cells."""
    size = min(math.ceil(detector_size(scenario)), len(stretch))
    return [stretch[first : first + size][::-1] for first in range(len(stretch) - size + 1)]


def detector_at(scenario: Scenario, place: Place) -> Detector:
    """From the cell there on. It moves upstream rather than pass a bottleneck."""
    ways, size, cell = Ways(scenario), math.ceil(detector_size(scenario)), scenario.cell_at(place)
    necks = {scenario.face_of(neck) for neck in scenario.bottlenecks}
    ahead = takewhile(lambda other: other not in necks, islice(ways.walk(cell), 1, size))
    cells = []
    for other in islice(ways.walk([cell, *ahead][-1], upstream=True), size):
        cells.append(other)
        if other in necks:
            break
    return cells


class Detectors:
    """Some for each control. Arrays are by control and detector; the last one fills a short row."""

    def __init__(self, scenario: Scenario, groups: Sequence[Sequence[Detector]]) -> None:
        size, most = detector_size(scenario), max(map(len, groups))
        self._cells = np.zeros((len(groups), most, math.ceil(size)), np.int64)
        weights = np.zeros(self._cells.shape)
        for control, group in enumerate(groups):
            for index in range(most):
                cells = list(group[min(index, len(group) - 1)])
                shares = np.minimum(size - np.arange(len(cells)), 1)
                self._cells[control, index, : len(cells)] = cells
                weights[control, index, : len(cells)] = shares * scenario.cell_lanes[cells]
        self._weights = weights / weights.sum(axis=2, keepdims=True)

    def read(self, cells: Floats) -> Floats:
        """The means of values along the last axis."""
        means: Floats = (cells[..., self._cells] * self._weights).sum(axis=-1)
        return means
