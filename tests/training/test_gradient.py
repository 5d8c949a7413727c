import json
from pathlib import Path

import numpy as np
import pytest

pytest.importorskip("stable_baselines3")

import lwr_gym
from lwr_gym.policies.memory import stored_network
from lwr_gym.training.gradient import GradientLearner
from lwr_gym.training.optimiser import Soap
from lwr_gym.training.request import describe_run

SHORT = {"cells": 20, "horizon": 6.0}
RULED = [
    lwr_gym.OnRamp(2, lwr_gym.Schedule([0, 0.2], [1100, 600]), True, 1800, max_wait=0.02),
    lwr_gym.OnRamp(7, 800, True, 1800, min_rate=240, max_rate=900, max_queue=10),
]
CASES = {
    "tight bound": ("LWR/Jam-v0", SHORT | {"u_bar": 0.36}),
    "both ends": ("LWR/Ramp-v0", SHORT | {"side": "both", "action_mode": "density"}),
    "right end": ("LWR/Exit-v0", SHORT | {"noise": 0.01}),
    "sextic": ("LWR/Sextic-v0", {"cells": 20, "horizon": 0.6}),
    "greenberg": ("LWR/Greenberg-v0", {"cells": 20, "horizon": 0.6}),
    "corridor": ("LWR/Corridor-v0", {"horizon": 0.8}),
    "metered densities": ("LWR/Corridor-v0", {"horizon": 0.8, "action_mode": "density"}),
    "sign and incident": (
        "LWR/Merge-v0",
        {"horizon": 0.6, "action_mode": "density", "incidents": [lwr_gym.Incident(2, 1, 0.1, 0.1)]},
    ),
    "network": ("LWR/Interchange-v0", {"horizon": 0.4}),
    "rules": ("LWR/CorridorUncertain-v0", {"horizon": 0.5, "ramps": RULED, "shield": None}),
    "memory": ("LWR/CorridorUncertain-v0", {"horizon": 0.5, "demand": 5900}),
    "another truth": (
        "LWR/Merge-v0",
        {
            "horizon": 0.4,
            "action_mode": "density",
            "sensors": lwr_gym.Sensors(5, error=1, delay=2),
            "truth": {"cells": 31, "demand": 6100},
        },
    ),
}


def learner_for(env, keywords, steps=1, **settings):
    run = describe_run(env, "apg", steps, 0, {"num_envs": 3, "layers": [8, 8]} | settings, keywords)
    return run, GradientLearner(run)


def play(learner):
    return learner.play([np.random.default_rng(seed) for seed in range(3)])


@pytest.mark.parametrize("case", CASES)
def test_the_loss_is_the_envs_return_and_the_gradient_is_its_slope(case):
    run, learner = learner_for(*CASES[case], caution=0, tightening=0)
    rng, matrices = np.random.default_rng(1), learner.network.matrices
    matrices[-1] += rng.normal(0, 0.2, matrices[-1].shape)
    loss, tally = play(learner), learner._tally()
    policy = stored_network(learner.policy(), run.scenario)
    true = lwr_gym.rollout(policy, run.scenario, episodes=3, shield=None, record=True)
    assert -100 * loss == pytest.approx(true.scores["return"].mean(), rel=1e-4)
    assert tally["V"] == pytest.approx(true.traces["V"].sum(), rel=1e-4)
    assert tally["cost"] == true.traces["cost"].sum()
    assert tally["cost"] > 0 or case != "tight bound"

    check_slopes(learner)


def test_the_price_of_caution_is_in_the_loss_and_its_gradient_until_it_has_faded():
    road = ("LWR/Corridor-v0", {"horizon": 0.8, "demand": 5900})
    run, learner = learner_for(*road, steps=1000, caution=7, first_action=-0.7, tightening=0)
    policy = stored_network(learner.policy(), run.scenario)
    true = lwr_gym.rollout(policy, run.scenario, episodes=3, shield=None, record=True)
    price = 7 * 0.1 * np.maximum(true.traces["density"][:, :, 17] / 20 - 0.9, 0).mean()
    assert price > 0.1
    for learner.steps, left in ((700, 0), (350, 0.5), (0, 1)):
        expected = left * price - true.scores["return"].mean() / 100
        assert play(learner) == pytest.approx(expected, rel=1e-4)
    check_slopes(learner)


def test_the_tightening_pulls_on_an_idle_link_but_not_on_a_sign_or_below_a_least_rate():
    def pulled(env, keywords, first_action):
        _, learner = learner_for(env, keywords | {"horizon": 0.12}, first_action=first_action)
        play(learner)
        return learner._pulls()[0, -1].astype(bool).tolist()

    # About 540 veh/h turn onto the link, which lets by 2,000 at the action 1.
    assert pulled("LWR/Interchange-v0", {}, [-0.9, 0, -0.3]) == [False, True, True]
    assert pulled("LWR/Interchange-v0", {}, [-0.9, 0, -0.6]) == [False, True, False]
    assert pulled("LWR/Merge-v0", {}, 0.9) == [True, False]
    quiet = lwr_gym.OnRamp(5, 200, metered=True, min_rate=240)
    assert pulled("LWR/Merge-v0", {"ramps": [quiet]}, 0.9) == [False, False]


@pytest.mark.parametrize("tightening", [0, 0.003])
def test_only_the_tightening_closes_a_meter_that_is_wider_than_its_demand(tightening):
    settings = {"first_action": [0.5, -0.9, 0.5], "tightening": tightening}
    _, learner = learner_for("LWR/Corridor-v0", {"horizon": 0.5, "demand": 2000}, **settings)
    play(learner)
    learner.walk_back()
    assert np.sign(learner.network.gradients()[-1][-1]).tolist() == [
        tightening > 0,
        -1,
        tightening > 0,
    ]


def check_slopes(learner):
    learner.walk_back()
    matrices = learner.network.matrices
    for matrix, gradient in zip(matrices, learner.network.gradients(), strict=True):
        gradient /= learner.stride
        length, before, losses = np.linalg.norm(gradient), matrix.copy(), []
        assert length > 0
        for step in (3e-4, -3e-4):
            matrix[:] = before + step * gradient / length
            losses.append(play(learner))
        matrix[:] = before
        assert (losses[0] - losses[1]) / 6e-4 == pytest.approx(length, rel=0.03)


def test_a_few_updates_beat_the_tuned_alinea():
    run, learner = learner_for("LWR/Ramp-v0", {"cells": 20}, 48_000, num_envs=4, layers=[32])
    learner.learn(run.steps, 0, lambda steps: None)
    policies = stored_network(learner.policy(), run.scenario), "alinea"
    ours, theirs = (lwr_gym.rollout(p, run.scenario, episodes=10).scores for p in policies)
    assert ours["integral_V"].mean() < 0.8 * theirs["integral_V"].mean()


def test_an_episode_that_pulls_too_hard_is_cut_down_to_the_limit():
    network = learner_for("LWR/Ramp-v0", SHORT, num_envs=5)[1].network
    network.net.by_outputs[:, 0, -1] = 0, 0, 1, -2, 1000
    network.clip_episodes(2.0)
    assert network.gradients()[-1][-1] == pytest.approx(1 - 2 + 4)  # by the output's bias


def test_the_optimiser_crosses_a_narrow_slanted_valley():
    turn = np.linalg.qr(np.random.default_rng(0).normal(size=(6, 6)))[0]
    curvature = turn @ np.diag(np.logspace(0, 4, 6)) @ turn.T
    weights = np.ones((6, 1))
    optimiser = Soap([weights])
    for rate in np.linspace(0.1, 0.001, 300):
        optimiser.step([weights], [curvature @ weights], rate)
    assert abs(weights).max() < 0.02


@pytest.mark.usefixtures("few_episodes", "sweep_in_process")
def test_a_sweep_trains_it_and_the_command_counts_its_violations(cli):
    small = ["--algo", "apg", "--env", "LWR/Exit-v0", "--steps", 1280, "--set", "cells=20"]
    small += ["--set", "horizon=6", "--set", "u_bar=1"]
    row = json.loads(cli("sweep", *small, "--json").out)["runs"][0]
    assert Path(row["run"]).name == "exit-apg-predictive-0"
    text = " ".join(cli("train", "--resume", row["run"]).out.split())
    assert row["training_violations"] > 0
    assert f"{row['training_violations']:,} of them with B < 0. apg trains on the model" in text


@pytest.mark.usefixtures("few_episodes")
def test_a_corridors_table_holds_the_metering_rules(cli):
    done = cli(
        "train", "--algo", "apg", "--env", "LWR/Corridor-v0", "--steps", 1, "--set", "horizon=0.1"
    )
    lines = done.out.splitlines()
    assert {"apg", "open", "alinea", "hero"} == {s.split()[0] for s in lines if " predictive " in s}
    assert "time" in done.out
    assert max(map(len, lines)) <= 80
