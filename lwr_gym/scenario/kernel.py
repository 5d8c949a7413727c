"""A scenario as the kernels take it."""

from typing import NamedTuple

from lwr_gym.arrays import Floats, Integers
from lwr_gym.jit import kernel
from lwr_gym.plant.kernel import LEFT, RIGHT, copy


class Task(NamedTuple):
    u_star: float
    u_bar: float
    steps: int
    preview: int
    first_end: int  # the action sets the ends first_end … last_end
    last_end: int
    bounds: Floats  # each plant input's upper bound, which for a constant is its value
    varying: Integers  # the plant input that each row of a road's signals feeds
    inputs: Floats  # scratch for the plant's inputs


@kernel(inline=True)
def fill_inputs(
    task: Task, signals: Floats, step: int, known: bool, left: float, right: float
) -> None:
    """Set `task.inputs` for one step: the signals if they are `known`, else their bounds."""
    inputs = task.inputs
    copy(task.bounds, inputs)
    if known:
        for row in range(len(task.varying)):
            inputs[task.varying[row]] = signals[row, step]
    if task.first_end == LEFT:
        inputs[LEFT] = left
    if task.last_end == RIGHT:
        inputs[RIGHT] = right
