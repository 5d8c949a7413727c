"""A user's own safety bounds."""

from dataclasses import dataclass

from lwr_gym import checks
from lwr_gym.scenario.units import Position


@dataclass(frozen=True)
class Barrier:
    """A bound of its own for the stretch from `start` to `end`: u_bar² ≥ ∫u² dx over it.

    To bound the root-mean-square density by ρ, pass `u_bar` = ρ √(length × lanes).
    """

    start: Position[float]
    end: Position[float]
    u_bar: float

    def __post_init__(self) -> None:
        start = checks.number("start", self.start)
        end = checks.number("end", self.end)
        if end <= start:
            raise ValueError(f"a Barrier's end must lie after its start {start:g}, not at {end:g}")
        u_bar = checks.number("u_bar", self.u_bar, 1e-50, 1e50)
        checks.settle(self, start=start, end=end, u_bar=u_bar)
