"""A user's own policy, named as `module:callable`."""

import importlib
import inspect
from collections.abc import Callable
from typing import Any

import numpy as np

from lwr_gym.policies.base import Policy


class Function(Policy):
    """A function from one observation to one action."""

    def __init__(self, function: Callable[..., Any], options: dict[str, Any]) -> None:
        self._function, self._options = function, options

    def _act(self, observations: np.ndarray) -> np.ndarray:
        actions = []
        for observation in observations:
            try:
                actions.append(np.ravel(self._function(observation, **self._options)))
            except Exception as error:
                name = getattr(self._function, "__name__", self._function)
                raise ValueError(f"the policy {name} raised {error!r}") from error
        return np.array(actions)


def import_policy(reference: str) -> Any:
    module, _, name = reference.partition(":")
    try:
        return getattr(importlib.import_module(module.removesuffix(".py")), name)
    except Exception as error:  # a user's module can fail in any way
        raise ValueError(
            f"cannot load the policy {reference}: {error!r}. Write module:callable, with the "
            "module in the current folder or installed."
        ) from error


def adapt(policy: Any, env: Any, options: dict[str, Any]) -> Any:
    """Anything with `predict` is used as it is. A callable whose first parameter is named `env`
    is called once to make the policy. Any other callable maps an observation to an action."""
    if callable(policy) and next(iter(inspect.signature(policy).parameters), "") == "env":
        policy, options = policy(env, **options), {}
    if inspect.isclass(policy):
        policy, options = policy(**options), {}
    if hasattr(policy, "predict"):
        return policy
    if not callable(policy):
        raise TypeError(
            f"policy must be a name, a run folder, a function or an object with predict(), not "
            f"{policy!r}"
        )
    return Function(policy, options)
