"""Where a corridor's ramps, lane changes and stations fall on its cells."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from lwr_gym.data.roads.ramps import Ramp
from lwr_gym.data.roads.stretch import MeasuredStretch
from lwr_gym.notes import Notes
from lwr_gym.text import listing

_CELL_KM = 0.2
LEAST_CELLS = 10


class Placement(NamedTuple):
    cells: int
    lanes: list[tuple[float, int]]
    positions: dict[str, float]  # of the ramps
    station_cells: list[int]


class _Junction(NamedTuple):
    distance: float
    link: int
    ramp: Ramp | None
    lanes: int | None  # from here on, if they change


def place_on_cells(stretch: MeasuredStretch, ramps: Sequence[Ramp], notes: Notes) -> Placement:
    """Each junction gets a face of its own, and keeps its order among the stations."""
    junctions = [
        junction
        for link in range(len(stretch.names) - 1)
        for junction in junctions_on(link, stretch, [ramp for ramp in ramps if ramp.link == link])
    ]
    cells = max(LEAST_CELLS, 2 * len(junctions), math.ceil(stretch.length / _CELL_KM - 1e-9))
    dx = stretch.length / cells
    # An on-ramp feeds the cell that it lies in. Everything else takes the nearest face.
    own = [
        int(j.distance / dx + (0 if j.ramp and j.ramp.enters else 0.5) + 1e-9) for j in junctions
    ]
    order = np.arange(len(junctions))
    slack = np.maximum.accumulate(np.clip(own - order, 1, cells - len(junctions)))
    faces = (slack + order).astype(int).tolist()

    lanes, positions, moved = [(0.0, int(stretch.lanes[0]))], {}, []
    for junction, face, natural in zip(junctions, faces, own, strict=True):
        if junction.lanes:
            lanes.append((face * dx, junction.lanes))
        if ramp := junction.ramp:
            positions[ramp.name] = ramp.distance if face == natural else face * dx
            if face != natural:
                moved.append(ramp)
    if moved:
        furthest = max(abs(positions[ramp.name] - ramp.distance) for ramp in moved)
        notes.add(
            "moved",
            f"Moved the ramps {listing([ramp.name for ramp in moved], 6)} by up to "
            f"{1000 * furthest:,.0f} m, since no two can meet the same cell, nor one an end.",
        )

    station_cells = []
    for station, distance in enumerate(stretch.distances):
        behind = sum(junction.link < station for junction in junctions)
        first, stop = [0, *faces, cells][behind : behind + 2]
        station_cells.append(min(max(int(distance / dx + 1e-9), first), stop - 1))
    return Placement(cells, lanes, positions, station_cells)


def junctions_on(link: int, stretch: MeasuredStretch, ramps: Sequence[Ramp]) -> list[_Junction]:
    """A lane begins at the first on-ramp and ends at the last off-ramp, or else half way."""
    junctions = [_Junction(ramp.distance, link, ramp, None) for ramp in ramps]
    before, after = stretch.lanes[link : link + 2].astype(int).tolist()
    if before == after:
        return junctions
    gains = after > before
    if fitting := [i for i, j in enumerate(junctions) if j.ramp and j.ramp.enters == gains]:
        index = fitting[0 if gains else -1]
        junctions[index] = junctions[index]._replace(lanes=after)
        return junctions
    middle = _Junction(float(stretch.distances[link : link + 2].mean()), link, None, after)
    return sorted([*junctions, middle], key=lambda junction: junction.distance)
