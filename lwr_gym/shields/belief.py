"""Preparing a scenario's sensors for the kernels."""

import math

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from numpy.typing import ArrayLike

from lwr_gym import limits
from lwr_gym.arrays import Floats, Integers
from lwr_gym.flux.kernel import U_MAX
from lwr_gym.plant.grid import state_size
from lwr_gym.plant.junction_kernel import NONE
from lwr_gym.scenario import Scenario, Sensors
from lwr_gym.scenario.lowering import lower_models
from lwr_gym.scenario.places import Cover, cover
from lwr_gym.scenario.truth import faces_on
from lwr_gym.shields.belief_kernel import ANCHOR, LOWER, NOW, ROUNDING, UPPER, Belief, Watch
from lwr_gym.shields.narrowing_kernel import FIT_ROWS

# A road has flushed out a passing disturbance after this many crossings at free-flow speed.
_FORGOTTEN = 3


def forgetting_steps(scenario: Scenario) -> int:
    return math.ceil(_FORGOTTEN * max(scenario.crossing_steps, 1))


def sensors_of(scenario: Scenario) -> Sensors:
    """Without `sensors`, each cell is read exactly; on SUMO, each observed section."""
    default = Sensors(sections=scenario.sections if scenario.plant == "sumo" else None)
    return scenario.sensors or default


def place_sensors(scenario: Scenario, road: Scenario, refine: int = 1) -> Cover:
    """The places that each sensor averages in a state of `road`, and then each queue's own."""
    sensors, cells = sensors_of(scenario), scenario.cells
    if sensors.positions is None:
        count = sensors.sections or cells
        ends = sliding_window_view(np.arange(count + 1) * cells / count, 2)
    else:
        ends = np.add.outer([scenario.cell_at(x) for x in sensors.positions], [0.0, 1.0])
    if road is not scenario:
        ends = np.interp(ends, np.arange(cells + 1), faces_on(scenario, road))
    spans, weights = cover(road.cell_lanes, ends, refine)
    queues = np.add.outer(road.cells * refine + 2 + np.arange(len(scenario.queues)), [0, 1])
    counted = np.eye(1, weights.shape[1]).repeat(len(queues), axis=0)
    # With weights of 1, the mean of one cell is that cell to the last bit.
    weights /= weights.max(axis=1, keepdims=True)
    return Cover(np.vstack([spans + 1, queues]), np.vstack([weights, counted]))


def nearest_sensors(scenario: Scenario) -> Integers:
    """For each place in a state. The ghosts have none."""
    sensors, middles = sensors_of(scenario), np.arange(scenario.cells) + 0.5
    if sensors.positions is None:
        count = sensors.sections or scenario.cells
        nearest = (middles * count / scenario.cells).astype(np.int64)
    else:
        cells = np.array([scenario.cell_at(x) for x in sensors.positions])
        count, order = len(cells), cells.argsort(kind="stable")
        nearest = order[((cells[order][1:] + cells[order][:-1] + 1) / 2).searchsorted(middles)]
    return np.r_[NONE, nearest, NONE, count + np.arange(len(scenario.queues))].astype(np.int64)


def _watch(scenario: Scenario, fluxes: Floats) -> Watch:
    sensors, (spans, weights) = sensors_of(scenario), place_sensors(scenario, scenario)
    u_max, queue = scenario.flux.u_max, spans[:, 0] > scenario.cells
    # Dividing by a small weight magnifies rounding, and each section hands that on to the next.
    uneven = ((weights > 0) & (weights < 1)).any(axis=1)
    exact = scenario.exact_model and not scenario.shield_margin
    return Watch(
        spans=spans,
        weights=weights,
        errors=np.where(queue, 0.0, sensors.error + ROUNDING * u_max * uneven),
        scales=np.where(queue, u_max * scenario.lane_length, u_max),
        delay=sensors.delay,
        fluxes=fluxes,
        judged=not scenario.keeps_order,
        jams=len(scenario.spread._levels[1]) if scenario.spread.narrow else 0,
        faulty=sensors.faulty > 0,
        ban=forgetting_steps(scenario) * exact * sensors.faulty,
    )


class Beliefs:
    """What is known of `count` roads."""

    def __init__(self, scenario: Scenario, count: int) -> None:
        self.plant, self.task, fluxes = lower_models(scenario)
        watch = self.watch = _watch(scenario, fluxes)
        sensors, size, inputs = len(watch.spans), state_size(self.plant), len(self.task.bounds)
        views = sensors if watch.faulty else 1
        remembered = (watch.delay + 1) * (sensors + 2 * inputs)
        limits.check_values(
            count * (views * (6 * len(fluxes) * size + sensors) + remembered),
            "num_envs, cells and the sensors' "
            + ("number, with faulty," if views > 1 else "delay"),
        )
        self.arrays = Belief(
            pairs=np.zeros((count, NOW + 1, 2, views * len(fluxes), size)),
            past=np.zeros((count, watch.delay + 1, 2, inputs)),
            fits=np.zeros((count, views * FIT_ROWS, len(fluxes))),
            bans=np.zeros((count, views), np.int64),
            misses=np.zeros((count, views, sensors)),
        )
        self._full = np.tile(fluxes[:, U_MAX], views)[:, None]

    def reset(self, road: int, lower: Floats, upper: Floats, queues: ArrayLike = 0.0) -> None:
        pairs, cells = self.arrays.pairs[road], self.plant.cells
        pairs[:] = self.arrays.fits[road] = self.arrays.bans[road] = 0
        pairs[ANCHOR, LOWER, :, 1 : cells + 1] = np.minimum(lower, self._full)
        pairs[ANCHOR, UPPER, :, 1 : cells + 1] = np.minimum(upper, self._full)
        pairs[ANCHOR, :, :, cells + 2 :] = queues
