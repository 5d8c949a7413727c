"""What a user's function or wrapper holds, found without calling it."""

import gc
import zlib
from collections import deque
from collections.abc import Iterable, Iterator
from types import FunctionType, ModuleType
from typing import Any

import numpy as np

_MOST_OBJECTS, _LARGEST_ARRAY = 10_000, 100_000
# What their objects change within is housekeeping, or is reset with each episode.
_CLOSED = {"gymnasium", "logging", "lwr_gym", "stable_baselines3"}


def held(roots: Iterable[Any]) -> Iterator[Any]:
    """The roots and, nearest first, their attributes, items, closures and the globals they name."""
    waiting, opened, count = deque(roots), set(), 0
    while waiting and (count := count + 1) <= _MOST_OBJECTS:
        yield (thing := waiting.popleft())
        if id(thing) not in opened and len(waiting) < _MOST_OBJECTS:
            opened.add(id(thing))
            waiting += _parts(thing)


def _parts(thing: Any) -> list[Any]:
    kind = type(thing)
    packages = {str(base.__module__).partition(".")[0] for base in kind.__mro__}
    if issubclass(kind, type | ModuleType) or packages & _CLOSED:
        return []
    if kind is FunctionType:
        named = map(thing.__globals__.get, thing.__code__.co_names)
        return [thing.__closure__, thing.__defaults__, thing.__kwdefaults__, vars(thing), *named]
    # Python may make an object's dict only when it is first asked for, which is no change.
    if kind.__dictoffset__:
        getattr(thing, "__dict__", None)
    return gc.get_referents(thing)


class Snapshot:
    """What the roots hold now. It misses what only C code, a class or a module holds."""

    def __init__(self, roots: list[Any]) -> None:
        self._roots = roots
        self._things = list(held(roots))  # kept alive, so that no other takes their id
        self._marks = [_mark(thing) for thing in self._things]

    def outdated(self) -> bool:
        return [_mark(thing) for thing in held(self._roots)] != self._marks


def _mark(thing: Any) -> Any:
    if isinstance(thing, float | np.generic):
        return repr(thing)
    if isinstance(thing, np.ndarray) and thing.size <= _LARGEST_ARRAY:
        return zlib.crc32(thing.tobytes())
    return thing if isinstance(thing, int | str) else id(thing)
