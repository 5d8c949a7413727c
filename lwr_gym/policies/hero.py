"""Coordinated ramp metering in the manner of HERO."""

from typing import Any

import numpy as np

from lwr_gym import checks
from lwr_gym.arrays import Floats
from lwr_gym.policies.alinea import Alinea
from lwr_gym.roads.batch import Roads


class Hero(Alinea):
    """`Alinea`, in which a ramp that is filling up borrows the storage of those upstream.

    Once its queue passes `activation` times its storage, and until it is below half of that, the
    next meter upstream holds back vehicles until its own ramp is as full. That one may recruit the
    next in turn. It closes `gain` of the difference in each step.
    """

    def __init__(
        self,
        roads: Roads,
        kp: float = 0.3,
        ki: float = 0.05,
        setpoint: Any = None,
        position: Any = None,
        queue_limit: float | None = None,
        activation: float = 0.3,
        gain: float = 0.2,
    ) -> None:
        ramps = roads.scenario.meters
        if len(ramps) < 2 or not all(ramp.storage for ramp in ramps):
            raise ValueError(
                "'hero' shares out queues by storage, so it needs two or more OnRamp(..., "
                "metered=True), and storage above 0 on each. Use 'alinea'."
            )
        super().__init__(roads, kp, ki, setpoint, position, queue_limit)
        self._activation = checks.positive("activation", activation)
        self._gain = checks.number("gain", gain, 0.0, 1.0)

    def _coordinate(self, rates: Floats, queues: Floats, arriving: Floats) -> Floats:
        storage = self._meters.storage
        full = queues / storage
        was_asking = self._recall("asking", np.zeros(full.shape, bool))
        asking = full > self._activation * np.where(was_asking, 0.5, 1.0)
        self._memories["asking"] = was_asking, asking

        lacking = full[:, 1:] * storage[:-1] - queues[:, :-1]
        holding = arriving[:, :-1] - self._gain * lacking / self._scenario.control_interval
        rates[:, :-1] = np.minimum(rates[:, :-1], np.where(asking[:, 1:], holding, np.inf))
        return rates
