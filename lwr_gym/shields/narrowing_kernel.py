"""Which fluxes fit the recent readings. This is statistics, and no proof rests on it.

The models form a grid, with a row for each speed and `jams` columns. Four neighbours enclose a
patch of fluxes, which is named after the first of them and predicts the mean of what they predict.
The shield gets the corners around all patches that fit nearly as well as the best.
"""

import math

from lwr_gym.arrays import Floats
from lwr_gym.jit import kernel

# By model: the least and the most that it expects of the reading at hand. By patch: its squared
# misses, summed. In the last row's first place: how many readings that sum holds.
LEAST, MOST, MISFIT, COUNT, FIT_ROWS = range(5)
# What is left of the evidence after each step, so that no flux is ruled out for good.
MEMORY = 0.99
# A patch is ruled out when its misfit exceeds the best by this many variances of one reading.
DOUBT = 16.0


@kernel(inline=True)
def _patches(fits: Floats, jams: int) -> tuple[int, int, int, int]:
    """Their rows and columns, and how many rows and columns of models each one spans: 1 or 0."""
    speeds = fits.shape[1] // jams
    tall, wide = min(speeds - 1, 1), min(jams - 1, 1)
    return speeds - tall, jams - wide, tall, wide


@kernel(inline=True)
def _mean(values: Floats, patch: int, down: int, across: int) -> float:
    near = values[patch] + values[patch + across]
    return (near + values[patch + down] + values[patch + down + across]) / 4


@kernel(entry=False)
def weigh(fits: Floats, jams: int, reading: float) -> None:
    """Charge each patch for the distance from `reading` to what it expects."""
    rows, columns, tall, wide = _patches(fits, jams)
    for row in range(rows):
        for patch in range(row * jams, row * jams + columns):
            least = _mean(fits[LEAST], patch, tall * jams, wide)
            most = _mean(fits[MOST], patch, tall * jams, wide)
            fits[MISFIT, patch] += (reading - min(max(reading, least), most)) ** 2
    fits[COUNT, 0] += 1


@kernel(entry=False)
def likely_corners(fits: Floats, jams: int, error: float) -> tuple[int, int, int, int]:
    """The models that the shield reckons with in this step. The evidence then ages by one step."""
    rows, columns, tall, wide = _patches(fits, jams)
    misfit, best = fits[MISFIT], math.inf
    for row in range(rows):
        for column in range(columns):
            best = min(best, misfit[row * jams + column])
    variance = max(best / max(fits[COUNT, 0], 1.0), error * error / 3)
    top, bottom, left, right = rows, 0, columns, 0
    for row in range(rows):
        for column in range(columns):
            if misfit[row * jams + column] <= best + DOUBT * variance:
                top, bottom = min(top, row), max(bottom, row + tall)
                left, right = min(left, column), max(right, column + wide)
            misfit[row * jams + column] *= MEMORY
    fits[COUNT, 0] *= MEMORY
    return top * jams + left, top * jams + right, bottom * jams + left, bottom * jams + right
