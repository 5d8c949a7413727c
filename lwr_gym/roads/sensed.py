"""Roads whose true state nobody sees: with sensors, an uncertain flux or another simulator."""

import math
from typing import Any

import numpy as np

from lwr_gym import limits
from lwr_gym.arrays import Floats, Singles
from lwr_gym.jit import undispatched
from lwr_gym.notes import Note
from lwr_gym.roads import sensed_kernel as kernel
from lwr_gym.roads.batch import Actual, Roads, Share
from lwr_gym.roads.own_truth import OwnTruth, PlantError
from lwr_gym.roads.truth import ModelledTruth, SumoTruth, Truth
from lwr_gym.scenario import Scenario
from lwr_gym.scenario.episode import draw_true_signals, initial_bounds
from lwr_gym.scenario.lowering import inputs_at, with_own_scratch
from lwr_gym.scenario.own_code import OwnPlant
from lwr_gym.scenario.rules import QueueLimits
from lwr_gym.shields.belief import Beliefs, nearest_sensors, place_sensors, sensors_of
from lwr_gym.shields.belief_kernel import LOWER, NOW, UPPER
from lwr_gym.threads import check_threads

# A sensor that reads high adds this share of the jam density, or of a jammed cell to a queue.
_HIGH = (0.1, 0.5)
_acts = undispatched(kernel.act), undispatched(kernel.act)  # with a guard, and without
_conclude, _sense = undispatched(kernel.conclude), undispatched(kernel.sense)
_report_truth, _show_readings = (
    undispatched(kernel.report_truth),
    undispatched(kernel.show_readings),
)


class SensedRoads(Roads):
    """`state.u` holds the middle of what the readings allow, and `truth` the road itself."""

    def __init__(self, scenario: Scenario, count: int, threads: int = 1) -> None:
        if isinstance(scenario.plant, OwnPlant):  # a user's code need not be safe for threads
            threads = min(check_threads(threads), 1)
        super().__init__(scenario, count, threads)
        beliefs = self._beliefs = Beliefs(scenario, count)
        self.truth = make_truth(scenario, count)
        sensors = sensors_of(scenario)
        road = scenario.true_road
        self.sensing = kernel.Sensing(
            beliefs.watch,
            *place_sensors(scenario, road, self.truth.plant.cells // road.cells),
            error=sensors.error,
            dropout=sensors.dropout,
            belief=beliefs.arrays,
            readings=np.zeros((count, sensors.delay + 1, len(beliefs.watch.spans))),
            faults=np.zeros((count, kernel.FAULT_COLUMNS)),
        )
        # What the observation shows with `observe_readings`, and the sensor behind each place.
        self.shown = self.state._replace(u=np.zeros_like(self.state.u))
        self.nearest = nearest_sensors(scenario)
        # The signals that act on the true roads, and the inputs that the model takes them to have.
        self.true_signals, self._inputs = self.state.signals, self.truth.arrays.inputs
        self._signals, self._true_limits = self.state.signals, QueueLimits(road)
        if road is not scenario:
            self._signals = np.zeros_like(self._signals)
            shape = count, len(self.truth.task.varying), scenario.steps + scenario.preview
            limits.check_values(math.prod(shape), "num_envs, horizon and the truth's signals")
            self.true_signals = np.zeros(shape)
            self._inputs = np.zeros((count, len(self.task.bounds)))
        self._prior = initial_bounds(scenario)
        self._half_done: set[int] = set()  # the roads of a step or a reset that was cut short
        self._shares = [
            Share(share.first, share.stop, *with_own_scratch(beliefs.plant, beliefs.task))
            for share in self._shares
        ]

    @property
    def actual(self) -> Actual:
        truth = self.truth
        return Actual(
            truth.plant, truth.task, truth.arrays.u, self.true_signals, truth.fluxes, truth.drops
        )

    @property
    def last_inputs(self) -> Floats:
        return self.truth.arrays.inputs

    @property
    def density(self) -> Floats:
        """The true means over the scenario's cells."""
        return self.on_model_grid(self.truth.arrays.u[:, 1 : self.truth.plant.cells + 1])

    @property
    def first_density(self) -> Floats:
        return self.truth.first

    @property
    def signals(self) -> Floats:
        return self._signals[:, : self.task.rows]

    @property
    def memory(self) -> dict[str, np.ndarray]:
        known = {
            key: getattr(self._beliefs.arrays, key) for key in ("pairs", "past", "fits", "bans")
        }
        known |= {"readings": self.sensing.readings, "faults": self.sensing.faults}
        known |= {"shown": self.shown.u, "true_signals": self.true_signals}
        return super().memory | known | self.truth.memory

    def on_model_grid(self, cells: Floats) -> Floats:
        return self.truth.on_model_grid(cells)

    def draws(self) -> dict[str, Floats]:
        return self.truth.draws()

    def watch_traffic(self) -> Floats | None:
        return self.truth.watch_traffic()

    def notes(self) -> list[Note]:
        return self.truth.notes()

    def arrived(self, road: int) -> Floats:
        """The readings that reach a controller in this step, once the first have."""
        under_way = self.sensing.readings[road]
        return under_way[kernel.due(under_way, self.state.clock[road])].copy()

    def bound(self, upper: bool) -> Floats:
        """The most, or else the least, that the readings allow in each cell, as in `envelope`."""
        pairs = self._beliefs.arrays.pairs[:, NOW]
        standing, cells = pairs[:, UPPER, :, :1] >= 0, pairs[..., 1 : self.plant.cells + 1]
        if upper:
            return np.max(cells[:, UPPER], axis=1, where=standing, initial=0.0)
        return np.min(cells[:, LOWER], axis=1, where=standing, initial=np.inf)

    def close(self) -> None:
        self.truth.close()

    def reset(self, road: int, rng: np.random.Generator, initial: Any = None) -> None:
        self._half_done.add(road)
        if self.scenario.truth is not None:
            self._draw_true_signals(road, rng)
        super().reset(road, rng, initial)
        cells = self.state.u[road, 1 : self.plant.cells + 1].copy()
        key, watch = int(self.state.noise_keys[road]), self._beliefs.watch
        self.truth.reset(road, key, cells)
        if watch.faulty:
            self.sensing.faults[road] = _draw_fault(self.scenario, len(watch.spans), key)
        low, high = self._prior if initial is None else (cells, cells)
        self._beliefs.reset(road, low, high)
        if self.scenario.observe_readings:
            self.shown.u[road] = 0.0
            self.shown.u[road, 1 : self.plant.cells + 1] = (low + high) / 2
        _sense(self._beliefs.plant, self.state, self.sensing, self.truth.arrays.u[road], road)
        self._half_done.remove(road)

    def _draw_true_signals(self, road: int, rng: np.random.Generator) -> None:
        model, true = self.scenario, self.truth.road
        by_name: dict[str, Any] = {k: v for k, v in true.signals.items() if isinstance(v, float)}
        for row, signal in enumerate(draw_true_signals(model, rng)):
            self.true_signals[road, row] = by_name[true.inputs[true.varying[row]].name] = signal
        self._true_limits.fill(self.true_signals[road])
        for row, index in enumerate(model.varying):
            self._signals[road, row] = by_name.get(model.inputs[index].name, 0.0)

    def step(self, actions: Any, shows: bool = True) -> tuple[Singles, Floats, int]:
        """Cut short, it has moved the bounds without the road, so it cannot just be repeated."""
        if self._half_done:
            raise self.too_early("a step or a reset was interrupted: call reset() before step()")
        # Beside SUMO's step a copy costs little. Other threads might go on writing after it.
        undoable = self.scenario.plant == "sumo" and len(self._shares) == 1
        if undoable:
            arrays = [self.state.applied, *self.memory.values()]
            before = [array.copy() for array in arrays]
        try:
            return Roads.step(self, actions)  # quicker than super()
        except PlantError:
            self._half_done.update(range(self.count))
            raise
        except (self.too_early, TypeError, ValueError):  # refused before anything moved
            raise
        except BaseException:
            self._half_done.update(range(self.count))
            if undoable:
                for array, kept in zip(arrays, before, strict=True):
                    array[:] = kept
                self._half_done.clear()
            raise

    def observe(self) -> tuple[Singles, Floats]:
        seen, report = super().observe()
        _report_truth(self.truth.plant, self.truth.task, self.truth.arrays.u, report)
        if self.scenario.observe_readings:
            self._show_readings(seen, 0, self.count)
        return seen, report

    def _show_readings(self, seen: Singles, first: int, stop: int) -> None:
        road = self.plant, self.task, self.interface, self.shown
        _show_readings(*road, self.sensing, self.nearest, seen, first, stop)

    def _step_share(self, share: Share, actions: Floats, seen: Singles, report: Floats) -> int:
        first, stop, plant, task = share
        guard, view, state, truth = self.guard, self.interface, self.state, self.truth
        sensing, roads = self.sensing, truth.arrays
        # Each array that is handed over costs a hundredth of a single env's step.
        ranges, watch, belief, inputs = view.ranges, sensing.watch, sensing.belief, self._inputs
        refused = _acts[guard is None].entry(
            plant, task, guard, ranges, state, watch, belief, inputs, actions, report, first, stop
        )
        if refused:
            return refused
        if inputs is not roads.inputs:
            own, settings = slice(first, stop), truth.settings(state.applied[first:stop])
            steps = state.clock[own].clip(max=task.steps - 1)
            roads.inputs[own] = inputs_at(truth.task, self.true_signals[own], steps, settings)
        truth.advance(state.clock, first, stop)
        fine, goal = truth.plant, truth.task
        ended = _conclude.entry(
            plant, task, fine, goal, view, state, sensing, roads, seen, report, first, stop
        )
        if self.scenario.observe_readings:
            self._show_readings(seen, first, stop)
        return ended


def make_truth(scenario: Scenario, count: int) -> Truth:
    if isinstance(scenario.plant, OwnPlant):
        return OwnTruth(scenario, count)
    return (SumoTruth if scenario.plant == "sumo" else ModelledTruth)(scenario, count)


def make_roads(scenario: Scenario, count: int, threads: int = 1) -> Roads:
    return (SensedRoads if scenario.sensed else Roads)(scenario, count, threads)


def _draw_fault(scenario: Scenario, sensors: int, key: int) -> tuple[float, float, float, float]:
    """A row of `Sensing.faults`: one of the `sensors` sticks at 0, freezes, or reads high."""
    # A generator of its own leaves a seed the episode that it draws without this.
    rng = np.random.default_rng([key, 1])
    sensor, onset, kind = rng.integers([sensors, scenario.steps, 3]).tolist()
    counts = sensor >= sensors - len(scenario.queues)
    high = rng.uniform(*_HIGH) * scenario.flux.u_max * (scenario.dx if counts else 1.0)
    gain, offset = [(0.0, 0.0), (0.0, np.nan), (1.0, high)][kind]
    return sensor, onset, gain, offset
