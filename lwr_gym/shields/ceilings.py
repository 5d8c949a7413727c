"""The predictive shield's early exits.

A ceiling is a state that a rollout has shown to stay safe under the backup and the disturbances'
upper bounds, for as long as the road runs. Order is kept, so every state below it is safe too.
Which states are tried affects speed alone.
"""

import itertools
import math
from collections.abc import Iterable, Iterator
from itertools import pairwise

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from lwr_gym.arrays import Floats
from lwr_gym.flux.kernel import CRITICAL, U_MAX
from lwr_gym.jit import undispatched
from lwr_gym.plant.grid import state_size
from lwr_gym.plant.kernel import RIGHT, Plant, run
from lwr_gym.scenario import Scenario
from lwr_gym.scenario.episode import draw_episode
from lwr_gym.scenario.kernel import Task, fill_inputs, margin
from lwr_gym.scenario.rules import QueueLimits, lowest_limit
from lwr_gym.scenario.work import check_look_ahead
from lwr_gym.shields.rollout_kernel import (
    ENDLESS,
    ENDLESS_QUEUE,
    MARGIN,
    Lookout,
    Outlook,
    back_up,
    clear_idle,
    is_plain,
    roll_out,
)

_NO_SIGNALS = np.zeros((0, 0))
_BISECTIONS = 6
_MOST_CEILINGS = 24
_MOST_SAMPLED_CELLS = 4000  # typical rollouts take 25 kB for each
# By when a road has settled, in crossings at free-flow speed.
_SETTLED = 60
_EPISODES, _ROLLOUTS_EACH = 8, 8
# In crossings at free-flow speed: when a rollout is sampled, and how long an episode is driven.
_AGES = np.array([0.0, 0.08, 0.15, 0.22, 0.3, 0.45, 0.6, 0.8, 1.0, 1.25, 1.5, 2.0, 3.0])
_DRIVE, _ACTIONS_PER_CROSSING = 12, 12
_run, _margin, _fill, _clear = map(undispatched, (run, margin, fill_inputs, clear_idle))


def reach(scenario: Scenario) -> int:
    """Steps after which a road under unchanging inputs is taken to have settled."""
    return math.ceil(_SETTLED * max(scenario.crossing_steps, 1))


def find_doom(scenario: Scenario, plant: Plant, task: Task) -> int:
    """After how many steps under the bounds even an empty road is unsafe."""
    u, jammed = np.zeros(state_size(plant)), np.full(state_size(plant), plant.flux[U_MAX])
    steps = back_up(plant, task, u, jammed, reach(scenario), -MARGIN, math.inf)
    return steps if steps < reach(scenario) else 2**63 - 1


def find_ceilings(scenario: Scenario, plant: Plant, task: Task, end: int) -> Floats:
    """For a road whose last step is `end`."""
    check_look_ahead(scenario, reach(scenario))
    size, u_max, settled = state_size(plant), plant.flux[U_MAX], reach(scenario)
    cells, queues, empty = slice(1, plant.cells + 1), slice(plant.cells + 2, size), np.zeros(size)
    # Past this, a state must show that it is safe for ever; that bounds the work.
    outlook = Outlook(_NO_SIGNALS, 0, 0, 0, end if end <= settled else ENDLESS, scenario.backup)
    ceilings: list[Floats] = []
    roll, closures = undispatched(roll_out), None if is_plain(plant, task) else np.zeros(0)

    def safe(state: Floats) -> bool:
        # A state that falls back below itself is safe for ever.
        known = np.array([*ceilings, state])
        lookout = Lookout(scenario.shield_margin, empty, known, 2**63 - 1, settled)
        lowest = roll(plant, task, lookout, outlook, closures, state, 0.0, ENDLESS)[0]
        return bool(lowest >= 2 * MARGIN)

    rest = empty.copy()
    back_up(plant, task, rest, empty, min(end, settled), -math.inf, math.inf)
    if margin(plant, task, rest) < scenario.shield_margin:
        return np.zeros((0, size))
    # To which a meter's rules hold each queue under the bounds. NaN where there is none.
    limits = np.array([lowest_limit(r) if r and r._overruled else np.nan for r in scenario.queues])
    growing = rest[queues] > np.nan_to_num(limits) + 1e-9 * u_max * plant.dx

    def lifted(state: Floats, lift: float) -> Floats:
        state = state.copy()
        state[cells] = np.minimum(state[cells] + lift * u_max, u_max)
        overdue = np.fmax(state[queues], limits + lift * u_max * plant.dx)
        state[queues] = np.where(growing, ENDLESS_QUEUE, overdue)
        return state

    def lift_first(shapes: Iterable[Floats], lifts: Iterable[float]) -> list[Floats]:
        """The first shape that can bear one of the lifts, lifted further if it can. Or none."""
        for low, shape in itertools.product(lifts, shapes):
            if safe(lifted(shape, low)):
                high = 0.25
                for _ in range(_BISECTIONS):
                    lift = (low + high) / 2
                    low, high = (lift, high) if safe(lifted(shape, lift)) else (low, lift)
                return [lifted(shape, low)]
        return []

    # A jammed road lies above every other, so no rollout outlasts its draining. Near the critical
    # density that takes long: the excess falls only as 1/t.
    drained, patience = lifted(rest, 1.0), min(end, 10 * settled)
    back_up(plant, task, drained, empty, patience, -math.inf, scenario.shield_margin + 1e-6)
    ceilings += lift_first([drained], [0.0])
    # Rollouts approach the resting state from above, so a ceiling must clear it.
    ceilings += lift_first([rest], [1e-2, 1e-3, 1e-5, 0.0])
    if not growing.all():
        # A breakdown can outlast its cause, and then a queue grows that would not have.
        flooded = lifted(rest, 1.0)
        flooded[queues] = ENDLESS_QUEUE
        back_up(plant, task, flooded, empty, min(end, settled), -math.inf, math.inf)
        ceilings += lift_first([flooded], [1e-2, 1e-5])
    if not ceilings or size > _MOST_SAMPLED_CELLS:
        return np.array(ceilings).reshape(-1, size)

    rollouts = _typical_rollouts(scenario, plant, task)
    # A ceiling that is a little wider than a shock also covers that shock a moment later.
    shapes, wider = rollouts.copy(), min(plant.cells // 40, 8)
    padded = np.pad(rollouts[..., cells], [(0, 0), (0, 0), (wider, wider)])
    shapes[..., cells] = sliding_window_view(padded, 2 * wider + 1, axis=-1).max(-1)
    found = [ceiling for ages in shapes for ceiling in lift_first(ages, [0.01])]
    return np.array(_most_useful(found, rollouts, ceilings))


def _most_useful(found: list[Floats], rollouts: Floats, kept: list[Floats]) -> list[Floats]:
    """`kept`, after those of the `found` ceilings that end the most rollouts soonest."""

    def ages_covered(ceiling: Floats) -> np.ndarray:
        return np.logical_or.accumulate((rollouts <= ceiling).all(-1), -1).ravel()

    covers = np.array([ages_covered(ceiling) for ceiling in [*kept, *found]])
    covered = covers[: len(kept)].any(0)
    chosen: list[Floats] = []
    while found and len(chosen) < _MOST_CEILINGS:
        gains = (covers[len(kept) :] & ~covered).sum(1)
        if not gains.any():
            break
        chosen.append(found[gains.argmax()])
        covered |= covers[len(kept) + gains.argmax()]
    return chosen + kept


def _typical_rollouts(scenario: Scenario, plant: Plant, task: Task) -> Floats:
    """By rollout and age: the backup, after full throttle or random actions kept near the bound."""
    rng, crossing = np.random.default_rng(0), max(scenario.crossing_steps, 1)
    ages = np.unique(np.ceil(_AGES * crossing).clip(max=task.steps)).astype(int).tolist()
    held = max(1, round(crossing / _ACTIONS_PER_CROSSING))
    turns = math.ceil(min(task.steps, _DRIVE * crossing) / held / _ROLLOUTS_EACH)
    critical, u_max = plant.flux[CRITICAL], plant.flux[U_MAX]
    least = np.where(task.controls == RIGHT, critical, scenario.backup)
    most = np.where(task.controls == RIGHT, u_max, critical)
    most = np.where(np.equal(scenario.control_kinds, "sign"), least, most)

    def advance(u: Floats, signals: Floats, now: int, action: Floats, steps: int = 1) -> Floats:
        u = u.copy()
        _fill(task, signals, min(now, task.steps - 1), True, action, 1.0)
        if steps:
            _run(plant, u, task.inputs, u, steps * plant.substeps)
        return u

    def sampled_backup(u: Floats, signals: Floats, now: int) -> Iterator[Floats]:
        for age, later in pairwise([0, *ages]):
            u = advance(u, signals, now + age, least, later - age)
            _clear(plant, u)
            yield u

    rollouts, limits = [], QueueLimits(scenario)
    for episode in range(_EPISODES):
        u = np.zeros(state_size(plant))
        initial, series = draw_episode(scenario, rng)
        u[1 : plant.cells + 1] = np.minimum(initial, u_max)
        signals = limits.added_to(np.reshape(series, (len(series), task.steps + task.preview)))
        for turn in range(turns * _ROLLOUTS_EACH):
            action = most if episode % 2 else least + (most - least) * rng.random(len(least))
            for share in (1.0, 0.5, 0.25, 0.0):
                after = advance(u, signals, turn * held, least + share * (action - least), held)
                if _margin(plant, task, after) >= scenario.shield_margin:
                    break
            u = after
            if turn % turns == turns - 1:
                rollouts.append(list(sampled_backup(u, signals, (turn + 1) * held)))
    return np.array(rollouts)
