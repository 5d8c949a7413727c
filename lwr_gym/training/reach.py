"""Where in its range each control acts.

A meter that is open wider than its demand changes nothing, so nothing can be learned there. A sign
that lets by all the traffic only slows it, so there an agent learns to leave it dark.
"""

from contextlib import closing
from functools import lru_cache

import numpy as np

from lwr_gym.arrays import Floats
from lwr_gym.control.meters import Branch, Meters, holding_cells
from lwr_gym.roads.batch import Roads
from lwr_gym.scenario import Scenario
from lwr_gym.scenario.entries import to_action
from lwr_gym.scenario.episode import draw_episode

_SURVEYED = 16  # episodes whose demands are looked at
_FIRST_SHARE = 0.8  # of a control's mean demand
_LEAST_SCALE = 0.02
_LOWEST_FIRST = -0.8  # of a sign, which needs room to explore on both sides


@lru_cache(maxsize=2)  # a run asks when it is described, checked and begun
def first_actions(scenario: Scenario) -> tuple[Floats, Floats]:
    """For each control, a normalised action at which it acts, and the scale on which it does."""
    scenario = scenario.override(action_mode="normalized")
    settings = np.full((2, len(scenario.controls)), np.nan)  # the first, and for the peak demand
    if meters := Meters(scenario, inlet=True):
        settings[:, meters.columns] = meters.densities(
            _levels(scenario, _arrivals(scenario, meters))
        )
    if road := OnTheRoad(scenario):
        settings[:, road.columns] = road.settings(_levels(scenario, _uncontrolled(scenario, road)))
    first, peak = to_action(scenario, settings)
    signs = np.equal(scenario.control_kinds, "sign")
    first[signs] = np.maximum(first[signs], _LOWEST_FIRST)
    # A sign has all its range to learn, since it should be dark for most of the day.
    scale = np.where(signs | np.isnan(peak), 1, np.maximum(peak + 1, _LEAST_SCALE))
    return np.nan_to_num(first).astype(np.float64), scale.astype(np.float64)


class OnTheRoad:
    """The controls that hold vehicles on the road itself: metered links, and then signs.

    Every array has one entry for each, on its last axis. Flows are per lane.
    """

    def __init__(self, scenario: Scenario) -> None:
        held, self._flux = holding_cells(scenario), scenario.flux
        self.columns, self.cells = list(held), [cells[-1] for cells in held.values()]
        self.links = np.equal(scenario.control_kinds, "link")[self.columns]
        self._speeds = np.array([scenario.top_speed(cell) for cell in self.cells])
        self._free, self._jammed = Branch(self._flux, 0.0), Branch(self._flux, self._flux.u_max)

    def __len__(self) -> int:
        return len(self.columns)

    def flows(self, there: Floats) -> Floats:
        """At these densities in their `cells`, with the signs dark."""
        return np.minimum(self._flux(there), self._speeds * there)

    def enough(self, density: Floats, share: float = 1.0) -> Floats:
        """The settings below which each lets by less than this share of what it would if open.

        `density` has rows of all cells.
        """
        there = np.minimum(density[..., self.cells], self._flux.critical_density)
        flows = share * self.flows(there)
        speeds = np.divide(flows, there, out=np.zeros(there.shape), where=there > 0)
        return np.where(self.links, self.settings(flows), speeds)

    def settings(self, flows: Floats) -> Floats:
        """Those that let by these flows and no more, however long the queue."""
        return np.where(self.links, self._free.density(flows), flows / self._jammed.density(flows))


def _levels(scenario: Scenario, demands: Floats) -> Floats:
    """A little less than the mean demand, and the peak of a usual episode."""
    if len(scenario.starts) > 1:  # a mean over nights and rush hours would choke the second
        return np.outer([_FIRST_SHARE, 1.0], demands.max(axis=(0, 1)))
    first = _FIRST_SHARE * np.mean([episode.mean(axis=0) for episode in demands], axis=0)
    return np.array([first, demands.max(axis=1).mean(axis=0)])


def _arrivals(scenario: Scenario, meters: Meters) -> Floats:
    """By episode, step and meter."""
    rng, shape = np.random.default_rng(0), (_SURVEYED, -1, scenario.steps + scenario.preview)
    signals = np.reshape([draw_episode(scenario, rng)[1] for _ in range(_SURVEYED)], shape)
    return meters.arrivals(signals[..., : scenario.steps])


def _uncontrolled(scenario: Scenario, road: OnTheRoad) -> Floats:
    """The flows past its controls when nothing is held back, by episode, step and control."""
    exact = scenario.nominal.override(shield=None)
    action, flows = np.tile(to_action(exact, exact.open_settings), (_SURVEYED, 1)), []
    with closing(Roads(exact, _SURVEYED)) as roads:
        for index, rng in enumerate(np.random.default_rng(0).spawn(_SURVEYED)):
            roads.reset(index, rng)
        for _ in range(exact.steps):
            roads.step(action)
            flows.append(road.flows(roads.density[:, road.cells]))
    return np.stack(flows, axis=1)
