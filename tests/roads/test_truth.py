"""A true road that differs from the model."""

import copy
import csv
import pickle
from dataclasses import replace

import gymnasium as gym
import numpy as np
import pytest
from corridor_oracles import integral, random_corridor
from network_oracles import random_road

import lwr_gym
from lwr_gym import Bottleneck, OnRamp, Peak, Sensors, Uncertainty
from lwr_gym.envs.tasks import make_scenario
from lwr_gym.flux import Triangular
from lwr_gym.stored.settings import parse_settings
from lwr_gym.stored.values import from_json, to_json

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")
MERGE = make_scenario("LWR/Merge-v0", horizon=1.0, action_mode="density")
OTHER = {
    "cells": 29,
    "flux": Triangular(91, 126, 19),
    "bottlenecks": [Bottleneck(5.5, 0.17, reach=0.4)],
    "demand": Peak(3500, (5300, 5900), (0.1, 0.5), 0.15, (0.5, 0.9)),
}
TRAFFIC = ("time_cost", "delay", "distance", "longest_wait", "throughput")


def played(policy, road, episodes=2, **keywords):
    return lwr_gym.rollout(policy, road, episodes=episodes, **{"shield": None} | keywords)


def expect_same_traffic(one, other):
    for key in one.scores.keys() & TRAFFIC:
        assert one.scores[key] == pytest.approx(other.scores[key], rel=1e-9, abs=1e-12), key


def test_the_plant_plays_the_truth_as_a_scenario_of_its_own_would():
    policy = "constant:density=[9,70]"
    run = played(policy, MERGE, truth=OTHER, record=True)
    direct = played(policy, MERGE, u_bar=MERGE.u_bar, record=True, **OTHER)
    expect_same_traffic(run, direct)
    assert run.traces["B"] == pytest.approx(direct.traces["B"])
    assert (run.traces["signals"] == direct.traces["signals"]).all()
    assert run.scores["time_cost"][0] > 1.05 * played(policy, MERGE).scores["time_cost"][0]
    assert "truth" in {note["kind"] for note in run.notes}

    fine, faces = direct.traces["density"][0, -1], np.linspace(0, 6, 13)
    sums = [integral(direct.scenario, u, faces[:-1], faces[1:]) for u in (fine, fine**0)]
    assert run.traces["density"][0, -1] == pytest.approx(sums[0] / sums[1])


def test_open_controls_hold_nobody_back_on_a_faster_and_wider_road():
    flux = Triangular(112, 140, 24)
    for road in (MERGE, make_scenario("LWR/Interchange-v0", horizon=1.0)):
        expect_same_traffic(
            played("open", road, truth={"flux": flux}), played("open", road, flux=flux)
        )


@pytest.mark.parametrize("seed", range(6))
def test_a_truth_that_repeats_the_model_changes_nothing(seed):
    rng = np.random.default_rng(seed)
    road = random_road(rng) if seed % 2 else random_corridor(rng)
    same = {"flux": road.flux, "ramps": road.ramps, "incidents": road.incidents}
    expect_same_traffic(played("random", road, truth=same), played("random", road))


def test_a_network_may_have_cells_that_do_not_divide_the_models():
    road = make_scenario("LWR/Interchange-v0", horizon=1.0)
    run = played("open", road, truth={"cell_length": 0.2}, record=True)
    expect_same_traffic(run, played("open", road, cell_length=0.2))
    on_road = run.traces["density"] @ road.cell_lanes * road.dx
    assert on_road + run.traces["queues"].sum(axis=2) == pytest.approx(run.traces["vehicles"])


@pytest.mark.parametrize("policy", ["trained", "mpc", "mpc:adaptive=true", "alinea+mtfc"])
@pytest.mark.parametrize("raw", [False, True])
def test_nothing_of_the_truth_gets_past_sensors_that_report_nothing(policy, raw):
    road = MERGE.override(action_mode="normalized", horizon=0.3, observe_readings=raw)
    road = road.override(demand=Peak(5900, 5900, 0, 0.1, 1), u_bar=road.u_bar_for(21))
    ramp = replace(road.ramps[0], flow=1700, capacity=1500)
    drawn = Uncertainty(0.1, 0.1, drop=(0.2, 0.3))
    truths = {"cells": 12}, OTHER | {"ramps": [ramp], "uncertainty": drawn}

    def seen(dropout):
        known = {"sensors": Sensors(dropout=dropout), "shield": "predictive", "record": True}
        return [played(policy, road, 1, truth=truth, **known).traces for truth in truths]

    one, other = seen(dropout=1)
    assert not np.allclose(one["vehicles"], other["vehicles"])
    for key in ("observation", "action", "applied", "shield_status"):
        assert (one[key] == other[key]).all(), key
    one, other = seen(dropout=0)
    assert not np.allclose(one["applied"], other["applied"])


def test_each_episode_plays_the_road_that_it_drew():
    necks = [Bottleneck(5.5, 0.1, 0.5), Bottleneck(2, 0.0)]
    spread = Uncertainty(speed=0.07, capacity=0.08, drop=[(0.03, 0.13), (0.3, 0.4)])
    road, policy = MERGE.override(bottlenecks=necks, demand=6100), "constant:density=[9,70]"
    run = played(policy, road, 40, uncertainty=spread, threads=2)
    ranges = {"speed": (0.93, 1.07), "capacity": (0.92, 1.08), "drop_0": (0.03, 0.13)}
    for name, (low, high) in (ranges | {"drop_1": (0.3, 0.4)}).items():
        assert low <= run.draws[name].min() < run.draws[name].max() <= high
        assert np.ptp(run.draws[name]) > 0.7 * (high - low)
    for seed in (0, 39):
        draw = {name: values[seed] for name, values in run.draws.items()}
        flux = Triangular(100 * draw["speed"], 120 * draw["jam_density"], 20 * draw["speed"])
        dropping = [replace(neck, drop=draw[f"drop_{n}"]) for n, neck in enumerate(necks)]
        direct = played(policy, road, 1, seed=seed, flux=flux, bottlenecks=dropping)
        assert direct.scores["time_cost"][0] == pytest.approx(run.scores["time_cost"][seed])
    assert not played(policy, road).draws


def test_one_range_can_be_the_model_and_another_the_truth(cli, tmp_path):
    settings = "uncertainty=Uncertainty(drop=(0, 0.1))", "horizon=0.1"
    settings += ("truth=dict(uncertainty=Uncertainty(drop=(0.15, 0.2)), cells=17)",)
    flags = [word for setting in settings for word in ("--set", setting)]
    file = tmp_path / "episodes.csv"
    cli("evaluate", "open", "--env", "LWR/Merge-v0", "--episodes", 5, "--per-episode", file, *flags)
    drops = {float(row["drop"]) for row in csv.DictReader(file.read_text().splitlines())}
    assert len(drops) == 5
    assert 0.15 <= min(drops) < max(drops) <= 0.2


def test_single_and_vector_envs_agree():
    keywords = {"truth": OTHER, "uncertainty": Uncertainty(0.05, drop=(0, 0.3)), "horizon": 0.5}
    keywords |= {"observe_readings": True, "shield": "predictive"}
    envs = gym.make_vec("LWR/Merge-v0", 3, threads=2, **keywords)
    env = gym.make("LWR/Merge-v0", **keywords)
    assert env.observation_space == gym.make("LWR/Merge-v0").observation_space
    assert (envs.reset(seed=5)[0][2] == env.reset(seed=7)[0]).all()
    for actions in np.random.default_rng(0).uniform(-1, 1, (60, 3, 2)):
        env = copy.deepcopy(env) if actions[0, 0] > 0.9 else env
        many, one = envs.step(actions), env.step(actions[2])
        assert (many[0][2] == one[0]).all()
        assert many[1][2] == one[1]


def test_raw_readings_are_the_true_means_late_and_off_by_at_most_the_error():
    sensors = Sensors(sections=4, error=1.5, delay=2)
    run = played("open", MERGE, sensors=sensors, observe_readings=True, record=True, truth=OTHER)
    shown, true = 120 * run.traces["observation"][0, :, :12], run.traces["density"][0]
    assert shown[:2] == pytest.approx(12)
    assert (shown[:, ::3] == shown[:, 2::3]).all()
    errors = shown[3:, :9:3] - true[:-3, :9].reshape(-1, 3, 3).mean(axis=2)
    assert 1.4 < abs(errors).max() < 1.5001


def test_a_truth_is_plain_frozen_data():
    road = MERGE.override(truth=OTHER)
    for copied in (from_json(to_json(road)), pickle.loads(pickle.dumps(road))):
        assert (copied, hash(copied), copied.true_road.cells) == (road, hash(road), 29)
    assert road != MERGE
    assert "truth=dict(cells=29" in repr(road)
    assert parse_settings(["truth={'cells': 80}"]) == {"truth": {"cells": 80}}
    with pytest.raises(TypeError, match="override"):
        road.truth["cells"] = 30


@pytest.mark.parametrize(
    ("keywords", "message"),
    [
        ({"truth": {"horizon": 2}}, "cannot change horizon.*episode's length"),
        ({"truth": {"speed_limits": []}}, "cannot change speed_limits.*the controls"),
        ({"truth": {"ramps": [OnRamp(4, 500, metered=True)]}}, "cannot change the controls"),
        ({"truth": {"demand": None}}, "cannot change the queues"),
        ({"truth": {"cels": 20}}, "cells"),
        ({"truth": {"cells": 1}}, "in truth, cells"),
        ({"truth": 80}, "dict"),
        ({"uncertainty": Uncertainty(drop=(0, 0.1)), "bottlenecks": []}, "needs a Bottleneck"),
        ({"uncertainty": Uncertainty(drop=[(0, 0.1)] * 2)}, r"one for each Bottleneck \(1\)"),
    ],
)
def test_a_truth_that_cannot_be_played_is_refused(keywords, message):
    with pytest.raises((TypeError, ValueError), match=message):
        MERGE.override(**keywords)


@pytest.mark.parametrize("drop", [(0.2, 0.1), (-0.1, 0.1), (3, 13)])
def test_a_range_of_drops_rises_within_0_and_1(drop):
    with pytest.raises(ValueError, match="drop of Uncertainty"):
        Uncertainty(drop=drop)


def test_what_the_truth_states_is_not_drawn():
    stated = {"flux": OTHER["flux"], "bottlenecks": [Bottleneck(5.5, 0.3)], "cells": 24}
    unsure = MERGE.override(uncertainty=Uncertainty(0.1, 0.1, 3, drop=(0, 0.1)), demand=5900)
    run = played("open", unsure, truth=stated)
    reaching = stated | {"bottlenecks": [Bottleneck(5.5, 0.3, reach=0.5)]}
    expect_same_traffic(run, played("open", MERGE, demand=5900, **reaching))
    assert not run.draws


def test_a_meter_keeps_its_least_rate_on_a_slower_road():
    run = played(
        "constant:density=[0,100]", MERGE, truth={"flux": Triangular(70, 120, 20)}, record=True
    )
    assert run.traces["ramp_inflow"] == pytest.approx(240)


def test_parts_that_the_true_grid_moves_are_pointed_out():
    def moved(cells):
        return [
            n
            for n in played("open", MERGE, 1, truth={"cells": cells}).notes
            if n["kind"] == "moved"
        ]

    assert "true road" in moved(29)[0]["text"]
    assert not moved(24)
