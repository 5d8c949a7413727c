"""PI-ALINEA, the standard feedback law of ramp metering, alone and coordinated as in HERO."""

from typing import Any

import numpy as np

from lwr_gym import checks
from lwr_gym.arrays import Floats
from lwr_gym.control.meters import Branch, Meters
from lwr_gym.policies.base import ModelBased, per_control
from lwr_gym.roads.batch import Roads

# For the least time spent, traffic should run just short of breaking down.
_NEARLY_CRITICAL = 0.95


class Alinea(ModelBased):
    """q ← q + ki (setpoint − ρ) − kp (ρ − previous ρ), for the flow q let in per lane of the road.

    At the right q is the flow let out, and the signs are reversed. ρ is the density at `position`.
    By default an end reads a fifth of the road from itself, and a meter the densest cell between
    itself and the next meter. `setpoint` defaults to u*, or for time spent to 0.95 û. Both are one
    number, or one for each control. The gains are per control step, in units of the free-flow
    speed. Each update starts from the flow that was applied, so a shield causes no wind-up.

    The queue override opens a meter as far as keeps its queue to `queue_limit` times its storage.
    """

    def __init__(
        self,
        roads: Roads,
        kp: float = 0.3,
        ki: float = 0.05,
        setpoint: Any = None,
        position: Any = None,
        queue_limit: float | None = None,
    ) -> None:
        super().__init__(roads)
        scenario, flux = roads.scenario, roads.scenario.flux
        self._meters = meters = Meters(scenario)
        speed = flux.derivative(0.0)
        self._kp = checks.number("kp", kp, 0.0) * speed
        self._ki = checks.number("ki", ki, 0.0) * speed
        # The column of each controlled end, its branch of the diagram, and its sign.
        self._ends = [
            (-end, Branch(flux, end * flux.u_max), 1 - 2 * end) for end in scenario.controlled
        ]
        self._watched = self._detectors(position)
        self._setpoints = scenario.target[self._watched]
        if setpoint is not None:
            self._setpoints[:] = per_control("setpoint", setpoint, roads, 0.0, flux.u_max)[:, None]
        elif scenario.objective == "time_spent":
            self._setpoints[:] = _NEARLY_CRITICAL * flux.critical_density
        if queue_limit is not None and not np.isfinite(meters.storage).any():
            raise ValueError("queue_limit needs a metered OnRamp with storage. Leave it out.")
        share = 0.9 if queue_limit is None else checks.positive("queue_limit", queue_limit)
        self._longest = share * meters.storage
        self._clock = np.full(roads.count, -1)
        self._memories: dict[str, tuple[np.ndarray, np.ndarray]] = {}

    def _detectors(self, position: Any) -> np.ndarray:
        """A row of cells for each control. A short row repeats its last cell."""
        scenario, meters = self._scenario, self._meters
        if position is not None:
            places = per_control("position", position, self._roads, *scenario.domain)
            return np.array([[scenario.cell_at(place)] for place in places])
        reach = np.arange(max(meters.stops - meters.cells, default=1))
        cells = np.empty((self._roads.width, len(reach)), dtype=np.int64)
        cells[meters.columns] = np.minimum(meters.cells[:, None] + reach, meters.stops[:, None] - 1)
        for end in scenario.controlled:
            cells[-end] = scenario.cell_at(scenario.domain[0] + scenario.length * (0.2, 0.8)[end])
        return cells

    def _recall(self, name: str, first: np.ndarray) -> np.ndarray:
        """What was kept one step ago, or `first` on a road where there was no such step.

        Asked twice about one step, it gives the same answer.
        """
        clock = self._roads.state.clock
        before, latest = self._memories.get(name, (first, first))
        before = np.where((clock == self._clock)[:, None], before, latest)
        return np.where(((clock == 0) | (self._clock < 0))[:, None], first, before)

    def _exchange(self, name: str, value: np.ndarray) -> np.ndarray:
        """Keep `value`, and return that of one step ago."""
        before = self._recall(name, value)
        self._memories[name] = before, value
        return before

    def _densities(self) -> Floats:
        state, meters = self._roads.state, self._meters
        readings = state.u[:, self._watched + 1]
        worst = (readings - self._setpoints).argmax(axis=2)
        controls = np.arange(self._roads.width)
        reading = readings[np.arange(len(worst))[:, None], controls, worst]
        setpoint = self._setpoints[controls, worst]
        rise = reading - self._exchange("reading", reading)
        change = self._ki * (setpoint - reading) - self._kp * rise

        densities = np.empty_like(reading)
        for column, branch, sign in self._ends:
            last = np.where(state.clock == 0, setpoint[:, column], state.applied[:, column])
            densities[:, column] = branch.density(branch.flow(last) + sign * change[:, column])
        if meters:
            densities[:, meters.columns] = meters.densities(self._rates(change[:, meters.columns]))
        self._clock = state.clock.copy()
        return densities

    def _rates(self, change: Floats) -> Floats:
        state, meters, interval = self._roads.state, self._meters, self._scenario.control_interval
        queues = state.u[:, meters.queues]
        arriving = meters.arrivals(state.signals, state.clock)
        # A meter that is open wider than there are vehicles must not start from there.
        available = self._exchange("available", meters.offered(arriving, state.u))
        allowed = meters.rates(state.applied[:, meters.columns])
        last = np.minimum(available, np.where(state.clock[:, None] == 0, np.inf, allowed))
        local = last + change * self._scenario.cell_lanes[meters.cells]
        override = arriving + (queues - self._longest) / interval
        return np.maximum(self._coordinate(local, queues, arriving), override)

    def _coordinate(self, rates: Floats, queues: Floats, arriving: Floats) -> Floats:
        return rates


class Hero(Alinea):
    """`Alinea`, in which a ramp that is filling up borrows the storage of those upstream.

    Once its queue passes `activation` times its storage, and until it is below half of that, the
    next meter upstream holds back vehicles until its own ramp is as full. That one may recruit the
    next in turn. It closes `gain` of the difference in each step.
    """

    def __init__(
        self, roads: Roads, activation: float = 0.3, gain: float = 0.2, **local: Any
    ) -> None:
        ramps = roads.scenario.meters
        if len(ramps) < 2 or not all(ramp.storage for ramp in ramps):
            raise ValueError(
                "'hero' shares out queues by storage, so it needs two or more OnRamp(..., "
                "metered=True), and storage above 0 on each. Use 'alinea'."
            )
        super().__init__(roads, **local)
        self._activation = checks.positive("activation", activation)
        self._gain = checks.number("gain", gain, 0.0, 1.0)

    def _coordinate(self, rates: Floats, queues: Floats, arriving: Floats) -> Floats:
        storage = self._meters.storage
        full = queues / storage
        was_asking = self._recall("asking", np.zeros(full.shape, bool))
        asking = full > self._activation * np.where(was_asking, 0.5, 1.0)
        self._memories["asking"] = was_asking, asking

        lacking = full[:, 1:] * storage[:-1] - queues[:, :-1]
        holding = arriving[:, :-1] - self._gain * lacking / self._scenario.control_interval
        rates[:, :-1] = np.minimum(rates[:, :-1], np.where(asking[:, 1:], holding, np.inf))
        return rates
