"""What acts on the road from outside: densities at an uncontrolled end, flows that arrive."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from lwr_gym import checks, limits
from lwr_gym.arrays import Floats, Integers
from lwr_gym.scenario.units import Level, Steps, Time

_NUDGES = np.array([[1e-6], [1 - 1e-6]])


@dataclass(frozen=True, repr=False)
class Schedule:
    """A signal that follows a timetable, such as a measured demand.

    A control step plays its mean over that step, so every vehicle of a flow arrives. The mean of a
    share is weighted by the flows that enter upstream of it.

    Args:
        times: Increasing times. The first must not lie after the start of any episode.
        values: The flow, density or share that holds from each of those times. None of them may be
            negative.
        upper_bound: What the predictive shield assumes beyond the steps that it can see ahead. None
            takes the largest value, and it cannot be lower.
    """

    times: Time[Sequence[float]]
    values: Level[Sequence[float]]
    upper_bound: Level[float | None] = None

    def __post_init__(self) -> None:
        times = checks.numbers("times", self.times)
        values = checks.numbers("values", self.values, low=0.0)
        if len(times) != len(values) or not len(times):
            raise ValueError(
                f"times and values must have the same length, at least 1, not {len(times)} "
                f"and {len(values)}"
            )
        if (np.diff(times) <= 0).any():
            index = int((np.diff(times) <= 0).argmax()) + 1
            raise ValueError(f"times must increase, but times[{index}] = {times[index]:g} does not")
        bound = values.max() if self.upper_bound is None else self.upper_bound
        checks.settle(
            self,
            times=tuple(times.tolist()),
            values=tuple(values.tolist()),
            upper_bound=checks.number("upper_bound", bound, low=values.max()),
        )

    def __repr__(self) -> str:
        return f"Schedule({checks.quote(self.times[:20])}, {checks.quote(self.values[:20])})"

    @cached_property
    def _arrays(self) -> tuple[Floats, Floats]:
        return np.array(self.times), np.array(self.values)

    def _sample(self, rng: np.random.Generator, start: float, dt: float, steps: int) -> Floats:
        return self._highest(start, dt, steps)

    def _highest(self, start: float, dt: float, steps: int) -> Floats:
        """For each step, a value that no draw of `_sample` exceeds."""
        return self._means(start + np.arange(steps, dtype=np.float64) * dt, dt)

    def _rows(self, begins: Floats, dt: float) -> tuple[Integers, Integers]:
        """The first and the last row that holds during each step from these times."""
        # The nudges keep a switch on a step's boundary from slipping into the step by rounding.
        first, last = self._arrays[0].searchsorted(begins + _NUDGES * dt, side="right") - 1
        return first, last

    def _means(self, begins: Floats, dt: float) -> Floats:
        (times, values), (first, last) = self._arrays, self._rows(begins, dt)
        means, mixed = values[first], first < last
        if mixed.any():
            first, last, begins = first[mixed], last[mixed], begins[mixed]
            head = values[first] * (times[first + 1] - begins)
            tail = values[last] * (begins + dt - times[last])
            total = head + (self._totals[last] - self._totals[first + 1]) + tail
            means[mixed] = (total / dt).clip(values.min(), values.max())  # against rounding
        return means

    def _at(self, instants: Floats) -> Floats:
        times, values = self._arrays
        return values[(times.searchsorted(instants, side="right") - 1).clip(min=0)]

    @cached_property
    def _totals(self) -> Floats:
        """The integral up to each time."""
        times, values = self._arrays
        return np.append(0.0, np.cumsum(values[:-1] * np.diff(times)))


@dataclass(frozen=True)
class WeightedShare:
    """A scheduled `share` of these flows. Within a step, a row counts as much as its vehicles."""

    share: Schedule
    flows: Sequence["Signal"]

    @cached_property
    def _parts(self) -> tuple[Schedule, Schedule]:
        """The flow that takes the share, and all of it. A random flow counts as steady."""
        timed = [flow for flow in self.flows if isinstance(flow, Schedule)]
        times = np.unique(np.concatenate([each._arrays[0] for each in (self.share, *timed)]))
        total = np.zeros(len(times))
        for flow in self.flows:
            total += flow._at(times) if isinstance(flow, Schedule) else np.mean(signal_range(flow))
        taking = total * self.share._at(times)
        return Schedule(times.tolist(), taking.tolist()), Schedule(times.tolist(), total.tolist())

    def _sample(self, rng: np.random.Generator, start: float, dt: float, steps: int) -> Floats:
        return self._highest(start, dt, steps)

    def _highest(self, start: float, dt: float, steps: int) -> Floats:
        begins, values = start + np.arange(steps, dtype=np.float64) * dt, self.share._arrays[1]
        means, mixed = self.share._means(begins, dt), np.less(*self.share._rows(begins, dt))
        if mixed.any():
            taking, total = (part._means(begins[mixed], dt) for part in self._parts)
            weighted = np.divide(taking, total, out=means[mixed], where=total > 0)
            means[mixed] = weighted.clip(values.min(), values.max())
        return means


@dataclass(frozen=True)
class Pulses:
    """A signal of random rectangular pulses, such as platoons on a ramp or jams beyond the exit.

    `level`, `on` and `off` are each a number, or a range (least, most) from which every pulse draws
    uniformly.

    Args:
        level: The flow, density or share during a pulse.
        on: A pulse's length, in control steps.
        off: The gap before each pulse, in control steps.
        base: The value between pulses.
        delay: The control steps before the first gap begins.
    """

    level: Level[float | tuple[float, float]]
    on: Steps[int | tuple[int, int]] = (15, 40)
    off: Steps[int | tuple[int, int]] = (15, 40)
    base: Level[float] = 0.0
    delay: Steps[int] = 10

    def __post_init__(self) -> None:
        checks.settle(
            self,
            level=checks.span("level", self.level, low=0.0),
            on=_step_range("on", self.on, least=1),
            off=_step_range("off", self.off, least=0),
            base=checks.number("base", self.base, low=0.0),
            delay=checks.integer("delay", self.delay, 0, limits.MAX_EPISODE_STEPS),
        )

    @property
    def upper_bound(self) -> float:
        return max(self.base, float(np.max(self.level)))

    @cached_property
    def _ranges(self) -> tuple[Floats, Floats]:
        """Offsets and widths that turn three uniform draws into a gap, a length and a height."""
        low, high = np.array([self.off, self.on, self.level], dtype=np.float64).T
        return low, high - low + [1, 1, 0]

    def _sample(self, rng: np.random.Generator, start: float, dt: float, steps: int) -> Floats:
        low, width = self._ranges
        draws = low + width * rng.random((steps // int(low[0] + low[1]) + 1, 3))
        signal = np.full(steps, self.base)
        end = self.delay
        for gap, length, height in draws.tolist():
            begin = end + int(gap)
            end = begin + int(length)
            signal[begin:end] = height
        return signal

    def _highest(self, start: float, dt: float, steps: int) -> Floats:
        on, off = np.array([self.on, self.off])
        since = np.arange(steps) - self.delay
        # So many pulses can have begun by each step. The last of them may still last.
        begun = (since + on[0]) // (off[0] + on[0])
        lasts = (begun > 0) & (since < begun * float(off[1] + on[1]))
        return np.where(lasts, self.upper_bound, self.base)


def _step_range(name: str, value: Any, least: int) -> tuple[int, int]:
    low, high = checks.span(name, value, least)
    if low % 1 or high % 1:
        raise ValueError(f"{name} counts control steps and must be whole, not {value!r}")
    return int(low), int(high)


@dataclass(frozen=True)
class Peak:
    """A signal with one rush hour: from `base` up to `level` and back, along straight lines.

    `level`, `start` and `hold` are each a number, or a range (least, most) from which every episode
    draws uniformly.

    Args:
        base: The flow, density or share before and after.
        level: The value at the top.
        start: The time from the episode's start until it begins to rise.
        rise: The time that it takes to rise, and again to fall.
        hold: The time that it stays at the top.
    """

    base: Level[float]
    level: Level[float | tuple[float, float]]
    start: Time[float | tuple[float, float]]
    rise: Time[float]
    hold: Time[float | tuple[float, float]]

    def __post_init__(self) -> None:
        checks.settle(
            self,
            base=checks.number("base", self.base, low=0.0),
            rise=checks.positive("rise", self.rise),
            **{n: checks.span(n, getattr(self, n), low=0.0) for n in ("level", "start", "hold")},
        )

    @property
    def upper_bound(self) -> float:
        return max(self.base, float(np.max(self.level)))

    def _sample(self, rng: np.random.Generator, start: float, dt: float, steps: int) -> Floats:
        level, begin, hold = rng.uniform(*np.array([self.level, self.start, self.hold]).T)
        corners = begin + np.cumsum([0, self.rise, hold, self.rise])
        return np.interp(np.arange(steps) * dt, corners, [self.base, level, level, self.base])

    def _highest(self, start: float, dt: float, steps: int) -> Floats:
        earliest, latest = np.min(self.start), np.max(self.start)
        held = latest - earliest + np.max(self.hold)
        corners, top = earliest + np.cumsum([0, self.rise, held, self.rise]), self.upper_bound
        return np.interp(np.arange(steps) * dt, corners, [self.base, top, top, self.base])


Signal = float | Schedule | Pulses | Peak


def check_signal(name: str, signal: Any, most: float = np.inf) -> Signal:
    if isinstance(signal, Schedule | Pulses | Peak):
        checks.number(f"the upper bound of {name}", signal.upper_bound, 0.0, most)
        return signal
    try:
        return checks.number(name, signal, 0.0, most)
    except TypeError:
        raise TypeError(
            f"{name} must be a number, a Schedule, Pulses or a Peak, not {checks.quote(signal)}"
        ) from None


def check_share(name: str, share: Any, whole: bool = False) -> Signal:
    """It may be 1 only if it may be the `whole`."""
    varies = isinstance(share, Schedule | Pulses | Peak)
    most = share.upper_bound if varies else checks.number(name, share)
    if not (0 <= most < 1 or (whole and most == 1)):
        raise ValueError(
            f"{name} must lie in [0, 1{']' if whole else ')'}, not {most:g}. 12% is 0.12."
        )
    return share if varies else most


def signal_range(signal: Any) -> tuple[float, float]:
    """The least and the most that it can be."""
    if isinstance(signal, float):
        return signal, signal
    levels = signal.values if isinstance(signal, Schedule) else (signal.base, *signal.level)
    return min(levels), signal.upper_bound
