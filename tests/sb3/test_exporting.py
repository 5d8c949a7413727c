import gymnasium as gym
import numpy as np
import pytest

pytest.importorskip("stable_baselines3")

import torch
from stable_baselines3 import A2C, DDPG, PPO, SAC
from stable_baselines3.common.torch_layers import FlattenExtractor
from stable_baselines3.common.vec_env import VecFrameStack, VecNormalize

import lwr_gym
from lwr_gym.sb3 import LWRVecEnv, export
from lwr_gym.stored.run_folder import RunFolder

ROAD = {"cells": 10, "horizon": 3.0}


def roads(**keywords):
    return LWRVecEnv("LWR/Jam-v0", 2, **ROAD, **keywords)


def single():
    return gym.make("LWR/Jam-v0", **ROAD)


def ppo(env, **network):
    return PPO(
        "MlpPolicy", env, n_steps=16, batch_size=16, n_epochs=1, seed=0, policy_kwargs=network
    )


class Doubled(gym.RewardWrapper):
    def reward(self, reward):
        return 2 * reward


MODELS = {
    "clipped": lambda: ppo(VecNormalize(roads(), clip_obs=0.5)),
    "rewards only": lambda: ppo(
        VecNormalize(roads(), norm_obs=False), activation_fn=torch.nn.LeakyReLU
    ),
    "shaped": lambda: ppo(Doubled(single())),
    "linear": lambda: ppo(lwr_gym.Shield(single(), "cbf"), net_arch=[]),
    "a2c": lambda: A2C(
        "MlpPolicy", single(), policy_kwargs={"activation_fn": torch.nn.ELU}, seed=0
    ),
    "sac": lambda: SAC("MlpPolicy", VecNormalize(roads(side="both")), buffer_size=99, seed=0),
    "ddpg": lambda: DDPG("MlpPolicy", roads(action_mode="density"), buffer_size=99, seed=0),
}


@pytest.mark.parametrize("name", MODELS)
def test_the_folder_scores_as_the_model_does(name, tmp_path):
    model = MODELS[name]().learn(64)
    normaliser = model.get_vec_normalize_env()

    def agent(seen):
        seen = normaliser.normalize_obs(seen) if normaliser else seen
        return model.predict(seen, deterministic=True)[0]

    folder = export(model, tmp_path / "run")
    scenario = RunFolder(folder).read_run().scenario
    assert scenario.shield == ("cbf" if name == "linear" else None)
    ours, theirs = (
        lwr_gym.rollout(policy, scenario, episodes=2, record=True).traces["action"]
        for policy in (folder, agent)
    )
    assert ours == pytest.approx(theirs, abs=1e-5)
    assert np.ptp(ours) > 1e-4


class Doubling(FlattenExtractor):
    def forward(self, observations):
        return 2 * observations


class Cautious(PPO):
    def predict(self, *arguments, **keywords):
        return super().predict(*arguments, **keywords)[0] - 0.1, None


REFUSED = {
    "more than one VecFrameStack": lambda: ppo(VecFrameStack(VecFrameStack(roads(), 2), 2)),
    "NormalizeObservation": lambda: ppo(gym.wrappers.NormalizeObservation(single())),
    "RescaleAction": lambda: ppo(gym.wrappers.RescaleAction(single(), np.float32(0), 1)),
    "GELU": lambda: ppo(roads(), activation_fn=torch.nn.GELU),
    "alpha=2": lambda: ppo(roads(), activation_fn=lambda: torch.nn.ELU(2.0)),
    "Hardtanh": lambda: SAC("MlpPolicy", roads(), buffer_size=9, use_sde=True),
    "Doubling": lambda: ppo(roads(), features_extractor_class=Doubling),
    "Cautious.predict": lambda: Cautious("MlpPolicy", roads()),
    "PendulumEnv": lambda: ppo("Pendulum-v1"),
}


@pytest.mark.parametrize("cause", REFUSED)
def test_what_cannot_be_exported_exactly_is_refused_by_name(cause, tmp_path):
    with pytest.raises(ValueError, match=f"cannot export.*{cause}"):
        export(REFUSED[cause](), tmp_path / "run")
    assert not (tmp_path / "run").exists()


@pytest.mark.parametrize("name", ["clipped", "sac"])
def test_a_saved_model_needs_its_normaliser_back(name, tmp_path):
    model = MODELS[name]().learn(32)
    model.save(tmp_path / "model")
    model.get_env().save(tmp_path / "statistics")
    load, bare = type(model).load, model.get_env().venv
    with pytest.raises(ValueError, match="no env"):
        export(load(tmp_path / "model"), tmp_path / "run")
    with pytest.raises(ValueError, match="trained under VecNormalize"):
        export(load(tmp_path / "model", bare, force_reset=False), tmp_path / "run")
    said = (pytest.warns, UserWarning) if name == "sac" else (pytest.raises, ValueError)
    with said[0](said[1], match="trained under VecNormalize"):
        export(load(tmp_path / "model", bare), tmp_path / "doubtful")
    env = VecNormalize.load(tmp_path / "statistics", bare)
    folder = export(load(tmp_path / "model", env), tmp_path / "run")
    with pytest.raises(FileExistsError):
        export(model, folder)
    with pytest.raises(ValueError, match="exported policy"):
        lwr_gym.resume(folder)


def test_a_normaliser_of_rewards_alone_is_not_needed_back(tmp_path):
    model = MODELS["rewards only"]().learn(32)
    model.save(tmp_path / "model")
    with pytest.raises(ValueError, match=r"VecNormalize\(venv, norm_obs=False\)"):
        export(PPO.load(tmp_path / "model", roads()), tmp_path / "run")  # which nothing tells
    loaded = (
        PPO.load(tmp_path / "model", VecNormalize(roads(), norm_obs=False)),
        PPO.load(tmp_path / "model", roads(), force_reset=False),
    )
    first, *others = (
        RunFolder(export(each, tmp_path / str(n))).read_arrays("policy.npz")
        for n, each in enumerate((model, *loaded))
    )
    np.testing.assert_equal(others, [first] * 2)


@pytest.mark.parametrize("existed", [False, True])
def test_a_failed_export_leaves_nothing_in_the_way(existed, tmp_path, monkeypatch):
    def full_disk(*_):
        raise OSError("no space left")

    model, folder = ppo(roads()), tmp_path / "run"
    if existed:
        folder.mkdir()
    with monkeypatch.context() as patch:
        patch.setattr(RunFolder, "write_arrays", full_disk)
        with pytest.raises(OSError, match="no space"):
            export(model, folder)
    assert list(tmp_path.rglob("*")) == [folder] * existed
    assert (export(model, folder) / "policy.npz").exists()
