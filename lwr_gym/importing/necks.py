"""Where an imported road may have a bottleneck, and what a run of SUMO showed there."""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from lwr_gym.arrays import Floats
from lwr_gym.data.roads.stretch import speeds
from lwr_gym.importing.sumo_run import Run
from lwr_gym.scenario import OnRamp, Scenario, Schedule

# In km. A queue's head may lie so far before its cause, where drivers change lanes, or behind it,
# where they gather speed.
_EARLY, _LATE = 1.5, 0.5
# In hours: the window of a flow, the least time that counts as a jam, and the least wait.
WINDOW, _LEAST_JAM, _LEAST_WAIT = 10 / 60, 10 / 60, 1 / 60
_LEAST_QUEUE = 5.0
JAMMED = 0.6  # of the free speed. SUMO's full roads flow at 0.75 of it.


class Neck(NamedTuple):
    """A face, or an on-ramp, that may hold traffic up. Flows are in veh/h."""

    kind: str
    cell: int  # the one that it feeds
    carried: float  # the highest flow over a window
    discharge: float | None  # out of its queue, if it had one


ENTRANCE, RAMP = "entrance", "on-ramp"


def find_necks(road: Scenario, run: Run) -> list[Neck]:
    kinds, interval = _places(road), run.times[1] - run.times[0]
    flow = np.where(np.isfinite(run.flow), run.flow, 0.0)
    limits = [JAMMED * road.top_speed(cell) for cell in range(road.cells)]
    slow, found = speeds(flow, run.density) < limits, []

    def neck(kind: str, cell: int, flows: Floats, jammed: np.ndarray) -> Neck:
        lasts = jammed.sum() * interval >= _LEAST_JAM - 1e-9
        discharge = float(flows[jammed].mean()) if lasts else None
        return Neck(kind, cell, highest(flows, interval), discharge)

    for cell, arriving in arrivals(road, run.times).items():
        queue = run.queued[:, cell]
        waits = queue > np.maximum(_LEAST_WAIT * arriving, _LEAST_QUEUE)
        if cell in road.ramp_cells:
            entering = (arriving - np.gradient(np.r_[0.0, queue], interval)[1:]).clip(min=0)
            found.append(neck(RAMP, cell, entering, waits))
        else:
            slow[:, cell] |= waits

    heads = {cell: np.zeros(len(flow), bool) for cell in kinds}
    for cell in range(road.cells):
        ahead = list(_walk(cell, _EARLY, road, Scenario.cells_after))
        behind = [cell, *_walk(cell, _LATE, road, Scenario.cells_before)]
        away = {c: i + 1.5 for i, c in enumerate(behind)} | {c: i for i, c in enumerate(ahead)}
        if ahead and (near := [c for c in away if c in kinds]):
            # Within a jam, one cell may be fast.
            heads[min(near, key=away.__getitem__)] |= slow[:, cell] & ~slow[:, ahead[:2]].any(1)
    faces = [neck(kind, cell, flow[:, cell], heads[cell]) for cell, kind in kinds.items()]
    return faces + found


def highest(flows: Floats, interval: float) -> float:
    size = min(max(round(WINDOW / interval), 1), len(flows))
    return float(np.convolve(flows, np.ones(size) / size, "valid").max())


def means_of(signal: object, times: Floats) -> Floats:
    """An imported signal is a number, or changes only at these times."""
    if isinstance(signal, Schedule):
        return signal._means(times[:-1], times[1] - times[0])
    return np.full(len(times) - 1, signal, np.float64)


def arrivals(road: Scenario, times: Floats) -> dict[int, Floats]:
    """At each source and on-ramp, by the cell that it feeds."""
    sources = {road.network.cells[k.name][0]: k.demand for k in road.links if k.demand is not None}
    ramps = {road.face_of(r): r.flow for r in road.ramps if isinstance(r, OnRamp)}
    return {cell: means_of(signal, times) for cell, signal in (sources | ramps).items()}


def _places(road: Scenario) -> dict[int, str]:
    """By the cell after each. Drivers weave before an exit, so its place is the face before."""
    lanes, exits, kinds = road.cell_lanes, set(map(road.face_of, road.off_ramps)), {}
    for cell in range(road.cells):
        before, after = road.cells_before(cell), road.cells_after(cell)
        if not before or len(road.cells_after(before[0])) > 1:
            continue  # such a face holds no part
        fits = {
            "merge": len(before) > 1 or cell in road.ramp_cells,
            "lane drop": lanes[cell] < lanes[before].sum(),
            "speed limit": road.top_speed(cell) < road.top_speed(before[0]),
            "fork": len(after) > 1,
            "exit": not exits.isdisjoint(after),
            ENTRANCE: not road.cells_before(before[0]),
        }
        if kind := next(filter(fits.__getitem__, fits), None):
            kinds[cell] = kind

    def gives_way(cell: int) -> bool:
        """A ramp with a lane of its own hinders where that ends."""
        narrows = lanes[cell] < lanes[road.cells_before(cell)].sum() or kinds[cell] == ENTRANCE
        return not narrows and any(
            c in kinds for c in _walk(cell, _LATE, road, Scenario.cells_after)
        )

    return {cell: kind for cell, kind in kinds.items() if not gives_way(cell)}


def _walk(
    cell: int, km: float, road: Scenario, step: Callable[[Scenario, int], list[int]]
) -> Iterator[int]:
    """The next cells of the main road."""
    for _ in range(max(round(km / road.dx), 1)):
        if not (onward := step(road, cell)):
            return
        yield (cell := onward[0])
