"""States like those of the predictive shield's rollouts. They affect speed alone."""

import math
from collections.abc import Iterator
from itertools import pairwise

import numpy as np

from lwr_gym.arrays import Floats
from lwr_gym.flux.kernel import CRITICAL, U_MAX
from lwr_gym.jit import undispatched
from lwr_gym.plant import kernel
from lwr_gym.plant.grid import state_size
from lwr_gym.scenario import Scenario
from lwr_gym.scenario import kernel as goal
from lwr_gym.scenario.episode import draw_episode
from lwr_gym.shields.rollout_kernel import clear_idle

_EPISODES, _ROLLOUTS_EACH = 8, 8
# In crossings at free-flow speed: when a rollout is sampled, and how long an episode is driven.
_AGES = np.array([0.0, 0.08, 0.15, 0.22, 0.3, 0.45, 0.6, 0.8, 1.0, 1.25, 1.5, 2.0, 3.0])
_DRIVE, _ACTIONS_PER_CROSSING = 12, 12
_run, _margin, _fill, _clear = map(
    undispatched, (kernel.run, goal.margin, goal.fill_inputs, clear_idle)
)


def typical_rollouts(scenario: Scenario, plant: kernel.Plant, task: goal.Task) -> Floats:
    """By rollout and age: the backup, after full throttle or random actions kept near the bound."""
    rng, crossing = np.random.default_rng(0), max(scenario.crossing_steps, 1)
    ages = np.unique(np.ceil(_AGES * crossing).clip(max=task.steps)).astype(int).tolist()
    held = max(1, round(crossing / _ACTIONS_PER_CROSSING))
    turns = math.ceil(min(task.steps, _DRIVE * crossing) / held / _ROLLOUTS_EACH)
    critical, u_max = plant.flux[CRITICAL], plant.flux[U_MAX]
    least = np.where(task.controls == kernel.RIGHT, critical, scenario.backup)
    most = np.where(task.controls == kernel.RIGHT, u_max, critical)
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

    rollouts = []
    for episode in range(_EPISODES):
        u = np.zeros(state_size(plant))
        initial, series = draw_episode(scenario, rng)
        u[1 : plant.cells + 1] = np.minimum(initial, u_max)
        signals = np.array(series).reshape(len(series), task.steps + task.preview)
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
