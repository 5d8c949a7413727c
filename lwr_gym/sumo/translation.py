"""Between a road of densities and a road of cars."""

import math
import warnings
from typing import Any

import numpy as np

from lwr_gym.arrays import Floats
from lwr_gym.plant.junction_kernel import NONE
from lwr_gym.plant.kernel import FIRST_RAMP, FREE, LEFT, RIGHT, Plant
from lwr_gym.scenario import Scenario
from lwr_gym.scenario.units import si_units
from lwr_gym.sumo.drivers import limit_for, triangle_of

# On a shorter stretch, one car more or less would swamp V and B: here it is 5 veh/km.
COUNTED_OVER = 200.0  # m
# A flux is worth a warning once it differs from its triangle by this share of capacity.
_UNLIKE = 0.1
Count = dict[str, Any]  # an answer of the simulation


class Translation:
    """Its gates are the inlet and then the on-ramps, in the order of `scenario.on_ramps`.

    `step` is SUMO's, in seconds.
    """

    def __init__(self, scenario: Scenario, plant: Plant, step: float) -> None:
        self._scenario, self._flux, self._step = scenario, scenario.flux, step
        self._metres, self._seconds = si_units(scenario.units)
        self._lanes = float(scenario.cell_lanes[0])
        self._triangle = triangle_of(scenario.flux)
        self._faces = np.arange(scenario.cells + 1) * scenario.dx * self._metres
        cells_each = math.ceil(COUNTED_OVER / self._faces[1] * (1 - 1e-9))
        stretches = max(1, scenario.cells // cells_each)
        self._edges = np.arange(stretches + 1) * scenario.cells // stretches
        by_source = {junction["source"]: junction for junction in plant.junctions}
        inlet = next((junction for junction in plant.junctions if junction["inlet"]), None)
        self._gates = [inlet, *(by_source[FIRST_RAMP + i] for i in range(len(scenario.on_ramps)))]
        self._warn_of_other_shape()

    def _warn_of_other_shape(self) -> None:
        u = np.linspace(0, self._flux.u_max, 201)
        gap = np.abs(self._flux(u) - self._triangle(u)).max() / self._flux.capacity
        if gap > _UNLIKE:
            warnings.warn(
                "plant='sumo' matches the flux's free-flow speed, capacity and jam density, but "
                f"its traffic follows a triangle, which is off this {type(self._flux).__name__} "
                f"flux by up to {gap:.0%} of capacity. A Triangular flux makes a closer model.",
                stacklevel=2,
            )

    def positions(self, cells: Floats) -> list[float]:
        """Of the cars that make these densities, in metres from the inlet."""
        behind = np.append(0.0, np.cumsum(cells)) * self._scenario.dx * self._lanes
        return np.interp(np.arange(0.5, behind[-1]), behind, self._faces).tolist()

    def orders(self, history: Floats) -> tuple[float, list[tuple[float, float, float]]]:
        """The arguments of `Simulation.advance` for the last row of an episode's inputs."""
        inputs, gates = history[-1], []
        for gate in self._gates:
            if gate is None:
                rate, arrived, arriving = self._lanes * self._demand(inputs[LEFT]), math.inf, 0.0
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
        return limit_for(speed, self._step), gates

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
        stretch = np.searchsorted(self._faces[self._edges[1:-1]], count["positions"], side="right")
        cells = np.diff(self._edges)
        cars = np.bincount(stretch, minlength=len(cells))
        u[:] = 0.0
        u[1 : len(self._faces)] = (cars / (cells * self._scenario.dx * self._lanes)).repeat(cells)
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
        left = after["left"] - before["left"]
        return (
            np.array([inflow, left, sum(ramps), 0, turned_away * (turned_away > 1e-9)]) / interval
        )


def _merged(count: Count) -> np.ndarray:
    """How many cars have come onto the road through each gate."""
    return np.subtract(count["entered"], count["approaching"])
