import json
import shutil
from pathlib import Path

import numpy as np
import pytest

pytest.importorskip("stable_baselines3")

from filelock import FileLock
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

import lwr_gym
from lwr_gym.policies.network import Network
from lwr_gym.policies.run_folder import CHECKPOINT, RunFolder
from lwr_gym.training import loop, runs
from lwr_gym.training.model import build_model, export_policy
from lwr_gym.training.request import describe_run

SMALL = {
    "ppo": {"num_envs": 4, "n_steps": 16, "batch_size": 32, "n_epochs": 2, "layers": [8, 8]},
    "sac": {"num_envs": 4, "learning_starts": 20, "batch_size": 16, "buffer_size": 100},
    "td3": {"num_envs": 4, "learning_starts": 20, "batch_size": 16, "buffer_size": 1000},
}
ROAD = {"cells": 10, "horizon": 3.0, "noise": 0.01}
TINY = ["--steps", 1, "--set", "cells=10", "--set", "horizon=3", "--hyper", "num_envs=8"]


def describe(algo, seed=0, **keywords):
    return describe_run("LWR/Jam-v0", algo, 320, seed, SMALL[algo], ROAD | keywords)


def weights(folder):
    return {key: value.tolist() for key, value in np.load(folder / "policy.npz").items()}


@pytest.mark.parametrize("algo", SMALL)
@pytest.mark.parametrize("keywords", [{}, {"side": "both", "action_mode": "density"}])
def test_the_numpy_policy_gives_the_models_actions(algo, keywords):
    run = describe(algo, **keywords)
    model = build_model(run).learn(run.steps)
    usual = model.get_env().obs_rms  # far from these, a squashed action is always 1
    draws = np.random.default_rng(0).normal(size=(200, len(usual.mean)))
    seen = (usual.mean + np.sqrt(usual.var) * draws).astype(np.float32)
    expected, _ = model.predict(model.get_env().normalize_obs(seen), deterministic=True)
    actions, _ = Network(export_policy(model), run.scenario).predict(seen)
    assert actions == pytest.approx(expected, abs=1e-5)
    assert actions.std() > 1e-3


@pytest.mark.parametrize("algo", SMALL)
def test_a_resumed_run_equals_an_unbroken_one(algo, tmp_path):
    run = describe(algo)
    unbroken, broken = (RunFolder(runs.create(run, tmp_path / name)) for name in "ab")
    loop.learn(unbroken, run, lambda steps: None)

    def interrupt(steps):
        if steps > 150:
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        loop.learn(broken, run, interrupt)
    reported = []
    loop.learn(broken, run, reported.append)
    assert reported[0] > 100
    ours, theirs = (folder.read_arrays(CHECKPOINT) for folder in (broken, unbroken))
    assert all(np.array_equal(ours[key], theirs[key]) for key in theirs if key != "tree")
    assert weights(broken.path) == weights(unbroken.path)


def test_the_seed_decides_the_policy(tmp_path):
    def train(name, seed):
        options = {"steps": 128, "seed": seed, "hyperparameters": SMALL["ppo"], **ROAD}
        return weights(lwr_gym.train(out=tmp_path / name, progress=False, **options))

    assert train("first", 1) == train("again", 1) != train("other", 2)


def test_a_stored_checkpoint_of_format_1_resumes(stored_run, tmp_path):
    folder = shutil.copytree(stored_run.with_name("unfinished-run-format-1"), tmp_path / "run")
    result = json.loads((lwr_gym.resume(folder, progress=False) / "result.json").read_text())
    stored = json.loads((stored_run / "result.json").read_text())
    assert (
        result["rounds"][0]["validation"]["return"] == stored["rounds"][0]["validation"]["return"]
    )
    assert result["steps"] == stored["steps"]
    assert result["results"][0]["return"] == pytest.approx(stored["results"][0]["return"], rel=1e-2)


def test_the_command_leaves_a_run_that_describes_itself(cli):
    done = cli("train", *TINY, "--shield", "cbf", "--seed", 3, "--json")
    result = json.loads(done.out)
    folder = Path(result["run"])
    assert folder == Path("runs/ramp-ppo-cbf-3")
    names = {"run.json", "policy.npz", "result.json", "learning_curve.png", "tensorboard"}
    assert {path.name for path in folder.iterdir()} == names
    run = RunFolder(folder).read_run()
    assert (run.seed, run.scenario.shield, run.scenario.cells) == (3, "cbf", 10)
    assert {"torch", "lwr-gym"} <= set(run.versions)
    assert lwr_gym.evaluate(folder)[0]["integral_V"] == result["results"][0]["integral_V"]
    tags = EventAccumulator(str(folder / "tensorboard")).Reload().Tags()["scalars"]
    assert {"training/V", "training/violations", "training/intervention_rate"} <= set(tags)

    before = weights(folder)
    assert "never overwritten" in cli("train", *TINY, "--out", folder).err
    assert "cannot change seed" in cli("train", "--resume", folder, "--seed", 4).err
    assert "paper" in cli("train", "--resume", "--out", folder, *TINY).out
    assert "ramp-ppo-cbf-3_2" in cli("train", *TINY, "--shield", "cbf", "--seed", 3).out
    assert weights(folder) == before


def test_a_folder_in_use_or_with_a_damaged_checkpoint_is_left_alone(tmp_path):
    folder = runs.create(describe("ppo"), tmp_path / "run")
    with FileLock(folder / ".lock"), pytest.raises(ValueError, match="another process"):
        lwr_gym.resume(folder)
    (folder / CHECKPOINT).write_bytes(b"half")
    with pytest.raises(ValueError, match=r"checkpoint\.npz is damaged"):
        lwr_gym.resume(folder)
    assert (folder / CHECKPOINT).read_bytes() == b"half"


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["--algo", "dqn"], "algo"),
        (["--steps", "0"], "steps"),
        (["--seed", "-1"], "seed"),
        (["--env", "LWR/Rmap-v0"], "Did you mean"),
        (["--hyper", "gama=0.9"], "Did you mean 'gamma'"),
        (["--hyper", "gamma=2"], "gamma"),
        (["--resume"], "needs the run folder"),
    ],
)
def test_bad_input_leaves_no_folder(cli, arguments, message):
    done = cli("train", *arguments)
    assert done.code == 1
    assert message in done.err
    assert not Path("runs").exists()


def test_an_edited_description_is_checked_before_it_is_resumed(tmp_path):
    path = runs.create(describe("ppo"), tmp_path / "run") / "run.json"
    path.write_text(path.read_text().replace('"gamma"', '"tensorboard_log"'))
    with pytest.raises(ValueError, match=r"run\.json is damaged.*tensorboard_log"):
        lwr_gym.resume(path.parent)
