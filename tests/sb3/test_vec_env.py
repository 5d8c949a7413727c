import warnings

import gymnasium as gym
import numpy as np
import pytest
from oracles import TASK_IDS

pytest.importorskip("stable_baselines3")

from stable_baselines3.common.env_checker import check_env
from stable_baselines3.common.env_util import make_vec_env
from stable_baselines3.common.evaluation import evaluate_policy
from stable_baselines3.common.vec_env import DummyVecEnv, SubprocVecEnv

import lwr_gym
from lwr_gym.sb3 import LWRVecEnv


@pytest.mark.parametrize("env_id", TASK_IDS)
def test_passes_the_checker_without_a_warning(env_id):
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        check_env(gym.make(env_id))


@pytest.mark.parametrize(
    ("kind", "options", "count"),
    [(DummyVecEnv, {}, 2), (SubprocVecEnv, {"start_method": "spawn"}, 1)],  # each imports torch
)
def test_matches_stable_baselines_own_vector_envs(kind, options, count):
    keywords = {"horizon": 1.5, "shield": "predictive"}
    ours = LWRVecEnv("LWR/Ramp-v0", count, **keywords)
    theirs = make_vec_env(
        "lwr_gym:LWR/Ramp-v0",
        count,
        7,
        env_kwargs=keywords,
        vec_env_cls=kind,
        vec_env_kwargs=options,
    )
    ours.seed(7)
    assert (ours.reset() == theirs.reset()).all()
    for actions in np.random.default_rng(0).uniform(-1, 1, (25, count, 1)):
        (seen, rewards, dones, infos), expected = ours.step(actions), theirs.step(actions)
        assert (seen == expected[0]).all()
        assert rewards == pytest.approx(expected[1], rel=1e-6)
        assert (dones == expected[2]).all()
        for info, other in zip(infos, expected[3], strict=True):
            assert set(info) == set(other)
            assert all(np.array_equal(info[key], other[key]) for key in set(info) - {"episode"})
            if "episode" in info:
                assert info["episode"]["r"] == pytest.approx(other["episode"]["r"], abs=1e-5)
    theirs.close()


def test_named_policies_work_with_evaluate_policy():
    env = LWRVecEnv("LWR/Jam-v0", 4, shield="predictive")
    env.seed(0)
    mean, _ = evaluate_policy(lwr_gym.load_policy("paper", env), env, n_eval_episodes=4)
    assert mean == pytest.approx(lwr_gym.evaluate("paper", "LWR/Jam-v0", episodes=4)[0]["return"])


def test_reset_options_reach_their_own_road():
    env = LWRVecEnv("LWR/Jam-v0", 2)
    env.set_options([{"initial": 0.1}, {"initial": 0.2}])
    env.reset()
    assert [road.mean() for road in env.get_attr("density")] == pytest.approx([0.1, 0.2])


@pytest.mark.parametrize("options", [[{"initial": 0.9}, {}, {}], [{}, None, {"initial": 0.9}]])
def test_a_road_without_options_starts_as_usual(options):
    ours, theirs = LWRVecEnv("LWR/Jam-v0", 3), make_vec_env("lwr_gym:LWR/Jam-v0", 3)
    for env in (ours, theirs):
        env.seed(1)
        env.set_options(options)
    assert (ours.reset() == theirs.reset()).all()
    assert (ours.reset() == theirs.reset()).all()  # the options hold for one reset
    ours.set_options(options[:2])
    with pytest.raises(ValueError, match="list of 3"):
        ours.reset()


def test_a_corridors_info_is_the_single_envs_with_any_number_of_threads():
    envs = LWRVecEnv("LWR/Corridor-v0", 3, threads=2, shield="predictive")
    single = gym.make("LWR/Corridor-v0", shield="predictive")
    envs.seed(5)
    envs.reset()
    single.reset(seed=7)
    ours, theirs = envs.step(np.full((3, 3), -0.9))[3][2], single.step(np.full(3, -0.9))[4]
    assert ours.pop("TimeLimit.truncated") is False
    np.testing.assert_equal(ours, theirs)
    assert ours["queues"].sum() > 0
    assert len(envs.roads._shares) == 2
