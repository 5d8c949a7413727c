import numpy as np
import pytest

pytest.importorskip("stable_baselines3")

from lwr_gym.envs.tasks import make_scenario
from lwr_gym.sb3 import LWRVecEnv
from lwr_gym.training.loop import best_round
from lwr_gym.training.practice import Lagrangian
from lwr_gym.training.request import describe_run

ROAD = {"cells": 10, "horizon": 6.0, "violation_weight": 0.0}


def episode(env, action):
    """Rewards and costs, by step and road."""
    steps = [env.step(np.full((2, 1), action)) for _ in range(40)]
    return np.array([s[1] for s in steps]), np.array([[i["cost"] for i in s[3]] for s in steps])


def test_the_multiplier_follows_the_cost_and_is_charged_for_unsafe_steps():
    plain = LWRVecEnv("LWR/Ramp-v0", 2, **ROAD)
    settings = {
        "num_envs": 2,
        "sees_preview": 1,
        "memory": 0,
        "caution": 0.0,
        "cost_limit": 2.0,
        "multiplier_rate": 0.5,
    }
    priced = Lagrangian(make_scenario("LWR/Ramp-v0", **ROAD), settings, 160)
    for env in (plain, priced):
        env.seed(0)
        env.reset()
    (free, costs), (first, _) = episode(plain, 1.0), episode(priced, 1.0)
    assert (first == free).all()
    cost = costs.sum() / 2
    price = priced.multiplier
    assert price == pytest.approx(0.5 * (cost - 2) / (cost + 2))
    assert price > 0

    (free, costs), (second, _) = episode(plain, 1.0), episode(priced, 1.0)
    assert free - second == pytest.approx(100 / 40 * price * costs, abs=1e-4)
    for _ in range(2):
        episode(priced, -1.0)
    assert priced.multiplier == 0


def test_the_task_is_a_plain_constrained_one_unless_asked_otherwise():
    scenario = describe_run("LWR/Exit-v0", "ppo-lagrangian", None, 0, {}, {}).scenario
    assert (scenario.shield, scenario.violation_weight, scenario.shield_penalty) == (None, 0, 0)
    asked = {"shield": "cbf", "violation_weight": 10.0}
    scenario = describe_run("LWR/Exit-v0", "ppo-lagrangian", None, 0, {}, asked).scenario
    assert (scenario.shield, scenario.violation_weight) == ("cbf", 10)


def test_the_kept_policy_is_the_best_within_the_limit_or_else_the_nearest():
    run = describe_run("LWR/Exit-v0", "ppo-lagrangian", None, 0, {"cost_limit": 2}, {})
    scores = [(-10, 30), (-20, 5), (-40, 0), (-30, 1)]
    rounds = [{"validation": {"return": r, "violating_steps": c / 200}} for r, c in scores]
    assert best_round(rounds, run) is rounds[3]
    assert best_round(rounds[:2], run) is rounds[1]


@pytest.mark.usefixtures("few_episodes")
def test_the_command_says_whether_the_limit_was_met(cli):
    options = ["--set", "cells=10", "--set", "horizon=6", "--hyper", "num_envs=8", "--steps", 1]
    done = cli("train", "--algo", "ppo-lagrangian", "--set", "u_bar=0.2", *options)
    assert "above the cost limit of 1." in " ".join(done.out.split())
