"""The roads as Stable-Baselines3's algorithms meet them in a run."""

from collections import Counter
from typing import Any

import numpy as np
from gymnasium.spaces import Box
from stable_baselines3.common.vec_env import VecEnv, VecEnvWrapper

from lwr_gym.arrays import Floats
from lwr_gym.sb3 import LWRVecEnv
from lwr_gym.scenario import Scenario
from lwr_gym.training.caution import Caution


class Practice(LWRVecEnv):
    """Counts what happens in every step, held ones too, and charges the price of caution."""

    def __init__(self, scenario: Scenario, num_envs: int, caution: Caution) -> None:
        super().__init__(scenario, num_envs)
        self._caution = caution
        self.steps = 0
        self.sums: Counter[str] = Counter()

    def _advance(self, actions: np.ndarray) -> tuple[Any, Any, Any, dict[str, Any]]:
        seen, rewards, ended, info = super()._advance(actions)
        if self._caution.lasts(self.steps):
            price = self._caution.cost(self.roads.density, self.steps)
            rewards = rewards - self.roads.interface.step_weight * price
        self.steps += self.num_envs
        self.sums["steps"] += self.num_envs
        for key in ("V", "cost", "intervened"):
            self.sums[key] += info[key].sum().item()
        return seen, rewards, ended, info


class Centred(VecEnvWrapper):
    """The action is `first` + `scale` · the model's, so that every control learns at one pace."""

    def __init__(self, venv: VecEnv, first: Floats, scale: Floats) -> None:
        low, high = (((end - first) / scale).astype(np.float32) for end in (-1, 1))
        super().__init__(venv, action_space=Box(low, high))
        self.first, self.scale = first, scale

    def reset(self) -> Any:
        return self.venv.reset()

    def step_async(self, actions: np.ndarray) -> None:
        self.venv.step_async(self.first + self.scale * actions)

    def step_wait(self) -> Any:
        return self.venv.step_wait()

    def fold_into(self, arrays: dict[str, Any]) -> dict[str, Any]:
        """A model's network, as one that gives the bare env's actions."""
        last = sum(key.startswith("weight_") for key in arrays) - 1
        weight, bias = f"weight_{last}", f"bias_{last}"
        return arrays | {
            weight: (self.scale[:, None] * arrays[weight]).astype(np.float32),
            bias: (self.first + self.scale * arrays[bias]).astype(np.float32),
        }
