"""From the route files' plans to streams: how many vehicles of which types drive which edges."""

from collections import defaultdict
from collections.abc import Collection, Iterator, Mapping
from functools import cache
from itertools import pairwise, product
from pathlib import Path
from typing import Any, NamedTuple
from xml.etree.ElementTree import Element, SubElement

import numpy as np

from lwr_gym import checks, limits
from lwr_gym.arrays import Floats
from lwr_gym.importing.allow_list import STOPPING_PLACES
from lwr_gym.importing.edges import Edge, Route
from lwr_gym.importing.report import Report, some
from lwr_gym.importing.route_files import EdgeList, Pairs, Plan, RouteFiles, Trip
from lwr_gym.importing.sumo_tools import Definitions, resolve, router
from lwr_gym.importing.vehicles import BUILT_IN_TYPES, Mix, VehicleType, vehicle_type
from lwr_gym.importing.xml_files import number
from lwr_gym.text import counted

# The busiest trips are routed again with edges that seem a little slower, to find close choices.
_MOST_RETRIED, _RETRIES, _JITTER = 100, 24, 1.3


class Stream(NamedTuple):
    """The vehicles of one mix on one route."""

    route: Route
    mix: Mix
    departures: Floats  # rows (begin, end, vehicles)

    @property
    def vehicles(self) -> float:
        return float(self.departures[:, 2].sum())


def find_streams(
    files: RouteFiles, network: Path, edges: Mapping[str, Edge], report: Report
) -> list[Stream]:
    if not files.departures:
        raise ValueError(
            f"no vehicle departs in {', '.join(map(str, files.paths))}. Give a file with flows, "
            "trips or vehicles."
        )
    defined = resolve(files.definitions)
    # SUMO makes a default car of a type that refers to an unknown one.
    for kind in (kind for element in files.definitions for kind in element.iter("vType")):
        if name := kind.get("refId"):
            _mixes(name, defined)
    names = dict.fromkeys(plan.type for plan in files.departures)
    mixes = {name: _mixes(name, defined) for name in names}
    drawn = []
    for plan in files.departures:
        ways = _ways(plan, files, defined)
        for (way, on_way), (mix, of_mix) in product(ways, mixes[plan.type]):
            drawn.append((plan, way, mix, on_way * of_mix))
        _check_size(len(drawn))
    trips = defaultdict[tuple[Trip, Pairs], float](float)
    for plan, way, mix, share in drawn:
        if isinstance(way, Trip):
            trips[way, mix.routed_as] += share * sum(row[2] for row in files.departures[plan])
    routed = _route(trips, network, files, edges, report) if trips else {}

    streams, size, stranded = list[Stream](), 0, defaultdict[str, float](float)
    route_of = cache(lambda listed: _looked_up(listed, edges))
    for plan, way, mix, share in drawn:
        departures = np.array(files.departures[plan]) * [1, 1, share]
        if isinstance(way, Trip):
            if (way, mix.routed_as) not in routed:
                stranded[_ends(way)] += departures[:, 2].sum()
                continue
            way = routed[way, mix.routed_as]
        _check_size(size + way.laps * (way.edges.count(" ") + 1))
        for part, of_route in _driven_parts(route_of(way), plan):
            _check_size(size := size + len(part))
            streams.append(Stream(part, mix, departures * [1, 1, of_route]))
    if not streams:
        raise ValueError(
            f"no trip has a route, such as {some(stranded)}. Check their ends, and give the file "
            "that defines their zones, if they have any."
        )
    if stranded:
        report.notes.add(
            "left_out",
            f"Left out {counted(sum(stranded.values()), 'vehicle')} with no route from "
            f"{some(stranded)}.",
        )
    return streams


def _check_size(edges: int) -> None:
    if edges > limits.MAX_ROUTE_EDGES:
        raise ValueError(
            f"the routes have over {limits.MAX_ROUTE_EDGES:,} edges in all, counted once for each "
            "vehicle type. Cut the network and its routes down to the motorway."
        )


def _members(
    what: str, name: str, distributions: Mapping[str, dict[str, float]], plain: Collection[str]
) -> dict[str, float]:
    if name not in distributions and name not in plain:
        raise ValueError(
            f"the {what} {checks.quote(name)} is not defined. Give the file that defines it too."
        )
    if not (shares := distributions.get(name, {name: 1.0})):
        raise ValueError(f"the distribution {checks.quote(name)} is empty. Give it a {what}.")
    return shares


def _ways(
    plan: Plan, files: RouteFiles, defined: Definitions
) -> list[tuple[EdgeList | Trip, float]]:
    if not isinstance(plan.way, str):
        return [(plan.way, 1.0)]
    shares = _members("route", plan.way, defined.route_distributions, files.routes)
    return [(files.routes[name], share) for name, share in shares.items()]


def _mixes(name: str, defined: Definitions) -> list[tuple[Mix, float]]:
    """One for each class, since classes may take different routes, with its share."""
    known = defined.types if name in defined.types else BUILT_IN_TYPES
    classes = defaultdict[str, dict[VehicleType, float]](dict)
    for member, share in _members("vehicle type", name, defined.type_distributions, known).items():
        try:
            kind = vehicle_type(defined.types.get(member) or BUILT_IN_TYPES[member])
        except ValueError as error:
            raise ValueError(f"in the vehicle type {checks.quote(member)}, {error}") from None
        own = classes[kind.vehicle_class]
        own[kind] = own.get(kind, 0.0) + share
    return [(Mix(name, own), sum(own.values())) for name, own in classes.items()]


def _route(
    trips: Mapping[tuple[Trip, Pairs], float],
    network: Path,
    files: RouteFiles,
    edges: Mapping[str, Edge],
    report: Report,
) -> dict[tuple[Trip, Pairs], EdgeList]:
    """`trips` has the vehicles of each trip and of the attributes of a type."""
    _check_places([trip for trip, _ in trips], files, edges, report)
    kinds = {kind: str(i) for i, kind in enumerate(dict.fromkeys(kind for _, kind in trips))}

    def routes_of(asked: list[tuple[Trip, Pairs]], jitter: float) -> list[tuple[Any, str]]:
        elements = [Element("vType", dict(kind), id=name) for kind, name in kinds.items()]
        for index, (trip, kind) in enumerate(asked):
            given = dict(trip.waypoints, id=str(index), type=kinds[kind], depart="0")
            elements.append(Element("trip", given))
            for stop in trip.stops:
                SubElement(elements[-1], "stop", dict(stop), duration="1", friendlyPos="true")
        return [(asked[int(index)], names) for index, names in route(elements, jitter).items()]

    def wide(names: str) -> set[str]:
        return {name for name in names.split() if edges[name].looks_like_motorway}

    with router(network, files.places) as route:
        found = dict(routes_of(list(trips), 1.0))
        busiest = sorted(found, key=trips.__getitem__, reverse=True)[:_MOST_RETRIED]
        has_choices = any(len(edge.turns) > 1 for edge in edges.values())
        others = routes_of(busiest * _RETRIES, _JITTER) if has_choices and found else []
    report.assumed.append("Trips take duarouter's fastest route of the empty network.")
    if unsure := {_ends(key[0]) for key, names in others if wide(names) != wide(found[key])}:
        report.notes.add(
            "unlike_sumo",
            f"Trips from {some(unsure)} have another route that is almost as fast. SUMO chooses by "
            "the traffic of the moment, so its shares may differ. To keep them, give each trip its "
            "route.",
        )
    return {key: EdgeList(names, 1) for key, names in found.items()}


def _ends(trip: Trip) -> str:
    return " to ".join(place for key, place in trip.waypoints if not key.startswith("via"))


def _check_places(
    trips: Collection[Trip], files: RouteFiles, edges: Mapping[str, Edge], report: Report
) -> None:
    """duarouter would pass over these without a word."""
    named = {pair for trip in trips for part in (trip.waypoints, *trip.stops) for pair in part}
    _check_known(" ".join(x for key, x in named if key in ("from", "via", "to", "edge")), edges)
    _check_known(" ".join(x.rpartition("_")[0] for key, x in named if key == "lane"), edges)
    places = {place.get("id") for place in files.places}
    if unknown := {name for key, name in named if key in STOPPING_PLACES and name not in places}:
        report.notes.add(
            "unlike_sumo",
            f"Trips are routed without their stop at {some(unknown)}. Give its additional file.",
        )


def _check_known(names: str, edges: Mapping[str, Edge]) -> None:
    if unknown := {name for name in names.split() if name not in edges}:
        raise ValueError(
            f"the routes use the edge {some(unknown)}, which the network lacks. Give the network "
            "that they were made for."
        )


def _looked_up(listed: EdgeList, edges: Mapping[str, Edge]) -> Route:
    _check_known(listed.edges, edges)
    route = tuple(edges[name] for name in listed.edges.split()) * listed.laps
    for one, other in pairwise(route):
        if other not in one.turns:
            raise ValueError(
                f"a route goes from edge {some([one.name])} to {some([other.name])}, but the "
                "network does not connect them. Mend the routes with duarouter --repair."
            )
    return route


def _driven_parts(route: Route, plan: Plan) -> Iterator[tuple[Route, float]]:
    """From `departEdge` to `arrivalEdge`, each with its share of the vehicles."""

    def choices(key: str, text: str, low: int, default: int) -> range:
        if text == "random":
            return range(low, len(route))
        index = int(number(key, text, 0, len(route) - 1)) if text else default
        return range(max(low, index), max(low, index) + 1)

    for first in (firsts := choices("departEdge", plan.depart_edge, 0, 0)):
        for last in (lasts := choices("arrivalEdge", plan.arrival_edge, first, len(route) - 1)):
            yield route[first : last + 1], 1 / len(firsts) / len(lasts)
