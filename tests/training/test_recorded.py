"""Training on episodes that are cut from recorded days."""

import numpy as np
import pytest

pytest.importorskip("stable_baselines3")

from lwr_gym import Bottleneck, Link, OffRamp, OnRamp, Schedule
from lwr_gym.envs.tasks import make_scenario
from lwr_gym.policies.network import Network
from lwr_gym.scenario.entries import observation_entries
from lwr_gym.scenario.episode import draw_episode
from lwr_gym.stored.released import unlike
from lwr_gym.training.loop import build_learner
from lwr_gym.training.recorded import with_busy_starts, with_varied_flows
from lwr_gym.training.request import describe_run

RUSH = 2.0
ROAD = make_scenario(
    "LWR/Corridor-v0",
    demand=Schedule([0, RUSH, RUSH + 0.4], [1000, 4300, 1000]),
    ramps=[OnRamp(7, Schedule([0, RUSH], [200, 900]), metered=True, storage=40), OffRamp(4, 0.05)],
    bottlenecks=[Bottleneck(9, 0.1, reach=0.5)],
    horizon=0.3,
    starts=[0, 0.5, 1, 1.5, RUSH],
)


def describe(road=ROAD, algo=None, steps=None, keywords=(), **hyperparameters):
    return describe_run(road, algo, steps, 0, hyperparameters, dict(keywords))


def test_the_default_is_gradients_unless_something_was_set_for_ppo():
    assert describe().algo == "apg"
    for_ppo = [{"steps": 999}, {"n_epochs": 2}, {"keywords": {"shield_penalty": 0.5}}]
    for_ppo += [{"keywords": {"starts": [0]}}, {"keywords": {"objective": "V"}}]
    assert {describe(**given).algo for given in for_ppo} == {"ppo"}


def test_the_start_that_jams_fills_its_share_of_the_episodes_and_none_is_lost():
    starts = with_busy_starts(ROAD, 0.8).starts
    assert set(starts) == set(ROAD.starts)
    assert starts.count(RUSH) == 21
    assert len(starts) == 25


def flows_drawn(road, start):
    rng = np.random.default_rng(0)
    return np.array([draw_episode(road, rng, start)[1] for _ in range(400)])[:, :, 0]


def test_each_flow_varies_on_its_own_and_a_large_one_less():
    quiet = ROAD.override(starts=[0, 1])
    plain = flows_drawn(quiet, 0.0)
    factors = np.log(flows_drawn(with_varied_flows(quiet, 0.3), 0.0) / plain)
    large, small = factors.std(axis=0)[np.argsort(-plain[0])]
    assert 0.1 < large < 0.75 * small < 0.25
    assert abs(factors.mean(axis=0)).max() < 0.04
    assert abs(np.corrcoef(factors.T)[0, 1]) < 0.15


def test_a_flow_now_and_then_comes_from_another_start():
    inlet = flows_drawn(with_varied_flows(ROAD, 0.3), 0.0).max(axis=1)
    assert (inlet > 2500).mean() == pytest.approx(0.3 / len(ROAD.starts), abs=0.025)


def test_a_networks_demands_vary_too():
    links = [
        Link("a", "A", "C", 2, demand=Schedule([0, 1], [900, 1500])),
        Link("b", "B", "C", 1, demand=300, metered=True),
        Link("c", "C", "D", 2),
    ]
    keywords = {"links": links, "ramps": [], "bottlenecks": [], "cells": 10, "u_bar": 100}
    road = make_scenario("LWR/Interchange-v0", **keywords)
    assert flows_drawn(with_varied_flows(road, 0.3), 0.0).std() > 100


def test_the_agent_gets_the_present_flows_and_none_to_come():
    run = describe(algo="apg", steps=1, num_envs=2)
    learner = build_learner(run)
    learner.learn(1, 0, lambda steps: None)
    agent, entry = Network(learner.policy(), ROAD), observation_entries(ROAD)["demand.preview"]
    seen = np.full((3, len(learner.network.mean)), 0.2, dtype=np.float32)
    seen[1, entry.indices[1:]] = seen[2, entry.indices[0]] = 0.9
    same, other_future, other_present = agent.predict(seen)[0].tolist()
    assert same == other_future != other_present


def test_aids_for_recorded_days_are_refused_on_another_road():
    with pytest.raises(ValueError, match="variation needs a road with several starts"):
        describe("LWR/Corridor-v0", "apg", variation=0.2)


def test_a_stored_run_keeps_the_defaults_of_its_release():
    asked = describe(algo="apg")
    older = describe(algo="apg", steps=777, tightening=0.003)
    assert len(unlike(older, asked)) == 2
    object.__setattr__(older, "given", [])
    assert not unlike(older, asked)
