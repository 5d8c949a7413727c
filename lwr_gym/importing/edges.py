"""A network's edges, as sumolib reads them."""

import math
from collections import defaultdict
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from functools import lru_cache
from pathlib import Path
from statistics import fmean
from typing import Any, NamedTuple
from xml.etree.ElementTree import Element

from lwr_gym import checks
from lwr_gym.importing.allow_list import NETWORK, AllowList
from lwr_gym.importing.report import Report
from lwr_gym.importing.xml_files import number
from lwr_gym.tables.xml_stream import Attributes

CAR = "passenger"
_FAST = 16.5  # 60 km/h
_MOST_INTERNAL_LANES = 8  # in a row


class Junction(NamedTuple):
    name: str
    x: float
    y: float


class Lane(NamedTuple):
    classes: frozenset[str]  # of the vehicles that may use it
    speed: float


class Turn(NamedTuple):
    connections: tuple[tuple[int, int, frozenset[str]], ...]  # from lane, to lane, for classes
    light: str  # the traffic light that stands there, if any
    stops: bool  # that light is not always green
    reverses: bool
    stop_sign: bool


@dataclass(eq=False)
class Edge:
    name: str
    start: Junction
    end: Junction
    length: float  # with the way across the junction before it
    lanes: int  # those that count: at first the cars', and after `count_lanes` the traffic's
    speed: float
    class_speeds: tuple[tuple[str, float], ...] = ()  # limits that take the place of `speed`
    all_lanes: tuple[Lane, ...] = ()
    open_lanes: tuple[int, ...] = ()  # the indices of those that count
    lanes_at_start: int | None = None  # where fewer are connected
    lanes_at_end: int | None = None
    road_type: str = ""  # OpenStreetMap's: "motorway", "primary_link" and so on
    priority: int = 0
    heading: float = 0.0  # at its end
    marker: float | None = None  # its kilometrage where `length` begins, in m; negative if it falls
    crossing: float = 0.0  # the part of `length` that lies in the junction
    crossed: set[str] = field(default_factory=set, repr=False)  # the edges in there that lead to it
    turns: dict["Edge", Turn] = field(default_factory=dict, repr=False)

    @property
    def looks_like_motorway(self) -> bool:
        return self.lanes > 1 and self.speed >= _FAST and not self.road_type.endswith("_link")


Route = tuple[Edge, ...]


def read_edges(path: Path, lights: Iterable[Element], report: Report) -> dict[str, Edge]:
    """The programs of `lights` take the place of the network's own."""
    from sumolib.net import NetReader

    reader = NetReader(
        withInternal=True, withMacroConnectors=True, withLatestPrograms=True, withFoes=False
    )
    class_speeds: dict[str, dict[str, float]] = {}  # by the edges' type
    markers: dict[str, float] = {}

    def start(tag: str, given: Attributes) -> None:
        if tag == "edge" and "distance" in given:
            markers[given["id"]] = number("an edge's distance", given["distance"], -1e9)
        elif tag == "type":
            class_speeds[given["id"]] = {}
        elif tag == "restriction" and class_speeds:
            speed = number("a restriction's speed", given["speed"], 0.1)
            next(reversed(class_speeds.values()))[given["vClass"]] = speed
        reader.startElement(tag, given)

    allowed = AllowList(NETWORK)
    allowed.parse(path, start, reader.endElement)
    allowed.report_unused("the network", report)
    for light in lights:
        if not len(light) and light.get("programID") != "off":
            continue  # it only shifts a program in time
        program = reader.getNet().addTLSProgram(light.get("id"), "", 0, "static", True)
        for phase in light:
            program.addPhase(phase.get("state", ""), 1)
    try:
        return _edges(reader.getNet(), class_speeds, markers)
    except (LookupError, TypeError, ValueError) as error:
        raise ValueError(
            f"{path} is no whole network: {checks.printable(str(error)[:200])}. Build it anew with "
            "netconvert."
        ) from None


def _edges(
    net: Any, class_speeds: Mapping[str, Mapping[str, float]], markers: Mapping[str, float]
) -> dict[str, Edge]:
    read = [edge for edge in net.getEdges() if edge.getFunction() in ("", "connector")]
    edges = {edge.getID(): _edge(edge, class_speeds.get(edge.getType(), {})) for edge in read}
    crossings: dict[Edge, list[float]] = defaultdict(list)
    for edge in read:
        for following, connections in edge.getOutgoing().items():
            if other := edges.get(following.getID()):
                edges[edge.getID()].turns[other] = _turn(net, connections)
                for lanes in (_across(net, connection) for connection in connections):
                    crossings[other].append(sum(length for _, length in lanes))
                    other.crossed.update(name for name, _ in lanes)
    for edge, lengths in crossings.items():
        edge.crossing = fmean(lengths)
        edge.length += edge.crossing
    for name in markers.keys() & edges.keys():
        edges[name].marker = markers[name] - edges[name].crossing
    return edges


def _edge(edge: Any, class_speeds: Mapping[str, float]) -> Edge:
    of = f"edge {checks.quote(edge.getID())}"
    if not edge.getLanes():
        raise ValueError(f"{of} has no lane")
    all_lanes = tuple(
        Lane(
            _shared(frozenset(lane.getPermissions())),
            max(0.1, checks.number(f"the speed of {of}", lane.getSpeed(), 0)),
        )
        for lane in edge.getLanes()
    )
    for_cars = tuple(index for index, lane in enumerate(all_lanes) if CAR in lane.classes)
    lanes = [edge.getLane(index) for index in for_cars] or edge.getLanes()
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
        speed=fmean(all_lanes[lane.getIndex()].speed for lane in lanes),
        class_speeds=tuple(class_speeds.items()),
        all_lanes=all_lanes,
        open_lanes=for_cars,
        road_type=next(types, ""),
        priority=edge.getPriority(),
        heading=math.atan2(y1 - y0, x1 - x0),
    )


@lru_cache(256)
def _shared(classes: frozenset[str]) -> frozenset[str]:
    """A city has many lanes, and few sets of classes."""
    return classes


def _junction(node: Any) -> Junction:
    name = f"junction {checks.quote(node.getID())}"
    if not node.getID() or node.getType() is None:
        raise ValueError(f"{name} is missing")
    return Junction(node.getID(), *(checks.number(name, x, -1e9, 1e9) for x in node.getCoord()))


def _turn(net: Any, connections: list[Any]) -> Turn:
    pairs, light, stops = [], "", False
    for c in connections:
        lanes = c.getFromLane().getPermissions() & c.getToLane().getPermissions()
        classes = _shared(frozenset(filter(c.allows, lanes)))
        pairs.append((c.getFromLane().getIndex(), c.getToLane().getIndex(), classes))
        if c.getTLSID():
            light, at = c.getTLSID(), c.getTLLinkIndex()
            phases = (p for x in net.getTLS(light).getPrograms().values() for p in x.getPhases())
            stops |= any(phase.state[at : at + 1] == "r" for phase in phases)
    stop_sign = any(c.getState() in ("s", "w") and not c.getTLSID() for c in connections)
    return Turn(tuple(pairs), light, stops, connections[0].getDirection() == "t", stop_sign)


def _across(net: Any, connection: Any) -> list[tuple[str, float]]:
    """The edges inside the junction, and their lengths."""
    found = []
    for _ in range(_MOST_INTERNAL_LANES):
        if not connection or not connection.getViaLaneID():
            break
        lane = net.getLane(connection.getViaLaneID())
        length = checks.number("the length of an internal lane", lane.getLength(), 0, 1e7)
        found.append((lane.getEdge().getID(), length))
        connection = next(iter(lane.getOutgoing()), None)
    return found
