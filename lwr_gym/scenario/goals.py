"""A user's own safety bounds."""

from dataclasses import dataclass

from lwr_gym import checks
from lwr_gym.scenario.places import Place, check_stretch
from lwr_gym.scenario.units import Position


@dataclass(frozen=True)
class Barrier:
    """A bound of its own for the stretch from `start` to `end`: u_bar² ≥ ∫u² dx over it.

    To bound the root-mean-square density by ρ, pass `u_bar` = ρ √(length × lanes).
    """

    start: Position[Place]
    end: Position[Place]
    u_bar: float

    def __post_init__(self) -> None:
        ends = check_stretch("a Barrier's", self.start, self.end)
        checks.settle(self, **ends, u_bar=checks.number("u_bar", self.u_bar, 1e-50, 1e50))
