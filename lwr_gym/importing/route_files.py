"""Reading route files: what they define, and who departs when with which plan."""

import math
from collections import Counter, defaultdict
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple
from xml.etree.ElementTree import Element, SubElement, tostring

from lwr_gym import checks
from lwr_gym.importing.allow_list import (
    DEFINING,
    STOPPING_PLACES,
    TRAFFIC,
    TRIP_ENDS,
    WAYPOINTS,
    AllowList,
)
from lwr_gym.importing.report import Report, some
from lwr_gym.importing.sumo_tools import ANY_EDGE
from lwr_gym.importing.xml_files import number
from lwr_gym.tables.units import DAY
from lwr_gym.tables.xml_stream import Attributes
from lwr_gym.text import counted

_DEPARTING = ("vehicle", "trip", "flow")
_WALKING = ("person", "personFlow", "container", "containerFlow")
_AT_ONCE = ("begin", "now")
_TRIGGERED = ("triggered", "containerTriggered", "split")
Pairs = tuple[tuple[str, str], ...]  # attributes, in a form that can be a key
Row = tuple[float, float, float]  # begin, end, vehicles


class EdgeList(NamedTuple):
    edges: str
    laps: int


class Trip(NamedTuple):
    waypoints: Pairs
    stops: tuple[Pairs, ...]


class Plan(NamedTuple):
    """All that a vehicle is given, but its time."""

    way: str | EdgeList | Trip  # a name is that of a route or a distribution
    type: str
    depart_edge: str
    arrival_edge: str


class RouteFiles:
    def __init__(self, paths: Sequence[Path], report: Report) -> None:
        self.paths = paths
        self.departures: dict[Plan, list[Row]] = defaultdict(list)
        self.routes: dict[str, EdgeList] = {}
        self.places: list[Element] = []  # zones and stops
        self.lights: list[Element] = []
        self._definitions: dict[bytes, Element] = {}  # by their text: files may repeat them
        self._open: list[Element] = []
        self._ids = Counter[tuple[bool, str]]()
        self._endless, self._triggered, self._unsorted = 0, 0, dict[str, float]()
        allowed = AllowList(TRAFFIC)
        for path in paths:
            self._latest = 0.0
            allowed.parse(path, self._start, self._end, self._skipped)
        if repeated := {name for (_, name), times in self._ids.items() if times > 1}:
            raise ValueError(
                f"more than one vehicle or flow is named {some(repeated)}. Give each file once, "
                "and either the trips or the routes made from them."
            )
        allowed.report_unused("the route files", report)
        self._report(report)

    @property
    def definitions(self) -> list[Element]:
        return list(self._definitions.values())

    def _report(self, report: Report) -> None:
        if self._endless:
            report.assumed.append(
                f"{counted(self._endless, 'flow')} without an end: 24 h, as in SUMO."
            )
        if self._triggered:
            report.notes.add(
                "left_out",
                f"Left out {counted(self._triggered, 'departure')} triggered by a passenger or "
                "load.",
            )
        if self._unsorted:
            report.notes.add(
                "left_out",
                f"A route file is not sorted by time, so {some(self._unsorted)} with "
                f"{counted(sum(self._unsorted.values()), 'vehicle')} never departs, as in SUMO. "
                "Its tools/route/sort_routes.py sorts the file.",
            )

    def _start(self, tag: str, given: Attributes) -> None:
        if tag.startswith("carFollowing-"):  # an older spelling
            self._open[-1].attrib.update(given, carFollowModel=tag.removeprefix("carFollowing-"))
        self._open.append(Element(tag, given))

    def _skipped(self, tag: str, given: Attributes) -> None:
        when = given.get("depart", given.get("begin", "0"))
        if tag in _WALKING and when not in _TRIGGERED:
            self._in_order(_seconds(when))

    def _end(self, tag: str) -> None:
        element = self._open.pop()
        if not self._open:
            return
        outer = self._open[-1]
        if tag in _DEPARTING:
            self._depart(
                element, (outer.attrib if outer.tag == "interval" else {}) | element.attrib
            )
        elif len(self._open) > 1 and outer.tag != "interval":
            outer.append(element)
        elif tag in DEFINING:
            self._define(element)
        elif tag == "tlLogic":
            self.lights.append(element)
        elif tag == "taz" or tag in STOPPING_PLACES:
            self.places.append(element)

    def _define(self, element: Element) -> None:
        """SUMO gets each route as a name alone, and no element but types and routes."""
        name, defined = element.attrib["id"], Element(element.tag, element.attrib)
        if element.tag == "route":
            edges, defined.attrib = _edge_list(element.attrib), {"id": name, "edges": ANY_EDGE}
            if self.routes.setdefault(name, edges) != edges:
                raise ValueError(f"two routes are named {checks.quote(name)}. Rename one.")
        elif element.tag == "routeDistribution":
            for index, route in enumerate(element.findall("route")):
                if not (member := route.get("refId")):
                    self._define(Element("route", route.attrib, id=(member := f"{name}:{index}")))
                if member.split() != [member]:
                    raise ValueError(
                        f"the route {checks.quote(member)} needs a name without spaces"
                    )
                SubElement(
                    defined, "route", refId=member, probability=route.get("probability", "1")
                )
        elif element.tag == "vTypeDistribution":
            defined.extend(Element("vType", kind.attrib) for kind in element.findall("vType"))
        self._definitions[tostring(defined)] = defined

    def _in_order(self, begin: float) -> bool:
        """SUMO reads a route file as its time goes by, and an additional file at once."""
        self._latest = max(self._latest, begin)
        return begin == self._latest or self._open[0].tag == "additional"

    def _depart(self, element: Element, given: Attributes) -> None:
        is_flow = element.tag == "flow"
        self._ids[is_flow, given["id"]] += 1
        when = given.get("begin", "0") if is_flow else given["depart"]
        if when in _TRIGGERED:
            self._triggered += 1
            return
        begin = _seconds(when)
        row = self._flow(begin, given) if is_flow else (begin, begin, 1.0)
        if when not in _AT_ONCE and not self._in_order(begin):
            self._unsorted[given["id"]] = row[2]
        elif row[2]:
            ends = given.get("departEdge", ""), given.get("arrivalEdge", "")
            plan = Plan(self._way(element), given.get("type", "DEFAULT_VEHTYPE"), *ends)
            self.departures[plan].append(row)

    def _way(self, element: Element) -> str | EdgeList | Trip:
        given = element.attrib
        if (route := element.find("route")) is not None:
            return route.get("refId") or _edge_list(route.attrib)
        if (distribution := element.find("routeDistribution")) is not None:
            distribution.set("id", name := f"inline:{len(self.routes)}")
            self._define(distribution)
            return name
        if given.get("route"):
            return given["route"]
        waypoints = {key: given[key] for key in sorted(WAYPOINTS) if given.get(key, "").strip()}
        stops = tuple(tuple(stop.attrib.items()) for stop in element.findall("stop"))
        if not stops and any(keys.isdisjoint(waypoints) for keys in TRIP_ENDS):
            raise ValueError(
                f"{checks.quote(given['id'])} has neither a route, nor a place to go `from` and "
                "`to`. Give it a route with duarouter, or from turning shares with jtrrouter."
            )
        return Trip(tuple(waypoints.items()), stops)

    def _flow(self, begin: float, given: Attributes) -> Row:
        """SUMO's tools would draw a random flow's vehicles. We want their mean."""
        end = _seconds(given["end"]) if "end" in given else begin + DAY
        if end < begin:
            raise ValueError(f"the flow {checks.quote(given['id'])} ends before it begins")
        rate, regular = _rate(given)
        self._endless += "end" not in given and not (rate and "number" in given)
        if "number" not in given:
            if rate is None:
                raise ValueError("a flow needs vehsPerHour, period, probability or number")
            vehicles = rate * (end - begin)
            # The first of a regular flow departs at once, so SUMO rounds up.
            return begin, end, math.ceil(vehicles - 1e-6) if regular else vehicles
        vehicles = number("number", given["number"])
        if rate is None:
            return begin, end, vehicles
        if "end" in given or not rate:
            vehicles = min(vehicles, rate * (end - begin))
        return begin, begin + vehicles / (rate or 1), vehicles


def _rate(given: Attributes) -> tuple[float | None, bool]:
    """In vehicles a second, and whether they come at even gaps."""
    for key in filter(given.__contains__, ("vehsPerHour", "perHour")):
        return number(key, given[key]) / 3600, True
    if "probability" in given:
        return number("probability", given["probability"], 0, 1), False
    if (period := given.get("period", "").strip()).startswith("exp("):
        return number("the rate of a period", period[4:-1]), False
    return 1 / checks.number("period", _seconds(period), 1e-6) if period else None, True


def _seconds(text: str) -> float:
    if text in _AT_ONCE:
        return 0.0
    parts = text.split(":")
    if len(parts) not in (1, 3, 4):
        raise ValueError(f"a time must be seconds, h:m:s or d:h:m:s, not {checks.quote(text)}")
    units = zip(reversed(parts), (1, 60, 3600, DAY), strict=False)
    return sum(number("a time", part, 0, 1e10) * unit for part, unit in units)


def _edge_list(given: Attributes) -> EdgeList:
    if not (edges := " ".join(given["edges"].split())):
        raise ValueError("a route has no edges")
    return EdgeList(edges, 1 + int(number("repeat", given.get("repeat", "0"))))
