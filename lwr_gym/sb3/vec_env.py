"""A Stable-Baselines3 `VecEnv` over the native vector env."""

import time
from collections.abc import Callable
from functools import partial
from typing import Any

import gymnasium as gym
import numpy as np
from gymnasium.vector import AutoresetMode
from stable_baselines3.common.monitor import Monitor
from stable_baselines3.common.vec_env import VecEnv

from lwr_gym import checks
from lwr_gym.envs.attributes import NamedEntries
from lwr_gym.envs.tasks import make_scenario
from lwr_gym.envs.vector import LWRVectorEnv
from lwr_gym.roads.batch import KNOWN_AT_RESET

Step = tuple[np.ndarray, np.ndarray, np.ndarray, list[dict[str, Any]]]


def repeat_step(step: Callable[[], Any], times: int, costs_of: Callable[[Any], Any]) -> Any:
    """The last of up to so many steps, with the rewards of all, and then the costs of all."""
    rewards = costs = np.zeros(1)
    for _ in range(times):
        seen, reward, ended, info = step()
        rewards, costs = rewards + reward, costs + costs_of(info)
        if ended.any():
            break
    return seen, rewards.astype(np.float32), ended, info, costs


class LWRVecEnv(NamedEntries, VecEnv):
    """Many roads as a Stable-Baselines3 `VecEnv`, all stepped in one compiled call.

    An ended episode restarts within the same step. Its info then holds "terminal_observation",
    "TimeLimit.truncated", and the "episode" summary that a `Monitor` would add.

    Args:
        env: An env id, a scenario file or a `Scenario`.
        num_envs: The number of roads.
        render_mode: "rgb_array" for pictures, "human" for a window, or None for neither.
        threads: How many threads share the roads. It changes no result.
        **keywords: Fields of `Scenario` to override, such as `shield="predictive"`.
    """

    def __init__(
        self,
        env: Any,
        num_envs: int = 1,
        render_mode: str | None = None,
        *,
        threads: int = 1,
        **keywords: Any,
    ) -> None:
        scenario = make_scenario(env, **keywords)
        self._env = LWRVectorEnv(
            num_envs, scenario, AutoresetMode.DISABLED, render_mode, threads=threads
        )
        self.roads = self._env.roads
        self._returns = np.zeros(num_envs)
        self._began = time.time()
        super().__init__(
            num_envs, self._env.single_observation_space, self._env.single_action_space
        )

    def reset(self) -> np.ndarray:
        asked = [options or {} for options in self._options]
        if len(asked) != self.num_envs:
            raise ValueError(
                f"set_options needs one dict, or a list of {self.num_envs}, not of {len(asked)}"
            )
        everyone = np.ones(self.num_envs, dtype=bool)
        if not any(asked) or all(options is asked[0] for options in asked):
            seen = self._restart(everyone, self._seeds, asked[0])
        else:
            if not self.roads.started:  # a mask needs every road to have begun
                self._restart(everyone, self._seeds, {})
            for road, options in enumerate(asked):
                seen = self._restart(np.arange(self.num_envs) == road, self._seeds, options)
        self._reset_seeds()
        self._reset_options()
        return seen

    def _restart(self, chosen: np.ndarray, seeds: Any, options: dict[str, Any]) -> np.ndarray:
        seen, info = self._env.reset(seed=seeds, options={**options, "reset_mask": chosen})
        self._returns[chosen] = 0.0
        for road in np.flatnonzero(chosen):
            self.reset_infos[road] = {key: float(info[key][road]) for key in KNOWN_AT_RESET}
        return seen

    def step_async(self, actions: np.ndarray) -> None:
        self._actions = actions

    def step_wait(self) -> Step:
        return self._hold(self._actions, 1)

    def _advance(self, actions: np.ndarray) -> tuple[Any, Any, Any, dict[str, Any]]:
        seen, rewards, _, ended, info = self._env.step(actions)
        self._returns += rewards
        return seen, rewards, ended, info

    def _hold(self, actions: np.ndarray, steps: int) -> Step:
        """Up to `steps` steps as one, with their rewards and costs summed. A dict for each road
        takes as long to make as the step itself, so only the last step gets them."""
        step = partial(self._advance, actions)
        seen, rewards, ended, info, costs = repeat_step(step, steps, lambda info: info["cost"])
        info["cost"] = costs
        keys = self.roads.info_keys
        columns = [info[key] if info[key].ndim > 1 else info[key].tolist() for key in keys]
        keys += ("TimeLimit.truncated",)
        rows = zip(*columns, ended.tolist(), strict=True)
        infos = [dict(zip(keys, row, strict=True)) for row in rows]
        if ended.any():
            for road in np.flatnonzero(ended):
                infos[road]["terminal_observation"] = seen[road]
                infos[road]["episode"] = {
                    "r": float(self._returns[road]),
                    "l": self.roads.task.steps,
                    "t": time.time() - self._began,
                }
            seen = self._restart(ended, None, {})
        return seen, rewards, ended, infos

    def close(self) -> None:
        self._env.close()

    def get_images(self) -> Any:
        return self._env.render()

    def get_attr(self, attr_name: str, indices: Any = None) -> list[Any]:
        if attr_name == "density":
            return list(self._env.density[list(self._get_indices(indices))])
        if attr_name in ("action_space", "observation_space"):
            attr_name = f"single_{attr_name}"
        return [getattr(self._env, attr_name) for _ in self._get_indices(indices)]

    def set_attr(self, attr_name: str, value: Any, indices: Any = None) -> None:
        raise AttributeError(
            f"cannot set {attr_name!r}: the roads share one frozen scenario. Make a new LWRVecEnv."
        )

    def env_method(self, method_name: str, *args: Any, indices: Any = None, **kwargs: Any) -> Any:
        checks.choice("method_name", method_name, ["render"])
        frames = self._env.render() or [None] * self.num_envs
        return [frames[road] for road in self._get_indices(indices)]

    def env_is_wrapped(self, wrapper_class: type[gym.Wrapper], indices: Any = None) -> list[bool]:
        return [wrapper_class is Monitor for _ in self._get_indices(indices)]
