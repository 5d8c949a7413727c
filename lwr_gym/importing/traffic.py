"""Demands and shares over time, from the journeys' cells."""

import math
from collections import defaultdict
from collections.abc import Mapping

import numpy as np

from lwr_gym import limits
from lwr_gym.arrays import Floats
from lwr_gym.importing.grid import Grid
from lwr_gym.importing.motorway import Journey
from lwr_gym.tables.units import HOUR

_LONGEST = 14 * 24 * HOUR
_FEWEST_PASSING = 20  # vehicles, of which a share is taken


class Traffic:
    """Vehicles by interval. Each passes a place when it would on the empty road."""

    def __init__(self, grid: Grid, departures: Mapping[Journey, list[Floats]]) -> None:
        cells = grid.journeys
        rows = {journey: np.concatenate(departures[journey]) for journey in cells}
        seconds = np.array([grid.dx / chain.speed for chain in grid.chain_of])
        first = min(own[:, 0].min() for own in rows.values())
        last = max(own[:, 1].max() + seconds[cells[j]].sum() for j, own in rows.items())
        if last - first > _LONGEST:
            raise ValueError(
                f"the traffic lasts from second {first:,.0f} to {last:,.0f}, which is over "
                f"{_LONGEST / 24 / HOUR:.0f} days. Check its times, or cut it down."
            )
        self.interval = 300.0 if last - first > HOUR else 60.0
        faces = np.arange(math.floor(first / self.interval), last // self.interval + 2)
        self.times: Floats = faces * self.interval  # the intervals' ends, on SUMO's clock
        limits.check_values(len(cells) * len(faces), "the routes and the traffic's duration")
        # Vehicles so far, at each of `times`.
        self._entered = {journey: self._so_far(own) for journey, own in rows.items()}

        # By the cell before it: the vehicles that pass a fork or an off-ramp, and those that turn.
        self._passing: dict[int, Floats] = defaultdict(lambda: np.zeros(len(faces)))
        self._turning: dict[int, Floats] = defaultdict(lambda: np.zeros(len(faces)))
        parting = {own[-1] for own in cells.values()}
        parting |= {own[-1] for chain, own in grid.cells.items() if len(chain.after) == 2}
        for journey, own in cells.items():
            delays = np.cumsum(seconds[own])
            for index, cell in enumerate(own):
                if cell in parting:
                    passed = np.interp(
                        self.times - delays[index], self.times, self._entered[journey]
                    )
                    passed[-1] = self._entered[journey][-1]
                    self._passing[cell] += passed
                    if index + 1 == len(own) or own[index + 1] != grid.following(cell):
                        self._turning[cell] += passed

    def _so_far(self, rows: Floats) -> Floats:
        single = rows[:, 1] == rows[:, 0]
        within = np.histogram(rows[single, 0], self.times, weights=rows[single, 2])[0]
        total = np.r_[0.0, np.cumsum(within)]
        for begin, end, vehicles in rows[~single]:
            total += vehicles * ((self.times - begin) / (end - begin)).clip(0, 1)
        return total

    def flow(self, journeys: list[Journey]) -> Floats:
        """With which they enter, in veh/h."""
        entered = sum((self._entered[j] for j in journeys), np.zeros(len(self.times)))
        return np.diff(entered).clip(min=0) * HOUR / self.interval

    def turning_flow(self, cell: int) -> Floats:
        return np.diff(self._turning[cell]) * HOUR / self.interval

    def share(self, cell: int) -> Floats:
        """Thin intervals are pooled: one vehicle would make a share of 0 or 1."""
        passing, turning, cuts = self._passing[cell], self._turning[cell], [0]
        for index, passed in enumerate(passing):
            if min(passed - passing[cuts[-1]], passing[-1] - passed) >= _FEWEST_PASSING:
                cuts.append(index)
        cuts.append(len(passing) - 1)
        shares = np.diff(turning[cuts]) / np.diff(passing[cuts]).clip(min=1e-300)
        return np.repeat(shares.clip(0, 1), np.diff(cuts))
