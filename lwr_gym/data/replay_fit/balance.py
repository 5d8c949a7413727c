"""Making the counts add up: which stations count wrong, and where ramps must be missing."""

from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import sparse
from scipy.optimize import linprog

from lwr_gym.arrays import Floats
from lwr_gym.data.faults import lane_share
from lwr_gym.data.replay_fit.measurements import Measurements, mean
from lwr_gym.data.roads.ramps import Ramp
from lwr_gym.tables.units import HOUR

# What it costs to explain a share of the flow, where a station that counts low costs 1. A step that
# stays for two stations is then a ramp, and one that is taken back at the next is a bias. Detectors
# miss vehicles more often than they invent them.
_MISSING_RAMP, _DEAD_RAMP, _COUNTING_HIGH = 1.75, 0.05, 1.4
_ONCE_PICKED, _MOST_BIAS = 0.3, 9.0
_NOISE = 0.02  # of the flow: a smaller bias or ramp is none
# A larger bias is believed only if it leaves little of itself unexplained on both sides of its
# station. With a dead ramp or an end on one side, it may leave only noise.
_USUAL_BIAS, _LITTLE = 0.1, 0.25


class Balance(NamedTuple):
    data: Measurements  # without inner stations that miss a lane, and with the missing ramps
    gains: Floats  # of its stations: counted over true
    miscounting: dict[str, float]  # the gains of those that miss a lane, or count one too many


def balance(data: Measurements) -> Balance:
    miscounting = dict[str, float]()
    while True:
        gains, stretch = _gains(data), data.stretch
        wrong = np.abs(gains - 1) > lane_share(stretch.lanes)
        miscounting |= {stretch.names[s]: float(gains[s]) for s in np.flatnonzero(wrong)}
        if not wrong[1:-1].any():
            break
        data = data.only_at(np.r_[True, ~wrong[1:-1], True])
    ramps = sorted(
        [*data.ramps, *_missing_ramps(data, gains)], key=lambda r: (r.distance, r.enters)
    )
    return Balance(replace(data, ramps=ramps), gains, miscounting)


def gained(data: Measurements, gains: Floats) -> Floats:
    """(slots, links): the veh/h that ramps must bring each link, less what they take."""
    stretch = data.stretch
    return np.diff(stretch.flow / gains, axis=1) + _filling(data)


def _filling(data: Measurements) -> Floats:
    """The veh/h that stay on each link."""
    stretch = data.stretch
    held = (stretch.density[:, 1:] + stretch.density[:, :-1]) / 2 * np.diff(stretch.distances)
    rate = np.zeros_like(held)
    rate[1:-1] = (held[2:] - held[:-2]) * (HOUR / stretch.interval / 2)
    rate[1:-1][stretch.slots[2:] - stretch.slots[:-2] > 2] = 0.0
    for period in data.training:
        rate[[period.start, period.stop - 1]] = 0.0
    return np.nan_to_num(rate)


def _counted(data: Measurements) -> Floats:
    """As `gained`, by the ramps that count. NaN where one of them has a gap."""
    net = np.zeros_like(data.stretch.flow[:, 1:])
    for ramp in data.ramps:
        if not _is_dead(ramp, data):
            net[:, ramp.link] += ramp.flow if ramp.enters else -ramp.flow
    return net


def _is_dead(ramp: Ramp, data: Measurements) -> bool:
    return bool(np.isfinite(ramp.flow[data.rows]).mean() < 0.5)


def _has_dead_ramp(data: Measurements, link: int, enters: bool) -> bool:
    return any((r.link, r.enters) == (link, enters) and _is_dead(r, data) for r in data.ramps)


def _gains(data: Measurements) -> Floats:
    doubted, witnessed = np.zeros((2, len(data.stretch.names)), dtype=bool)
    dead = [ramp.link for ramp in data.ramps if _is_dead(ramp, data)]
    witnessed[1:-1] = [not {s - 1, s} & {*dead} for s in range(1, len(witnessed) - 1)]
    while True:
        most = np.where(doubted, _USUAL_BIAS, _MOST_BIAS)
        # A price picks the biased stations, but it also shrinks their bias.
        biased = _cheapest_gains(data, most, 1.0) != 1
        gains = _cheapest_gains(data, most * biased, _ONCE_PICKED)
        bias, missing = np.abs(1 / gains - 1), np.pad(_missing(data, gains).sum(axis=1), 1)
        allowed = np.maximum(_LITTLE * bias * witnessed, 2 * _NOISE)
        unsure = (bias > _USUAL_BIAS) & (np.maximum(missing[1:], missing[:-1]) > allowed)
        if not (unsure & ~doubted).any():
            return gains
        doubted |= unsure


def _cheapest_gains(data: Measurements, most: Floats, price: float) -> Floats:
    """The cheapest account of each link's mean counts in each hour of the day: a linear program."""
    flow, rows = data.stretch.flow, data.rows
    stations, rest = flow.shape[1], _filling(data) - _counted(data)
    factors, constants, prices = [], [], []
    for link in range(stations - 1):
        table = pd.DataFrame(np.c_[flow[rows, link : link + 2], rest[rows, link]])
        sums = table.set_index(data.hours[rows] % 24).dropna().groupby(level=0).sum().to_numpy()
        if not (total := sums[:, :2].sum() / 2):
            continue
        block = np.zeros((len(sums), stations))
        block[:, link : link + 2] = sums[:, :2] * [-1, 1] / total
        factors.append(sparse.csr_array(block))
        constants.append(block.sum(axis=1) + sums[:, 2] / total)
        dead = [_has_dead_ramp(data, link, enters) for enters in (True, False)]
        prices.append(np.tile(np.where(dead, _DEAD_RAMP, _MISSING_RAMP), (len(sums), 1)))
    if not factors:
        return np.ones(stations)
    matrix = sparse.vstack(factors)
    slack = sparse.eye(matrix.shape[0])
    # Unknown are how far each 1/gain lies above and below 1, and the flows that enter and leave.
    most = np.r_[most, np.minimum(most, 0.9), np.full(2 * matrix.shape[0], np.inf)]
    solved = linprog(
        np.r_[price * np.repeat([1.0, _COUNTING_HIGH], stations), np.vstack(prices).T.ravel()],
        A_eq=sparse.hstack([matrix, -matrix, -slack, slack]),
        b_eq=-np.concatenate(constants),
        bounds=[(0.0, bound) for bound in most],
    ).x
    gains = 1 / (1 + solved[:stations] - solved[stations : 2 * stations])
    return np.where(np.abs(gains - 1) < _NOISE, 1.0, gains)


def _missing(data: Measurements, gains: Floats) -> Floats:
    """(links, 2): the shares of the flow that must leave and enter, hour by hour, by no ramp."""
    rows, flow = data.rows, data.stretch.flow / gains
    extra = pd.DataFrame((gained(data, gains) - _counted(data))[rows])
    hourly = extra.groupby(data.hours[rows]).transform("mean").to_numpy()
    shares = np.zeros((hourly.shape[1], 2))
    for link, enters in np.ndindex(shares.shape):
        if not _has_dead_ramp(data, link, bool(enters)):
            needed = mean(np.maximum(hourly[:, link] * (1 if enters else -1), 0.0))
            shares[link, enters] = needed / max(mean(flow[rows, link]), 1.0)
    return shares


def _missing_ramps(data: Measurements, gains: Floats) -> Iterator[Ramp]:
    """Each lies in the widest gap of its link."""
    stretch = data.stretch
    for link, enters in np.argwhere(_missing(data, gains) > _NOISE).tolist():
        stops = stretch.distances[link : link + 2].tolist()
        stops = np.sort(stops + [ramp.distance for ramp in data.ramps if ramp.link == link])
        distance = float(stops[np.diff(stops).argmax() :][:2].mean())
        name = f"{'on' if enters else 'off'}-ramp after {stretch.names[link]}"
        yield Ramp(name, bool(enters), distance, link, 1, stretch.flow[:, 0] * np.nan, listed=False)
