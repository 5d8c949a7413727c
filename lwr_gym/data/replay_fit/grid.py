"""The cells of a fitted corridor, and the faces of its ramps and bottlenecks."""

import math
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from scipy.optimize import linear_sum_assignment

from lwr_gym.arrays import Floats, Integers
from lwr_gym.data.replay_fit.measurements import SLOW, Measurements
from lwr_gym.data.roads.placement import LEAST_CELLS, junctions_on
from lwr_gym.scenario.places import ON_A_FACE
from lwr_gym.scenario.units import USUAL_REACH_M

# Halving the cells makes a fit four times as slow, and stations lie further apart than these.
_CELLS, _CELL_KM = 32, (0.3, 0.55)
_LEAST_ACTIVE_S = 1800.0
_LEAST_ACTIVE_SHARE = 0.2


class Grid(NamedTuple):
    dx: float
    lanes: Floats  # of each cell, as the stations give them
    faces: list[int]  # of each ramp
    bottlenecks: list[range]  # the faces of each, the main one first

    def cells_at(self, distances: Floats) -> Integers:
        return np.minimum((distances / self.dx + ON_A_FACE).astype(np.int64), len(self.lanes) - 1)

    def reach(self, face: int) -> float:
        """Of a bottleneck there, in km: the usual one, as far as there is road."""
        return min(USUAL_REACH_M / 1000, face * self.dx)


def lay_out(data: Measurements) -> Grid:
    length, entering = data.stretch.length, sum(ramp.enters for ramp in data.ramps)
    dx = np.clip(length / _CELLS, *_CELL_KM)
    most = max(entering, len(data.ramps) - entering)
    cells = max(LEAST_CELLS, math.ceil(length / dx - 1e-9), math.ceil(1.5 * most) + 1)
    grid = Grid(length / cells, np.full(cells, data.stretch.lanes[0]), [], [])
    stations = grid.cells_at(data.stretch.distances)
    grid = grid._replace(faces=_faces(data, grid, stations))
    _set_lanes(grid, data)
    return grid._replace(bottlenecks=_bottlenecks(data, stations, cells))


def _faces(data: Measurements, grid: Grid, stations: Integers) -> list[int]:
    """A face holds one ramp of each kind. If it can, a ramp keeps its side of each station."""
    inner, faces = np.arange(1, len(grid.lanes)), np.zeros(len(data.ramps), dtype=np.int64)
    links = np.searchsorted(stations, inner, "left") - 1
    for enters in (True, False):
        chosen = [index for index, ramp in enumerate(data.ramps) if ramp.enters == enters]
        costs = np.zeros((len(chosen), len(inner)))
        for cost, ramp in zip(costs, (data.ramps[index] for index in chosen), strict=True):
            cost += (inner - ramp.distance / grid.dx) ** 2 + 4 * np.abs(links - ramp.link)
            cost *= 1.0 if ramp.listed else 0.3
        faces[chosen] = inner[linear_sum_assignment(costs)[1]]
    return [int(face) for face in faces]


def _set_lanes(grid: Grid, data: Measurements) -> None:
    whole, stations = data.whole, grid.cells_at(data.whole.distances)
    faces = {ramp.name: face for ramp, face in zip(data.ramps, grid.faces, strict=True)}
    for link in np.flatnonzero(np.diff(whole.lanes)).tolist():
        first, last = whole.distances[link : link + 2]
        ramps = [ramp for ramp in data.ramps if ramp.listed and first <= ramp.distance <= last]
        change = next(j for j in junctions_on(link, whole, ramps) if j.lanes)
        face = faces[change.ramp.name] if change.ramp else round(change.distance / grid.dx)
        grid.lanes[min(max(face, stations[link] + 1), stations[link + 1]) :] = change.lanes


def _bottlenecks(data: Measurements, stations: Integers, cells: int) -> list[range]:
    """The runs of links on which queues have their heads: slow before, and free after."""
    pace = data.pace[data.rows]
    slow = pace < SLOW
    heads = slow[:, :-1] & (pace[:, 1:] >= SLOW)
    heads[:, :-1] &= ~slow[:, 2:]  # one station may read fast within a queue
    least = _LEAST_ACTIVE_SHARE * slow[:, :-1].sum(axis=0)
    active = heads.sum(axis=0) >= np.maximum(least, _LEAST_ACTIVE_S / data.stretch.interval)
    # A bottleneck matters by the stations that stand in its queue.
    queue = np.zeros(len(pace))
    weights = np.zeros(cells)
    for link, (before, after) in enumerate(pairwise(stations)):
        queue = (queue + 1) * slow[:, link]
        first = min(before + 1, cells - 1)
        if active[link]:
            faces = weights[first : max(after, first) + 1]
            faces += queue[heads[:, link]].sum() / len(faces)
    runs = np.flatnonzero(np.diff(weights > 0, prepend=False, append=False)).reshape(-1, 2).tolist()
    return sorted((range(*run) for run in runs), key=lambda faces: -weights[faces].sum())
