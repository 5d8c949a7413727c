"""A user's reward, observation and shield in evaluate, certify, stress, tune and train."""

import json
import sys
from functools import partial
from pathlib import Path

import gymnasium as gym
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import lwr_gym
from lwr_gym.envs.tasks import make_scenario
from lwr_gym.stored.run_folder import RunFolder

JAM = make_scenario("LWR/Jam-v0")
SHORT = JAM.override(horizon=10 * JAM.control_interval)
MERGE = make_scenario("LWR/Merge-v0")
FEW = {"episodes": 3, "progress": False}
TINY = {"steps": 400, "hyperparameters": {"num_envs": 4, "n_steps": 20, "layers": [4]}}


def reward(roads):
    return 2 + roads.info["outflow"] - roads.action[:, 0] ** 2


def observation(roads, scale=1.0):
    return scale * np.column_stack([roads.density[:, ::10], roads.action])


def brake(roads, action):
    spare = roads.scenario.shield_margin * roads.scenario.u_bar**2
    return np.where(roads.B[:, None] < spare, -1.0, action)


def smooth(roads, action):
    return action.clip(roads.action - 0.3, roads.action + 0.3)


OWN = {"reward": reward, "observation": observation, "shield": smooth}


def scores(row, *left_out):
    dropped = ("notes", "seconds_per_decision", "shield", *left_out)
    return {key: value for key, value in row.items() if not key.startswith(dropped)}


def said(row, kind):
    return " ".join(note["text"] for note in row["notes"] if note["kind"] == kind)


def test_no_score_of_our_policies_depends_on_a_users_reward_or_observation():
    policies = ["trained", "alinea", "mpc:lookahead=3,iterations=1", "random"]
    keywords = FEW | {"horizon": 20 * MERGE.control_interval, "shield": None}
    plain = lwr_gym.evaluate(policies, MERGE, **keywords)
    own = lwr_gym.evaluate(policies, MERGE, **keywords, reward=reward, observation=observation)
    assert [scores(row, "own_return") for row in own] == [*map(scores, plain)]
    assert ["not the observation" in said(row, "unequal_information") for row in own] == [
        1,
        1,
        1,
        0,
    ]
    assert "own_return" not in plain[0]
    assert "in two ways" not in said(own[0], "own_function")


def test_own_return_sums_what_the_env_pays_also_behind_wrappers_and_in_workers():
    def wrapped(**keywords):
        env = gym.make("LWR/Road-v0", scenario=SHORT, **keywords)
        return gym.wrappers.RecordEpisodeStatistics(env)

    env, returns = wrapped(**OWN), []
    policy = lwr_gym.load_policy("alinea", env)
    for seed in range(3):
        seen = env.reset(seed=seed)[0]
        for _ in range(SHORT.steps):
            seen, *_, info = env.step(policy.predict(seen)[0])
        returns.append(info["episode"]["r"])
    runs = [
        lwr_gym.rollout("alinea", source, **FEW, **OWN, **more)
        for source, more in [(SHORT, {"record": True}), (SHORT, {"threads": 2}), (wrapped, {})]
    ]
    for run in runs:
        assert_allclose(run.scores["own_return"], returns)
        assert scores(run.summary()) == scores(runs[0].summary())
    assert runs[0].summary()["intervention_rate"] > 0
    assert_allclose(runs[0].traces["our_reward"].sum(axis=1), runs[0].scores["return"])
    assert runs[0].traces["observation"].shape[2:] == env.observation_space.shape


def test_a_users_shield_is_measured_and_certified_as_ours_is():
    env = gym.make_vec("LWR/Jam-v0", 3)
    info, acts, unsafe = env.reset(seed=0)[1], [], []
    for _ in range(JAM.steps):
        acts.append(info["B"] < 0)
        info = env.step(np.where(acts[-1], -1.0, 1.0)[:, None])[4]
        unsafe.append(info["cost"])
    behind, bare = lwr_gym.evaluate("open", JAM, **FEW, shield=brake)
    assert (behind["shield"], bare["shield"]) == (f"{__name__}:brake", "none")
    assert behind["intervention_rate"] == pytest.approx(np.mean(acts))
    assert 0 < behind["violating_steps"] == pytest.approx(np.mean(unsafe))
    assert "brake" in said(behind, "unsafe")

    found = lwr_gym.certify("open", JAM, shield=brake, risk=0.2, margins=[0.6, 0], progress=False)
    assert [trial["passed"] for trial in found.trials] == [True, False]
    assert found.scores["intervention_rate"] > 0
    assert "brake shield" in repr(found)


@pytest.mark.parametrize(
    "mixing",
    [
        {"shield": lambda roads, action: action - 2 * (roads.B.min() < 0)},
        {"reward": lambda roads: roads.V / roads.V.sum(), "shield": smooth},
        {"observation": lambda roads: roads.density / roads.density.max(), "shield": None},
    ],
)
def test_a_function_that_mixes_the_roads_of_a_batch_is_named_beside_the_scores(mixing):
    with pytest.warns(UserWarning, match=f"The {next(iter(mixing))} .* in two ways"):
        run = lwr_gym.rollout("open", JAM, **FEW, **mixing)
    assert "in two ways" in repr(run).replace("\n", " ")


def test_stress_and_tune_play_behind_a_users_shield():
    def shut(roads, action):
        assert roads.scenario.truth is None
        return -np.ones_like(action)

    rows = lwr_gym.stress(
        ["open", "alinea"], SHORT, episodes=1, progress=False, **OWN | {"shield": shut}
    )
    half = len(rows) // 2
    assert half > 4
    assert [row["ratio"] for row in rows[:half]] == [row["ratio"] for row in rows[half:]]

    def flipped(roads, action):
        return -action

    tune = partial(lwr_gym.tune, "constant", SHORT, episodes=2, progress=False)
    mirrored = tune(shield=flipped, reward=reward)["density"] + tune(shield=None)["density"]
    assert mirrored == pytest.approx(JAM.flux.critical_density, abs=0.03)


def test_no_gradient_passes_through_a_function():
    pytest.importorskip("torch")
    from lwr_gym.differentiable import DifferentiableEnv
    from lwr_gym.training.request import describe_run

    for key, function in OWN.items():
        assert describe_run(MERGE, None, None, 0, {}, {key: function}, robust=True).algo == "ppo"
        with pytest.raises(ValueError, match=f"{key}=.*:{function.__name__}"):
            DifferentiableEnv(SHORT, **{key: function})
    with pytest.raises(ValueError, match=r"algo='apg' cannot be combined with reward=.*:reward"):
        lwr_gym.train(SHORT, algo="apg", reward=reward)


@pytest.mark.filterwarnings("ignore:The agent is no better")
def test_a_run_resumes_exactly_and_is_never_scored_without_its_functions(tmp_path, few_episodes):
    pytest.importorskip("stable_baselines3")
    short = JAM.override(horizon=13 * JAM.control_interval)  # so rounds end within episodes
    train = partial(lwr_gym.train, short, **TINY, **OWN, progress=False)
    whole = train(out=tmp_path / "whole")
    with pytest.raises(ZeroDivisionError):
        train(out=tmp_path / "cut", callback=lambda record: 1 / 0)
    with pytest.raises(ValueError, match=r"the observation .* is only a name here"):
        lwr_gym.resume(tmp_path / "cut", reward=reward)
    with pytest.raises(ValueError, match=r"trains on the shield .*smooth, so it cannot go on"):
        lwr_gym.resume(tmp_path / "cut", **OWN | {"shield": brake})
    cut = lwr_gym.resume(tmp_path / "cut", **OWN, progress=False)
    one, other = (RunFolder(folder).read_json("result.json") for folder in (whole, cut))
    returns = [past["validation"]["own_return"] for past in one["rounds"]]
    assert returns == [past["validation"]["own_return"] for past in other["rounds"]]
    assert one["best_step"] == one["rounds"][np.argmax(returns)]["step"]
    assert one["stress"]["ratios"]

    score = partial(lwr_gym.evaluate, whole, episodes=2, progress=False)
    row = score(observation=observation, shield=smooth)[0]
    assert scores(row, "policy") == scores(one["results"][0], "policy", "own_return")
    assert "no own_return" in said(row, "own_function")
    with pytest.raises(ValueError, match=r"the shield .*:smooth is only a name here"):
        score(observation=observation)
    with pytest.raises(ValueError, match=r"the observation .* is only a name here"):
        score(shield=None)
    with pytest.raises(ValueError, match=r"learned from the observation .*, and this env has ours"):
        score(short)
    with pytest.raises(ValueError, match=r"of length 11, and .* has the length 100"):
        score(shield=None, observation=lambda roads: roads.density)
    with pytest.warns(UserWarning, match="gave other numbers"):
        row = score(shield=None, observation=partial(observation, scale=1.01))[0]
    assert said(row, "other_observation")


def test_training_gives_a_shield_its_actions_in_the_runs_own_mode():
    pytest.importorskip("stable_baselines3")
    from lwr_gym.training.loop import build_learner
    from lwr_gym.training.request import describe_run

    asked = {"normalized": [], "density": []}
    for mode, got in asked.items():
        own = {"action_mode": mode, "shield": lambda r, a, got=got: got.append(a.copy()) or a}
        run = describe_run(SHORT, None, 80, 0, TINY["hyperparameters"], own)
        build_learner(run).learn(80, 0, lambda steps: None)
    expected = (np.array(asked["normalized"]) + 1) / 2 * SHORT.flux.critical_density
    assert_allclose(asked["density"], expected, atol=1e-6)


def test_an_exported_model_keeps_to_its_observation(tmp_path):
    sb3 = pytest.importorskip("lwr_gym.sb3", exc_type=ImportError)
    from stable_baselines3 import PPO

    model = PPO("MlpPolicy", sb3.LWRVecEnv(SHORT, observation=observation), seed=1000)
    folder = sb3.export(model, tmp_path / "run")
    ours, theirs = (
        lwr_gym.rollout(policy, SHORT, **FEW, observation=observation, record=True)
        for policy in (folder, model)
    )
    assert_allclose(ours.traces["action"], theirs.traces["action"], atol=1e-5)
    env = gym.make("LWR/Road-v0", scenario=SHORT, observation=observation)
    wrapped = gym.wrappers.NormalizeObservation(env)
    action = lwr_gym.load_policy(folder, wrapped).predict(wrapped.reset(seed=0)[0])[0]
    assert_array_equal(action.round(5), ours.traces["action"][0, 0].astype("f").round(5))


@pytest.mark.filterwarnings("ignore:The agent is no better")
def test_only_the_command_line_imports_a_function(cli, few_episodes, monkeypatch):
    pytest.importorskip("stable_baselines3")
    monkeypatch.setattr(sys, "path", [*sys.path])
    Path("Mine.py").write_text(
        "def pay(roads): return -roads.V\ndef Cap(roads, action): return action.clip(max=0.0)\n"
    )
    flags = "--env", "LWR/Jam-v0", "--set", f"horizon={SHORT.horizon}", "--set", "reward=Mine:pay"
    done = cli("train", *flags, "--shield", "Mine:Cap+predictive", "--steps", 200, "--json")
    folder = json.loads(done.out)["run"]
    assert Path(folder).name == "jam-ppo-own-0"
    assert cli("train", "--resume", folder, *flags, "--set", "shield=Mine:Cap+predictive").code == 0
    assert "sweep cannot take reward=Mine:pay" in cli("sweep", *flags, "--out", "many").err

    del sys.modules["Mine"]
    assert "--set shield=Mine:Cap+predictive" in cli("evaluate", folder, "--episodes", 1).err
    assert cli("evaluate", folder, "--episodes", 1, "--shield", "predictive").code == 0
    assert "Mine" not in sys.modules
