"""The parts that stand along a road."""

from dataclasses import dataclass
from typing import Any

from lwr_gym import checks
from lwr_gym.scenario.disturbances import Signal, check_signal
from lwr_gym.scenario.units import Flow, Position


@dataclass(frozen=True)
class OnRamp:
    """An on-ramp that feeds the cell at `position`, with priority over the mainline.

    `flow` arrives, and at most `capacity` of it merges. A `metered` ramp adds an action: a boundary
    density whose demand caps the flow. On a ramp with a meter or with `storage`, the rest waits in
    a queue, and vehicles beyond `storage` count as spillback. Any other ramp turns the rest away,
    and reports it in `info["turned_away"]`.
    """

    position: Position[float]
    flow: Flow[Signal]
    metered: bool = False
    capacity: Flow[float | None] = None
    storage: float | None = None

    def __post_init__(self) -> None:
        checks.settle(
            self,
            position=checks.number("an OnRamp's position", self.position),
            flow=check_signal("an OnRamp's flow", self.flow),
            metered=checks.flag("metered", self.metered),
        )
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

    position: Position[float]
    share: float

    def __post_init__(self) -> None:
        position = checks.number("an OffRamp's position", self.position)
        checks.settle(self, position=position, share=_check_share("an OffRamp's share", self.share))


@dataclass(frozen=True)
class Bottleneck:
    """The capacity of the face nearest to `position` falls linearly by the share `drop`, as the
    cell before it goes from û to 1.5 û."""

    position: Position[float]
    drop: float = 0.1

    def __post_init__(self) -> None:
        position = checks.number("a Bottleneck's position", self.position)
        checks.settle(self, position=position, drop=_check_share("a Bottleneck's drop", self.drop))


def _check_share(name: str, value: Any) -> float:
    share = checks.number(name, value)
    if not 0 <= share < 1:
        raise ValueError(f"{name} must lie in [0, 1), not {share:g}. 12% is 0.12.")
    return share
