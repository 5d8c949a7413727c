"""From a Stable-Baselines3 model to a run folder, which holds no pickle and needs no torch."""

import os
from contextlib import suppress
from pathlib import Path
from typing import Any, NoReturn

import numpy as np
import torch
from stable_baselines3.common.base_class import BaseAlgorithm
from stable_baselines3.common.policies import ActorCriticPolicy
from stable_baselines3.common.torch_layers import FlattenExtractor
from stable_baselines3.common.vec_env import DummyVecEnv
from stable_baselines3.sac.policies import SACPolicy
from stable_baselines3.td3.policies import TD3Policy

from lwr_gym import checks
from lwr_gym.envs.spaces import action_space, observation_space
from lwr_gym.envs.tasks import task_id
from lwr_gym.envs.wrapper import Shield
from lwr_gym.notes import warn
from lwr_gym.policies.loading.models import (
    APPLIED,
    LOST_NORMALISER,
    held_steps,
    is_stack,
    lost_normaliser,
    recoders,
)
from lwr_gym.policies.loading.wrappers import inspect_wrappers, layers
from lwr_gym.policies.network import ACTIVATIONS, Network
from lwr_gym.roads.own_functions import stored_sample
from lwr_gym.scenario import Scenario
from lwr_gym.stored.run_folder import DESCRIPTION, POLICY, Run, RunFolder, installed_versions

_TRIALS = 256
_TOLERANCE = 1e-3  # of the action range; single precision gives about 1e-6


def export(model: Any, folder: str | os.PathLike[str]) -> Path:
    """Save your Stable-Baselines3 model as a run folder, which `evaluate` and `load_policy` take.

    The folder holds the model's most likely action, with its `VecNormalize` and `VecFrameStack`. It
    has no pickle, and needs no torch. A model that the folder would not reproduce is refused.

    Args:
        model: PPO, A2C, SAC, TD3 or DDPG with an `MlpPolicy`. It must have its env, as after
            `learn` or `PPO.load(file, env)`.
        folder: A new or empty folder.

    Returns:
        The folder's path.
    """
    if not isinstance(model, BaseAlgorithm):
        raise TypeError(f"model must be a Stable-Baselines3 model, not {checks.quote(model)}")
    scenario, stages = _scenario(model), recoders(model.get_env())
    normalised = lost_normaliser(model, model.get_env())
    if normalised is None:
        warn(
            "wrappers",
            f"a loaded {type(model).__name__} does not tell whether it was trained under "
            "VecNormalize. If it was, load it with env=VecNormalize.load(file, venv) instead.",
            stacklevel=2,
        )
    if normalised:
        _refuse(f"it was trained under VecNormalize, which its env now lacks. {LOST_NORMALISER}")
    arrays = network_arrays(model, next((each for each in stages if not is_stack(each)), None))
    for stack in filter(is_stack, stages):
        arrays |= _stack_arrays(stack, arrays, normalised_first=stack is not stages[0])
    _compare(model, stages, arrays, scenario)
    run = Run(
        env=task_id(scenario) or "custom",
        algo=type(model).__name__.lower(),
        steps=int(model.num_timesteps),
        seed=model.seed and int(model.seed),
        hyperparameters={},
        validation_seeds={},
        test_seeds={},
        versions=installed_versions(),
        scenario=scenario,
        exported=True,
        observation_sample=stored_sample(scenario),
    )
    target = RunFolder(folder)
    if not target.vacant:
        raise FileExistsError(f"{folder} already exists. Export to a new or empty folder.")
    existed = target.path.exists()
    target.create(run)
    try:
        target.write_arrays(POLICY, arrays)
    except BaseException:  # a description alone would block the next try
        with suppress(OSError):
            (target.path / DESCRIPTION).unlink()
            if not existed:
                target.path.rmdir()
        raise
    return target.path


def _refuse(cause: str) -> NoReturn:
    raise ValueError(f"cannot export this model: {cause}.")


def _stack_arrays(stack: Any, arrays: dict[str, Any], normalised_first: bool) -> dict[str, Any]:
    """A stack begins with zeros. Behind a normaliser, those stand for the mean."""
    count, (size,) = stack.stacked_obs.n_stack, stack.venv.observation_space.shape
    found = {key: np.resize(arrays[key], count * size) for key in ("mean", "scale")}
    if count > 1:
        found["history"] = found["mean"].reshape(count, size)[1:] * normalised_first
        if (stride := held_steps(stack)) > 1:
            found["stride"] = np.array(stride)
    return found


def _scenario(model: Any) -> Scenario:
    env = model.get_env()
    if env is None:
        _refuse("it has no env. Load it with the one it was trained on: PPO.load(file, env)")
    base = env.unwrapped
    if not (isinstance(base, DummyVecEnv) or hasattr(base, "roads")):
        _refuse(
            f"the wrappers inside a {type(base).__name__} cannot be seen. Save the model, and load "
            "it with a DummyVecEnv or an LWRVecEnv"
        )
    stack, wrapping = list(layers(env)), inspect_wrappers(env)
    if not hasattr(stack[-1], "roads"):
        _refuse(f"its env is a {type(stack[-1]).__name__}, not one of lwr-gym")
    if changing := sorted(wrapping.changing - APPLIED | set(wrapping.unknown)):
        _refuse(
            f"a run folder cannot hold the wrapper {', '.join(changing)}. If that changes neither "
            "observations nor actions, load the model with an env without it"
        )
    for name in APPLIED:
        if wrapping.recoding.count(name) > 1:
            _refuse(f"its env has more than one {name}")
    scenario: Scenario = stack[-1].roads.scenario
    if any(other.unwrapped.scenario != scenario for other in getattr(base, "envs", ())):
        _refuse("its envs differ in their scenario. Load it with the one that the folder is for")
    for layer in stack:
        if isinstance(layer, Shield):
            scenario = scenario.override(shield=layer._shielded.shield)
    return scenario


def network_arrays(model: Any, normaliser: Any) -> dict[str, Any]:
    """The arrays that `lwr_gym.policies.network.Network` takes."""
    policy = model.policy
    if type(policy) is ActorCriticPolicy:
        extractor = policy.pi_features_extractor
        modules = [*policy.mlp_extractor.policy_net, policy.action_net]
    elif type(policy) is SACPolicy:
        extractor = policy.actor.features_extractor
        mean = policy.actor.mu  # with state-dependent noise, it ends in a clip
        modules = [*policy.actor.latent_pi, *(list(mean.children()) or [mean])]
    elif type(policy) is TD3Policy:
        extractor, modules = policy.actor.features_extractor, list(policy.actor.mu)[:-1]
    else:
        _refuse(f"its policy is a {type(policy).__name__}, not the MlpPolicy of PPO, SAC or TD3")
    if type(extractor) is not FlattenExtractor:
        _refuse(f"it has the features extractor {type(extractor).__name__}")
    linear = [module for module in modules if type(module) is torch.nn.Linear]
    between = [module for module in modules if type(module) is not torch.nn.Linear]
    for module in between:
        name = type(module).__name__
        if name.lower() not in ACTIVATIONS or repr(module) != repr(type(module)()):
            _refuse(
                f"it has the layer {module}. Only Tanh, ReLU, LeakyReLU and ELU with their default "
                "arguments can be stored"
            )

    size = linear[0].in_features
    arrays = {
        "mean": np.zeros(size, np.float32),
        "scale": np.ones(size, np.float32),
        "activation": np.array(type(between[0]).__name__.lower() if between else "tanh"),
        "squash": np.array(policy.squash_output),
    }
    if normaliser is not None and normaliser.norm_obs:
        arrays["mean"] = normaliser.obs_rms.mean.astype(np.float32)
        arrays["scale"] = ((normaliser.obs_rms.var + normaliser.epsilon) ** -0.5).astype(np.float32)
        if np.isfinite(normaliser.clip_obs):
            arrays["clip"] = np.array(float(normaliser.clip_obs))
    for index, layer in enumerate(linear):
        arrays[f"weight_{index}"] = layer.weight.detach().cpu().numpy().copy()
        arrays[f"bias_{index}"] = layer.bias.detach().cpu().numpy().copy()
    return arrays


def _compare(model: Any, stages: list[Any], arrays: dict[str, Any], scenario: Scenario) -> None:
    """The last word: on usual observations and on any, the two must act alike."""
    space, actions = observation_space(scenario), action_space(scenario)
    rng, frames = np.random.default_rng(0), len(arrays["mean"]) // space.shape[0]
    shape = (_TRIALS, len(arrays["mean"]))
    usual = arrays["mean"] + rng.normal(size=shape) / arrays["scale"]
    low, high = np.tile([space.low, space.high], frames).clip(-1, 1)  # a user's has no bounds
    other = rng.uniform(low, high, shape)
    given = seen = np.concatenate([usual, other]).astype(np.float32)
    for normaliser in (each for each in stages if not is_stack(each)):
        rows = seen.reshape(-1, *normaliser.observation_space.shape)
        given = normaliser.normalize_obs(rows).reshape(seen.shape)
    theirs, _ = model.predict(given, deterministic=True)
    ours, _ = Network(arrays, scenario).predict(seen)
    error = np.abs((ours - theirs) / (actions.high - actions.low)).max()
    if not error <= _TOLERANCE:
        _refuse(
            f"{type(model).__name__}.predict differs from its layers' output by {error:.1%} of the "
            "action range, so something besides them shapes its actions"
        )
