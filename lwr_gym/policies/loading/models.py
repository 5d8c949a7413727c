"""An object with `predict`. A Stable-Baselines3 model gets its observations as in training."""

from collections.abc import Callable
from math import prod
from typing import Any

import numpy as np

from lwr_gym.notes import Note, note, warn
from lwr_gym.policies.base import other_scenario
from lwr_gym.policies.loading.team import Team, team_layers
from lwr_gym.policies.loading.wrappers import inspect_wrappers, layers, single_space
from lwr_gym.policies.memory import Frames

# The wrappers of training that we stand in for.
APPLIED = {"VecNormalize", "VecFrameStack"}
LOST_NORMALISER = (
    "Load it with env=VecNormalize.load(file, venv), or if it had norm_obs=False, with "
    "env=VecNormalize(venv, norm_obs=False)"
)


class Model:
    """An object with `predict`, with its options and what its observations went through."""

    def __init__(self, model: Any, env: Any, options: dict[str, Any]) -> None:
        self.model, self._options = model, options
        self._stages: list[Callable[[Any], Any]] = []
        self._team: Team | None = None
        self.notes: list[Note] = []
        if not is_sb3(model):
            return
        home, roads = model.get_env(), env.unwrapped.roads
        trained_on = getattr([None, *layers(home)][-1], "roads", roads).scenario
        if home is not None and (stack := team_layers(home)):
            self._team = Team(model, stack, env)
            self.notes += self._team.notes
            trained_on = self._team.trained_on
        else:
            _check_width(model, env)
        self._compare_wrappers(env, self._stand_in(env))
        self.notes += other_scenario("Trained on another scenario", trained_on, roads.scenario)

    def _stand_in(self, env: Any) -> int:
        """For the normalisers and frame stacks that `env` lacks. Returns the frames it stacks."""
        theirs, ours = recoders(self.model.get_env()), recoders(env)
        if any(is_stack(a) != is_stack(b) for a, b in zip(theirs, ours, strict=False)):
            had, has = (", then ".join(type(w).__name__ for w in each) for each in (theirs, ours))
            raise ValueError(
                f"this model was trained behind {had}, and this env has {has}. Wrap it as in "
                "training, or leave both off."
            )
        frames = 1
        for layer in theirs[len(ours) :]:
            if not is_stack(layer):
                self._stages.append(layer.normalize_obs)
            elif (count := layer.stacked_obs.n_stack) > 1:
                history = np.zeros((count - 1, *layer.venv.observation_space.shape))
                self._stages.append(Frames(env.unwrapped.roads, history, held_steps(layer)))
                frames *= count
        if all(map(is_stack, ours)) and lost_normaliser(self.model, env):
            text = (
                "This model was trained under VecNormalize, and has lost its statistics. If "
                f"observations were normalised, its actions are wrong. {LOST_NORMALISER}."
            )
            self.notes.append(warn("wrappers", text))
        return frames

    def _compare_wrappers(self, env: Any, frames: int) -> None:
        model, here = self.model, inspect_wrappers(env)
        there = here if model.get_env() is None else inspect_wrappers(model.get_env())
        unlike = sorted((here.changing ^ there.changing) - APPLIED)
        if not (unlike or self._team):
            theirs, ours = model.observation_space, single_space(env, "observation")
            _check_shape(theirs.shape, ours.shape, frames)
            if frames == 1 and theirs != ours:
                unlike.append("the observation space")
            if model.action_space != single_space(env, "action"):
                unlike.append("the action space")
        if unlike:
            text = (
                f"This env and the model's own differ in {', '.join(unlike)}, so its actions may "
                "be wrong. Make the env as in training; evaluate takes a function that does."
            )
            self.notes.append(warn("wrappers", text))
        if not self._team and (absent := sorted({*there.unknown} - {*here.unknown})):
            text = (
                f"Trained behind {', '.join(absent)}, which this env lacks. That matters only if "
                "it changes observations or actions."
            )
            self.notes.append(note("wrappers", text))

    def predict(self, observation: Any, *arguments: Any, **keywords: Any) -> Any:
        if self._team:
            return self._team.predict(self._predict, observation, *arguments, **keywords)
        return self._predict(observation, *arguments, **keywords)

    def _predict(self, observation: Any, *arguments: Any, **keywords: Any) -> Any:
        for stage in self._stages:
            observation = stage(observation)
        return self.model.predict(observation, *arguments, **keywords | self._options)

    def __getattr__(self, name: str) -> Any:
        if name == "model":  # while a copy is made
            raise AttributeError(name)
        return getattr(self.model, name)


def is_sb3(policy: Any) -> bool:
    return hasattr(policy, "get_vec_normalize_env")


def is_stack(layer: Any) -> bool:
    return "stacked_obs" in vars(layer) and "venv" in vars(layer)


def recoders(env: Any) -> list[Any]:
    """Each `VecFrameStack`, and each `VecNormalize` of observations, from the inside out."""
    return [each for each in layers(env) if is_stack(each) or vars(each).get("norm_obs")][::-1]


def held_steps(env: Any) -> int:
    """How many steps of the road `Grouped` makes of one of `env`."""
    return prod(vars(layer).get("_held_steps", 1) for layer in layers(env))


def lost_normaliser(model: Any, env: Any) -> bool | None:
    """Whether it was trained under a `VecNormalize` that it now lacks. None if nothing tells.

    A saved model keeps its last observation, which only a normaliser puts outside its space.
    """
    # On-policy models keep an original only under VecNormalize, and others once they have run.
    if model.get_vec_normalize_env() is not None or model._last_original_obs is None:
        return False
    last, space = model._last_obs, model.observation_space
    if isinstance(last, np.ndarray) and hasattr(space, "low") and np.isfinite(space.low).any():
        # A stack's space repeats each bound, where its observations repeat whole frames.
        stacks = filter(is_stack, recoders(model.get_env() or env))
        frames = prod(stack.stacked_obs.n_stack for stack in stacks)
        low, high = (np.tile(ends[..., ::frames], frames) for ends in (space.low, space.high))
        return low.shape == space.shape and bool((last < low).any() or (last > high).any())
    return True if hasattr(model, "gae_lambda") else None  # loading with an env has cleared it


def _check_shape(theirs: Any, ours: Any, frames: int) -> None:
    if theirs != (ours if frames == 1 else (frames * ours[0], *ours[1:])):
        stacked = frames == 1 and prod(theirs or [1]) % prod(ours or [2]) == 0
        raise ValueError(
            f"this model takes observations of shape {theirs}, and this env gives {ours}. Name the "
            "env that it was trained on; the default is Ramp."
            + " If it was trained behind VecFrameStack, load it with that env."
            * stacked
        )


def _check_width(model: Any, env: Any) -> None:
    theirs, ours = (int(np.prod(single_space(side, "action").shape)) for side in (model, env))
    if theirs != ours:
        raise ValueError(
            f"this model's action has {theirs} number(s), and this env takes {ours}. Make the env "
            "as in training. A model that acts for each agent of parallel_env must be loaded with "
            "SuperSuit's env, made with num_cpus=0: PPO.load(file, envs)."
        )
