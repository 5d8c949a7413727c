"""The measurements that one fit sees."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import pandas as pd
from scipy.ndimage import maximum_filter1d, minimum_filter1d

from lwr_gym.arrays import Floats, Integers
from lwr_gym.data.roads.ramps import Ramp
from lwr_gym.data.roads.stretch import MeasuredStretch, speeds
from lwr_gym.tables.units import HOUR

SLOW = 0.75  # of a station's own speed in light traffic
_JAM_SPEED = 72.0  # km/h, or 45 mph


@dataclass(frozen=True)
class Measurements:
    """Nothing but the `training` periods may decide what the road is like."""

    stretch: MeasuredStretch
    ramps: list[Ramp]
    training: Sequence[slice]
    whole: MeasuredStretch  # with the stations that were left out, whose lanes still hold

    @cached_property
    def rows(self) -> Integers:
        """The slots of the training periods."""
        return np.r_[tuple(self.training)]

    @cached_property
    def hours(self) -> Integers:
        """Of each slot, counted from a midnight."""
        stretch = self.stretch
        return ((stretch.origin + stretch.slots * stretch.interval) // HOUR).astype(np.int64)

    @cached_property
    def speed(self) -> Floats:
        return speeds(self.stretch.flow, self.stretch.density)

    @cached_property
    def pace(self) -> Floats:
        """Each speed as a share of its station's in light traffic."""
        light = pd.DataFrame(self.speed[self.rows]).quantile(0.85)
        # A station that is nearly always in a queue has no light traffic of its own.
        pace: Floats = self.speed / np.fmax(light.to_numpy(), SLOW * light.max())
        return pace

    def passing(self, slots: slice | Integers) -> np.ndarray:
        """Whether a jam comes or goes at each station. Such a sample mixes two states."""
        slow = self.pace[slots] < SLOW
        passing: np.ndarray = maximum_filter1d(slow, 3, 0) != minimum_filter1d(slow, 3, 0)
        return passing

    def only_at(self, kept: np.ndarray) -> "Measurements":
        """Only these stations, the ends among them."""
        old, links = self.stretch, np.cumsum(kept) - 1
        columns = {key: getattr(old, key)[..., kept] for key in ("km", "density", "flow", "lanes")}
        stretch = replace(old, names=np.array(old.names)[kept].tolist(), **columns)
        ramps = [replace(ramp, link=int(links[ramp.link])) for ramp in self.ramps]
        return replace(self, stretch=stretch, ramps=ramps)


def jam_speed(free_speed: float) -> float:
    """Traffic that is slower is in a jam."""
    return min(_JAM_SPEED, SLOW * free_speed)


def mean(values: Floats) -> float:
    """Of those that are known, and 0 if none is."""
    known = values[np.isfinite(values)]
    return float(known.mean()) if len(known) else 0.0
