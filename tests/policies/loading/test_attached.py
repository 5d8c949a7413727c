"""Policies on envs other than the bare one that they were made for."""

import shutil
from pathlib import Path

import gymnasium as gym
import numpy as np
import pytest
from gymnasium import wrappers

import lwr_gym
from lwr_gym import load_policy
from lwr_gym.evaluation.comparison import prepare
from lwr_gym.policies import mpc
from lwr_gym.policies.loading.resolve import TRAINED

TASK = "LWR/Ramp-v0"
pytestmark = pytest.mark.filterwarnings("error::UserWarning:lwr_gym")
LOW, HIGH = np.float32(0), np.float32(4)


def applied(policy, env, steps=40):
    seen, _ = env.reset(seed=0)
    densities = []
    for _ in range(steps):
        seen, *_, info = env.step(policy.predict(seen)[0])
        densities.append(np.ravel(info["applied"])[0])
    return np.array(densities)


def score(policy, **keywords):
    return lwr_gym.rollout(policy, TASK, episodes=2, **keywords).scores["integral_V"]


WRAPPED = {
    "normalised": lambda: wrappers.NormalizeObservation(gym.make(TASK)),
    "stacked": lambda: wrappers.FrameStackObservation(gym.make(TASK), 2),
    "timed": lambda: wrappers.TimeAwareObservation(
        gym.make(TASK, max_episode_steps=200), flatten=False
    ),
    "rescaled": lambda: wrappers.ClipAction(wrappers.RescaleAction(gym.make(TASK), LOW, HIGH)),
    "vector": lambda: wrappers.vector.RescaleAction(
        wrappers.vector.NormalizeObservation(gym.make_vec(TASK, 2)), LOW, HIGH
    ),
}


@pytest.mark.parametrize("name", ["trained", "paper", "constant"])
@pytest.mark.parametrize("wrapped", WRAPPED)
def test_wrappers_that_recode_change_nothing(name, wrapped, recwarn):
    bare, env = gym.make(TASK), WRAPPED[wrapped]()
    expected = applied(load_policy(name, bare), bare)
    assert applied(load_policy(name, env), env) == pytest.approx(expected, abs=1e-5)
    assert not [w for w in recwarn if "policy" in str(w.message) or "agent" in str(w.message)]


def test_other_wrappers_take_effect_with_a_warning():
    class Dim(gym.Wrapper):
        def step(self, action):
            seen, *rest = self.env.step(action)
            return seen / 2, *rest

    bare = gym.make(TASK)
    expected = applied(load_policy("trained", bare), bare)
    for env in (
        wrappers.TransformObservation(gym.make(TASK), lambda seen: seen / 2, None),
        wrappers.TransformAction(gym.make(TASK), lambda action: action / 2, None),
        Dim(gym.make(TASK)),
    ):
        with pytest.warns(UserWarning, match=f"{type(env).__name__} changes"):
            assert abs(applied(load_policy("trained", env), env) - expected).max() > 0.01


@pytest.mark.parametrize("started", [False, True])
@pytest.mark.parametrize("make", [lambda: gym.make(TASK), WRAPPED["normalised"]])
def test_a_policy_notices_another_env(make, started):
    own, other = make(), make()
    if started:
        own.reset(seed=0)
    with pytest.warns(UserWarning, match="the env it was loaded with"):
        applied(load_policy("alinea", own), other)


@pytest.mark.parametrize(
    ("name", "options"),
    [("mpc", {"lookahead": 5, "iterations": 1}), ("constant", {"density": 0.2})],
)
def test_evaluation_rebinds_a_loaded_policy(name, options):
    loaded = load_policy(name, gym.make(TASK, action_mode="density"), **options)
    fresh = score(lambda env: load_policy(name, env, **options), horizon=1.5)
    assert (score(loaded, horizon=1.5) == fresh).all()


@pytest.mark.parametrize("name", ["mpc", "paper", "alinea", "constant", "open"])
def test_a_loaded_baseline_says_that_it_knows_the_scenario_it_is_scored_on(name):
    road = {"cells": 10, "horizon": 0.3}
    loaded = load_policy(name, gym.make(TASK, **road))

    def changes(**keywords):
        notes = lwr_gym.rollout(loaded, TASK, episodes=1, **road, **keywords).notes
        return [note["keywords"] for note in notes if "knows the true values" in note["text"]]

    assert changes(flux=lwr_gym.flux.Greenshields(0.8)) == [["flux"]] * (name != "open")
    assert changes(shield=None, action_mode="density") == []


def test_a_wrapper_that_may_be_a_residual_is_named():
    class Holding(gym.Wrapper):
        pass

    env = Holding(gym.make(TASK))
    env.base = load_policy("alinea", env.env)
    with pytest.warns(UserWarning, match="Holding holds a policy"):
        load_policy("paper", env)


def test_a_loaded_agent_outlives_its_folder(stored_run, tmp_path):
    scenario = lwr_gym.rollout(stored_run, episodes=1).scenario
    folder = shutil.copytree(stored_run, tmp_path / "run")
    agent = load_policy(folder, gym.make("LWR/Road-v0", scenario=scenario))
    shutil.rmtree(folder)
    ours, theirs = (lwr_gym.evaluate(policy, scenario)[0] for policy in (agent, stored_run))
    assert ours["integral_V"] == theirs["integral_V"]


def test_options_reach_an_object_or_are_refused():
    class Hold:
        def predict(self, seen, state=None, episode_start=None, deterministic=True, level=0.0):
            return np.full((len(seen), 1), level), state

    env = gym.make_vec(TASK, 1)
    assert load_policy(Hold(), env, level=0.5).predict(env.reset()[0])[0] == 0.5
    with pytest.raises(ValueError, match="nonsense"):
        load_policy(Hold(), env, nonsense=1)


@pytest.mark.parametrize(
    "task", ["Ramp", "Jam", "Exit", "Corridor", "Merge", "Beltway", "Interchange"]
)
def test_the_trained_agent_is_its_tasks_and_beats_alinea(task):
    comparison = prepare("trained", f"LWR/{task}-v0", 10, 0, {}, against="alinea")
    row = comparison.rows(comparison.run(progress=False, unshielded=False))[0]
    assert row["ratio_high"] < 1
    assert {note["kind"] for note in row["notes"]} - {"inlet_queue", "route"} == {"episodes"}


@pytest.mark.parametrize("task", ["Ramp", "Jam"])
def test_an_uncertain_task_gets_its_twins_agent_and_says_so(task):
    policy = load_policy("trained", gym.make(f"LWR/{task}Uncertain-v0"))
    assert [note["text"].split(",")[0] for note in policy.notes] == [f"Trained on LWR/{task}-v0"]
    assert "sensors" in policy.notes[0]["keywords"]


def test_a_corridor_that_has_much_in_common_with_merge_still_gets_the_corridors_agent():
    merge = gym.make("LWR/Merge-v0").unwrapped.scenario
    shared = {key: getattr(merge, key) for key in ("horizon", "initial", "demand", "u_bar")}
    env = gym.make("LWR/Corridor-v0", bottlenecks=merge.bottlenecks, **shared)
    assert load_policy("trained", env).notes[0]["text"].startswith("Trained on LWR/Corridor-v0")


def test_a_task_without_an_agent_says_so():
    with pytest.raises(ValueError, match="no agent is shipped for LWR/Sextic-v0"):
        load_policy("trained", gym.make("LWR/Sextic-v0"))


def test_a_users_folder_named_trained_comes_first(stored_run, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    shutil.copytree(stored_run, Path(TRAINED))
    ours, theirs = (lwr_gym.evaluate(policy, episodes=2)[0] for policy in ("trained", stored_run))
    assert ours["integral_V"] == theirs["integral_V"]


def test_mpc_plans_on_one_blas_thread(monkeypatch):
    import scipy.optimize  # noqa: F401
    from threadpoolctl import threadpool_info, threadpool_limits

    def threads():
        # An earlier test may have loaded SUMO's own, which MPC never calls.
        pools = [pool for pool in threadpool_info() if "sumo" not in pool["filepath"]]
        return {pool["num_threads"] for pool in pools if pool["user_api"] == "blas"}

    seen, env = set(), gym.make(TASK)
    monkeypatch.setattr(mpc.MPC, "_densities", lambda _: seen.update(threads()) or np.zeros((1, 1)))
    with threadpool_limits(2, "blas"):
        before = threads()
        applied(load_policy("mpc", env), env, 1)
        assert (seen, threads()) == ({1}, before)


@pytest.mark.parametrize("algo", ["PPO", "SAC"])
def test_a_model_gets_its_normaliser_or_a_warning(algo, tmp_path):
    sb3 = pytest.importorskip("stable_baselines3")
    from stable_baselines3.common.vec_env import VecNormalize

    from lwr_gym.sb3 import LWRVecEnv

    road = {"horizon": 1.5}

    def score(policy):
        return lwr_gym.rollout(policy, TASK, episodes=2, **road).scores["integral_V"]

    def trained(envs):
        small = {"n_steps": 16, "batch_size": 16} if algo == "PPO" else {"buffer_size": 100}
        small["policy_kwargs"] = {"net_arch": [16]}
        model = getattr(sb3, algo)("MlpPolicy", envs, seed=0, **small).learn(32)
        model.save(tmp_path / "model")
        return model, getattr(sb3, algo).load(tmp_path / "model")

    envs = VecNormalize(LWRVecEnv(TASK, 2, **road))
    model, reloaded = trained(envs)
    true = score(lambda seen: model.predict(envs.normalize_obs(seen), deterministic=True)[0])
    assert score(model) == pytest.approx(true, rel=1e-4)
    seen = envs.reset()
    twice = load_policy(model, envs).predict(seen, deterministic=True)[0]
    assert (twice == model.predict(seen, deterministic=True)[0]).all()
    with pytest.warns(UserWarning, match="lost its statistics"):
        assert score(reloaded) != pytest.approx(true, rel=1e-4)

    model, reloaded = trained(LWRVecEnv(TASK, 2, **road))
    assert (score(model) == score(reloaded)).all()
    with_env = type(model).load(tmp_path / "model", LWRVecEnv(TASK, 2, **road))
    assert load_policy(reloaded, envs.venv).notes == load_policy(with_env, envs.venv).notes == []
    model, _ = trained(wrappers.NormalizeObservation(gym.make(TASK, **road)))
    with pytest.warns(UserWarning, match="differ in NormalizeObservation"):
        score(model)
    mine = type("Mine", (gym.Wrapper,), {})
    (said,) = load_policy(trained(mine(gym.make(TASK, **road)))[0], gym.make(TASK, **road)).notes
    assert said["text"].startswith("Trained behind Mine")
