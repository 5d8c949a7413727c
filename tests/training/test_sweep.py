import json
import time
from pathlib import Path

import numpy as np
import pytest
from scipy import stats

pytest.importorskip("stable_baselines3")

import lwr_gym
from lwr_gym.stored.run_folder import RunFolder
from lwr_gym.training import curve, runs, sweep
from lwr_gym.training.request import describe_run

TINY = ["--steps", 1, "--set", "cells=10", "--set", "horizon=3", "--hyper", "num_envs=8", "--json"]
APG = [*TINY, "--algo", "apg"]  # whose processes import no torch
LOOPBACK = {
    "host": "127.0.0.1",
    "protocol": "tcp",
    "processes": False,
    "dashboard_address": None,
    "scheduler_kwargs": {"dashboard": False, "dashboard_address": "127.0.0.1:0"},
}


def plant_a_run_that_will_fail(folder, seed):
    run = describe_run("LWR/Ramp-v0", "apg", 1, seed, {"num_envs": 8}, {"cells": 10, "horizon": 3})
    (runs.create(run, folder) / "checkpoint.npz").write_bytes(b"half")


def statuses(done):
    return {Path(row["run"]).name: row["status"] for row in json.loads(done.out)["runs"]}


def test_one_failure_loses_no_other_run_and_a_rerun_skips_the_finished(cli):
    plant_a_run_that_will_fail("runs/sweep/ramp-apg-predictive-0", 0)
    first = cli("sweep", "--shield", "predictive,none", *APG)
    assert first.code == 1
    assert "checkpoint.npz is damaged" in first.err
    assert statuses(first) == {"ramp-apg-none-0": "trained", "ramp-apg-predictive-0": "failed"}

    again = cli("sweep", "--shield", "none", *APG)
    assert (again.code, statuses(again)) == (0, {"ramp-apg-none-0": "skipped"})
    changed = cli("sweep", "--shield", "none", *APG, "--set", "u_bar=0.6")
    assert changed.code == 1
    assert "differs in u_bar" in changed.err


def test_results_come_back_from_a_dask_cluster(cli):
    distributed = pytest.importorskip("distributed")
    plant_a_run_that_will_fail("out/ramp-apg-predictive-1", 1)
    with distributed.LocalCluster(n_workers=1, threads_per_worker=2, **LOOPBACK) as cluster:
        options = ["--seed", "0-1", "--scheduler", cluster.scheduler_address]
        done = cli("sweep", "--out", "out", *options, *APG)
    assert list(statuses(done).values()) == ["trained", "failed"]
    row = json.loads(done.out)["runs"][0]
    assert lwr_gym.evaluate(row["run"])[0]["integral_V"] == pytest.approx(row["integral_V"])


@pytest.mark.parametrize("arguments", [["--seed", "4-1"], ["--algo", "ppo,dqn"], ["--workers", 0]])
def test_bad_input_starts_nothing(cli, arguments):
    done = cli("sweep", *arguments)
    assert done.code == 1
    assert arguments[0].strip("-") in done.err
    assert not Path("runs").exists()


def test_a_sweep_ends_with_means_and_intervals_over_seeds(cli):
    for seed in (0, 1):
        options = {"steps": 1, "hyperparameters": {"num_envs": 8}, "cells": 10, "horizon": 3}
        lwr_gym.train(seed=seed, out=f"runs/sweep/ramp-ppo-predictive-{seed}", **options)
    report = json.loads(cli("sweep", "--seed", "0-1", *TINY).out)
    (mean,), (low, high) = report["means"], sorted(row["integral_V"] for row in report["runs"])
    assert mean["seeds"] == [0, 1]
    assert mean["integral_V"] == pytest.approx((low + high) / 2)
    assert mean["integral_V_low"] < low < high < mean["integral_V_high"]
    pooled, alinea = lwr_gym.evaluate({"ppo": "runs/sweep/*", "alinea": "alinea"})[:2]
    assert (mean["runs"], mean["integral_V_high"]) == (2, pooled["integral_V_high"])
    rivals = {row["policy"]: row["integral_V"] for row in report["baselines"]}
    assert rivals["alinea"] == alinea["integral_V"]
    assert Path(*report["curves"]).stat().st_size > 10_000
    text = cli("sweep", "--seed", "0-1", *TINY[:-1]).out
    assert f"{mean['integral_V_high']:#.4g}]" in text
    assert max(map(len, (text + cli("sweep", "--help").out).splitlines())) <= 80


def test_a_band_is_students_interval_over_the_runs():
    scores = np.random.default_rng(0).normal(10, 1, (8, 2))
    runs = [
        [
            {"step": 100 * n, "validation": {"V": value}, "training": {"violations": 10 * n}}
            for n, value in enumerate(own, start=1)
        ]
        for own in scores
    ]
    bands = curve._bands(runs, "V")
    low, high = stats.ttest_1samp(scores, 0).confidence_interval()
    assert bands.scores == pytest.approx(np.transpose([scores.mean(axis=0), low, high]), abs=0.15)
    assert bands.unsafe[:, 0] == pytest.approx([0.1, 0.2])


def test_a_cluster_without_workers_gets_a_word_and_so_does_its_loss(cli, monkeypatch):
    distributed = pytest.importorskip("distributed")
    said = []
    with distributed.LocalCluster(n_workers=0, **LOOPBACK) as cluster:
        address = cluster.scheduler_address

        def close_once_the_runs_wait(text, file):
            said.append(text)
            while len(cluster.scheduler.tasks) < 2:
                time.sleep(0.01)
            cluster.close()

        monkeypatch.setattr(sweep, "print", close_once_the_runs_wait, raising=False)
        done = cli("sweep", "--seed", "0-1", "--scheduler", address, *TINY)
    assert f"dask worker {address}" in said[0]
    assert (done.code, list(statuses(done).values())) == (1, ["failed"] * 2)
    assert done.err.count(f"the Dask scheduler at {address} was lost") == 2


def test_a_finished_run_with_a_memory_is_skipped():
    folder = RunFolder(Path(__file__).parents[1] / "fixtures" / "run-format-4")
    assert sweep._claim(folder, folder.read_run())
