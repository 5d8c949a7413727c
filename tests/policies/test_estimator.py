"""Adaptive MPC finds out what road it is on."""

import gymnasium as gym
import numpy as np
import pytest

import lwr_gym
from lwr_gym import Bottleneck, Uncertainty
from lwr_gym.flux import Triangular
from lwr_gym.policies.mpc import MPC

TASK = "LWR/MergeUncertain-v0"


def true_road(speed, jam, drop):
    flux = Triangular(100 * speed, 120 * jam, 20 * speed)
    necks = [Bottleneck(5.5, drop, reach=0.5)]
    return {"flux": flux, "bottlenecks": necks, "uncertainty": Uncertainty(refine=2)}


@pytest.mark.parametrize("truth", [(0.94, 1.03, 0.04), (1.03, 0.97, 0.12)])
def test_the_estimate_comes_to_the_true_speed_jam_density_and_drop(truth):
    """With open controls, so that the road jams and shows its drop."""
    env = gym.make(TASK, truth=true_road(*truth), horizon=1.5)
    env.reset(seed=0)
    roads = env.unwrapped.roads
    mpc = MPC(roads, adaptive=True)
    estimator = mpc._estimator
    for now in range(roads.scenario.steps):
        mpc._adapt(estimator, 0, now)
        mpc._clock[:] = now
        env.step(env.action_space.high)
    assert estimator.parameters(0) == pytest.approx(truth, abs=0.02)


def test_it_beats_the_nominal_plan_on_a_slower_road_and_forgets_that_road_afterwards():
    keywords = {"truth": true_road(0.93, 0.97, 0.12), "horizon": 0.75, "demand": 4700}
    env = gym.make(TASK, **keywords)
    returns = []
    for adaptive, episodes in ((False, 1), (True, 2)):
        options = {"adaptive": adaptive, "tuned": False, "lookahead": 12, "iterations": 4}
        planner = lwr_gym.load_policy("mpc", env, **options)
        for _ in range(episodes):
            seen, rewards = env.reset(seed=0)[0], []
            for _ in range(env.unwrapped.scenario.steps):
                seen, reward, *_ = env.step(planner.predict(seen)[0])
                rewards.append(reward)
            returns.append(np.sum(rewards))
    nominal, first, second = returns
    assert first == second > 0.97 * nominal
