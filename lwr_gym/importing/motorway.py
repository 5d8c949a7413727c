"""Which edges are the motorway, which its ramps, and each route's journeys on it.

The **mainline** is the carriageways. With the slip roads that lead from one to another, it makes
the edges that are **kept** as links. A slip road before or after those is a ramp.
"""

import math
from collections import Counter, defaultdict
from collections.abc import Collection, Iterable, Iterator, Mapping
from itertools import combinations, pairwise
from typing import NamedTuple

from lwr_gym.arrays import Floats
from lwr_gym.importing.edges import Edge, Route
from lwr_gym.importing.report import Report, some
from lwr_gym.importing.routes import Stream
from lwr_gym.importing.vehicles import KMH, Fleet, Mix
from lwr_gym.text import counted

_SLOWEST_KMH = 59.5
_SMALL_PART, _NOTABLE_PART = 0.45, 0.1  # one carriageway of two is no small part
# Where edges have no types, the longest ramp by its lanes.
_LONGEST_RAMP = {1: 2000.0, 2: 1000.0}
Neighbours = Mapping[Edge, Collection[Edge]]


class Journey(NamedTuple):
    """A stay on the kept edges."""

    on_ramp: Route  # empty if it begins on them
    route: Route
    off_ramp: Route


class Motorway(NamedTuple):
    journeys: dict[Journey, list[Floats]]  # rows (begin, end, vehicles), as they reach its route
    counts: dict[Journey, float]
    fleet: Fleet
    fleets: dict[Edge, Fleet]  # of each kept edge
    vehicles: float
    mainline: set[Edge]

    def speed(self, edge: Edge) -> float:
        return self.fleets.get(edge, self.fleet).speed(edge)


def neighbours(routes: Iterable[Route]) -> tuple[Neighbours, Neighbours]:
    """The edges before and after each, in the order of their first use."""
    before, after = (defaultdict[Edge, dict[Edge, None]](dict) for _ in range(2))
    for route in routes:
        for one, other in pairwise(route):
            before[other][one] = after[one][other] = None
    return before, after


def find_motorway(
    edges: Collection[Edge], streams: list[Stream], also: set[Edge], report: Report
) -> Motorway:
    """`also` has slip roads to keep in any case."""
    volumes, routes = defaultdict[Edge, float](float), dict.fromkeys(s.route for s in streams)
    for stream in streams:
        vehicles = stream.vehicles
        for edge in stream.route:
            volumes[edge] += vehicles
    before, after = neighbours(routes)
    mainline, slips = _by_type(edges, volumes)
    ramps = _ramps(mainline, before, after, volumes) | _ramps(mainline, after, before, volumes)
    mainline, slips = mainline - ramps, slips | ramps
    ramps = _ramp_pieces(mainline, before, after) | _ramp_pieces(mainline, after, before)
    if ramps < mainline & volumes.keys():
        mainline, slips = mainline - ramps, slips | ramps
    _refuse_streets(mainline, after, report)

    crossings = _street_junctions(edges, mainline, slips)
    stays = {route: list(_stays(route, mainline, slips, crossings)) for route in routes}
    kept = set(also)
    for route, spans in stays.items():
        for span in spans:
            if on := [i for i in span if route[i] in mainline]:
                kept.update(route[on[0] : on[-1] + 1])
    using = [stream for stream in streams if not kept.isdisjoint(stream.route)]
    mixes = defaultdict[Mix, float](float)
    on_edge = defaultdict[Edge, dict[Mix, float]](lambda: defaultdict(float))
    for stream in using:
        mixes[stream.mix] += (vehicles := stream.vehicles)
        for edge in filter(kept.__contains__, stream.route):
            on_edge[edge][stream.mix] += vehicles
    fleet, journeys = Fleet(mixes), defaultdict(list)
    for route, _, departures in using:
        for span in stays[route]:
            for first, journey in _journeys(route, span, kept):
                delay = sum(edge.length / fleet.speed(edge) for edge in route[:first])
                journeys[journey].append(departures + (delay, delay, 0))  # noqa: RUF005

    vehicles = sum(mixes.values())
    elsewhere = sum(stream.vehicles for stream in streams) - vehicles
    _report_left_out(edges, journeys, mainline | slips, elsewhere, report)
    counts = {j: float(sum(rows[:, 2].sum() for rows in own)) for j, own in journeys.items()}
    _report_coverage(counts, volumes, mainline, report)
    fleets = {edge: Fleet(own) for edge, own in on_edge.items()}
    return Motorway(dict(journeys), counts, fleet, fleets, vehicles, mainline & volumes.keys())


def _by_type(edges: Collection[Edge], used: Collection[Edge]) -> tuple[set[Edge], set[Edge]]:
    """The mainline and the slip roads. Edges without a type go by their speed."""
    roads = [edge for edge in edges if edge.lanes]
    types = Counter(edge.road_type for edge in roads)
    top = "motorway" if "motorway" in types else "trunk"
    plain = {edge for edge in roads if not edge.road_type}
    fast = {edge for edge in plain if edge.speed * KMH >= _SLOWEST_KMH}
    mainline = fast | {edge for edge in roads if edge.road_type == top}
    if top == "motorway":
        mainline |= _trunks_that_continue(mainline, roads)
    if not mainline:
        reasons = ["cars may use none of its edges"] * (not roads)
        if named := [name for name, _ in types.most_common(3) if name]:
            reasons.append(f"its roads are of types such as {some(named, 3)}, and none a motorway")
        if plain:
            limit = max(edge.speed for edge in plain) * KMH
            reasons.append(f"its edges without a type allow at most {limit:.0f} km/h, and not 60")
        raise ValueError(
            f"the network is no motorway: {', and '.join(reasons)}. Only motorways can be "
            "imported. If it is one, give its edges their speeds, or the type highway.motorway."
        )
    if mainline.isdisjoint(used):
        names = some([edge.name for edge in mainline])
        raise ValueError(
            f"no vehicle uses the network's motorway, the edges {names}. Give routes that do."
        )
    slip_types = {"motorway_link", "trunk_link"}
    return mainline, (plain - fast) | {edge for edge in roads if edge.road_type in slip_types}


def _trunks_that_continue(mainline: set[Edge], roads: Collection[Edge]) -> set[Edge]:
    """Trunk roads that the motorway turns into, up to their first red light or street."""
    streets = (
        e for e in roads if e.road_type and not e.road_type.startswith(("motorway", "trunk"))
    )
    crossings = {junction for edge in streets for junction in (edge.start, edge.end)}
    beside = defaultdict(list)
    for one in roads:
        for other, turn in one.turns.items():
            if not (turn.stops or turn.reverses or one.end in crossings):
                beside[one].append(other)
                beside[other].append(one)
    found, pending = set[Edge](), list(mainline)
    for edge in pending:
        trunks = {other for other in beside[edge] if other.road_type == "trunk" and other.lanes}
        pending += trunks - found
        found |= trunks
    return found


def _ramps(
    mainline: set[Edge], behind: Neighbours, ahead: Neighbours, volumes: Mapping[Edge, float]
) -> set[Edge]:
    """Edges without a type that are short, narrow branches: upstream of a merge, or with the
    neighbours swapped, downstream of a fork."""

    def rank(edge: Edge) -> tuple[float, ...]:
        return edge.lanes, edge.speed, edge.priority, volumes[edge]

    ramps: set[Edge] = set()
    for edge in mainline & volumes.keys():
        *minor, main = sorted(behind[edge], key=rank) or [edge]
        for branch in minor:
            narrower = branch.lanes == 1 or branch.lanes < main.lanes
            if narrower and main in mainline:
                ramps |= _short_branch(branch, behind, mainline)
    return {edge for edge in ramps if ahead[edge] or behind[edge]}


def _ramp_pieces(mainline: set[Edge], behind: Neighbours, ahead: Neighbours) -> set[Edge]:
    """Edges without a type that are short and narrow, and lead to the mainline only by a slip
    road. With the neighbours swapped, those that a slip road leads to."""
    slips = [
        slip
        for edge in mainline
        for slip in behind[edge]
        if slip not in mainline and (len(behind[edge]) > 1 or slip.road_type.endswith("_link"))
    ]
    seen, pieces = set(slips), set[Edge]()
    for slip in slips:
        for edge in behind[slip]:
            if edge in mainline and mainline.isdisjoint(ahead[edge]):
                pieces |= _short_branch(edge, behind, mainline)
            elif edge not in mainline and edge not in seen:
                seen.add(edge)
                slips.append(edge)
    return pieces


def _short_branch(first: Edge, behind: Neighbours, mainline: set[Edge]) -> set[Edge]:
    """Its edges back to where it begins or meets a street, or none if it is more than a ramp."""
    reach, pending = {first: first.length}, [first] * (first in mainline)
    for edge in pending:
        if edge.road_type or reach[edge] > _LONGEST_RAMP.get(max(edge.lanes, first.lanes), 0):
            return set()
        for other in behind[edge]:
            if other in mainline and reach.get(other, 0) < reach[edge] + other.length:
                reach[other] = reach[edge] + max(other.length, 1.0)
                pending.append(other)
    return set(pending)


def _refuse_streets(mainline: set[Edge], after: Neighbours, report: Report) -> None:
    """OpenStreetMap's motorways are believed: their lights are those of tunnels and toll gates."""
    lights, stopping, arms = set[str](), set[str](), defaultdict(list)
    believed = ("motorway", "trunk") if any(e.road_type == "motorway" for e in mainline) else ()
    for edge in mainline:
        for other in mainline.intersection(after[edge]):
            if (turn := edge.turns[other]).stops:
                (lights if edge.road_type in believed else stopping).add(turn.light)
            if edge.road_type not in believed:
                arms[edge.end.name].append((edge, other))
    if stopping:
        raise ValueError(
            f"the network is no motorway: traffic lights stop its main road at {some(stopping)}. "
            "Only motorways can be imported. If those are meters, remove them with netconvert "
            "--tls.unset."
        )
    if crossings := [name for name, turns in arms.items() if _cross(turns)]:
        raise ValueError(
            f"the network is no motorway: its main roads cross each other at {some(crossings)}. "
            "Only motorways can be imported, whose roads merge and fork."
        )
    if lights:
        report.notes.add(
            "unlike_sumo", f"The motorway's traffic lights at {some(lights)} count as green."
        )


def _cross(turns: list[tuple[Edge, Edge]]) -> bool:
    """Whether streams meet at over 45° and part again, other than at a two-way road's bend."""
    return any(
        into is not onto
        and (one.start, other.start) != (onto.end, into.end)
        and abs(math.cos(one.heading - other.heading)) < math.sqrt(0.5)
        for (one, into), (other, onto) in combinations(turns, 2)
    )


def _street_junctions(edges: Collection[Edge], mainline: set[Edge], slips: set[Edge]) -> set[str]:
    """Slow two-way roads without a type are streets too."""
    ends = {(edge.start, edge.end) for edge in edges if edge.lanes}
    streets = (
        edge
        for edge in edges
        if edge.lanes
        and edge not in mainline
        and (edge not in slips or (not edge.road_type and (edge.end, edge.start) in ends))
    )
    return {junction.name for edge in streets for junction in (edge.start, edge.end)}


def _stays(
    route: Route, mainline: set[Edge], slips: set[Edge], crossings: set[str]
) -> Iterator[range]:
    """The spans of a route on the motorway and its slip roads. One ends where a slip road meets a
    street or a light, since a ramp begins there."""
    first = None
    for index, edge in enumerate(route):
        if first is None and (edge in mainline or edge in slips):
            first = index
        other = route[index + 1] if index + 1 < len(route) else None
        goes_on = other in mainline or other in slips
        if goes_on and other and edge in slips and other in slips:
            turn = edge.turns[other]
            # A light before the mainline is a meter, and the ramp's queue stands behind it.
            lit = turn.stops and not mainline.isdisjoint(route[first:index])
            goes_on = not (lit or turn.reverses or edge.end.name in crossings)
        if first is not None and not goes_on:
            yield range(first, index + 1)
            first = None


def _journeys(route: Route, span: range, kept: set[Edge]) -> Iterator[tuple[int, Journey]]:
    """Each with the place in the route where it begins. A street may stand in for a ramp."""
    inside = [i for i in span if route[i] in kept]
    firsts = [i for i in inside if i == span.start or route[i - 1] not in kept]
    stops = [i + 1 for i in inside if i + 1 == span.stop or route[i + 1] not in kept]
    lows, highs = [span.start, *stops], [*firsts[1:], span.stop]
    for low, first, stop, high in zip(lows, firsts, stops, highs, strict=False):
        on_ramp = route[max(0, min(low, first - 1)) : first]
        yield first, Journey(on_ramp, route[first:stop], route[stop : max(high, stop + 1)])


def _report_left_out(
    edges: Collection[Edge],
    journeys: Collection[Journey],
    motorway: set[Edge],
    elsewhere: float,
    report: Report,
) -> None:
    used = {edge for journey in journeys for part in journey for edge in part}
    rest = [edge for edge in edges if edge not in used]
    if streets := [edge for edge in rest if edge.road_type and edge not in motorway]:
        report.left_out.append(
            f"{counted(len(streets), 'edge')} of other roads: only the motorway and its links "
            "are kept."
        )
    if idle := [edge.name for edge in rest if not edge.road_type or edge in motorway]:
        report.left_out.append(
            f"{counted(len(idle), 'edge')} that no traffic of the motorway joins, uses or leaves "
            f"it by: {some(idle)}."
        )
    if elsewhere >= 0.5:
        report.left_out.append(f"{counted(elsewhere, 'vehicle')} never on the motorway.")
    turns = (a.turns[b] for j in journeys for a, b in pairwise(j.on_ramp + j.route + j.off_ramp))
    if lights := {turn.light for turn in turns if turn.stops}:
        report.left_out.append(f"The programs of the traffic lights at {some(lights)}.")
    onto = (turn for j in journeys for turn in pairwise(j.on_ramp[-1:] + j.route))
    if signs := {one.end.name for one, other in onto if one.turns[other].stop_sign}:
        report.notes.add("unlike_sumo", f"Nobody stops at the stop sign of {some(signs)}.")


def _report_coverage(
    counts: Mapping[Journey, float],
    volumes: Mapping[Edge, float],
    mainline: set[Edge],
    report: Report,
) -> None:
    """Warn if the links are a small part of what the files hold."""

    def driven(edges: Iterable[Edge]) -> float:
        return sum(edge.length * volumes[edge] for edge in edges)

    kept = {edge for journey in counts for edge in journey.route}
    ramps = {edge for journey in counts for edge in journey.on_ramp + journey.off_ramp}
    rest = [edge for edge in volumes if edge not in kept and edge not in ramps]
    if (share := driven(kept) / driven(volumes)) < _SMALL_PART:
        report.notes.add("left_out", f"The links hold only {share:.0%} of the files' vehicle-km.")
    elif rest:
        report.left_out.append(f"In all, {1 - share:.0%} of the files' vehicle-km.")
    alike = [edge for edge in volumes if edge not in kept and edge.looks_like_motorway]
    if driven(alike) > _NOTABLE_PART * driven(kept):
        report.notes.add(
            "left_out",
            f"Left out {sum(edge.length for edge in alike) / 1000:.3g} km of fast roads with "
            f"several lanes: {some([edge.name for edge in alike])}. If they are motorway, give "
            "them the type highway.motorway.",
        )
    held, whole = (sum(e.length for e in edges) / 1000 for edges in (mainline & kept, mainline))
    if held < _SMALL_PART * whole:
        report.notes.add(
            "left_out",
            f"The links hold only {held:.3g} of the motorway's {whole:.3g} km. The rest has no "
            "traffic.",
        )
