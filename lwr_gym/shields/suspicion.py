"""Which sensors seem to be faulty. This is for the operator: no action depends on it.

On a real plant most readings miss the model a little, to either side. A faulty sensor keeps
missing to one side, as if vehicles were made or lost at it.
"""

from typing import Any

import numpy as np

from lwr_gym.arrays import Floats, Integers
from lwr_gym.jit import undispatched
from lwr_gym.notes import warn
from lwr_gym.scenario import Scenario
from lwr_gym.shields import suspicion_kernel as kernel
from lwr_gym.shields.belief_kernel import Watch

# A full miss makes or loses this share of a lane's capacity, and that of the uncertainty besides.
_NOTABLE = 0.2
# Evidence is counted in ticks: control steps, but no more than so many to a crossing of the road.
_TICKS_PER_CROSSING = 15
_PERSISTENT = 0.5  # seven ticks of full misses raise a lean above this
_RECENT = 30  # ticks
_FAR_WORSE = 5.0
_weigh = undispatched(kernel.weigh)


class Suspicion:
    """Of the sensors of one road."""

    def __init__(self, scenario: Scenario, watch: Watch) -> None:
        spread, queue = scenario.spread, watch.spans[:, 0] > scenario.cells
        share = _NOTABLE + spread.speed + spread.jam_density + spread.capacity
        flow = share * scenario.flux.capacity
        lengths = np.where(queue, 1.0, watch.weights.sum(axis=1) * scenario.dx)
        self._faulty, count = watch.faulty, len(queue)
        self._feeds = ~np.eye(count, dtype=bool) if watch.faulty else np.ones((1, count), bool)
        self._evidence = kernel.Evidence(
            tick=max(1.0, scenario.crossing_steps / _TICKS_PER_CROSSING),
            per_step=flow * scenario.control_interval / lengths,
            flushed=np.where(queue, np.inf, flow / scenario.flux.derivative(0.0)),
            ages=np.ones(count),
            lean=np.zeros(self._feeds.shape),
            size=np.zeros(self._feeds.shape),
        )
        self._recent = _RECENT * self._evidence.tick
        self._blamed, self._blame_left = 0, 0.0
        self._cleared: Any = False  # the sensors whose view the present fault has refuted
        self._warned: set[int] = set()

    def judge(
        self, reading: Floats, misses: Floats, bans: Integers
    ) -> tuple[float, Floats, list[int]]:
        """The last three fields of a `Decision`."""
        contradictions = np.empty(len(reading))
        worst, leaning, banned = _weigh(self._evidence, reading, misses, bans, contradictions)
        self._blame_left -= 1
        if not banned:
            self._cleared = False
        elif banned < len(bans):  # the view without the faulty sensor is never refuted
            # Bans run out one by one, and a sensor is no suspect because its own did so early.
            cleared = self._cleared | (bans > 0)
            self._cleared = bans > 0 if cleared.all() else cleared
            return worst, contradictions, np.flatnonzero(~self._cleared).tolist()
        return worst, contradictions, self._suspects() if leaning > _PERSISTENT else []

    def _suspects(self) -> list[int]:
        recent = self._evidence.ages <= self._recent
        persistent = (np.abs(self._evidence.lean) > _PERSISTENT) & recent
        troubled = (persistent & self._feeds).any(axis=1)
        if not troubled.any():
            return []
        sizes = self._evidence.size * (self._feeds & recent)
        strains = sizes.sum(axis=1)
        if not troubled.all():  # those without which the others agree
            relieved = ~troubled & persistent.diagonal() & (strains < np.median(strains) / 2)
            return np.flatnonzero(relieved).tolist()
        view = int(strains.argmin())
        self._blame(sizes[view])
        return sorted({self._blamed, view}) if self._faulty else [self._blamed]

    def _blame(self, sizes: Floats) -> None:
        """A false reading spoils the model beside it, so that its neighbours soon miss as much.
        The blame therefore stays where the trouble began, for as long as that sensor reports."""
        if self._blame_left <= 0 or sizes.max() > _FAR_WORSE * sizes[self._blamed]:
            self._blamed = int(sizes.argmax())
        elif self._evidence.ages[self._blamed] > 1:
            return
        self._blame_left = self._recent
        if self._blamed in self._warned:
            return
        self._warned.add(self._blamed)
        remedy = "Sensors(faulty=1) stays safe with one faulty sensor."
        if self._faulty:
            remedy = "Leaving out any one sensor does not end the contradictions."
        warn(
            "suspect_sensor",
            f"sensor {self._blamed} keeps contradicting the model, and the filter believes it, so "
            "safety is not assured. It or a neighbour is broken, or the model is wrong there. "
            f"Give NaN as a broken sensor's reading. {remedy}",
            stacklevel=5,
        )
