"""The predictive shield's test: does the backup, after an action, keep B ≥ 0?

A monotone scheme keeps order, and so does ∫u². Hence the envelope is the worst disturbance, and one
rollout decides whether the backup would stay safe.
docs/explanations/shield.md has the proof.
"""

import math
from typing import Any, NamedTuple

from lwr_gym.arrays import Floats
from lwr_gym.flux.kernel import U_MAX
from lwr_gym.flux.lanes_kernel import ENABLED
from lwr_gym.jit import frame, kernel
from lwr_gym.plant import simd_kernel as simd
from lwr_gym.plant.junction_kernel import NONE
from lwr_gym.plant.kernel import SPARE, Flows, Plant, copy, run, run_framed
from lwr_gym.plant.rule_kernel import LIMIT
from lwr_gym.scenario.kernel import BACKUP, Task, closure, fill_inputs, known_incident, margin

# Order holds only up to rounding, so an action must leave this share of ū² to spare.
MARGIN = 1e-11
# The last step of a road that has none.
ENDLESS = 2**62
# The result of an endless rollout that found neither a violation nor a reason to stop.
UNPROVEN = -1e-300
TRIAL, SNAPSHOT, FIRST_STEP, FIRST_FLOWS = SPARE, SPARE + 1, SPARE + 4, SPARE + 5
_SNAPSHOT_EVERY = 4
# No number of arrivals changes a queue of this length.
ENDLESS_QUEUE = 1e30
# Before it leaps, a road gets 1/30 of `reach`, two crossings, to settle. It is then lifted by this
# share of u_max, so that it falls towards its rest from above.
_SETTLINGS_IN_REACH, _LIFT = 30, 1e-3


class Outlook(NamedTuple):
    """What is known of the steps from `now` to `end`, and the proposed densities."""

    signals: Floats
    now: int
    known: int  # the signals hold before this step, and their bounds from it on
    calm: int  # from this step on, no signal exceeds its bound
    end: int
    proposed: Floats
    heeded: int = 0  # a bit for each incident that is reckoned with; they end before `calm`


class Lookout(NamedTuple):
    """What a rollout must keep to, and what lets it end early."""

    spare: float  # the share of ū² that B must not fall below
    judge: Floats  # of bottlenecks, as in `run`: an empty road puts the rollout above the truth
    ceilings: Floats  # states that stay safe under the backup and the bounds
    doom: int  # this many steps under the bounds make even an empty road unsafe
    reach: int  # an endless rollout gives up this many steps past what is known
    patience: int = 0  # no ceiling is tried in this many steps: trying them all costs half a step


class Leaps(NamedTuple):
    """How a rollout crosses a wait: steps with the same inputs, before or during an incident."""

    from_above: bool  # it may make the road fuller than it is; otherwise emptier
    settling: int  # the steps that the road gets to forget its state
    lift: float


class Wait(NamedTuple):
    look: int  # the step after which a leap is tried next
    end: int  # the first step with other lanes closed
    period: int  # the steps between the snapshot and `look`
    altered: bool  # whether the rollout has left its exact course, here or in an earlier wait


@kernel(inline=True)
def heeding(task: Task, outlook: Outlook, closures: Any, until: int) -> Outlook:
    """With the known incidents that begin no later than that step."""
    signals, now, known, calm, last, proposed, heeded = outlook
    if closures is not None:
        for incident in range(task.incidents):
            begin, end = known_incident(task, signals, closures, incident, now)
            if begin < end and begin <= until:
                heeded, calm = heeded | 1 << incident, max(calm, end)
    return Outlook(signals, now, known, calm, last, proposed, heeded)


@kernel(inline=True)
def _close_lanes(task: Task, outlook: Outlook, step: int) -> None:
    for incident in range(task.incidents):
        row = task.rows - 1 - incident
        counts = step < outlook.calm and outlook.heeded >> incident & 1 == 1
        task.inputs[task.varying[row]] = outlook.signals[row, step] if counts else 0.0


@kernel(inline=True)
def _room(u: Floats, ceiling: Floats, first: int) -> Any:
    return simd.load(ceiling, first) - simd.load(u, first)


@kernel(inline=True)
def _nowhere_above(u: Floats, ceiling: Floats) -> bool:
    last = len(u) - simd.WIDTH
    if not ENABLED or last < 0:
        above = 0
        for entry in range(len(u)):
            above += u[entry] > ceiling[entry]
        return above == 0
    # Three packs rule out most ceilings.
    room = min(_room(u, ceiling, last >> 3), _room(u, ceiling, last >> 1))
    room = min(room, _room(u, ceiling, last))
    if simd.any_negative(room):
        return False
    for first in range(0, last, simd.WIDTH):
        room = min(room, _room(u, ceiling, first))
    return not simd.any_negative(room)


@kernel(inline=True)
def _under_a_ceiling(ceilings: Floats, u: Floats) -> bool:
    index = 0
    while index < len(ceilings) and not _nowhere_above(u, ceilings[index]):
        index += 1
    return index < len(ceilings)


@kernel(inline=True, entry=True)
def clear_idle(plant: Plant, u: Floats) -> None:
    """Zero what has no effect under the backup: the ghosts, and the queues behind shut meters."""
    u[0] = u[plant.cells + 1] = 0.0
    if len(u) > plant.cells + 2:
        for junction in plant.junctions:
            if junction.shuts:
                u[junction.queue] = 0.0


@kernel()
def _write_off(junctions: Any, inputs: Floats, bounds: Floats, u: Floats) -> None:
    """As the limits of the queues fall to their bounds, keep only the vehicles that are overdue.

    The others fall due no faster than vehicles can arrive, and the bound on that stands for them.
    """
    for junction in junctions:
        if junction.rate != NONE and inputs[junction.rate + LIMIT] > bounds[junction.rate + LIMIT]:
            u[junction.queue] = max(u[junction.queue] - inputs[junction.rate + LIMIT], 0.0)


@kernel(inline=True)
def _keep_first_step(work: Floats, u: Floats, flows: Flows) -> None:
    copy(u, work[FIRST_STEP])
    a, b = work[FIRST_FLOWS], work[FIRST_FLOWS + 1]  # a row may be as short as four numbers
    a[0], a[1], a[2], b[0], b[1] = flows


@kernel(inline=True)
def take_first_step(work: Floats, u: Floats) -> Flows:
    """Advance `u` as the last whole rollout did in its first step."""
    copy(work[FIRST_STEP], u)
    a, b = work[FIRST_FLOWS], work[FIRST_FLOWS + 1]
    return a[0], a[1], a[2], b[0], b[1]


@kernel(inline=True)
def _end_of_wait(task: Task, outlook: Outlook, closures: Floats, step: int) -> int:
    end = outlook.calm
    for incident in range(task.incidents):
        if outlook.heeded >> incident & 1:
            closed = outlook.signals[task.rows - 1 - incident]
            begin, change, over = closure(closed, closures, incident)
            if step < over:
                later = begin if step < begin else max(change, step + 1)
                # Only a forecast's closure changes more than once.
                while later < end and closed[later] == closed[step]:
                    later += 1
                end = min(end, later)
    return end


@kernel()
def _leap(
    plant: Plant,
    task: Task,
    outlook: Outlook,
    closures: Floats,
    leaps: Leaps,
    wait: Wait,
    step: int,
) -> tuple[int, Wait]:
    """After `step`: the step that the trial road may stand for, and when to look again."""
    trial, snapshot = plant.work[TRIAL], plant.work[SNAPSHOT]
    _, end, period, altered = wait
    clear_idle(plant, trial)
    if step >= end:  # a new wait
        end, period = _end_of_wait(task, outlook, closures, step), leaps.settling
        if end - step < 8 * period:
            return step, Wait(end, end, period, altered)
        if not leaps.from_above:
            for entry in range(len(trial)):
                trial[entry] = 0.0
            return end - period - 1, Wait(end, end, period, True)
    elif _nowhere_above(trial, snapshot):
        # Each further period ends no higher, and is as safe as this one was.
        return step + (end - step - 2) // period * period, Wait(end, end, period, True)
    elif end - step < 4 * period:
        return step, Wait(end, end, period, altered)
    else:
        u_max, altered = plant.flux[U_MAX], True
        for cell in range(1, plant.cells + 1):
            trial[cell] = min(trial[cell] + leaps.lift * u_max * period / leaps.settling, u_max)
        for queue in range(plant.cells + 2, len(trial)):
            if trial[queue] > snapshot[queue]:
                trial[queue] = ENDLESS_QUEUE
        period *= 2
    copy(trial, snapshot)
    return step, Wait(step + period, end, period, altered)


def is_plain(plant: Plant, task: Task) -> bool:
    """Whether its rollouts may do without `closures`."""
    return not (task.incidents or plant.ruled)


@kernel(inline=True, entry=True)
def roll_out(
    plant: Plant,
    task: Task,
    lookout: Lookout,
    outlook: Outlook,
    closures: Any,
    u: Floats,
    share: float,
    stop: int,
) -> tuple[float, int, int]:
    """The least B/ū² − spare before step `stop`, its step, and the number of steps taken.

    It applies a share of the proposal, then the backup, against the worst disturbance. With
    `stop` = ENDLESS the rollout ends as soon as its verdict is known: the result is then on the
    same side of 0 and of MARGIN as that of a rollout to the road's last step.

    Long waits are leapt over. A pass counts if the road was only made fuller for that, and a
    failure if it was only made emptier. Otherwise it gets longer to settle, until no wait is long.

    `closures` are as `closure` keeps them. With None, no code for incidents or rules is compiled.
    """
    leaps, work = Leaps(True, max(lookout.reach // _SETTLINGS_IN_REACH, 1), _LIFT), 0
    while True:
        lowest, when, taken, altered = _roll(
            plant, task, lookout, outlook, closures, leaps, u, share, stop
        )
        work += taken
        if closures is None:
            return lowest, when, work
        if not altered or (lowest >= MARGIN if leaps.from_above else lowest < 0):
            return lowest, when, work
        if leaps.from_above:
            leaps = Leaps(False, leaps.settling, leaps.lift)
        else:
            leaps = Leaps(True, 4 * leaps.settling, leaps.lift / 16)


@kernel(paste=True)
def _roll(
    plant: Plant,
    task: Task,
    lookout: Lookout,
    outlook: Outlook,
    closures: Any,
    leaps: Leaps,
    u: Floats,
    share: float,
    stop: int,
) -> tuple[float, int, int, bool]:
    trial, snapshot, whole = plant.work[TRIAL], plant.work[SNAPSHOT], stop == ENDLESS
    steady = max(outlook.known, outlook.now + 1, outlook.calm)  # from then on, no input changes
    if outlook.end - steady >= lookout.doom:
        return -1.0, outlook.now, 0, False
    copy(u, trial)
    one_step = frame((frame((plant,)), trial, task.inputs, lookout.judge, plant.substeps))
    lowest, when, taken = math.inf, outlook.now, 0
    wait = Wait(max(outlook.known, outlook.now + 1), outlook.now, outlook.now, False)
    first, last = outlook.now, min(stop, outlook.end)
    last_known = outlook.known - 1 if plant.ruled else -1
    while True:  # the leaps lie outside the loop over steps, which they would slow
        pause = last
        if closures is not None and first <= wait.look < outlook.calm:
            pause = min(wait.look + 1, last)
        for step in range(first, pause):
            if step <= steady:
                fill_inputs(
                    task, outlook.signals, step, step < outlook.known, outlook.proposed, share
                )
                if closures is not None:
                    _close_lanes(task, outlook, step)
            flows = run_framed(plant.code, one_step)
            if whole and step == outlook.now:
                _keep_first_step(plant.work, trial, flows)
            if closures is not None and step == last_known:
                _write_off(plant.junctions, task.inputs, task.bounds, trial)
            share, taken = 0.0, taken + 1
            barrier = margin(plant, task, trial) - lookout.spare
            falling = barrier < lowest - 1e-6
            if barrier < lowest:
                lowest, when = barrier, step
            if lowest < 0:
                # The dip's depth guides the search.
                if not falling or step > steady + lookout.reach:
                    return lowest, when, taken, wait.altered
            elif whole and step + 1 >= outlook.calm:
                clear_idle(plant, trial)
                if taken > lookout.patience:
                    compared = trial
                    if closures is not None and step < last_known:
                        # A ceiling's queues are written off. No snapshot has been taken yet.
                        compared = snapshot
                        copy(trial, compared)
                        _write_off(plant.junctions, task.inputs, task.bounds, compared)
                    if _under_a_ceiling(lookout.ceilings, compared):
                        return lowest, when, taken, wait.altered
                settled = step + 1 - steady
                if settled >= 0 and settled % _SNAPSHOT_EVERY == 0:
                    # What unchanging inputs raise nowhere will never rise above where it was.
                    if settled and _nowhere_above(trial, snapshot):
                        return lowest, when, taken, wait.altered
                    if outlook.end == ENDLESS and settled >= lookout.reach:
                        return UNPROVEN, step, taken, wait.altered
                    copy(trial, snapshot)
        if pause == last:
            return lowest, when, taken, wait.altered
        first = pause
        if closures is not None and lowest >= 0 and not (whole and pause >= outlook.calm):
            reached, wait = _leap(plant, task, outlook, closures, leaps, wait, pause - 1)
            first = reached + 1


@kernel()
def back_up(
    plant: Plant,
    task: Task,
    u: Floats,
    judge: Floats,
    steps: int,
    least: float,
    most: float,
) -> int:
    """Apply the backup to `u`, with the disturbances at their bounds.

    It ends after `steps`, or once B/ū² leaves [least, most], and returns the steps taken.
    """
    copy(task.bounds, task.inputs)
    for entry in range(len(task.controls)):
        task.inputs[task.controls[entry]] = task.levers[BACKUP, entry]
    for step in range(steps):
        run(plant, u, task.inputs, judge, plant.substeps)
        clear_idle(plant, u)
        if not least <= margin(plant, task, u) <= most:
            return step + 1
    return steps
