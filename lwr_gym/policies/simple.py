"""Policies that ignore the road."""

from typing import Any

import numpy as np

from lwr_gym import checks
from lwr_gym.arrays import Floats
from lwr_gym.envs.spaces import action_space
from lwr_gym.policies.base import Policy, per_control
from lwr_gym.roads.batch import Roads
from lwr_gym.scenario import Scenario
from lwr_gym.scenario.entries import to_action


def constant_settings(scenario: Scenario, density: Any) -> Floats:
    if density is None:
        return scenario.target_settings
    low, high = scenario.control_limits.T
    most = high.max() if np.iterable(density) else scenario.flux.u_max
    given = per_control("density", density, len(low), 0.0, most)
    dark = np.equal(scenario.control_kinds, "sign") & (not np.iterable(density))
    if dark.all():
        raise ValueError(
            f"density={density} sets nothing here: every control is a SpeedLimit. Give a list, "
            "with a speed for each."
        )
    return np.where(dark, high, given.clip(low, high))


class Constant(Policy):
    """Always `density`: one for all controls, or one for each. The default is u*.

    A sign shows no limit, unless its own entry gives a speed.
    """

    def __init__(self, roads: Roads, density: Any = None) -> None:
        self._action = to_action(roads.scenario, constant_settings(roads.scenario, density))

    def _act(self, observations: np.ndarray) -> np.ndarray:
        return np.tile(self._action, (len(observations), 1))


class Open(Constant):
    """No control: every meter and controlled end lets by all that it can."""

    def __init__(self, roads: Roads) -> None:
        super().__init__(roads, roads.scenario.open_settings)


class Random(Policy):
    """Uniform over the action space, from `seed`."""

    def __init__(self, roads: Roads, seed: int = 0) -> None:
        self._space = action_space(roads.scenario)
        self._bits = np.random.PCG64(checks.integer("seed", seed))
        self._rng = np.random.Generator(self._bits)

    def skip(self, episodes: int) -> None:
        """Leave the draws of so many episodes to the copies that play those."""
        self._rng = np.random.Generator(self._bits.jumped(episodes))

    def _act(self, observations: np.ndarray) -> np.ndarray:
        shape = (len(observations), *self._space.shape)
        return self._rng.uniform(self._space.low, self._space.high, shape).astype(self._space.dtype)
