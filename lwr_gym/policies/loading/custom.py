"""A user's own policy: a function, an object with `predict`, or `module:callable`."""

import importlib
import inspect
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from lwr_gym import checks, extras
from lwr_gym.policies.base import Policy
from lwr_gym.policies.loading.models import Model, is_sb3


class Function(Policy):
    """A function from one observation to one action. One that was `made` can be made anew."""

    def __init__(self, function: Callable[..., Any], options: dict[str, Any], made: bool) -> None:
        self._function, self._options, self.made = function, options, made

    def __call__(self, observation: Any) -> np.ndarray:
        try:
            return np.ravel(self._function(observation, **self._options))
        except Exception as error:
            name = getattr(self._function, "__name__", self._function)
            raise ValueError(f"the policy {name} raised {error!r}") from error

    def _act(self, observations: np.ndarray) -> np.ndarray:
        return np.array([self(observation) for observation in observations])


def import_own(reference: str, what: str = "policy") -> Any:
    module, _, name = reference.partition(":")
    try:
        return getattr(importlib.import_module(module.removesuffix(".py")), name)
    except Exception as error:  # a user's module can fail in any way
        extras.name_missing(error)
        raise ValueError(
            f"cannot load the {what} {reference}: {error!r}. Write module:callable, with the "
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
            return Model(policy, env, options) if options or is_sb3(policy) else policy
        if not callable(policy):
            raise TypeError(
                f"policy must be a name, a run folder, a function or an object with predict(), "
                f"not {policy!r}"
            )
        return Function(policy, options, made=policy is not given)
