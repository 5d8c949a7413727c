"""A scenario's meters, in flows and vehicles."""

import numpy as np

from lwr_gym.arrays import Floats
from lwr_gym.flux import Flux
from lwr_gym.plant.junction_kernel import NONE
from lwr_gym.plant.rule_kernel import LIMIT
from lwr_gym.scenario import Scenario
from lwr_gym.scenario.lowering import inputs_with, lower

_NEARLY = 1 - 1e-3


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
        self._settings, self._in_force = parts["meter"], parts["rate"]  # among the plant's inputs
        self.ruled = self._in_force != NONE
        self._max_rate, self._highest_on = parts["max_rate"], scenario.highest_on[self.columns]

    def __len__(self) -> int:
        return len(self.columns)

    def rates(self, densities: Floats) -> Floats:
        """The most that the meters let by at these settings, unless a rule forces more."""
        rates = np.minimum(self._lanes * self._free.flow(densities), self.capacity)
        return np.where(densities > self._highest_on, self.capacity, rates)

    def densities(self, rates: Floats) -> Floats:
        return self._free.density(np.minimum(rates, self.capacity) / self._lanes)

    def in_force(self, inputs: Floats) -> Floats:
        """The most that they let by in a step that the plant has taken under these inputs."""
        asked = self.rates(inputs[..., self._settings])
        return np.where(self.ruled, inputs[..., self._in_force], asked)

    def forced(self, inputs: Floats, states: Floats) -> Floats:
        """The least flows that keep the queues of these states to their limits, or −∞."""
        limits = np.where(self.ruled, inputs[..., self._in_force + LIMIT], np.inf)
        return self.offered(inputs[..., self.sources], states) - limits / self._interval

    def on_or_off(self, rates: Floats, forced: Floats, offered: Floats) -> Floats:
        """No meter gives the rates between its `max_rate` and its capacity. Of those two, this
        takes the one whose flow is nearer. A meter that would hold nobody back is turned off."""
        off = np.minimum(offered, self.capacity)
        wanted, on = (np.minimum(np.maximum(r, forced), off) for r in (rates, self._max_rate))
        turned_off = (2 * wanted >= (on + off) * _NEARLY) & np.isfinite(self._highest_on)
        return np.where(turned_off, self.capacity, np.minimum(rates, self._max_rate))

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
