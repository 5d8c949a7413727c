"""The README's filter example, with a jam from step 55 to 85, and a fault from step 50."""

import warnings
from functools import cache
from typing import NamedTuple

import numpy as np

from lwr_gym import SafetyFilter, Sensors

LIES = {
    "stuck at 0": lambda value, first: 0.0,
    "frozen": lambda value, first: first,
    "0.3 too high": lambda value, first: value + 0.3,
}


class Drive(NamedTuple):
    lowest: float  # B/ū²
    decisions: list
    warnings: list

    @property
    def suspected(self):
        return {sensor for decision in self.decisions for sensor in decision.suspects}


@cache
def drive_fine_road(faulty, liar=None, lie="stuck at 0", heed=False, obey=True):
    """To `heed` is to switch each suspect off. Not to `obey` is to apply the proposal."""
    sensors = Sensors(sections=10, faulty=faulty)
    guard = SafetyFilter("LWR/Jam-v0", initial=0.2, sensors=sensors, shield_margin=0.04)
    u, lowest, decisions, readings, broken = np.full(400, 0.2), 1.0, [], [], set()
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        for now in range(100):
            readings.append(u.reshape(10, -1).mean(axis=1))
            reading = readings[-1].copy()
            if liar is not None and now >= 50:
                reading[liar] = LIES[lie](reading[liar], readings[50][liar])
            reading[list(broken)] = np.nan
            decisions.append(guard.filter(0.5, reading))
            broken.update(decisions[-1].suspects if heed else ())
            inlet, beyond = decisions[-1].density if obey else [0.5], [0.8 * (55 <= now < 85)]
            for _ in range(40):
                w = np.minimum(np.concatenate([inlet, u]), 1 - np.concatenate([u, beyond]))
                w = np.minimum(w, 0.5)
                u -= 0.75 * np.diff(w * (1 - w))
            lowest = min(lowest, 1 - 2 * np.mean(u**2) / 0.55**2)
    return Drive(lowest, decisions, caught)
