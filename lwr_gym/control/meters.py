"""A scenario's meters, in flows and vehicles."""

import numpy as np

from lwr_gym.arrays import Floats
from lwr_gym.flux import Flux
from lwr_gym.plant.junction_kernel import NONE
from lwr_gym.scenario import Scenario
from lwr_gym.scenario.lowering import inputs_with, lower


class Branch:
    """One side of the fundamental diagram, from no flow at the density `edge` to capacity."""

    def __init__(self, flux: Flux, edge: float) -> None:
        self._flux, self._span = flux, sorted([edge, flux.critical_density])
        self._densities = np.linspace(edge, flux.critical_density, 1025)
        self._flows = np.maximum.accumulate(flux(self._densities))

    def flow(self, density: Floats) -> Floats:
        """A boundary density on the other side has the effect of û."""
        return self._flux(np.clip(density, self._span[0], self._span[1]))

    def density(self, flow: Floats) -> Floats:
        return np.interp(flow, self._flows, self._densities)


class Meters:
    """The metered ramps from upstream, and with `inlet` a controlled inlet that has a queue.

    Every array has one entry for each, on its last axis.
    """

    def __init__(self, scenario: Scenario, inlet: bool = False) -> None:
        plant, task = lower(scenario)
        parts = plant.junctions[plant.junctions["meter"] != NONE]
        parts = np.sort(parts if inlet else parts[~parts["inlet"]], order="face")
        self.columns = [scenario.controls.index(meter) for meter in parts["meter"]]  # of an action
        self.cells = parts["face"].astype(np.int64)  # that they feed
        self.queues = parts["queue"]  # their places in a road's state
        self.sources = parts["source"]  # the plant's inputs that hold what arrives
        self.storage = parts["storage"]
        self._lanes, self._interval = parts["meter_lanes"], scenario.control_interval
        self.capacity = np.minimum(parts["capacity"], self._lanes * scenario.flux.capacity)
        self._free, self._task = Branch(scenario.flux, 0.0), task

    def __len__(self) -> int:
        return len(self.columns)

    def rates(self, densities: Floats) -> Floats:
        """The most that the meters let by at these settings."""
        return np.minimum(self._lanes * self._free.flow(densities), self.capacity)

    def densities(self, rates: Floats) -> Floats:
        return self._free.density(np.minimum(rates, self.capacity) / self._lanes)

    def present_inputs(self, signals: Floats, clock: np.ndarray) -> Floats:
        """The plant's inputs from outside, by road. With a queue, everybody is told these."""
        return inputs_with(self._task, signals[np.arange(len(clock)), :, clock])

    def arrivals(self, signals: Floats, clock: np.ndarray | None = None) -> Floats:
        """The flows that arrive at each road: now, or without a `clock` at every step."""
        if clock is None:
            return inputs_with(self._task, signals.swapaxes(1, 2))[..., self.sources]
        return self.present_inputs(signals, clock)[:, self.sources]

    def offered(self, arrivals: Floats, states: Floats) -> Floats:
        """The flows that would also empty the queues of these states within a step."""
        return arrivals + states[..., self.queues] / self._interval


def holding_cells(scenario: Scenario) -> dict[int, range]:
    """By its column of an action, the cells on which each metered link and each sign acts."""
    held = [scenario.network.cells[link.name][-1:] for link in scenario.metered_links]
    held += map(scenario.cells_under, scenario.signs)
    return dict(enumerate(held, len(scenario.controls) - len(held)))
