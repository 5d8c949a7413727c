import csv
import json
import shutil
from pathlib import Path

import numpy as np
import pytest
from scipy import stats

import lwr_gym
from lwr_gym.evaluation.pooling import merged_notes, pool
from lwr_gym.notes import note

FIXTURES = Path(__file__).parents[1] / "fixtures"
SMALL = {"env": "LWR/Ramp-v0", "cells": 20, "horizon": 3, "episodes": 6}
FLAGS = ["--set", "cells=20", "--set", "horizon=3", "--episodes", 3]
SEEDS = [f"constant:density={density}" for density in (0.2, 0.22, 0.25, 0.27, 0.02)]


def kinds(row):
    return {said["kind"] for said in row["notes"]}


def costs(policies, **keywords):
    runs = (lwr_gym.rollout(policy, **SMALL | keywords) for policy in policies)
    return np.array([run.scores["integral_V"] for run in runs])


def test_a_list_is_one_row_with_the_mean_and_the_iqm_of_its_runs():
    rows = lwr_gym.evaluate({"mine": SEEDS, "open": "open"}, against="open", **SMALL)
    assert [(row["policy"], row["runs"]) for row in rows] == [("mine", 5), ("open", 1)] * 2
    for row, shield in ((rows[0], "predictive"), (rows[2], None)):
        means = costs(SEEDS, shield=shield).mean(axis=1)
        assert [run["integral_V"] for run in row["by_run"]] == pytest.approx(means)
        assert row["integral_V"] == pytest.approx(means.mean())
        assert row["integral_V_iqm"] == pytest.approx(stats.trim_mean(means, 0.25))
        assert row["ratio"] == pytest.approx(means.mean() / costs(["open"], shield=shield).mean())
        assert row["integral_V_high"] - row["integral_V"] > 2 * stats.sem(means)
        assert row["min_B"] == min(run["min_B"] for run in row["by_run"])
    assert "IQM" in repr(rows)
    assert "mine, 5 runs" in [t.get_text() for t in rows.plot().axes[0].get_yticklabels()]


def test_a_list_as_the_first_argument_is_still_several_policies():
    rows = lwr_gym.evaluate(SEEDS[:2], shield=None, **SMALL)
    assert [row["policy"] for row in rows] == SEEDS[:2]
    assert not {"runs", "by_run", "integral_V_iqm"} & rows[0].keys()


def test_a_ratio_to_a_method_counts_the_spread_of_its_runs_too():
    policies = {"mine": SEEDS, "open": "open"}
    mine, other = lwr_gym.evaluate(policies, against="mine", shield=None, **SMALL)
    assert (mine["ratio"], mine["ratio_low"], mine["ratio_high"]) == pytest.approx((1, 1, 1))
    means = costs(SEEDS, shield=None).mean(axis=1)
    width = (other["ratio_high"] - other["ratio_low"]) / other["ratio"]
    assert width > 4 * stats.sem(means) / means.mean()


def test_the_command_pools_what_has_one_label(cli):
    Path("agents.py").write_text("def a(seen):\n    return -0.2\ndef b(seen):\n    return 0.1\n")
    words = ["mine=agents:a,paper:alpha=2,beta=1", "open", "mine=agents:b", "--against", "open"]
    files = ["--csv", "a.csv", "--per-episode", "b.csv", "--plot", "a.png"]
    done = cli("evaluate", *words, *FLAGS, *files, "--shield", "none", "--json")
    mine, _ = json.loads(done.out)["results"]
    names = ["agents:a", "paper:alpha=2,beta=1", "agents:b"]
    assert [run["run"] for run in mine["by_run"]] == names
    rows, episodes = (list(csv.DictReader(Path(f).read_text().splitlines())) for f in files[1:4:2])
    assert [row["runs"] for row in rows] == ["3", "1"]
    assert [row["run"] for row in episodes[::3]] == [*names, "open"]
    own = [float(row["integral_V"]) for row in episodes if row["policy"] == "mine"]
    assert np.mean(own) == pytest.approx(mine["integral_V"])


def test_a_pattern_finds_run_folders_and_copies_get_a_note(tmp_path):
    for seed in (10, 9):
        shutil.copytree(FIXTURES / "run-format-1", tmp_path / f"[a]-{seed}")
    (tmp_path / "[a]-notes.txt").touch()
    row = lwr_gym.evaluate(tmp_path / "[a]-*", episodes=2, shield=None)[0]
    assert [Path(run["run"]).name for run in row["by_run"]] == ["[a]-9", "[a]-10"]
    assert "same_runs" in kinds(row)
    (alone,) = lwr_gym.evaluate({"mine": [tmp_path / "[a]-9"]}, episodes=2, shield=None)
    assert "one_seed" in kinds(alone)
    assert alone["integral_V"] == pytest.approx(row["integral_V"])

    described = tmp_path / "[a]-9" / "run.json"
    described.write_text(json.dumps(json.loads(described.read_text()) | {"seed": 7, "steps": 77}))
    row = lwr_gym.evaluate(tmp_path / "[a]-*", episodes=1, shield=None)[0]
    assert [n["keywords"] for n in row["notes"] if n["kind"] == "mixed_settings"] == [["steps"]]


def test_few_runs_are_told_how_often_they_miss_a_failure():
    (row,) = lwr_gym.evaluate({"mine": SEEDS[:3]}, shield=None, **SMALL | {"episodes": 1})
    (text,) = (said["text"] for said in row["notes"] if said["kind"] == "few_runs")
    assert f"If 20% fail, {stats.binom.pmf(0, 3, 0.2):.0%} of" in text
    run = lwr_gym.rollout("open", **SMALL)
    assert all(said["kind"] != "few_runs" for n in (1, 14) for said in pool([run] * n).notes)


def test_an_unfinished_run_is_named():
    runs = [FIXTURES / f"{start}run-format-1" for start in ("", "unfinished-")]
    (row,) = lwr_gym.evaluate({"mine": runs}, episodes=1, shield=None)
    (text,) = (said["text"] for said in row["notes"] if said["kind"] == "unfinished")
    assert text.startswith(f"In {runs[1]}: Not trained to the end")
    alone = lwr_gym.evaluate(runs, episodes=1, shield=None)
    assert ["unfinished" in kinds(own) for own in alone] == [False, True]


def test_a_label_on_the_command_line_is_as_in_python(cli):
    done = cli("evaluate", "today=open", "--against", "today", *FLAGS, "--json")
    row = json.loads(done.out)["results"][0]
    same = lwr_gym.evaluate({"today": "open"}, against="today", **SMALL | {"episodes": 3})[0]
    assert (row.keys(), row["notes"]) == (same.keys(), same["notes"])
    assert "ratio_unshielded" in row
    runs = "theirs=open,paper"
    done = cli("evaluate", "alinea", "--against", runs, "--shield", "none", *FLAGS, "--json")
    mine, theirs = json.loads(done.out)["results"]
    assert theirs["runs"] == 2
    assert mine["ratio"] == pytest.approx(mine["integral_V"] / theirs["integral_V"])
    assert "certify takes one policy, not a list" in cli("certify", runs).err


def test_no_policy_gets_a_word(tmp_path):
    with pytest.warns(UserWarning, match="policies is empty") as caught:
        assert lwr_gym.evaluate([], **SMALL) == []
    assert caught[0].filename == __file__
    with pytest.raises(ValueError, match="policies is empty"):
        lwr_gym.evaluate({}, plot=tmp_path / "a.png", **SMALL)
    with pytest.raises(ValueError, match="policies is empty"):
        lwr_gym.stress([], **SMALL)


def test_the_report_and_the_stress_test_take_a_method(tmp_path):
    runs = ["constant:density=[14,100]", "constant:density=[20,60]"]
    road = {"env": "LWR/Merge-v0", "episodes": 2, "horizon": 0.25, "shield": None}
    rows = lwr_gym.stress({"mine": runs}, report=tmp_path / "a.html", **road)
    alone = lwr_gym.stress(runs, **road)
    ratios = np.reshape([row["ratio"] for row in alone], (2, -1))
    assert [row["ratio"] for row in rows] == pytest.approx(ratios.mean(axis=0))
    assert "mine, 2 runs" in repr(rows)
    assert "is the mean of 2 training runs" in (tmp_path / "a.html").read_text("utf-8")
    pooled, *each = lwr_gym.evaluate([runs, *runs], **road).by_ramp()
    assert pooled["longest_queue"] == max(ramp["longest_queue"] for ramp in each)
    assert pooled["mean_wait"] == pytest.approx(np.mean([ramp["mean_wait"] for ramp in each]))


@pytest.mark.parametrize(
    ("function", "policies", "message"),
    [
        ("evaluate", {"mine": []}, "the list of runs of 'mine' is empty"),
        ("evaluate", {"mine": "nowhere/ppo-*"}, "no run folder matches"),
        ("evaluate", {"mine": [FIXTURES / f"run-format-{n}" for n in (1, 4)]}, "different tasks"),
        ("rollout", SEEDS, "rollout takes one policy, not a list of runs"),
        ("certify", SEEDS, "certify takes one policy"),
    ],
)
def test_what_cannot_be_pooled_is_refused(function, policies, message):
    with pytest.raises(ValueError, match=message):
        getattr(lwr_gym, function)(policies)


def test_models_of_different_tasks_are_refused():
    sb3 = pytest.importorskip("stable_baselines3")
    from lwr_gym.sb3 import LWRVecEnv

    models = [sb3.PPO("MlpPolicy", LWRVecEnv("LWR/Ramp-v0", 1, u_bar=u)) for u in (0.5, 0.6)]
    with pytest.raises(ValueError, match="'run 1' and 'run 2' differ in u_bar"):
        lwr_gym.evaluate({"mine": models})


def test_a_note_of_only_some_runs_names_them():
    shared, unsafe = note("doubt", "Odd."), [note("unsafe", f"{n} were unsafe.") for n in (3, 12)]
    notes = merged_notes([("a", [shared]), ("b", [shared, unsafe[0]]), ("c", [shared, unsafe[1]])])
    assert [n["text"] for n in notes] == ["Odd.", "In b, and likewise in 1 more: 3 were unsafe."]
