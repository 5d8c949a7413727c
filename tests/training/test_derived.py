import json
import shutil
from dataclasses import replace

import gymnasium as gym
import numpy as np
import pytest

pytest.importorskip("stable_baselines3")

import torch

import lwr_gym
from lwr_gym import Link, OnRamp, Scenario, Schedule, SpeedLimit
from lwr_gym.envs.tasks import make_scenario
from lwr_gym.policies.network import Network
from lwr_gym.scenario.lowering import lower
from lwr_gym.stored.released import unlike
from lwr_gym.stored.run_folder import RunFolder
from lwr_gym.training.gradient_kernel import price_crowding
from lwr_gym.training.loop import build_learner
from lwr_gym.training.model import TorchSoap
from lwr_gym.training.optimiser import Soap
from lwr_gym.training.reach import first_actions
from lwr_gym.training.request import describe_run

# Listed out of order; one is six times as wide as its demand, and one wider than a lane.
RAMPS = [
    OnRamp(7.1, Schedule([0, 0.1], [400, 1200]), metered=True, capacity=3000),
    OnRamp(2.2, 250, metered=True, capacity=1500, storage=30),
]
ROAD = {"ramps": RAMPS, "horizon": 0.2}


def describe(env="LWR/Corridor-v0", algo="ppo", steps=None, keywords=None, **settings):
    return describe_run(env, algo, steps, 0, settings, keywords or {})


@pytest.mark.parametrize("algo", ["ppo", "ppo-lagrangian", "sac", "td3", "apg"])
@pytest.mark.parametrize("mode", ["normalized", "density"])
def test_an_untrained_agent_lets_by_a_little_less_than_each_ramps_demand(algo, mode):
    run = describe(algo=algo, keywords=ROAD | {"action_mode": mode})
    env = gym.make("LWR/Road-v0", scenario=run.scenario)
    seen = env.reset(seed=0)[0]
    action = Network(build_learner(run).policy(), run.scenario).predict(seen)[0]
    rates = env.step(action)[4]["proposed"] * 100 * [1, 1.5]
    slack = 200 if algo in ("sac", "td3") else 15  # their first weights are not small
    assert rates == pytest.approx([0.8 * 250, 0.8 * 800], abs=slack)


@pytest.mark.parametrize("algo", ["ppo", "apg"])
def test_a_least_rate_a_link_and_a_sign_start_a_little_below_their_traffic_too(algo):
    links = [
        Link("in", "west", "fork", 2, lanes=2, demand=3000),
        Link("on", "fork", "east", 1.5, lanes=2),
        Link("off", "fork", "south", 1, share=0.3, metered=True, speed_limit=60),
    ]
    road = {"links": links, "nodes": {}, "bottlenecks": [], "horizon": 1, "initial": 15}
    road["u_bar"] = 100
    road["ramps"] = [OnRamp(("on", 0.5), 600, metered=True, capacity=1800, min_rate=300)]
    road["speed_limits"] = [SpeedLimit(("in", 0.5), ("in", 1.5), lowest=10)]
    run = describe("LWR/Interchange-v0", algo, keywords=road | {"action_mode": "density"})
    env = gym.make("LWR/Road-v0", scenario=run.scenario)
    agent = Network(build_learner(run).policy(), run.scenario)
    meter, link, speed = agent.predict(env.reset(seed=0)[0])[0]
    under_the_sign = 2 * speed * 20 * 120 / (speed + 20)  # where v·u meets the jammed branch
    flows = 100 * meter, 100 * link, under_the_sign
    assert flows == pytest.approx(0.8 * np.array([600, 900, 3000]), rel=0.03)


def test_a_loop_gets_a_stronger_pull_and_a_metered_link_a_higher_price():
    def settings(env, **keywords):
        found = describe(env, "apg", keywords=keywords | {"horizon": 0.2}).hyperparameters
        return found["caution"], found["tightening"]

    assert settings("LWR/Corridor-v0") == settings("LWR/Merge-v0") == (10, 0.003)
    assert settings("LWR/Corridor-v0", bottlenecks=[]) == (0, 0)
    assert settings("LWR/Interchange-v0") == (40, 0.003)
    assert settings("LWR/Interchange-v0", bottlenecks=[]) == (0, 0.003)
    assert settings("LWR/Beltway-v0") == (0, 0.03)
    assert settings("LWR/Beltway-v0", links=[Link("ring", "a", "b", 12, 3, demand=900)]) == (0, 0)


@pytest.mark.parametrize("algo", ["ppo", "ppo-lagrangian", "sac", "td3", "apg"])
def test_no_setting_depends_on_the_held_out_episodes(algo):
    def settings(flow, beyond, **starts):
        """Until 1 h the traffic is always the same."""
        counts = Schedule([0, 0.1, 1], [50, 90, flow])
        ramps = [OnRamp(0.6 + 0.8 * n, counts, metered=True, capacity=900) for n in range(11)]
        road = {"ramps": ramps, "downstream": Schedule([0, 1], [10, beyond]), "horizon": 0.2}
        run = describe(algo=algo, keywords=road | {"starts": [0, 0.3]} | starts)
        return run.steps, run.hyperparameters

    alone = settings(90, 10)
    assert settings(90, 10, held_out_starts=[1]) == alone
    assert settings(800, 60, held_out_starts=[1, 1.5]) == alone
    assert settings(800, 60, starts=[0, 1]) != alone


def test_an_agent_that_sees_no_preview_acts_on_the_traffic_alone():
    run = describe(keywords=ROAD | {"shield": None}, steps=96, sees_preview=0)
    learner = build_learner(run)
    learner.learn(96, 0, lambda steps: None)
    agent = Network(learner.policy(), run.scenario)
    seen = np.full((3, len(learner._env.shown)), 0.2, dtype=np.float32)
    state = (run.scenario.sections or run.scenario.cells) + len(run.scenario.queues)
    seen[1, state : state + len(run.scenario.varying) * run.scenario.preview] = 0.9
    seen[2, state - 1] = 0.21
    same, other_preview, other_queue = agent.predict(seen)[0].tolist()
    assert same == other_preview != other_queue
    assert not learner._env.reset()[:, state].any()


def test_caution_looks_before_a_drop_along_the_links_and_not_along_the_axis():
    road = make_scenario("LWR/Interchange-v0")
    road = road.override(links=road.links[::-1])
    plant, prices = lower(road)[0], np.zeros(road.cells)
    price_crowding(plant, 30 * np.eye(road.cells, plant.work.shape[1], 1), 1.0, prices)
    assert np.flatnonzero(prices).tolist() == [road.network.cells["a3"][-1]]


def test_exploration_is_on_the_scale_of_each_ramps_peak_and_narrows():
    run = describe(keywords=ROAD, steps=1920)
    learner = build_learner(run)

    def spread():
        scale = np.multiply(run.hyperparameters["action_scale"], [1500 / 2, 3000 / 2])
        return learner.model.policy.log_std.detach().exp().numpy() * scale

    assert spread() == pytest.approx([0.3 * 250, 0.3 * 1200], rel=1e-4)
    learner.learn(run.steps, 0, lambda steps: None)
    assert (spread() < [0.08 * 250, 0.08 * 1200]).all()


def test_settings_follow_the_road_and_not_its_name_or_units():
    named = describe("LWR/Jam-v0")
    assert describe(make_scenario("LWR/Jam-v0")).hyperparameters == named.hyperparameters
    stretched = {"flux": lwr_gym.flux.Greenshields(50.0), "domain": (0, 10), "horizon": 3.0}
    same = describe("LWR/Jam-v0", keywords=stretched | {"control_interval": 0.015})
    assert (same.steps, same.hyperparameters) == (named.steps, named.hyperparameters)
    finer = describe("LWR/Jam-v0", keywords={"control_interval": 0.0375}).hyperparameters
    assert finer["n_steps"] == 800
    assert finer["gamma"] ** 4 == pytest.approx(named.hyperparameters["gamma"], abs=1e-4)
    assert finer["hold"] >= 4 * named.hyperparameters["hold"]


@pytest.mark.parametrize("env", ["LWR/Ramp-v0", "LWR/Corridor-v0", "LWR/Greenshields-v0"])
@pytest.mark.parametrize("steps", [1, 6400, 100_000])
def test_a_short_run_stays_short(env, steps):
    settings = describe(env, steps=steps).hyperparameters
    assert settings["num_envs"] * settings["n_steps"] <= max(1000, 1.02 * steps)


def test_released_keys_still_count_env_steps_and_normalised_actions():
    given = {"gamma": 0.9, "gae_lambda": 0.8, "n_steps": 12, "num_envs": 6, "log_std_init": -2.0}
    run = describe(keywords=ROAD, steps=144, hold=3, **given)
    learner = build_learner(run)
    model = learner.model
    assert (model.gamma, model.gae_lambda) == pytest.approx((0.9**3, 0.8**3))
    spread = model.policy.log_std.detach().exp().numpy() * run.hyperparameters["action_scale"]
    assert spread == pytest.approx(np.exp(-2.0), rel=1e-5)
    assert learner.learn(72, 0, lambda steps: None).sums["steps"] == learner.steps == 72
    assert (learner._env.roads.state.clock == 12).all()
    assert describe(n_steps=50).hyperparameters["hold"] == 2  # which divides it, and the episode


def test_every_round_keeps_the_groups_on_one_episode_and_counts_every_step():
    run = describe("LWR/Jam-v0", keywords={"cells": 10, "horizon": 1.5}, num_envs=16, hold=4)
    learner = build_learner(run)
    for number in range(2):
        assert learner.learn(320, number, lambda steps: None).sums["steps"] == 320
        first_cells = learner._env.roads.density[:, 0].reshape(2, 8)
        assert np.ptp(first_cells, axis=1).max() == 0 < np.ptp(first_cells)


def test_caution_is_charged_in_training_but_not_in_an_episodes_return():
    keywords = {"horizon": 0.1, "initial": 30, "shield": None}
    roads = [
        build_learner(describe(keywords=keywords, num_envs=2, caution=weight))._env
        for weight in (0, 4)
    ]
    for env in roads:
        env.seed(0)
        env.reset()
    for _ in range(11):
        free, priced = (env.step(np.ones((2, 3)))[1] for env in roads)
        price = 4 * 0.1 * (roads[0].roads.density[:, 17] / 20 - 0.9) * 100 / 12
        assert free - priced == pytest.approx(price, rel=1e-3)
    free, priced = (env.step(np.ones((2, 3)))[3][0]["episode"]["r"] for env in roads)
    assert free == priced


def test_the_torch_optimiser_moves_a_layer_as_the_numpy_one_moves_its_matrix():
    layer, alone = torch.nn.Linear(3, 2), torch.nn.Parameter(torch.ones(2))
    ours = TorchSoap([alone, *layer.parameters()], lr=0.1)
    matrices = [np.ones((2, 1)), np.c_[layer.weight.detach(), layer.bias.detach()].astype(float)]
    theirs, rng = Soap(matrices), np.random.default_rng(0)
    for _ in range(12):
        gradients = [rng.integers(-9, 9, matrix.shape).astype(float) for matrix in matrices]
        parts = gradients[0][:, 0], gradients[1][:, :3], gradients[1][:, 3]
        alone.grad, layer.weight.grad, layer.bias.grad = (torch.tensor(g).float() for g in parts)
        ours.step()
        theirs.step(matrices, gradients, 0.1)
    assert np.c_[layer.weight.detach(), layer.bias.detach()] == pytest.approx(matrices[1], abs=1e-5)
    assert alone.detach().numpy() == pytest.approx(matrices[0][:, 0], abs=1e-5)


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"group_size": 5, "num_envs": 8}, "group_size=5 does not divide num_envs=8"),
        ({"first_action": [0, 0]}, r"first_action.*one number per control \(1\)"),
        ({"first_action": 2}, "first_action"),
        ({"hold": 0}, "hold"),
        ({"caution": 1}, "needs a capacity drop"),
        ({"optimiser": "sgd"}, "optimiser"),
        ({"gamma": "derived"}, "gamma"),
    ],
)
def test_bad_settings_are_refused_by_name(settings, message):
    with pytest.raises((TypeError, ValueError), match=message):
        describe("LWR/Ramp-v0", **settings)


@pytest.mark.parametrize("number", [1, 2, 3, 4])
def test_the_command_resumes_a_stored_run_with_its_own_settings(number, stored_run, cli):
    folder = shutil.copytree(stored_run.with_name(f"unfinished-run-format-{number}"), "run")
    before = RunFolder(folder).read_run()
    assert (
        "cannot change hyperparameters"
        in cli("train", "--resume", "run", "--hyper", "learning_rate=0.5").err
    )
    result = json.loads(cli("train", "--resume", "run", "--json").out)
    assert result["steps"] == before.steps
    assert RunFolder(folder).read_run() == before
    finished = folder, stored_run.with_name(f"run-format-{number}")
    ours, stored = (RunFolder(path).read_json("result.json") for path in finished)
    assert ours["rounds"][0]["validation"]["return"] == stored["rounds"][0]["validation"]["return"]
    assert ours["rounds"][-1]["training"]["V"] == pytest.approx(
        stored["rounds"][-1]["training"]["V"], rel=0.05
    )
    assert ours["steps"] == stored["steps"]
    assert all(said["kind"] != "unfinished" for said in ours["results"][0]["notes"])
    assert ours["results"][0]["return"] == pytest.approx(stored["results"][0]["return"], rel=1e-2)


def test_a_sweep_knows_the_runs_that_a_release_made_of_the_same_request(stored_run):
    released = RunFolder(stored_run.parents[2] / "baselines" / "agents" / "ramp").read_run()
    assert unlike(released, describe("LWR/Ramp-v0", steps=released.steps)) == []
    assert unlike(released, describe("LWR/Ramp-v0")) == ["steps"]
    assert unlike(released, describe("LWR/Ramp-v0", steps=released.steps, hold=2))
    asked = describe("LWR/Ramp-v0", steps=released.steps)
    assert unlike(replace(released, given=["steps"]), asked) == []
    assert unlike(replace(released, given=["steps", "num_envs"]), asked)


def test_a_recorded_road_starts_near_its_rush_hour():
    ramp = OnRamp(0.0, Schedule([0, 1], [0.01, 0.2]), metered=True)
    road = Scenario(ramps=[ramp], side=None, horizon=0.15, starts=[0, 0.5, 1])
    rush = road.override(starts=[1])
    assert np.array(first_actions(road)) == pytest.approx(np.array(first_actions(rush)))
