"""A scenario's units: in labels, and for a simulator of single vehicles."""

from dataclasses import dataclass
from typing import Annotated, Any, TypeVar

from lwr_gym.text import rough

# What a part's field measures, as in `start: Time[float]`. Its key and its unit in a scenario file
# follow from that. A Level is in the unit of the signal that it belongs to.
T = TypeVar("T")
Position = Annotated[T, "position"]
Length = Annotated[T, "length"]
Speed = Annotated[T, "speed"]
Time = Annotated[T, "time"]
Steps = Annotated[T, "steps"]
Density = Annotated[T, "density"]
Flow = Annotated[T, "flow"]
Level = Annotated[T, "level"]

USUAL_REACH_M = 500
METRES = {"m": 1.0, "km": 1000.0, "ft": 0.3048, "mi": 1609.344}
_LARGER = {"m": "km", "ft": "mi"}
_SECONDS = {"s": 1.0, "min": 60.0, "h": 3600.0}
_UNITS = {
    "position": "{length}",
    "time": "{time}",
    "density": "veh/{length}",
    "flow": "veh/{time}",
    "speed": "{length}/{time}",
    "vehicles": "veh",
    "distance": "veh·{length}",
    "delay": "veh·{time}",
    "functional": "veh²/{length}",
    "integral": "veh²·{time}/{length}",
}


@dataclass(frozen=True)
class Units:
    """The names of a scenario's units, which label its tables and pictures.

    They convert nothing, except for SUMO, which needs "m", "km", "ft" or "mi", and "s", "min" or
    "h".

    Args:
        length: Such as "km".
        time: Such as "h".
    """

    length: str
    time: str

    def __post_init__(self) -> None:
        if not (isinstance(self.length, str) and isinstance(self.time, str)):
            raise TypeError(f"units must be names such as 'km' and 'h', not {self}")


def unit(scenario: Any, quantity: str) -> str:
    return _UNITS[quantity].format(**vars(scenario.units)) if scenario.units else ""


def for_people(scenario: Any, quantity: str) -> tuple[float, str]:
    """A factor from the scenario's unit, and the unit that it leads to: minutes for a time, and
    otherwise hours, as in veh/h."""
    if scenario.units is None or scenario.units.time not in _SECONDS:
        return 1.0, unit(scenario, quantity)
    seconds, pattern = _SECONDS[scenario.units.time], _UNITS[quantity]
    if quantity == "time":
        return seconds / 60, "min"
    if quantity == "speed" and (larger := _LARGER.get(scenario.units.length)):
        return 3600 / seconds * METRES[scenario.units.length] / METRES[larger], f"{larger}/h"
    power = -1 if "/{time}" in pattern else int("{time}" in pattern)
    return (seconds / 3600) ** power, pattern.format(length=scenario.units.length, time="h")


def amount(scenario: Any, value: float, quantity: str) -> str:
    return f"{rough(value)} {unit(scenario, quantity)}".strip()


def label(scenario: Any, name: str, quantity: str) -> str:
    return f"{name} ({unit(scenario, quantity)})" if scenario.units else name


def spell_time(scenario: Any, time: float) -> str:
    """Hours in seconds too, as a scenario file gives them."""
    name = unit(scenario, "time")
    return f"{time:.4g} {name}".strip() + f" ({time * 3600:,.6g} s)" * (name == "h")


def seconds_in(units: Units | None) -> float:
    """The unit of time, or 0 if that is not known."""
    return _SECONDS.get(units.time, 0.0) if units else 0.0


def usual_reach(units: Units | None) -> float | None:
    """Of a bottleneck: 500 m, if the unit of length is known."""
    return USUAL_REACH_M / METRES[units.length] if units and units.length in METRES else None


def si_units(units: Units | None, purpose: str = "plant='sumo'") -> tuple[float, float]:
    """The unit of length in metres, and that of time in seconds."""
    if units is None or units.length not in METRES or units.time not in _SECONDS:
        raise ValueError(
            f"{purpose} needs a scenario in physical units, not units={units}: a length of "
            f"{', '.join(METRES)} and a time of {', '.join(_SECONDS)}. Use a scenario file or "
            "LWR/SumoJam-v0, or give units=Units('km', 'h') and a flux to match."
        )
    return METRES[units.length], _SECONDS[units.time]
