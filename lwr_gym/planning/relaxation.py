"""A linear program that every episode of a corridor satisfies, whatever the policy.

The plant passes the least of a demand and a supply through each face. Here a face may pass
anything from zero up to that, tangents from above stand in for the flux, and no capacity drops.

The unknowns count the vehicles that have passed each face, and merged from each source, by the end
of each substep. So conservation needs no equation, and each row spans just two substeps.
"""

from typing import Any

import numpy as np
from scipy import sparse

from lwr_gym import limits
from lwr_gym.arrays import Floats
from lwr_gym.flux import Flux
from lwr_gym.flux.kernel import PIECES, flows
from lwr_gym.planning.interior_point import BandedProgram, Solution
from lwr_gym.plant.junction_kernel import NONE
from lwr_gym.plant.kernel import FREE, RIGHT
from lwr_gym.scenario import Scenario
from lwr_gym.scenario.kernel import SPILLBACK_WEIGHT
from lwr_gym.scenario.lowering import lower

_EXCESS, _MOST_TANGENTS = 0.002, 32  # as a share of the flow
_WHO = "a lower bound's cells, ramps and horizon"


def tangents(flux: Flux) -> Floats:
    """Rows (a, b) with a + b u ≥ f(u), for the f that the plant computes. The first is level."""
    u = np.union1d(np.linspace(0.0, flux.u_max, 4 * PIECES + 1), flux.critical_density)
    f = np.empty_like(u)
    flows(flux._packed, u, f)
    slopes = [0.0, flux.derivative(0.0), flux.derivative(flux.u_max)]
    while True:
        rises = np.outer(slopes, u)
        heights = (f - rises).max(axis=1)
        excess = ((heights[:, None] + rises).min(axis=0) - f) / (f + 1e-3 * flux.capacity)
        if excess.max() <= _EXCESS or len(slopes) == _MOST_TANGENTS:
            return np.column_stack([heights, slopes])
        slopes.append(flux.derivative(u[excess.argmax()]))


class Relaxation:
    """Episodes of one scenario share the matrix, and differ in its right-hand side."""

    def __init__(self, scenario: Scenario) -> None:
        plant, self._task = lower(scenario)
        self._scenario, self._substeps = scenario, plant.substeps
        self._count = scenario.steps * plant.substeps
        self._sources = sources = plant.junctions[plant.junctions["source"] != NONE]
        self._stored = np.flatnonzero(np.isfinite(sources["storage"]))
        self._lines = tangents(scenario.flux)
        cells, width = plant.cells, plant.cells + 1 + len(sources)
        per_unknown = max(2 * width, 20 * len(self._lines))
        limits.check_values(self._count * width * per_unknown, _WHO)
        limits.check_work(self._count * width**3, _WHO, "in each of the solver's iterations")

        # Each of these maps one substep's counts to a number per cell or per source.
        kept = np.ones(cells)
        kept[plant.junctions["face"]] = 1 - plant.junctions["share"]
        kept[0] = scenario.demand is None  # or else the inlet is a source
        merged = np.eye(len(sources), width, cells + 1)
        left = np.eye(cells, width, 1)
        entered = kept[:, None] * np.eye(cells, width)
        entered[sources["face"]] += merged
        gained = entered - left

        # The unknowns are in units of what a lane can pass in a substep.
        self._dt = scenario.control_interval / plant.substeps
        self._unit = self._dt * scenario.flux.capacity
        lanes, capacity = scenario.cell_lanes, scenario.flux.capacity
        metered = np.where(sources["meter"] == NONE, np.inf, sources["meter_lanes"])
        merging = np.minimum(sources["capacity"] / capacity, metered)
        self._most = np.r_[lanes[0], lanes, np.minimum(merging, lanes[sources["face"]])]

        # Rows (flow, cell, a, b): the flow is at most a + b u, times the lanes of that cell.
        every, last = np.arange(cells), np.array([cells - 1])
        self._caps = [(left, every, a, b) for a, b in self._lines if b > 0]
        self._caps += [(entered, every, a, b) for a, b in self._lines if b <= 0]
        if RIGHT not in scenario.controls and self._task.bounds[RIGHT] == FREE:
            self._caps += [(left[last], last, a, b) for a, b in self._lines if b < 0]

        now = sparse.identity(self._count, format="csr")
        before = sparse.eye(self._count, k=-1, format="csr")
        scored = now[plant.substeps - 1 :: plant.substeps]
        passed = _each(now - before, np.eye(width))
        counts = [
            _each(now - before, flow) - _each(before, b * plant.ratio * gained[cell])
            for flow, cell, _, b in self._caps
        ]
        counts += [passed, -passed, _each(now, merged)]
        spills = sparse.identity(scenario.steps * len(self._stored))
        blocks = [[rows, None] for rows in counts]
        blocks += [[-_each(scored, merged[self._stored]), -spills], [None, -spills]]

        self._queued = sources["queue"] != NONE
        present = gained.sum(axis=0) - merged[self._queued].sum(axis=0)
        costs = np.r_[
            np.outer(scored.sum(axis=0), present).ravel(),
            np.full(spills.shape[0], SPILLBACK_WEIGHT),
        ]
        times = np.r_[
            np.arange(self._count).repeat(width), scored.indices.repeat(len(self._stored))
        ]
        self._order = np.argsort(times, kind="stable")
        matrix = sparse.bmat(blocks, format="csc")[:, self._order]
        self.program = BandedProgram(costs[self._order], matrix)

    def solve(self, density: Floats, signals: Floats) -> Solution:
        """The least time cost from these cells, under each varying signal's value per step."""
        bound, gap = self.program.solve(*self.sides(density, signals))
        return Solution(bound * self._unit * self._scenario.control_interval, gap)

    def sides(self, density: Floats, signals: Floats) -> tuple[Floats, Floats, float]:
        """The rows' limits, the most that each unknown need be, and the cost if nothing moves."""
        scenario, task, count = self._scenario, self._task, self._count
        lanes, capacity = scenario.cell_lanes, scenario.flux.capacity
        inputs = np.tile(task.bounds, (scenario.steps, 1))
        inputs[:, task.varying] = signals[:, : scenario.steps].T
        inputs = inputs.repeat(self._substeps, axis=0)

        most = np.tile(self._most, (count, 1))
        if RIGHT not in scenario.controls and task.bounds[RIGHT] != FREE:
            beyond = np.clip(inputs[:, RIGHT], scenario.flux.critical_density, scenario.flux.u_max)
            supply = np.empty(count)
            flows(scenario.flux._packed, beyond, supply)
            most[:, scenario.cells] *= np.maximum(supply, 0.0) / capacity
        arrived = inputs[:, self._sources["source"]].cumsum(axis=0) / capacity
        scored = arrived[self._substeps - 1 :: self._substeps]
        room = self._sources["storage"][self._stored] / self._unit - scored[:, self._stored]
        sides = [
            np.tile(lanes[cell] * (a + b * density[cell]) / capacity, count)
            for _, cell, a, b in self._caps
        ]
        sides += [most, np.zeros_like(most), arrived, room, np.zeros_like(room)]
        tops = np.r_[most.cumsum(axis=0).ravel(), np.maximum(-room, 0.0).ravel()]
        at_first = float(lanes @ density) * scenario.dx / self._unit
        constant = scenario.steps * at_first + scored[:, self._queued].sum()
        return np.concatenate(sides, axis=None), tops[self._order], constant


def _each(substeps: Any, rows: Floats) -> Any:
    """`rows` applied to each of these combinations of substeps."""
    return sparse.kron(substeps, sparse.csr_matrix(rows), format="csr")
