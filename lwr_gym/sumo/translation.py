"""Between a road of densities and a road of cars."""

import math
from typing import Any

import numpy as np

from lwr_gym.arrays import Floats, Integers
from lwr_gym.plant.junction_kernel import NONE
from lwr_gym.plant.kernel import FIRST_RAMP, FREE, LEFT, RIGHT, Plant
from lwr_gym.scenario import Scenario
from lwr_gym.scenario.units import si_units
from lwr_gym.sumo.drivers import drivers_for, limit_for, triangle_of
from lwr_gym.sumo.layout import Layout
from lwr_gym.sumo.placement import Column, place

# On a shorter stretch, one car more or less would swamp V and B: here it is 5 veh/km.
COUNTED_OVER = 200.0  # m
Count = dict[str, Any]  # an answer of the simulation


class Translation:
    """Its gates are the inlet and then the on-ramps, in the order of `scenario.on_ramps`.

    `step` is SUMO's, in seconds.
    """

    def __init__(self, scenario: Scenario, plant: Plant, step: float) -> None:
        self._scenario, self._flux, self._step = scenario, scenario.flux, step
        self._metres, self._seconds = si_units(scenario.units)
        self._layout = Layout(scenario)
        self._triangle = triangle_of(scenario.flux)
        self._faces = self._layout.faces
        self._stretches = [self._stretches_of(link.cells) for link in self._layout.links]
        firsts = np.concatenate([faces[:-1] for faces in self._stretches])
        self._widths = np.diff(firsts, append=scenario.cells)
        lanes = np.add.reduceat(scenario.cell_lanes, firsts) / self._widths
        self._lane_lengths = self._widths * scenario.dx * lanes
        by_source = {junction["source"]: junction for junction in plant.junctions}
        inlet = next((junction for junction in plant.junctions if junction["inlet"]), None)
        self._gates = [inlet, *(by_source[FIRST_RAMP + i] for i in range(len(scenario.on_ramps)))]

    def _stretches_of(self, cells: range) -> Integers:
        """The faces between which a link's cars are counted."""
        cells_each = math.ceil(COUNTED_OVER / self._faces[1] * (1 - 1e-9))
        stretches = max(1, len(cells) // cells_each)
        return cells.start + np.arange(stretches + 1) * len(cells) // stretches

    def cars(self, cells: Floats) -> list[Column]:
        """Those that make these densities."""
        lanes, dx = self._scenario.cell_lanes, self._scenario.dx
        behind = np.append(0.0, np.cumsum(cells * (lanes / lanes[0]))) * dx * lanes[0]
        return place(self._layout, drivers_for(self._scenario), behind)

    def orders(self, history: Floats) -> dict[str, Any]:
        """For the last row of an episode's inputs, in metres and seconds.

        For each gate they hold the rate that it lets by, how many cars have arrived there since
        the reset, and how many more do during this step.
        """
        inputs, gates = history[-1], []
        for gate in self._gates:
            if gate is None:
                rate, arrived, arriving = (
                    self._scenario.cell_lanes[0] * self._demand(inputs[LEFT]),
                    math.inf,
                    0.0,
                )
            elif gate["queue"] == NONE:
                rate, arrived, arriving = inputs[gate["source"]], math.inf, 0.0
            else:
                rate, arrived = math.inf, self._arrived(gate, history[:-1])
                arriving = self._arrived(gate, history[-1:])
                if gate["meter"] != NONE:
                    rate = gate["meter_lanes"] * self._demand(inputs[gate["meter"]])
            if gate is not None:
                rate = min(rate, gate["capacity"])
            gates.append((float(rate) / self._seconds, arrived, arriving))
        speed = self._exit_speed(inputs[RIGHT]) * self._metres / self._seconds
        return {
            "gates": gates,
            "limits": {self._layout.exits[0]: limit_for(speed, self._step)},
            "shares": [self._scenario.off_ramps[int(b[3:])].share for b in self._layout.forks],
        }

    def _demand(self, density: float) -> float:
        return max(float(self._flux(min(density, self._flux.critical_density))), 0.0)

    def _arrived(self, gate: Any, history: Floats) -> float:
        return float(history[:, gate["source"]].sum()) * self._scenario.control_interval

    def _exit_speed(self, density: float) -> float:
        """The speed at which a queue of cars passes the supply of `density`."""
        if density == FREE or density <= self._flux.critical_density:
            return math.inf
        supply = float(self._flux(density))
        return supply / (self._triangle.u_max - supply / self._triangle.wave_speed)

    def state(self, count: Count, history: Floats, u: Floats) -> None:
        """Write the cells and queues after the steps of `history` to `u`."""
        cars = []
        for edges, faces in zip(self._layout.along, self._stretches, strict=True):
            positions = np.concatenate([count["positions"][edge.name] for edge in edges])
            stretch = np.searchsorted(self._faces[faces[1:-1]], positions, side="right")
            cars.append(np.bincount(stretch, minlength=len(faces) - 1))
        u[:] = 0.0
        u[1 : len(self._faces)] = (np.concatenate(cars) / self._lane_lengths).repeat(self._widths)
        for gate, merged in zip(self._gates, _merged(count), strict=True):
            if gate is not None and gate["queue"] != NONE:
                u[gate["queue"]] = max(self._arrived(gate, history) - merged, 0.0)

    def flows(self, before: Count, after: Count, inputs: Floats) -> Floats:
        """The plant's five flows during the step between two counts."""
        interval = self._scenario.control_interval
        inflow, *ramps = _merged(after) - _merged(before)
        turned_away = sum(
            inputs[gate["source"]] * interval - (late - early)
            for gate, early, late in zip(self._gates, before["taken"], after["taken"], strict=True)
            if gate is not None and gate["queue"] == NONE
        )
        outflow, off_ramps = (
            sum(after["left"][edge] - before["left"][edge] for edge in edges)
            for edges in (self._layout.exits, self._layout.off_ramps)
        )
        turned_away *= turned_away > 1e-9
        return np.array([inflow, outflow, sum(ramps), off_ramps, turned_away]) / interval


def _merged(count: Count) -> np.ndarray:
    """How many cars have come onto the road through each gate."""
    return np.subtract(count["entered"], count["approaching"])
