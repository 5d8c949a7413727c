"""A scenario as a graph of edges with whole lanes, in metres.

Lanes are numbered from the right, as in SUMO, and they begin and end on the right.
"""

import math
from collections.abc import Sequence
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from lwr_gym.arrays import Integers
from lwr_gym.scenario import OnRamp, Scenario
from lwr_gym.scenario.units import si_units
from lwr_gym.sumo.drivers import drivers_for

# Of a ramp, and of the edge beyond an exit, where a speed limit stands in for the density.
STUB_LENGTH = 100.0
# An acceleration lane takes up at most a share of the way to the next junction.
_LONGEST_RUN_UP, _SHORTEST_RUN_UP, _RUN_UP_SHARE = 250.0, 100.0, 2 / 3


class Link(NamedTuple):
    """Cells that follow each other, between two named nodes."""

    cells: range
    start: str
    end: str


class Edge(NamedTuple):
    name: str
    start: str  # nodes
    end: str
    length: float
    lanes: int
    at: float | None = None  # its start on the axis of the cells, unless it is a stub


class Connection(NamedTuple):
    source: str
    lane: int
    target: str
    onto: int


class Fork(NamedTuple):
    """At the end of `edge`, a share of the cars turn onto `branch`."""

    edge: str
    branch: str
    rest: str


def links_of(scenario: Scenario) -> list[Link]:
    return [Link(range(scenario.cells), "inlet", "exit")]


def whole_lanes(scenario: Scenario) -> Integers:
    """Of each cell."""
    rounded = np.maximum(np.floor(scenario.cell_lanes + 0.5), 1)
    return drivers_for(scenario).lanes * rounded.astype(np.int64)


def merges_by_turns(scenario: Scenario) -> bool:
    """Whether it is a road of one width, with no junctions but on-ramps that one lane serves.

    Such roads have no acceleration lanes, and must keep their released numbers.
    """
    lanes = scenario.cell_lanes
    if scenario.off_ramps or scenario.bottlenecks or (lanes != int(lanes[0])).any():
        return False
    return all(_lanes_for(scenario, ramp, _peak(ramp)) == 1 for ramp in scenario.on_ramps)


def ramp_lanes(scenario: Scenario) -> list[int]:
    """For each on-ramp, as many as carry the most that it may release."""
    if merges_by_turns(scenario):
        return [1] * len(scenario.on_ramps)
    return [_lanes_for(scenario, ramp, most_released(scenario, ramp)) for ramp in scenario.on_ramps]


def most_released(scenario: Scenario, ramp: OnRamp) -> float:
    if ramp.metered:
        return ramp.capacity or scenario.flux.capacity
    return ramp.capacity if ramp.capacity and ramp._queued else _peak(ramp)


def _peak(ramp: OnRamp) -> float:
    return min(_highest(ramp.flow), ramp.capacity or math.inf)


def _highest(signal: object) -> float:
    return float(getattr(signal, "upper_bound", signal))  # type: ignore[arg-type]


def _lanes_for(scenario: Scenario, ramp: OnRamp, flow: float) -> int:
    lanes = flow / scenario.flux.capacity * drivers_for(scenario).lanes
    return _fitting(lanes, whole_lanes(scenario)[scenario.cell_at(ramp.position)])


def _fitting(lanes: float, most: int) -> int:
    return max(math.ceil(min(lanes, most) - 1e-9), 1)


class _Stream(NamedTuple):
    """Some lanes of an edge, which go on together."""

    edge: str
    lanes: range


def _leftmost(edge: Edge, lanes: int) -> _Stream:
    return _Stream(edge.name, range(max(edge.lanes - lanes, 0), edge.lanes))


class Layout:
    """Edges end wherever a part stands, and at each of `marks` on the axis of the cells."""

    def __init__(self, scenario: Scenario, marks: Sequence[float] = ()) -> None:
        self._scenario, self._marks = scenario, sorted(marks)
        self.links, self.lanes = links_of(scenario), whole_lanes(scenario)
        self.faces = np.arange(scenario.cells + 1) * scenario.dx * si_units(scenario.units)[0]
        self._by_turns = merges_by_turns(scenario)
        self._joining = {cell: index for index, cell in enumerate(scenario.ramp_cells)}
        self._leaving = {scenario.face_at(r.position): i for i, r in enumerate(scenario.off_ramps)}
        self._ramp_lanes = ramp_lanes(scenario)

        self.edges: dict[str, Edge] = {}
        self.connections: list[Connection] = []
        self.zippers: set[str] = set()  # nodes where two lanes become one
        self.on_ramps = [f"ramp{index}" for index in range(len(scenario.on_ramps))]
        self.off_ramps = [f"off{index}" for index in range(len(scenario.off_ramps))]
        self.forks: dict[str, Fork] = {}  # by their branches
        self.joining_right, self.leaving_right = set(self.on_ramps), set(self.off_ramps)
        self.inlets: list[str] = []
        self.exits: list[str] = []
        self.along = [self._cut(link) for link in self.links]
        for link, edges in zip(self.links, self.along, strict=True):
            self._connect(link, edges)

    def between(self, start: float, end: float) -> list[Edge]:
        """The edges between two marks."""
        edges = (edge for edges in self.along for edge in edges)
        return [e for e in edges if e.at is not None and start < e.at + e.length / 2 < end]

    def is_exit(self, link: Link) -> bool:
        return all(other.start != link.end for other in self.links)

    def _before(self, link: Link) -> list[int]:
        return [index for index, other in enumerate(self.links) if other.end == link.start]

    def _junctions(self, link: Link) -> list[int]:
        """The faces where a link begins, a ramp meets it, or its lanes change."""
        first, lanes = link.cells.start, self.lanes[link.cells.start : link.cells.stop]
        faces = {first, *self._joining, *self._leaving}
        faces.update((first + 1 + np.flatnonzero(np.diff(lanes))).tolist())
        return sorted(face for face in faces if face in link.cells)

    def _cut(self, link: Link) -> list[Edge]:
        pieces = []
        for face, stop in pairwise([*self._junctions(link), link.cells.stop]):
            start, end = float(self.faces[face]), float(self.faces[stop])
            run_up = min(_LONGEST_RUN_UP, _RUN_UP_SHARE * (end - start))
            surplus = self._surplus(link, face) if run_up >= _SHORTEST_RUN_UP else 0
            cuts, near = [start], min(1.0, self.faces[1] / 10)
            for cut in sorted([*self._marks, *[start + run_up] * bool(surplus)]):
                if cuts[-1] + near < cut < end - near:
                    cuts.append(cut)
            for a, b in pairwise([*cuts, end]):
                lanes = int(self.lanes[face]) + surplus * ((a + b) / 2 < start + run_up)
                pieces.append((b - a, lanes, a))
        names = [str(len(self.edges) + index) for index in range(len(pieces))]
        nodes = [link.start, *names[1:], link.end]
        return [
            self._add(name, *ends, *piece)
            for name, ends, piece in zip(names, pairwise(nodes), pieces, strict=True)
        ]

    def _surplus(self, link: Link, face: int) -> int:
        """How many more lanes arrive at a face than go on. They become acceleration lanes."""
        behind = [face - 1]
        if face == link.cells.start:
            behind = [self.links[index].cells[-1] for index in self._before(link)]
        if self._by_turns or not behind:  # an inlet's cars would be put on them
            return 0
        arriving = int(np.minimum(self.lanes[behind], self.lanes[face]).sum())
        if face in self._joining:
            arriving += self._ramp_lanes[self._joining[face]]
        return max(arriving - int(self.lanes[face]), 0)

    def _connect(self, link: Link, edges: list[Edge]) -> None:
        faces = {float(self.faces[face]): face for face in self._junctions(link)}
        for behind, edge in pairwise([None, *edges]):
            face = faces.get(edge.at)
            lanes = edge.lanes if face is None else int(self.lanes[face])
            streams = [] if behind is None else [_leftmost(behind, lanes)]
            if behind is None:
                self.inlets.append(edge.name)
            if face in self._joining:
                name, wide = (
                    self.on_ramps[self._joining[face]],
                    self._ramp_lanes[self._joining[face]],
                )
                streams.append(
                    _leftmost(self._add(name, name, edge.start, STUB_LENGTH, wide), wide)
                )
            if behind is not None and face in self._leaving:
                self._leave(self._leaving[face], behind, edge)
            self._feed(edge, streams)
        if self.is_exit(link):
            # SUMO's random numbers follow the order of the edges' names.
            last, name = edges[-1], str(sum(map(len, self.along)) + len(self.exits))
            self.exits.append(name)
            beyond = self._add(name, last.end, name, STUB_LENGTH, last.lanes)
            self._feed(beyond, [_leftmost(last, last.lanes)])

    def _leave(self, index: int, behind: Edge, ahead: Edge) -> None:
        name, share = self.off_ramps[index], _highest(self._scenario.off_ramps[index].share)
        wide = _fitting(share * behind.lanes, behind.lanes)
        ramp = self._add(name, behind.end, name, STUB_LENGTH, wide)
        self._feed(ramp, [_Stream(behind.name, range(wide))])
        self.forks[name] = Fork(behind.name, name, ahead.name)

    def _feed(self, edge: Edge, streams: list[_Stream]) -> None:
        """Streams lie side by side from the left. One that finds no room shares its lanes."""
        free = edge.lanes
        for stream in streams:
            if len(stream.lanes) > free:
                self.zippers.add(edge.start)
            free = max(free - len(stream.lanes), 0)
            self.connections += [
                Connection(stream.edge, lane, edge.name, onto)
                for onto, lane in enumerate(stream.lanes, free)
            ]

    def _add(
        self, name: str, start: str, end: str, length: float, lanes: int, at: float | None = None
    ) -> Edge:
        self.edges[name] = Edge(name, start, end, length, lanes, at)
        return self.edges[name]
