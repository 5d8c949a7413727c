"""Rollouts leap over the long waits that an incident brings, and no verdict changes."""

from collections import Counter
from dataclasses import replace

import numpy as np
import pytest
from network_oracles import random_road

from lwr_gym import Incident
from lwr_gym.envs.vector import LWRVectorEnv
from lwr_gym.scenario.kernel import CLOSURE
from lwr_gym.scenario.lowering import lower_models
from lwr_gym.shields.rollout_kernel import ENDLESS, MARGIN, Lookout, Outlook, roll_out

NEVER = 2**40  # a `reach` for which no wait is long


def backup_of(env):
    """Its rollout from the first state, with every incident and no ceiling."""
    scenario, state = env.scenario, env.roads.state
    plant, task, _ = lower_models(scenario)
    signals, u = state.signals[0], state.u[0]
    calm = int(signals[-task.incidents :].any(axis=0).nonzero()[0].max(initial=-1)) + 1
    heeded = 2**task.incidents - 1
    closures = np.zeros(CLOSURE * task.incidents)
    outlook = Outlook(signals, 0, 1, calm, scenario.steps, scenario.backup, heeded)

    def rollout(reach, judge=0, spare=0.0):
        judged = np.full_like(u, judge * scenario.flux.u_max)
        lookout = Lookout(spare, judged, np.zeros((0, len(u))), 2**63 - 1, reach)
        lowest, _, taken = roll_out(plant, task, lookout, outlook, closures, u, 0.0, ENDLESS)
        return lowest, taken

    return rollout


def test_no_verdict_changes_on_random_roads():
    leapt = Counter()
    for seed in range(60):
        rng = np.random.default_rng(seed)
        road = random_road(rng, network=seed % 2 == 1, surprises=False, longest=8)
        if not road.incidents:
            continue
        dt, longest = road.control_interval, [8, 300][seed % 3 == 0]
        times = {"start": (100 * dt, 600 * dt), "duration": (dt, longest * dt), "probability": 1}
        incidents = [replace(incident, **times) for incident in road.incidents]
        # With loose bounds, the least B comes with the incident, and not before.
        keywords = {"initial": 0.0, "u_bar": road.lane_length**0.5, "barriers": []}
        env = LWRVectorEnv(1, road, horizon=1000 * dt, incidents=incidents, **keywords)
        env.reset(seed=seed)
        rollout = backup_of(env)
        for judge in (0, 1):
            least, steps = rollout(NEVER, judge)
            # Close to the exact least B, a road that is a little too full or empty would show.
            for gap in (-0.02, -1e-4, -1e-8, 1e-8, 1e-4, 0.02):
                for reach in (30, 300):  # the first gives a road one step to settle
                    lowest, taken = rollout(reach, judge, spare=least - gap)
                    assert lowest >= MARGIN if gap > 0 else lowest < 0, (seed, judge, gap, reach)
                    leapt[gap > 0] += taken < steps / 2
    assert min(leapt[True], leapt[False]) > 100


@pytest.mark.parametrize(
    ("task", "incident", "safe"),
    [
        ("Corridor", lambda end: Incident(8, 1, end, 0.1, announced=True), True),
        ("Corridor", lambda end: Incident(8, 3, end, 0.5, announced=True), False),
        ("Corridor", lambda end: Incident(8, 0.3, 0.5, end, announced=True), True),
        ("Merge", lambda end: Incident(3, 1, end, 0.05, announced=True), True),  # its queue grows
    ],
)
def test_a_rollout_takes_no_more_steps_in_a_longer_episode(task, incident, safe):
    def steps(hours):
        env = LWRVectorEnv(1, f"LWR/{task}-v0", horizon=hours, incidents=[incident(hours - 1)])
        env.reset(seed=0)
        lowest, taken = backup_of(env)(round(60 * env.scenario.crossing_steps))
        assert (lowest >= 0) == safe
        return taken

    assert max(steps(30), steps(300)) < 400  # of 3,600 and 36,000


def test_an_incidents_times_follow_each_reset_and_a_restored_checkpoint():
    incident = Incident(8, 1, (0.1, 1.5), (0.1, 0.4), announced=True, probability=0.7)
    env, other = (LWRVectorEnv(8, "LWR/Corridor-v0", incidents=[incident]) for _ in range(2))

    def check(seen):
        steps = env.scenario.steps
        for closed, times in zip(env.roads.signals[:, -1], seen[:, -3:-1], strict=True):
            during = np.flatnonzero(closed)
            expected = (during[0], during[-1] + 1) if len(during) else (0, 0)
            assert times * steps == pytest.approx(np.minimum(expected, steps))

    for seed in (0, 100):
        check(env.reset(seed=seed)[0])
    other.reset(seed=200)
    for name, array in env.roads.memory.items():
        array[:] = other.roads.memory[name]
    check(env.roads.observe()[0])
