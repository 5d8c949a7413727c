"""Fitting the model's speed, jam density and drops to a road's readings, while it runs.

A cubature Kalman filter (Arasaratnam and Haykin, 2009) holds the cells and those parameters as one
Gaussian. It steps the plant from two points along each axis of that, and so needs no derivative.
The parameters drift a little in each step, so recent readings count most.
"""

import numpy as np

from lwr_gym import limits
from lwr_gym.arrays import Floats
from lwr_gym.flux.kernel import U_MAX, scaled
from lwr_gym.jit import undispatched
from lwr_gym.plant.grid import COURANT, state_size
from lwr_gym.roads.sensed_kernel import TrueRoads, advance_truth
from lwr_gym.scenario import Scenario
from lwr_gym.scenario.episode import initial_bounds
from lwr_gym.scenario.lowering import bottleneck_rows, lower
from lwr_gym.scenario.robust import usual_uncertainty
from lwr_gym.shields.belief import place_sensors, sensors_of

SPEED, JAM, FIRST_DROP = range(3)  # a road's parameters
_SPREAD = 3**0.5  # of the points, in standard deviations; more would leave the plant's range
_MODEL_ERROR = 0.02  # of a cell in a step, as a share of its density and of the critical one
_DRIFT = 0.5  # of a parameter over an episode, as a share of its first spread
_LEAST_SPREAD, _LARGEST_DROP = 0.01, 0.9
_advance = undispatched(advance_truth)


class Estimator:
    """For `count` roads. Each estimate is that of the step which its last reading describes."""

    def __init__(self, scenario: Scenario, count: int) -> None:
        spread, sensors = usual_uncertainty(scenario), sensors_of(scenario)
        self.haste, self._delay = 1 + spread.speed, sensors.delay
        self._plant = plant = lower(scenario, haste=self.haste)[0]
        self._cells, self._necks = scenario.cells, bottleneck_rows(scenario, plant)
        drops = scenario.override(uncertainty=spread, plant="lwr").drop_ranges
        self._critical, (low, high) = scenario.flux.critical_density, initial_bounds(scenario)
        self._first = np.r_[(low + high) / 2, 1.0, 1.0, drops.mean(axis=1)]
        jam = np.hypot(spread.capacity, spread.speed) if spread.capacity else spread.jam_density
        widths = np.r_[spread.speed, jam, np.ptp(drops, axis=1) / 2].clip(min=_LEAST_SPREAD)
        variances = np.r_[(high - low) / 2 + _MODEL_ERROR * self._critical, widths] ** 2 / 3
        self._first_covariance, size = np.diag(variances), len(variances)
        if spread.capacity:  # a faster road then has a lower jam density
            speed, jam = self._cells + SPEED, self._cells + JAM
            self._first_covariance[[speed, jam], [jam, speed]] = -(spread.speed**2) / 3
        self._drift = variances[self._cells :] * _DRIFT**2 / scenario.steps
        self._lowest = np.r_[0.1, 0.1, np.zeros(len(drops))]
        self._highest = np.r_[self.haste / COURANT, 2.0, np.full(len(drops), _LARGEST_DROP)]

        limits.check_values(count * size * size, "adaptive MPC's episodes and cells")
        limits.check_work(size**3, "adaptive MPC's cells", "in each step")
        spans, weights = place_sensors(scenario, scenario)
        self._sensors = np.zeros((len(spans) - len(scenario.queues), size))
        for row, (first, stop), weight in zip(self._sensors, spans, weights, strict=False):
            row[first - 1 : stop - 1] = weight[: stop - first] / weight.sum()
        self._noise = sensors.error**2 / 3 + (_MODEL_ERROR * self._critical) ** 2
        self._means, self._covariances = np.zeros((count, size)), np.zeros((count, size, size))
        self._queues = np.zeros((count, len(scenario.queues)))
        self._unread: list[list[Floats]] = [[] for _ in range(count)]  # the later steps' inputs

    def reset(self, road: int) -> None:
        self._means[road], self._covariances[road] = self._first, self._first_covariance
        self._queues[road], self._unread[road] = 0.0, []

    def parameters(self, road: int) -> Floats:
        return self._means[road, self._cells :].clip(self._lowest, self._highest)

    def follow(self, road: int, inputs: Floats, reading: Floats) -> None:
        """Take in the plant's inputs in the steps since the last call, and the reading now due."""
        unread = self._unread[road]
        unread.extend(inputs)
        while len(unread) > self._delay:
            self._predict(road, unread.pop(0))
        if len(unread) == self._delay:
            self._update(road, reading)

    def _predict(self, road: int, inputs: Floats) -> None:
        """Move on by one step under these inputs of the plant."""
        mean, cells = self._means[road], self._cells
        # Factored from the end, so that only the parameters' own axes move them.
        axes = _SPREAD * np.linalg.cholesky(self._covariances[road, ::-1, ::-1]).T[:, ::-1]
        points = mean + np.vstack([np.zeros(len(mean)), axes, -axes])
        states = self._step(points, self._queues[road], [inputs])
        points[:, :cells], self._queues[road] = states[:, 1 : cells + 1], states[0, cells + 2 :]
        offsets = points[1:] - points[0]
        noise = _MODEL_ERROR**2 * (points[0, :cells] ** 2 + self._critical**2) / 2
        self._covariances[road] = offsets.T @ offsets / (2 * _SPREAD**2)
        self._covariances[road] += np.diag(np.r_[noise, self._drift])
        mean[:] = points[0]

    def _update(self, road: int, reading: Floats) -> None:
        """Take in the sensors' and the queues' values. NaN is a missing one."""
        mean, covariance = self._means[road], self._covariances[road]
        densities, queues = np.split(reading, [len(self._sensors)])
        np.copyto(self._queues[road], queues.clip(min=0), where=np.isfinite(queues))
        sensors = self._sensors[known := np.isfinite(densities)]
        across = sensors @ covariance
        gain = np.linalg.solve(across @ sensors.T + self._noise * np.eye(len(sensors)), across).T
        mean += gain @ (densities[known] - sensors @ mean)
        mean[self._cells :] = self.parameters(road)
        covariance -= gain @ across
        covariance[:] = (covariance + covariance.T) / 2

    def state(self, road: int) -> Floats:
        """The estimated road as it is now."""
        state: Floats = self._step(self._means[[road]], self._queues[road], self._unread[road])[0]
        return state

    def _step(self, points: Floats, queues: Floats, inputs: list[Floats]) -> Floats:
        plant, count, cells = self._plant, len(points), self._cells
        parameters = points[:, cells:].clip(self._lowest, self._highest)
        # Most points differ from the first in their cells alone.
        kinds, kind = np.unique(parameters[:, :FIRST_DROP], axis=0, return_inverse=True)
        fluxes = np.array([scaled(plant.flux, *factors) for factors in kinds])[kind.ravel()]
        drops, u = np.zeros((count, len(plant.junctions))), np.zeros((count, state_size(plant)))
        drops[:, self._necks] = parameters[:, FIRST_DROP:]
        u[:, 1 : cells + 1], u[:, cells + 2 :] = (
            points[:, :cells].clip(0, fluxes[:, [U_MAX]]),
            queues,
        )
        for row in inputs:
            roads = TrueRoads(u, np.tile(row, (count, 1)), np.zeros((count, 5)))
            _advance(plant, fluxes, drops, roads, np.zeros(count, np.int64), 1, 0, count)
        return u
