"""Boundaries and meters are given as densities, so their flows would change with the flux."""

from typing import Any

import numpy as np

from lwr_gym.arrays import Floats
from lwr_gym.control.meters import Branch
from lwr_gym.flux import Flux
from lwr_gym.flux.stretched import Stretched
from lwr_gym.scenario import Scenario


class Carrying:
    """From densities under the `old` flux to those that carry `factor` times their flow under the
    `new` one, or its capacity. Each stays on its side of û, and û itself holds nobody back."""

    def __init__(self, old: Flux, new: Flux, factor: Any = 1.0) -> None:
        self._old, self._critical, self._factor = old, new.critical_density, factor
        self._free, self._jammed = Branch(new, 0.0), Branch(new, new.u_max)

    def __call__(self, u: Any) -> Floats:
        flows, beyond = self._factor * self._old(u), np.divide(u, self._old.critical_density) - 1
        found = np.where(beyond < 0, self._free.density(flows), self._jammed.density(flows))
        return np.where(np.abs(beyond) < 1e-6, self._critical, found)


class TrueSettings:
    """From the model's settings to its true road's. With another flux too, an open control is
    open, and a meter keeps to its rates. With a `Stretched` one, each keeps its flow."""

    def __init__(self, model: Scenario, road: Scenario) -> None:
        kinds, lanes = np.array(road.control_kinds), np.ones(len(road.controls))
        self._model, self._road, self._signs = model, road, kinds == "sign"
        self._least, self._carrying = road.action_ranges[:, 0] * (kinds == "meter"), None
        if isinstance(flux := road.flux, Stretched):
            widths = [max(1.0, (r.capacity or 0.0) / flux.original.capacity) for r in road.meters]
            lanes[kinds == "meter"] = np.divide(widths, [*map(road.meter_lanes, road.meters)])
            self._carrying = Carrying(flux.original, flux, lanes)

    def __call__(self, applied: Floats) -> Floats:
        model, road = self._model, self._road
        wide = (applied >= model.action_ranges[:, 1] * (1 - 1e-6)) | (applied > model.highest_on)
        if self._carrying:
            applied = np.where(self._signs, applied, self._carrying(applied))
        own = np.clip(applied, self._least, road.highest_on)
        return np.where(wide, np.maximum(applied, road.action_ranges[:, 1]), own)
