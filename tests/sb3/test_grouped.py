import warnings

import gymnasium as gym
import numpy as np
import pytest

pytest.importorskip("stable_baselines3")

from stable_baselines3 import PPO
from stable_baselines3.common.callbacks import EvalCallback
from stable_baselines3.common.evaluation import evaluate_policy
from stable_baselines3.common.monitor import Monitor
from stable_baselines3.common.vec_env import DummyVecEnv, VecNormalize, unwrap_vec_normalize

import lwr_gym
from lwr_gym.sb3 import Grouped, LWRVecEnv, export

ROAD = {"cells": 20, "horizon": 1.5, "u_bar": 0.36}  # ten steps, some of them unsafe


def singles(task, count):
    return DummyVecEnv([lambda: Monitor(gym.make(task, **ROAD))] * count)


@pytest.mark.parametrize(
    ("task", "make"),
    [
        ("LWR/Jam-v0", lambda task, count: LWRVecEnv(task, count, **ROAD)),
        ("LWR/JamUncertain-v0", lambda task, count: LWRVecEnv(task, count, **ROAD)),
        ("LWR/Jam-v0", singles),
    ],
)
def test_it_equals_single_envs_that_are_held_and_centred_by_hand(task, make):
    envs = Grouped(make(task, 6), size=3, hold=4)
    envs.seed(50)
    plain = [gym.make(task, **ROAD) for _ in range(6)]
    first = [env.reset(seed=50 + road // 3)[0] for road, env in enumerate(plain)]
    assert (envs.reset() == first).all()
    rng, unsafe = np.random.default_rng(0), 0
    for _ in range(2):
        returns = np.zeros(6)
        for held in (4, 4, 2):
            actions = rng.uniform(-1, 1, (6, 1))
            seen, rewards, ended, infos = envs.step(actions)
            steps = [
                [env.step(a) for _ in range(held)] for env, a in zip(plain, actions, strict=True)
            ]
            sums = np.array([sum(step[1] for step in own) for own in steps])
            costs = [sum(step[4]["cost"] for step in own) for own in steps]
            returns, unsafe = returns + sums, unsafe + sum(costs)
            assert rewards == pytest.approx(sums - sums.reshape(2, 3).mean(1).repeat(3), abs=1e-3)
            assert [info["cost"] for info in infos] == costs
            assert (ended == (held == 2)).all()
        assert [info["episode"]["r"] for info in infos] == pytest.approx(returns, rel=1e-5)
        assert {info["episode"]["l"] for info in infos} == {10}
        assert (seen == [env.reset()[0] for env in plain]).all()
    assert unsafe > 6


@pytest.mark.parametrize("seeded", ["never", "beneath"])
def test_groups_share_their_episodes_without_a_seed_of_their_own(seeded):
    roads = LWRVecEnv("LWR/Jam-v0", 4, **ROAD)
    envs = Grouped(roads, size=2)
    if seeded == "beneath":
        envs.reset()
        roads.seed(3)
    views = [envs.reset(), envs.reset()]
    for seen in views:
        assert (seen[::2] == seen[1::2]).all()
        assert (seen[0] != seen[2]).any()
    assert (views[0] != views[1]).any()


def test_a_group_of_one_keeps_its_reward():
    ours, theirs = (LWRVecEnv("LWR/Jam-v0", 2, **ROAD) for _ in range(2))
    rewards = []
    for envs in (Grouped(ours, size=1), theirs):
        envs.seed(0)
        envs.reset()
        rewards.append(envs.step(np.zeros((2, 1)))[1])
    assert (rewards[0] == rewards[1]).all()


def test_evaluate_and_export_see_through_it(tmp_path):
    envs = VecNormalize(Grouped(LWRVecEnv("LWR/Jam-v0", 4, **ROAD), size=2, hold=3))
    model = PPO("MlpPolicy", envs, n_steps=4, batch_size=16, n_epochs=1, seed=1000).learn(32)
    assert max(episode["r"] for episode in model.ep_info_buffer) < -10
    with warnings.catch_warnings(action="error"):
        direct, stored = (
            lwr_gym.rollout(policy, "LWR/Jam-v0", episodes=2, shield=None, **ROAD)
            for policy in (model, export(model, tmp_path / "run"))
        )
    assert direct.scores["return"] == pytest.approx(stored.scores["return"], rel=1e-4)
    assert {note["kind"] for note in direct.notes} == {"episodes"}
    with pytest.raises(ValueError, match="Name the env that it was trained on"):
        lwr_gym.evaluate(model, "LWR/Greenshields-v0")


def jams(count):
    return LWRVecEnv("LWR/Jam-v0", count, **ROAD)


@pytest.mark.parametrize(
    ("training", "scoring"),
    [
        (lambda: VecNormalize(Grouped(jams(4), 2, 3)), lambda: VecNormalize(jams(4))),
        (lambda: VecNormalize(Grouped(jams(4), 2)), lambda: VecNormalize(singles("LWR/Jam-v0", 4))),
        (lambda: VecNormalize(Grouped(jams(4), 2)), lambda: VecNormalize(Grouped(jams(4), 1))),
        (lambda: Grouped(VecNormalize(jams(4)), 2), lambda: Grouped(VecNormalize(jams(4)), 1)),
    ],
)
@pytest.mark.filterwarnings("error::UserWarning")
def test_the_eval_callback_scores_distinct_episodes_with_their_true_returns(
    training, scoring, tmp_path
):
    envs = scoring()
    unwrap_vec_normalize(envs).training = False
    envs.seed(7)
    callback = EvalCallback(envs, n_eval_episodes=4, eval_freq=4, log_path=tmp_path, verbose=0)
    model = PPO("MlpPolicy", training(), n_steps=4, batch_size=16, seed=1000)
    model.train = lambda: None  # it stays the model that was scored
    model.learn(16, callback)
    true = lwr_gym.rollout(model, "LWR/Jam-v0", episodes=4, seed=7, shield=None, **ROAD)
    (returns,) = callback.evaluations_results
    assert returns == pytest.approx(true.scores["return"], rel=1e-6)
    assert len(set(returns)) == 4


def test_scoring_on_groups_is_warned_of():
    envs = VecNormalize(Grouped(jams(4), size=2))
    with pytest.warns(UserWarning, match="each 2 roads play the same episode"):
        evaluate_policy(lwr_gym.load_policy("open", envs), envs, 4)


def test_it_passes_on_what_a_wrapper_does():
    roads = jams(2)
    envs = VecNormalize(Grouped(roads, size=2))
    envs.set_options({"initial": 0.125})
    envs.reset()
    assert (np.array(envs.get_attr("density")) == 0.125).all()
    assert (envs.unwrapped, envs.roads, envs.has_attr("scenario")) == (roads, roads.roads, True)


@pytest.mark.parametrize(
    ("keywords", "message"),
    [({"size": 4}, "size=4 does not divide the 6"), ({"size": 0}, "size"), ({"hold": 0}, "hold")],
)
def test_bad_sizes_are_refused_by_name(keywords, message):
    with pytest.raises(ValueError, match=message):
        Grouped(LWRVecEnv("LWR/Jam-v0", 6, **ROAD), **{"size": 2} | keywords)


def test_a_group_whose_episodes_end_apart_is_refused():
    makers = [lambda n=n: gym.make("LWR/Jam-v0", max_episode_steps=n, **ROAD) for n in (1, 2)]
    envs = Grouped(DummyVecEnv(makers), size=2)
    envs.reset()
    with pytest.raises(ValueError, match="different steps"):
        envs.step(np.zeros((2, 1)))
