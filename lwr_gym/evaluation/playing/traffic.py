"""How fast the true roads move, and how long their ramps' vehicles have waited."""

import numpy as np

from lwr_gym.arrays import Floats
from lwr_gym.control.meters import Meters
from lwr_gym.evaluation.scoring.scores import CRAWL
from lwr_gym.plant.junction_kernel import NONE
from lwr_gym.roads.batch import Roads
from lwr_gym.roads.odometer import Odometer
from lwr_gym.scenario import Scenario

_AT_ONCE = 2**14  # densities; step by step, NumPy's calls would cost as much as the road


def _mainline(scenario: Scenario) -> np.ndarray:
    """Whether each cell is on it. A network's is its longest route."""
    if not scenario.links:
        return np.ones(scenario.cells, bool)
    route = {link.name for link in scenario.network.longest_route}
    return np.array([link.name in route for link in scenario.network.link_of])


class Traffic:
    """Follows a batch of episodes that have just been reset. With `record` it keeps each speed,
    and the rate in force at each ramp meter."""

    def __init__(self, roads: Roads, record: bool) -> None:
        self._roads, self._record, self._odometer = roads, record, Odometer(roads)
        plant, road = self._odometer.plant, roads.scenario.true_road
        self._lengths = _mainline(road).repeat(plant.cells // road.cells) * plant.dx
        self._lane_lengths = plant.lanes[1 : plant.cells + 1] * plant.dx
        self._most_pending = _AT_ONCE / (roads.count * plant.cells)
        self._pending: list[tuple[Floats, ...]] = []
        self._parts: list[dict[str, np.ndarray]] = []
        self._meters, self._rates = Meters(road) if record and road.meters else None, list[Floats]()

    def add(self) -> None:
        """After each step."""
        if len(self._pending) >= self._most_pending:
            self._work_off()
        self._pending.append(self._odometer.read())
        if self._meters:
            self._rates.append(self._meters.in_force(self._odometer.inputs))

    def finish(self) -> dict[str, np.ndarray]:
        """Arrays by step and road."""
        self._work_off()
        found = {key: np.concatenate([part[key] for part in self._parts]) for key in self._parts[0]}
        return found | ({"meter_rates": np.array(self._rates)} if self._meters else {})

    def _work_off(self) -> None:
        densities, speeds, waiting = map(np.array, zip(*self._pending, strict=True))
        vehicles, free = densities * self._lane_lengths, self._odometer.free_speeds
        delayed, least = waiting + (vehicles * (1 - speeds / free)).sum(axis=2), CRAWL * free
        rounding = 1e-12 * (waiting + vehicles.sum(axis=2))
        part = {
            "moving": (vehicles * speeds).sum(axis=2),
            "delayed": np.where(delayed > rounding, delayed, 0.0),
            "travel_time": (self._lengths / np.maximum(speeds, least)).sum(axis=2),
            "standstill": ((speeds < least) & (self._lengths > 0)).any(axis=2),
        }
        if self._record:
            coarse = self._roads.on_model_grid(speeds)
            part["speed"] = coarse.clip(min=0).astype(np.float32)  # Rusanov's flows can go back
        self._parts.append(part)
        self._pending = []


def ramp_traces(
    roads: Roads, signals: Floats, queues: Floats, applied: Floats
) -> dict[str, np.ndarray]:
    """By road, step and on-ramp with a queue: its length, how long its first has waited, the flow
    that arrives, and whether its meter is on.

    The longest at an inlet comes with them. `signals` are the true road's, by road, row and step,
    `queues` by road, step and queue, and `applied` by road, step and control.
    """
    true = roads.actual
    scenario, junctions, varying = roads.scenario, true.plant.junctions, list(true.task.varying)
    queued = np.sort(junctions[junctions["queue"] != NONE], order="queue")
    lengths = queues[..., ~queued["inlet"]]
    if not lengths.size:
        return {}
    count, steps, _ = lengths.shape
    times, waits = np.arange(steps + 1) * scenario.control_interval, np.empty_like(lengths)
    arrivals = np.empty_like(lengths)
    for ramp, source in enumerate(queued["source"][~queued["inlet"]]):
        arrived = np.zeros((count, steps + 1))
        steady = source not in varying
        flows = true.task.bounds[source] if steady else signals[:, varying.index(source), :steps]
        arrivals[..., ramp], arrived[:, 1:] = flows, flows * scenario.control_interval
        for road, total in enumerate(arrived.cumsum(axis=1)):
            # Rounding, or in SUMO a part of a car, must not wait for ever once no more arrive.
            least = 1.0 if scenario.plant == "sumo" else 1e-9 * total[-1]
            length = lengths[road, :, ramp]
            came = np.interp(total[1:] - length + least, total, times)
            waits[road, :, ramp] = np.where(length > least, times[1:] - came, 0.0)
    inlet = queues[..., queued["inlet"]].max(axis=2, initial=0.0)
    on = np.zeros(lengths.shape, bool)
    metered = [ramp.metered for ramp in scenario.queues if ramp]
    on[..., metered] = restricting(scenario, applied)[
        ..., np.equal(scenario.control_kinds, "meter")
    ]
    ramps = {"queues": lengths, "waits": waits, "arrivals": arrivals, "metered": on}
    if any(ramp._overruled for ramp in scenario.meters):
        ramps |= _past_limits(scenario, lengths, waits, arrivals)
    return {f"ramp_{key}": values for key, values in ramps.items()} | {"inlet_queue": inlet}


def _past_limits(
    scenario: Scenario, lengths: Floats, waits: Floats, arrivals: Floats
) -> dict[str, np.ndarray]:
    """Whether each ramp ends a step past its max_wait or max_queue, and whether it does so although
    it sent all that it can carry."""
    dt, ramps = scenario.control_interval, list(filter(None, scenario.true_road.queues))
    longest, most = np.array([(r.max_wait, r.max_queue) for r in ramps], np.float64).T
    # SUMO's queues hold whole cars, and those that are past the meter but have yet to merge.
    steps, cars = (1.0, 2.0) if scenario.plant == "sumo" else (1e-6, 0.0)
    rounding = 1e-9 * scenario.flux.u_max * scenario.dx
    late = (waits > longest + steps * dt) | (
        lengths > most + steps * dt * arrivals + cars + rounding
    )
    sent = arrivals - np.diff(lengths, axis=1, prepend=0.0) / dt
    capacities = np.array([ramp.capacity or scenario.true_road.flux.capacity for ramp in ramps])
    return {"late": late, "flat_out": late & (sent >= capacities * (1 - 1e-6) - cars / dt)}


def restricting(scenario: Scenario, applied: Floats) -> np.ndarray:
    """Whether each setting along the last axis lets by less than its control does when open."""
    low, high = scenario.action_ranges.T
    open_from = scenario.open_settings - 1e-6 * (high - low)  # actions have single precision
    return (applied < open_from) & (applied <= scenario.highest_on)
