"""A road with free parameters, how far its replay is from the detectors, and the gradient."""

from itertools import chain, pairwise
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from lwr_gym.arrays import Floats, Integers
from lwr_gym.data.replay_fit.balance import Balance
from lwr_gym.data.replay_fit.flows import EXIT, FIRST_RAMP, INLET, Flows
from lwr_gym.data.replay_fit.grid import Grid
from lwr_gym.data.replay_fit.measurements import SLOW, jam_speed, mean
from lwr_gym.data.replay_fit.replaying import (
    ROUNDING,
    SPAN,
    Readings,
    flux_of,
    refitted,
    rounded_size,
)
from lwr_gym.flux import Flux, Triangular
from lwr_gym.plant.grid import build_plant, state_size
from lwr_gym.plant.junction_kernel import NONE
from lwr_gym.plant.kernel import RIGHT, Plant
from lwr_gym.tables.units import HOUR

# After SPEED and SPAN, a road has the logarithm of a factor on all capacities. Then come a model's
# `drops`, `stations` and `narrows`.
CAPACITY, MAIN_DROP = SPAN + 1, SPAN + 2
_SPARE = 2.0  # the weight of room at an exit that was measured to have none
_BLUR, _SIDE_ROUNDING = 0.14, 0.1  # within this share of a jam's speed, its two sides blur
_LIKELY_QUEUE = 0.1  # the weight of a queue while the first station stands in one
_FIRST_QUANTILE, _LEAST_FIRST_SHARE = 0.99, 0.5


class Replayed(NamedTuple):
    flows: Floats
    density: Floats  # (slots, stations), over all lanes
    flow: Floats
    queued: Floats  # vehicles in each slot


class Model:
    """The plant holds `start`'s capacity in each lane, and a capacity is a count of lanes."""

    def __init__(self, balance: Balance, grid: Grid, start: Flux, control_s: float) -> None:
        data, stretch = balance.data, balance.data.stretch
        self.data, self.gains, self.grid, self.start = data, balance.gains, grid, start
        self.control, self.steps = control_s / HOUR, round(stretch.interval / control_s)
        self.places = grid.cells_at(stretch.distances) + 1
        measured = stretch.density / self.gains, stretch.flow / self.gains, data.speed
        self.measured = np.array(measured, order="C")
        self.scales = np.array([[[mean(values[data.rows])]] for values in self.measured])

        # A cell that no station sees must not grow wide to hide a queue, so it follows its
        # neighbours. Only in a bottleneck may it be narrower than they are.
        cells, seen = len(grid.lanes), np.unique(self.places - 1)
        narrow = np.setdiff1d([face for faces in grid.bottlenecks for face in faces], seen).astype(
            np.int64
        )
        between = [np.interp(np.arange(cells), seen, row) for row in np.eye(len(seen))]
        self.spread = np.vstack([*between, np.eye(cells)[narrow]]).T
        ends = np.cumsum([MAIN_DROP, len(grid.bottlenecks), len(seen), len(narrow)]).tolist()
        self.drops, self.stations, self.narrows = (slice(*pair) for pair in pairwise(ends))

        parts: list[dict[str, Any]] = [{"face": f, "share_input": NONE} for f in range(cells)]
        parts[0] |= {"inlet": True, "queued": True, "source": RIGHT + INLET}
        ramps = zip(data.ramps, grid.faces, strict=True)
        for given, (ramp, face) in enumerate(ramps, RIGHT + FIRST_RAMP):
            joins = {"source": given, "queued": True}
            parts[face] |= joins if ramp.enters else {"share_input": given}
        for face in chain(*grid.bottlenecks):
            parts[face]["reach"] = max(grid.reach(face) / grid.dx, 1.0)
        self._plant = build_plant(start, "godunov", cells, grid.dx, self.control, 1.0, parts)

    def first_road(self) -> Floats:
        """The station past a bottleneck can just carry what it did. Where a road is too wide it
        never jams, and no gradient tells how much narrower it is."""
        flows = pd.DataFrame(self.measured[1, self.data.rows]).quantile(_FIRST_QUANTILE)
        shares = flows / (self.start.capacity * self.grid.lanes[self.places - 1])
        shares = shares.groupby(self.places - 1).max().fillna(1.0).clip(_LEAST_FIRST_SHARE, 1.0)
        past = shares.index.searchsorted([f for faces in self.grid.bottlenecks for f in faces])
        road = np.zeros(self.narrows.stop)
        road[self.stations][past] = np.log(shares.iloc[past])
        return road

    def flux(self, road: Floats) -> Flux:
        return flux_of(self.start, road)

    def lanes(self, road: Floats) -> Floats:
        own = self.spread @ road[self.stations.start :]
        lanes: Floats = self.grid.lanes * np.exp(road[CAPACITY] + own)
        return lanes

    def ends(self, flux: Flux, lanes: Floats, period: slice, flows: Floats) -> Floats:
        """The densities per lane at both ends. The second lets out what the exit can take."""
        ends: Floats = np.minimum(self.measured[0, period][:, [0, -1]] / lanes[[0, -1]], flux.u_max)
        jams = np.linspace(flux.u_max, flux.critical_density, 257)
        limited = np.interp(flows[:, EXIT] / lanes[-1], flux(jams), jams)
        free = np.minimum(ends[:, 1], flux.critical_density)
        ends[:, 1] = np.where(np.isfinite(flows[:, EXIT]), limited, free)
        return ends

    def replay(self, road: Floats, period: slice, flows: Floats, places: Integers) -> Replayed:
        pulls = np.zeros((len(flows), len(places)))
        read = self._play(self.flux(road), self._lower(road), period, flows, places, pulls)
        return Replayed(flows, read.density, read.flow, read.queues.sum(axis=1))

    def misfit(
        self, road: Floats, period: slice, flows: Flows, knots: Floats, pull: float, jams: float
    ) -> tuple[Floats, Floats, Floats]:
        """The errors of each slot, summed over the stations, and the gradients of their sum by
        the road and by the knots.

        `pull` is a rate per hour at which the stations' cells are drawn to what was measured. The
        gradient takes the first state as given. `jams` is the price of a jam where none was
        measured, or of none where one was.
        """
        flux, plant, given = self.flux(road), self._lower(road), flows.changed(knots)
        pulls = -np.expm1(-pull * self.control) * np.isfinite(self.measured[0, period])
        read = self._play(flux, plant, period, given, self.places, pulls)
        errors, slopes, by_queue = self._errors(read, period, jams)
        # An exit that takes more than comes has no gradient, so its queue would never form.
        spare = np.where(np.isfinite(given[:, EXIT]), given[:, EXIT] - read.flow[:, -1], 0.0)
        sizes, by_spare = rounded_size(np.maximum(spare, 0.0) / self.scales[1, 0], ROUNDING)
        errors, by_spare = errors + _SPARE * sizes, _SPARE * by_spare / self.scales[1, 0]
        slopes[1, :, -1] -= by_spare
        by_flux, by_lanes, by_drops, by_inputs = read.pull_back(slopes, by_queue[:, None])

        by_road = np.zeros_like(road)
        by_road[:CAPACITY] = by_flux * [1, isinstance(flux, Triangular)]
        by_road[self.stations.start :], by_road[CAPACITY] = by_lanes @ self.spread, by_lanes.sum()
        by_road[self.drops] = [by_drops[faces].sum() for faces in self.grid.bottlenecks]
        by_flows, beyond = by_inputs[:, RIGHT:], read.inputs[:, RIGHT]
        limited = beyond > flux.critical_density
        by_flows[limited, EXIT] /= plant.lanes[-1] * flux.derivative(beyond[limited])
        by_flows[:, EXIT] = by_flows[:, EXIT] * limited + by_spare
        # A flow at its bound may leave it again, though no small change would tell.
        by_flows[((given <= 0) & (by_flows > 0)) | ((given >= flows.most) & (by_flows < 0))] = 0.0
        return errors, by_road, flows.basis.T @ (by_flows * flows.reach)

    def _lower(self, road: Floats) -> Plant:
        for faces, drop in zip(self.grid.bottlenecks, road[self.drops], strict=True):
            self._plant.junctions["drop"][faces] = drop
        return refitted(self._plant, self.flux(road), self.lanes(road), self.control)

    def _play(
        self,
        flux: Flux,
        plant: Plant,
        period: slice,
        flows: Floats,
        places: Integers,
        pulls: Floats,
    ) -> Readings:
        """It begins as an episode does, with the straight line between the ends."""
        cells, targets = plant.cells, pulls
        if pulls.any():
            targets = np.fmin(self.measured[0, period] / plant.lanes[places], flux.u_max)
        ends, u = self.ends(flux, plant.lanes, period, flows), np.zeros(state_size(plant))
        u[1 : cells + 1] = np.interp(np.arange(cells) + 0.5, [0, cells], ends[0])
        inputs = np.c_[ends, flows[:, INLET:]].copy()
        return Readings(plant, u, inputs, self.steps, places, pulls, targets)

    def _errors(self, read: Readings, period: slice, jams: float) -> tuple[Floats, Floats, Floats]:
        """A queue is an error too: those whom the detectors counted had got in."""
        measured = self.measured[:, period].copy()
        # A cell that holds a jam's edge reads a flow that neither side of it has.
        measured[1, self.data.passing(period)] = np.nan
        sizes, slopes = read.errors(measured, self.scales)
        if jams:
            wrong, by_wrong = self._wrong_side(read.speed, measured[2])
            sizes[2] += jams * wrong
            slopes[2] += jams * by_wrong
        by_queue = np.where(self.data.pace[period, 0] < SLOW, _LIKELY_QUEUE, 1.0)
        by_queue *= len(self.places) / (self.scales[0, 0, 0] * self.data.stretch.length)
        return sizes.sum(axis=(0, 2)) + by_queue * read.queues.sum(axis=1), slopes, by_queue

    def _wrong_side(self, speed: Floats, measured: Floats) -> tuple[Floats, Floats]:
        """Near 1 where only one of the two is in a jam, else near 0. And its slope by `speed`."""
        limit = jam_speed(float(self.start.derivative(0.0)))
        own, seen = (np.tanh((values / limit - 1) / _BLUR) for values in (speed, measured))
        sizes, slopes = rounded_size(np.nan_to_num(own - seen) / 2, _SIDE_ROUNDING)
        return sizes, slopes * (1 - own**2) / (2 * _BLUR * limit)
