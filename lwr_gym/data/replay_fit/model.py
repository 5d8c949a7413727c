"""A road with free parameters, how far its replay is from the detectors, and the gradient."""

from dataclasses import fields, replace
from itertools import chain, pairwise
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from lwr_gym.arrays import Floats, Integers
from lwr_gym.data.replay_fit.balance import Balance
from lwr_gym.data.replay_fit.flows import EXIT, FIRST_RAMP, INLET, Flows
from lwr_gym.data.replay_fit.grid import Grid
from lwr_gym.data.replay_fit.measurements import SLOW, jam_speed, mean
from lwr_gym.flux import Flux, Triangular
from lwr_gym.plant import replay_kernel as kernel
from lwr_gym.plant.grid import build_plant, count_substeps, state_size
from lwr_gym.plant.junction_kernel import NONE
from lwr_gym.plant.kernel import RIGHT, Plant
from lwr_gym.tables.units import HOUR

# A road is one vector. It has the logarithms of factors on the free-flow speed, on the span of
# congested densities, and on all capacities. Then come a model's `drops`, `stations` and `narrows`.
SPEED, SPAN, CAPACITY, MAIN_DROP = range(4)
_ROUNDING = 0.03  # of the mean: smaller errors count by their square
_SPARE = 2.0  # the weight of room at an exit that was measured to have none
_EMPTY = 0.01  # veh/km, so that an empty road has a speed
_BLUR, _SIDE_ROUNDING = 0.14, 0.1  # within this share of a jam's speed, its two sides blur
_LIKELY_QUEUE = 0.1  # the weight of a queue while the first station stands in one
_FIRST_QUANTILE, _LEAST_FIRST_SHARE = 0.99, 0.5


class Replayed(NamedTuple):
    flows: Floats
    density: Floats  # (slots, stations), over all lanes
    flow: Floats
    queued: Floats  # vehicles in each slot


def rescaled(flux: Flux, speed: float, density: float) -> Flux:
    shape: Any = flux
    factors = {f.name: speed if "speed" in f.name else density for f in fields(shape)}
    scaled: Flux = replace(shape, **{k: getattr(flux, k) * by for k, by in factors.items()})
    return scaled


def rounded_size(values: Floats, rounding: float) -> tuple[Floats, Floats]:
    """|values| without its corner, and the slope of that."""
    size = np.sqrt(values * values + rounding * rounding)
    return size - rounding, values / size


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
        speed = float(np.exp(road[SPEED]))
        flux = rescaled(self.start, speed, 1 / speed)
        if not isinstance(flux, Triangular):
            return flux
        span = (flux.u_max - flux.critical_density) * float(np.exp(road[SPAN]))
        return Triangular(flux.free_flow_speed, flux.critical_density + span, flux.capacity / span)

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
        return self._play(self.flux(road), self._lower(road), period, flows, places, pulls)[0]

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
        replayed, inputs, history = self._play(flux, plant, period, given, self.places, pulls)
        errors, by_readings = self._errors(replayed, period, jams)
        # An exit that takes more than comes has no gradient, so its queue would never form.
        spare = np.where(np.isfinite(given[:, EXIT]), given[:, EXIT] - replayed.flow[:, -1], 0.0)
        sizes, by_spare = rounded_size(np.maximum(spare, 0.0) / self.scales[1, 0], _ROUNDING)
        errors, by_spare = errors + _SPARE * sizes, _SPARE * by_spare / self.scales[1, 0]
        by_readings[:, -2] -= by_spare
        adjoint, by_inputs = np.zeros(state_size(plant)), np.zeros_like(inputs)
        by = np.zeros((kernel.ROAD_ROWS, plant.cells + 2))
        by_readings /= self.steps
        kernel.pull_back_readings(
            plant, history, inputs, self.places, pulls, by_readings, adjoint, by_inputs, by
        )

        by_road = np.zeros_like(road)
        by_lanes = (by[kernel.BY_FLUX] - by[kernel.BY_DENSITY])[1:-1]
        by_road[self.stations.start :], by_road[CAPACITY] = by_lanes @ self.spread, by_lanes.sum()
        by_road[SPEED] = by[kernel.BY_DENSITY].sum()
        by_road[SPAN] = -by[kernel.BY_EXCESS].sum() * isinstance(flux, Triangular)
        by_road[self.drops] = [by[kernel.BY_DROP, faces].sum() for faces in self.grid.bottlenecks]
        by_flows, beyond = by_inputs[:, RIGHT:], inputs[:, RIGHT]
        limited = beyond > flux.critical_density
        by_flows[limited, EXIT] /= plant.lanes[-1] * flux.derivative(beyond[limited])
        by_flows[:, EXIT] = by_flows[:, EXIT] * limited + by_spare
        # A flow at its bound may leave it again, though no small change would tell.
        by_flows[((given <= 0) & (by_flows > 0)) | ((given >= flows.most) & (by_flows < 0))] = 0.0
        return errors, by_road, flows.basis.T @ (by_flows * flows.reach)

    def _lower(self, road: Floats) -> Plant:
        flux, lanes, dx = self.flux(road), self.lanes(road), self.grid.dx
        widths, junctions = np.r_[lanes[0], lanes, lanes[-1]], self._plant.junctions
        junctions["behind"] = junctions["sender_lanes"] = widths[:-2]
        junctions["ahead"], junctions["per_lane_ahead"] = lanes, 1 / lanes
        junctions["per_lane_behind"] = 1 / widths[:-2]
        for faces, drop in zip(self.grid.bottlenecks, road[self.drops], strict=True):
            junctions["drop"][faces] = drop
        substeps = count_substeps(flux, "godunov", dx, self.control)
        ratio = self.control / substeps / dx
        return self._plant._replace(flux=flux._packed, lanes=widths, substeps=substeps, ratio=ratio)

    def _play(
        self,
        flux: Flux,
        plant: Plant,
        period: slice,
        flows: Floats,
        places: Integers,
        pulls: Floats,
    ) -> tuple[Replayed, Floats, Floats]:
        """It begins as an episode does, with the straight line between the ends."""
        cells, targets = plant.cells, pulls
        if pulls.any():
            targets = np.fmin(self.measured[0, period] / plant.lanes[places], flux.u_max)
        ends, u = self.ends(flux, plant.lanes, period, flows), np.zeros(state_size(plant))
        u[1 : cells + 1] = np.interp(np.arange(cells) + 0.5, [0, cells], ends[0])
        inputs = np.c_[ends, flows[:, INLET:]].copy()
        history = np.empty((len(flows) * self.steps * plant.substeps + 1, len(u)))
        readings = np.zeros((len(flows), 2 * len(places) + 1))
        kernel.read(plant, u, inputs, places, pulls, targets, history, readings)
        density, flow = np.hsplit(readings[:, :-1] / self.steps, 2)
        return Replayed(flows, density, flow, readings[:, -1] / self.steps), inputs, history

    def _errors(self, replayed: Replayed, period: slice, jams: float) -> tuple[Floats, Floats]:
        """A queue is an error too: those whom the detectors counted had got in."""
        density = replayed.density + _EMPTY
        speed = replayed.flow / density
        misses = np.array([replayed.density, replayed.flow, speed]) - self.measured[:, period]
        # A cell that holds a jam's edge reads a flow that neither side of it has.
        misses[1, self.data.passing(period)] = 0.0
        sizes, slopes = rounded_size(np.nan_to_num(misses / self.scales), _ROUNDING)
        by_density, by_flow, by_speed = slopes / self.scales
        if jams:
            wrong, by_wrong = self._wrong_side(speed, self.measured[2, period])
            sizes[2] += jams * wrong
            by_speed += jams * by_wrong
        by_queue = np.where(self.data.pace[period, 0] < SLOW, _LIKELY_QUEUE, 1.0)
        by_queue *= len(self.places) / (self.scales[0, 0, 0] * self.data.stretch.length)
        by_readings = np.c_[
            by_density - by_speed * speed / density, by_flow + by_speed / density, by_queue
        ]
        return sizes.sum(axis=(0, 2)) + by_queue * replayed.queued, by_readings

    def _wrong_side(self, speed: Floats, measured: Floats) -> tuple[Floats, Floats]:
        """Near 1 where only one of the two is in a jam, else near 0. And its slope by `speed`."""
        limit = jam_speed(float(self.start.derivative(0.0)))
        own, seen = (np.tanh((values / limit - 1) / _BLUR) for values in (speed, measured))
        sizes, slopes = rounded_size(np.nan_to_num(own - seen) / 2, _SIDE_ROUNDING)
        return sizes, slopes * (1 - own**2) / (2 * _BLUR * limit)
