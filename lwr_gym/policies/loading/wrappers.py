"""What the wrappers around an env do to its observations and actions."""

from collections.abc import Iterator
from dataclasses import dataclass, field
from itertools import pairwise
from typing import Any

import gymnasium as gym
import numpy as np

_LIBRARIES = ("gymnasium", "stable_baselines3", "lwr_gym")
# These show the same road in other numbers. Any other change may be meant, such as a sensor fault.
_RECODING = (
    *("NormalizeObservation", "RescaleObservation", "ReshapeObservation", "TimeAwareObservation"),
    *("FrameStackObservation", "VecFrameStack", "VecNormalize"),
)
_HARMLESS = ("ClipAction", "DtypeObservation", "FlattenObservation")
_ON_OBSERVATIONS = (gym.ObservationWrapper, gym.vector.VectorObservationWrapper)
_ON_ACTIONS = (gym.ActionWrapper, gym.vector.VectorActionWrapper)
_NOT_ON_ACTIONS = (gym.ObservationWrapper, gym.RewardWrapper)
_REWARD_STEPS = (gym.RewardWrapper.step, gym.vector.VectorRewardWrapper.step)
HAS_POLICY = "_lwr_has_policy"  # the attribute with which `load_policy` marks its env


def layers(env: Any) -> Iterator[Any]:
    """`env` and all that it wraps, from the outside in. Of a list of envs, the first."""
    while env is not None:
        yield env
        own = getattr(env, "__dict__", {})
        env = own.get("env", own.get("venv", own.get("envs", [None])[0]))


def single_space(env: Any, name: str) -> Any:
    """The "action" or "observation" space of one road."""
    space = getattr(env, f"{name}_space")
    if isinstance(env, gym.vector.VectorEnv):  # SuperSuit's have only the space of one
        return getattr(env, f"single_{name}_space", space)
    return space


def holds_policy(wrapper: Any) -> bool:
    """Whether one of its attributes has `predict`, and it is of a kind that can act on that."""
    if not isinstance(wrapper, gym.Wrapper) or isinstance(wrapper, _NOT_ON_ACTIONS):
        return False
    return any(hasattr(type(value), "predict") for value in vars(wrapper).values())


def steers(wrapper: Any) -> bool:
    """Whether it is part of the user's controller, as a residual is."""
    if not isinstance(wrapper, gym.Wrapper) or isinstance(wrapper, _NOT_ON_ACTIONS):
        return False
    may_act = isinstance(wrapper, gym.wrappers.TransformAction) or not _is_known(wrapper)
    return may_act and (holds_policy(wrapper) or HAS_POLICY in vars(wrapper.env))


def _is_known(wrapper: Any) -> bool:
    return type(wrapper).__module__.partition(".")[0] in _LIBRARIES


@dataclass
class Wrapping:
    """The names of an env's wrappers, by their effect."""

    recoding: list[str] = field(default_factory=list)
    altering_observations: list[str] = field(default_factory=list)
    altering_actions: list[str] = field(default_factory=list)
    unknown: list[str] = field(default_factory=list)  # a user's own, with no declared effect
    rescalings: list[tuple[Any, Any]] = field(default_factory=list)  # inner and outer Box
    # Not names but the wrappers: all whose effect shows only in a step.
    opaque: list[Any] = field(default_factory=list)

    @property
    def changing(self) -> set[str]:
        rescaling = ["RescaleAction"] * len(self.rescalings)
        return {*self.recoding, *self.altering_observations, *self.altering_actions, *rescaling}

    def outer_action(self, action: np.ndarray) -> np.ndarray:
        """The action that the rescaling wrappers turn into `action`."""
        for inner, outer in reversed(self.rescalings):
            share = (action.astype(np.float64) - inner.low) / (inner.high - inner.low)
            action = np.clip(outer.low + share * (outer.high - outer.low), outer.low, outer.high)
            action = action.astype(outer.dtype)
        return action


def inspect_wrappers(env: Any) -> Wrapping:
    found = Wrapping()
    for outer, inner in pairwise(layers(env)):
        name, known = type(outer).__name__, _is_known(outer)
        actions = single_space(inner, "action"), single_space(outer, "action")
        observations = single_space(inner, "observation"), single_space(outer, "observation")
        if (known and name in _HARMLESS) or getattr(type(outer), "step", None) in _REWARD_STEPS:
            continue
        if known and name in _RECODING:
            found.recoding += [name] if vars(outer).get("norm_obs", True) else []
        elif known and name == "RescaleAction" and all(space.is_bounded() for space in actions):
            found.rescalings.append(actions)
        else:
            if isinstance(outer, _ON_OBSERVATIONS) or observations[0] != observations[1]:
                found.altering_observations.append(name)
            if isinstance(outer, _ON_ACTIONS) or actions[0] != actions[1]:
                found.altering_actions.append(name)
            if not known and name not in found.changing:
                found.unknown.append(name)
            if not known or isinstance(outer, _ON_ACTIONS):
                found.opaque.append(outer)
    return found
