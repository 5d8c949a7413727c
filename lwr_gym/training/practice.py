"""The roads as Stable-Baselines3's algorithms meet them in a run."""

from collections import Counter
from collections.abc import Mapping
from typing import Any

import numpy as np
from gymnasium.spaces import Box

from lwr_gym.arrays import Floats
from lwr_gym.jit import undispatched
from lwr_gym.policies.memory import memory_rates, remember
from lwr_gym.sb3 import LWRVecEnv
from lwr_gym.scenario import Scenario
from lwr_gym.scenario.entries import from_normalized
from lwr_gym.training.gradient_kernel import price_crowding
from lwr_gym.training.learner import caution_left, shown_entries

_price_crowding = undispatched(price_crowding)


class Practice(LWRVecEnv):
    """Counts what happens in every step, held ones too, and charges the price of caution."""

    def __init__(self, scenario: Scenario, settings: Mapping[str, Any], length: int) -> None:
        super().__init__(scenario, settings["num_envs"])
        self._settings, self._length = settings, length
        self.first, self.scale = np.zeros(self.roads.width), np.ones(self.roads.width)
        self.shown = shown_entries(scenario, settings["sees_preview"] * scenario.preview)
        self.rates, self.features = memory_rates(settings["memory"]), np.zeros(0, np.float32)
        if len(self.rates):
            self.shown = np.tile(
                np.r_[self.shown, np.ones(self.roads.width, np.float32)], len(self.rates) + 1
            )
            self.features = np.zeros((self.num_envs, len(self.shown)), np.float32)
            self.observation_space = Box(-1.0, 1.0, self.shown.shape)
        # A user's functions keep the scenario's action mode. The model still acts in [−1, 1].
        self._ranges = None
        if scenario._functions and scenario.action_mode == "density":
            self._ranges = scenario.action_ranges
            self.action_space = Box(-1.0, 1.0, (self.roads.width,))
        self.steps = 0
        self.sums: Counter[str] = Counter()

    def centre(self, first: Floats, scale: Floats) -> None:
        """Act by `first` + `scale` · the model's action, so that all controls learn at one pace."""
        low, high = (((end - first) / scale).astype(np.float32) for end in (-1, 1))
        self.first, self.scale, self.action_space = first, scale, Box(low, high)

    def _restart(self, chosen: np.ndarray, seeds: Any, options: dict[str, Any]) -> np.ndarray:
        seen = super()._restart(chosen, seeds, options)
        if len(self.rates):
            none = np.zeros((self.num_envs, self.roads.width))
            self.features[chosen] = remember(self.rates, self.features, seen, none, chosen)[chosen]
            seen = self.features
        shown: np.ndarray = seen * self.shown
        return shown

    def _advance(self, actions: np.ndarray) -> Any:
        actions = settings = self.first + self.scale * actions
        if self._ranges is not None:
            settings = from_normalized(self._ranges, actions.clip(-1, 1))
        seen, rewards, ended, info = super()._advance(settings)
        if len(self.rates):
            seen = self.features = remember(
                self.rates, self.features, seen, actions.clip(-1, 1), False
            )
        if caution := caution_left(self._settings["caution"], self.steps, self._length):
            rewards = rewards - self.roads.interface.step_weight * self._crowding(caution)
        self.steps += self.num_envs
        self.sums["steps"] += self.num_envs
        for key in ("V", "cost", "intervened"):
            self.sums[key] += info[key].sum().item()
        return seen * self.shown, rewards, ended, info

    def _crowding(self, caution: float) -> Floats:
        actual, prices = self.roads.actual, np.empty(self.num_envs)
        _price_crowding(actual.plant, actual.u, caution, prices)
        return prices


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
