"""A scenario's Gymnasium spaces."""

import numpy as np
from gymnasium.spaces import Box

from lwr_gym.roads.own_functions import sample_observation
from lwr_gym.scenario import Scenario
from lwr_gym.scenario.entries import observation_size


def action_space(scenario: Scenario) -> Box:
    shape = (len(scenario.controls),)
    if scenario.action_mode == "density":
        low, high = scenario.control_limits.T
        return Box(low, high, shape, np.float64)
    return Box(-1.0, 1.0, shape, np.float32)


def observation_space(scenario: Scenario) -> Box:
    if scenario.observation is not None:
        return Box(-np.inf, np.inf, sample_observation(scenario).shape[1:], np.float32)
    low = np.zeros(observation_size(scenario), dtype=np.float32)
    low[-1] = -scenario.observe_margin
    return Box(low, np.ones_like(low), dtype=np.float32)
