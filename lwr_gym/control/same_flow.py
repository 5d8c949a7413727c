"""Boundaries and meters are given as densities, so their flows would change with the flux."""

from collections.abc import Callable
from typing import Any

import numpy as np

from lwr_gym.arrays import Floats
from lwr_gym.control.meters import Branch
from lwr_gym.flux import Flux
from lwr_gym.flux.stretched import Stretched
from lwr_gym.scenario import Scenario


def carrying(old: Flux, new: Flux, factor: Any = 1.0) -> Callable[[Any], Floats]:
    """From densities under the `old` flux to those that carry `factor` times their flow under the
    `new` one, or its capacity. Each stays on its side of û, and û itself holds nobody back."""
    free, jammed = Branch(new, 0.0), Branch(new, new.u_max)

    def densities(u: Any) -> Floats:
        flows, beyond = factor * old(u), np.divide(u, old.critical_density) - 1
        found = np.where(beyond < 0, free.density(flows), jammed.density(flows))
        return np.where(np.abs(beyond) < 1e-6, new.critical_density, found)

    return densities


def true_settings(model: Scenario, road: Scenario) -> Callable[[Floats], Floats]:
    """From the model's settings to its true road's. With another flux too, an open control is
    open, and a meter keeps to its rates."""
    convert, (low, high) = _same_flows(road), road.action_ranges.T
    least = low * np.equal(road.control_kinds, "meter")

    def settings(applied: Floats) -> Floats:
        wide = (applied >= model.action_ranges[:, 1] * (1 - 1e-6)) | (applied > model.highest_on)
        applied = convert(applied) if convert else applied
        return np.where(wide, np.maximum(applied, high), np.clip(applied, least, road.highest_on))

    return settings


def _same_flows(road: Scenario) -> Callable[[Floats], Floats] | None:
    """If its flux is `Stretched`: from settings to those with the flows that they had before."""
    if not isinstance(flux := road.flux, Stretched):
        return None
    kinds, lanes = np.array(road.control_kinds), np.ones(len(road.controls))
    widths = (max(1.0, (ramp.capacity or 0.0) / flux.original.capacity) for ramp in road.meters)
    lanes[kinds == "meter"] = np.divide([*widths], [*map(road.meter_lanes, road.meters)])
    densities = carrying(flux.original, flux, lanes)
    return lambda settings: np.where(kinds == "sign", settings, densities(settings))
