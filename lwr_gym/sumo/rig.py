"""A bottleneck cut out of its road, and the capacity and the drop that cars give it."""

import math
from contextlib import closing
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np

from lwr_gym.scenario import Bottleneck, OffRamp, OnRamp, Scenario
from lwr_gym.scenario.disturbances import signal_range
from lwr_gym.scenario.names import part_name
from lwr_gym.scenario.units import si_units
from lwr_gym.sumo.graph import Graph
from lwr_gym.sumo.lanes import most_released, peak_flow
from lwr_gym.sumo.network import describe
from lwr_gym.sumo.process import Process

# In metres. What lies so near before the bottleneck is kept, after a lead-in.
_NEAR, _LEAD_IN, _CELL = 1000, 1000, 50
# On a longer way, cars bunch up behind the slower ones, and the flow breaks down sooner.
_SHORTEST_LEAD_IN, _LONGEST_WAY = 500, 3000
# SUMO's drivers leave a lane that ends the sooner, the more cars are on their route this far ahead.
_FORESIGHT = 3000
# The demand over the scenario's capacity: at first, its rise in a minute, and at the most.
_FIRST, _RISE, _MOST = 0.9, 0.0075, 1.3
_QUEUED = 1.8  # times the cars that the approach holds at capacity
_MOST_LEAVING = 0.5  # of the cars, at an off-ramp. The rest must fill the bottleneck.
WINDOW = 10  # minutes over which a flow is averaged
# A fit has missed if it is off by this share of the capacity, or by this much in the drop.
_CAPACITY_OFF, _DROP_OFF = 0.04, 0.03


class Flows(NamedTuple):
    """In veh/h."""

    capacity: float  # the highest over a window
    discharge: float  # out of a queue

    @property
    def drop(self) -> float:
        return 1 - self.discharge / self.capacity

    def __str__(self) -> str:
        return f"{self.capacity:,.0f} veh/h and a drop of {self.drop:.1%}"

    def misses(self, target: "Flows", scatter: float = 0.0) -> bool:
        """Or may, if its drop is off by `scatter`."""
        off = abs(self.capacity / target.capacity - 1)
        return off > _CAPACITY_OFF or abs(self.drop - target.drop) + scatter > _DROP_OFF


class _Approach(NamedTuple):
    """By metres before the bottleneck, from downstream."""

    lanes: dict[int, float]  # of the stretch that ends there
    joining: dict[int, tuple[float, float]]  # a ramp's peak flow, and the most that it releases
    leaving: dict[int, float]  # an off-ramp's share
    arriving: float  # the peak flow on the main road before all those


class Rig:
    """The lanes and the ramps before a bottleneck, under a demand that rises until they jam.

    `step` is SUMO's, in seconds. A quick rig has a short lead-in with a full road behind it. A
    `faithful` one has as much road as the scenario, and its proportions of the peak flows.
    """

    def __init__(
        self, scenario: Scenario, neck: Bottleneck, step: float, faithful: bool = False
    ) -> None:
        metres, seconds = si_units(scenario.units)
        face = scenario.face_of(neck)
        capacity = scenario.lanes_through(face) * scenario.flux.capacity
        hourly = capacity * 3600 / seconds
        self.neck, self.step, self.target = neck, step, Flows(hourly, hourly * (1 - neck.drop))
        approach = _approach(scenario, face, faithful)
        lanes, joining, leaving, _ = approach
        if not joining and max(lanes.values()) < lanes[min(lanes)] + 0.5:
            raise ValueError(
                f"drivers='fitted' cannot fit {part_name(scenario, neck)!r}: no lane ends and no "
                f"ramp joins within {_NEAR:,} m before it, so nothing there hinders cars. Move "
                "the Bottleneck to such a place, or give drivers of your own."
            )
        near = max(0, *lanes, *joining, *leaving)
        way = min(scenario.room_before(neck.position) * metres, _LONGEST_WAY)
        way = max(round(way / _CELL) * _CELL, near + _SHORTEST_LEAD_IN)
        self._length = way if faithful else near + _LEAD_IN

        def at(before: int) -> float:
            return (self._length - before) / metres

        ends = [self._length, *reversed(lanes)]
        widths = [(at(start), lanes[end]) for start, end in pairwise(ends)]
        self._minute = round(60 / step) * step
        self._road = Scenario(
            flux=scenario.flux,
            units=scenario.units,
            domain=(0, at(min(lanes))),
            cells=(self._length - min(lanes)) // _CELL,
            lanes=widths if scenario.lanes else (),
            ramps=[
                *(OnRamp(at(before), most) for before, (_, most) in joining.items()),
                *(OffRamp(at(before), share) for before, share in leaving.items()),
            ],
            bottlenecks=[Bottleneck(at(0))],
            control_interval=self._minute / seconds,
            horizon=self._minute / seconds,
            initial=0.0,
            upstream=0.0,
            downstream=0.0,
            u_star=0.0,
            plant="sumo",
        )
        graph = Graph(self._road)
        self._forks, self._off_ramps = (
            [fork.share for fork in graph.forks.values()],
            graph.off_ramps,
        )
        main = (faithful and joining and min(approach.arriving, capacity)) or capacity
        peaks = {self._length: main} | {before: peak for before, (peak, _) in joining.items()}
        through = sum(
            peak * math.prod(1 - share for off, share in leaving.items() if off < before)
            for before, peak in peaks.items()
        )
        # What each gate lets in, for each car that reaches the bottleneck.
        self.shares = [peak / through for peak in peaks.values()]
        crossing = self._length / metres / float(scenario.flux.derivative(0.0))
        self._queued = _QUEUED * sum(self.shares) * capacity * crossing

    @property
    def identity(self) -> list[Any]:
        """All that a run depends on, beside its drivers and its seed, as plain JSON."""
        road = describe(self._road.override(drivers={"step": self.step}))
        return [road, self.target, self.shares, self._forks, self._queued, self._length]

    def measure(self, drivers: dict[str, Any], seed: int) -> Flows:
        """One run. `drivers` must take this rig's step."""
        with closing(Process(describe(self._road.override(drivers=drivers)))) as process:
            passed = self._run(process, seed)
        flows = np.subtract(passed[WINDOW:], passed[:-WINDOW]) * 3600 / (WINDOW * self._minute)
        return Flows(float(flows.max()), float(flows[-1]))

    def _run(self, process: Process, seed: int) -> list[int]:
        """The cars that have passed by each minute, until a queue has stood for a window."""
        process.send(["reset", seed, []])
        process.receive()
        orders: dict[str, Any] = {"limits": {}, "open_lanes": {}, "meters": []}
        passed, demand, jammed = [0], _FIRST, 0
        while jammed <= WINDOW:
            rate = demand * self.target.capacity / 3600
            gates = [(share * rate, math.inf, 0.0) for share in self.shares]
            process.send(["advance", orders | {"shares": self._forks, "gates": gates}])
            count = process.receive()
            beyond = np.concatenate(list(count["positions"].values())) >= self._length
            gone = sum(cars for edge, cars in count["left"].items() if edge not in self._off_ramps)
            passed.append(gone + int(beyond.sum()))
            if jammed or (~beyond).sum() > self._queued or demand >= _MOST:
                jammed += 1
            else:
                demand += _RISE
        return passed


def _approach(scenario: Scenario, face: int, faithful: bool) -> _Approach:
    """A link that merges counts as a ramp. Nothing before a fork counts."""
    dx, widths = scenario.dx * si_units(scenario.units)[0], scenario.cell_lanes.tolist()
    flows = zip(map(peak_flow, scenario.on_ramps), most_released(scenario), strict=True)
    ramps = dict(zip(scenario.ramp_cells, flows, strict=True))
    exits = _exits(scenario)
    found, arriving = _Approach({-_way_out(scenario, face): widths[face]}, {}, {}, 0.0), 0.0
    for cells in range(int(_NEAR / dx + 1e-6) + 1):
        before = round(cells * dx / _CELL) * _CELL
        behind = [k for k in scenario.cells_before(face) if len(scenario.cells_after(k)) == 1]
        full = {cell: widths[cell] * scenario.flux.capacity for cell in behind[1:]}
        joins = [(_peak_in(scenario, k) if faithful else most, most) for k, most in full.items()]
        if face in ramps and ramps[face][0]:
            joins.append(ramps[face])
        if joins:
            peak, most = np.sum([found.joining.get(before, (0, 0)), *joins], axis=0).tolist()
            found.joining[before] = peak, most
        if not behind:
            break
        if exits.get(face):
            found.leaving[before] = min(float(exits[face]), _MOST_LEAVING)
        if widths[behind[0]] != widths[face]:
            found.lanes[before] = widths[behind[0]]
        face = behind[0]
        arriving = _peak_in(scenario, face)
    return found._replace(arriving=arriving)


def _exits(scenario: Scenario) -> dict[int, float]:
    """The share that leaves before each cell with an off-ramp."""
    ramps = scenario.off_ramps
    return {scenario.face_of(ramp): float(np.mean(signal_range(ramp.share))) for ramp in ramps}


def _peak_in(scenario: Scenario, cell: int) -> float:
    """The flow through a cell if all demands peak at once, up to its capacity. What comes by a
    fork, or without a demand, counts as a full road."""
    full, exits = scenario.cell_lanes * scenario.flux.capacity, _exits(scenario)
    ramps = dict(zip(scenario.ramp_cells, map(peak_flow, scenario.on_ramps), strict=True))
    total, pending, seen = 0.0, [(cell, 1.0)], {cell}
    for at, staying in pending:
        total += staying * ramps.get(at, 0.0)
        staying, behind = staying * (1 - exits.get(at, 0.0)), scenario.cells_before(at)
        if behind and len(scenario.cells_after(behind[0])) == 1:
            pending += [(k, staying) for k in behind if k not in seen]
            seen.update(behind)
            continue
        demand = scenario.network.link_of[at].demand if scenario.links else scenario.demand
        total += staying * (full[at] if demand is None else signal_range(demand)[1])
    return float(min(total, full[cell]))


def _way_out(scenario: Scenario, cell: int) -> int:
    """The metres from a cell's start for which drivers there know their route."""
    dx = scenario.dx * si_units(scenario.units)[0]
    exits, length = set(map(scenario.face_of, scenario.off_ramps)), dx
    while length < _FORESIGHT and (ahead := scenario.cells_after(cell)):
        if length > _NEAR and (len(ahead) > 1 or ahead[0] in exits):
            break
        cell, length = ahead[0], length + dx
    return max(round(min(length, _FORESIGHT) / _CELL), 2) * _CELL
