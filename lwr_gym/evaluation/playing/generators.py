"""The random generators that a user's code may draw from, and that every fork would copy."""

import gc
import pickle
import random
import sys
import tempfile
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any, Generic, TypeVar

import numpy as np

_GENERATORS = (np.random.BitGenerator, random.Random)
Result = TypeVar("Result")


def seed_globals(seed: int) -> None:
    """Give NumPy, `random` and torch each a stream unlike the others' and the episode's own."""
    words = np.random.SeedSequence(seed, spawn_key=[2**31]).generate_state(5)
    np.random.seed(words[:2])  # noqa: NPY002
    random.seed(int(words[2]) << 32 | int(words[3]))
    if torch := sys.modules.get("torch"):
        torch.default_generator.manual_seed(int(words[4]))


@contextmanager
def globals_kept() -> Iterator[None]:
    """Afterwards those three generators are as they were."""
    torch = sys.modules.get("torch")
    of_torch = torch.get_rng_state() if torch else None
    of_numpy, of_random = np.random.get_state(legacy=False), random.getstate()  # noqa: NPY002
    try:
        yield
    finally:
        np.random.set_state(of_numpy)  # noqa: NPY002
        random.setstate(of_random)
        if torch:
            torch.set_rng_state(of_torch)


class RunningGenerator(Exception):
    """A job drew from a generator that outlives it, so another worker may have drawn the same."""


class Watched(Generic[Result]):
    """A job for forked workers, which raises `RunningGenerator` if it has to."""

    def __init__(self, job: Callable[[int], Result]) -> None:
        self._job, self._states, self._first = job, _states(), True

    def __call__(self, number: int) -> Result:
        if self._first:
            gc.freeze()  # so that the next search meets only what this worker has made
        result = self._job(number)
        if any(_state(generator) != state for generator, state in self._states):
            raise RunningGenerator
        if self._first:  # the job may have made one, from the same seed in every worker
            self._states, self._first = self._states + _states(), False
        return result


def _states() -> list[tuple[Any, Any]]:
    """Of NumPy's and `random`'s generators, but the global ones and that of temporary files."""
    names = getattr(tempfile, "_name_sequence", None)
    known = np.random.get_bit_generator(), random.seed.__self__  # type: ignore[attr-defined]
    ignored = {id(each) for each in (*known, getattr(names, "_rng", None))}
    objects = gc.get_objects()
    # isinstance would wake lazy proxies.
    kinds = {kind for kind in set(map(type, objects)) if issubclass(kind, _GENERATORS)}
    return [(one, _state(one)) for one in objects if type(one) in kinds and id(one) not in ignored]


def _state(generator: Any) -> Any:
    if isinstance(generator, random.Random):
        return random.Random.getstate(generator)  # SystemRandom's own raises
    return pickle.dumps(generator.state)
