"""The roads as Stable-Baselines3's algorithms meet them in a run."""

from collections import Counter
from collections.abc import Mapping
from typing import Any

import numpy as np
from gymnasium.spaces import Box

from lwr_gym.arrays import Floats
from lwr_gym.roads.interface import observation_size
from lwr_gym.sb3 import LWRVecEnv
from lwr_gym.scenario import Scenario
from lwr_gym.training.caution import Caution


def _shown(scenario: Scenario, preview: int) -> np.ndarray:
    """1 for each entry of an observation that the network gets. Closed lanes always show."""
    shown = np.ones(observation_size(scenario), dtype=np.float32)
    first = (scenario.sections or scenario.cells) + len(scenario.queues)
    series = [preview or scenario.inputs[index].kind == "lanes" for index in scenario.varying]
    shown[first : first + len(series) * scenario.preview] = np.repeat(series, scenario.preview)
    return shown


class Practice(LWRVecEnv):
    """Counts what happens in every step, held ones too, and charges the price of caution."""

    def __init__(self, scenario: Scenario, settings: Mapping[str, Any], length: int) -> None:
        super().__init__(scenario, settings["num_envs"])
        self._settings, self._caution = settings, Caution(scenario, settings["caution"], length)
        self.first, self.scale = np.zeros(self.roads.width), np.ones(self.roads.width)
        self.shown = _shown(scenario, settings["sees_preview"])
        self.steps = 0
        self.sums: Counter[str] = Counter()

    def centre(self, first: Floats, scale: Floats) -> None:
        """Act by `first` + `scale` · the model's action, so that all controls learn at one pace."""
        low, high = (((end - first) / scale).astype(np.float32) for end in (-1, 1))
        self.first, self.scale, self.action_space = first, scale, Box(low, high)

    def _restart(self, chosen: np.ndarray, seeds: Any, options: dict[str, Any]) -> np.ndarray:
        seen: np.ndarray = super()._restart(chosen, seeds, options) * self.shown
        return seen

    def _advance(self, actions: np.ndarray) -> Any:
        seen, rewards, ended, info = super()._advance(self.first + self.scale * actions)
        if self._caution.lasts(self.steps):
            price = self._caution.cost(self.roads.density, self.steps)
            rewards = rewards - self.roads.interface.step_weight * price
        self.steps += self.num_envs
        self.sums["steps"] += self.num_envs
        for key in ("V", "cost", "intervened"):
            self.sums[key] += info[key].sum().item()
        return seen * self.shown, rewards, ended, info


class Lagrangian(Practice):
    """Also charges a multiplier for each unsafe step, in units of V / reference V.

    When episodes end with a mean cost c, it moves by rate · (c − limit) / (c + limit). That is
    ascent on the dual with a bounded step: with the plain difference, the first few episodes
    drive it so high that a whole run does not bring it back.
    """

    multiplier = 0.0

    def reset(self) -> np.ndarray:
        self.costs = np.zeros(self.num_envs)  # of the episodes under way
        return super().reset()

    def _advance(self, actions: np.ndarray) -> Any:
        seen, rewards, ended, info = super()._advance(actions)
        price = self.roads.interface.step_weight * self.multiplier * info["cost"]
        # Rounded as a `VecEnv` rounds each step, so that a released run goes on as it began.
        rewards = (rewards.astype(np.float32) - price).astype(np.float32)
        self.costs += info["cost"]
        if ended.any():
            cost, limit = float(self.costs[ended].mean()), self._settings["cost_limit"]
            excess = (cost - limit) / (cost + limit or 1.0)
            self.multiplier = max(0.0, self.multiplier + self._settings["multiplier_rate"] * excess)
            self.costs[ended] = 0.0
        return seen, rewards, ended, info
