"""What an import takes from SUMO's files. All else is counted for the report, and goes no further.

So SUMO's tools, which get only what passes here, never see a name of a file to read or to write.
For a run of SUMO the details of driving pass too, and none of those names a file either.
"""

from collections import Counter, defaultdict
from collections.abc import Mapping
from fnmatch import fnmatchcase
from functools import cache
from pathlib import Path
from typing import NamedTuple

from lwr_gym import checks
from lwr_gym.importing.report import Report
from lwr_gym.importing.xml_files import parse
from lwr_gym.tables.xml_stream import Attributes, End, Start

_MOST_DEPTH, _MOST_LISTED = 64, 100


class Rule(NamedTuple):
    """An element's attributes, and as `<name>` the elements in it that have no rule.

    One that is in none of the three gets a warning. The last two may hold a `*`.
    """

    used: str
    harmless: str = ""  # cannot change the traffic
    driving: str = ""  # changes how vehicles drive, but not how many go where. A run takes it.


_ALWAYS_HARMLESS = "color name xmlns* xsi:*"
_DEFAULTS = {("departPos", "base"), ("departPos", "last"), ("departPos", "0")}
_DEFAULTS |= {("departPos", "0.00"), ("arrivalPos", "max"), ("scale", "1"), ("scale", "1.00")}
_ZONES = {
    "taz": Rule("id edges", "shape center fill <param>"),
    "tazSource": Rule("id weight"),
    "tazSink": Rule("id weight"),
}
# Only whether a light is ever red is used. The report names those whose programs are lost.
LIGHTS = {
    "tlLogic": Rule("id type programID offset", "*"),
    "phase": Rule("state duration", "*", "minDur maxDur next"),
}
# The elements that are details of driving.
_RIGHT_OF_WAY = {
    "request": Rule("index response foes cont"),
    "roundabout": Rule("nodes edges"),
    "prohibition": Rule("prohibitor prohibited"),
    "conflict": Rule("from to fromLane toLane startPos endPos"),
    "neigh": Rule("lane"),
    "stopOffset": Rule("value vClasses exceptions"),
}

NETWORK = {
    "net": Rule("version", "[!<]* <location>", "<roundabout> <prohibition>"),
    "type": Rule("id", "[!<]* <meso> <laneType>"),  # netconvert has copied these to the lanes
    "restriction": Rule("vClass speed"),
    "edge": Rule(
        "id function from to priority type crossingEdges distance",
        "shape length spreadType <param>",
        "bidi <stopOffset>",
    ),
    "lane": Rule(
        "id index allow disallow speed length shape",
        "width type *Shape <param>",
        "acceleration change* endOffset friction prefer <neigh> <stopOffset>",
    ),
    "junction": Rule(
        "id type x y incLanes intLanes",
        "z shape *Shape radius fringe <param>",
        "rightOfWay roundabout <request>",
    ),
    "connection": Rule(
        "from to fromLane toLane via tl linkIndex dir state allow disallow",
        "shape type length linkIndex2 <param>",
        "speed pass keepClear contPos visibility uncontrolled change* indirect <conflict>",
    ),
    **LIGHTS,
    **_ZONES,
}

TRIP_ENDS = {"from", "fromJunction", "fromTaz", "fromXY"}, {"to", "toJunction", "toTaz", "toXY"}
WAYPOINTS = TRIP_ENDS[0] | TRIP_ENDS[1] | {"via", "viaJunctions", "viaXY"}
DEFINING = ("vType", "vTypeDistribution", "route", "routeDistribution")
STOPPING_PLACES = ("busStop", "trainStop", "containerStop", "chargingStation", "parkingArea")
_DEPARTURE = Rule(
    f"id type route departEdge arrivalEdge {' '.join(WAYPOINTS)}",
    "line arrival routeLength personNumber containerNumber",
    "*Lane *Speed *PosLat insertionChecks",
)
_VEHICLE = _DEPARTURE._replace(used=f"{_DEPARTURE.used} depart")
_TIMING = "begin end number period vehsPerHour perHour probability"
_CAR_FOLLOWING = Rule(
    "tau sigma delta", "", "*ccel *ecel *Profile sigmaStep stepping startupDelay collision*"
)
_TOP = Rule(
    "",
    "<poi> <poly> <location> <*Detector> <inductionLoop> <instantInductionLoop> <edgeData> "
    "<laneData> <vTypeProbe> <routeProbe> <timedEvent>",
)
TRAFFIC = {
    **dict.fromkeys(("routes", "additional", "flows", "trips"), _TOP),
    "vType": Rule(
        "id refId probability vClass length minGap maxSpeed desiredMaxSpeed speedFactor speedDev "
        f"carFollowModel lanesCount {_CAR_FOLLOWING.used}",
        "guiShape *File emissionClass height mass *Capacity",
        f"{_CAR_FOLLOWING.driving} lc* jm* *Lat latAlignment laneChangeModel width impatience "
        "actionStepLength",
    ),
    "vTypeDistribution": Rule("id vTypes probabilities", "deterministic"),
    "route": Rule("id refId edges repeat probability", "cost savings exitTimes routeLength"),
    "routeDistribution": Rule("id routes probabilities", "last"),
    "interval": Rule("begin end", "id"),
    "vehicle": _VEHICLE,
    "trip": _VEHICLE,
    "flow": _DEPARTURE._replace(used=f"{_DEPARTURE.used} {_TIMING}"),
    "stop": Rule(f"edge lane startPos endPos {' '.join(STOPPING_PLACES)}", "friendlyPos actType"),
    **dict.fromkeys(STOPPING_PLACES, Rule("id lane startPos endPos friendlyPos", "*")),
    **dict.fromkeys(
        (f"carFollowing-{model}" for model in ("Krauss", "IDM", "IDMM", "EIDM", "W99", "ACC")),
        _CAR_FOLLOWING,
    ),
    **LIGHTS,
    **_ZONES,
}


class AllowList:
    def __init__(self, rules: Mapping[str, Rule], driving: bool = False) -> None:
        self._rules = rules = {**rules, **_RIGHT_OF_WAY} if driving else rules
        self._passes = cache(
            lambda tag, key: (
                key in rules[tag].used.split() or (driving and _matches(key, rules[tag].driving))
            )
        )
        self._unused = Counter[tuple[str, str]]()  # by the element, and what it holds

    def parse(self, path: Path, start: Start, end: End, skipped: Start | None = None) -> None:
        """`skipped` gets the elements that have no rule, but nothing inside them."""
        inside: list[str] = []  # "" for an element that is skipped

        def starts(tag: str, given: Attributes) -> None:
            if len(inside) > _MOST_DEPTH:
                raise ValueError("its elements are nested too deeply for a file of SUMO's")
            if tag == "include":
                raise ValueError("<include> is not followed. Remove it, and give that file too.")
            if inside and not inside[-1]:
                inside.append("")
            elif tag in self._rules:
                inside.append(tag)
                for key in [key for key in given if not self._passes(tag, key)]:
                    self._unused[tag, key] += (key, given.pop(key)) not in _DEFAULTS
                start(tag, given)
            else:
                key = f" {given.get('key', '')}" * (tag == "param")
                self._unused[inside[-1], f"<{tag}>{key}"] += 1
                inside.append("")
                if skipped:
                    skipped(tag, given)

        parse(path, starts, lambda tag: end(tag) if inside.pop() else None)

    def report_unused(self, files: str, report: Report) -> None:
        driving, others = Counter[tuple[str, str]](), Counter[tuple[str, str]]()
        for (tag, name), times in (+self._unused).items():
            rule = self._rules[tag]
            if not _matches(name, f"{rule.harmless} {_ALWAYS_HARMLESS}"):
                (driving if _matches(name, rule.driving) else others)[tag, name] = times
        if driving:
            report.left_out.append(f"Details of driving in {files}: {self._listed(driving)}.")
        if others:
            report.notes.add(
                "left_out",
                f"Not used, though it may change the traffic, in {files}: {self._listed(others)}.",
            )

    def _listed(self, unused: Counter[tuple[str, str]]) -> str:
        by_element = defaultdict(list)
        for (tag, name), times in unused.most_common(_MOST_LISTED):
            owner = "" if self._rules[tag] is _TOP else f"<{tag}>'s "
            by_element[owner].append(f"{checks.printable(name[:60])} ({times:,})")
        more = [f"and {len(unused) - _MOST_LISTED:,} more"] * (len(unused) > _MOST_LISTED)
        return "; ".join([owner + ", ".join(names) for owner, names in by_element.items()] + more)


def _matches(name: str, patterns: str) -> bool:
    return any(fnmatchcase(name.split()[0], pattern) for pattern in patterns.split())
