"""Detectors that are out of order, told by their neighbours."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from lwr_gym.arrays import Floats
from lwr_gym.data.fitting.diagram import CONGESTED_SPEED
from lwr_gym.data.reading.samples import Samples
from lwr_gym.data.refining.balance import lane_share
from lwr_gym.data.refining.survey import speeds
from lwr_gym.data.roads.counts import find_corridor
from lwr_gym.data.roads.days import plan_episodes
from lwr_gym.data.roads.ramps import Ramp
from lwr_gym.data.roads.stretch import Stretch
from lwr_gym.stored.road_tables import HOUR
from lwr_gym.tables.notes import Notes, listing

LANE_MISSING = "a lane missing"
_NEIGHBOURS = 4
_FROZEN_SAMPLES = 6
_FOREIGN, _FOREIGN_ALONE = 0.12, 0.25  # of the flow, hour by hour; the second for an end station
_EXPECTED_VEHICLES = 100  # a ramp that usually counts these, and counts none, is dead


class Fault(NamedTuple):
    station: str
    kind: str
    slots: np.ndarray  # whether it holds in each


def without_faults(samples: Samples, direction: str, notes: Notes) -> tuple[Samples, list[Fault]]:
    """A station that is faulty most of the time is left out whole."""
    stretch = find_corridor(samples, direction, Notes())
    faults = _find_faults(stretch, plan_episodes(stretch, Notes()).periods)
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
    return replace(samples, rows=rows, stations=stations), faults


def _find_faults(stretch: Stretch, periods: Sequence[slice]) -> list[Fault]:
    """The first that fits, for each station. Once found, it is no witness against another."""
    flow, speed = stretch.flow.copy(), speeds(stretch.flow, stretch.density)
    faults, measured = dict[int, Fault](), np.isfinite(flow)
    tests: dict[str, Callable[[int], Any]] = {
        "frozen": lambda s: _frozen(flow, speed, s, stretch.interval),
        "always slow": lambda s: _always_slow(flow, speed, s),
        "another road's": lambda s: _foreign(
            flow, s, stretch.slots * stretch.interval // HOUR, periods
        ),
        LANE_MISSING: lambda s: _lane_lost(flow, s, stretch.lanes, periods),
    }
    for kind, test in tests.items():
        found = {s: test(s) for s in range(len(stretch.names)) if s not in faults}
        for station, slots in found.items():
            if np.any(slots):
                mostly = np.mean(np.broadcast_to(slots, len(flow))[measured[:, station]]) > 0.5
                slots = np.full(len(flow), True) if mostly else slots
                faults[station] = Fault(stretch.names[station], kind, slots)
                flow[slots, station] = speed[slots, station] = np.nan
    return [faults[station] for station in sorted(faults)]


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


def _foreign(flow: Floats, station: int, hours: np.ndarray, periods: Sequence[slice]) -> bool:
    """Its traffic comes at other hours than that of its neighbours, who agree among themselves."""
    table = pd.DataFrame(np.c_[flow[:, station], _others(flow, station)])
    days = (table[period].groupby(hours[period]).mean().dropna() for period in periods)
    # Each period has its own scale, so that a lane lost for a day is not taken for this.
    hourly = pd.concat(day * (day.iloc[:, 1:].sum().median() / day.sum()) for day in days).dropna()
    if hourly.shape[1] < 3 or len(hourly) < 3:
        return False
    shapes = (hourly / hourly.sum()).to_numpy()
    own, *others = np.abs(shapes - np.median(shapes[:, 1:], axis=1)[:, None]).sum(axis=0)
    least = _FOREIGN if 0 < station < flow.shape[1] - 1 else _FOREIGN_ALONE
    return bool(own > max(least, 3 * float(np.median(others))))


def _lane_lost(flow: Floats, station: int, lanes: Floats, periods: Sequence[slice]) -> np.ndarray:
    """In some periods it counts a lane less than it usually does, beside each of its neighbours.

    One that always does is found by the balance.
    """
    lost = np.zeros(len(flow), dtype=bool)
    if 0 < station < flow.shape[1] - 1:
        others = _others(flow, station)
        table = pd.DataFrame(flow[:, [station]] / np.where(others > 0, others, np.nan))
        ratios = pd.DataFrame([table[period].median() for period in periods])
        short = (ratios / ratios.quantile(0.75)).max(axis=1) < 1 - lane_share(lanes)[station]
        for period in np.flatnonzero(short).tolist():
            lost[periods[period]] = True
    return lost
