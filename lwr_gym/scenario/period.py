"""Picking a scenario's episodes by day and clock time."""

import datetime
import math
import re
from collections import Counter
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from lwr_gym import checks
from lwr_gym.notes import Note, note
from lwr_gym.scenario.clock import DAY, WEEKDAYS, Clock, clock_of, read_stamp, weekday_of
from lwr_gym.scenario.disturbances import Peak, Schedule
from lwr_gym.scenario.keywords import Keywords
from lwr_gym.scenario.units import amount, spell_time
from lwr_gym.text import counted, listing

_LONGEST_GAP = 3600  # s; so is the hour that local times skip in spring
_TO = r" ?(?:[-–—]|\.\.|\bto\b) ?"
_THROUGH = r" ?(?:[–—]|\.\.|\bto\b|-(?!\d)) ?| - |(?<=\d{4}-\d\d-\d\d)-"  # a date has hyphens
_DATE = re.compile(
    r"(?:\b(?P<weekday>[a-z]{3,9}), )?(?<![\d:])(?P<date>\d{4}(?P<_>[-/.])\d\d?(?P=_)\d\d?"
    r"|\d\d?(?P<mark>[-/.])\d\d?(?P=mark)(?:\d\d){1,2})(?![\d:])"
)
_HOURS = re.compile(rf"(?:^|,? )(\d\d?:\d\d(?::\d\d)?){_TO}(\d\d?:\d\d(?::\d\d)?)$")
_FORMS = "'06:00-10:00', 'Mon-Fri 06:00-10:00', '2024-03-05 06:00-10:00' or 'day 2'"


class _Request(NamedTuple):
    days: set[int]
    named: set[int]  # those that must be in the data
    hours: tuple[int, int] | None  # in seconds from a day's midnight; None is all that it has


def pick_period(scenario: Keywords, period: Any) -> tuple[dict[str, Any], Note]:
    """The keywords that make an episode of it on each of its days, and a note on them."""
    if not isinstance(period, str):
        raise TypeError(f"period must be a text such as {_FORMS}, not {checks.quote(period)}")
    name = f"period {checks.quote(period)}"
    if (clock := clock_of(scenario)) is None:
        raise ValueError(
            f"{name} needs a road with a clock. Say what it shows at time 0: clock='06:00', or "
            "episodes.clock in a file. Counts with times of day bring their own."
        )
    data = _Data(scenario, clock)
    words = _DATE.sub(lambda found: _as_iso(found, name), " ".join(period.lower().split()))
    request = _read(words, name, data)
    windows, lacking = data.windows(request)
    if not windows or (absent := request.named - windows.keys()):
        which = f" on {data.days(absent)}" if windows else ""
        raise ValueError(f"{name} lies outside the data{which}. That covers {data}.")
    # A day on which the clocks change is longer or shorter, but all episodes last alike.
    lengths = Counter(round((end - begin) * clock.unit, 3) for begin, end in windows.values())
    horizon = max(lengths, key=lambda length: (lengths[length], length)) / clock.unit
    if horizon < scenario.control_interval * (1 - 1e-9):
        raise ValueError(f"{name} is shorter than a control step. Lengthen it.")
    picks = {day: begin for day, (begin, _) in windows.items() if data.holds(begin, horizon)}
    _refuse_peaks(scenario, list(picks.values()), name)
    training, held_out = _parts(scenario, list(picks.values()), horizon)
    text = f"The {name} gives {counted(len(picks), 'episode')}"
    text += f", of which {len(held_out):,} held out." if scenario.held_out_starts else "."
    text += " An episode begins with the road's initial density, and without queues."
    if not training and scenario.split == "train":
        training, held_out = held_out, []
        text += " With split='train', what was held out counts as training."
    elif not training:
        training = _other_training(scenario, data, request, horizon) or held_out
        text += " Training and tuning play other times." * (training is not held_out)
    if short := lacking | (windows.keys() - picks.keys()):
        text += f" Left out, since the data covers it only in part: {data.days(short)}."
    if len(lengths) > 1:
        text += (
            f" Its length differs between days, but all last {amount(scenario, horizon, 'time')}."
        )
    if gappy := {day for day, begin in picks.items() if data.missing(begin, horizon) > 1}:
        text += f" On {data.days(gappy)} the data has a gap in it, where the value before holds."
    return {"starts": training, "held_out_starts": held_out, "horizon": horizon}, note(
        "period", text
    )


class _Data:
    """The time that a scenario has traffic for."""

    def __init__(self, scenario: Keywords, clock: Clock) -> None:
        if math.isinf(clock.ends[-1]):
            first, last = _extent(scenario)
            ends = np.array([first]), np.array([last]), np.array([float(clock.reading(first))])
            clock = replace(clock, begins=ends[0], ends=ends[1], readings=ends[2])
        self.clock = clock
        self._last_readings = clock.readings + ((clock.ends - clock.begins) * clock.unit).round(3)
        spans = zip(clock.readings // DAY, np.ceil(self._last_readings / DAY), strict=True)
        self.all_days = {day for first, stop in spans for day in range(int(first), int(stop))}

    def __str__(self) -> str:
        clock = self.clock
        apart = (clock.begins[1:] - clock.ends[:-1]) * clock.unit > _LONGEST_GAP
        spans = zip(clock.begins[np.r_[True, apart]], clock.ends[np.r_[apart, True]], strict=True)
        return listing([clock.spell_between(*span) for span in spans], 4, str)

    def days(self, days: set[int]) -> str:
        return listing([self.clock.day(day * DAY) or "day 1" for day in sorted(days)], 4, str)

    def windows(self, request: _Request) -> tuple[dict[int, tuple[float, float]], set[int]]:
        """From and to, on each day that has them. And the days that have only a part."""
        clock, found, lacking = self.clock, {}, set()
        for day in sorted(request.days & self.all_days):
            first, last = (day * DAY + seconds for seconds in request.hours or (0, DAY))
            met = np.flatnonzero((clock.readings < last) & (self._last_readings > first))
            if not len(met):
                continue
            if request.hours is None:
                first = max(first, clock.readings[met[0]])
                last = min(last, self._last_readings[met[-1]])
            # In autumn an hour comes twice. Either end is the first time that the clock shows it.
            ending = met[np.argmax(np.minimum(self._last_readings[met], last))]
            begin, end = self._time(met[0], first), self._time(ending, last)
            if self.holds(begin, end - begin):
                found[day] = begin, end
            else:
                lacking.add(day)
        return found, lacking

    def _time(self, span: int, reading: float) -> float:
        clock = self.clock
        return float(clock.begins[span] + (reading - clock.readings[span]) / clock.unit)

    def missing(self, begin: float, length: float) -> float:
        """In seconds."""
        covered = np.minimum(self.clock.ends, begin + length) - self.clock.begins.clip(min=begin)
        return float(length - covered.clip(min=0).sum()) * self.clock.unit

    def holds(self, begin: float, length: float) -> bool:
        """A short gap may lie within, but nothing before the first data or after the last."""
        clock, slack = self.clock, 1e-3 / self.clock.unit
        inside = clock.begins[0] - slack <= begin < begin + length <= clock.ends[-1] + slack
        most = min(_LONGEST_GAP, length * clock.unit / 4) + 1e-3
        return bool(inside and self.missing(begin, length) <= most)


def _extent(scenario: Keywords) -> tuple[float, float]:
    """Of its episodes and its schedules, whose last row lasts as long as the shortest before."""
    starts = [*scenario.starts, *scenario.held_out_starts]
    rows = [s.times for s in scenario.signals.values() if isinstance(s, Schedule)]
    ends = [times[-1] + np.diff(times).min() for times in rows if len(times) > 1]
    first = max((times[0] for times in rows), default=min(starts))
    return first, float(max([max(starts) + scenario.horizon, *ends]))


def past_the_data(scenario: Keywords, changed: Keywords) -> list[Note]:
    """If the episodes of a `changed` copy of a road with a clock run past its last row."""
    if scenario.clock is None or changed.signals != scenario.signals:
        return []
    beyond = max([*changed.starts, *changed.held_out_starts]) + changed.horizon
    beyond -= _extent(scenario)[1]
    if beyond < changed.control_interval:
        return []
    text = (
        f"An episode runs {spell_time(changed, beyond)} past the last row of the file's traffic, "
        "whose values then hold. Check horizon and starts, and their unit."
    )
    return [note("past_data", text)]


def _as_iso(found: re.Match[str], name: str) -> str:
    """As in a table, dots put the day first. Any other date must have only one reading."""
    written, mark = found["date"], found["mark"]
    first, middle, last = map(int, re.split(r"\D", written))
    year = last + 2000 * (last < 100)
    readings = [(year, middle, first), *[(year, first, middle)] * (mark != ".")]
    dates = set()
    for reading in readings if mark else [(first, middle, last)]:
        with suppress(ValueError):
            dates.add(datetime.date(*reading))
    if len(dates) > 1:
        options = " or ".join(map(str, sorted(dates)))
        raise ValueError(f"in {name}, {written} may be day-first or month-first. Write {options}.")
    if not dates:
        raise ValueError(f"cannot read {name}: there is no date {written}.")
    (date,), weekday = dates, found["weekday"]
    # Before a date, its own weekday belongs to it. Any other is an item of a list.
    return f"{weekday}, " * bool(weekday and _weekday(weekday) != date.weekday()) + str(date)


def _read(text: str, name: str, data: _Data) -> _Request:
    def unreadable() -> ValueError:
        return ValueError(f"cannot read {name}. Write it like {_FORMS}.")

    def stamp(word: str, timed: bool) -> Any:
        found = read_stamp(word)
        if found is None or (found.seconds is not None) != timed:
            raise unreadable()
        if found.day is not None and found.dated != data.clock.dated:
            remedy = (
                "Name its date." if data.clock.dated else "Write 'day 2', or give clock a date."
            )
            raise ValueError(f"{name} does not fit the data, which covers {data}. {remedy}")
        return found

    if found := _HOURS.search(text):
        first, last = (stamp(word, timed=True).seconds for word in found.groups())
        text, hours = text[: found.start()], (first, last + DAY * (last <= first))
    elif ":" in text:  # one stretch, from a day and time to another
        ends = [stamp(word, timed=True) for word in text.split(" to ")]
        if len(ends) != 2 or ends[1].reading <= ends[0].reading:
            raise unreadable()
        day = ends[0].day or 0
        return _Request({day}, {day}, (ends[0].seconds, ends[1].reading - day * DAY))
    else:
        hours = None
    days, named = set(), set()
    for item in text.split(",") if text or not hours else ():
        words = re.split(_THROUGH, item.strip())
        if len(words) > 2:
            raise unreadable()
        weekdays: list[Any] = [_weekday(word) for word in words]
        if None in weekdays:
            first, last = (stamp(words[end], timed=False).day for end in (0, -1))
            days |= {day for day in data.all_days if first <= day <= last}
            named |= {first} if first == last else set()
            if last < first:
                raise unreadable()
        elif not data.clock.dated:
            raise ValueError(f"{name} names a weekday, but the data has no dates. Give clock one.")
        else:
            first, last = weekdays[0], weekdays[-1]
            days |= {d for d in data.all_days if (weekday_of(d) - first) % 7 <= (last - first) % 7}
    return _Request(days if text else data.all_days, named, hours)


def _weekday(word: str) -> int | None:
    starts = [len(word) >= 3 and name.lower().startswith(word) for name in WEEKDAYS]
    return starts.index(True) if any(starts) else None


def _refuse_peaks(scenario: Keywords, picks: list[float], name: str) -> None:
    own = np.array([*scenario.starts, *scenario.held_out_starts])
    peaks = any(isinstance(signal, Peak) for signal in scenario.signals.values())
    if peaks and not all(np.isclose(own, pick).any() for pick in picks):
        raise ValueError(
            f"{name} cannot be combined with a Peak, which counts from an episode's start, and so "
            "would move on the clock. Begin when the episodes do, or give a Schedule."
        )


def meets(scenario: Keywords, starts: Sequence[float], begin: float, length: float) -> bool:
    """Whether one of its episodes from these `starts` shares any time with this stretch."""
    own = np.array(starts, dtype=np.float64)
    shared = np.minimum(own + scenario.horizon, begin + length) - np.maximum(own, begin)
    return bool((shared > 1e-6 * scenario.control_interval).any())


def _parts(
    scenario: Keywords, picks: list[float], length: float
) -> tuple[list[float], list[float]]:
    """Those for training and those held out. Whatever training has touched is not held out."""
    held_out = [
        pick
        for pick in picks
        if meets(scenario, scenario.held_out_starts, pick, length)
        and not meets(scenario, scenario.starts, pick, length)
    ]
    return [pick for pick in picks if pick not in held_out], held_out


def _other_training(
    scenario: Keywords, data: _Data, request: _Request, length: float
) -> list[float]:
    """The same hours on other days, or else its own starts, clear of all that is held out."""
    same_hours = data.windows(request._replace(days=data.all_days))[0]
    for starts in ([begin for begin, _ in same_hours.values()], scenario.starts):
        clear = (s for s in starts if not meets(scenario, scenario.held_out_starts, s, length))
        if kept := [start for start in clear if data.holds(start, length)]:
            return kept
    return []
