"""Between a road of densities and a road of cars."""

import math
from bisect import bisect_right
from itertools import pairwise
from typing import Any

import numpy as np

from lwr_gym.arrays import Floats, Integers
from lwr_gym.flux import Flux
from lwr_gym.plant.junction_kernel import NONE
from lwr_gym.plant.kernel import LEFT, Plant
from lwr_gym.scenario import Scenario
from lwr_gym.scenario.units import si_units
from lwr_gym.sumo.drivers import Drivers, drivers_for, scaled_car, triangle_of
from lwr_gym.sumo.graph import Edge, Graph
from lwr_gym.sumo.lanes import lanes_for

# On a shorter stretch, one car more or less would swamp V and B: here it is 5 veh/km.
COUNTED_OVER = 200.0  # m
Count = dict[str, Any]  # an answer of the simulation
Car = tuple[str, int, float, float]  # its edge, its lane, how far along that it is, and its gap
Column = tuple[float, list[Car]]  # the speed of what is ahead, and the cars from the front


class Translation:
    """Its gates are the inlet or the sources, and then `scenario.on_ramps`.

    `step` is SUMO's, in seconds.
    """

    def __init__(self, scenario: Scenario, plant: Plant, step: float) -> None:
        self._scenario, self._seconds = scenario, si_units(scenario.units)[1]
        graph = self._graph = Graph(scenario)
        self._orders, self._faces = Orders(scenario, graph, step), graph.faces
        self._stretches = [self._stretches_of(link.cells) for link in graph.links.values()]
        firsts = np.concatenate([faces[:-1] for faces in self._stretches])
        self._widths = np.diff(firsts, append=scenario.cells)
        lanes = np.add.reduceat(scenario.cell_lanes, firsts) / self._widths
        self._lane_lengths = self._widths * scenario.dx * lanes
        fed = {(j["face"], j["inlet"]): j for j in plant.junctions if j["source"] != NONE}
        # An inlet without a demand has no junction.
        self._gates = [fed.get((link.cells.start, True)) for link in graph.sources]
        self._gates += [fed[cell, False] for cell in scenario.ramp_cells]

    def _stretches_of(self, cells: range) -> Integers:
        """The faces between which a link's cars are counted."""
        cells_each = math.ceil(COUNTED_OVER / self._faces[1] * (1 - 1e-9))
        stretches = max(1, len(cells) // cells_each)
        return cells.start + np.arange(stretches + 1) * len(cells) // stretches

    def cars(self, cells: Floats) -> list[Column]:
        """Those that make these densities, as far as they fit."""
        scenario, drivers = self._scenario, drivers_for(self._scenario)
        lanes, dx = scenario.cell_lanes, scenario.dx
        cells = cells.clip(
            max=scenario.flux.u_max * (scaled_car(scenario).spacing / drivers.spacing)
        )
        behind = np.append(0.0, np.cumsum(cells * (lanes / lanes[0]))) * dx * lanes[0]
        return place(self._graph, drivers, behind)

    def orders(self, history: Floats) -> dict[str, Any]:
        """For the last row of an episode's inputs."""
        return self._orders(history[-1]) | {"gates": [self._admit(g, history) for g in self._gates]}

    def _admit(self, gate: Any, history: Floats) -> tuple[float, float, float]:
        """The rate that it lets by in cars a second, how many cars have arrived there since the
        reset, and how many more do during this step."""
        inputs, flux, arrived, arriving = history[-1], self._scenario.flux, math.inf, 0.0
        if gate is None:
            rate = self._scenario.cell_lanes[0] * demand_of(flux, inputs[LEFT])
        elif gate["queue"] == NONE:
            rate = min(inputs[gate["source"]], gate["capacity"])
        else:
            rate, arrived = gate["capacity"], self._arrived(gate, history[:-1])
            arriving = self._arrived(gate, history[-1:])
            if gate["rate"] != NONE:
                rate = inputs[gate["rate"]]
            elif gate["meter"] != NONE:
                rate = min(rate, gate["meter_lanes"] * demand_of(flux, inputs[gate["meter"]]))
        return float(rate) / self._seconds, arrived, arriving

    def _arrived(self, gate: Any, history: Floats) -> float:
        return float(history[:, gate["source"]].sum()) * self._scenario.control_interval

    def state(self, count: Count, history: Floats, u: Floats) -> None:
        """Write the cells and queues after the steps of `history` to `u`."""
        cars = []
        for link, faces in zip(self._graph.links.values(), self._stretches, strict=True):
            positions = np.concatenate([count["positions"][edge.name] for edge in link.edges])
            stretch = np.searchsorted(self._faces[faces[1:-1]], positions, side="right")
            cars.append(np.bincount(stretch, minlength=len(faces) - 1))
        u[:] = 0.0
        u[1 : len(self._faces)] = (np.concatenate(cars) / self._lane_lengths).repeat(self._widths)
        for gate, merged in zip(self._gates, _merged(count), strict=True):
            if gate is not None and gate["queue"] != NONE:
                u[gate["queue"]] = max(self._arrived(gate, history) - merged, 0.0)

    def sightings(self, count: Count) -> Floats:
        """Each cell's mean density and flow per lane, during a step in which cars were watched."""
        firsts = np.cumsum(self._widths) - self._widths
        means = np.add.reduceat(count["sightings"], firsts, axis=1) / self._lane_lengths
        means[1] *= self._seconds * self._scenario.dx / self._faces[1]  # from metres a second
        return means.repeat(self._widths, axis=1)

    def flows(self, before: Count, after: Count, inputs: Floats) -> Floats:
        """The plant's five flows during the step between two counts."""
        interval = self._scenario.control_interval
        inlets, ramps = np.split(_merged(after) - _merged(before), [len(self._graph.sources)])
        turned_away = sum(
            inputs[gate["source"]] * interval - (late - early)
            for gate, early, late in zip(self._gates, before["taken"], after["taken"], strict=True)
            if gate is not None and gate["queue"] == NONE
        )
        outflow, off_ramps = (
            sum(after["left"][edge] - before["left"][edge] for edge in edges)
            for edges in (self._graph.exits.values(), self._graph.off_ramps)
        )
        turned_away *= turned_away > 1e-9
        return np.array([inlets.sum(), outflow, ramps.sum(), off_ramps, turned_away]) / interval


def _merged(count: Count) -> np.ndarray:
    """How many cars have come onto the road through each gate."""
    return np.subtract(count["entered"], count["approaching"])


def place(graph: Graph, drivers: Drivers, behind: Floats) -> list[Column]:
    """`behind` holds how many cars lie before each face."""
    positions = np.interp(np.arange(0.5, behind[-1]), behind, graph.faces)
    cells = np.searchsorted(graph.faces[1:-1], positions, side="right")
    columns = []
    for link in graph.links.values():
        lanes = graph.lanes[link.cells.start : link.cells.stop]
        cars = slice(*np.searchsorted(cells, [link.cells.start, link.cells.stop]))
        ranks = _ranks(graph.lanes[cells[cars]].tolist(), int(lanes.max()))
        for rank in range(lanes.max(), 0, -1):
            # The stretches on which there is such a lane.
            ends = link.cells.start + np.flatnonzero(np.diff(np.r_[0, lanes >= rank, 0]))
            for first, stop in ends.reshape(-1, 2):
                within = (ranks == rank) & (first <= cells[cars]) & (cells[cars] < stop)
                column = positions[cars][within][::-1].tolist()
                ahead, speed = float(graph.faces[stop]) + drivers.spacing, 0.0  # the lane ends
                if stop == link.cells.stop:
                    ahead, speed = math.inf, drivers.limit
                    if link.after and len(column) > 1:  # more of the same follows
                        ahead = 2 * column[0] - column[1]
                columns.append(
                    (speed, _column(link.edges, rank, [ahead, *column], drivers.spacing))
                )
    return columns


def _ranks(lanes: list[int], most: int) -> np.ndarray:
    """The lane of each car, counted from 1 on the left: the one that has longest had none."""
    waiting, ranks = list(range(most, 0, -1)), []
    for count in lanes:
        ranks.append(next(rank for rank in waiting if rank <= count))
        waiting.remove(ranks[-1])
        waiting.append(ranks[-1])
    return np.array(ranks, dtype=np.int64)


def _column(edges: list[Edge], rank: int, positions: list[float], spacing: float) -> list[Car]:
    starts, cars = [edge.at or 0.0 for edge in edges], []
    for ahead, position in pairwise(positions):
        index = max(bisect_right(starts, position) - 1, 0)
        # A lane that is added at an incident begins just after it.
        name, lane = edges[index].name, max(edges[index].lanes - rank, 0)
        cars.append((name, lane, position - starts[index], max(ahead - position - spacing, 0.0)))
    return cars


def demand_of(flux: Flux, density: float) -> float:
    return max(float(flux(min(density, flux.critical_density))), 0.0)


class Orders:
    """What a step's inputs mean for SUMO's edges: limits, closed lanes, shares and meters.

    In metres and seconds. `step` is SUMO's.
    """

    def __init__(self, scenario: Scenario, graph: Graph, step: float) -> None:
        self._scenario, self._graph, self._step = scenario, graph, step
        self._flux, self._triangle = scenario.flux, triangle_of(scenario.flux)
        self._metres, self._seconds = si_units(scenario.units)
        self._drivers = drivers_for(scenario)
        self._names = list(scenario.signals)
        controls = list(zip(scenario.controls, scenario.control_kinds, strict=True))
        self._meters = [control for control, kind in controls if kind == "link"]
        signs = [control for control, kind in controls if kind == "sign"]
        self._signs = [
            (control, graph.over(cells), scenario.top_speed(cells[0]))
            for control, cells in zip(signs, map(scenario.cells_under, scenario.signs), strict=True)
        ]
        # Each edge whose limit is ever set, and its speed when nothing happens.
        changing = [*graph.closable.values(), *(e for _, edges, _ in self._signs for e in edges)]
        self._usual = {edge.name: math.inf for edge in changing} | {
            edge.name: link.speed_limit
            for link in scenario.links
            if link.speed_limit and link.speed_limit < self._flux.derivative(0.0)
            for edge in graph.links[link.name].edges
        }

    def __call__(self, inputs: Floats) -> dict[str, Any]:
        graph, signals = self._graph, dict(zip(self._names, inputs.tolist(), strict=False))
        speeds, open_lanes = dict(self._usual), {}
        for control, edges, top in self._signs:
            if inputs[control] < top:
                speeds |= {edge.name: float(inputs[control]) for edge in edges}
        for index, edge in graph.closable.items():
            open_lanes[edge.name], speed = self._left_open(index, signals[f"incidents[{index}]"])
            speeds[edge.name] = min(speeds[edge.name], speed)
        for link, beyond in graph.exits.items():
            density = signals.get(f"links[{link}].downstream" if link else "downstream", 0.0)
            jammed = density > self._flux.critical_density  # which FREE is not
            speeds[beyond] = self._queue_speed(float(self._flux(density))) if jammed else math.inf
        return {
            "limits": {
                edge: self._drivers.limit_for(speed * self._metres / self._seconds, self._step)
                for edge, speed in speeds.items()
            },
            "open_lanes": open_lanes,
            "shares": [signals.get(name, fork.share) for name, fork in graph.forks.items()],
            "meters": [self._rate(index, inputs[c]) for index, c in enumerate(self._meters)],
        }

    def _queue_speed(self, flow: float) -> float:
        """The speed at which a queue passes this flow on each of the scenario's lanes."""
        return flow / (self._triangle.u_max - flow / self._triangle.wave_speed)

    def _left_open(self, incident: int, closed: float) -> tuple[int, float]:
        """Whole lanes, and the speed at which they pass what the scenario's would."""
        scenario, edge = self._scenario, self._graph.closable[incident]
        if not closed:
            return edge.lanes, math.inf
        through = scenario.lanes_through(scenario.face_of(scenario.incidents[incident]))
        left = max(through - closed, 0.0) * self._drivers.lanes
        lanes = lanes_for(left, edge.lanes)
        whole = left > lanes - 1e-9
        return lanes, math.inf if whole else self._queue_speed(left / lanes * self._flux.capacity)

    def _rate(self, index: int, density: float) -> float:
        """Of a link's meter."""
        if density >= self._flux.critical_density * (1 - 1e-6):
            return math.inf
        last = self._graph.links[self._scenario.metered_links[index].name].cells[-1]
        flow = self._scenario.cell_lanes[last] * demand_of(self._flux, density)
        return float(flow) / self._seconds
