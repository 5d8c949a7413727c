import numpy as np
import pytest

pytest.importorskip("stable_baselines3")

import lwr_gym
import lwr_gym.sb3
from lwr_gym.policies.loading.custom import Function
from lwr_gym.training.request import describe_run
from lwr_gym.training.verdict import against_today, judge, unheard_bound

RAMPS = [lwr_gym.OnRamp(km, 600, metered=True, capacity=1800) for km in (4.2, 7.7)]
BUSY = {"ramps": RAMPS, "demand": 3100, "horizon": 1.0, "u_bar": 300}  # 4,300 for 4,000 veh/h
QUIET = BUSY | {"demand": 2000}


def verdict(function, env="LWR/Corridor-v0", algo="ppo", distinct=1, **keywords):
    run = describe_run(env, algo, 1, 0, {}, keywords)
    return {note["kind"]: note for note in judge(run, Function(function, {}, False), distinct)}


def test_meters_that_move_only_above_the_demand_are_open_meters():
    said = verdict(lambda seen: [0.2 + seen[17]] * 2, **BUSY)
    assert set(said) == {"no_better", "idle_control"}
    assert "than open meters: it costs 1.000 times" in said["no_better"]["text"]
    assert "worse" not in said["no_better"]["text"]
    assert said["idle_control"]["controls"] == [0, 1]


def test_an_agent_that_is_worse_than_open_meters_is_called_so():
    assert "worse than open meters" in verdict(lambda seen: [-1, -1], **BUSY)["no_better"]["text"]


@pytest.mark.parametrize("mode", ["normalized", "density"])
def test_an_agent_that_beats_open_meters_may_still_be_a_constant(mode):
    action = {"normalized": [1, -0.68], "density": [18, 2.88]}[mode]
    said = verdict(lambda seen: action, action_mode=mode, **BUSY)
    assert "than the constant action" in said["no_better"]["text"]
    assert said["idle_control"]["controls"] == [0, 1]


def test_only_the_idle_meter_is_named():
    said = verdict(lambda seen: [1, -0.68 if seen[15] > 0.08 else 1], **BUSY)
    assert said["idle_control"]["controls"] == [0]
    assert "the meter at 4.2 km" in said["idle_control"]["text"]


def test_an_idle_link_and_a_dark_sign_are_named_and_busy_ones_are_not():
    road = {"horizon": 0.3, "speed_limits": [lwr_gym.SpeedLimit(("b1", 1), ("b1", 2), 50)]}

    def idle(link, sign):
        def act(seen):
            sway = 0.1 * np.sin(1e4 * seen.sum())
            return [1, 1, link + sway, sign + sway]

        return verdict(act, "LWR/Interchange-v0", **road)["idle_control"]

    said = idle(0.8, 1.2)
    assert said["controls"] == [0, 1, 2, 3]
    said = idle(-0.6, 1.2)
    assert said["controls"] == [0, 1, 3]
    assert "the meter at 1 km on a3 or the sign at 1 km on b1" in said["text"]
    assert "the meter of link ba within" in idle(0.8, 0)["text"]


def test_the_lower_bound_shows_when_there_was_nothing_to_gain():
    said = verdict(lambda seen: [1, 1], **QUIET)
    assert 0 <= said["nothing_to_gain"]["saving"] < 1e-3
    unbounded = QUIET | {"uncertainty": lwr_gym.Uncertainty(speed=0.01), "horizon": 0.1}
    assert "nothing_to_gain" not in verdict(lambda seen: [1, 1], **unbounded)


def test_nothing_to_gain_says_when_it_is_the_shield_that_has_gained_it():
    ramps = [lwr_gym.OnRamp(("ring", 0), 4000, metered=True, capacity=5000)]
    ramps.append(lwr_gym.OffRamp(("ring", 2), 0.6))
    road = {"links": [lwr_gym.Link("ring", "n", "n", 3, 3)], "ramps": ramps, "u_bar": 66}
    said = verdict(lambda seen: [1], "LWR/Beltway-v0", horizon=0.5, **road)
    assert said["nothing_to_gain"]["text"].endswith("against open meters behind the shield.")
    assert "shield" not in verdict(lambda seen: [1, 1], **QUIET)["nothing_to_gain"]["text"]


def test_a_shipped_agent_has_learned():
    env = "LWR/Corridor-v0"
    run = describe_run(env, "ppo", 1, 0, {}, {})
    agent = lwr_gym.load_policy("trained", lwr_gym.sb3.LWRVecEnv(env)).policy
    assert "no_better" not in {note["kind"] for note in judge(run, agent, 100)}


def test_an_unsafe_constant_is_no_match_for_a_safe_agent():
    def careful(seen):
        return [np.clip(8 * seen[-1] - 1.5, -1, 1)]

    road = {"cells": 10, "horizon": 9.0, "control_interval": 0.1, "violation_weight": 0.0}
    run = "LWR/Greenshields-v0", "ppo-lagrangian"
    said = verdict(careful, *run, **road).get("no_better", {"text": ""})
    assert "constant action 0." not in said["text"]  # such as the one that holds u*
    assert "no control" not in said["text"]
    assert (
        "no control" in verdict(careful, *run, **road, u_bar=1.0, u_star=0.5)["no_better"]["text"]
    )


def test_beating_open_meters_behind_the_shield_is_not_beating_the_road_of_today():
    road = describe_run("LWR/Corridor-v0", "ppo", 1, 0, {}, {}).scenario
    rows = lwr_gym.evaluate(["open", "trained"], road, episodes=2)
    shielded, trained, today, _ = rows
    between = trained | {"time_cost": 1.02 * today["time_cost"]}
    assert between["time_cost"] < shielded["time_cost"]
    (said,) = against_today(road, between, rows)
    assert f"{today['time_cost']:,.0f} veh·h" in said["text"]
    assert "1.020 times" in said["text"]
    assert not against_today(road, trained, rows)


@pytest.mark.usefixtures("few_episodes", "sweep_in_process")
def test_the_commands_and_the_function_say_so(cli):
    road = ["--env", "LWR/Corridor-v0", "--steps", 1, "--set", "horizon=0.1", "--algo", "apg"]
    text = " ".join(cli("train", *road).out.split())
    assert "The agent is no better than open meters" in text
    assert "There was nothing to gain" in text
    assert "Seed 0: The agent is no better" in " ".join(cli("sweep", *road).out.split())
    with pytest.warns(UserWarning, match="no better than open meters"):
        lwr_gym.train("LWR/Corridor-v0", algo="apg", steps=1, horizon=0.1, progress=False)


@pytest.mark.parametrize(
    ("algo", "keywords", "unheard"),
    [
        ("ppo", {"shield": None}, True),
        ("apg", {}, True),
        ("ppo", {}, False),
        ("ppo-lagrangian", {}, False),
        ("ppo", {"shield": None, "violation_weight": 10}, False),
        ("ppo", {"shield": None, "reward": lambda roads: -roads.info["cost"]}, False),
    ],
)
def test_a_learner_that_nothing_tells_of_the_bound_is_found(algo, keywords, unheard):
    run = describe_run("LWR/RampTight-v0", algo, 1, 0, {}, keywords)
    assert bool(unheard_bound(run)) == unheard


@pytest.mark.usefixtures("few_episodes", "sweep_in_process")
def test_an_unheard_bound_is_warned_of_and_stands_in_the_tables(cli):
    road = {"algo": "apg", "steps": 1, "cells": 10, "horizon": 3, "progress": False}
    with pytest.warns(UserWarning, match="never hears of the bound"):
        folder = lwr_gym.train("LWR/RampTight-v0", out="ramptight-apg-predictive-0", **road)
    flags = ["--env", "LWR/RampTight-v0", "--algo", "apg", "--steps", 1, "--out", "."]
    flags += ["--set", "cells=10", "--set", "horizon=3"]
    for done in (cli("train", "--resume", folder), cli("sweep", *flags)):
        assert " ".join(done.out.split()).count("never hears of the bound") == 1
