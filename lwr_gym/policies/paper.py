"""The paper's controller as a policy."""

from functools import partial

import numpy as np

from lwr_gym.arrays import Floats
from lwr_gym.control.controller import BoundaryController, Gain
from lwr_gym.control.meters import Branch, Meters
from lwr_gym.plant.kernel import FREE, LEFT
from lwr_gym.policies.base import ModelBased
from lwr_gym.policies.notes import note
from lwr_gym.roads.batch import Roads
from lwr_gym.scenario.kernel import functionals
from lwr_gym.scenario.validation import refuse_own_goals


class Paper(ModelBased):
    """Each controlled end solves its own program against the density at the other end.

    The gains default to the scenario's. The paper has no junctions, and the rest is our reading.
    Meters cut the road into stretches, each with the share of ū² that its lanes and length give it.
    A meter solves the left program for the stretch below it, and adds to the mainline's flow what
    is missing of the answer's. An end does as before, on the stretch beside it.
    """

    def __init__(self, roads: Roads, alpha: Gain | None = None, beta: Gain | None = None) -> None:
        super().__init__(roads)
        scenario = roads.scenario
        refuse_own_goals(scenario, "the paper's controller", "Use 'mpc', 'alinea' or an agent.")
        alpha = scenario.alpha if alpha is None else alpha
        beta = scenario.beta if beta is None else beta
        controller = partial(BoundaryController, scenario.flux, scenario.u_star)
        left = controller("left", alpha, beta)
        self._meters, self._free = Meters(scenario), Branch(scenario.flux, 0.0)
        starts, stops = self._meters.cells.tolist(), self._meters.stops.tolist()
        # Per control: its program, the stretch (first, stop), and the near and far cell.
        self._programs = [(left, a, b, a, b - 1) for a, b in zip(starts, stops, strict=True)]
        if 0 in scenario.controlled:
            stop = next(filter(None, starts), scenario.cells)
            self._programs.insert(0, (left, 0, stop, 0, stop - 1))
        if 1 in scenario.controlled:
            first = max(starts, default=0)
            right = controller("right", alpha, beta)
            self._programs.append((right, first, scenario.cells, scenario.cells - 1, first))
        if scenario.is_corridor:
            text = (
                "The paper has no junctions or queues, and steers to u*. This is our reading of "
                "its controller for a corridor."
            )
            self.notes = [note("adapted", text)]

    def _densities(self) -> Floats:
        roads, meters = self._roads, self._meters
        cells = roads.state.u[:, 1 : self._scenario.cells + 1]
        densities = np.empty((roads.count, roads.width))
        for column, (controller, first, stop, near, far) in enumerate(self._programs):
            states = zip(cells[:, far].tolist(), self._per_lane(first, stop, near), strict=True)
            densities[:, column] = [controller.solve(u, V, B).density for u, (V, B) in states]
        if meters:
            lanes = self._scenario.cell_lanes
            wanted = lanes[meters.cells] * self._free.flow(densities[:, meters.columns])
            behind = np.column_stack([self._before_inlet(densities), cells])[:, meters.cells]
            mainline = lanes[np.maximum(meters.cells - 1, 0)] * self._free.flow(behind)
            densities[:, meters.columns] = meters.densities(wanted - mainline)
        return densities

    def _per_lane(self, first: int, stop: int, near: int) -> list[tuple[float, float]]:
        """Each road's V and B on a stretch, per lane of the cell `near`."""
        s, stretch = self._scenario, self._roads.state.u[:, first + 1 : stop + 1]
        if not s.is_corridor:
            return [functionals(u, s.dx, s.u_star, s.u_bar) for u in stretch]
        weights = s.dx * s.cell_lanes[first:stop] / s.cell_lanes[near]
        V = (weights * (stretch - s.u_star) ** 2).sum(axis=1) / 2
        B = (weights * (s.u_bar**2 / s.lane_length - stretch**2)).sum(axis=1)
        return list(zip(V.tolist(), B.tolist(), strict=True))

    def _before_inlet(self, densities: Floats) -> Floats:
        state = self._roads.state
        if 0 in self._scenario.controlled:
            return densities[:, 0]
        given = self._meters.present_inputs(state.signals, state.clock)[:, LEFT]
        return np.where(given == FREE, state.u[:, 1], given)
