"""How many lanes SUMO's road and its ramps get."""

import math

import numpy as np

from lwr_gym.arrays import Integers
from lwr_gym.scenario import OnRamp, Scenario
from lwr_gym.scenario.disturbances import signal_range
from lwr_gym.sumo.drivers import drivers_for


def whole_lanes(scenario: Scenario) -> Integers:
    """Of each cell."""
    rounded = np.maximum(np.floor(scenario.cell_lanes + 0.5), 1)
    return drivers_for(scenario).lanes * rounded.astype(np.int64)


def lanes_for(needed: float, most: int) -> int:
    return max(math.ceil(min(needed, most) - 1e-9), 1)


def merges_by_turns(scenario: Scenario) -> bool:
    """Whether it is a road of one width, with no junctions but on-ramps that one lane serves.

    Those were released without acceleration lanes, and keep their numbers.
    """
    lanes = scenario.cell_lanes
    if scenario.links or scenario.off_ramps or scenario.bottlenecks:
        return False
    narrow = set(_widths(scenario, list(map(peak_flow, scenario.on_ramps)))) <= {1}
    return narrow and bool((lanes == int(lanes[0])).all())


def ramp_lanes(scenario: Scenario) -> list[int]:
    """For each on-ramp, as many as carry the most that it may release."""
    if merges_by_turns(scenario):
        return [1] * len(scenario.on_ramps)
    return _widths(scenario, most_released(scenario))


def most_released(scenario: Scenario) -> list[float]:
    """By each on-ramp."""

    def most(ramp: OnRamp) -> float:
        if ramp._queued and ramp.capacity:
            return ramp.capacity
        return scenario.flux.capacity if ramp.metered else peak_flow(ramp)

    return list(map(most, scenario.on_ramps))


def peak_flow(ramp: OnRamp) -> float:
    return min(signal_range(ramp.flow)[1], ramp.capacity or math.inf)


def _widths(scenario: Scenario, flows: list[float]) -> list[int]:
    lane = scenario.flux.capacity / drivers_for(scenario).lanes
    fed = whole_lanes(scenario)[scenario.ramp_cells].tolist()
    return [lanes_for(flow / lane, most) for flow, most in zip(flows, fed, strict=True)]
