"""A linear program that every episode of a corridor satisfies, whatever the policy.

The plant passes the least of a demand and a supply through each face. Here a face may pass
anything from zero up to that, tangents from above stand in for the flux, and no capacity drops.
So it covers every setting of the meters and the signs. B ≥ 0 is convex, and can be asked for too.

The unknowns count the vehicles that have passed each face, and merged from each source, by the end
of each substep. So conservation needs no equation, and each row spans just two substeps. Past a
share that varies, what arrives is counted too, and must be at least that share of what was sent.
"""

from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from lwr_gym import limits
from lwr_gym.arrays import Floats
from lwr_gym.flux import Flux
from lwr_gym.flux.kernel import PIECES, flows
from lwr_gym.planning.interior_point import Balls, BandedProgram, Solution
from lwr_gym.plant.junction_kernel import EXIT, FORK, MERGE, NONE
from lwr_gym.plant.kernel import FREE, RIGHT, Plant
from lwr_gym.scenario import Scenario
from lwr_gym.scenario.kernel import SPILLBACK_WEIGHT
from lwr_gym.scenario.lowering import inputs_with, lower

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


class Passage(NamedTuple):
    """The mainline's flow into a cell, as a share of what these faces pass."""

    faces: list[int]
    cell: int
    base: float
    signal: int = NONE  # the plant's input that is added to `base`, times `sign`
    sign: float = -1.0


def _passages(plant: Plant) -> list[Passage]:
    found = {cell: Passage([cell], cell, 1.0) for cell in range(plant.cells)}
    for junction in plant.junctions[plant.junctions["kind"] != EXIT]:
        cell, faces, other = (
            int(junction["face"]),
            [int(junction["sender"])],
            int(junction["other"]),
        )
        if junction["inlet"]:
            del found[cell]
        elif junction["kind"] == FORK:
            fixed = junction["most_turn"] * (junction["turn"] == NONE)
            found[cell] = Passage(faces, cell, 1 - fixed, junction["turn"])
            found[other - 1] = Passage(faces, other - 1, fixed, junction["turn"], 1.0)
        else:
            faces += [other] * int(junction["kind"] == MERGE)
            found[cell] = Passage(faces, cell, 1 - junction["share"], junction["share_input"])
    return list(found.values())


class Relaxation:
    """Episodes of one scenario differ in the right-hand side, and in the shares that vary."""

    def __init__(self, scenario: Scenario) -> None:
        plant, self._task = lower(scenario)
        self._scenario, self._substeps = scenario, plant.substeps
        self._count = scenario.steps * plant.substeps
        self._sources = sources = plant.junctions[plant.junctions["source"] != NONE]
        self._stored = np.flatnonzero(np.isfinite(sources["storage"]))
        self._closing = plant.junctions[plant.junctions["incident"] != NONE]
        lines, passages = tangents(scenario.flux), _passages(plant)
        self._varying = varying = [passage for passage in passages if passage.signal != NONE]
        cells, width = plant.cells, plant.cells + 1 + len(sources) + len(varying)
        limits.check_values(self._count * width * max(2 * width, 20 * len(lines)), _WHO)
        limits.check_work(self._count * width**3, _WHO, "in each of the solver's iterations")

        # Each of these maps one substep's counts to a number per cell, source or passage.
        left, through = np.eye(cells, width, 1), np.zeros((cells, width))
        merged = np.eye(len(sources), width, cells + 1)
        self._arrived = np.eye(len(varying), width, cells + 1 + len(sources))
        for passage in passages:
            through[passage.cell, passage.faces] = passage.base
        through[[passage.cell for passage in varying]] = self._arrived
        entered = through.copy()
        entered[sources["face"]] += merged
        gained = entered - left

        # The unknowns are in units of what a lane can pass in a substep.
        self._dt = scenario.control_interval / plant.substeps
        self._unit = self._dt * scenario.flux.capacity
        lanes, capacity = scenario.cell_lanes, scenario.flux.capacity
        metered = np.where(sources["meter"] == NONE, np.inf, sources["meter_lanes"])
        merging = np.minimum(sources["capacity"] / capacity, metered)
        merging = np.minimum(merging, lanes[sources["face"]])
        self._most = np.r_[lanes[0], lanes, merging, [lanes[passage.cell] for passage in varying]]

        # The last cell of each exit, and the input that holds the density beyond it.
        exits = [(int(j["sender"]) - 1, j["beyond"]) for j in plant.junctions if j["kind"] == EXIT]
        exits += [(cells - 1, RIGHT)] * (not scenario.links and RIGHT not in scenario.controls)
        exits = [(cell, beyond) for cell, beyond in exits if beyond != NONE]
        self._exits = [(cell, i) for cell, i in exits if self._task.bounds[i] != FREE]
        free = [cell for cell, beyond in exits if self._task.bounds[beyond] == FREE]

        # Rows (flow, cell, a, b): the flow is at most a + b u, times the lanes of that cell.
        every = list(range(cells))
        self._caps = [(left, every, a, b) for a, b in lines if b > 0]
        self._caps += [(entered, every, a, b) for a, b in lines if b <= 0]
        self._caps += [(left[free], free, a, b) for a, b in lines if b < 0 and free]
        for speed in {link.speed_limit for link in scenario.links if link.speed_limit}:
            slow = [cell for cell in every if scenario.network.link_of[cell].speed_limit == speed]
            peak = min(a * speed / (speed - b) for a, b in lines if b <= 0)
            self._caps += [(left[slow], slow, 0.0, speed), (left[slow], slow, peak, 0.0)]
            self._caps.append((entered[slow], slow, peak, 0.0))

        now = sparse.identity(self._count, format="csr")
        before = sparse.eye(self._count, k=-1, format="csr")
        scored, self._during = now[plant.substeps - 1 :: plant.substeps], now - before
        passed = _each(self._during, np.eye(width))
        counts = [
            _each(self._during, flow) - _each(before, b * plant.ratio * gained[cell])
            for flow, cell, _, b in self._caps
        ]
        counts += [passed, -passed, _each(now, merged)]
        counts.append(_each(self._during, through[self._closing["face"]]))
        spills = sparse.identity(scenario.steps * len(self._stored))
        self._blocks = [[rows, None] for rows in counts]
        self._blocks += [[-_each(scored, merged[self._stored]), -spills], [None, -spills]]

        self._queued = sources["queue"] != NONE
        present = gained.sum(axis=0) - merged[self._queued].sum(axis=0)
        self._costs = np.r_[
            np.outer(scored.sum(axis=0), present).ravel(),
            np.full(spills.shape[0], SPILLBACK_WEIGHT),
        ]
        times = np.r_[
            np.arange(self._count).repeat(width), scored.indices.repeat(len(self._stored))
        ]
        self._order = np.argsort(times, kind="stable")
        self._scored, self._gained = scored, gained
        self._programs: dict[bytes, BandedProgram] = {}  # the latest, by its shares

    def solve(self, density: Floats, signals: Floats, safe: bool = False) -> Solution:
        """The least time cost from these cells, under each varying signal's value per step."""
        balls = self.safety(density) if safe else None
        bound, gap = self.program(signals).solve(*self.sides(density, signals), balls)
        return Solution(bound * self._unit * self._scenario.control_interval, gap)

    def program(self, signals: Floats) -> BandedProgram:
        inputs = self._inputs(signals)
        shares = np.array([p.base + p.sign * inputs[:, p.signal] for p in self._varying])
        if shares.tobytes() not in self._programs:
            blocks = list(self._blocks)
            for passage, share, arrived in zip(self._varying, shares, self._arrived, strict=True):
                sent = np.isin(np.arange(len(arrived)), passage.faces)[None].astype(np.float64)
                due = _each(sparse.diags(share) @ self._during, sent)
                blocks.append([due - _each(self._during, arrived[None]), None])
            matrix = sparse.bmat(blocks, format="csc")[:, self._order]
            self._programs = {shares.tobytes(): BandedProgram(self._costs[self._order], matrix)}
        return self._programs[shares.tobytes()]

    def sides(self, density: Floats, signals: Floats) -> tuple[Floats, Floats, float]:
        """The rows' limits, the most that each unknown need be, and the cost if nothing moves."""
        scenario, count, inputs = self._scenario, self._count, self._inputs(signals)
        flux, lanes, capacity = scenario.flux, scenario.cell_lanes, scenario.flux.capacity
        most, supply = np.tile(self._most, (count, 1)), np.empty(count)
        for cell, beyond in self._exits:
            flows(flux._packed, inputs[:, beyond].clip(flux.critical_density, flux.u_max), supply)
            most[:, cell + 1] *= np.maximum(supply, 0.0) / capacity
        arrived = inputs[:, self._sources["source"]].cumsum(axis=0) / capacity
        scored = arrived[self._substeps - 1 :: self._substeps]
        room = self._sources["storage"][self._stored] / self._unit - scored[:, self._stored]
        wide = np.minimum(self._closing["behind"], self._closing["ahead"])
        sides = [
            np.tile(lanes[cell] * (a + b * density[cell]) / capacity, count)
            for _, cell, a, b in self._caps
        ]
        sides += [most, np.zeros_like(most), arrived, wide - inputs[:, self._closing["incident"]]]
        sides += [room, np.zeros_like(room), np.zeros(count * len(self._varying))]
        tops = np.r_[most.cumsum(axis=0).ravel(), np.maximum(-room, 0.0).ravel()]
        at_first = float(lanes @ density) * scenario.dx / self._unit
        constant = scenario.steps * at_first + scored[:, self._queued].sum()
        return np.concatenate(sides, axis=None), tops[self._order], constant

    def safety(self, density: Floats) -> Balls:
        """B ≥ 0 on each stretch after each step, counted in the unknowns' units."""
        scenario, stretches = self._scenario, self._scenario.bounded_stretches
        spans, weights = scenario.cover([(part.start, part.end) for part in stretches])
        part, place = np.nonzero(weights)
        cells, roots = spans[part, 0] + place, np.sqrt(weights[part, place])
        rows = _each(
            self._scored, (roots / scenario.cell_lanes[cells])[:, None] * self._gained[cells]
        )
        rows.resize(rows.shape[0], len(self._costs))
        radii = np.array([part.u_bar for part in stretches]) * np.sqrt(scenario.dx) / self._unit
        return Balls(
            rows[:, self._order],
            np.tile(roots * density[cells] * scenario.dx / self._unit, scenario.steps),
            _each(sparse.identity(scenario.steps), np.eye(len(stretches))[:, part]),
            np.tile(radii, scenario.steps),
        )

    def _inputs(self, signals: Floats) -> Floats:
        """The plant's, by substep."""
        inputs = inputs_with(self._task, signals[:, : self._scenario.steps].T)
        return inputs.repeat(self._substeps, axis=0)


def _each(substeps: Any, rows: Floats) -> Any:
    """`rows` applied to each of these combinations of substeps."""
    return sparse.kron(substeps, sparse.csr_matrix(rows), format="csr")
