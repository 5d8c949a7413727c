"""Running means of how each sensor misses each view. This is statistics: no action rests on it."""

import math
from typing import NamedTuple

from lwr_gym.arrays import Floats, Integers
from lwr_gym.jit import kernel

# The weight of the latest tick in the means, with a reading and without.
_FRESH, _FADING = 0.1, 0.01
_LARGEST, _FORGOTTEN = 100.0, 1e-9  # in full misses


class Evidence(NamedTuple):
    tick: float  # in control steps
    # By sensor. A full miss grows with each step since its last reading, until its section has
    # been flushed.
    per_step: Floats
    flushed: Floats
    ages: Floats  # those steps
    # By view and sensor, in full misses.
    lean: Floats  # the mean of the misses, each cut off at ±1
    size: Floats  # and that of their sizes


@kernel()
def weigh(
    evidence: Evidence, reading: Floats, misses: Floats, bans: Integers, contradictions: Floats
) -> tuple[float, float, int]:
    """Add one step's misses, and write by how much each reading misses every view in use.

    Returns the largest of those, the largest lean, and the number of banned views.
    """
    lean, size, banned = evidence.lean, evidence.size, 0
    for ban in bans:
        banned += ban > 0
    worst = leaning = 0.0
    for sensor in range(len(reading)):
        missing, age = math.isnan(reading[sensor]), evidence.ages[sensor]
        full = min(evidence.per_step[sensor] * age, evidence.flushed[sensor])
        rate = (_FADING if missing else _FRESH) / evidence.tick
        evidence.ages[sensor] = age + 1 if missing else 1.0
        least, most = math.inf, -math.inf
        for view in range(len(bans)):
            miss, at = misses[view, sensor], (view, sensor)
            if bans[view] == 0 or banned == len(bans):
                least, most = min(least, miss), max(most, miss)
            lean[at] += rate * (min(max(miss / full, -1.0), 1.0) - lean[at])
            size[at] += rate * (min(abs(miss / full), _LARGEST) - size[at])
            if size[at] < _FORGOTTEN:  # before they become denormal numbers, which are slow
                lean[at] = size[at] = 0.0
            leaning = max(leaning, abs(lean[at]))
        contradictions[sensor] = max(0.0, least, -most)
        worst = max(worst, contradictions[sensor])
    return worst, leaning, banned
