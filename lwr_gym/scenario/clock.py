"""The dates and times of day that a scenario's times stand for.

A reading is what a clock on the wall shows, in seconds since 1970, or since the midnight before
day 1 where there are no dates. It knows no time zone: a change to summer time is a new span.
"""

import datetime
import math
import re
from collections.abc import Sequence
from dataclasses import dataclass
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from lwr_gym import checks
from lwr_gym.arrays import Floats
from lwr_gym.scenario.units import seconds_in
from lwr_gym.text import listing

DAY = 86_400
WEEKDAYS = ("Monday", "Tuesday", "Wednesday", "Thursday", "Friday", "Saturday", "Sunday")
_EPOCH = datetime.date(1970, 1, 1)
_MOST_PERIODS = 4
_LATEST = 200 * 366 * DAY  # seconds on a scenario's own time
_STAMP = re.compile(
    r"(?:(?:([a-z]{3,9}),? )?(\d{4}-\d\d-\d\d)|day ?([1-9]\d{0,3}))?(?:^|,? |t|$)"
    r"(?:([01]?\d|2[0-4]):([0-5]\d)(?::([0-5]\d))?)?",
    re.ASCII,
)
Span = tuple[float, float, str]  # from, to, and what the clock shows at from


class Stamp(NamedTuple):
    day: int | None  # since 1970 if it is `dated`, or else since day 1
    seconds: int | None  # since midnight
    dated: bool

    @property
    def reading(self) -> int:
        return (self.day or 0) * DAY + (self.seconds or 0)


def read_stamp(text: str) -> Stamp | None:
    """Of a day, a time of day or both, as `Clock.spell` writes them."""
    if not (found := _STAMP.fullmatch(" ".join(text.lower().split()))) or not any(found.groups()):
        return None
    weekday, date, count, *time = found.groups()
    seconds = int(np.dot([int(n or 0) for n in time], (3600, 60, 1))) if time[0] else None
    if (seconds or 0) > DAY:
        return None
    if not date:
        return Stamp(int(count) - 1 if count else None, seconds, False)
    try:
        day = datetime.date.fromisoformat(date)
    except ValueError:
        return None
    if weekday and not (right := WEEKDAYS[day.weekday()]).lower().startswith(weekday):
        raise ValueError(f"{date} is a {right}, unlike {checks.quote(text)}. Check the date.")
    return Stamp((day - _EPOCH).days, seconds, True) if 1800 < day.year < 9000 else None


def weekday_of(day: int) -> int:
    return (day + _EPOCH.weekday()) % 7


def time_of_day(reading: float) -> str:
    minutes, seconds = divmod(round(reading) % DAY, 60)
    return f"{minutes // 60:02}:{minutes % 60:02}" + f":{seconds:02}" * bool(seconds)


def write_stamp(reading: float, dated: bool) -> str:
    """As a scenario holds it."""
    day = round(reading) // DAY
    name = f"{_EPOCH + datetime.timedelta(day)} " if dated else f"day {day + 1} " * bool(day)
    return name + time_of_day(reading)


@dataclass(frozen=True, eq=False)
class Clock:
    """Spans of a scenario's time that its data covers. Between two, the earlier one runs on."""

    begins: Floats
    ends: Floats
    readings: Floats  # at `begins`
    dated: bool
    unit: float  # of the scenario's time, in seconds

    def reading(self, time: float, ending: bool = False) -> int:
        """If the clock jumps at this instant, what it showed before counts for an `ending`."""
        nudge = (-1e-3 if ending else 1e-3) / self.unit
        span = max(int(self.begins.searchsorted(time + nudge)) - 1, 0)
        return round(self.readings[span] + (time - self.begins[span]) * self.unit)

    def day(self, reading: float) -> str:
        """Nothing where there are neither dates nor several days."""
        day = round(reading) // DAY
        if self.dated:
            return f"{WEEKDAYS[weekday_of(day)][:3]} {_EPOCH + datetime.timedelta(day)}"
        last = self.ends[-1] if math.isfinite(self.ends[-1]) else self.begins[-1]
        return f"day {day + 1}" * (day > 0 or self.reading(last, ending=True) > DAY)

    def spell(self, reading: float) -> str:
        return f"{self.day(reading)} {time_of_day(reading)}".strip()

    def spell_between(self, begin: float, end: float) -> str:
        """Of two of the scenario's times, as a period can be picked."""
        first, last = self.reading(begin), self.reading(end, ending=True)
        if not 0 < last - first < DAY + (first % DAY == 0):
            return f"{self.spell(first)} to {self.spell(last)}"
        return f"{self.spell(first)}–{time_of_day(last) if last % DAY else '24:00'}"


def clock_of(scenario: Any) -> Clock | None:
    return scenario.clock and make_clock(scenario.clock, seconds_in(scenario.units))


@lru_cache(maxsize=8)
def make_clock(clock: str | tuple[Span, ...], unit: float) -> Clock:
    begins, ends, texts = zip(*[(0.0, math.inf, clock)] if isinstance(clock, str) else clock)  # noqa: B905
    stamps: list[Any] = [read_stamp(text) for text in texts]
    readings = np.array([stamp.reading for stamp in stamps], dtype=np.float64)
    return Clock(np.array(begins), np.array(ends), readings, stamps[0].dated, unit)


def spell_period(scenario: Any, start: float) -> str:
    """Of the episode that begins then. Nothing without a clock."""
    clock = clock_of(scenario)
    return clock.spell_between(start, start + scenario.horizon) if clock else ""


def when_played(scenario: Any, starts: ArrayLike) -> str:
    """A sentence on the episodes that begin then. Nothing without a clock."""
    if (clock := clock_of(scenario)) is None:
        return ""
    times = np.unique(starts).tolist()
    if len(times) > _MOST_PERIODS:  # those that overlap are told as one
        apart = np.diff(times) > scenario.horizon * (1 + 1e-9)
        runs = zip(
            np.compress([True, *apart], times), np.compress([*apart, True], times), strict=True
        )
        names = [clock.spell_between(first, last + scenario.horizon) for first, last in runs]
        return (
            f"Episodes begin at {len(times):,} times within {listing(names, _MOST_PERIODS, str)}."
        )
    names = [spell_period(scenario, time) for time in times]
    return f"On the clock: {', '.join(names)}."


def spans_of(
    begins: Floats, ends: Floats, readings: Floats, dated: bool, unit: float
) -> tuple[Span, ...]:
    """The fewest that say as much as these pieces of time, which are in seconds and in order."""
    if not dated:
        readings = readings - readings.min() // DAY * DAY
    breaks = (begins[1:] - ends[:-1] > 0.5) | (np.abs(np.diff(readings - begins)) > 0.5)
    firsts, lasts = np.flatnonzero(np.r_[True, breaks]), np.flatnonzero(np.r_[breaks, True])
    return tuple(
        (float(begins[i] / unit), float(ends[j] / unit), write_stamp(readings[i], dated))
        for i, j in zip(firsts, lasts, strict=True)
    )


def check_clock(scenario: Any) -> None:
    if (given := scenario.clock) is None:
        return
    if not (unit := seconds_in(scenario.units)):
        raise ValueError(
            f"clock needs a time unit of s, min or h, not units={scenario.units}. Give "
            "units=Units('km', 'h'), or leave out clock."
        )
    last = max(map(abs, [*scenario.starts, *scenario.held_out_starts])) + scenario.horizon
    if last * unit > _LATEST:
        raise ValueError("clock cannot be combined with episodes centuries from time 0. Remove it.")
    if not isinstance(given, list | tuple):
        return checks.settle(scenario, clock=check_stamp(given)[0])
    if not given or not all(isinstance(row, Sequence) and len(row) == 3 for row in given):
        raise TypeError(
            "clock must be a time such as '06:00', or rows (from, to, what it shows at from), not "
            + checks.quote(given)
        )
    times = [time for row in given for time in row[:2]]
    times = checks.numbers("the times of clock", times, -_LATEST / unit, _LATEST / unit).tolist()
    texts, dated = zip(*(check_stamp(row[2]) for row in given), strict=True)
    if (np.diff(times)[::2] <= 0).any() or (np.diff(times)[1::2] * unit < -1e-3).any():
        raise ValueError("the rows of clock must run forward, and not overlap")
    if len(set(dated)) > 1:
        raise ValueError("the rows of clock must all have a date, or none")
    checks.settle(scenario, clock=tuple(zip(times[::2], times[1::2], texts, strict=True)))


def check_stamp(value: Any) -> tuple[str, bool]:
    """As text, and whether that has a date."""
    if isinstance(value, datetime.datetime | datetime.time):
        value = value.replace(microsecond=0, tzinfo=None)
    is_time = isinstance(value, str | datetime.date | datetime.time)
    if not is_time or (stamp := read_stamp(str(value))) is None:
        raise ValueError(
            "clock must be a local time such as '06:00' or '2024-03-05 06:00', not "
            + checks.quote(value)
        )
    return write_stamp(stamp.reading, stamp.dated), stamp.dated
