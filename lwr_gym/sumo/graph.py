"""A scenario as a graph of edges with whole lanes, in metres. A corridor is one link.

Lanes are numbered from the right, as in SUMO, and they begin and end on the right.
"""

from collections.abc import Iterator
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from lwr_gym.scenario import OffRamp, Scenario
from lwr_gym.scenario.disturbances import Signal, signal_range
from lwr_gym.scenario.units import si_units
from lwr_gym.sumo.lanes import lanes_for, merges_by_turns, ramp_lanes, whole_lanes

# Of a ramp, and of the edge beyond an exit, where a speed limit stands in for the density.
STUB_LENGTH = 100.0
# An acceleration lane takes up at most a share of the way to the next junction.
_LONGEST_RUN_UP, _SHORTEST_RUN_UP, _RUN_UP_SHARE = 250.0, 100.0, 2 / 3
_CLOSED_LENGTH = 30.0  # of an incident


class Edge(NamedTuple):
    name: str
    start: str  # nodes
    end: str
    length: float
    lanes: int
    at: float | None = None  # its start on the axis of the cells, unless it is a stub


class Carriageway(NamedTuple):
    """A link. `before` and `after` name its neighbours."""

    cells: range
    start: str
    end: str
    before: list[str]
    after: list[str]
    edges: list[Edge]


class Fork(NamedTuple):
    """At the end of `edge`, `share` of the cars turn onto `branch`."""

    edge: str
    branch: str
    rest: str
    share: Signal


class _Section(NamedTuple):
    """It reaches to the next one. Parts at its start go by their places in the scenario's lists."""

    start: float
    lanes: int
    fed: int  # the lanes that arrive from behind
    off_ramp: int | None = None
    on_ramp: int | None = None
    incident: int | None = None


class _Stream(NamedTuple):
    """Some lanes of an edge, which go on together."""

    edge: Edge
    lanes: range


def _leftmost(edge: Edge, lanes: int) -> _Stream:
    return _Stream(edge, range(max(edge.lanes - lanes, 0), edge.lanes))


def _rightmost(edge: Edge, lanes: int) -> _Stream:
    return _Stream(edge, range(min(lanes, edge.lanes)))


def _carriageways(scenario: Scenario) -> dict[str, Carriageway]:
    if not scenario.links:
        return {"": Carriageway(range(scenario.cells), "inlet", "exit", [], [], [])}
    network, found = scenario.network, {}
    for name, link in network.links.items():
        before, after = ([k.name for k in near(link)] for near in (network.before, network.after))
        ends = f"node {link.start}", f"node {link.end}"
        found[name] = Carriageway(network.cells[name], *ends, before, after, [])
    return found


class Graph:
    def __init__(self, scenario: Scenario) -> None:
        self._scenario, self._ramp_lanes = scenario, ramp_lanes(scenario)
        self.links, self.lanes = _carriageways(scenario), whole_lanes(scenario)
        self.faces = np.arange(scenario.cells + 1) * scenario.dx * si_units(scenario.units)[0]
        self._by_turns = merges_by_turns(scenario)
        self._on_ramps = {face: index for index, face in enumerate(scenario.ramp_cells)}
        self._incidents = {scenario.face_of(part): i for i, part in enumerate(scenario.incidents)}
        ramps = enumerate(scenario.ramps)
        self._off_ramps = {scenario.face_of(r): i for i, r in ramps if isinstance(r, OffRamp)}
        signs = map(scenario.cells_under, scenario.signs)
        self._marks = [self.faces[face] for cells in signs for face in (cells.start, cells.stop)]

        self.edges: dict[str, Edge] = {}
        self.connections: list[tuple[str, int, str, int]] = []  # from an edge's lane to another's
        self.zippers: set[str] = set()  # nodes where two lanes become one
        self.on_ramps = [f"ramp{index}" for index in range(len(scenario.on_ramps))]
        self.off_ramps: list[str] = []
        self.joining_right, self.leaving_right = set(self.on_ramps), set[str]()
        self.forks: dict[str, Fork] = {}  # by the names of their shares among the signals
        self.exits: dict[str, str] = {}  # the edge beyond each link that is one
        self.closable: dict[int, Edge] = {}  # by each incident
        self._begins: dict[str, _Section] = {}  # by its first edge

        for link in self.links.values():
            sections = list(self._sections(link))
            ends = [*(section.start for section in sections[1:]), self.faces[link.cells.stop]]
            for section, end in zip(sections, ends, strict=True):
                self._cut(link, section, float(end), last=section is sections[-1])
        for name, link in self.links.items():
            if not link.after:  # SUMO's random numbers follow the order of the edges' names
                self._extend(name, link.edges[-1], str(len(self.edges)))
        for name, link in self.links.items():
            self._connect(link.edges[0], self._streams(name))
            for behind, edge in pairwise(link.edges):
                fed = self._begins[edge.name].fed if edge.name in self._begins else edge.lanes
                self._connect(edge, [_leftmost(behind, min(fed, edge.lanes))])

    @property
    def sources(self) -> list[Carriageway]:
        return [link for link in self.links.values() if not link.before]

    def over(self, cells: range) -> list[Edge]:
        """The edges of a link, or of a sign."""
        start, end = self.faces[[cells.start, cells.stop]]
        edges = self.edges.values()
        return [e for e in edges if e.at is not None and start < e.at + e.length / 2 < end]

    def _sections(self, link: Carriageway) -> Iterator[_Section]:
        """On one face, links merge, cars leave, an incident closes lanes, and then cars join."""
        first, dx = link.cells.start, float(self.faces[1])
        changes = first + 1 + np.flatnonzero(np.diff(self.lanes[first : link.cells.stop]))
        faces = {first, *changes.tolist(), *self._on_ramps, *self._off_ramps, *self._incidents}
        for face in sorted(filter(link.cells.__contains__, faces)):
            behind, lanes = self.lanes[self._scenario.cells_before(face)], int(self.lanes[face])
            start, fed = float(self.faces[face]), int(np.minimum(behind, lanes).sum())
            off_ramp = self._off_ramps.get(face)
            if off_ramp is not None and len(behind) > 1:
                yield _Section(start, fed, fed)
                start += min(_LONGEST_RUN_UP, dx / 2)
            if face in self._incidents:
                yield _Section(start, fed, fed, off_ramp, incident=self._incidents[face])
                start, off_ramp = start + 3 * min(_CLOSED_LENGTH, dx / 7), None
            yield _Section(start, lanes, fed, off_ramp, self._on_ramps.get(face))

    def _cut(self, link: Carriageway, section: _Section, end: float, last: bool) -> None:
        """Where more lanes arrive than go on, the surplus become acceleration lanes."""
        start, length = section.start, end - section.start
        joining = 0 if section.on_ramp is None else self._ramp_lanes[section.on_ramp]
        surplus = max(section.fed + joining - section.lanes, 0)
        run_up = min(_LONGEST_RUN_UP, _RUN_UP_SHARE * length)
        if self._by_turns or run_up < _SHORTEST_RUN_UP:
            surplus = 0
        marks = [*self._marks, *[start + run_up] * bool(surplus)]
        if section.incident is not None:  # with room for changing lanes on either side
            marks = [start + length / 3, end - length / 3]
        elif link.start == link.end and last and not link.edges:  # no edge may end where it begins
            marks.append(start + length / 2)
        cuts, near = [start], min(1.0, length / 10)
        for mark in sorted(marks):
            if cuts[-1] + near < mark < end - near:
                cuts.append(float(mark))
        self._begins[str(len(self.edges))] = section
        for a, b in pairwise([*cuts, end]):
            name, following = str(len(self.edges)), str(len(self.edges) + 1)
            nodes = name if link.edges else link.start, link.end if last and b == end else following
            lanes = section.lanes + surplus * ((a + b) / 2 < start + run_up)
            link.edges.append(self._add(Edge(name, *nodes, b - a, lanes, a)))
        if section.incident is not None:
            self.closable[section.incident] = link.edges[-2]

    def _extend(self, link: str, last: Edge, name: str) -> None:
        self.exits[link] = name
        beyond = self._add(Edge(name, last.end, f"beyond {name}", STUB_LENGTH, last.lanes))
        self._feed(beyond, [_leftmost(last, last.lanes)])

    def _streams(self, name: str) -> list[_Stream]:
        """Those that enter a link, from the left. The minor road joins or leaves on the right."""
        link, scenario = self.links[name], self._scenario
        lanes = int(self.lanes[link.cells.start])
        by_cell = {self.links[k].cells[-1]: self.links[k].edges[-1] for k in link.before}
        behind = [by_cell[cell] for cell in scenario.cells_before(link.cells.start)]
        self.joining_right.update(edge.name for edge in behind[1:])
        if len(behind) != 1 or len(after := self.links[link.before[0]].after) == 1:
            return [_leftmost(edge, lanes) for edge in behind]
        rest, branch = (self.links[k].edges[0] for k in after)
        if (share := scenario.network.links[name].share) is not None:
            self.forks[f"links[{name}].share"] = Fork(behind[0].name, branch.name, rest.name, share)
        if link.edges[0] == (rest if rest.lanes < branch.lanes else branch):
            self.leaving_right.add(link.edges[0].name)
            return [_rightmost(behind[0], lanes)]
        return [_leftmost(behind[0], lanes)]

    def _connect(self, edge: Edge, streams: list[_Stream]) -> None:
        section = self._begins.get(edge.name, _Section(0.0, edge.lanes, edge.lanes))
        if section.off_ramp is not None:
            self._leave(section.off_ramp, streams[0].edge, edge)
        if section.on_ramp is not None:
            name, lanes = self.on_ramps[section.on_ramp], self._ramp_lanes[section.on_ramp]
            ramp = self._add(Edge(name, name, edge.start, STUB_LENGTH, lanes))
            streams = [*streams, _leftmost(ramp, lanes)]
        self._feed(edge, streams)

    def _leave(self, index: int, behind: Edge, ahead: Edge) -> None:
        name, part = f"off{index}", self._scenario.ramps[index]
        assert isinstance(part, OffRamp)
        lanes = lanes_for(signal_range(part.share)[1] * behind.lanes, behind.lanes)
        ramp = self._add(Edge(name, behind.end, name, STUB_LENGTH, lanes))
        self._feed(ramp, [_rightmost(behind, lanes)])
        self.off_ramps.append(name)
        self.leaving_right.add(name)
        self.forks[f"ramps[{index}]"] = Fork(behind.name, name, ahead.name, part.share)

    def _feed(self, edge: Edge, streams: list[_Stream]) -> None:
        """Streams lie side by side from the left. One that finds no room shares its lanes."""
        free = edge.lanes
        for source, lanes in streams:
            if len(lanes) > free:
                self.zippers.add(edge.start)
            free = max(free - len(lanes), 0)
            pairs = enumerate(lanes, free)
            self.connections += [(source.name, lane, edge.name, onto) for onto, lane in pairs]

    def _add(self, edge: Edge) -> Edge:
        self.edges[edge.name] = edge
        return edge
