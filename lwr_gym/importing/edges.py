"""A network's edges, as sumolib reads them, and the fastest routes over them."""

import math
from collections import defaultdict
from collections.abc import Iterable
from dataclasses import dataclass, field
from pathlib import Path
from statistics import fmean
from typing import Any, NamedTuple

from lwr_gym import checks
from lwr_gym.importing.xml_files import parse

_CAR = "passenger"
_MOST_INTERNAL_LANES = 8  # in a row


class Junction(NamedTuple):
    name: str
    x: float
    y: float


class Turn(NamedTuple):
    classes: frozenset[str]  # of the vehicles that may take it
    light: str  # the traffic light that stands there, if any
    stops: bool  # that light is not always green
    reverses: bool


@dataclass(eq=False)
class Edge:
    name: str
    start: Junction
    end: Junction
    length: float  # with the way across the junction before it
    lanes: int  # that cars may use
    speed: float
    closed_lanes: int = 0
    road_type: str = ""  # OpenStreetMap's: "motorway", "primary_link" and so on
    priority: int = 0
    heading: float = 0.0  # at its end
    turns: dict["Edge", Turn] = field(default_factory=dict, repr=False)


Route = tuple[Edge, ...]


def read_edges(path: Path) -> dict[str, Edge]:
    from sumolib.net import NetReader

    reader = NetReader(
        withInternal=True, withMacroConnectors=True, withLatestPrograms=True, withFoes=False
    )
    parse(path, reader.startElement, reader.endElement)
    try:
        return _edges(reader.getNet())
    except (LookupError, TypeError, ValueError) as error:
        raise ValueError(
            f"{path} is no whole network: {checks.printable(str(error)[:200])}. Build it anew with "
            "netconvert."
        ) from None


def _edges(net: Any) -> dict[str, Edge]:
    read = [edge for edge in net.getEdges() if edge.getFunction() in ("", "connector")]
    edges = {edge.getID(): _edge(edge) for edge in read}
    crossings: dict[Edge, list[float]] = defaultdict(list)
    shared: dict[Turn, Turn] = {}  # a city has many turns, and few kinds of them
    for edge in read:
        for following, connections in edge.getOutgoing().items():
            if other := edges.get(following.getID()):
                turn = _turn(net, connections)
                edges[edge.getID()].turns[other] = shared.setdefault(turn, turn)
                crossings[other] += [_across(net, connection) for connection in connections]
    for edge, lengths in crossings.items():
        edge.length += fmean(lengths)
    return edges


def _edge(edge: Any) -> Edge:
    of = f"edge {checks.brief(edge.getID())}"
    if not edge.getLanes():
        raise ValueError(f"{of} has no lane")
    for_cars = [lane for lane in edge.getLanes() if lane.allows(_CAR)]
    lanes = for_cars or edge.getLanes()
    start, end = _junction(edge.getFromNode()), _junction(edge.getToNode())
    (x0, y0), (x1, y1) = [start[1:], end[1:], *lanes[0].getShape()][-2:]
    types = (
        part.removeprefix("highway.") for part in edge.getType().split("|") if "highway." in part
    )
    return Edge(
        name=edge.getID(),
        start=start,
        end=end,
        length=checks.number(f"the length of {of}", lanes[0].getLength(), 1e-3, 1e7),
        lanes=len(for_cars),
        speed=max(0.1, checks.number(f"the speed of {of}", fmean(x.getSpeed() for x in lanes), 0)),
        closed_lanes=sum(not x.allows(_CAR) and bool(x.getPermissions()) for x in edge.getLanes()),
        road_type=next(types, ""),
        priority=edge.getPriority(),
        heading=math.atan2(y1 - y0, x1 - x0),
    )


def _junction(node: Any) -> Junction:
    name = f"junction {checks.brief(node.getID())}"
    if not node.getID() or node.getType() is None:
        raise ValueError(f"{name} is missing")
    return Junction(node.getID(), *(checks.number(name, x, -1e9, 1e9) for x in node.getCoord()))


def _turn(net: Any, connections: list[Any]) -> Turn:
    classes: set[str] = set()
    light, stops = "", False
    for c in connections:
        lanes = c.getFromLane().getPermissions() & c.getToLane().getPermissions()
        classes |= set(filter(c.allows, lanes - classes))
        if c.getTLSID():
            light, at = c.getTLSID(), c.getTLLinkIndex()
            phases = (p for x in net.getTLS(light).getPrograms().values() for p in x.getPhases())
            stops |= any(phase.state[at : at + 1] == "r" for phase in phases)
    return Turn(frozenset(classes), light, stops, connections[0].getDirection() == "t")


def _across(net: Any, connection: Any) -> float:
    length = 0.0
    for _ in range(_MOST_INTERNAL_LANES):
        if not connection or not connection.getViaLaneID():
            break
        lane = net.getLane(connection.getViaLaneID())
        length += checks.number("the length of an internal lane", lane.getLength(), 0, 1e7)
        connection = next(iter(lane.getOutgoing()), None)
    return length


def fastest_routes(
    edges: Iterable[Edge], vehicle_class: str, legs: Iterable[tuple[Edge, Edge]]
) -> dict[tuple[Edge, Edge], Route]:
    """On the empty network. Legs that have no route are left out."""
    from scipy.sparse import csr_matrix
    from scipy.sparse.csgraph import dijkstra

    listed = list(edges)
    index = {edge: i for i, edge in enumerate(listed)}
    turns = [
        (other.length / other.speed, index[edge], index[other])
        for edge in listed
        for other, turn in edge.turns.items()
        if vehicle_class in turn.classes or vehicle_class == "ignoring"
    ]
    seconds, tails, heads = zip(*turns, strict=True) if turns else ((), (), ())
    graph = csr_matrix((seconds, (tails, heads)), shape=(len(listed),) * 2)
    targets = defaultdict(list)
    for origin, target in legs:
        targets[origin].append(target)
    routes = {}
    for origin, ends in targets.items():
        before = dijkstra(graph, indices=index[origin], return_predecessors=True)[1]
        for target in ends:
            back = [index[target]]
            while before[back[-1]] >= 0:
                back.append(before[back[-1]])
            if listed[back[-1]] is origin:
                routes[origin, target] = tuple(listed[i] for i in reversed(back))
    return routes
