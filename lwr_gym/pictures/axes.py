"""Ticks on the user's own clock and mileposts. What is drawn keeps the scenario's coordinates."""

import math
from collections.abc import Sequence
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np
from matplotlib.ticker import Formatter, Locator, MaxNLocator

from lwr_gym.pictures import palette
from lwr_gym.pictures.routes import Route
from lwr_gym.scenario import Milepost, Scenario
from lwr_gym.scenario.clock import DAY, Clock, clock_of, time_of_day
from lwr_gym.scenario.mileposts import post_on
from lwr_gym.scenario.units import label, unit

_SECONDS = [1, 5, 15, 30, *(60 * n for n in (1, 2, 5, 10, 15, 30, 60, 120, 180, 360, 720, 1440))]
_POSTS = {"km": "kilometre post", "mi": "milepost"}


class _Piece(NamedTuple):
    """Of an axis, along which the user's scale runs evenly."""

    low: float
    high: float
    first: float  # what it reads at `low`
    slope: float


class _Ticks(Locator):
    """At round readings, also where the scale jumps or turns."""

    def __init__(self, pieces: Sequence[_Piece], steps: Sequence[float] = ()) -> None:
        self._pieces, self._steps, self.readings = pieces, steps, dict[float, float]()

    def __call__(self) -> Any:
        axis: Any = self.axis
        low, high = sorted(axis.get_view_interval())
        count = int(np.clip(axis.get_tick_space() * (0.75 if self._steps else 1), 2, 9))
        slope = max(abs(piece.slope) for piece in self._pieces)
        step, self.readings = self._step((high - low) * slope, count), {}
        last = -math.inf
        for piece in self._pieces:
            ends = max(piece.low, low), min(piece.high, high)
            least, most = sorted((piece.first + (x - piece.low) * piece.slope) / step for x in ends)
            rounds = range(math.ceil(least - 1e-6), math.floor(most + 1e-6) + 1)
            for reading in (step * n for n in rounds[:: 1 if piece.slope > 0 else -1]):
                at = piece.low + (reading - piece.first) / piece.slope
                if ends[0] < ends[1] and (at - last) * slope > 0.7 * step:
                    self.readings[last := min(max(at, low), high)] = reading
        return np.array(list(self.readings))

    def _step(self, width: float, count: int) -> float:
        if self._steps:
            days = DAY * math.ceil(width / count / DAY)
            return next((step for step in self._steps if step * count >= width), days)
        return float(np.diff(MaxNLocator(count, steps=[1, 2, 5, 10]).tick_values(0, width))[0])


class _Readings(Formatter):
    def __init__(self, ticks: _Ticks, clock: Clock | None = None) -> None:
        self._ticks, self._clock = ticks, clock

    def __call__(self, at: float, pos: int | None = None) -> str:
        if (reading := self._ticks.readings.get(at)) is None:
            return ""
        if self._clock is None:
            return f"{round(reading, 9) + 0.0:,.10g}"
        new_day = pos and reading % DAY == 0 and at < max(self._ticks.readings)
        day = self._clock.day(reading) if new_day else ""
        return time_of_day(reading) + f"\n{day[:3] if self._clock.dated else day}" * bool(day)


def _relabel(axis: Any, ticks: _Ticks, clock: Clock | None = None) -> None:
    axis.set_major_locator(ticks)
    axis.set_major_formatter(_Readings(ticks, clock))


def time_axis(axis: Any, scenario: Scenario, start: float) -> None:
    """For an axis of the time since an episode's `start`."""
    if clock := clock_of(scenario):
        clock_axis(axis, clock, start)
    else:
        axis.set_label_text(palette.plain(label(scenario, "time", "time")))


def clock_axis(axis: Any, clock: Clock, start: float = 0.0, first: float = 0.0) -> None:
    """For an axis of the time since `start`, which shows nothing before `first`."""
    later = clock.begins > start + first + 1e-3 / clock.unit
    edges = np.r_[first, clock.begins[later] - start, math.inf]
    readings = [clock.reading(start + first), *clock.readings[later]]
    pieces = [_Piece(edges[i], edges[i + 1], at, clock.unit) for i, at in enumerate(readings)]
    _relabel(axis, _Ticks(pieces, _SECONDS), clock)
    day = clock.day(readings[0])
    axis.set_label_text(f"time, from {day}" if day else "time of day")


def position_axis(axis: Any, route: Route) -> None:
    """For an axis of `route.span`. It shows mileposts if all of the route has them in one unit."""
    scenario, length = route.scenario, unit(route.scenario, "position")
    posts: list[Any] = [post_on(scenario, link) for link in route.links] or [
        post_on(scenario, None)
    ]
    if all(posts) and len({post.unit or length for post in posts}) == 1:
        sizes = [len(scenario.network.cells[link]) * scenario.dx for link in route.links]
        post_axis(axis, posts, np.cumsum([0, *sizes]) if sizes else route.span, length)
    else:
        name = "along the links" if route.links else "position"
        axis.set_label_text(palette.plain(label(scenario, name, "position")))


def post_axis(axis: Any, posts: Sequence[Milepost], edges: Any, length_unit: str) -> None:
    """Each post tells of the stretch between two `edges`, as if that began at the first of them."""
    pieces = []
    for post, (low, high) in zip(posts, pairwise(edges), strict=True):
        first, last = post._at(edges[0] + np.array([0, high - low]), length_unit)
        pieces.append(_Piece(low, high, first, (last - first) / (high - low)))
    _relabel(axis, _Ticks(pieces))
    name = posts[0].unit or length_unit
    axis.set_label_text(palette.plain(_POSTS.get(name, "position" + f" ({name})" * bool(name))))
