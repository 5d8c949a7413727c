"""The plant behind the sensors."""

from abc import ABC, abstractmethod
from typing import Any, cast

import numpy as np

from lwr_gym import checks, extras, limits
from lwr_gym.arrays import Floats, Integers
from lwr_gym.control.same_flow import TrueSettings
from lwr_gym.flux.kernel import CAPACITY, U_MAX, scaled
from lwr_gym.jit import undispatched
from lwr_gym.notes import Note, warn
from lwr_gym.plant.grid import state_size
from lwr_gym.plant.kernel import Plant
from lwr_gym.plant.rule_kernel import enforce_outside
from lwr_gym.roads import sensed_kernel as kernel
from lwr_gym.scenario import Scenario
from lwr_gym.scenario.lowering import bottleneck_rows, lower, with_own_scratch
from lwr_gym.scenario.places import means_between
from lwr_gym.scenario.truth import faces_on
from lwr_gym.sumo.caveats import approximations
from lwr_gym.sumo.fitting import with_fitted_drivers
from lwr_gym.sumo.network import describe
from lwr_gym.sumo.process import Process
from lwr_gym.sumo.translation import Count, Translation

_MOST_PROCESSES = 256
_advance, _enforce = undispatched(kernel.advance_truth), undispatched(enforce_outside)


class Truth(ABC):
    """`count` true roads. They are sensed and scored on a grid `refine` times the true road's.

    `memory`, `draws` and `watch_traffic` are those of `Roads`.
    """

    def __init__(self, scenario: Scenario, count: int, refine: int = 1, haste: float = 1.0) -> None:
        road = self.road = scenario.true_road
        limits.check_values(count * road.cells * refine, "num_envs, cells and refine")
        self.plant, self.task = lower(road, refine, haste)
        # The cells that each episode was to begin from. Cars, or a lower jam density, alter them.
        self.first = np.zeros((count, scenario.cells))
        self.arrays = kernel.TrueRoads(
            u=np.zeros((count, state_size(self.plant))),
            inputs=np.zeros((count, len(self.task.bounds))),
            flows=np.zeros((count, 5)),
        )
        self.fluxes, self.drops = self.plant.flux[None].copy(), np.zeros((0, 0))
        self.settings = TrueSettings(scenario, road)
        self._model_faces = refine * faces_on(scenario, road)
        self._own_faces = None if road is scenario else faces_on(road, scenario)

    def on_model_grid(self, cells: Floats) -> Floats:
        """The means over the model's cells, of values for the plant's along the last axis."""
        return means_between(cells, self.plant.lanes[1:-1], self._model_faces)

    def _on_own_grid(self, cells: Floats) -> Floats:
        return cells if self._own_faces is None else means_between(cells, 1.0, self._own_faces)

    @abstractmethod
    def reset(self, road: int, key: int, cells: Floats) -> None:
        """Begin an episode from the scenario's `cells`, and write `first` and `arrays.u`.

        `key` seeds it.
        """

    @abstractmethod
    def advance(self, clock: Integers, first: int, stop: int) -> None:
        """Apply `arrays.inputs` for one control step, and write `arrays.u` and `arrays.flows`.

        It concerns those roads from `first` to before `stop` whose clock is short of the horizon.
        """

    @property
    def memory(self) -> dict[str, np.ndarray]:
        return {"truth": self.arrays.u}

    def draws(self) -> dict[str, Floats]:
        return {}

    def watch_traffic(self) -> Floats | None:
        return None

    def notes(self) -> list[Note]:
        return []

    def close(self) -> None:  # noqa: B027 (most plants hold nothing)
        pass


class ModelledTruth(Truth):
    """Our own plant, with a flux and drops drawn for each episode."""

    def __init__(self, scenario: Scenario, count: int) -> None:
        road = scenario.true_road
        spread = road.spread
        super().__init__(scenario, count, spread.refine, 1 + spread.speed)
        self._draws_flux = bool(spread.speed or spread.jam_density or spread.capacity)
        rows = count if self._draws_flux else 1
        limits.check_values(rows * len(self.plant.flux), "num_envs and the uncertain flux")
        self.fluxes = np.tile(self.plant.flux, (rows, 1))
        # By road and junction, if they are drawn.
        self.drops = np.zeros((count, len(self.plant.junctions) * (spread.drop is not None)))
        self._necks = bottleneck_rows(road, self.plant)
        self._plants: dict[int, Plant] = {}  # with scratch for each share of the roads

    @property
    def memory(self) -> dict[str, np.ndarray]:
        return super().memory | {"fluxes": self.fluxes, "drops": self.drops}

    def draws(self) -> dict[str, Floats]:
        found = {}
        if self._draws_flux:
            jam, capacity = (self.fluxes[:, at] / self.plant.flux[at] for at in (U_MAX, CAPACITY))
            found = {"speed": capacity / jam, "jam_density": jam, "capacity": capacity}
        for number, row in enumerate(self._necks if self.drops.size else ()):
            found["drop" if len(self._necks) == 1 else f"drop_{number}"] = self.drops[:, row].copy()
        return found

    def reset(self, road: int, key: int, cells: Floats) -> None:
        spread, u = self.road.spread, self.arrays.u[road]
        self.first[road] = cells
        if self._draws_flux or self.drops.size:
            # A generator of its own leaves a seed the disturbances that it draws without this.
            rng = np.random.default_rng(key)
            speed, jam = spread._flux_factors(rng.uniform(-1, 1, 2))
            if self._draws_flux:
                self.fluxes[road] = scaled(self.plant.flux, speed, jam)
            if self.drops.size:
                self.drops[road, self._necks] = rng.uniform(*self.road.drop_ranges.T)
        u_max = self.fluxes[road % len(self.fluxes), U_MAX]
        u[:] = 0.0
        cells = np.minimum(self._on_own_grid(cells), u_max)
        u[1 : self.plant.cells + 1] = cells.repeat(spread.refine)

    def advance(self, clock: Integers, first: int, stop: int) -> None:
        if first not in self._plants:
            self._plants[first] = with_own_scratch(self.plant, self.task)[0]
        drawn = self._plants[first], self.fluxes, self.drops
        _advance.entry(*drawn, self.arrays, clock, self.task.steps, first, stop)


class OutsideTruth(Truth):
    """A simulator whose state cannot be copied.

    An episode is a function of its key, its first cells and its inputs, and those are all that is
    remembered. A road whose simulator is not at that point replays it: after a checkpoint has been
    restored, in a copy or a fork, and after an interrupted step.
    """

    _prefix: str  # of their names in a checkpoint

    def __init__(self, scenario: Scenario, count: int) -> None:
        super().__init__(scenario, count)
        inputs = self.arrays.inputs.shape[1]
        limits.check_values(count * scenario.steps * inputs, "num_envs and horizon")
        self._keys = np.zeros(count, np.uint64)
        self._history = np.zeros((count, scenario.steps, inputs))
        self._sightings = np.zeros((2, count, self.road.cells))
        # By each simulator that is at rest: its point, and its last answer.
        self._reached: dict[int, tuple[bytes, Any]] = {}

    @property
    def memory(self) -> dict[str, np.ndarray]:
        episodes = {"keys": self._keys, "first": self.first, "history": self._history}
        return super().memory | {f"{self._prefix}_{name}": own for name, own in episodes.items()}

    def _point(self, road: int, steps: int) -> bytes:
        parts = self._keys[road], self.first[road], self._history[road, :steps]
        return b"".join(part.tobytes() for part in parts)

    def _start_of(self, road: int) -> tuple[Floats, int]:
        """The cells and the seed that its simulator begins with."""
        cells = self._on_own_grid(self.first[road]).clip(max=self.road.flux.u_max)
        return cells, int(self._keys[road]) % 2**31

    def _record(self, road: int, step: int) -> None:
        """The inputs of a step, as the meters' rules leave them."""
        if self.plant.ruled:
            _enforce(self.plant, self.arrays.u[road], self.arrays.inputs[road])
        self._history[road, step] = self.arrays.inputs[road]


class SumoTruth(OutsideTruth):
    """SUMO, with a process for each road from its first reset."""

    _prefix = "sumo"

    def __init__(self, scenario: Scenario, count: int) -> None:
        checks.integer("num_envs with plant='sumo', a process each,", count, 1, _MOST_PROCESSES)
        road = with_fitted_drivers(scenario.true_road)
        self._description = describe(road)
        extras.require("sumo")
        for caveat in approximations(scenario.true_road):
            warn(**caveat)
        super().__init__(scenario, count)
        self._translation = Translation(road, self.plant, self._description["step"])
        self._watched = False
        self._processes: dict[int, Process] = {}

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_processes": {}, "_reached": {}}

    def watch_traffic(self) -> Floats:
        self._watched = True
        return self._sightings

    def reset(self, road: int, key: int, cells: Floats) -> None:
        if not self._processes:  # all at once, so that they load side by side
            for each in range(len(self.first)):
                self._start(each)
        self._keys[road], self.first[road] = key, cells
        self._translation.state(self._replay(road, 0), self._history[road, :0], self.arrays.u[road])

    def advance(self, clock: Integers, first: int, stop: int) -> None:
        running = [road for road in range(first, stop) if clock[road] < self.task.steps]
        before = {road: self._replay(road, clock[road]) for road in running}
        for road in running:
            self._record(road, clock[road])
            del self._reached[road]
            orders = self._translation.orders(self._history[road, : clock[road] + 1])
            self._processes[road].send(["advance", orders, self._watched])
        for road in running:
            history, count = self._history[road, : clock[road] + 1], self._processes[road].receive()
            self._reached[road] = self._point(road, len(history)), count
            self._translation.state(count, history, self.arrays.u[road])
            self.arrays.flows[road] = self._translation.flows(before[road], count, history[-1])
            if self._watched:
                self._sightings[:, road] = self._translation.sightings(count)

    def _replay(self, road: int, steps: int) -> Count:
        """Bring a road's process to the end of so many steps of its episode, unless it is there."""
        if road not in self._reached or not self._processes[road].usable:
            self._start(road)
        point, process = self._point(road, steps), self._processes[road]
        if self._reached[road][0] == point:
            return cast(Count, self._reached[road][1])
        del self._reached[road]
        cells, seed = self._start_of(road)
        process.send(["reset", seed, self._translation.cars(cells)])
        count = process.receive()
        for step in range(1, steps + 1):
            process.send(["advance", self._translation.orders(self._history[road, :step])])
            count = process.receive()
        self._reached[road] = point, count
        return count

    def _start(self, road: int) -> None:
        self._stop(road)
        self._processes[road], self._reached[road] = Process(self._description), (b"", {})

    def _stop(self, road: int) -> None:
        self._reached.pop(road, None)
        if road in self._processes:
            self._processes.pop(road).close()

    def close(self) -> None:
        for road in list(self._processes):
            self._stop(road)
