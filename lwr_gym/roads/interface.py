"""The actions, observations and reward scale of a scenario."""

import numpy as np

from lwr_gym.arrays import Floats
from lwr_gym.roads.kernel import Interface
from lwr_gym.scenario import Scenario
from lwr_gym.scenario.entries import observation_entries, section_edges
from lwr_gym.scenario.lowering import reference_cost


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
    return Interface(
        ranges=np.array(ranges, dtype=np.float64),
        edges=section_edges(scenario),
        scales=_scales(scenario),
        noise=scenario.noise,
        observe_margin=scenario.observe_margin,
        objective_weight=1 / reference_cost(scenario),
        violation_weight=scenario.violation_weight,
        step_weight=100 / scenario.steps,
    )


def _scales(scenario: Scenario) -> Floats:
    """What each varying signal is multiplied by, and the length at which each queue shows ½."""
    entries = observation_entries(scenario).values()
    factors = [1 / entry.scale for entry in entries if entry.kind == "preview"]
    halves = [entry.scale for entry in entries if entry.kind == "queue"]
    return np.array((factors or [1.0] * len(scenario.varying)) + halves, dtype=np.float64)
