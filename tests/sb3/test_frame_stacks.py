"""Against a loop through Stable-Baselines3's own wrappers."""

import gymnasium as gym
import numpy as np
import pytest

pytest.importorskip("stable_baselines3")

from stable_baselines3 import PPO
from stable_baselines3.common.monitor import Monitor
from stable_baselines3.common.vec_env import VecFrameStack, VecNormalize

import lwr_gym
from lwr_gym.sb3 import Grouped, LWRVecEnv, export
from lwr_gym.stored.run_folder import RunFolder

TASK, STEPS = "LWR/Jam-v0", 12
ROAD = {"cells": 7, "horizon": 1.8, "u_bar": 0.36, "noise": 0.01}  # B is often negative
pytestmark = pytest.mark.filterwarnings("error::UserWarning:lwr_gym")
WRAPPINGS = {
    "stack": lambda env: VecFrameStack(env, 3),
    "normalised, then stacked": lambda env: VecFrameStack(VecNormalize(env, clip_obs=2.0), 3),
    "stacked, then normalised": lambda env: VecNormalize(VecFrameStack(env, 4, "first")),
    "rewards normalised": lambda env: VecNormalize(VecFrameStack(env, 2), norm_obs=False),
    "one frame": lambda env: VecFrameStack(env, 1),
}


def roads():
    return LWRVecEnv(TASK, 2, **ROAD)


def trained(envs):
    network = {"net_arch": [8], "ortho_init": False}
    model = PPO("MlpPolicy", envs, n_steps=8, batch_size=16, n_epochs=1, policy_kwargs=network)
    model.set_random_seed(1000)
    model.learn(16)
    if normaliser := model.get_vec_normalize_env():
        normaliser.training = False
    return model


def played(policy, envs, steps):
    """By road and step."""
    envs.seed(0)
    seen, actions = envs.reset(), []
    for _ in range(steps):
        actions.append(policy.predict(seen, deterministic=True)[0])
        seen = envs.step(actions[-1])[0]
    return np.stack(actions, axis=1)


def scored(policy, env=TASK):
    run = lwr_gym.rollout(policy, env, episodes=2, record=True, shield=None, **ROAD)
    assert [note["kind"] for note in run.notes] == ["episodes"]
    return run.traces["action"]


@pytest.mark.parametrize("name", WRAPPINGS)
def test_the_model_and_its_folder_act_as_behind_the_wrappers(name, tmp_path):
    model = trained(WRAPPINGS[name](roads()))
    true = played(model, model.get_env(), 2 * STEPS)
    assert np.ptp(true) > 0.01
    for policy in (model, export(model, tmp_path / "run")):
        for env in (TASK, lambda **keywords: Monitor(gym.make(TASK, **keywords))):
            assert scored(policy, env) == pytest.approx(true[:, :STEPS], abs=1e-5)
        for envs in (roads(), model.get_env()):  # a second episode must forget the first
            ours = played(lwr_gym.load_policy(policy, envs), envs, 2 * STEPS)
            assert ours == pytest.approx(true, abs=1e-5)


def test_frames_lie_as_far_apart_as_actions_were_held(tmp_path):
    model = trained(VecFrameStack(Grouped(roads(), size=1, hold=3), 2))
    true, held = played(model, model.get_env(), 6), Grouped(roads(), size=1, hold=3)
    for policy in (model, export(model, tmp_path / "run")):
        assert played(lwr_gym.load_policy(policy, held), held, 6) == pytest.approx(true, abs=1e-5)
        traces = lwr_gym.rollout(policy, TASK, episodes=1, record=True, **ROAD).traces
        seen = traces["observation"][0]
        pairs = np.hstack([np.pad(seen, ((3, 0), (0, 0)))[:-3], seen])
        expected = model.predict(pairs, deterministic=True)[0]
        assert traces["action"][0] == pytest.approx(expected, abs=1e-5)


def test_what_cannot_be_stacked_rightly_is_said(tmp_path):
    model = trained(VecFrameStack(roads(), 3))
    model.save(tmp_path / "model")
    with pytest.raises(ValueError, match="behind VecFrameStack, load it with that env"):
        scored(PPO.load(tmp_path / "model"))
    envs = model.get_env()
    assert not lwr_gym.load_policy(PPO.load(tmp_path / "model"), envs).notes
    with pytest.raises(ValueError, match="trained behind VecFrameStack, and this env has VecNorm"):
        lwr_gym.load_policy(model, VecNormalize(roads()))
    own = roads()
    own.reset()
    with pytest.warns(UserWarning, match="the env it was loaded with"):
        played(lwr_gym.load_policy(model, own), roads(), 3)

    folder = RunFolder(export(model, tmp_path / "run"))
    arrays = folder.read_arrays("policy.npz")
    history = arrays["history"]
    for damage in (history[:1], history.ravel(), history * np.nan):
        folder.write_arrays("policy.npz", arrays | {"history": damage})
        with pytest.raises(ValueError, match=r"policy\.npz"):
            scored(folder.path)
