"""How full each cell of the true roads was during a step, and how fast its vehicles moved."""

import numpy as np

from lwr_gym.arrays import Floats
from lwr_gym.jit import undispatched
from lwr_gym.roads import odometer_kernel
from lwr_gym.roads.batch import Roads
from lwr_gym.roads.sensed import SensedRoads
from lwr_gym.roads.truth import ModelledTruth, SumoTruth
from lwr_gym.scenario.lowering import inputs_at, with_own_scratch

_retrace = undispatched(odometer_kernel.retrace)


class Odometer:
    """Follows roads that have just been reset. Their cells may be finer than the scenario's.

    A cell's speed is the flow that leaves it, over its density. So whoever stands before a shut
    meter has none, though the flux would let that density move.
    """

    def __init__(self, roads: Roads) -> None:
        self._state, road = roads.state, roads.scenario.true_road
        truth = self._truth = roads.truth if isinstance(roads, SensedRoads) else None
        self._u = truth.arrays.u if truth else roads.state.u
        self._before = self._u.copy()
        self.plant, self._task = with_own_scratch((truth or roads).plant, roads.task)
        self._drawn = self.plant.flux[None].copy(), np.zeros((0, 0))
        if isinstance(truth, ModelledTruth):
            self._drawn = truth.fluxes, truth.drops
        self._cars = truth if isinstance(truth, SumoTruth) else None
        if self._cars:
            self._cars.watched = True
        haste = truth.draws().get("speed", np.ones(1)) if truth else np.ones(1)
        links = road.network.link_of if road.links else []
        limits = np.array([link.speed_limit or np.inf for link in links] or [np.inf])
        # By road and cell. A sign does not lower it, and a link's fixed limit does.
        self.free_speeds = np.minimum(
            haste[:, None] * road.flux.derivative(0.0),
            limits.repeat(self.plant.cells // len(limits)),
        )

    def read(self) -> tuple[Floats, Floats, Floats]:
        """After each step: the cells' mean densities and speeds, and all who wait at its end."""
        densities, speeds = np.empty((2, len(self._u), self.plant.cells))
        if self._cars:
            densities[:], flows = self._cars.sightings
            speeds[:] = self.free_speeds
            np.divide(flows, densities, out=speeds, where=densities > 0)
        else:
            step = self._inputs(), self._before, self._u
            _retrace(self.plant, *self._drawn, *step, densities, speeds)
        return densities, speeds, self._u[:, self.plant.cells + 2 :].sum(axis=1)

    def _inputs(self) -> Floats:
        if self._truth:
            return self._truth.arrays.inputs
        return inputs_at(
            self._task, self._state.signals, self._state.clock - 1, self._state.applied
        )
