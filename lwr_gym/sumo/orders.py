"""What a step's inputs mean for SUMO's edges: limits, closed lanes, shares and meters."""

import math
from typing import Any

from lwr_gym.arrays import Floats
from lwr_gym.flux import Flux
from lwr_gym.scenario import Scenario
from lwr_gym.scenario.units import si_units
from lwr_gym.sumo.drivers import drivers_for, limit_for, triangle_of
from lwr_gym.sumo.graph import Graph
from lwr_gym.sumo.lanes import lanes_for


def demand_of(flux: Flux, density: float) -> float:
    return max(float(flux(min(density, flux.critical_density))), 0.0)


class Orders:
    """In metres and seconds. `step` is SUMO's."""

    def __init__(self, scenario: Scenario, graph: Graph, step: float) -> None:
        self._scenario, self._graph, self._step = scenario, graph, step
        self._flux, self._triangle = scenario.flux, triangle_of(scenario.flux)
        self._metres, self._seconds = si_units(scenario.units)
        self._lanes_each = drivers_for(scenario).lanes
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
                edge: limit_for(speed * self._metres / self._seconds, self._step)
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
        left = max(through - closed, 0.0) * self._lanes_each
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
