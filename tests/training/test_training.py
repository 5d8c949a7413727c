import json
import threading
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest

pytest.importorskip("stable_baselines3")

from filelock import FileLock
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

import lwr_gym
from lwr_gym.policies.network import Network
from lwr_gym.scenario.entries import to_action
from lwr_gym.stored.run_folder import CHECKPOINT, RESULT, RunFolder
from lwr_gym.training import loop, runs
from lwr_gym.training.curve import learning_curve
from lwr_gym.training.model import SB3Learner
from lwr_gym.training.request import describe_run

SMALL = {
    "ppo": {"num_envs": 4, "n_steps": 16, "batch_size": 32, "n_epochs": 2, "layers": [8, 8]},
    "sac": {"num_envs": 4, "learning_starts": 20, "batch_size": 16, "buffer_size": 100},
    "td3": {"num_envs": 4, "learning_starts": 20, "batch_size": 16, "buffer_size": 1000},
}
SMALL["ppo-lagrangian"] = SMALL["ppo"] | {"cost_limit": 0.0}
EVERY = SMALL | {"apg": {"num_envs": 2, "layers": [8, 8]}}
ROAD = {"cells": 10, "horizon": 3.0, "noise": 0.01}
TINY = ["--steps", 1, "--set", "cells=10", "--set", "horizon=3", "--hyper", "num_envs=8"]


def describe(algo, seed=0, **keywords):
    return describe_run("LWR/Jam-v0", algo, 320, seed, EVERY[algo], ROAD | keywords)


def weights(folder):
    return {key: value.tolist() for key, value in np.load(folder / "policy.npz").items()}


@pytest.mark.parametrize("algo", SMALL)
@pytest.mark.parametrize("keywords", [{}, {"side": "both", "action_mode": "density"}])
def test_the_numpy_policy_gives_the_models_actions(algo, keywords):
    run = describe(algo, **keywords)
    learner = SB3Learner(run)
    learner.learn(run.steps, 0, lambda steps: None)
    model = learner.model
    usual = model.get_env().obs_rms  # far from these, a squashed action is always 1
    draws = np.random.default_rng(0).normal(size=(200, len(usual.mean)))
    seen = (usual.mean + np.sqrt(usual.var) * draws).astype(np.float32)
    expected, _ = model.predict(model.get_env().normalize_obs(seen), deterministic=True)
    if algo.startswith("ppo"):
        expected = run.hyperparameters["first_action"] + expected * learner._env.scale
    actions, _ = Network(learner.policy(), run.scenario).predict(seen)
    if keywords:
        actions = to_action(run.scenario.override(action_mode="normalized"), actions)
    assert actions == pytest.approx(expected, abs=1e-5)
    assert actions.std() > 1e-3


@pytest.mark.parametrize("algo", EVERY)
@pytest.mark.usefixtures("few_episodes")
def test_a_resumed_run_equals_an_unbroken_one(algo, tmp_path):
    run = describe(algo, **{"u_bar": 0.3} if algo == "ppo-lagrangian" else {})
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


@pytest.mark.parametrize("algo", ["ppo", "sac"])
@pytest.mark.parametrize(
    ("env", "keywords"),
    [("LWR/Corridor-v0", {"horizon": 0.25}), ("LWR/JamUncertain-v0", ROAD | {"cells": 20})],
)
def test_corridors_and_sensed_roads_train_and_resume(algo, env, keywords, tmp_path):
    run = describe_run(env, algo, 192, 0, SMALL[algo], keywords)
    run = replace(run, validation_seeds={"first": 1000, "count": 1})
    unbroken, broken = (RunFolder(runs.create(run, tmp_path / name)) for name in "ab")
    loop.learn(unbroken, run, lambda steps: None)
    assert len(loop.learn(broken, run, lambda steps: None, lambda past: False)) == 1
    loop.learn(broken, run, lambda steps: None)
    ours, theirs = (folder.read_arrays(CHECKPOINT) for folder in (broken, unbroken))
    assert all(np.array_equal(ours[key], theirs[key]) for key in theirs if key != "tree")


@pytest.mark.usefixtures("few_episodes")
def test_the_seed_decides_the_policy(tmp_path):
    def train(name, seed):
        options = {"steps": 128, "seed": seed, "hyperparameters": SMALL["ppo"], **ROAD}
        return weights(lwr_gym.train(out=tmp_path / name, progress=False, **options))

    assert train("first", 1) == train("again", 1) != train("other", 2)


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
    table = cli("train", "--resume", "--out", folder, *TINY).out
    assert "paper" in table
    assert "100 distinct episodes, all unseen" in table
    assert max(map(len, (table + cli("train", "--help").out).splitlines())) <= 80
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
        (["--robust", "--set", "observe_readings=false"], "needs observe_readings=True"),
        (["--algo", "apg", "--set", "shield_penalty=1"], "shield_penalty"),
        (["--algo", "apg", "--hyper", "num_envs=100000"], "stored numbers"),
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


def quick(out, env="LWR/Jam-v0", algo="ppo", **options):
    options = {"steps": 256, "hyperparameters": SMALL[algo], **ROAD} | options
    return lwr_gym.train(env, algo=algo, out=out, progress=False, **options)


def result(folder):
    return RunFolder(folder).read_json(RESULT)


@pytest.mark.parametrize("algo", ["ppo", "td3", "apg"])
@pytest.mark.usefixtures("few_episodes")
def test_density_actions_in_physical_units_learn_what_normalised_ones_do(algo, tmp_path):
    road = lwr_gym.Scenario(
        flux=lwr_gym.flux.Greenshields(100.0, 200.0),
        **{"u_star": 60.0, "u_bar": 200.0, "initial": 30.0, "upstream": 20.0, "cells": 10},
        **{"domain": (0.0, 2.0), "control_interval": 0.004, "horizon": 0.08},
    )
    curves = []
    for mode in ("normalized", "density"):
        run = describe_run(road, algo, 256, 0, EVERY[algo], {"action_mode": mode})
        rounds = loop.learn(RunFolder(runs.create(run, tmp_path / mode)), run, lambda steps: None)
        curves.append([past["validation"]["integral_V"] for past in rounds])
    assert curves[1] == pytest.approx(curves[0], rel=1e-4)
    assert len(set(curves[0])) > 2


@pytest.mark.usefixtures("few_episodes")
def test_a_resume_that_starts_as_another_finishes_changes_nothing(tmp_path, monkeypatch):
    folder = runs.create(describe("ppo"), tmp_path / "run")
    lock, finished = runs.exclusive, {}

    def after_the_other(held):
        monkeypatch.setattr(runs, "exclusive", lock)
        lwr_gym.resume(folder, progress=False)
        finished.update({path: path.stat().st_mtime_ns for path in folder.rglob("*.*")})
        return lock(held)

    monkeypatch.setattr(runs, "exclusive", after_the_other)
    lwr_gym.resume(folder, progress=False)
    assert {path: path.stat().st_mtime_ns for path in folder.rglob("*.*")} == finished


@pytest.mark.usefixtures("few_episodes")
def test_runs_in_threads_get_their_own_folders_and_the_same_policy(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    alone, both_looked, vacant = quick("alone"), threading.Barrier(2), RunFolder.vacant.fget

    def look_together(folder):
        answer = vacant(folder)
        if answer and folder.path.name.endswith("-0"):
            both_looked.wait(60)
        return answer

    monkeypatch.setattr(RunFolder, "vacant", property(look_together))
    np.random.seed(5)  # noqa: NPY002
    with ThreadPoolExecutor(2) as pool:
        first, second = pool.map(quick, [None, None])
    assert first != second
    assert weights(first) == weights(second) == weights(alone)
    assert np.random.random() == np.random.RandomState(5).random()  # noqa: NPY002


@pytest.mark.usefixtures("few_episodes")
def test_a_callback_that_returns_false_ends_the_run_with_its_table(tmp_path, cli):
    seen = []
    folder = quick(tmp_path / "run", callback=lambda past: seen.append(past) or len(seen) < 2)
    assert result(folder)["rounds"] == seen
    assert (result(folder)["steps"], result(folder)["stopped"]) == (128, True)
    assert "stopped the run before its 256 steps" in cli("train", "--resume", folder).out


@pytest.mark.usefixtures("few_episodes")
def test_a_callback_that_raises_leaves_a_policy_and_a_run_to_resume(tmp_path):
    def prune(past):
        raise LookupError

    with pytest.raises(LookupError):
        quick(tmp_path / "run", callback=prune)
    assert lwr_gym.evaluate(tmp_path / "run", episodes=1)[0]["integral_V"] > 0
    later = []
    lwr_gym.resume(tmp_path / "run", progress=False, callback=later.append)
    assert [past["step"] for past in later] == [128, 192, 256]
    assert not result(tmp_path / "run")["stopped"]


@pytest.mark.usefixtures("few_episodes")
def test_the_learning_curve_shows_violations_and_the_shield(tmp_path):
    folder = quick(tmp_path / "run", shield=None, u_bar=0.4)
    done, run = result(folder), RunFolder(folder).read_run()
    above, below = learning_curve(run, done["rounds"], {}).axes
    assert "shield: none" in above.get_title()
    assert below.lines[0].get_ydata().mean() * 256 == done["training_violations"] > 0


@pytest.mark.parametrize("algo", ["ppo", "sac", "td3"])
def test_no_step_of_training_is_unsafe_behind_the_shield(algo):
    def unsafe_steps(shield):
        road = {"initial": 0.2, "downstream": 0.0, "u_bar": 0.3, "shield": shield}
        learner = SB3Learner(describe(algo, **road))
        return learner.learn(128, 0, lambda steps: None)[0]["cost"]

    assert unsafe_steps("predictive") == 0 < unsafe_steps(None)


def test_the_table_says_what_its_episodes_and_baselines_are(cli):
    done = cli("train", "--env", "LWR/Greenshields-v0", *TINY, "--set", "u_bar=0.3")
    text = " ".join(done.out.split())
    assert "1 episode, repeated 100 times. It is a training episode" in text
    assert "Not tuned" in text
