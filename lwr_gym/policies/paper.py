"""The paper's controller as a policy."""

from functools import partial

import numpy as np

from lwr_gym.arrays import Floats
from lwr_gym.control.controller import BoundaryController, Gain
from lwr_gym.control.local_meters import LocalMeters
from lwr_gym.control.meters import Branch
from lwr_gym.notes import note
from lwr_gym.plant.kernel import FREE, LEFT
from lwr_gym.policies.base import ModelBased, idle_notes
from lwr_gym.roads.batch import Roads
from lwr_gym.scenario.kernel import functionals
from lwr_gym.scenario.validation import refuse_own_goals


class Paper(ModelBased):
    """Each controlled end solves its own program against the density at the other end.

    The gains default to the scenario's. The paper has no junctions, and the rest is our reading.
    Meters cut the road into stretches, each with the share of ū² that its lanes and length give it.
    A meter solves the left program for the stretch below it, and adds to the mainline's flow what
    is missing of the answer's. An end does as before, on the stretch beside it. A metered link
    counts as a ramp, and signs stay dark.
    """

    def __init__(self, roads: Roads, alpha: Gain | None = None, beta: Gain | None = None) -> None:
        super().__init__(roads)
        scenario = roads.scenario
        refuse_own_goals(scenario, "the paper's controller", "Use 'mpc', 'alinea' or an agent.")
        alpha = scenario.alpha if alpha is None else alpha
        beta = scenario.beta if beta is None else beta
        controller = partial(BoundaryController, scenario.flux, scenario.u_star)
        left = controller("left", alpha, beta)
        self._meters = meters = LocalMeters(scenario)
        self._free = Branch(scenario.flux, 0.0)
        # By column: its program, its stretch, and the near and the far cell.
        self._programs = {
            column: (left, np.array(cells), cells[0], cells[-1])
            for column, cells in zip(meters.columns, meters.stretches, strict=True)
        }
        starts, last = meters.cells.tolist(), scenario.cells - 1
        if 0 in scenario.controlled:
            stop = next(filter(None, starts), scenario.cells)
            self._programs[0] = left, np.arange(stop), 0, stop - 1
        if 1 in scenario.controlled:
            first, right = max(starts, default=0), controller("right", alpha, beta)
            column = scenario.controls.index(1)
            self._programs[column] = right, np.arange(first, scenario.cells), last, first
        # For each meter, what else sends into its cell: up to two places in a state, and lanes.
        self._senders = np.zeros((2, len(meters)), dtype=np.int64)
        self._sender_lanes = np.zeros((2, len(meters)))
        own = [None] * len(meters.sources) + meters.link_ends.tolist()
        for meter, cell in enumerate(starts):
            for row, sender in enumerate(scenario.cells_before(cell) or [-1]):
                if sender != own[meter]:
                    self._senders[row, meter] = sender + 1
                    self._sender_lanes[row, meter] = scenario.cell_lanes[max(sender, 0)]
        self.notes = idle_notes("paper", scenario, self._programs)
        if not scenario.is_plain_road:
            text = (
                "The paper has no junctions or queues, and steers to u*. This is our reading of "
                f"its controller for a {'network' if scenario.links else 'corridor'}."
            )
            self.notes = [note("adapted", text), *self.notes]

    def _densities(self) -> Floats:
        roads, meters = self._roads, self._meters
        cells = roads.state.u[:, 1 : self._scenario.cells + 1]
        densities = self._all_open()
        for column, (controller, stretch, near, far) in self._programs.items():
            states = zip(cells[:, far].tolist(), self._per_lane(stretch, near), strict=True)
            densities[:, column] = [controller.solve(u, V, B).density for u, (V, B) in states]
        if meters:
            lanes = self._scenario.cell_lanes[meters.cells]
            wanted = lanes * self._free.flow(densities[:, meters.columns])
            behind = np.column_stack([self._before_inlet(densities), cells])[:, self._senders]
            mainline = (self._sender_lanes * self._free.flow(behind)).sum(axis=1)
            densities[:, meters.columns] = meters.densities(wanted - mainline)
        return densities

    def _per_lane(self, cells: np.ndarray, near: int) -> list[tuple[float, float]]:
        """Each road's V and B on a stretch, per lane of the cell `near`."""
        s, stretch = self._scenario, self._roads.state.u.take(cells + 1, axis=1)
        if s.is_plain_road:
            return [functionals(u, s.dx, s.u_star, s.u_bar) for u in stretch]
        weights = s.dx * s.cell_lanes[cells] / s.cell_lanes[near]
        V = (weights * (stretch - s.u_star) ** 2).sum(axis=1) / 2
        B = (weights * (s.u_bar**2 / s.lane_length - stretch**2)).sum(axis=1)
        return list(zip(V.tolist(), B.tolist(), strict=True))

    def _before_inlet(self, densities: Floats) -> Floats:
        state = self._roads.state
        if 0 in self._scenario.controlled:
            return densities[:, 0]
        given = self._meters.present_inputs(state.signals, state.clock)[:, LEFT]
        return np.where(given == FREE, state.u[:, 1], given)
