"""How full each cell of the true roads was during a step, and how fast its vehicles moved."""

import numpy as np

from lwr_gym.arrays import Floats
from lwr_gym.jit import undispatched
from lwr_gym.roads import odometer_kernel
from lwr_gym.roads.batch import Roads
from lwr_gym.scenario.lowering import with_own_scratch

_retrace = undispatched(odometer_kernel.retrace)


class Odometer:
    """Follows roads that have just been reset. Their cells may be finer than the scenario's.

    A cell's speed is the flow that leaves it, over its density. So whoever stands before a shut
    meter has none, though the flux would let that density move.
    """

    def __init__(self, roads: Roads) -> None:
        self._roads, actual, road = roads, roads.actual, roads.scenario.true_road
        self._u, self._before = actual.u, actual.u.copy()
        self.plant = with_own_scratch(actual.plant, actual.task)[0]
        self._drawn = actual.fluxes, actual.drops
        self.inputs = np.zeros(0)  # of the step last read, with the rates in force under rules
        self._watched, haste = roads.watch_traffic(), roads.draws().get("speed", np.ones(1))
        limits = road.link_limits.repeat(self.plant.cells // road.cells)
        # By road and cell. A sign does not lower it, and a link's fixed limit does.
        self.free_speeds = np.minimum(haste[:, None] * road.flux.derivative(0.0), limits)

    def read(self) -> tuple[Floats, Floats, Floats]:
        """After each step: the cells' mean densities and speeds, and all who wait at its end."""
        densities, speeds = np.empty((2, len(self._u), self.plant.cells))
        self.inputs = self._roads.last_inputs
        if self._watched is not None:
            densities[:], flows = self._watched
            speeds[:] = self.free_speeds
            np.divide(flows, densities, out=speeds, where=densities > 0)
        else:
            step = self.inputs, self._before, self._u
            _retrace(self.plant, *self._drawn, *step, densities, speeds)
        return densities, speeds, self._u[:, self.plant.cells + 2 :].sum(axis=1)
