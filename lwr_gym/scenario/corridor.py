"""The parts that stand along a road."""

import unicodedata
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from lwr_gym import checks
from lwr_gym.arrays import Floats
from lwr_gym.limits import MAX_NAME
from lwr_gym.scenario.disturbances import Signal, check_share, check_signal
from lwr_gym.scenario.places import Place, check_place, check_stretch, spell
from lwr_gym.scenario.units import Flow, Length, Position, Speed, Time

_RULES = ("max_rate", "max_wait", "max_queue")


class DefaultName(str):
    """A name that nobody chose, such as a column's. It gives way if another part has it too."""


def _name() -> Any:
    """A road with other names is the same road, so a name is not compared."""
    return field(default=None, kw_only=True, compare=False)


def _check_name(part: Any) -> None:
    """Keep it as one line of text, spelled the same way whatever keyboard it came from."""
    if (name := part.name) is None:
        return
    whose = f"the name of each {type(part).__name__}"
    if not isinstance(name, str):
        raise TypeError(f"{whose} must be a text in quotes, not {checks.quote(name)}")
    line = " ".join(checks.printable(unicodedata.normalize("NFC", name)).split())
    if isinstance(name, DefaultName):
        checks.settle(part, name=DefaultName(line[:MAX_NAME].strip()) or None)
    elif 0 < len(line) <= MAX_NAME:
        checks.settle(part, name=line)
    else:
        raise ValueError(f"{whose} must have 1 to {MAX_NAME} letters, not {checks.quote(name)}")


@dataclass(frozen=True)
class OnRamp:
    """An on-ramp, whose vehicles merge with priority over the mainline.

    On a ramp with a meter or with `storage`, those that cannot merge wait in a queue. Any other
    ramp turns them away, and reports that in `info["turned_away"]`.

    Args:
        position: Where it joins. It feeds the cell there. On a network, (link, distance).
        flow: The vehicles that arrive per time: a number, a `Schedule`, `Pulses` or a `Peak`.
        metered: Whether it has a meter, a signal that limits the flow. That adds an action: a
            density, which lets by at most the flow that traffic of that density can send.
        capacity: The most flow that merges. With None the ramp sets no limit, and a meter lets by
            at most one lane's capacity. Above one lane's, it scales all of the meter's flows.
        storage: How many vehicles the ramp holds. More still wait, but count as spillback into the
            streets. With None there is never spillback.
        min_rate: The flow that the meter lets by at its lowest setting.
        max_rate: The most that it lets by while it is on. Asking for more turns it off, and the
            ramp then runs at its `capacity`.
        max_wait: The longest time that a vehicle may wait. The meter lets by what that takes,
            whatever is asked of it and above `max_rate` too, as far as the road has room.
        max_queue: The most vehicles that may wait, likewise.
        name: What tables, pictures and messages call it. With None they give its position.
    """

    position: Position[Place]
    flow: Flow[Signal]
    metered: bool = False
    capacity: Flow[float | None] = None
    storage: float | None = None
    min_rate: Flow[float] = 0.0
    max_rate: Flow[float | None] = None
    max_wait: Time[float | None] = None
    max_queue: float | None = None
    name: str | None = _name()

    def __post_init__(self) -> None:
        _check_name(self)
        checks.settle(
            self,
            position=check_place("an OnRamp's position", self.position),
            flow=check_signal("an OnRamp's flow", self.flow),
            metered=checks.flag("metered", self.metered),
            min_rate=checks.number("an OnRamp's min_rate", self.min_rate, 0.0),
        )
        if self.capacity is not None:
            checks.settle(self, capacity=checks.positive("an OnRamp's capacity", self.capacity))
        if self.storage is not None:
            checks.settle(self, storage=checks.number("an OnRamp's storage", self.storage, 0.0))
        self._check_rules()

    def _check_rules(self) -> None:
        name = f" {checks.quote(self.name)}" if self.name else ""
        ramp = f"the OnRamp{name} at {spell(self.position)}"
        rules = [rule for rule in _RULES if getattr(self, rule) is not None]
        for rule in rules:
            value = checks.scale(f"the {rule} of {ramp}", getattr(self, rule), rule == "max_queue")
            checks.settle(self, **{rule: value})
        if not self.metered and (given := ["min_rate"] * bool(self.min_rate) + rules):
            raise ValueError(
                f"on {ramp}, {given[0]} needs a meter. Add metered=True, or remove it."
            )
        if self.max_rate is not None and self.max_rate < self.min_rate:
            raise ValueError(
                f"the max_rate of {ramp}, {self.max_rate:g}, lies below its min_rate, "
                f"{self.min_rate:g}. Raise the one, or lower the other."
            )

    @property
    def _ruled(self) -> bool:
        return any(getattr(self, rule) is not None for rule in _RULES)

    @property
    def _overruled(self) -> bool:
        """Whether its queue can open its meter."""
        return self.max_wait is not None or self.max_queue is not None

    @property
    def _queued(self) -> bool:
        return self.metered or self.storage is not None


@dataclass(frozen=True)
class OffRamp:
    """An off-ramp, at which a share of the traffic leaves.

    Vehicles keep their order, so a jam on the mainline also holds back those that want to leave.

    Args:
        position: Where it leaves, moved to the nearest boundary between cells. On a network, (link,
            distance).
        share: The part of the flow that leaves, from 0 to below 1: a number, a `Schedule`, `Pulses`
            or a `Peak`.
        name: What tables, pictures and messages call it. With None they give its position.
    """

    position: Position[Place]
    share: Signal
    name: str | None = _name()

    def __post_init__(self) -> None:
        _check_name(self)
        position = check_place("an OffRamp's position", self.position)
        checks.settle(self, position=position, share=check_share("an OffRamp's share", self.share))


@dataclass(frozen=True)
class Bottleneck:
    """A place that passes less traffic once a jam forms before it: a capacity drop.

    Args:
        position: Where it is, moved to the nearest boundary between cells. On a network, (link,
            distance).
        drop: The share of its capacity that it loses, from 0 to below 1. The loss grows linearly as
            the road before it goes from the critical density to 1.5 times that.
        reach: The length of road before it whose mean density counts. 500 m is usual. None is one
            cell, so that a finer grid is another road.
        name: What tables, pictures and messages call it. With None they give its position.
    """

    position: Position[Place]
    drop: float = 0.1
    reach: Length[float | None] = None
    name: str | None = _name()

    def __post_init__(self) -> None:
        _check_name(self)
        position = check_place("a Bottleneck's position", self.position)
        drop = check_share("a Bottleneck's drop", checks.number("a Bottleneck's drop", self.drop))
        checks.settle(self, position=position, drop=drop)
        if self.reach is not None:
            checks.settle(self, reach=checks.scale("a Bottleneck's reach", self.reach))


@dataclass(frozen=True)
class SpeedLimit:
    """A sign with a variable speed limit, which adds an action.

    The action sets a speed v from `lowest` up to the road's own, which is no limit. Under the sign,
    the flow at the density u is min(f(u), v u), where f is the flux.

    Args:
        start: Where the limit begins, moved to the nearest boundary between cells. On a network,
            (link, distance).
        end: Where it ends, likewise, and on the same link.
        lowest: The lowest speed that the sign can show, in length per time.
        name: What tables, pictures and messages call it. With None they give its position.
    """

    start: Position[Place]
    end: Position[Place]
    lowest: Speed[float]
    name: str | None = _name()

    def __post_init__(self) -> None:
        _check_name(self)
        lowest = checks.scale("a SpeedLimit's lowest", self.lowest)
        checks.settle(self, **check_stretch("a SpeedLimit's", self.start, self.end), lowest=lowest)


@dataclass(frozen=True)
class Incident:
    """An accident or roadworks, which closes lanes at one place for a while.

    That place then has the capacity of the lanes left open. `start` and `duration` are each a
    number, or a range (least, most) from which every episode draws uniformly.

    Args:
        position: Where it is, moved to the nearest boundary between cells. On a network, (link,
            distance).
        lanes: How many lanes it closes. It may be a fraction.
        start: The time from the episode's start until it begins.
        duration: The time that it lasts, at least one `control_interval`.
        announced: Whether agents and the shield know it from the first step. Otherwise they learn
            of it, and of its end, when it begins.
        probability: The chance that it happens in an episode.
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
        """The closed lanes in each step. It is read at the step's start."""
        begin, duration, chance = rng.uniform(*np.array([self.start, self.duration, (0, 1)]).T)
        since = (np.arange(steps) + 1e-6) * dt - begin
        return self.lanes * ((since >= 0) & (since < duration) & (chance < self.probability))


@dataclass(frozen=True)
class Barrier:
    """A safety bound on one stretch of the road, besides that on the whole road.

    The stretch is safe while the integral of the squared density over its lanes, ∫u² dx, is at most
    u_bar².

    Args:
        start: Where the stretch begins. On a network, (link, distance).
        end: Where it ends.
        u_bar: The bound. To bound the root-mean-square density by ρ, pass ρ √(length × lanes).
    """

    start: Position[Place]
    end: Position[Place]
    u_bar: float

    def __post_init__(self) -> None:
        ends = check_stretch("a Barrier's", self.start, self.end)
        checks.settle(self, **ends, u_bar=checks.number("u_bar", self.u_bar, 1e-50, 1e50))
