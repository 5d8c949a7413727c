"""The predictive shield: the boldest action after which the backup still keeps B ≥ 0.

A monotone scheme keeps order, and so does ∫u². Hence density 0 is the safest action, the upper
envelope is the worst disturbance, and one rollout decides whether any policy could stay safe.
docs/shields.md has the proof.
"""

import math
from typing import NamedTuple

from lwr_gym.arrays import Floats, Integers
from lwr_gym.flux.kernel import CRITICAL, U_MAX
from lwr_gym.jit import kernel
from lwr_gym.plant.kernel import (
    GODUNOV,
    RIGHT,
    Plant,
    advance,
    copy,
    demand,
    functionals,
    supply,
)
from lwr_gym.scenario.kernel import Task, fill_inputs

# Order holds only up to rounding, so an action must leave this share of ū² to spare.
MARGIN = 1e-11
# A correction lies within this share of u_max of an unsafe action.
TOLERANCE = 8e-4
SAFE, CORRECTED, UNRECOVERABLE = range(3)


class Lookout(NamedTuple):
    ceilings: Floats  # states that stay safe under the backup for a whole episode
    witnesses: Integers  # per ceiling, the cell that last exceeded it; a hint only
    trial: Floats  # scratch, as long as a road


@kernel(inline=True)
def _under_a_ceiling(lookout: Lookout, u: Floats) -> bool:
    for index in range(len(lookout.ceilings)):
        ceiling, witness = lookout.ceilings[index], lookout.witnesses[index]
        if u[witness] > ceiling[witness]:
            continue
        highest = 0.0
        for cell in range(1, len(u) - 1):
            if u[cell] - ceiling[cell] > highest:
                highest = u[cell] - ceiling[cell]
                lookout.witnesses[index] = cell
        if highest == 0.0:
            return True
    return False


@kernel()
def lowest_barrier(
    plant: Plant,
    task: Task,
    lookout: Lookout,
    u: Floats,
    signals: Floats,
    now: int,
    left: float,
    right: float,
) -> float:
    """The least B/ū² under this action, then the backup, against the worst disturbance.

    The rollout stops once its verdict is known. The result is then on the same side of 0 and of
    MARGIN as that of a rollout to the episode's end.
    """
    trial = lookout.trial
    copy(u, trial)
    lowest = math.inf
    for step in range(now, task.steps):
        known = step < now + task.preview
        fill_inputs(task, signals, step, known, left, right)
        advance(plant, trial, task.inputs)
        left = right = 0.0
        barrier = functionals(trial, plant.dx, task.u_star, task.u_bar)[1] / task.u_bar**2
        falling = barrier < lowest - 1e-6
        lowest = min(lowest, barrier)
        if lowest < 0:
            if not falling:  # the depth of the dip guides the search
                break
        elif _under_a_ceiling(lookout, trial):
            break
    return lowest


@kernel(inline=True)
def _opening(plant: Plant, left: float, right: float, share: float) -> float:
    """How much an action lets onto the road. B is nearly linear in this, unlike in density."""
    if plant.scheme != GODUNOV:
        return share
    return demand(plant.flux, share * left) - supply(plant.flux, share * right)


@kernel()
def _share_with_opening(
    plant: Plant, left: float, right: float, opening: float, low: float, high: float
) -> float:
    for _ in range(16):
        middle = (low + high) / 2
        if _opening(plant, left, right, middle) <= opening:
            low = middle
        else:
            high = middle
    return low


@kernel()
def boldest_safe(
    plant: Plant,
    task: Task,
    lookout: Lookout,
    u: Floats,
    signals: Floats,
    now: int,
    left: float,
    right: float,
) -> tuple[float, int]:
    """The largest safe share of the action (left, right), and a status. An unused end is 0."""
    at_high = lowest_barrier(plant, task, lookout, u, signals, now, left, right)
    if at_high >= MARGIN:
        return 1.0, SAFE
    at_low = lowest_barrier(plant, task, lookout, u, signals, now, 0.0, 0.0)
    if at_low < 0:
        return 0.0, UNRECOVERABLE

    # Under Godunov a density up to û opens the exit as fully as the backup does.
    exit_only = plant.scheme == GODUNOV and task.first_end == RIGHT
    equals_backup = plant.flux[CRITICAL] if exit_only else 0.0
    size = max(left, right)
    if size <= equals_backup:
        return 1.0, SAFE
    low, high = equals_backup / size, 1.0
    if at_low < MARGIN:
        return low, CORRECTED

    # The secant method, kept inside the bracket. Only verdicts move the bracket.
    tolerance = TOLERANCE * plant.flux[U_MAX] / size
    older = _opening(plant, left, right, low), at_low
    newer = _opening(plant, left, right, high), at_high
    probes = 0
    while high - low > tolerance:
        root = newer[0] - newer[1] * (newer[0] - older[0]) / (newer[1] - older[1])
        inside = _opening(plant, left, right, low) <= root <= _opening(plant, left, right, high)
        if inside and (probes < 4 or probes % 2):
            guess = _share_with_opening(plant, left, right, root, low, high)
            share = min(max(guess - tolerance / 4, low + 0.9 * tolerance), high - 0.9 * tolerance)
        else:
            share = (low + high) / 2
        barrier = lowest_barrier(plant, task, lookout, u, signals, now, share * left, share * right)
        low, high = (share, high) if barrier >= MARGIN else (low, share)
        older, newer = newer, (_opening(plant, left, right, share), barrier)
        probes += 1
    return low, CORRECTED
