"""What the user may say about the files."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field

from lwr_gym import checks
from lwr_gym.tables import units
from lwr_gym.tables.formats.table import Dialect

ROLES = ("time", "date", "flow", "speed", "density", "occupancy", "position", "lane")
QUANTITIES = ("flow", "speed", "density")
Names = str | int | Sequence[str | int]


@dataclass(frozen=True)
class Options(Dialect):
    """How to read the files. `calibrate` describes each field."""

    time: Names | None = None
    date: Names | None = None
    flow: Names | None = None
    speed: Names | None = None
    density: Names | None = None
    position: Names | None = None
    lane: Names | None = None
    flow_unit: str | None = None
    speed_unit: str | None = None
    density_unit: str | None = None
    position_unit: str | None = None
    time_unit: str | None = None
    where: Mapping[str, str | float | Sequence[str | float]] = field(default_factory=dict)
    stations: Mapping[str, float | None] = field(default_factory=dict)
    occupancy: Names | None = None
    vehicle_length: float | None = None
    lanes: int | None = None
    ignore: Names = ()
    sheet: str | Sequence[str] | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        for role in units.SIZES:
            if (unit := getattr(self, f"{role}_unit")) is not None:
                units.named(role, unit)
        if self.lanes is not None:
            checks.integer("lanes", self.lanes, 1, 20)
        if self.vehicle_length is not None:
            checks.number("vehicle_length, in metres,", self.vehicle_length, 2, 20)
        for name, example in (("where", "{'lane': 1}"), ("stations", "{'A': 13.7, 'B': None}")):
            if not isinstance(getattr(self, name), Mapping):
                raise TypeError(f"{name} must be a dict, such as {example}")
        for station, km in self.stations.items():
            if km is not None:
                checks.number(f"the position of station {station!r}", km)


def several(given: Names | None) -> list[str | int]:
    """An option that may be repeated, as a list."""
    if given is None:
        return []
    return [given] if isinstance(given, str) or not isinstance(given, Iterable) else list(given)
