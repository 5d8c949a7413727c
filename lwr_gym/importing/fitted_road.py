"""An imported road whose necks are free, and how far its replay is from a run of SUMO."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from lwr_gym import limits
from lwr_gym.arrays import Floats
from lwr_gym.data.replay_fit.measurements import mean
from lwr_gym.data.replay_fit.replaying import (
    ROUNDING,
    SPAN,
    SPEED,
    Readings,
    flux_of,
    refitted,
    rounded_size,
)
from lwr_gym.data.roads.stretch import speeds
from lwr_gym.flux import Triangular
from lwr_gym.importing.builder import lanes_along
from lwr_gym.importing.necks import RAMP, Neck, means_of
from lwr_gym.importing.sumo_run import Run
from lwr_gym.plant.grid import build_plant, state_size, with_every_face
from lwr_gym.plant.junction_kernel import NONE
from lwr_gym.scenario import Bottleneck, OnRamp, Scenario
from lwr_gym.scenario.junctions import junctions_of, zones_of
from lwr_gym.scenario.units import usual_reach
from lwr_gym.text import significant

# Where an error as large as the mean density costs 1, in each slot: the price of each neck's
# narrowing and of its drop, and of the flux's two factors. So a drop is the least that will do.
_NARROWING, _DROP, _FLUX = 0.02, 0.06, np.array([0.5, 0.05])
_TOTAL = 2.0  # the weight of all vehicles together, whose sum is the time spent
_SMALL = 0.005


def lane_capacity(scenario: Scenario, cell: int) -> float:
    """In veh/h, under its link's limit."""
    return scenario.flux._peak(scenario.top_speed(cell))[1]


class FreeRoad:
    """After SPEED and SPAN, a road has the logarithm of a factor on each neck's capacity, and then
    each neck's drop. An on-ramp has none. The meters are open, and the road begins empty."""

    def __init__(self, scenario: Scenario, necks: Sequence[Neck], run: Run) -> None:
        self.start, self.necks, self.run = scenario, necks, run
        self.narrows = slice(SPAN + 1, SPAN + 1 + len(necks))
        self.drops = slice(self.narrows.stop, self.narrows.stop + len(necks))
        self._cells = np.array([neck.cell for neck in necks], np.int64)
        self._ramps = np.array([neck.kind == RAMP for neck in necks], bool)
        self._steps = round((run.times[1] - run.times[0]) / scenario.control_interval)
        self._measured = np.array([run.density, run.flow, speeds(run.flow, run.density)])
        self._scales = np.array([[[max(mean(values), 1e-3)]] for values in self._measured])
        self._total = run.vehicles.sum(axis=1) + run.queued.sum(axis=1)

        # A meter stands for a ramp's capacity, since the plant gives the gradient by its setting.
        given = [means_of(each.signal, run.times) for each in scenario.inputs]
        meters = {cell: len(given) + i for i, cell in enumerate(self._cells[self._ramps].tolist())}
        self._inputs = np.c_[np.transpose(given), np.zeros((len(given[0]), len(meters)))].copy()
        self._meters = list(meters.values())
        dropping = self.scenario(np.zeros(self.drops.stop)) if necks else scenario
        parts = [
            part | dict.fromkeys(("meter", "gate", "other_gate"), NONE)
            for part in junctions_of(dropping, 1)
        ]
        for part in parts:
            if "source" in part and part["face"] in meters:
                part |= {"meter": meters[part["face"]], "capacity": np.inf}
        flux, cells, dx = scenario.flux, scenario.cells, scenario.dx
        self._plant = plant = build_plant(
            *(flux, "godunov", cells, dx, scenario.control_interval, scenario.cell_lanes),
            parts=with_every_face(parts, cells),
            zones=zones_of(scenario, 1),
        )
        limits.check_values(
            len(self._inputs) * self._steps * plant.substeps * state_size(plant),
            "a fit's cells and the traffic's duration",
        )
        junctions = plant.junctions
        self._queue_cells = junctions["face"][junctions["queue"] != NONE]
        # An exit comes before the junction that shares its face.
        rows = {face: row for row, face in enumerate(junctions["face"].tolist())}
        self._rows = np.array([rows[cell] for cell in self._cells.tolist()], np.int64)

    def capacities(self, road: Floats) -> Floats:
        """Of each neck, in veh/h."""
        start = self.start
        ramps = {start.face_of(ramp): ramp.capacity for ramp in start.on_ramps}

        def unfitted(neck: Neck) -> float:
            own = start.cell_lanes[neck.cell] * lane_capacity(start, neck.cell)
            return float((ramps[neck.cell] or own) if neck.kind == RAMP else own)

        return np.array([unfitted(neck) for neck in self.necks]) * np.exp(road[self.narrows])

    def _lanes(self, road: Floats) -> Floats:
        lanes = self.start.cell_lanes.copy()
        lanes[self._cells[~self._ramps]] *= np.exp(road[self.narrows][~self._ramps])
        return lanes

    def replay(self, road: Floats, pull: float = 0.0) -> Readings:
        """`pull` is a rate per hour at which the cells are drawn to SUMO's."""
        flux, control = flux_of(self.start.flux, road), self.start.control_interval
        plant = refitted(self._plant, flux, self._lanes(road), control)
        plant = plant._replace(zones=plant.zones.copy())
        plant.zones["fixed"] *= np.exp(road[SPEED])
        plant.junctions["drop"][self._rows[~self._ramps]] = road[self.drops][~self._ramps]
        half = 2 * self.capacities(road)[self._ramps] / flux.capacity
        plant.junctions["meter_lanes"][self._rows[self._ramps]] = half
        self._inputs[:, self._meters] = flux.critical_density / 2
        pulls = -np.expm1(-pull * control) * np.isfinite(self.run.density)
        targets = np.fmin(self.run.density / plant.lanes[1:-1], flux.u_max)
        u, places = np.zeros(state_size(plant)), np.arange(plant.cells) + 1
        return Readings(plant, u, self._inputs, self._steps, places, pulls, targets)

    def vehicles(self, read: Readings) -> Floats:
        """In each slot, on the road and in its queues."""
        total: Floats = read.density.sum(axis=1) * self.start.dx + read.queues.sum(axis=1)
        return total

    def cost(self, road: Floats, pull: float = 0.0) -> tuple[float, Floats]:
        """The mean over the slots, with the price of each change, and its gradient."""
        read, cells = self.replay(road, pull), self.start.cells
        sizes, slopes = read.errors(self._measured, self._scales)
        # Light hours count too, so an error is a share of the vehicles that were there.
        scale = np.maximum(self._total, max(self._total.mean() / 2, 1.0))[:, None]
        totals = (self.vehicles(read) - self._total)[:, None]
        misses = np.c_[totals, read.queues - self.run.queued[:, self._queue_cells]]
        weights = cells * np.r_[_TOTAL, np.ones(read.queues.shape[1])]
        more, by_misses = rounded_size(misses / scale, ROUNDING)
        by_misses *= weights / scale
        slopes[0] += by_misses[:, :1] * self.start.dx
        by_queues = by_misses[:, :1] + by_misses[:, 1:]
        by_flux, by_lanes, by_drops, by_inputs = read.pull_back(slopes, by_queues)

        by_narrows = by_lanes[self._cells]
        by_narrows[self._ramps] = (by_inputs * self._inputs)[:, self._meters].sum(axis=0)
        gradient = np.r_[by_flux, by_narrows, by_drops[self._cells] * ~self._ramps]
        prices = np.r_[_FLUX, np.repeat([_NARROWING, _DROP], len(self.necks))] * cells / 10
        changes, by_changes = rounded_size(road, _SMALL)
        errors = (sizes.sum() + (more * weights).sum()) / len(scale)
        return float(errors + prices @ changes), gradient / len(scale) + prices * by_changes

    def scenario(self, road: Floats) -> Scenario:
        """In the digits of a file."""
        start, exact = self.start, flux_of(self.start.flux, road)
        free, jam = round(float(exact.derivative(0.0)), 1), round(exact.u_max, 2)
        wave = significant(exact.capacity / (jam - exact.capacity / free), 6)
        lanes, links = self._lanes(road).round(3).clip(min=0.001).tolist(), []
        for link in start.links:
            cells, limit = start.network.cells[link.name], link.speed_limit
            own = lanes_along(lanes[cells.start : cells.stop], start.dx)
            limit = limit and round(limit * float(np.exp(road[SPEED])), 1)
            links.append(replace(link, lanes=own, speed_limit=limit))
        ramps = dict(zip(self._cells[self._ramps], self.capacities(road)[self._ramps], strict=True))
        drops = zip(self._cells[~self._ramps], road[self.drops][~self._ramps], strict=True)
        necks = [Bottleneck(_place(start, cell), round(drop, 3)) for cell, drop in drops]
        return start.override(
            flux=Triangular(free, jam, wave),
            u_bar=start.u_bar,  # it is chosen later
            links=links,
            ramps=[
                replace(ramp, capacity=max(round(ramps[start.face_of(ramp)]), 1))
                if isinstance(ramp, OnRamp) and start.face_of(ramp) in ramps
                else ramp
                for ramp in start.ramps
            ],
            bottlenecks=start.with_reaches(necks, usual_reach(start.units)),
        )


def _place(scenario: Scenario, cell: int) -> tuple[str, float]:
    link = scenario.network.link_of[cell].name
    return link, significant((cell - scenario.network.cells[link].start) * scenario.dx, 12)
