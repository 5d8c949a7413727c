"""Roads that play the same episode, so that their rewards differ by their actions alone."""

from functools import partial
from typing import Any

import numpy as np
from stable_baselines3.common.monitor import Monitor
from stable_baselines3.common.vec_env import VecEnv, VecEnvWrapper, unwrap_vec_normalize

from lwr_gym import checks
from lwr_gym.notes import warn
from lwr_gym.sb3.vec_env import LWRVecEnv, Step, repeat_step


class Grouped(VecEnv):
    """A `VecEnv` wrapper that helps PPO tell a good action from a lucky episode.

    The roads of a group play the same episodes, and the group's mean is taken off each reward, so
    what is left is due to the actions. `info["episode"]` keeps the true return and length. After
    `seed(s)`, group i plays the episodes of the seed s + i.

    It is for training. Give `EvalCallback` an env without it, whose episodes all differ.

    Args:
        venv: A `VecEnv`, such as an `LWRVecEnv`.
        size: How many roads in a row form a group. It must divide `num_envs`. 1 leaves the rewards
            as they are.
        hold: For how many steps each action lasts, at most to the episode's end. The reward and
            `info["cost"]` are summed over them; the rest of `info` is the last step's.
    """

    def __init__(self, venv: VecEnv, size: int = 8, hold: int = 1) -> None:
        if not isinstance(venv, VecEnv):
            raise TypeError(f"venv must be a VecEnv, such as LWRVecEnv, not {checks.quote(venv)}")
        # This is no `VecEnvWrapper`, or `EvalCallback` would demand that its env be grouped too.
        # But only through one does Stable-Baselines3 find a `VecNormalize`.
        if type(self) is Grouped and unwrap_vec_normalize(venv) is not None:
            self.__class__ = _SeeThrough
        self.venv = venv
        super().__init__(venv.num_envs, venv.observation_space, venv.action_space)
        self.size, self.hold = checks.integer("size", size, 1), checks.integer("hold", hold, 1)
        if self.num_envs % self.size:
            raise ValueError(
                f"size={size} does not divide the {self.num_envs} roads into groups. Make num_envs "
                "a multiple of size."
            )
        self._seeded, self._held_steps = False, self.hold

    def seed(self, seed: int | None = None) -> list[int]:
        # Without a seed, beyond those of tests and validation.
        first = int(np.random.default_rng().integers(2**32, 2**63)) if seed is None else seed
        seeds = [first + road // self.size for road in range(self.num_envs)]
        self.unwrapped._seeds, self._seeded = list(seeds), True
        return seeds

    def reset(self) -> Any:
        # A road draws its episodes whatever its actions, so equal generators stay equal.
        pending = self.unwrapped._seeds[0]
        if pending is not None or not self._seeded:
            self.seed(pending)
        return self.venv.reset()

    def step_async(self, actions: np.ndarray) -> None:
        self._actions = actions

    def step_wait(self) -> Step:
        if type(self.venv).step_wait is LWRVecEnv.step_wait:
            seen, rewards, ended, infos = self.venv._hold(self._actions, self.hold)  # type: ignore[attr-defined]
        else:
            step = partial(self.venv.step, self._actions)
            seen, rewards, ended, infos, costs = repeat_step(
                step, self.hold, lambda infos: [info.get("cost", 0.0) for info in infos]
            )
            for info, cost in zip(infos, costs.tolist(), strict=True):
                info["cost"] = cost
        if ended.any() and np.ptp(ended.reshape(-1, self.size).astype(int), axis=1).any():
            raise ValueError(
                "the roads of a group ended their episodes at different steps, so they no longer "
                "play the same one. Take off the wrapper that ends episodes early, or use size=1."
            )
        if self.size > 1:
            groups = rewards.reshape(-1, self.size)
            rewards = (groups - groups.mean(axis=1, keepdims=True)).ravel()
        return seen, rewards, ended, infos

    def env_is_wrapped(self, wrapper_class: Any, indices: Any = None) -> list[bool]:
        # `evaluate_policy` and `VecMonitor` ask this before they sum up episodes.
        if wrapper_class is Monitor and self.size > 1:
            warn(
                "grouped",
                f"Grouped is not for scoring: each {self.size} roads play the same episode, and "
                "their rewards add up to 0. Score on an env without it, or with size=1.",
                stacklevel=2,
            )
        return self.venv.env_is_wrapped(wrapper_class, indices)

    # All else passes through, as in any wrapper.
    close, render = VecEnvWrapper.close, VecEnvWrapper.render
    get_images, set_options = VecEnvWrapper.get_images, VecEnvWrapper.set_options
    get_attr, set_attr = VecEnvWrapper.get_attr, VecEnvWrapper.set_attr
    has_attr, env_method = VecEnvWrapper.has_attr, VecEnvWrapper.env_method

    @property
    def unwrapped(self) -> VecEnv:
        return self.venv.unwrapped

    def __getattr__(self, name: str) -> Any:
        if name == "venv":  # while a copy is made
            raise AttributeError(name)
        return getattr(self.venv, name)


@VecEnvWrapper.register
class _SeeThrough(Grouped):
    """Around a `VecNormalize`."""
