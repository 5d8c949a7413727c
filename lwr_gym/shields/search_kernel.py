"""The predictive shield's search for the boldest safe share of a proposal.

The shares that it tries are the rungs of a ladder from the backup to the proposal. The safe ones
are those up to some rung, so the answer does not depend on where the search begins.
"""

import math
from typing import Any, NamedTuple

from lwr_gym.arrays import Floats, Integers
from lwr_gym.flux.kernel import U_MAX
from lwr_gym.jit import kernel
from lwr_gym.plant.junction_kernel import demand, supply
from lwr_gym.plant.kernel import GODUNOV, RIGHT, Plant
from lwr_gym.scenario.kernel import BACKUP, WORTH, Task
from lwr_gym.shields.rollout_kernel import ENDLESS, MARGIN, UNPROVEN, Lookout, Outlook, roll_out

# A correction lies within this share of u_max of an unsafe action.
TOLERANCE = 8e-4
# What one search tells the next: whether it corrected, and to which density; how far ahead B was
# lowest; how B changed with the opening; which pair was the most cautious; and how long it takes
# to get under a ceiling.
CORRECTED, LIMIT, AHEAD, SLOPE, BINDING, PATIENCE, HINTS = range(7)
_MOST_PATIENCE = 32


class Ladder(NamedTuple):
    bottom: float  # the largest share that acts like the backup
    top: int  # the proposal's rung
    size: float  # the proposal's largest distance from the backup, as a density
    flows: bool  # whether `_opening` can be a flow


@kernel(inline=True)
def build_ladder(plant: Plant, task: Task, proposed: Floats, critical: float) -> Ladder:
    size, flows = 0.0, plant.scheme == GODUNOV
    for entry in range(len(proposed)):
        backup = task.levers[BACKUP, entry]
        size = max(size, abs(proposed[entry] - backup) * task.levers[WORTH, entry])
        flows &= backup == 0
    # Under Godunov a density up to û opens the exit as fully as the backup does.
    like_backup = critical if flows and task.controls[0] == RIGHT else 0.0
    if size <= like_backup:
        return Ladder(1.0, 0, size, flows)
    rungs = math.ceil((size - like_backup) / (TOLERANCE * plant.flux[U_MAX]))
    return Ladder(like_backup / size, rungs, size, flows)


@kernel(inline=True)
def share_at(ladder: Ladder, rung: int) -> float:
    return 1.0 if rung == ladder.top else ladder.bottom + (1 - ladder.bottom) * rung / ladder.top


@kernel()
def _opening(
    flux: Floats, flows: bool, controls: Integers, proposed: Floats, share: float
) -> float:
    """How much an action lets onto the road. B is closer to linear in this than in density."""
    if not flows:
        return share
    total = 0.0
    for entry in range(len(proposed)):
        density = min(share * proposed[entry], flux[U_MAX])
        total += -supply(flux, density) if controls[entry] == RIGHT else demand(flux, density)
    return total


@kernel(paste=True)
def highest_safe(
    plant: Plant,
    task: Task,
    lookout: Lookout,
    outlook: Outlook,
    closures: Any,
    u: Floats,
    ladder: Ladder,
    top: int,
    hints: Floats,
) -> int:
    """The highest safe rung up to `top`, or −1.

    The secant method proposes rungs, inside a bracket that only verdicts move. A rung that could
    be the answer gets a whole rollout; the others only one that reaches the dip in B.
    """
    flux, flows, now = plant.flux, ladder.flows, outlook.now
    low, high, rung = -1, top + 1, top
    stop, slope = now, hints[SLOPE]
    if hints[CORRECTED] and ladder.top:
        above_bottom = (hints[LIMIT] / ladder.size - ladder.bottom) / (1 - ladder.bottom)
        rung = int(min(max(above_bottom * ladder.top + 1.5, 0.0), top))
        stop = now + int(hints[AHEAD])
    older_opening = older_barrier = math.nan
    probes = 0
    while True:
        whole, share = rung == high - 1, share_at(ladder, rung)
        barrier, when, taken = roll_out(
            plant, task, lookout, outlook, closures, u, share, ENDLESS if whole else stop
        )
        if barrier >= (MARGIN if rung else 0.0):
            if whole:
                hints[AHEAD] = when + 1 - now
                sooner = 2 if taken > lookout.patience + 1 else 2 + taken // 3
                hints[PATIENCE] = min(taken - sooner, _MOST_PATIENCE)
                break
            low = rung
        elif rung == 0:
            rung = -1
            break
        else:
            high, hints[AHEAD] = rung, when + 1 - now
            if barrier == UNPROVEN and stop != ENDLESS:  # no dip, so only whole rollouts can tell
                low, older_opening, stop = -1, math.nan, ENDLESS
            elif when >= stop or rung == low:  # a dip that the short rollouts did not reach
                low, older_opening = -1, math.nan
                stop = max(when + 1, now + (stop - now) * 5 // 4)

        opening = _opening(flux, flows, task.controls, outlook.proposed, share)
        if not math.isnan(older_opening):
            slope = (barrier - older_barrier) / (opening - older_opening)
        older_opening, older_barrier = opening, barrier
        probes += 1
        if -math.inf < slope < 0 and (probes < 5 or probes % 2):
            root, rung, beyond = opening - barrier / slope, low, high
            while beyond - rung > 1:
                middle = (rung + beyond) // 2
                share = share_at(ladder, middle)
                fits = _opening(flux, flows, task.controls, outlook.proposed, share) <= root
                rung, beyond = (middle, beyond) if fits else (rung, middle)
            # Ruling out the rung above comes first, so that the last rollout is the whole one.
            rung = min(rung + 1, high - 1)
        else:
            rung = 0 if low < 0 else min((low + high + 1) // 2, high - 1)

    if rung < top:
        hints[CORRECTED], hints[LIMIT] = True, ladder.size * share_at(ladder, max(rung, 0))
        hints[SLOPE] = slope
    return rung
