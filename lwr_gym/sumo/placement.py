"""The cars that make an episode's first densities."""

import math
from bisect import bisect_right
from itertools import pairwise

import numpy as np

from lwr_gym.arrays import Floats
from lwr_gym.sumo.drivers import Drivers
from lwr_gym.sumo.graph import Edge, Graph

Car = tuple[str, int, float, float]  # its edge, its lane, how far along that it is, and its gap
Column = tuple[float, list[Car]]  # the speed of what is ahead, and the cars from the front


def place(graph: Graph, drivers: Drivers, behind: Floats) -> list[Column]:
    """`behind` holds how many cars lie before each face."""
    positions = np.interp(np.arange(0.5, behind[-1]), behind, graph.faces)
    cells = np.searchsorted(graph.faces[1:-1], positions, side="right")
    columns = []
    for link in graph.links.values():
        lanes = graph.lanes[link.cells.start : link.cells.stop]
        cars = slice(*np.searchsorted(cells, [link.cells.start, link.cells.stop]))
        ranks = _ranks(graph.lanes[cells[cars]].tolist(), int(lanes.max()))
        for rank in range(lanes.max(), 0, -1):
            # The stretches on which there is such a lane.
            ends = link.cells.start + np.flatnonzero(np.diff(np.r_[0, lanes >= rank, 0]))
            for first, stop in ends.reshape(-1, 2):
                within = (ranks == rank) & (first <= cells[cars]) & (cells[cars] < stop)
                column = positions[cars][within][::-1].tolist()
                ahead, speed = float(graph.faces[stop]) + drivers.spacing, 0.0  # the lane ends
                if stop == link.cells.stop:
                    ahead, speed = math.inf, drivers.limit
                    if link.after and len(column) > 1:  # more of the same follows
                        ahead = 2 * column[0] - column[1]
                columns.append(
                    (speed, _column(link.edges, rank, [ahead, *column], drivers.spacing))
                )
    return columns


def _ranks(lanes: list[int], most: int) -> np.ndarray:
    """The lane of each car, counted from 1 on the left: the one that has longest had none."""
    waiting, ranks = list(range(most, 0, -1)), []
    for count in lanes:
        ranks.append(next(rank for rank in waiting if rank <= count))
        waiting.remove(ranks[-1])
        waiting.append(ranks[-1])
    return np.array(ranks, dtype=np.int64)


def _column(edges: list[Edge], rank: int, positions: list[float], spacing: float) -> list[Car]:
    starts, cars = [edge.at or 0.0 for edge in edges], []
    for ahead, position in pairwise(positions):
        index = max(bisect_right(starts, position) - 1, 0)
        # A lane that is added at an incident begins just after it.
        name, lane = edges[index].name, max(edges[index].lanes - rank, 0)
        cars.append((name, lane, position - starts[index], max(ahead - position - spacing, 0.0)))
    return cars
