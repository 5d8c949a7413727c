"""What the training loop asks of an algorithm, and what the algorithms share."""

import threading
from collections import Counter
from collections.abc import Callable
from typing import Any, NamedTuple, Protocol

import numpy as np

from lwr_gym.envs.spaces import observation_space
from lwr_gym.scenario import Scenario
from lwr_gym.scenario.entries import observation_entries, previews

# The global generators and the thread counts of BLAS and torch are the whole process's.
ONE_AT_A_TIME = threading.Lock()
_FADED = 0.7  # the share of a run after which the true cost alone is learned


class Experience(NamedTuple):
    sums: Counter[str]  # "steps", and "V", "cost" and "intervened" summed over them
    extras: dict[str, float]  # further figures for the round's record
    losses: dict[str, float]  # for TensorBoard alone


class Learner(Protocol):
    stride: int  # env steps between updates

    @property
    def steps(self) -> int:
        """Env steps so far."""

    def learn(self, steps: int, number: int, on_progress: Callable[[int], None]) -> Experience:
        """One round. Its chances depend on the run's seed and the round's `number` alone, so that
        a resumed run equals an unbroken one."""

    def policy(self) -> dict[str, Any]:
        """The arrays that `lwr_gym.policies.network.Network` takes."""

    def state(self) -> dict[str, Any]:
        """All that `restore` needs, as a tree of JSON values, arrays and tensors."""

    def restore(self, state: dict[str, Any]) -> None: ...

    def close(self) -> None: ...


def caution_left(weight: float, done: int, steps: int) -> float:
    """How much of the price on `crowding` before a capacity drop is left, as it fades."""
    return weight * max(0.0, 1 - done / (_FADED * steps))


def shown_entries(scenario: Scenario, foresight: int, sees_shares: bool = True) -> np.ndarray:
    """1 for each entry of an observation that the network gets: of a preview, so many steps.

    Closed lanes always show, and so does all of a user's observation.
    """
    shown = np.ones(observation_space(scenario).shape, dtype=np.float32)
    if scenario.observation is not None:
        return shown
    for entry, kind in previews(scenario, observation_entries(scenario)):
        steps = foresight if sees_shares or kind != "share" else 0
        shown[entry.indices[steps:]] = kind == "lanes"
    return shown
