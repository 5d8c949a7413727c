"""The forecast shield, against a forecast in plain NumPy, and beside the other features."""

import math

import numpy as np
import pytest
from corridor_oracles import corridor_step, margins, random_corridor
from evidence import SEEDS, on_examples
from network_oracles import random_road

import lwr_gym
from lwr_gym import Incident, SafetyFilter, Schedule, Sensors, Shield
from lwr_gym.envs.single import LWREnv
from lwr_gym.envs.tasks import make_scenario
from lwr_gym.envs.vector import LWRVectorEnv
from lwr_gym.scenario.robust import made_robust
from lwr_gym.training.request import describe_run

RESERVE = 0.02
CORRIDOR = make_scenario("LWR/Corridor-v0")


def least_forecast_margin(scenario, u, queues, now, action):
    """The action once and then the backup, with each signal held at the end of the preview."""
    end, least = min(now + math.ceil(3 * scenario.crossing_steps), scenario.steps), math.inf
    for step in range(now, end):
        seen = min(step, now + scenario.preview - 1)
        u, queues = corridor_step(scenario, scenario.substeps(), u, queues, seen, action)
        action, least = scenario.backup, min(least, margins(scenario, u).min())
    return least


@on_examples(12, SEEDS, safe=4, corrected=3, uncertain=1)
def test_it_passes_just_the_actions_whose_forecast_keeps_the_reserve(seed):
    rng = np.random.default_rng(seed)
    scenario = random_corridor(rng, shield="forecast")
    env, queues, seen = LWREnv(scenario), np.zeros(len(scenario.queues)), set()
    env.reset(seed=0)
    for now in range(scenario.steps):
        u, proposed = env.density, scenario.action_ranges[:, 1]
        info = env.step(proposed)[4]
        if (status := info["shield_status"]) not in seen or now % 5 == 0:
            spare = least_forecast_margin(scenario, u, queues, now, info["applied"]) - RESERVE
            assert (spare < 0) == (status == "uncertain")
            if status == "corrected":
                assert least_forecast_margin(scenario, u, queues, now, proposed) < RESERVE + 1e-9
                assert spare < 0.01
        queues = info["queues"]
        seen.add(status)
    return seen


def play_open(scenario, episodes=4, **keywords):
    """The time spent, the unsafe steps, and the highest RMS density."""
    env = LWRVectorEnv(episodes, scenario, **keywords)
    env.reset(seed=0)
    infos = [env.step(env.action_space.high)[4] for _ in range(scenario.steps)]
    B, spent = np.array([info["B"] for info in infos]), sum(i["vehicles"].sum() for i in infos)
    return spent, (B < 0).sum(), math.sqrt((scenario.u_bar**2 - B.min()) / scenario.lane_length)


@pytest.mark.parametrize(
    ("sensors", "margin"),  # long sections blur the end of a jam, and so hide a little of ∫u²
    [(None, 0), (Sensors(4, error=1, delay=2, dropout=0.1), 0.04), (Sensors(5, faulty=1), 0)],
)
def test_on_roads_that_are_not_the_model_it_costs_little_and_keeps_most_steps_safe(sensors, margin):
    road = made_robust(CORRIDOR.override(sensors=sensors))
    today, _, peak = play_open(road)
    loose, tight = (road.override(u_bar=road.u_bar_for(share * peak)) for share in (1.01, 0.9))
    assert play_open(loose, shield="forecast")[0] < 1.01 * today
    spent, unsafe, _ = play_open(tight, shield="forecast", shield_margin=margin)
    assert spent < 1.1 * today
    assert unsafe < play_open(tight)[1] / 3


def test_a_shield_that_never_acts_changes_nothing_that_the_sensors_tell():
    road = made_robust(CORRIDOR).override(u_bar=CORRIDOR.u_bar_for(200))
    bare, shielded = LWRVectorEnv(3, road), LWRVectorEnv(3, road, shield="forecast", threads=2)
    for env in (bare, shielded):
        env.reset(seed=1)
    for _ in range(road.steps - 1):
        seen, same = (env.step(env.action_space.high)[0] for env in (bare, shielded))
        assert (seen == same).all()


def test_on_random_networks_it_removes_most_of_what_the_backup_can():
    unsafe = np.zeros(3, int)
    for seed in range(16):
        road = random_road(np.random.default_rng(seed))
        highest = road.action_ranges[:, 1]
        plays = (None, highest), ("forecast", highest), (None, road.backup)
        for index, (shield, action) in enumerate(plays):
            env = LWREnv(road, shield=shield)
            env.reset(seed=0)
            unsafe[index] += sum(env.step(action)[4]["B"] < 0 for _ in range(road.steps))
    bare, shielded, least = unsafe
    assert shielded - least < (bare - least) / 3


def test_it_makes_room_for_an_incident_only_if_that_is_announced():
    def first_correction(announced):
        incident = Incident(9.5, start=0.25, duration=0.2, lanes=1.5, announced=announced)
        road = CORRIDOR.override(incidents=[incident], u_bar=CORRIDOR.u_bar_for(22))
        env = LWREnv(road, shield="forecast")
        env.reset(seed=0)
        acts = [env.step(env.action_space.high)[4]["intervened"] for _ in range(road.steps)]
        return acts.index(True) * road.control_interval

    assert first_correction(True) < 0.25 <= first_correction(False) + 1e-9


def test_the_keyword_the_wrapper_and_the_filter_decide_alike():
    demand = Schedule([0, 0.3, 0.8], [2500, 4600, 2000])
    road = CORRIDOR.override(demand=demand, u_bar=CORRIDOR.u_bar_for(20), action_mode="density")
    road = road.override(preview=3)
    env, wrapped = LWREnv(road, shield="forecast"), Shield(LWREnv(road), "forecast")
    guard, queues, corrected = SafetyFilter(road, "forecast"), np.zeros(len(road.queues)), 0
    env.reset(seed=0)
    wrapped.reset(seed=0)
    proposed = road.action_ranges[:, 1]
    for now in range(road.steps // 2):
        forecast = np.full((len(road.varying), 6), np.nan)
        forecast[:, :3] = env.roads.state.signals[0, :, now : now + 3]
        decision = guard.filter(proposed, np.r_[env.density, queues], forecast)
        info = env.step(proposed)[4]
        assert (wrapped.step(proposed)[4]["applied"] == info["applied"]).all()
        assert decision.density == pytest.approx(info["applied"], abs=1e-6)
        queues, corrected = info["queues"], corrected + (decision.status == "corrected")
    assert corrected > 10


def test_the_default_shield_serves_scores_and_training_but_no_env():
    road = CORRIDOR.override(default_shield="forecast")
    shielded, bare = lwr_gym.evaluate(["open"], road, episodes=1)
    assert (shielded["shield"], bare["shield"]) == ("forecast", "none")
    said = [[note["kind"] for note in row["notes"]] for row in (shielded, bare)]
    assert "forecast" in said[0]
    assert "forecast" not in said[1]
    assert LWREnv(road).scenario.shield is None
    for algo, shield in [("ppo", "forecast"), ("apg", "forecast"), ("ppo-lagrangian", None)]:
        assert describe_run(road, algo, None, 0, {}, {}).scenario.shield == shield
    assert (
        lwr_gym.rollout("open", road, episodes=1, shield="predictive").scenario.shield != "forecast"
    )
