"""The actions, observations and reward scale of a scenario."""

import numpy as np

from lwr_gym.arrays import Floats
from lwr_gym.roads.kernel import Interface
from lwr_gym.scenario import Scenario
from lwr_gym.scenario.lowering import reference_cost


def observation_size(scenario: Scenario) -> int:
    size = (
        (scenario.sections or scenario.cells) + len(scenario.queues) + 2 * len(scenario.incidents)
    )
    return size + len(scenario.varying) * scenario.preview + scenario.observe_margin


def to_action(scenario: Scenario, densities: Floats) -> np.ndarray:
    """The actions that have the effect of these densities, one column per control."""
    if scenario.action_mode == "density":
        return densities
    low, high = scenario.action_ranges.T
    return np.clip(2 * (densities - low) / (high - low) - 1, -1, 1).astype(np.float32)


def build_interface(scenario: Scenario) -> Interface:
    ranges = []
    for effective, limits in zip(scenario.action_ranges, scenario.control_limits, strict=True):
        mapping = (*limits, *limits) if scenario.action_mode == "density" else (-1, 1, *effective)
        ranges.append((*mapping, *effective))
    sections = scenario.sections or scenario.cells
    return Interface(
        ranges=np.array(ranges, dtype=np.float64),
        edges=np.arange(sections + 1, dtype=np.int64) * scenario.cells // sections,
        scales=_scales(scenario),
        noise=scenario.noise,
        observe_margin=scenario.observe_margin,
        objective_weight=1 / reference_cost(scenario),
        violation_weight=scenario.violation_weight,
        step_weight=100 / scenario.steps,
    )


def _scales(scenario: Scenario) -> Floats:
    """What each previewed signal is multiplied by, and the length at which each queue shows ½."""
    flux, lanes = scenario.flux, scenario.cell_lanes
    tops = []
    for *_, kind, cell in (scenario.inputs[index] for index in scenario.varying):
        most = {"density": flux.u_max, "flow": flux.capacity * lanes[cell]}.get(kind, 1.0)
        tops.append(scenario.lanes_through(cell) if kind == "lanes" else most)
    road = scenario.lane_length * flux.critical_density
    halves = [(ramp and ramp.storage) or road for ramp in scenario.queues]
    return np.array([1 / top for top in tops] + halves, dtype=np.float64)
