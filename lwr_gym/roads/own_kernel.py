"""Around a user's functions. In NumPy, this would take as long as the step of a short road."""

import numpy as np

from lwr_gym.arrays import Floats, Singles
from lwr_gym.jit import kernel
from lwr_gym.roads.kernel import (
    B_AFTER,
    INTERVENED,
    PROPOSED,
    REWARD,
    STATUS,
    V_AFTER,
    all_finite,
    to_density,
)
from lwr_gym.shields.shield_kernel import CORRECTED, SAFE


@kernel()
def within_range(ranges: Floats, actions: Floats, clipped: Floats) -> bool:
    """Whether the flat `actions` are finite."""
    count, width = clipped.shape
    for entry in range(width):
        least, most = ranges[entry, 0], ranges[entry, 1]
        for road in range(count):
            clipped[road, entry] = min(max(actions[road * width + entry], least), most)
    return all_finite(actions)


@kernel()
def report_correction(
    ranges: Floats, resolution: Floats, price: float, actions: Floats, report: Floats, kept: Floats
) -> None:
    """As `decide` would, from the `actions` that a user's shield was given. V and B are `kept`.

    The step took the shield's answer for the proposal, and one of ours may have corrected that.
    """
    width = len(ranges)
    for entry in range(width):  # the loops over the roads have no branch that varies
        column, low, high = np.uint64(PROPOSED + entry), ranges[entry, 4], ranges[entry, 5]
        for road in range(len(report)):
            out = report[road]
            proposed = to_density(ranges, entry, actions[np.uint64(road * width + entry)])
            out[column], applied = proposed, out[column + np.uint64(width)]
            changed = 1.0 * (abs(applied - proposed) > resolution[entry])
            out[INTERVENED] = max(changed, out[INTERVENED]) if entry else changed
            if price:
                moved = min(max(proposed, low), high) - min(max(applied, low), high)
                out[REWARD] -= price * abs(moved) / (high - low)
    for road in range(len(report)):
        out = report[road]
        out[STATUS] = max(out[STATUS], SAFE + (CORRECTED - SAFE) * out[INTERVENED])
        kept[road, V_AFTER], kept[road, B_AFTER] = out[V_AFTER], out[B_AFTER]


@kernel()
def replace_rewards(rewards: Floats, report: Floats, replaced: Floats) -> bool:
    """Whether they are finite."""
    for road in range(len(report)):
        replaced[road], report[road, REWARD] = report[road, REWARD], rewards[road]
    return all_finite(rewards)


@kernel(reorder=True)
def is_finite(seen: Singles) -> bool:
    """By a sum, which runs on vector lanes."""
    nothing = np.float32(0)
    for place in range(len(seen)):
        nothing += seen[place] - seen[place]
    return nothing == 0
