"""Training, tuning and certifying on roads that differ from the model."""

import json
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest

pytest.importorskip("stable_baselines3")

import lwr_gym
from lwr_gym import Sensors, Uncertainty
from lwr_gym.evaluation import tuning
from lwr_gym.policies.memory import stored_network
from lwr_gym.scenario.entries import to_action
from lwr_gym.stored.run_folder import CHECKPOINT, RunFolder
from lwr_gym.training import loop, runs
from lwr_gym.training.model import SB3Learner
from lwr_gym.training.practice import Practice
from lwr_gym.training.request import describe_run

MERGE, STEPS = "LWR/Merge-v0", 12
SHORT = {"horizon": 0.1}
pytestmark = pytest.mark.filterwarnings("ignore:a Peak never comes")
TRUTH = {"cells": 17, "demand": 6000}
OFF_POLICY = {"num_envs": 2, "learning_starts": 10, "batch_size": 8, "buffer_size": 100}
SMALL = {
    "ppo": {"num_envs": 2, "n_steps": 10, "n_epochs": 1},
    "sac": OFF_POLICY,
    "td3": OFF_POLICY,
    "apg": {"num_envs": 2},
}
USUAL = Uncertainty(speed=0.1, capacity=0.08, drop=[(0.3 * 0.1, 1.3 * 0.1)])


def describe(algo, settings=None, **keywords):
    settings = SMALL[algo] | {"layers": [8], "memory": 6} | (settings or {})
    run = describe_run(MERGE, algo, 80, 0, settings, SHORT | keywords, robust=True)
    return replace(run, validation_seeds={"first": 1000, "count": 1})


@pytest.mark.parametrize(
    ("algo", "mode"), [("ppo", "normalized"), ("ppo", "density"), ("sac", "normalized")]
)
def test_the_stored_agent_acts_as_the_model_does_in_training(algo, mode):
    run = describe(algo, action_mode=mode)
    learner = SB3Learner(run)
    learner.learn(40, 0, lambda steps: None)
    model, practice = learner.model, learner._env
    for weights in model.policy.parameters():  # an untrained agent hardly heeds its inputs
        weights.data *= 2
    agent, state = stored_network(learner.policy(), run.scenario), None
    features, starting, actions = practice.reset(), True, []
    for _ in range(STEPS + 4):
        chosen = model.predict(model.get_env().normalize_obs(features), deterministic=True)[0]
        own, state = agent.predict(practice.roads.observe()[0], state, starting)
        actions.append(to_action(practice.roads.scenario, own) if mode == "density" else own)
        assert actions[-1] == pytest.approx(practice.first + practice.scale * chosen, abs=1e-4)
        features, _, starting, _ = practice.step(chosen)
    assert np.std(actions, axis=0).max() > 1e-3


@pytest.mark.parametrize("algo", SMALL)
def test_a_resumed_run_with_memory_and_a_truth_equals_an_unbroken_one(algo, tmp_path):
    run = describe(algo, truth=TRUTH)
    unbroken, broken = (RunFolder(runs.create(run, tmp_path / name)) for name in "ab")
    loop.learn(unbroken, run, lambda steps: None)
    assert len(loop.learn(broken, run, lambda steps: None, lambda past: False)) == 1
    assert len(loop.learn(broken, broken.read_run(), lambda steps: None)) > 1
    ours, theirs = (folder.read_arrays(CHECKPOINT) for folder in (broken, unbroken))
    assert all(np.array_equal(ours[key], theirs[key]) for key in theirs if key != "tree")
    assert "memory" in broken.read_arrays("policy.npz")


def test_robust_adds_only_what_the_user_has_not_said():
    road = describe("ppo").scenario
    assert (road.uncertainty, road.sensors, road.observe_readings) == (
        USUAL,
        Sensors(error=1),
        True,
    )
    own = {"uncertainty": Uncertainty(speed=0.02), "sensors": Sensors(4), "observe_readings": False}
    road = describe("ppo", **own).scenario
    assert {key: getattr(road, key) for key in own} == own
    with pytest.raises(ValueError, match=r"robust=True .* plant='sumo'"):
        describe_run("LWR/SumoJam-v0", "ppo", 1, 0, {}, {}, robust=True)


def test_the_roads_of_a_group_share_their_draw_and_the_groups_differ():
    learner = SB3Learner(describe("ppo", {"num_envs": 4, "group_size": 2}))
    learner.learn(40, 0, lambda steps: None)
    assert isinstance(learner._env, Practice)
    for a, b, c, d in learner._env.roads.truth.draws().values():
        assert a == b != c == d


@pytest.mark.parametrize("algo", ["ppo", "apg"])
@pytest.mark.usefixtures("few_episodes")
def test_the_command_trains_an_agent_that_plays_on_other_true_roads(algo, cli):
    flags = ["--env", MERGE, "--steps", 1, "--set", "horizon=0.1", "--robust"]
    flags += ["--algo", algo] * (algo != "apg")
    assert cli("train", *flags, "--out", "run").code == 0
    run = RunFolder("run").read_run()
    assert (run.algo, run.scenario.uncertainty) == (algo, USUAL)
    for again in (flags, ["--robust"], []):
        assert cli("train", "--resume", "run", *again).code == 0
    stored = json.loads(Path("run/result.json").read_text())["results"][0]["time_cost"]
    own, other, nominal = (
        lwr_gym.evaluate("run", episodes=2, **keywords)[0]["time_cost"]
        for keywords in ({}, {"truth": TRUTH}, {"env": MERGE, **SHORT})
    )
    assert own == pytest.approx(stored)
    assert other > 1.2 * max(own, nominal)


def test_tuning_plays_the_family_of_roads_that_training_does(cli, monkeypatch):
    played, play = set(), tuning.run_episodes

    def spy(policy, scenario, *arguments, **keywords):
        played.add((scenario.uncertainty, scenario.sensors, scenario.true_road.cells))
        return play(policy, scenario, *arguments, **keywords)

    monkeypatch.setattr(tuning, "run_episodes", spy)
    flags = ["--env", MERGE, "--set", "horizon=0.025", "--episodes", 1, "--robust"]
    assert cli("tune", "mpc", *flags, "--set", "truth=dict(cells=17)").code == 0
    assert played == {(USUAL, Sensors(error=1), 17)}


def test_a_certificate_counts_the_unsafe_episodes_of_the_true_road():
    keywords = {"horizon": 0.3, "margins": [0.0], "episodes": 8, "risk": 0.5, "confidence": 0.9}
    keywords |= {"uncertainty": USUAL, "demand": 4000, "u_bar": 22 * 18.5**0.5}
    safe = lwr_gym.certify("open", MERGE, truth={"cells": 17}, **keywords)
    assert (safe.margin, safe.unsafe) == (0, 0)
    blocked = {"bottlenecks": [lwr_gym.Bottleneck(5.5, 0.9)], "demand": 6000, "uncertainty": None}
    assert lwr_gym.certify("open", MERGE, truth=blocked, **keywords).margin is None


@pytest.mark.filterwarnings("ignore::UserWarning")
def test_a_bound_that_the_file_leaves_open_is_chosen_for_the_drawn_roads(tmp_path):
    (file := tmp_path / "road.toml").write_text(
        """format = 4
        episodes.duration_s = 1200
        control.default_shield = "predictive"
        flux = { free_flow_speed = 100, capacity = 2000 }
        road = { length = 4, lanes = [[0, 3], [3, 2]] }
        ends.demand = 3850
        ramps = [{ position = 2, flow = 600, metered = true }]
        bottlenecks = [{ position = 3 }]"""
    )
    plain, family = (
        describe_run(file, "apg", 1, 0, {}, {}, robust).scenario for robust in (False, True)
    )
    unsaved = [
        lwr_gym.rollout("open", family, episodes=4, u_bar=road.u_bar)
        .scores["intervention_rate"]
        .mean()
        for road in (plain, family)
    ]
    assert unsaved[0] > 0.5 > 0.05 > unsaved[1]


def test_only_the_episodes_that_go_worse_than_without_control_count_more():
    road = {"horizon": 0.3, "demand": 2000, "shield": None}
    learner = loop.build_learner(describe("apg", {"num_envs": 3, "caution": 0}, **road))
    seeds = [5, 6, 7]
    tolerated = learner._tolerated([np.random.default_rng(seed) for seed in seeds])
    scenario = learner._run.scenario
    opened = lwr_gym.rollout("open", scenario, episodes=3, seed=5, shield=None).scores["return"]
    assert tolerated == pytest.approx(-1.01 * opened * scenario.steps / 100, rel=1e-4)

    learner.play([np.random.default_rng(seed) for seed in seeds])
    learner.walk_back()
    before = learner.network.net.by_outputs.copy()
    learner._update(np.array([False, True, False]))
    sizes = [abs(by).sum(axis=(1, 2)) for by in (learner.network.net.by_outputs, before)]
    assert sizes[0] / sizes[1] == pytest.approx([1, 6, 1], rel=1e-4)
