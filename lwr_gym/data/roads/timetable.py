"""A corridor's series as periods, days if there are enough, which its episodes cover whole."""

import math
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from lwr_gym.arrays import Floats
from lwr_gym.data.roads.plain import HOLD_OUT_EVERY
from lwr_gym.data.roads.stretch import MeasuredStretch
from lwr_gym.notes import Notes
from lwr_gym.scenario import Schedule
from lwr_gym.stored.road_defaults import METERING_S
from lwr_gym.tables.units import DAY, HOUR

PREVIEW = 10
_EPISODE_S, _SHORTEST_EPISODE_S = 3 * HOUR, 600.0
_LONGEST_CLOSED_GAP_S = 900.0
_STARTS_PER_EPISODE = 6


class Timetable(NamedTuple):
    """In seconds from the first slot. Each period begins at its true time, and skips its gaps."""

    control: float
    duration: float
    stride: float
    times: Floats  # of each slot
    periods: list[slice]  # of slots
    spans: Floats  # from and to, of each period; its episodes lie in it with their preview
    held_out: list[bool]

    def part(self, held_out: bool) -> list[slice]:
        return [p for p, out in zip(self.periods, self.held_out, strict=True) if out == held_out]

    def starts(self, held_out: bool) -> list[float]:
        window = self.duration + PREVIEW * self.control
        spans = self.spans[np.equal(self.held_out, held_out)]
        return [t for a, b in spans for t in np.arange(a, b - window + 1e-6, self.stride).tolist()]

    def series(self, values: Floats, terse: bool = False) -> Schedule:
        """A `terse` one has no row that repeats the one before."""
        rows = np.r_[True, np.diff(values) != 0] if terse else slice(None)
        return Schedule((self.times[rows] / HOUR).tolist(), values[rows].tolist())


def plan_episodes(stretch: MeasuredStretch, notes: Notes, train_on_peak: bool = False) -> Timetable:
    interval = stretch.interval
    periods = _periods(stretch)
    lengths = [period.stop - period.start for period in periods]
    episode = min(round(_EPISODE_S / interval), *lengths)
    # A stride that divides what is left of each period brings an episode to its very end.
    stride = math.gcd(max(1, episode // _STARTS_PER_EPISODE), *(n - episode for n in lengths))
    # Whole control steps in an interval let in exactly the vehicles that were counted.
    control = interval / math.ceil(interval / METERING_S)
    begins = (stretch.slots[[period.start for period in periods]] - stretch.slots[0]) * interval
    times = np.concatenate(
        [b + np.arange(n) * interval for b, n in zip(begins, lengths, strict=True)]
    )
    ends, duration, preview = (
        begins + np.multiply(lengths, interval),
        episode * interval,
        PREVIEW * control,
    )
    # A preview must not look into the next period. Where no gap has room for it, episodes give way.
    if (ends[:-1] + preview <= begins[1:]).all():
        ends += preview
    else:
        duration -= preview

    # Counting off the periods from the busiest down gives both parts their share of congestion.
    load = [np.nanmean((stretch.density[period] / stretch.lanes) ** 2) for period in periods]
    rank = np.argsort(np.argsort(np.negative(load), kind="stable"))
    days = np.unique(stretch.readings // DAY)
    if train_on_peak and len(days) < 3:  # only one block of a day shows what the road can carry
        busy = np.nanmean(stretch.flow / stretch.lanes, axis=1)
        if rank[np.argmax([np.quantile(busy[period], 0.95) for period in periods])] == 1:
            rank = np.select([rank == 1, rank == 2], [2, 1], rank)
    if closed := sum(int((np.diff(stretch.slots[period]) > 1).sum()) for period in periods):
        notes.add(
            "not_as_measured",
            f"Closed up {closed:,} gaps in which an end station has no sample: the series goes on "
            "with the next measured interval, so the rest of that period comes earlier.",
        )
    held_out = (rank % HOLD_OUT_EVERY == 1).tolist()
    return Timetable(
        control, duration, stride * interval, times, periods, np.c_[begins, ends], held_out
    )


def _periods(stretch: MeasuredStretch) -> list[slice]:
    """They end at midnight and at long gaps. A scrap joins its neighbour, so that none is lost."""
    count, interval = len(stretch.slots), stretch.interval
    shortest = math.ceil(_SHORTEST_EPISODE_S / interval)
    gaps = np.diff(stretch.slots) * interval > interval + _LONGEST_CLOSED_GAP_S
    breaks = gaps | (np.diff(stretch.readings // DAY) > 0)
    cuts = (np.flatnonzero(breaks) + 1).tolist()
    sizes = np.diff([0, *cuts, count])
    typical = np.median(np.repeat(sizes, sizes))
    least = max(shortest, min(_EPISODE_S / interval, typical / 2))
    edges = [0]
    for cut in cuts:
        if min(cut - edges[-1], count - cut) >= least:
            edges.append(cut)
    edges.append(count)
    if len(edges) <= 3:
        while len(edges) <= HOLD_OUT_EVERY:
            longest = int(np.diff(edges).argmax())
            edges.insert(longest + 1, (edges[longest] + edges[longest + 1]) // 2)
    if np.diff(edges).min() < shortest:
        raise ValueError(
            f"a corridor's end stations share {count:,} intervals, too few to cut "
            f"{HOLD_OUT_EVERY} episodes of {shortest * interval / 60:g} minutes from. Give more."
        )
    return [slice(*pair) for pair in pairwise(edges)]
