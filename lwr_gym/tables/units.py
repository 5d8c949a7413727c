"""Units as headers spell them, and their size in veh/h, km/h, veh/km, km and seconds."""

import math
import re
import unicodedata
from functools import lru_cache
from typing import NamedTuple

from lwr_gym import checks

HOUR, DAY, MILE = 3600.0, 86_400.0, 1.609344

# A count has no size of its own: it is per interval of the time column.
FLOW = {"veh/h": 1.0, "count": None}
SPEED = {"km/h": 1.0, "mph": MILE, "m/s": 3.6}
DENSITY = {"veh/km": 1.0, "veh/mi": 1 / MILE, "veh/m": 1000.0}
POSITION = {"km": 1.0, "mi": MILE, "m": 0.001}
TIME = {"s": 1.0, "min": 60.0, "h": HOUR, "day": DAY}
DENSITY_OF_SPEED = {"km/h": "veh/km", "mph": "veh/mi", "m/s": "veh/m"}
# Beyond any freeway: a higher value is an error code, or in another unit.
PLAUSIBLE = {"flow": 40_000.0, "speed": 250.0, "density": 3000.0, "occupancy": 1.0, "share": 1.0}


class Unit(NamedTuple):
    name: str
    size: float | None
    per_lane: bool = False

    @property
    def period(self) -> float | None:
        """The seconds of veh/15min, which is a count. veh/h and veh/min are rates."""
        return HOUR / self.size if self.size and re.search(r"\d", self.name) else None


PERCENT = Unit("%", 0.01)
WITH_UNIT = r"^((?:[Kk][Mm])?)\s*([-+]?[.,]?\d[\d.,]*)\s*((?:[^\W\d_]|%).*|)$"


_VEHICLES = r"(?:veh(?:icles?|icules?|s)?|cars?|kfz|fz|m?vtg?|flows?|volumes?|counts?)(?!s\b)"
_PER = r" ?(?:per |p )?"
_KM, _MI, _M = r"(?:km|kilomet(?:er|re)s?)", r"(?:mi|miles?)", r"(?:m|met(?:er|re)s?)"
_S, _MIN, _H = r"(?:s|secs?|seconds?)", r"(?:mins?|minutes?)", r"(?:h|hrs?|hours?|u|uur|std)"
_PER_PERIOD = re.compile(rf"\b{_VEHICLES}{_PER}(\d+)? ?(?:({_S})|({_MIN})|({_H}))\b")
# Second Avenue and 101 S are roads, and no seconds.
_ROAD_NAME = re.compile(
    r"(?<!/)(?<!/ )(?<![Pp]er )\b(?:[HMSU]|Mile|Second) "
    r"(?:St|Street|Ave|Avenue|Rd|Road|Blvd|Boulevard|Drive|Way)\b"
)
_SOUTHBOUND = re.compile(r"(?<=[a-z] )(?<![Pp]er )\d+[ -]?S\b")
_SPELLINGS = {
    "flow": {"veh/h": r"v(?:eh)?ph(?:pl)?|hourly", "count": r"counts?"},
    "speed": {
        "km/h": rf"{_KM}{_PER}{_H}|km?ph",
        "mph": rf"mph|{_MI}{_PER}{_H}",
        "m/s": rf"{_M}(?: per | |p){_S}",
    },
    "density": {
        "veh/km": rf"(?:{_VEHICLES}{_PER}|per ){_KM}|vpkm?",
        "veh/mi": rf"(?:{_VEHICLES}{_PER}|per ){_MI}|vpm(?:i|pl)",
        "veh/m": rf"{_VEHICLES}{_PER}{_M}",
    },
    "position": {"km": _KM, "mi": rf"{_MI}|post ?mile|mile ?(?:post|marker)|abs pm", "m": _M},
    "time": {"s": _S, "min": _MIN, "h": r"h|hrs?|hours?", "day": r"days"},
}
SIZES: dict[str, dict[str, float] | dict[str, float | None]] = {
    "flow": FLOW,
    "speed": SPEED,
    "density": DENSITY,
    "position": POSITION,
    "time": TIME,
}


@lru_cache(maxsize=4096)
def words(header: str) -> str:
    """Lower-case words without accents or punctuation: 'AvgSpeed_(km/h)' is 'avg speed km h'."""
    text = unicodedata.normalize("NFKD", header)
    text = "".join(letter for letter in text if not unicodedata.combining(letter))
    text = re.sub(r"(?<=[a-z]{3})(?=[A-Z])", " ", text)
    return " ".join(re.findall(r"[^\W\d_]+|\d+", text.casefold()))


@lru_cache(maxsize=4096)
def split_unit(role: str, header: str) -> tuple[Unit | None, str]:
    """The unit that a header states for this role, and the header's other words."""
    text = words(_SOUTHBOUND.sub("road", _ROAD_NAME.sub("road", header)))
    period = _PER_PERIOD.search(text) if role == "flow" else None
    # "Flow S" is southbound, and "volume min" a minimum.
    divided = re.search(r"(?i)/ ?(?:s|min)\b", header)
    if period and (divided or not re.fullmatch(r"[fvc][lo]\w+ (?:s|min)", period[0])):
        name = "s" if period[2] else "min" if period[3] else "h"
        seconds = int(period[1] or 1) * TIME[name]
        if seconds:
            label = f"veh/{period[1]} {name}" if period[1] else f"veh/{name}"
            return Unit(label, HOUR / seconds), text.replace(period[0], " ")
    for name, spelling in _SPELLINGS.get(role, {}).items():
        rest, found = re.subn(rf"\b(?:{spelling})\b", " ", text)
        if found:
            return named(role, name), rest
    return None, text


def named(role: str, name: str) -> Unit:
    """An option's unit, such as mph, veh/5min or count/lane."""
    per_lane = role in ("flow", "density") and str(name).endswith("/lane")
    plain = name.removesuffix("/lane") if per_lane else name
    if role == "flow" and (period := re.fullmatch(r"veh/([1-9]\d*)? ?(s|min|h)", str(plain))):
        return Unit(plain, HOUR / (int(period[1] or 1) * TIME[period[2]]), per_lane)
    checks.choice(f"{role}_unit", plain, SIZES[role])
    return Unit(plain, SIZES[role][plain], per_lane)


def reconcile(stated: Unit | None, given: Unit) -> tuple[Unit, bool]:
    """The unit to read in, and whether the user's agrees with the file's.

    Where one says that it is a count, the other may say per how long.
    """
    if stated and stated.period and given.size is None:
        return stated._replace(per_lane=given.per_lane), True
    if stated is None or (stated.size is None and given.period):
        return given, True
    return given, math.isclose(stated.size or 0, given.size or 0)


@lru_cache(maxsize=1024)
def spelt(role: str, text: str) -> Unit | None:
    """The unit that is all of `text`, as in a cell."""
    if role in ("occupancy", "share"):
        return PERCENT if text.strip().casefold() in ("%", "percent", "pct") else None
    if role == "flow" and re.fullmatch(_VEHICLES, words(text)):
        return named(role, "count")
    unit, rest = split_unit(role, text)
    return None if rest.strip() else unit


def in_cell(role: str, cell: str) -> Unit | None:
    """The unit of a cell such as '90 km/h' or 'km 13.7'."""
    found = re.fullmatch(WITH_UNIT, cell)
    return spelt(role, found[1] + found[3]) if found else None


def has_unit(cell: str) -> bool:
    """PeMS heads its times '5 Minutes', and counts are headed '15 min', so times do not count."""
    roles = ("flow", "speed", "density", "position", "share")
    return cell[:1].isdigit() and any(in_cell(role, cell) for role in roles)
