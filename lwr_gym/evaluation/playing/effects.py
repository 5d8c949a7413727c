"""What a user's wrappers are seen to do to actions and observations while episodes play."""

from collections import Counter
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from copy import deepcopy
from typing import Any

import gymnasium as gym
import numpy as np
from gymnasium.utils.env_checker import data_equivalence

from lwr_gym.evaluation.scoring.scores import share
from lwr_gym.notes import Note, note
from lwr_gym.policies.loading.wrappers import inspect_wrappers, steers


@contextmanager
def replaced(env: Any, method: str, function: Callable[..., Any]) -> Iterator[None]:
    original = getattr(env, method)
    setattr(env, method, function)
    try:
        yield
    finally:
        setattr(env, method, original)


class Effects:
    """Compares what goes into each wrapper of unknown effect with what comes out of it.

    Such a wrapper may be a shield. It acts where it sets `info["intervened"]`. On a road without
    our shield it also acts where it changes the action, unless it is part of the controller.
    """

    def __init__(self, env: gym.Env, shielded: bool) -> None:
        self._wrapping, self._shielded = inspect_wrappers(env), shielded
        self.acted: list[bool] = []  # for each step of the road: whether a shield did
        self._changes: Counter[str] = Counter()  # of the action, by wrapper
        self._shields: set[str] = set()  # the wrappers that have counted as one
        self._on_observations: set[str] = set()

    @contextmanager
    def watching(self) -> Iterator[None]:
        with ExitStack() as stack:
            for wrapper in self._wrapping.opaque:
                self._watch(wrapper, stack)
            yield

    def _watch(self, wrapper: Any, stack: ExitStack) -> None:
        name, inner = type(wrapper).__name__, wrapper.env
        comparable = wrapper.action_space == (space := inner.action_space)
        may_shield = not (self._shielded or steers(wrapper))
        step, inner_step, latest = wrapper.step, inner.step, dict[str, Any]()

        def count_as_shield(since: int) -> None:
            self.acted[since:] = [True] * (len(self.acted) - since)
            self._shields.add(name)

        def from_outside(action: Any) -> Any:
            before = len(self.acted)
            latest.update(action=_copied(action))  # a wrapper may write to its own
            outcome = step(action)
            if len(self.acted) > before:
                if not _equal(outcome[0], latest["seen"]):
                    self._on_observations.add(name)
                if outcome[4].get("intervened") and not latest["intervened"]:
                    count_as_shield(before)
            return outcome

        def from_wrapper(action: Any) -> Any:
            before, given = len(self.acted), latest.get("action")
            changed = comparable and given is not None and _differ(given, action, space)
            outcome = inner_step(action)
            latest.update(seen=_copied(outcome[0]), intervened=outcome[4].get("intervened"))
            if changed:
                self._changes[name] += len(self.acted) - before
                if may_shield:
                    count_as_shield(before)
            return outcome

        stack.enter_context(replaced(wrapper, "step", from_outside))
        stack.enter_context(replaced(inner, "step", from_wrapper))

    def undeclared(self) -> tuple[list[str], list[str]]:
        """The wrappers that changed actions, and observations, though their class does not tell."""
        return (
            sorted(self._changes.keys() - set(self._wrapping.altering_actions)),
            sorted(self._on_observations - set(self._wrapping.altering_observations)),
        )

    def notes(self) -> list[Note]:
        notes = []
        for name in sorted(self._shields | self._changes.keys()):
            text = f"{name} changed the action in {share(self._changes[name] / len(self.acted))} "
            text += "of the steps."
            if name in self._shields:
                text = text * (name in self._changes) + f' "shield acts" counts {name} as a shield.'
            else:
                text += ' "shield acts" counts that only where it sets info["intervened"].'
            notes.append(note("own_shield", text.strip()))
        return notes


def _copied(value: Any) -> Any:
    return value.copy() if isinstance(value, np.ndarray) else deepcopy(value)


def _equal(one: Any, other: Any) -> bool:
    if isinstance(one, np.ndarray) and isinstance(other, np.ndarray):
        return one.tobytes() == other.tobytes() or np.array_equal(one, other)
    return data_equivalence(one, other, exact=True)


def _differ(given: Any, passed: Any, space: Any) -> bool:
    """By more than rounding to single precision, or the clipping that the road does anyway."""
    if (equal := _equal(given, passed)) or not isinstance(space, gym.spaces.Box):
        return not equal
    low, high = space.low.ravel(), space.high.ravel()
    one, other = (np.ravel(action).clip(low, high) for action in (given, passed))
    return bool((abs(one - other) > 1e-6 * (1 + abs(one))).any())
