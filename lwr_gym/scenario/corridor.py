"""The parts that stand along a road."""

from dataclasses import dataclass

import numpy as np

from lwr_gym import checks
from lwr_gym.arrays import Floats
from lwr_gym.scenario.disturbances import Signal, check_share, check_signal
from lwr_gym.scenario.places import Place, check_place, check_stretch
from lwr_gym.scenario.units import Flow, Position, Speed, Time


@dataclass(frozen=True)
class OnRamp:
    """An on-ramp that feeds the cell at `position`, with priority over the mainline.

    `flow` arrives, and at most `capacity` of it merges. A `metered` ramp adds an action: a boundary
    density whose demand caps the flow. On a ramp with a meter or with `storage`, the rest waits in
    a queue, and vehicles beyond `storage` count as spillback. Any other ramp turns the rest away,
    and reports it in `info["turned_away"]`. No setting of the meter lets less than `min_rate` by.
    """

    position: Position[Place]
    flow: Flow[Signal]
    metered: bool = False
    capacity: Flow[float | None] = None
    storage: float | None = None
    min_rate: Flow[float] = 0.0

    def __post_init__(self) -> None:
        checks.settle(
            self,
            position=check_place("an OnRamp's position", self.position),
            flow=check_signal("an OnRamp's flow", self.flow),
            metered=checks.flag("metered", self.metered),
            min_rate=checks.number("an OnRamp's min_rate", self.min_rate, 0.0),
        )
        if self.min_rate and not self.metered:
            raise ValueError("an OnRamp's min_rate needs a meter. Add metered=True, or remove it.")
        if self.capacity is not None:
            checks.settle(self, capacity=checks.positive("an OnRamp's capacity", self.capacity))
        if self.storage is not None:
            checks.settle(self, storage=checks.number("an OnRamp's storage", self.storage, 0.0))

    @property
    def _queued(self) -> bool:
        return self.metered or self.storage is not None


@dataclass(frozen=True)
class OffRamp:
    """`share` of the flow leaves at the face nearest to `position`, first in, first out."""

    position: Position[Place]
    share: Signal

    def __post_init__(self) -> None:
        position = check_place("an OffRamp's position", self.position)
        checks.settle(self, position=position, share=check_share("an OffRamp's share", self.share))


@dataclass(frozen=True)
class Bottleneck:
    """The capacity of the face nearest to `position` falls linearly by the share `drop`, as the
    cell before it goes from û to 1.5 û."""

    position: Position[Place]
    drop: float = 0.1

    def __post_init__(self) -> None:
        position = check_place("a Bottleneck's position", self.position)
        drop = check_share("a Bottleneck's drop", checks.number("a Bottleneck's drop", self.drop))
        checks.settle(self, position=position, drop=drop)


@dataclass(frozen=True)
class SpeedLimit:
    """A sign that adds an action: a speed v from `lowest` up to the road's own, which is no limit.

    From `start` to `end`, each moved to the nearest face, the flux is then min(f(u), v u).
    """

    start: Position[Place]
    end: Position[Place]
    lowest: Speed[float]

    def __post_init__(self) -> None:
        lowest = checks.scale("a SpeedLimit's lowest", self.lowest)
        checks.settle(self, **check_stretch("a SpeedLimit's", self.start, self.end), lowest=lowest)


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
        since = (np.arange(steps) + 1e-6) * dt - begin
        return self.lanes * ((since >= 0) & (since < duration) & (chance < self.probability))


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
