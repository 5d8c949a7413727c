"""From a scenario to the arrays and numbers that the kernels take."""

from typing import Any

import numpy as np

from lwr_gym.plant.grid import build_plant
from lwr_gym.plant.kernel import FREE, Plant
from lwr_gym.scenario.description import Scenario
from lwr_gym.scenario.kernel import Task


def lower(scenario: Scenario) -> tuple[Plant, Task]:
    plant = build_plant(
        scenario.flux,
        scenario.scheme,
        scenario.cells,
        scenario.dx,
        scenario.control_interval,
        scenario.ramp_cells,
    )
    bounds = np.array([_bound(signal) for signal in scenario.signals.values()])
    return plant, Task(
        u_star=scenario.u_star,
        u_bar=scenario.u_bar,
        steps=scenario.steps,
        preview=scenario.preview,
        first_end=scenario.controlled[0],
        last_end=scenario.controlled[-1],
        bounds=bounds,
        varying=np.array(scenario.varying, dtype=np.int64),
        inputs=np.zeros_like(bounds),
    )


def _bound(signal: Any) -> float:
    if isinstance(signal, str):
        return FREE
    return signal if isinstance(signal, float) else signal.upper_bound
