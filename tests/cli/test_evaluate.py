import csv
import json
import re
import shutil
import sys
from pathlib import Path

import gymnasium as gym
import pytest
from matplotlib.image import imread

from lwr_gym.cli.common import print_table
from lwr_gym.evaluation.reports.table import score_table
from lwr_gym.stored.run_folder import RunFolder


def test_a_mix_of_policies_as_json_csv_and_a_picture(cli, stored_run, monkeypatch):
    monkeypatch.setenv("LWR_GYM_QUIET", "1")  # this may be the first test to compile
    Path("my_policies.py").write_text("def hold(observation, level=0.0):\n    return level\n")
    hostile = "=SUM(A1) $x^$ [bold]"
    shutil.copytree(stored_run, hostile)
    policies = ["constant:density=0.125", "my_policies:hold:level=-0.5", hostile]
    options = ["--episodes", 2, "--csv", "out/scores.csv", "--plot", "out/first.png"]
    done = cli("evaluate", *policies, *options, "--set", "flux=Greenshields()", "--json")
    assert (done.code, done.err) == (0, "")
    rows = json.loads(done.out)["results"]
    assert [row["policy"] for row in rows] == policies * 2
    assert rows[0]["integral_V"] == rows[1]["integral_V"]

    written = list(csv.DictReader(Path("out/scores.csv").read_text().splitlines()))
    assert [float(row["min_B"]) for row in written] == [row["min_B"] for row in rows]
    assert written[2]["policy"] == f"'{hostile}"
    assert imread("out/first.png").std() > 0.1
    assert hostile in cli("evaluate", hostile, "--episodes", 1).out


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["papre"], "Did you mean 'paper'"),
        (["runs/missing"], "nor an existing run folder"),
        (["."], "not a run folder"),
        (["paper", "--env", "missing.toml"], "Check the path"),
        (["paper", "--shield", "cfb"], "--shield"),
        (["paper", "--episodes", "0"], "episodes"),
        (["paper", "--episodes", "many"], "--episodes"),
        (["paper", "--set", "cells=10000000000"], "cells"),
        (["paper", "--set", "u_stra=0.2"], "Did you mean 'u_star'"),
        (["paper", "--set", "bound_density=30"], "Set u_bar, which is"),
        (["paper", "--set", "max_wait_s=240"], "'ramps=[OnRamp(..., max_wait=...), ...]'"),
        (["paper", "--set", "ramps[0].x=1"], "Set all of ramps"),
        (["paper", "--set", "episodes.duration_s=60"], "Set horizon. On a file's road, times"),
        (["paper", "--plot", "first.gif"], "--plot"),
        (["paper:alpha=-1"], "alpha"),
        (["model.zip"], "lwr_gym.sb3.export(model, folder)"),
        (["paper", "--against", "alinia"], "Did you mean 'alinea'"),
        (["paper", "--csv", "a.csv", "--per-episode", "a.csv"], "a file of its own"),
        (["math:sqrt", "--episodes", "1"], "the policy sqrt raised"),
    ],
)
def test_bad_input_gets_one_message(cli, arguments, message):
    done = cli("evaluate", *arguments, "--json")
    assert done.code != 0
    assert done.out == ""
    assert message in done.err


def test_episodes_are_written_one_per_row(cli):
    options = ["--episodes", 3, "--seed", 5, "--per-episode", "each.csv", "--against", "alinea"]
    rows = json.loads(cli("evaluate", "paper", *options, "--json").out)["results"]
    written = list(csv.DictReader(Path("each.csv").read_text().splitlines()))
    assert [row["seed"] for row in written] == ["5", "6", "7"] * 4
    for row in rows:
        own = [e for e in written if (e["policy"], e["shield"]) == (row["policy"], row["shield"])]
        assert sum(float(e["integral_V"]) for e in own) / 3 == pytest.approx(row["integral_V"])


def test_a_csv_names_the_unit_of_each_score(cli):
    options = ["--env", "LWR/Merge-v0", "--episodes", 1, "--csv", "a.csv", "--per-episode", "b.csv"]
    table = cli("evaluate", "alinea", *options).out
    for name in ("a.csv", "b.csv"):
        row = next(csv.DictReader(Path(name).read_text(encoding="utf-8").splitlines()))
        units = [row[f"{key}_unit"] for key in ("longest_wait", "delay", "throughput", "distance")]
        assert units == ["h", "veh·h", "veh/h", "veh·km"]
        assert float(row["longest_wait"]) > 0
        assert f" {60 * float(row['longest_wait']):#.4g} " in table  # which is in minutes


def test_tables_and_help_fit_80_columns(cli, stored_run, monkeypatch):
    monkeypatch.setenv("COLUMNS", "80")
    long = shutil.copytree(stored_run, "a-long-name-for-a-run-" * 4)
    road = stored_run.parent / "road-format-1.toml"
    outputs = [
        cli("evaluate", "--help").out,
        cli("evaluate", long, "alinea", "--against", long, "--episodes", 3).out,
        cli("evaluate", "paper", "alinea", "--against", "paper", "--env", road).out,
    ]
    assert max(len(line) for out in outputs for line in out.splitlines()) <= 80
    assert "…" not in "".join(outputs)
    assert re.search(r"alinea \[1\].*\[1\] Not tuned", outputs[1], re.DOTALL)
    assert re.search(r"Kept \d+ of \d+ training starts", outputs[2])


def test_results_of_release_1_still_print(stored_run, capsys):
    rows = json.loads((stored_run / "result.json").read_text())["results"]
    print_table(score_table(rows, RunFolder(stored_run).read_run().scenario, "old"))
    assert f"{rows[0]['integral_V']:#.4g}" in capsys.readouterr().out


def test_an_env_from_a_users_module(cli, monkeypatch):
    monkeypatch.setattr(sys, "path", sys.path.copy())
    Path("my_envs.py").write_text(
        "import gymnasium as gym\n"
        "def jam():\n"
        "    return gym.wrappers.ClipAction(gym.make('LWR/Jam-v0'))\n"
        "gym.register('MyJam-v0', jam)\n"
    )
    done = [
        cli("evaluate", "paper", "--env", env, "--episodes", 1, "--json")
        for env in ("LWR/Jam-v0", "my_envs:jam", "my_envs:MyJam-v0")
    ]
    del gym.registry["MyJam-v0"]
    assert len({json.loads(one.out)["results"][0]["integral_V"] for one in done}) == 1
