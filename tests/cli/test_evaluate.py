import csv
import json
import shutil
from pathlib import Path

import pytest
from matplotlib.image import imread


def test_a_mix_of_policies_as_json_csv_and_a_picture(cli, stored_run):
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
        (["paper", "--plot", "first.gif"], "--plot"),
        (["paper:alpha=-1"], "alpha"),
        (["math:sqrt", "--episodes", "1"], "the policy sqrt raised"),
    ],
)
def test_bad_input_gets_one_message(cli, arguments, message):
    done = cli("evaluate", *arguments, "--json")
    assert done.code != 0
    assert done.out == ""
    assert message in done.err
