"""How many lanes of each edge the traffic can use, along it and across its junctions."""

from collections import defaultdict
from collections.abc import Collection, Mapping
from itertools import pairwise
from statistics import fmean

from lwr_gym.importing.edges import CAR, Edge
from lwr_gym.importing.report import Report, some
from lwr_gym.importing.routes import Stream


def count_lanes(streams: Collection[Stream]) -> None:
    """Set the lanes and the speed of the edges that have traffic."""
    traffic = defaultdict[Edge, dict[str, float]](lambda: defaultdict(float))
    for stream in streams:
        vehicles = stream.vehicles
        for edge in stream.route:
            traffic[edge][stream.mix.vehicle_class] += vehicles
    for edge, classes in traffic.items():
        # Rails and cycle paths stay without lanes, which keeps them out of the motorway.
        if edge.lanes or edge.road_type.startswith("motorway"):
            edge.open_lanes = _worth_counting(edge, classes) or edge.open_lanes
            edge.lanes = len(edge.open_lanes)
        if edge.lanes:
            edge.speed = fmean(edge.all_lanes[i].speed for i in edge.open_lanes)

    # By edge, for each turn: the pairs of lanes that it connects.
    leaving, entering = defaultdict(list), defaultdict(list)
    for one, other in {turn for route in {s.route for s in streams} for turn in pairwise(route)}:
        pairs = [
            (tail, head)
            for tail, head, classes in one.turns[other].connections
            if tail in one.open_lanes and head in other.open_lanes
            if "ignoring" in traffic[one] or not classes.isdisjoint(traffic[one])
        ]
        if pairs:
            leaving[one].append((other, pairs))
            entering[other].append((one, [pair[::-1] for pair in pairs]))
    for edge, turns in leaving.items():
        edge.lanes_at_end = _connected(edge, turns)
    for edge, turns in entering.items():
        edge.lanes_at_start = _connected(edge, turns)


def _worth_counting(edge: Edge, classes: Mapping[str, float]) -> tuple[int, ...]:
    """A lane counts if those who may use it can fill half of its even share of the traffic."""
    half_a_share = sum(classes.values()) / len(edge.all_lanes) / 2
    return tuple(
        index
        for index, lane in enumerate(edge.all_lanes)
        if sum(n for name, n in classes.items() if _may_use(name, lane.classes)) >= half_a_share
    )


def _may_use(vehicle_class: str, allowed: frozenset[str]) -> bool:
    return (CAR if vehicle_class == "ignoring" else vehicle_class) in allowed


def _connected(edge: Edge, turns: list[tuple[Edge, list[tuple[int, int]]]]) -> int | None:
    """The lanes that pass its junction, if they are fewer than on both sides of it."""
    own = len({lane for _, pairs in turns for lane, _ in pairs})
    passing = min(own, sum(len({lane for _, lane in pairs}) for _, pairs in turns))
    return passing if passing < min(edge.lanes, sum(other.lanes for other, _ in turns)) else None


def report_lanes(edges: Collection[Edge], classes: Collection[str], report: Report) -> None:
    """`classes` are those of the motorway's vehicles."""
    closed, reserved, uneven = set(), set(), set()
    for edge in edges:
        for index, lane in enumerate(edge.all_lanes):
            if index not in edge.open_lanes:
                closed |= {edge.name} if lane.classes else set()
            elif not all(_may_use(name, lane.classes) for name in classes):
                reserved.add(edge.name)
        if len({edge.all_lanes[index].speed for index in edge.open_lanes}) > 1:
            uneven.add(edge.name)
    if closed:
        report.left_out.append(
            f"Lanes that few or none of the vehicles may use, on {some(closed)}. Any traffic in "
            "them takes the other lanes."
        )
    if reserved:
        report.assumed.append(f"All vehicles may use the reserved lanes of {some(reserved)}.")
    if uneven:
        report.notes.add(
            "unlike_sumo", f"Lanes of different speeds count with their mean, on {some(uneven)}."
        )
    if narrow := {edge.name for edge in edges if edge.lanes_at_start or edge.lanes_at_end}:
        report.notes.add(
            "unlike_sumo",
            f"Not all lanes are connected, so the road narrows at an end of {some(narrow)}. SUMO's "
            "vehicles must change lanes there, and may jam more than these.",
        )
