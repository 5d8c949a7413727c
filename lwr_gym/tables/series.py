"""Values over time, and several such series on one clock."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from lwr_gym.arrays import Floats
from lwr_gym.notes import Notes
from lwr_gym.scenario.clock import Span, spans_of, write_stamp
from lwr_gym.tables import times
from lwr_gym.tables.times import Clock
from lwr_gym.tables.units import DAY, HOUR


@dataclass(frozen=True)
class Series:
    """Each value holds from its time until the next, and the last until `end`."""

    name: str
    seconds: Floats
    values: Floats
    clock: Clock
    interval: float
    doubts: list[str]  # about its dates, which matter only if there are several
    title: str = ""  # what it is about, in its header's words
    zones: times.Zones = ()
    end: float = math.inf
    gaps: tuple[tuple[float, float], ...] = ()  # from and to, in which the value before holds

    def at(self, seconds: float) -> str:
        local = float(times.as_written(seconds, self.zones))
        return times.describe(local, self.clock).removeprefix("day 1, ")


def line_up(all_series: Sequence[Series], notes: Notes) -> list[tuple[Floats, float]]:
    """For each, its rows [seconds, value], and time 0 on its own clock.

    Time 0 is the first that all clocks cover. Elapsed times are on no clock, and stay as they are.
    """
    if any(
        series.end - series.seconds[0] > DAY and len(series.seconds) > 1 for series in all_series
    ):
        for doubt in (doubt for series in all_series for doubt in series.doubts):
            notes.add("columns", doubt)
    clocked = [series for series in all_series if series.clock is not Clock.ELAPSED]
    shifts = iter(_to_common_start(clocked, notes))
    lined_up = []
    for series in all_series:
        origin = 0.0 if series.clock is Clock.ELAPSED else next(shifts)
        seconds = series.seconds - origin
        if seconds[0] > 0:
            notes.add(
                "columns",
                f"{series.name} begins after {seconds[0]:g} s. Its first value holds before.",
            )
        first = max(0, int(np.searchsorted(seconds, 0, side="right")) - 1)
        rows = np.column_stack([np.r_[0.0, seconds[first + 1 :]], series.values[first:]])
        lined_up.append((rows, origin))
    return lined_up


def common_clock(lined_up: Sequence[tuple[Series, float]]) -> str | tuple[Span, ...] | None:
    """A scenario's `clock`, in hours, from series and their times 0. It spans what all cover."""
    clocked = [pair for pair in lined_up if pair[0].clock is not Clock.ELAPSED]
    if not clocked:
        return None
    dated = [pair for pair in clocked if pair[0].clock is Clock.DATED]
    lead, origin = (dated or clocked)[0]
    has_dates = len({own for _, own in dated}) == 1  # or else they are of different days
    if math.isinf(end := min(series.end - own for series, own in lined_up)):
        first = float(times.as_written(origin, lead.zones))
        return write_stamp(first if has_dates else first % DAY, has_dates)
    gaps = np.reshape([(a - own, b - own) for s, own in lined_up for a, b in s.gaps], (-1, 2))
    turns = [turn - origin for turn, _ in lead.zones]
    edges = np.unique(np.r_[0.0, end, turns, gaps.ravel()].clip(0, end))
    begun, over = (np.sort(side).searchsorted(edges[:-1], side="right") for side in gaps.T)
    begins, ends = edges[:-1][begun == over], edges[1:][begun == over]
    if not len(begins):
        return None
    return spans_of(begins, ends, times.as_written(begins + origin, lead.zones), has_dates, HOUR)


def _to_common_start(clocked: list[Series], notes: Notes) -> list[float]:
    """Time 0 on each one's own clock."""
    if not clocked:
        return []
    dated = [series for series in clocked if series.clock is Clock.DATED]
    apart = bool(dated) and max(s.seconds[0] for s in dated) >= min(s.end for s in dated)
    lead = max(dated or clocked, key=lambda series: series.seconds[0])
    if apart and all(series.end - series.seconds[0] <= DAY for series in dated):
        starts = dict.fromkeys(series.at(series.seconds[0])[:10] for series in dated)
        notes.add(
            "columns",
            f"Columns of different days ({', '.join(starts)}) were lined up by time of day.",
        )
        dated = []
    shifts = [0.0 if any(s is d for d in dated) else _days_to(lead, s) for s in clocked]
    moved = [
        replace(s, seconds=s.seconds + d, end=s.end + d)
        for s, d in zip(clocked, shifts, strict=True)
    ]
    last = int(np.argmax([series.seconds[0] for series in moved]))
    origin, latest = moved[last].seconds[0], clocked[last]
    begins = f"{latest.name} begins at {latest.at(latest.seconds[0])}"
    for series, own in zip(moved, clocked, strict=True):
        if series.end <= origin:
            raise ValueError(
                f"{begins}, when {own.name} has ended at {own.at(own.end)}. Columns line up by "
                "their clocks, so give them a time in common."
            )
        if series.seconds[0] < origin:
            notes.add(
                "columns",
                f"{begins}, so that is time 0. The other columns' earlier rows are left out.",
            )
    return [origin - shift for shift in shifts]


def _days_to(lead: Series, series: Series) -> float:
    """The whole days that put a series where it shares most time with the lead, and earliest."""
    nearest = np.floor((lead.seconds[0] - series.seconds[0]) / DAY)
    shifts = DAY * np.array([nearest, nearest + 1])
    ends = np.minimum(series.end + shifts, min(lead.end, lead.seconds[0] + DAY))
    return float(shifts[np.argmax(ends - np.maximum(series.seconds[0] + shifts, lead.seconds[0]))])
