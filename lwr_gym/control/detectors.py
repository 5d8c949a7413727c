"""The stretches of road that the feedback rules read.

A detector is as long as the bottlenecks' reach, so that a rule's settings hold on any grid.
"""

import math
from collections.abc import Sequence
from itertools import islice, takewhile

import numpy as np

from lwr_gym.arrays import Floats
from lwr_gym.control.ways import Ways
from lwr_gym.scenario import Scenario
from lwr_gym.scenario.places import Place

Detector = Sequence[int]  # its cells, against the traffic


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
