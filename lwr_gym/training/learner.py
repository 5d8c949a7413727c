"""What the training loop asks of an algorithm."""

import threading
from collections import Counter
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple, Protocol

from lwr_gym.stored.run_folder import Run

# The global generators and the thread counts of BLAS and torch are the whole process's.
ONE_AT_A_TIME = threading.Lock()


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


def build_learner(run: Run, state: Mapping[str, Any] | None = None) -> Learner:
    """A fresh learner, which `state` can be restored to. Only the chosen one is imported."""
    if run.algo == "apg":
        from lwr_gym.training.gradient import GradientLearner

        return GradientLearner(run)
    from lwr_gym.training.model import SB3Learner

    # A checkpoint of format 1 holds a network that acts in the scenario's own action mode.
    return SB3Learner(run, normalised=state is None or state.get("normalised", False))
