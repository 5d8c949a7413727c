"""Route files: who departs when, and along which edges."""

import math
from collections import Counter, defaultdict
from collections.abc import Sequence
from itertools import pairwise, product
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from lwr_gym import checks, limits
from lwr_gym.arrays import Floats
from lwr_gym.importing.edges import Edge, Route, fastest_routes
from lwr_gym.importing.report import Report, count, some
from lwr_gym.importing.vehicles import Mix, VehicleType, vehicle_type
from lwr_gym.importing.xml_files import Attributes, number, parse

_DAY = 86400.0
_BUILT_IN = {"DEFAULT_VEHTYPE": "passenger", "DEFAULT_TAXITYPE": "taxi"}
_BUILT_IN |= {"DEFAULT_BIKETYPE": "bicycle"}
_DEPARTING = ("vehicle", "trip", "flow")
_UNDERSTOOD = {"routes", "additional", "param", "interval", "route", "routeDistribution"}
_UNDERSTOOD |= {"vType", "vTypeDistribution", *_DEPARTING}
_POSITIONS = {"departPos": ("base", "0", "0.00", "last"), "arrivalPos": ("max",)}
_MOST_DEPTH = 64


class Way(NamedTuple):
    edges: str
    whole: bool  # or else only those that a trip must pass
    laps: int = 1


# Each choice with its weight. A name stands for what is defined elsewhere.
Choices = Sequence[tuple[Any, float]]


class Stream(NamedTuple):
    """The vehicles of one mix on one route."""

    route: Route
    mix: Mix
    departures: Floats  # rows (begin, end, vehicles)


def read_streams(paths: Sequence[Path], edges: dict[str, Edge], report: Report) -> list[Stream]:
    reader = _Reader()
    for path in paths:
        parse(path, reader.start, reader.end)
    if reader.ignored:
        named = [f"{what} ({times:,})" for what, times in reader.ignored.most_common(4)]
        more = f" and {count(len(reader.ignored) - 4, 'more kind')}" * (len(reader.ignored) > 4)
        report.left_out.append(f"Of the route files: {', '.join(named)}{more}.")
    if reader.endless:
        report.assumed.append(f"{count(reader.endless, 'flow')} without an end: 24 h, as in SUMO.")
    if reader.repeated:
        raise ValueError(
            f"more than one vehicle or flow is named {some(reader.repeated)}. Give each file once, "
            "and either the trips or the routes made from them."
        )
    names = dict.fromkeys(name for _, name, _ in reader.departures)
    plans, mixes = [], {name: _mixes(reader.types.drawn([(name, 1.0)])) for name in names}
    for (ways, type_name, part), rows in reader.departures.items():
        for (way, on_way), (mix, of_mix) in product(reader.ways.drawn(ways), mixes[type_name]):
            plans.append((way, part, mix, np.array(rows) * [1, 1, of_mix * on_way]))
        _check_size(len(plans))
    if not plans:
        raise ValueError(
            f"no vehicle departs in {', '.join(map(str, paths))}. Give a file with flows, trips or "
            "vehicles."
        )
    return _routed(plans, edges, report)


def _check_size(edges: int) -> None:
    if edges > limits.MAX_ROUTE_EDGES:
        raise ValueError(
            f"the routes have over {limits.MAX_ROUTE_EDGES:,} edges in all, counted once for each "
            "vehicle type. Cut the network and its routes down to the motorway."
        )


class _Defined(dict[str, Choices]):
    """Routes or vehicle types, and their distributions, by name."""

    def __init__(self, what: str) -> None:
        self._what, self._shares = what, dict[str, Choices]()

    def drawn(self, choices: Choices, depth: int = 0) -> Choices:
        """With shares for the weights, and without names."""
        total, shares = sum(weight for _, weight in choices), defaultdict[Any, float](float)
        if not total or depth > _MOST_DEPTH:
            raise ValueError(f"a distribution of {self._what}s is empty, or holds itself. Mend it.")
        for choice, weight in choices:
            for one, share in (
                self._named(choice, depth) if isinstance(choice, str) else [(choice, 1)]
            ):
                shares[one] += share * weight / total
        return [(choice, share) for choice, share in shares.items() if share]

    def _named(self, name: str, depth: int) -> Choices:
        if name not in self:
            raise ValueError(
                f"the {self._what} {checks.brief(name)} is not defined. Give the file that defines "
                "it too."
            )
        if name not in self._shares:
            self._shares[name] = self.drawn(self[name], depth + 1)
        return self._shares[name]


def _mixes(kinds: Choices) -> list[tuple[Mix, float]]:
    """One for each class, since classes may take different routes, with its share."""
    classes = defaultdict[str, dict[VehicleType, float]](dict)
    for kind, share in kinds:
        classes[kind.vehicle_class][kind] = share
    return [(Mix(name, own), sum(own.values())) for name, own in classes.items()]


def _routed(plans: list[Any], edges: dict[str, Edge], report: Report) -> list[Stream]:
    listed: dict[Way, Route] = {}
    legs, size = defaultdict[str, set[tuple[Edge, Edge]]](set), 0
    for way, _, mix, _ in plans:
        _check_size(size := size + way.laps * (way.edges.count(" ") + 1))
        if way not in listed:
            listed[way] = _looked_up(way, edges)
        if not way.whole:
            legs[mix.vehicle_class].update(pairwise(listed[way]))
    found = {name: fastest_routes(edges.values(), name, pairs) for name, pairs in legs.items()}
    streams, stranded, lost = [], set(), 0.0
    for way, (first, last), mix, departures in plans:
        route = listed[way]
        if not way.whole:
            parts = [found[mix.vehicle_class].get(leg) for leg in pairwise(route)]
            if None in parts:
                stranded.add(f"{route[0].name} to {route[-1].name}")
                lost += departures[:, 2].sum()
                continue
            route = (route[0], *(edge for part in parts for edge in (part or ())[1:]))
            _check_size(size := size + len(route))
        if not (route := route[first : None if last is None else last + 1]):
            raise ValueError(f"departEdge={first} leaves nothing of its route. Lower it.")
        streams.append(Stream(route, mix, departures))
    if not streams:
        raise ValueError(f"no trip has a route, such as {some(stranded)}. Check their edges.")
    if found:
        report.assumed.append("Trips take the fastest route of the empty network.")
    if stranded:
        report.warnings.append(
            f"Left out {count(lost, 'vehicle')} with no route from {some(stranded)}."
        )
    return streams


def _looked_up(way: Way, edges: dict[str, Edge]) -> Route:
    if unknown := set(way.edges.split()) - edges.keys():
        raise ValueError(
            f"the routes use the edge {some(unknown)}, which the network lacks. Give the network "
            "that they were made for."
        )
    route = tuple(edges[name] for name in way.edges.split()) * way.laps
    for one, other in pairwise(route) if way.whole else ():
        if other not in one.turns:
            raise ValueError(
                f"a route goes from edge {some([one.name])} to {some([other.name])}, but the "
                "network does not connect them. Mend the routes with duarouter --repair."
            )
    return route


class _Reader:
    def __init__(self) -> None:
        self.types, self.ways = _Defined("vehicle type"), _Defined("route")
        for name, kind in _BUILT_IN.items():
            self.types[name] = [(vehicle_type({"vClass": kind}), 1.0)]
        self.departures: dict[Any, list[tuple[float, float, float]]] = defaultdict(list)
        self.ignored, self.endless, self.repeated = Counter[str](), 0, set[str]()
        self._names: set[tuple[bool, str]] = set()
        self._open: list[tuple[str, Attributes, list[Any]]] = []  # each with the choices in it

    def start(self, tag: str, given: Attributes) -> None:
        if len(self._open) > _MOST_DEPTH:
            raise ValueError("its elements are nested too deeply for a route file")
        if tag == "include":
            raise ValueError("<include> is not followed. Remove it, and give that file too.")
        if tag.startswith("carFollowing-") and self._open:  # an older spelling
            self._open[-1][1].update(given, carFollowModel=tag.removeprefix("carFollowing-"))
        elif tag not in _UNDERSTOOD and self._heeded:
            self.ignored[f"<{checks.printable(tag[:30])}>"] += 1
        self._open.append((tag, given, []))

    @property
    def _heeded(self) -> bool:
        """A calibrator's flows, for one, are not vehicles of their own."""
        return all(tag in _UNDERSTOOD for tag, _, _ in self._open)

    def end(self, tag: str) -> None:
        _, given, inner = self._open.pop()
        if not self._open or not self._heeded:
            return
        outer, around, siblings = self._open[-1]
        if tag in _DEPARTING:
            self._depart(tag, (around if outer == "interval" else {}) | given, inner)
        elif tag in ("vType", "route"):
            choice = self._type(given) if tag == "vType" else given.get("refId") or _way(given)
            weight = number("probability", given.get("probability", "1"))
            if outer not in ("routes", "additional"):
                siblings.append((choice, weight))
            if "id" in given:
                (self.types if tag == "vType" else self.ways)[given["id"]] = [(choice, weight or 1)]
        elif tag == "vTypeDistribution":
            self.types[given["id"]] = inner + _named(given, "vTypes", self.types)
        elif tag == "routeDistribution":
            choices = inner + _named(given, "routes", self.ways)
            if outer in _DEPARTING:
                siblings += choices
            else:
                self.ways[given["id"]] = choices

    def _type(self, given: Attributes) -> VehicleType:
        if "scale" in given:
            self.ignored["a vType's scale"] += 1
        return vehicle_type(given)

    def _depart(self, tag: str, given: Attributes, inner: list[Any]) -> None:
        if (name := (tag == "flow", given["id"])) in self._names:
            self.repeated.add(given["id"])
        self._names.add(name)
        when = given.get("begin", "0") if tag == "flow" else given["depart"]
        if when in ("triggered", "containerTriggered", "split"):
            self.ignored["departures that wait for a passenger or load"] += 1
            return
        for key, usual in (*_POSITIONS.items(), ("speedFactor", ())):
            if key in given and given[key] not in usual:
                self.ignored[f"a vehicle's {key}"] += 1
        begin = _seconds(when)
        row = self._flow(begin, given) if tag == "flow" else (begin, begin, 1.0)
        ways = tuple(inner) or ((given.get("route") or _trip(given), 1.0),)
        first, last = (
            int(number(key, given[key])) if key in given else None
            for key in ("departEdge", "arrivalEdge")
        )
        if row[2]:
            self.departures[ways, given.get("type", "DEFAULT_VEHTYPE"), (first, last)].append(row)

    def _flow(self, begin: float, given: Attributes) -> tuple[float, float, float]:
        end = _seconds(given["end"]) if "end" in given else begin + _DAY
        if end < begin:
            raise ValueError(f"the flow {checks.brief(given['id'])} ends before it begins")
        rate, regular = _rate(given)
        self.endless += "end" not in given and not (rate and "number" in given)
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
    if text in ("begin", "now"):
        return 0.0
    parts = text.split(":")
    if len(parts) not in (1, 3, 4):
        raise ValueError(f"a time must be seconds, h:m:s or d:h:m:s, not {checks.brief(text)}")
    units = zip(reversed(parts), (1, 60, 3600, _DAY), strict=False)
    return sum(number("a time", part, 0, 1e10) * unit for part, unit in units)


def _way(given: Attributes) -> Way:
    if not (edges := " ".join(given["edges"].split())):
        raise ValueError("a route has no edges")
    return Way(edges, True, 1 + int(number("repeat", given.get("repeat", "0"))))


def _trip(given: Attributes) -> Way:
    if not (given.get("from", "").strip() and given.get("to", "").strip()):
        raise ValueError(
            f"{checks.brief(given['id'])} has neither a route, nor edges `from` and `to`. Give it "
            "a route with duarouter, or from turning shares with jtrrouter."
        )
    return Way(" ".join(f"{given['from']} {given.get('via', '')} {given['to']}".split()), False)


def _named(given: Attributes, key: str, defined: dict[str, Choices]) -> list[Any]:
    """A member without a probability in the list has that of its definition."""
    names, listed = given.get(key, "").split(), given.get("probabilities", "").split()
    weights = [number("probabilities", text) for text in listed]
    own = (defined[name][0][1] if defined.get(name) else 1.0 for name in names[len(weights) :])
    return list(zip(names, [*weights, *own], strict=False))
