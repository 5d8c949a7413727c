"""The flows of one period: a first guess from the counts, and how a fit may change it."""

import math
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.ndimage import uniform_filter1d

from lwr_gym.arrays import Floats, Integers
from lwr_gym.data.replay_fit.balance import gained
from lwr_gym.data.replay_fit.measurements import SLOW, Measurements, mean

EXIT, INLET, FIRST_RAMP = range(3)  # the columns of a period's flows
_HOLD_S, _HOLDS_PER_KNOT = 900.0, 2
_MOST_SHARE = 0.9
# What it costs to move a flow from its guess, where as large an error at one station costs 1.
_COUNTED, _MISSING, _DEAD = 0.5, 0.25, 0.1
_ADDED = 0.3  # on all that an uncounted ramp brings, or ramps could pass traffic round for free


class Flows(NamedTuple):
    """Each is (slots, columns). Off-ramps have shares, and all else has veh/h."""

    guess: Floats
    reach: Floats  # what a change of 1 adds; 0 where the guess is a count, which stays
    most: Floats
    prices: Floats  # of a change, by column
    tolls: Floats  # the price of each veh/h that is added
    basis: Floats  # (slots, knots): changes are linear between knots

    def changed(self, knots: Floats) -> Floats:
        changed: Floats = np.clip(self.guess + self.reach * (self.basis @ knots), 0.0, self.most)
        return changed


def guess_flows(data: Measurements, gains: Floats, cells: Integers, period: slice) -> Flows:
    """Follow the vehicles down the road. Ramps without a count make up what each link lacks.

    `cells` are those of the stations.
    """
    stretch, ramps = data.stretch, data.ramps
    hold = max(1, round(_HOLD_S / stretch.interval))
    holds = np.arange(period.stop - period.start) // hold

    def held(values: Floats) -> Floats:
        return (np.bincount(holds, values) / np.bincount(holds))[holds]

    def smooth(values: Floats, otherwise: float = 0.0) -> Floats:
        near = pd.Series(values).rolling(_HOLDS_PER_KNOT * hold | 1, 1, center=True).mean()
        return held(near.interpolate(limit_direction="both").fillna(otherwise).to_numpy())

    true, slow = stretch.flow[period] / gains, data.pace[period] < SLOW
    needed = gained(data, gains)[period]
    guess, reach, tolls = np.zeros((3, len(holds), FIRST_RAMP + len(ramps)))
    most, prices = np.full(guess.shape[1], np.inf), np.full(guess.shape[1], _COUNTED)
    carried, owed = np.maximum(smooth(true[:, 0]), 1.0), np.zeros(len(holds))
    # A queue at an end hides the flow that would have come, or could have left. Its counts swing
    # with its stop-and-go waves. Only the exit can hold a queue in the last cell.
    steady = uniform_filter1d(true[:, [0, -1]], hold | 1, axis=0)
    blocked = uniform_filter1d(slow[:, cells == cells[-1]].any(axis=1).astype(float), 3) > 0.5
    guess[:, INLET] = np.where(slow[:, 0], steady[:, 0], true[:, 0])
    reach[:, INLET] = carried * slow[:, 0]
    guess[:, EXIT] = np.where(blocked, steady[:, 1], np.inf)
    reach[:, EXIT], prices[EXIT] = smooth(true[:, -1]), _DEAD

    for link in range(len(stretch.names) - 1):
        own = {column: r for column, r in enumerate(ramps, FIRST_RAMP) if r.link == link}
        flows, dead = {}, []
        for column, ramp in own.items():
            counts = ramp.flow[period]
            if np.isnan(counts).all():
                dead.append(column)
                prices[column] = _DEAD if ramp.listed else _MISSING
            usual = mean(ramp.flow[data.rows]) / max(mean(stretch.flow[data.rows, 0]), 1.0)
            between = smooth(counts / np.maximum(true[:, 0], 1.0), usual) * true[:, 0]
            flows[column] = np.where(np.isnan(counts), held(between), counts)
        counted = sum((1 if own[c].enters else -1) * flow for c, flow in flows.items())
        owed += carried * smooth((needed[:, link] - counted) / carried)
        for column in sorted(dead, key=lambda column: not own[column].listed):
            ramp = own[column]
            alike = [c for c in dead if c >= column and own[c].enters == ramp.enters]
            sign = 1 if ramp.enters else -1
            more = np.maximum(sign * owed / len(alike), -flows[column])
            flows[column], owed = flows[column] + more, owed - sign * more

        for column, ramp in own.items():
            if ramp.enters:
                guess[:, column] = flows[column]
                reach[:, column] = carried * np.isnan(ramp.flow[period])
                tolls[:, column] = _ADDED / carried * (column in dead)
                carried = carried + held(flows[column])
            else:
                guess[:, column] = np.minimum(held(flows[column]) / carried, _MOST_SHARE)
                reach[:, column], most[column] = 1.0, _MOST_SHARE
                carried = carried * (1 - guess[:, column])

    knots = np.arange(math.ceil(holds[-1] / _HOLDS_PER_KNOT) + 1)
    basis = np.maximum(1 - np.abs(holds[:, None] / _HOLDS_PER_KNOT - knots), 0.0)
    return Flows(guess, reach, most, prices, tolls, basis)
