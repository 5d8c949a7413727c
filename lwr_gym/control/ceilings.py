"""The predictive shield's early exits.

A ceiling is a state that a full rollout has shown to stay safe for a whole episode, under the
backup and the disturbances' upper bounds. Order is kept, so every state below it is safe too. The
choice of shapes affects speed alone.
"""

from collections.abc import Iterator

import numpy as np

from lwr_gym.arrays import Floats
from lwr_gym.control.predictive_kernel import MARGIN, Lookout, lowest_barrier
from lwr_gym.flux.kernel import U_MAX
from lwr_gym.plant.kernel import LEFT, Plant, advance
from lwr_gym.scenario.kernel import Task, fill_inputs

_NO_SIGNALS = np.zeros((0, 0))
_BISECTIONS = 9


def lookout_with(ceilings: list[Floats], width: int) -> Lookout:
    stacked = np.array(ceilings).reshape(len(ceilings), width)
    return Lookout(stacked, np.ones(len(ceilings), dtype=np.int64), np.zeros(width))


def find_ceilings(plant: Plant, task: Task) -> Lookout:
    width, u_max = plant.work.shape[1], plant.flux[U_MAX]
    blind = task._replace(preview=0)
    ceilings: list[Floats] = []

    def safe(state: Floats) -> bool:
        lookout = lookout_with(ceilings, width)
        lowest = lowest_barrier(plant, blind, lookout, state, _NO_SIGNALS, 0, 0.0, 0.0)
        return lowest >= 2 * MARGIN

    def tallest(floor: Floats, shape: Floats) -> Floats:
        low, high = 0.0, u_max
        for _ in range(_BISECTIONS):
            middle = (low + high) / 2
            low, high = (middle, high) if safe(np.maximum(floor, middle * shape)) else (low, middle)
        return np.maximum(floor, low * shape)

    # Rollouts approach the resting state from above, so a ceiling must clear it.
    rest = _resting_state(plant, task, width)
    floors = (np.minimum(rest + lift * u_max, u_max) for lift in (1e-2, 1e-3, 1e-5, 0.0))
    floor = next((state for state in floors if safe(state)), None)
    if floor is not None:
        ceilings.append(floor)
        for shape in _shapes(task, width):
            ceilings.append(tallest(floor, shape))
    return lookout_with(ceilings, width)


def _resting_state(plant: Plant, task: Task, width: int) -> Floats:
    """Where an empty road ends under the backup and the upper bounds."""
    u = np.zeros(width)
    fill_inputs(task, _NO_SIGNALS, 0, False, 0.0, 0.0)
    for _ in range(task.steps):
        advance(plant, u, task.inputs)
    return np.maximum(u, 0.0)


def _shapes(task: Task, width: int) -> Iterator[Floats]:
    """Roads as the backup leaves them: drained from the controlled end."""
    x = np.linspace(0.0, 1.0, width)
    for edge in np.linspace(0.0, 0.9, 19):
        yield 1.0 * (x >= edge if task.first_end == LEFT else x <= 1 - edge)
