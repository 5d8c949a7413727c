"""A user's policy is scored as their own loop would, or they are told why not."""

from collections import deque

import gymnasium as gym
import numpy as np
import pytest
from rich.console import Console

import lwr_gym
from lwr_gym.envs.tasks import make_scenario
from lwr_gym.evaluation.reports.table import score_table

ROAD = make_scenario("LWR/Ramp-v0", horizon=3.0)


def texts(run, kind):
    return " ".join(note["text"] for note in run.notes if note["kind"] == kind)


def own_loop(policies):
    env, returns = gym.make("LWR/Road-v0", scenario=ROAD, shield="predictive"), []
    for seed, policy in enumerate(policies):
        seen, total = env.reset(seed=seed)[0], 0.0
        for _ in range(ROAD.steps):
            seen, reward, *_ = env.step([policy(seen)])
            total += reward
        returns.append(total)
    return pytest.approx(returns, rel=1e-9)


class Integrator:
    def __init__(self):
        self.total = 0.0

    def __call__(self, seen):
        self.total += 0.2 - float(seen[3])
        return np.tanh(self.total)


def with_closure():
    past = deque(maxlen=3)
    return lambda seen: past.append(float(seen[3])) or -past[0]


def wrapped(**keywords):
    return gym.wrappers.ClipAction(gym.make("LWR/Road-v0", scenario=ROAD, **keywords))


@pytest.mark.parametrize("env", [ROAD, wrapped], ids=["bare", "wrapped"])
@pytest.mark.parametrize("make", [Integrator, with_closure])
def test_a_function_that_keeps_state_plays_as_in_a_plain_loop(make, env):
    run = lwr_gym.rollout(make(), env, episodes=3)
    assert run.scores["return"] == own_loop([make()] * 3)
    assert "takes over from the one before" in texts(run, "keeps_state")
    fresh = lwr_gym.rollout(make if make is Integrator else lambda env: make(), env, episodes=3)
    assert fresh.scores["return"] == own_loop(make() for _ in range(3))
    assert "anew" in texts(fresh, "keeps_state")
    assert fresh.scores["return"][1] != run.scores["return"][1]


def test_an_object_is_told_that_its_episodes_ran_side_by_side():
    class Still:
        def predict(self, observations, **_):
            return np.zeros((len(observations), 1)), None

    assert "episode_start" in texts(lwr_gym.rollout(Still(), ROAD, episodes=2), "keeps_state")
    for policy, env in ((Still(), wrapped), (lambda env: lwr_gym.load_policy("alinea", env), ROAD)):
        assert not texts(lwr_gym.rollout(policy, env, episodes=2), "keeps_state")


@pytest.mark.parametrize("threads", [1, 2])
@pytest.mark.parametrize("made", [False, True])
def test_random_draws_anew_in_every_batch(made, threads):
    def actions(threads):
        policy = (lambda env: lwr_gym.load_policy("random", env)) if made else "random"
        road = {"cells": 4, "horizon": 0.3, "shield": None}
        run = lwr_gym.rollout(policy, episodes=600, record=True, threads=threads, **road)
        return run.traces["action"].reshape(600, 2)

    drawn = actions(threads)
    assert len(np.unique(drawn, axis=0)) == 600
    assert threads == 1 or (drawn == actions(1)).all()


@pytest.mark.parametrize("env", [ROAD, wrapped], ids=["bare", "wrapped"])
def test_the_recorded_observation_is_the_one_answered_though_the_policy_spoils_it(env):
    def spoiling(seen):
        action = -seen[3]
        seen[:] = 0
        return action

    traces = lwr_gym.rollout(spoiling, env, episodes=2, record=True, noise=0.01).traces
    assert (traces["action"][..., 0] == -traces["observation"][..., 3]).all()
    assert traces["action"].all()


def test_densities_read_as_normalised_actions_are_pointed_out():
    def densities(seen):
        return [5.0, 0.5, 4.0]

    corridor = make_scenario("LWR/Corridor-v0", horizon=0.1)
    with pytest.warns(UserWarning, match="66.7% .* action_mode='density'"):
        rows = lwr_gym.evaluate([densities, "open"], corridor, episodes=2)
    assert [row["clipped_actions"] for row in rows] == pytest.approx([2 / 3, 0] * 2)
    console = Console(width=200, record=True)
    console.print(score_table(rows, corridor, "title"))
    table = console.export_text()
    assert "66.7%" in table.partition("[1] ")[2]
    assert max(len(line.rstrip()) for line in table.splitlines()) <= 80
    meant = lwr_gym.rollout(densities, corridor, episodes=1, action_mode="density")
    assert not texts(meant, "action_mode")


@pytest.mark.parametrize(
    ("policy", "mode", "words"),
    [
        (lambda seen: 0.3, "normalized", "No action was negative"),
        (lambda seen: -0.3, "density", "set action_mode='normalized'"),
        (lambda seen: -0.3, "normalized", ""),
        ("open", "normalized", ""),
        ("random", "density", ""),
    ],
)
@pytest.mark.filterwarnings("ignore:100.0% of the actions")
def test_the_action_mode_is_named_where_it_may_be_mistaken(policy, mode, words):
    text = texts(lwr_gym.rollout(policy, ROAD, episodes=1, action_mode=mode), "action_mode")
    assert words in text if words else not text
