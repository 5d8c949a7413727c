"""Input checks. Each returns the clean value, or raises an error that names the keyword."""

import difflib
import math
import os
from collections.abc import Collection, Iterable
from numbers import Integral, Real
from pathlib import Path
from typing import Any

import numpy as np

from lwr_gym.arrays import Floats
from lwr_gym.limits import LARGEST, SMALLEST

# Persian and Indic words are spelled with these.
_JOINERS = "\N{ZERO WIDTH NON-JOINER}\N{ZERO WIDTH JOINER}"


def number(name: str, value: Any, low: float = -math.inf, high: float = math.inf) -> float:
    """A finite real number in [low, high]."""
    # The test for Real is slow, and the controller checks three floats in every solve.
    if not isinstance(value, float) and (isinstance(value, bool) or not isinstance(value, Real)):
        raise TypeError(f"{name} must be a number, not {quote(value)}")
    try:
        result = float(value)
    except OverflowError:
        result = math.inf
    if not math.isfinite(result):
        raise ValueError(f"{name} must be finite, not {result}")
    if not low <= result <= high:
        raise ValueError(f"{name} must lie in [{low:g}, {high:g}], not {result:g}")
    return result


def positive(name: str, value: Any) -> float:
    result = number(name, value)
    if result <= 0:
        raise ValueError(f"{name} must be above 0, not {result:g}")
    return result


def scale(name: str, value: Any, zero: bool = False) -> float:
    """A number that is multiplied by others, and divided by unless it may be `zero`."""
    result = number(name, value, 0.0) if zero else positive(name, value)
    if result > LARGEST or (result < SMALLEST and not zero):
        bound = f"at most {LARGEST:g}" if result > LARGEST else f"at least {SMALLEST:g}"
        raise ValueError(
            f"{name} must be {bound}, not {result:g}, or results could overflow. Check its unit."
        )
    return result


def integer(name: str, value: Any, low: int = 0, high: int = 2**63 - 1) -> int:
    if isinstance(value, bool) or not isinstance(value, Integral):
        raise TypeError(f"{name} must be a whole number, not {quote(value)}")
    if not low <= int(value) <= high:
        bound = f"at least {low:,}" if int(value) < low else f"at most {high:,}"
        raise ValueError(f"{name} must be {bound}, not {int(value):,}")
    return int(value)


def flag(name: str, value: Any) -> bool:
    if not isinstance(value, bool | np.bool_):
        raise TypeError(f"{name} must be True or False, not {quote(value)}")
    return bool(value)


def numbers(name: str, values: Any, low: float = -math.inf, high: float = math.inf) -> Floats:
    """A fresh one-dimensional array of finite numbers in [low, high]."""
    try:
        array = np.asarray(values)
    except ValueError:
        array = np.asarray(None)
    if array.dtype.kind not in "iuf" or array.ndim != 1:
        raise TypeError(f"{name} must be a flat sequence of numbers, not {quote(values)}")
    # Among numbers, NumPy takes True for 1.
    if isinstance(values, list | tuple) and (flags := {bool, np.bool_} & set(map(type, values))):
        index = next(i for i, value in enumerate(values) if type(value) in flags)
        raise TypeError(f"{name}[{index}] must be a number, not {values[index]}")
    bad = ~(np.isfinite(array) & (array >= low) & (array <= high))
    if bad.any():
        index = int(bad.argmax())
        number(f"{name}[{index}]", float(array[index]), low, high)
    return array.astype(np.float64)


def span(name: str, value: Any, low: float = -math.inf) -> tuple[float, float]:
    """A range (least, most); a single number is a range of one value."""
    ends = [number(name, value, low)] * 2 if np.isscalar(value) else numbers(name, value, low)
    if len(ends) != 2 or ends[0] > ends[1]:
        raise ValueError(f"{name} must be a number or a pair (least, most), not {quote(value)}")
    return float(ends[0]), float(ends[1])


def choice(name: str, value: Any, options: Collection[Any]) -> Any:
    if not (value is None or isinstance(value, str)) or value not in options:
        listed = ", ".join(repr(option) for option in options)
        raise ValueError(
            f"{name} must be one of {listed}, not {quote(value)}.{suggestion(value, options)}"
        )
    return value


def paths(rule: str, items: Iterable[Any]) -> list[Path]:
    """At least one, given singly or in lists. Each comes once."""
    given = [f for item in items for f in (item if isinstance(item, list | tuple) else [item])]
    if not given or not all(isinstance(file, str | os.PathLike) for file in given):
        raise TypeError(f"{rule}, not {quote(given)}")
    return list(dict.fromkeys(map(Path, given)))


class UnknownName(ValueError, TypeError):
    """Python raises TypeError for an unknown keyword, and programs catch ValueError from us."""


def refuse_unknown(what: str, given: Iterable[str], known: Collection[str]) -> None:
    for key in given:
        if key not in known:
            hint = suggestion(key, known) or f" Known: {', '.join(known) or 'none'}."
            # Libraries that probe an env for a keyword look for Python's own words.
            problem = "unexpected keyword argument" if what == "keyword" else f"unknown {what}"
            raise UnknownName(f"{problem} {key!r}.{hint}")


def suggestion(word: Any, known: Iterable[Any]) -> str:
    close = difflib.get_close_matches(str(word), [k for k in known if isinstance(k, str)], n=1)
    return f" Did you mean {close[0]!r}?" if close else ""


def quote(value: Any) -> str:
    """A value as a message shows it: its repr, cut short."""
    text = repr(value)
    return text if len(text) <= 60 else text[:57] + "..."


def printable(text: str) -> str:
    """A name from a file, without the line breaks and terminal codes that it may hold."""
    return "".join(c if c.isprintable() or c in _JOINERS else " " for c in text)


def settle(instance: Any, **values: Any) -> None:
    """Store checked values on a frozen dataclass, from its `__post_init__`."""
    for name, value in values.items():
        object.__setattr__(instance, name, value)
