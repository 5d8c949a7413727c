"""One decision of a shield that stands outside any env."""

from lwr_gym.arrays import Floats
from lwr_gym.jit import frame, kernel
from lwr_gym.plant.kernel import Plant
from lwr_gym.scenario.kernel import Task
from lwr_gym.shields.belief_kernel import LOWER, NOW, UPPER, Belief, Watch, commit, envelope, read
from lwr_gym.shields.rollout_kernel import Outlook
from lwr_gym.shields.shield_kernel import Guard, shield


@kernel()
def decide(
    plant: Plant,
    task: Task,
    guard: Guard,
    watch: Watch,
    belief: Belief,
    road: int,
    hints: Floats,
    now: int,
    reading: Floats,
    outlook: Outlook,
    known: Floats,
    applied: Floats,
    bounds: Floats,
) -> int:
    """Write the densities to apply and the road's bounds. Returns the status."""
    read(plant, watch, belief, road, now, reading)
    pairs = belief.pairs[road]
    envelope(pairs, bounds[LOWER], bounds[UPPER])
    lower, upper = pairs[NOW, LOWER], pairs[NOW, UPPER]
    status = shield(guard, frame((plant, task, guard)), outlook, lower, upper, hints, applied)
    commit(plant, task, watch, pairs, belief.past[road], now, known, applied)
    return status
