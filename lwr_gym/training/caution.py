"""A price on crowding before a capacity drop, which fades out during training.

A breakdown shows its cost long after the action that caused it, and once it is complete no small
change leads out of it. The price answers at once. No score includes it.
"""

import numpy as np

from lwr_gym.arrays import Floats
from lwr_gym.scenario import Scenario

_BRINK = 0.9  # of û
_FADED = 0.7  # the share of a run after which the true cost alone is learned


class Caution:
    """Each step costs `weight` · drop · max(0, ρ/û − 0.9) for the density ρ before each
    bottleneck, in the units of the reward's objective."""

    def __init__(self, scenario: Scenario, weight: float, steps: int) -> None:
        critical = scenario.flux.critical_density
        self._cells = [scenario.cell_before(scenario.face_of(n)) for n in scenario.bottlenecks]
        self._slopes = weight * np.array([neck.drop for neck in scenario.bottlenecks]) / critical
        self._brink, self._end = _BRINK * critical, _FADED * steps if self._slopes.any() else 0

    def lasts(self, done: int) -> bool:
        """Whether any of the price is left after `done` steps of training."""
        return done < self._end

    def cost(self, density: Floats, done: int) -> Floats:
        """For each row of cells."""
        excess = np.maximum(density[..., self._cells] - self._brink, 0)
        return excess @ self._slopes * (1 - done / self._end)

    def slope(self, density: Floats, done: int) -> Floats:
        """Of `cost`, by each cell."""
        slopes, crowded = np.zeros(density.shape), density[..., self._cells] > self._brink
        slopes[..., self._cells] = crowded * self._slopes * (1 - done / self._end)
        return slopes
