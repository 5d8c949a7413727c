"""Replaying a road whose flux and lanes are free, and the gradient of its errors by those.

Detectors and SUMO's runs are both fitted with this.
"""

from dataclasses import fields, replace
from typing import Any

import numpy as np

from lwr_gym.arrays import Floats, Integers
from lwr_gym.flux import Flux, Triangular
from lwr_gym.plant import replay_kernel as kernel
from lwr_gym.plant.grid import count_substeps, set_lanes
from lwr_gym.plant.kernel import Plant

# A road is one vector. It begins with the logarithms of factors on the free-flow speed, and on the
# span of congested densities.
SPEED, SPAN = range(2)
ROUNDING = 0.03  # of the mean: smaller errors count by their square
EMPTY = 0.01  # veh/km, so that an empty road has a speed


def rescaled(flux: Flux, speed: float, density: float) -> Flux:
    shape: Any = flux
    factors = {f.name: speed if "speed" in f.name else density for f in fields(shape)}
    scaled: Flux = replace(shape, **{k: getattr(flux, k) * by for k, by in factors.items()})
    return scaled


def flux_of(start: Flux, road: Floats) -> Flux:
    """It keeps the capacity."""
    speed = float(np.exp(road[SPEED]))
    flux = rescaled(start, speed, 1 / speed)
    if not isinstance(flux, Triangular):
        return flux
    span = (flux.u_max - flux.critical_density) * float(np.exp(road[SPAN]))
    return Triangular(flux.free_flow_speed, flux.critical_density + span, flux.capacity / span)


def refitted(plant: Plant, flux: Flux, lanes: Floats, control: float) -> Plant:
    """It shares its junctions with `plant`, and changes them."""
    widths = np.r_[lanes[0], lanes, lanes[-1]]
    set_lanes(plant.junctions, widths)
    substeps = count_substeps(flux, "godunov", plant.dx, control)
    ratio = control / substeps / plant.dx
    return plant._replace(flux=flux._packed, lanes=widths, substeps=substeps, ratio=ratio)


def rounded_size(values: Floats, rounding: float) -> tuple[Floats, Floats]:
    """|values| without its corner, and the slope of that."""
    size = np.sqrt(values * values + rounding * rounding)
    return size - rounding, values / size


class Readings:
    """Means over each row of `inputs`, which holds for `steps` control steps, from the state `u`.

    In each step, the stations' cells move the share `pulls` of the way to their `targets`.
    """

    def __init__(
        self,
        plant: Plant,
        u: Floats,
        inputs: Floats,
        steps: int,
        places: Integers,
        pulls: Floats,
        targets: Floats,
    ) -> None:
        history = np.empty((len(inputs) * steps * plant.substeps + 1, len(u)))
        sums = np.zeros((len(inputs), 2 * len(places) + len(u) - plant.cells - 2))
        kernel.read(plant, u, inputs, places, pulls, targets, history, sums)
        # By station and over all lanes, and then the vehicles in each queue.
        parts = np.hsplit(sums / steps, [len(places), 2 * len(places)])
        self.density, self.flow, self.queues = parts
        self.speed = self.flow / (self.density + EMPTY)
        self.inputs, self._steps, self._recorded = inputs, steps, (plant, history, places, pulls)

    def errors(self, measured: Floats, scales: Floats) -> tuple[Floats, Floats]:
        """Of the density, the flow and the speed, and their slopes. What is NaN does not count."""
        misses = np.array([self.density, self.flow, self.speed]) - measured
        sizes, slopes = rounded_size(np.nan_to_num(misses / scales), ROUNDING)
        return sizes, slopes / scales

    def pull_back(self, slopes: Floats, by_queues: Floats) -> tuple[Floats, Floats, Floats, Floats]:
        """From gradients by the three readings and the queues to those by SPEED and SPAN, by the
        logarithm of each cell's lanes, by the drop before each cell, and by the inputs."""
        (plant, history, places, pulls), (by_density, by_flow, by_speed) = self._recorded, slopes
        by_speed = by_speed / (self.density + EMPTY)
        by_queues = np.broadcast_to(by_queues, self.queues.shape)
        by_readings = np.c_[by_density - by_speed * self.speed, by_flow + by_speed, by_queues]
        by_readings = np.ascontiguousarray(by_readings / self._steps)
        adjoint, by_inputs = np.zeros(history.shape[1]), np.zeros_like(self.inputs)
        by = np.zeros((kernel.ROAD_ROWS, plant.cells + 2))
        kernel.pull_back_readings(
            plant, history, self.inputs, places, pulls, by_readings, adjoint, by_inputs, by
        )
        by_flux = np.array([by[kernel.BY_DENSITY].sum(), -by[kernel.BY_EXCESS].sum()])
        by_lanes = (by[kernel.BY_FLUX] - by[kernel.BY_DENSITY])[1:-1]
        return by_flux, by_lanes, by[kernel.BY_DROP], by_inputs
