"""A user's own policy: a function, an object with `predict`, or `module:callable`."""

import importlib
import inspect
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from lwr_gym import checks
from lwr_gym.policies.base import Policy
from lwr_gym.policies.loading.holdings import Snapshot
from lwr_gym.policies.loading.team import Team, team_layers
from lwr_gym.policies.loading.wrappers import inspect_wrappers, layers, single_space
from lwr_gym.policies.notes import Note, alarm, other_scenario


class Function(Policy):
    """A function from one observation to one action. One that was `made` can be made anew."""

    def __init__(self, function: Callable[..., Any], options: dict[str, Any], made: bool) -> None:
        self._function, self._options, self.made = function, options, made
        self._snapshot: Snapshot | None = None

    def __call__(self, observation: Any) -> np.ndarray:
        try:
            action = np.ravel(self._function(observation, **self._options))
        except Exception as error:
            name = getattr(self._function, "__name__", self._function)
            raise ValueError(f"the policy {name} raised {error!r}") from error
        if self._snapshot is None:  # not before, since a first call may fill caches
            self._snapshot = Snapshot([self._function, self._options])
        return action

    def keeps_state(self) -> bool:
        """Whether what it holds has changed since its first call."""
        return self._snapshot is not None and self._snapshot.outdated()

    def _act(self, observations: np.ndarray) -> np.ndarray:
        return np.array([self(observation) for observation in observations])


class Model:
    """An object with `predict`, with its options and the normaliser it was trained under."""

    def __init__(self, model: Any, env: Any, options: dict[str, Any]) -> None:
        self.model, self._options = model, options
        self._normaliser = None
        self._team: Team | None = None
        self.notes: list[Note] = []
        if _is_sb3(model):
            self._match_training(env)

    def _match_training(self, env: Any) -> None:
        model, here = self.model, inspect_wrappers(env).changing
        normaliser, home = model.get_vec_normalize_env(), model.get_env()
        if home is not None and (stack := team_layers(home)):
            self._team = Team(model, stack, env)
        else:
            _check_width(model, env)
        if "VecNormalize" not in here:
            self._normaliser = normaliser
            if normaliser is None and _was_normalised(model):
                text = (
                    "This model was trained under VecNormalize, and has lost its statistics. If "
                    "observations were normalised, its actions are wrong. Load it with "
                    "env=VecNormalize.load(file, venv)."
                )
                self.notes.append(alarm("wrappers", text))
        there = here if home is None else inspect_wrappers(home).changing
        unlike = sorted((here ^ there) - {"VecNormalize"})
        for name in () if unlike or self._team else ("action", "observation"):
            theirs, ours = getattr(model, f"{name}_space"), single_space(env, name)
            if name == "observation" and theirs.shape != ours.shape:
                raise ValueError(
                    f"this model takes observations of shape {theirs.shape}, and this env gives "
                    f"{ours.shape}. Name the env that it was trained on; the default is Ramp."
                )
            if theirs != ours:
                unlike.append(f"the {name} space")
        if unlike:
            text = (
                f"This env and the model's own differ in {', '.join(unlike)}, so its actions may "
                "be wrong. Make the env as in training; evaluate takes a function that does."
            )
            self.notes.append(alarm("wrappers", text))
        ours = theirs = env.unwrapped.roads.scenario
        if self._team:
            theirs = self._team.trained_on
            self.notes += self._team.notes
        elif home is not None and (roads := getattr([*layers(home)][-1], "roads", None)):
            theirs = roads.scenario
        self.notes += other_scenario("Trained on another scenario", theirs, ours)

    def predict(self, observation: Any, *arguments: Any, **keywords: Any) -> Any:
        if self._team:
            return self._team.predict(self._predict, observation, *arguments, **keywords)
        return self._predict(observation, *arguments, **keywords)

    def _predict(self, observation: Any, *arguments: Any, **keywords: Any) -> Any:
        if self._normaliser is not None:
            observation = self._normaliser.normalize_obs(observation)
        return self.model.predict(observation, *arguments, **keywords | self._options)

    def __getattr__(self, name: str) -> Any:
        if name == "model":  # while a copy is made
            raise AttributeError(name)
        return getattr(self.model, name)


def _check_width(model: Any, env: Any) -> None:
    theirs, ours = (int(np.prod(single_space(side, "action").shape)) for side in (model, env))
    if theirs != ours:
        raise ValueError(
            f"this model's action has {theirs} number(s), and this env takes {ours}. Make the env "
            "as in training. A model that acts for each agent of parallel_env must be loaded with "
            "SuperSuit's env, made with num_cpus=0: PPO.load(file, envs)."
        )


def _was_normalised(model: Any) -> bool:
    """A saved model keeps its last observation, though not its normaliser."""
    last, space = getattr(model, "_last_obs", None), model.observation_space
    if isinstance(last, np.ndarray) and hasattr(space, "low"):
        return bool((last < space.low).any() or (last > space.high).any())
    # Loading with an env clears it. On-policy models keep an original only under VecNormalize.
    return hasattr(model, "gae_lambda") and getattr(model, "_last_original_obs", None) is not None


def _is_sb3(policy: Any) -> bool:
    return hasattr(policy, "get_vec_normalize_env")


def import_policy(reference: str) -> Any:
    module, _, name = reference.partition(":")
    try:
        return getattr(importlib.import_module(module.removesuffix(".py")), name)
    except Exception as error:  # a user's module can fail in any way
        raise ValueError(
            f"cannot load the policy {reference}: {error!r}. Write module:callable, with the "
            "module in the current folder or installed."
        ) from error


class Own(NamedTuple):
    """The recipe of a user's policy."""

    source: Any
    options: dict[str, Any]

    def adapt(self, env: Any) -> Any:
        """Anything with `predict` is a policy. A callable whose first parameter is named `env` is
        called to make one. Any other callable maps an observation to an action."""
        policy, options = self
        if isinstance(policy, Model):
            policy, options = policy.model, policy._options | options
        given = policy
        if callable(policy) and next(iter(inspect.signature(policy).parameters), "") == "env":
            policy, options = policy(env, **options), {}
        if inspect.isclass(policy):
            policy, options = policy(**options), {}
        if hasattr(policy, "predict"):
            if options:
                known = list(inspect.signature(policy.predict).parameters.values())[1:]
                names = [p.name for p in known if p.kind not in (p.VAR_KEYWORD, p.VAR_POSITIONAL)]
                names = [name for name in names if name not in ("state", "episode_start")]
                checks.refuse_unknown(f"option for {type(policy).__name__}.predict", options, names)
            return Model(policy, env, options) if options or _is_sb3(policy) else policy
        if not callable(policy):
            raise TypeError(
                f"policy must be a name, a run folder, a function or an object with predict(), "
                f"not {policy!r}"
            )
        return Function(policy, options, made=policy is not given)
