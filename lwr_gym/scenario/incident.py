"""Lanes that close for a while."""

import warnings
from dataclasses import dataclass

import numpy as np

from lwr_gym import checks
from lwr_gym.arrays import Floats
from lwr_gym.scenario.places import Place, check_place
from lwr_gym.scenario.units import Position, Time


@dataclass(frozen=True)
class Incident:
    """It closes `lanes` at the face nearest to `position`, which has the capacity of the rest.

    It begins at `start` after the episode's start and lasts for `duration`. Each is a number, or a
    range (least, most) from which every episode draws uniformly; it happens with `probability`.
    Agents and the shield know an `announced` one from the first step. They learn of any other, and
    of its end, when it begins.
    """

    position: Position[Place]
    lanes: float
    start: Time[float | tuple[float, float]]
    duration: Time[float | tuple[float, float]]
    announced: bool = False
    probability: float = 1.0

    def __post_init__(self) -> None:
        checks.settle(
            self,
            position=check_place("an Incident's position", self.position),
            lanes=checks.positive("an Incident's lanes", self.lanes),
            start=checks.span("an Incident's start", self.start, low=0.0),
            duration=checks.span("an Incident's duration", self.duration, low=0.0),
            announced=checks.flag("announced", self.announced),
            probability=checks.number("an Incident's probability", self.probability, 0.0, 1.0),
        )

    def _sample(self, rng: np.random.Generator, start: float, dt: float, steps: int) -> Floats:
        """The closed lanes in each step. As a Schedule is, it is read at the step's start."""
        begin, duration, chance = rng.uniform(*np.array([self.start, self.duration, (0, 1)]).T)
        if np.min(self.start) >= steps * dt:
            warnings.warn(
                f"an Incident with start={self.start} never comes: the episode ends before. Its "
                "times are in the scenario's unit, as horizon is.",
                stacklevel=1,
            )
        since = (np.arange(steps) + 1e-6) * dt - begin
        return self.lanes * ((since >= 0) & (since < duration) & (chance < self.probability))
