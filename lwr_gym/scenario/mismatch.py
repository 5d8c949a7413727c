"""How what is known of a road falls short of the road itself."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from lwr_gym import checks
from lwr_gym.arrays import Floats
from lwr_gym.scenario.disturbances import check_share
from lwr_gym.scenario.places import Place, check_place
from lwr_gym.scenario.units import Density, Position, Steps

_LONGEST_DELAY = 10_000
_FINEST = 1000
_NARROWING_LEVELS = 5


@dataclass(frozen=True)
class Sensors:
    """The detectors through which a road is seen, and how wrong their readings may be.

    Give `sections` or `positions`. With neither, every cell has a sensor.

    Args:
        sections: The number of equal stretches that each report their mean density: their vehicles
            over their length times lanes.
        positions: Where point detectors stand, each reading its cell. On a network, pairs (link,
            distance).
        error: The most by which a reading is off, as a density. In an env, errors are uniform.
        delay: The age of a reading, in control steps.
        dropout: In an env, the probability that a reading is missing.
        faulty: 0, or 1 to allow that any one sensor reports anything. In an env, one sensor in each
            episode then sticks at 0, freezes or reads high, from a random step.
    """

    sections: int | None = None
    positions: Position[Sequence[Place] | None] = None
    error: Density[float] = 0.0
    delay: Steps[int] = 0
    dropout: float = 0.0
    faulty: int = 0

    def __post_init__(self) -> None:
        if self.sections is not None and self.positions is not None:
            raise ValueError("Sensors takes sections or positions, not both")
        if self.sections is not None:
            checks.settle(self, sections=checks.integer("sections", self.sections, 1))
        if self.positions is not None:
            given: Any = self.positions
            paired = isinstance(given, list | tuple) and any(np.iterable(x) for x in given)
            places = given if paired else checks.numbers("positions", given).tolist()
            positions = tuple(check_place("each of positions", place) for place in places)
            if not positions:
                raise ValueError("positions must name at least one detector")
            checks.settle(self, positions=positions)
        checks.settle(
            self,
            error=checks.number("error", self.error, 0.0),
            delay=checks.integer("delay", self.delay, 0, _LONGEST_DELAY),
            dropout=checks.number("dropout", self.dropout, 0.0, 1.0),
            faulty=checks.integer("faulty", self.faulty),
        )
        if self.faulty > 1:
            raise ValueError(
                f"faulty must be 0 or 1, not {self.faulty:,}: it counts the sensors that may lie "
                "at once. Give NaN as the reading of one that is known to be broken."
            )


@dataclass(frozen=True)
class Uncertainty:
    """How the true road differs from the model that the shield and the baselines use.

    With the scenario's flux f, the true one is s · j · f(u / j). Every episode draws s, j and the
    drops, and tells nobody. The shield reckons with the extremes of s and j, and the largest drops.

    Args:
        speed: s is uniform within 1 ± this share, which is at most 0.9.
        jam_density: The same for j.
        refine: The true road has this many cells for each of the model's.
        narrow: Whether the shield reckons only with those fluxes that fit the recent readings.
        drop: The range (least, most) from which each bottleneck's true drop is drawn, or a list
            with such a range for each. None keeps the model's.
        capacity: In place of `jam_density`: the capacity's factor, s · j, is uniform within 1 ±
            this share.
    """

    speed: float = 0.0
    jam_density: float = 0.0
    refine: int = 1
    narrow: bool = False
    drop: Any = None
    capacity: float = 0.0

    def __post_init__(self) -> None:
        checks.settle(
            self,
            speed=checks.number("speed", self.speed, 0.0, 0.9),
            jam_density=checks.number("jam_density", self.jam_density, 0.0, 0.9),
            refine=checks.integer("refine", self.refine, 1, _FINEST),
            narrow=checks.flag("narrow", self.narrow),
            drop=None if self.drop is None else _drop_ranges(self.drop),
            capacity=checks.number("capacity", self.capacity, 0.0, 0.9),
        )
        if self.capacity and (self.jam_density or self.narrow):
            other = "jam_density" if self.jam_density else "narrow"
            raise ValueError(f"Uncertainty cannot take both capacity and {other}. Leave one out.")
        if self.narrow and not (self.speed or self.jam_density):
            raise ValueError("narrow=True has nothing to narrow. Give speed or jam_density.")

    @property
    def _draws(self) -> bool:
        """Whether episodes differ by it. A finer grid is the same in each."""
        return self != Uncertainty(refine=self.refine)

    @property
    def _levels(self) -> list[list[float]]:
        """The values of s, and of j, that the shield's models have."""
        steps = np.linspace(-1, 1, _NARROWING_LEVELS if self.narrow else 2)
        return [np.unique(1 + share * steps).tolist() for share in (self.speed, self.jam_density)]

    @property
    def _models(self) -> list[tuple[float, float]]:
        """Their pairs (s, j)."""
        speeds, jams = self._levels
        if self.capacity:
            return [(s, (1 + side * self.capacity) / s) for s in speeds for side in (-1, 1)]
        return [(speed, jam) for speed in speeds for jam in jams]

    def _flux_factors(self, draws: Floats) -> tuple[Any, Any]:
        """s and j, from two numbers between −1 and 1."""
        speed, other = 1 + draws[0] * self.speed, 1 + draws[1] * (self.capacity or self.jam_density)
        return speed, other / speed if self.capacity else other


def _drop_ranges(given: Any) -> Any:
    def checked(pair: Any) -> tuple[float, float]:
        least, most = checks.span("the drop of Uncertainty", pair, low=0.0)
        check_share("the drop of Uncertainty", most)
        return least, most

    listed = isinstance(given, list | tuple | np.ndarray) and any(map(np.iterable, given))
    return tuple(map(checked, given)) if listed else checked(given)
