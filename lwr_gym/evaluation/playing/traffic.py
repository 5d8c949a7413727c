"""How fast the true roads move, and how long their ramps' vehicles have waited."""

from typing import Any

import numpy as np

from lwr_gym.arrays import Floats
from lwr_gym.evaluation.scoring.scores import CRAWL
from lwr_gym.flux.kernel import CAPACITY, U_MAX
from lwr_gym.plant.junction_kernel import NONE
from lwr_gym.roads.batch import Roads
from lwr_gym.roads.sensed import SensedRoads
from lwr_gym.roads.truth import ModelledTruth
from lwr_gym.scenario import Scenario

_EMPTY = 1e-7  # of the jam density; below it, f(u)/u would be all rounding
_AT_ONCE = 2**14  # densities; step by step, NumPy's calls would cost as much as the road


def cell_speeds(
    scenario: Scenario, densities: Floats, applied: Floats, haste: Any = 1.0, jam: Any = 1.0
) -> Floats:
    """Of cells along the last axis, on the scenario's grid or a finer one, under these actions.

    An uncertain road has `haste` times the flux's speeds, and `jam` times its densities.
    """
    flux = scenario.flux
    u = np.clip(densities / jam, _EMPTY * flux.u_max, flux.u_max)
    speeds = haste * np.clip(flux(u) / u, 0.0, flux.derivative(0.0))
    refine = densities.shape[-1] // scenario.cells
    if scenario.links:
        speeds = np.minimum(speeds, _fixed_limits(scenario).repeat(refine))
    for column, sign in enumerate(scenario.signs, -len(scenario.signs)):
        cells, shown = scenario.cells_under(sign), applied[..., column, None]
        under = speeds[..., refine * cells.start : refine * cells.stop]
        np.minimum(under, shown, out=under, where=shown < scenario.top_speed(cells[0]))
    return speeds


def _fixed_limits(scenario: Scenario) -> Floats:
    if not scenario.links:
        return np.full(scenario.cells, np.inf)
    return np.array([link.speed_limit or np.inf for link in scenario.network.link_of])


def _mainline(scenario: Scenario) -> np.ndarray:
    """Whether each cell is on it. A network's is its longest route."""
    if not scenario.links:
        return np.ones(scenario.cells, bool)
    route = {link.name for link in scenario.network.longest_route}
    return np.array([link.name in route for link in scenario.network.link_of])


class Traffic:
    """Follows a batch of episodes that have just been reset. With `record` it keeps each speed."""

    def __init__(self, roads: Roads, record: bool) -> None:
        self._roads, self._record = roads, record
        truth = roads.truth if isinstance(roads, SensedRoads) else None
        plant, u = (truth.plant, truth.arrays.u) if truth else (roads.plant, roads.state.u)
        scenario, refine = roads.scenario, plant.cells // roads.scenario.cells
        self._cells = u[:, 1 : plant.cells + 1]
        self._lengths = _mainline(scenario).repeat(refine) * plant.dx
        self._lane_lengths = plant.lanes[1 : plant.cells + 1] * plant.dx
        self._haste = self._jam = np.ones((1, 1))
        if isinstance(truth, ModelledTruth):
            self._jam = truth.fluxes[:, [U_MAX]] / plant.flux[U_MAX]
            self._haste = truth.fluxes[:, [CAPACITY]] / plant.flux[CAPACITY] / self._jam
        limits = _fixed_limits(scenario).repeat(refine)
        self._free = np.minimum(self._haste * scenario.flux.derivative(0.0), limits)
        self._pending: list[tuple[Floats, Floats]] = []
        self._parts: list[dict[str, np.ndarray]] = []

    def add(self) -> None:
        """After each step."""
        if len(self._pending) * self._cells.size >= _AT_ONCE:
            self._work_off()
        self._pending.append((self._cells.copy(), self._roads.state.applied.copy()))

    def finish(self) -> dict[str, np.ndarray]:
        """Arrays by step and road."""
        self._work_off()
        return {key: np.concatenate([part[key] for part in self._parts]) for key in self._parts[0]}

    def _work_off(self) -> None:
        scenario = self._roads.scenario
        densities, applied = map(np.array, zip(*self._pending, strict=True))
        speeds = cell_speeds(scenario, densities, applied, self._haste, self._jam)
        moving, least = densities * speeds * self._lane_lengths, CRAWL * self._free
        part = {
            "moving": moving.sum(axis=2),  # vehicles × speed
            "undelayed": (moving / self._free).sum(axis=2),  # who would do as much in free flow
            "travel_time": (self._lengths / np.maximum(speeds, least)).sum(axis=2),
            "standstill": ((speeds < least) & (self._lengths > 0)).any(axis=2),
        }
        if self._record:
            coarse = speeds.reshape(*speeds.shape[:2], scenario.cells, -1).mean(axis=3)
            part["speed"] = coarse.astype(np.float32)
        self._parts.append(part)
        self._pending = []


def ramp_traces(roads: Roads, signals: Floats, queues: Floats) -> dict[str, Floats]:
    """By road, step and on-ramp with a queue: its length, and how long its first has waited.

    The longest at an inlet comes with them. `signals` is by road, row and step, and `queues` by
    road, step and queue.
    """
    scenario, junctions, varying = roads.scenario, roads.plant.junctions, list(roads.task.varying)
    queued = np.sort(junctions[junctions["queue"] != NONE], order="queue")
    lengths = queues[..., ~queued["inlet"]]
    if not lengths.size:
        return {}
    count, steps, _ = lengths.shape
    times, waits = np.arange(steps + 1) * scenario.control_interval, np.empty_like(lengths)
    for ramp, source in enumerate(queued["source"][~queued["inlet"]]):
        arrived = np.zeros((count, steps + 1))
        steady = source not in varying
        flows = roads.task.bounds[source] if steady else signals[:, varying.index(source), :steps]
        arrived[:, 1:] = flows * scenario.control_interval
        for road, total in enumerate(arrived.cumsum(axis=1)):
            # Rounding, or in SUMO a part of a car, must not wait for ever once no more arrive.
            least = 1.0 if scenario.plant == "sumo" else 1e-9 * total[-1]
            length = lengths[road, :, ramp]
            came = np.interp(total[1:] - length + least, total, times)
            waits[road, :, ramp] = np.where(length > least, times[1:] - came, 0.0)
    inlet = queues[..., queued["inlet"]].max(axis=2, initial=0.0)
    return {"ramp_queues": lengths, "ramp_waits": waits, "inlet_queue": inlet}
