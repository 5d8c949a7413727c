"""Detectors that are out of order, told by their neighbours."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy.ndimage import binary_closing, uniform_filter1d

from lwr_gym.arrays import Floats, Integers
from lwr_gym.data.flux_fit import CONGESTED_SPEED
from lwr_gym.data.reading.samples import Samples
from lwr_gym.data.roads.ramps import Ramp, find_ramps
from lwr_gym.data.roads.stretch import (
    MeasuredStretch,
    NoStretch,
    find_corridor,
    find_stretch,
    speeds,
)
from lwr_gym.data.roads.timetable import plan_episodes
from lwr_gym.notes import Notes
from lwr_gym.tables.units import DAY, HOUR
from lwr_gym.text import listing

LANE_MISSING = "a lane missing"
_LOST_LANE = 0.7  # the lightest lane carries about this much of an even share
_NEIGHBOURS = 4
_FROZEN_SAMPLES, _LEAST_SAMPLES = 6, 20
_FOREIGN, _FOREIGN_ALONE = 0.12, 0.25  # of the flow, hour by hour; the second for an end station
_EXPECTED_VEHICLES = 100  # a ramp that usually counts these, and counts none, is dead
_LEAST_WRONG_S = 3 * HOUR  # a queue behind an incident may look like a fault for less than this
_FREE_SPEEDS, _TOO_FAST = (70.0, 120.0), 160.0  # km/h
_LIGHT = 0.5  # of a station's busiest flows
_LEAST_GAP_S, _LEAST_SPACING_M = 1.0, 6.0  # between the vehicles of a queue
_MISCOUNT = 3.0  # times; ramps without a detector explain less


class Fault(NamedTuple):
    station: str
    kind: str
    slots: np.ndarray  # whether it holds in each


def without_faults(samples: Samples, direction: str, notes: Notes) -> tuple[Samples, list[Fault]]:
    """A station that is faulty most of the time is left out whole."""
    stretch = find_corridor(samples, direction, Notes())
    faults = _find_faults(
        stretch, _ramp_flows(samples, stretch), plan_episodes(stretch, Notes()).periods
    )
    return _without(faults, samples, stretch, notes), faults


def without_slow_stations(samples: Samples, needed: int, notes: Notes) -> Samples:
    """A queue ends within a day, and its speed moves with its flow. A faulty station's does not."""
    if len(samples.stations) < 2:
        return samples
    by_station = samples.rows[samples.rows["flow"] > 0].groupby("station")
    low, high = (by_station[["speed", "flow"]].quantile(share) for share in (0.02, 0.98))
    frozen = (low["speed"] > 0.98 * high["speed"]) & (low["flow"] < 0.5 * high["flow"])
    all_day = by_station.size() * (samples.interval or 0.0) > 0.75 * DAY
    slow = high["speed"] < CONGESTED_SPEED * high["speed"].quantile(0.75)
    faulty = high["speed"][slow & (frozen | all_day) & (by_station.size() >= _LEAST_SAMPLES)]
    if faulty.empty:
        return samples
    finding = (
        f"Left out {listing([samples.stations[n].name for n in faulty.index], 6)} as faulty: even "
        f"in light traffic the speed there stays at or below {faulty.max():.0f} km/h, where the "
        f"other stations reach {high['speed'].drop(faulty.index).median():.0f}."
    )
    if len(samples.stations) - len(faulty) < needed:
        raise ValueError(f"{finding} Too few stations remain: add another.")
    notes.add("faulty", finding)
    theirs = samples.rows["station"].isin(faulty.index)
    notes.count("always slow", samples.rows["lanes"][theirs].sum())
    stations = {n: station for n, station in samples.stations.items() if n not in faulty.index}
    return replace(samples, rows=samples.rows[~theirs], stations=stations)


def without_passing_faults(samples: Samples, direction: str, notes: Notes) -> Samples:
    """For a fit that believes the counts: only the hours in which a station is plainly wrong."""
    try:
        stretch = find_stretch(samples, direction, Notes())
    except NoStretch:
        return samples
    if stretch is None:
        return samples
    faults = _find_faults(stretch, _ramp_flows(samples, stretch), None)
    for fault in faults:
        notes.add(
            "faulty",
            f"Left out {listing([fault.station])} as faulty ({fault.kind}), for "
            f"{fault.slots.mean():.0%} of the time.",
        )
    return _without(faults, samples, stretch, notes)


def _without(
    faults: list[Fault], samples: Samples, stretch: MeasuredStretch, notes: Notes
) -> Samples:
    rows, stations = samples.rows, dict(samples.stations)
    numbers = {station.name: number for number, station in stations.items()}
    for fault in faults:
        theirs = rows["station"] == numbers[fault.station]
        if fault.slots.all():
            del stations[numbers[fault.station]]
        else:
            slot = np.rint((rows["time"] - stretch.origin) / stretch.interval)
            theirs &= slot.isin(stretch.slots[fault.slots])
        notes.count("faulty station", rows["lanes"][theirs].sum())
        rows = rows[~theirs]
    if len(stations) < 2:
        found = "; ".join(f"{listing([fault.station])}: {fault.kind}" for fault in faults)
        raise ValueError(f"too few stations remain without the faulty ones ({found}). Add another.")
    return replace(samples, rows=rows, stations=stations)


def _ramp_flows(samples: Samples, stretch: MeasuredStretch) -> Floats:
    """(slots, stations): what the counted ramps before each station bring, less what they take."""
    placed = {n: station for n, station in samples.side_stations.items() if station.km is not None}
    net = np.zeros_like(stretch.flow)
    for ramp in find_ramps(replace(samples, side_stations=placed, uncounted=[]), stretch, Notes()):
        net[:, ramp.link + 1 :] += np.nan_to_num(ramp.flow if ramp.enters else -ramp.flow)[:, None]
    return net


def _find_faults(
    stretch: MeasuredStretch, ramps: Floats, periods: Sequence[slice] | None
) -> list[Fault]:
    """What one test has found is no witness in the next. The first four need `periods`."""
    flow, speed = stretch.flow.copy(), speeds(stretch.flow, stretch.density)
    faults, measured = list[tuple[int, Fault]](), np.isfinite(flow)
    tests: dict[str, Callable[[int], Any]] = {}
    if periods is not None:
        days = np.repeat(np.arange(len(periods)), [p.stop - p.start for p in periods])
        hours = stretch.slots * stretch.interval // HOUR
        tests["frozen"] = lambda s: _frozen(flow, speed, s, stretch.interval)
        tests["always slow"] = lambda s: _always_slow(flow, speed, s)
        tests["another road's"] = lambda s: _foreign(flow, s, hours, days)
        tests[LANE_MISSING] = lambda s: _lane_lost(flow, s, stretch.lanes, days)
    tests["wrong speeds"] = lambda s: _wrong_speeds(flow, speed, s, stretch)
    tests["wrong counts"] = lambda s: _wrong_counts(flow, ramps, s, stretch.interval)
    for kind, test in tests.items():
        found = {s: test(s) for s in np.flatnonzero(np.isfinite(flow).any(axis=0)).tolist()}
        for station, slots in found.items():
            if np.any(slots):
                mostly = np.mean(np.broadcast_to(slots, len(flow))[measured[:, station]]) > 0.5
                if mostly:
                    slots, faults = np.full(len(flow), True), [f for f in faults if f[0] != station]
                faults.append((station, Fault(stretch.names[station], kind, slots)))
                flow[slots, station] = speed[slots, station] = np.nan
    return [fault for _, fault in sorted(faults, key=lambda found: found[0])]


def lane_share(lanes: Floats) -> Floats:
    """The least share of a station's flow that one of its lanes carries."""
    return _LOST_LANE / np.maximum(lanes, 2)


def without_silence(ramp: Ramp, interval: float, periods: Sequence[slice]) -> Ramp:
    """A detector that counts nothing for a whole period has failed, unless its ramp is quiet."""
    flow, counts = ramp.flow.copy(), pd.Series(ramp.flow[ramp.flow > 0])
    for period in periods:
        expected = counts.mean() * (period.stop - period.start) * interval / HOUR
        if not np.nansum(flow[period]) and not expected < _EXPECTED_VEHICLES:
            flow[period] = np.nan
    return replace(ramp, flow=flow)


def _others(values: Floats, station: int) -> Floats:
    """The columns of the nearest stations that measure at all."""
    order = np.argsort(np.abs(np.arange(values.shape[1]) - station), kind="stable")[1:]
    near = values[:, order[: 3 * _NEIGHBOURS]]
    return near[:, np.isfinite(near).any(axis=0)][:, :_NEIGHBOURS]


def _median(columns: Floats) -> Floats:
    median: Floats = pd.DataFrame(columns).median(axis=1).to_numpy()
    return median


def _repeats(values: Floats, least: float) -> Iterator[slice]:
    edges = np.r_[0, np.flatnonzero(values[1:] != values[:-1]) + 1, len(values)]
    return (slice(*edges[run : run + 2]) for run in np.flatnonzero(np.diff(edges) >= least))


def _frozen(flow: Floats, speed: Floats, station: int, interval: float) -> np.ndarray:
    """It repeats one flow, or one speed, for an hour in which those of all others change much."""
    frozen, least = np.zeros(len(flow), dtype=bool), max(_FROZEN_SAMPLES, HOUR / interval)
    for run in _repeats(flow[:, station], least):
        others = pd.DataFrame(_others(flow, station)[run])
        stuck = flow[run.start, station] == 0 and others.mean().min() > _EXPECTED_VEHICLES
        frozen[run] = stuck or (others.max() / others.min().clip(lower=1.0)).min() > 1.2
    # Past a bottleneck a speed may well hold, so the jam must be on both sides.
    for run in _repeats(speed[:, station].round(6), least):
        if 0 < station < speed.shape[1] - 1:
            around = speed[run][:, [station - 1, station + 1]]
            jammed = (around < CONGESTED_SPEED * speed[run.start, station]).all(axis=1)
            frozen[run] |= jammed.sum() >= least and run.stop - run.start > len(flow) / 2
    return frozen


def _always_slow(flow: Floats, speed: Floats, station: int) -> bool:
    """Even in light traffic, while the others are fast."""
    own, others = pd.Series(speed[:, station]), pd.Series(_median(_others(speed, station)))
    fast, counts = others.quantile(0.85), pd.Series(flow[:, station])
    light = (counts < 0.6 * counts.quantile(0.98)) & (others > 0.9 * fast)
    return bool(light.sum() >= _FROZEN_SAMPLES and own.quantile(0.98) < CONGESTED_SPEED * fast)


def _foreign(flow: Floats, station: int, hours: np.ndarray, days: Integers) -> bool:
    """Its traffic comes at other hours than that of its neighbours, who agree among themselves."""
    table = pd.DataFrame(np.c_[flow[:, station], _others(flow, station)])
    hourly = table.groupby([days, hours]).mean().dropna()
    # Each day has its own scale, so that a lane lost for a day is not taken for this.
    totals = hourly.groupby(level=0).transform("sum")
    hourly = (hourly / totals).mul(totals.iloc[:, 1:].median(axis=1), axis=0).dropna()
    if hourly.shape[1] < 3 or len(hourly) < 3:
        return False
    shapes = (hourly / hourly.sum()).to_numpy()
    own, *others = np.abs(shapes - np.median(shapes[:, 1:], axis=1)[:, None]).sum(axis=0)
    least = _FOREIGN if 0 < station < flow.shape[1] - 1 else _FOREIGN_ALONE
    return bool(own > max(least, 3 * float(np.median(others))))


def _lane_lost(flow: Floats, station: int, lanes: Floats, days: Integers) -> np.ndarray:
    """On some days it counts a lane less than it usually does, beside each of its neighbours.

    One that always does is found by the balance.
    """
    if not 0 < station < flow.shape[1] - 1:
        return np.zeros(len(flow), dtype=bool)
    others = _others(flow, station)
    table = pd.DataFrame(flow[:, [station]] / np.where(others > 0, others, np.nan))
    ratios = table.groupby(days).median()
    short = (ratios / ratios.quantile(0.75)).max(axis=1) < 1 - lane_share(lanes)[station]
    return short.to_numpy()[days]


def _wrong_speeds(
    flow: Floats, speed: Floats, station: int, stretch: MeasuredStretch
) -> np.ndarray:
    """For hours it is far slower or faster than its neighbours, and no queue explains that.

    A queue between two free stations carries much traffic, and yet no more than fits its speed.
    """
    own, counts, near = speed[:, station], flow[:, station], speed[:, _beside(speed, station)]
    if not near.size:
        return np.zeros(len(own), dtype=bool)
    slowest, fastest = np.fmin.reduce(near, axis=1), np.fmax.reduce(near, axis=1)
    slow = own < CONGESTED_SPEED * np.minimum(slowest, _FREE_SPEEDS[1])
    most = stretch.lanes[station] * HOUR / (_LEAST_GAP_S + 3.6 * _LEAST_SPACING_M / own.clip(1e-3))
    no_queue = (counts < _LIGHT * np.nanquantile(counts, 0.98)) | (counts > most)
    sure = (slow & no_queue & (slowest > _FREE_SPEEDS[0])) | (
        own > np.fmax(1.3 * fastest, _TOO_FAST)
    )
    return _lasting(slow | (own > 1.3 * fastest), sure, stretch.interval, _is_end(flow, station))


def _wrong_counts(flow: Floats, ramps: Floats, station: int, interval: float) -> np.ndarray:
    """For hours it counts far more or less than each neighbour and the ramps between them bring."""
    beside = _beside(flow, station)
    if len(beside) < 2:
        return np.zeros(len(flow), dtype=bool)
    expected = flow[:, beside] - ramps[:, beside] + ramps[:, [station]]
    both = np.isfinite(expected).all(axis=1) & np.isfinite(flow[:, station])
    counted, expected = (
        uniform_filter1d(
            np.where(both[:, None], values, 0.0), round(HOUR / 4 / interval) | 1, axis=0
        )
        for values in (flow[:, [station]], expected)
    )
    ratios = counted.clip(1.0) / expected.clip(1.0)
    wrong = both & ((ratios < 1 / _MISCOUNT).all(axis=1) | (ratios > _MISCOUNT).all(axis=1))
    sure = wrong & (expected.min(axis=1) > _EXPECTED_VEHICLES)
    # A station that is always that far off may lie past a large ramp. The balance judges it.
    sure &= wrong.sum() < both.sum() / 2
    return _lasting(wrong, sure, interval, _is_end(flow, station))


def _beside(values: Floats, station: int) -> list[int]:
    """The nearest station on each side that measures, or the nearest two on the only side."""
    others = np.flatnonzero(np.isfinite(values).any(axis=0))
    before, after = others[others < station].tolist(), others[others > station].tolist()
    return [before[-1], after[0]] if before and after else before[-2:] + after[:2]


def _is_end(values: Floats, station: int) -> bool:
    return len({other < station for other in _beside(values, station)}) < 2


def _lasting(odd: np.ndarray, sure: np.ndarray, interval: float, is_end: bool) -> np.ndarray:
    """The odd spells in which the fault is sure for an hour, if there are enough of them.

    At an end it must come back, since a queue there may reach any distance beyond the road.
    """
    odd = odd | binary_closing(odd, np.ones(round(HOUR / 4 / interval) + 1))
    spells = [run for run in _repeats(odd, HOUR / interval) if sure[run].sum() * interval >= HOUR]
    found = np.zeros(len(odd), dtype=bool)
    for spell in spells:
        found[spell] = odd[spell]
    return found & (len(spells) > is_end and (found & sure).sum() * interval >= _LEAST_WRONG_S)
