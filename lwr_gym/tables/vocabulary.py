"""What a header says its column holds."""

import re
from functools import lru_cache
from typing import NamedTuple

from lwr_gym.tables import units

MEASURED = ("flow", "speed", "density", "occupancy")
MAINLINE, ON_RAMP, OFF_RAMP = "mainline", "on-ramp", "off-ramp"
MISSING = frozenset({
    "", "nan", "na", "n/a", "n.a.", "k.a.", "null", "none", "nil", "\\n", "-", "--", "---", "–",
    "—", "?", ".", "unknown", "missing", "no data", "nodata", "no_data", "not available",
    "undefined", "invalid", "offline", "#n/a", "#value!", "#div/0!", "#num!", "#nv",
})  # fmt: skip
NUMBERED = 4  # the doubt of flow1, whose number need not be a lane's
AFFIXED = 5  # and of "Site 7 - Speed" or speed.15, whose affix may tell stations apart
_NAMES = {
    "time": "time timestamp datetime t tijd meetperiode zeit uhrzeit zeitstempel heure hora epoch",
    "date": "date datum fecha",
    "flow": "flow flowrate volume vol q intensity intensiteit intensidad debit verkehrsstarke",
    "speed": "speed velocity spd v snelheid geschwindigkeit vitesse velocidad",
    "density": "density k rho dichtheid dichte verkehrsdichte densite densidad",
    "occupancy": "occupancy occ belegung bezetting ocupacion",
    "position": "position pos x chainage distance positie",
    "station": "station detector sensor site location vds meetlocatie messstelle zahlstelle",
    "lane": "lane rijstrook fahrstreifen spur voie carril",
}
# Names that count only where no column has one of those above.
_RARER = {
    "date": r"report date",
    "time": r"(?:start|begin|unix|elapsed|sim) ?time(?: ?stamp)?|elapsed|begin|(?:dt|iso) ?8601",
    "flow": r"(?:agg|avg|total) ?(?:flow|volume)|flows|vols|volumes|vehicles|cars",
    "speed": r"(?:agg|avg|mean) ?speed|speeds|v ?(?:med|avg|mean|moy|gem)",
    "occupancy": r"(?:agg|avg) ?occ(?:upancy)?|occ(?:upancy)? (?:pct|percent)|occs|occupancies",
    "position": r"mileage|kilometrage",
    "station": r"(?:[fp]k |road )?(?:detector|det|station|sensor|site|link|edge|loop|vds)"
    r" ?(?:id|no|nr|number)|geographic address",
    "lane": r"(?:[fp]k )?lane ?(?:id|no|nr|num|number|index|name)",
    "lanes": r"(?:n|num|no|number|total)? ?(?:of )?lanes|lane count|(?:totaal )?aantal rijstroken",
    "kind": r"(?:(?:lane|station|detector) ?)?(?:type|kind)|specifieke baan",
    "direction": r"dir|direction|rijrichting",
    "freeway": r"fwy|freeway",
}
_KINDS = {
    MAINLINE: r"ml|ch|main ?(?:line|carriageway)?",
    ON_RAMP: r"or|on(?: ?ramp)?|ramp on|entrance(?: ramp)?|entry(?: slip road| ramp)?"
    r"|on ?slip|auffahrt|oprit|toerit",
    OFF_RAMP: r"fr|off(?: ?ramp)?|ramp off|exit(?: slip road| ramp)?|off ?slip|ausfahrt|afrit",
    "carpool": r"hv|hov|carpool",
    "other": r"ff|cd|ramp|rampe|slip(?: road)?|connector",
}
# Words that leave the meaning of a header as it is.
_FILLER = {
    "avg", "average", "mean", "gem", "mittlere", "moyenne", "media", "total", "all", "carriageway",
    "rijbaan", "traffic", "vehicle", "vehicles", "veh", "value", "rate", "measured", "observed",
    "local", "utc", "abs", "in", "of", "per", "kfz",
}  # fmt: skip
_ROLE_FILLER = {
    "time": {
        "date",
        "start",
        "begin",
        "from",
        "end",
        "ending",
        "stamp",
        "interval",
        "period",
        "day",
        "unix",
    },
    "position": {"location", "station", "detector", "marker"},
    "station": {"id", "no", "nr", "number", "name", "code"},
    "lane": {"id", "no", "nr", "number", "index"},
}
# Words that make it another quantity in the same unit.
_OTHER_QUANTITY = {
    "limit", "max", "maximum", "min", "minimum", "std", "sd", "stdev", "deviation", "variance",
    "percentile", "85", "free", "capacity", "critical", "jam", "truck", "trucks", "heavy", "hgv",
    "ramp", "onramp", "offramp", "error", "lane", "lanes", "sample", "samples", "reference", "wind",
}  # fmt: skip
_LANE_NUMBER = re.compile(r"\b(?:lane|ln|l) (\d+)\b")
_AFFIXES = re.compile(
    r"(.*(?: [-–|]|:) |[A-Za-z]+\d+[ _]+)?(.*?)(?:[._ ](?:[1236]0|15) ?(?:min)?)?"
)
_LANE_PLACES = {"left", "right", "middle", "centre", "center", "slow", "fast", "inner", "outer"}
_PERIOD_AS_TIME = re.compile(r"\d+ (?:minutes?|seconds?)")  # PeMS heads its times "5 Minutes"


class Meaning(NamedTuple):
    role: str
    doubt: int  # of two columns with one role, the one with less doubt is taken
    lane: str | None = None


@lru_cache(maxsize=4096)
def meaning(header: str) -> Meaning | None:
    if _names_period(header):
        return Meaning("time", 0)
    if header == "S":  # southbound, not seconds
        return None
    found = [match for role in _NAMES if (match := _as_role(role, header))]
    for role, name in _RARER.items():
        if re.fullmatch(name, units.split_unit(role, header)[1].strip()):
            found.append(Meaning(role, 3))
    # "vehicles per hour" is a flow before it is a time in hours.
    best = min(found, key=lambda match: (match.doubt, match.role not in MEASURED), default=None)
    if best and (best.doubt != 2 or best.lane):
        return best
    return _numbered(header) or best or _affixed(header)


def _affixed(header: str) -> Meaning | None:
    """A quantity behind the name of its site, or before the minutes that it covers."""
    parts = _AFFIXES.fullmatch(header)
    if (
        not parts
        or parts[2] == header
        or _OTHER_QUANTITY & set(units.words(parts[1] or "").split()) - {"lane"}
    ):
        return None
    found = meaning(parts[2])
    return found._replace(doubt=AFFIXED) if found and found.role in MEASURED else None


def _numbered(header: str) -> Meaning | None:
    if found := re.fullmatch(r"([^\d(]+)0?(\d)((?:[^\d.].*)?)", header):
        rest = meaning(f"{found[1]} {found[3]}")
        if rest and rest.role in MEASURED and rest.doubt in (0, 1, 3) and not rest.lane:
            return Meaning(rest.role, NUMBERED, found[2])
    return None


def is_per_lane(header: str) -> bool:
    """As veh/h/lane and flow_lane are. Mill Lane is a road."""
    text = units.words(header)
    if re.search(r"\bper (?:lane|ln)\b|\bv(?:eh)?p(?:h|m|km?)pl\b", text):
        return True
    before, _, last = text.rpartition(" ")
    if last not in ("lane", "ln") or not before:
        return False
    ending = before.split()[-3:]
    endings = [" ".join(ending[first:]) for first in range(len(ending))]
    return (
        re.search(r"(?i)/\s*(?:lane|ln)\b", header) is not None
        or ending[-1] in _LANE_PLACES | _FILLER
        or any((found := meaning(words)) and found.role in ("flow", "density") for words in endings)
    )


def unit_in(role: str, header: str) -> units.Unit | None:
    if role in ("occupancy", "share"):
        return units.PERCENT if re.search(r"(?i)%|percent|\bpct", header) else None
    if role == "time" and _names_period(header):
        return None  # "5 Minutes" says how often, and not in which unit
    return units.split_unit(role, header)[0]


def _names_period(header: str) -> bool:
    return _PERIOD_AS_TIME.fullmatch(units.words(header)) is not None


def quantity_in(title: str) -> str:
    """The one quantity that the name of a file or sheet mentions; empty if there is none."""
    words = {word.removesuffix("s") for word in units.words(title).split() if len(word) > 2}
    names = _NAMES | {"flow": f"{_NAMES['flow']} count"}
    found = [role for role in MEASURED if words & set(names[role].split())]
    return found[0] if len(found) == 1 else ""


def is_vehicle_class(header: str) -> bool:
    form = r"voertuigcategorie|vehicle (?:class|category|type)"
    return re.fullmatch(form, units.words(header)) is not None


def kind(cell: str) -> str | None:
    text = units.words(cell)
    return next((name for name, form in _KINDS.items() if re.fullmatch(form, text)), None)


def ramp_kind(lane: str) -> str | None:
    """Of a lane's name, such as 'onramp' or 'Exit lane 2'."""
    found = kind(re.sub(r"\blane\b|\d+", " ", units.words(lane)))
    return None if found in (MAINLINE, "carpool") else found


def _as_role(role: str, header: str) -> Meaning | None:
    unit, rest = units.split_unit(role, header)
    measured = role in MEASURED
    lane = _LANE_NUMBER.search(rest) if measured else None
    if lane:
        rest = rest.replace(lane[0], " ")
    elif measured and (unit or "per" in rest.split()):
        rest = re.sub(r" (?:lane|ln)$", " ", rest)  # veh/h/lane
    if role == "time" and rest == "time interval":
        return Meaning(role, 2)  # beside a clock, this numbers the intervals
    names, words = set(_NAMES[role].split()), set(rest.split())
    others = words - names - _FILLER - _ROLE_FILLER.get(role, set())
    is_named = bool(words & names)
    if not others and (is_named or unit):
        doubt = 0 if is_named and not words & {"end", "ending"} else 1
    elif measured and unit and is_named and not others & _OTHER_QUANTITY:
        doubt = 2
    else:
        return None
    return Meaning(role, doubt, lane[1] if lane else None)


def is_unit(cell: str) -> bool:
    """Whether a cell holds a unit and nothing else."""
    splits = (units.split_unit(role, cell) for role in units.SIZES)
    return any(unit and not rest.strip() for unit, rest in splits)
