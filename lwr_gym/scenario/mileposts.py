"""The positions that the signs along a road show, as against those from its inlet."""

from dataclasses import dataclass
from typing import Any

from lwr_gym import checks
from lwr_gym.scenario.places import Place, check_place
from lwr_gym.scenario.units import METRES, Position, unit


@dataclass(frozen=True)
class Milepost:
    """What a road's own markers read at one place. Tables and pictures then give positions so.

    It changes no result, and you still give every position from the inlet. A corridor takes one,
    and a network one for each link.

    Args:
        position: Where it stands. On a network, (link, distance).
        reads: The marker's number there.
        falling: Whether the numbers fall in the direction of travel.
        unit: "km", "mi", "m" or "ft". None is the scenario's unit of length.
    """

    position: Position[Place]
    reads: float
    falling: bool = False
    unit: str | None = None

    def __post_init__(self) -> None:
        checks.choice("a Milepost's unit", self.unit, [None, *METRES])
        checks.settle(
            self,
            position=check_place("a Milepost's position", self.position),
            reads=checks.number("what a Milepost reads", self.reads, -1e9, 1e9),
            falling=checks.flag("falling", self.falling),
        )

    @property
    def _link(self) -> str | None:
        return self.position[0] if isinstance(self.position, tuple) else None

    def _at(self, along: Any, length_unit: str) -> Any:
        """What it reads so far along its road or link, which is measured in `length_unit`."""
        own = self.position[1] if isinstance(self.position, tuple) else self.position
        size = METRES[length_unit] / METRES[self.unit] if self.unit else 1.0
        return self.reads + (along - own) * (-size if self.falling else size)

    def _spell(self, along: float, length_unit: str) -> str:
        """Such as "km 13.7". A distance from the inlet has its unit behind it."""
        name = self.unit or length_unit
        digits = {"km": 2, "mi": 2, "m": 0, "ft": 0}.get(name, 4)
        number = f"{round(self._at(along, length_unit), digits) + 0.0:,.12g}"
        if name in ("km", "mi"):
            return f"{'km' if name == 'km' else 'mile'} {number}"
        return f"{number} {name}".strip()


def post_on(scenario: Any, link: str | None) -> Milepost | None:
    """That of a link, or with None that of a corridor."""
    return next((post for post in scenario.mileposts if post._link == link), None)


def marker_at(scenario: Any, place: Place) -> str | None:
    """What the markers read there, if the road has any."""
    link, along = place if isinstance(place, tuple) else (None, place)
    post = post_on(scenario, link)
    return post._spell(along, unit(scenario, "position")) if post else None
