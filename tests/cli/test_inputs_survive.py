"""No output of a command overwrites an input, or another output."""

import os
import shutil
import sys
from pathlib import Path

import pytest
from sumo_files import ROAD, TRAFFIC, write

from lwr_gym.evaluation.comparison import Comparison

pytest.importorskip("pandas")
pytestmark = pytest.mark.filterwarnings("ignore:Chosen for", "ignore:an Incident")

FIXTURES = Path(__file__).parents[1] / "fixtures"
ON_ROAD = "evaluate open --episodes 1 --env corridor.toml"
# A command up to its last output, a name that this output can have, and an input.
CLASHES = [
    (f"{ON_ROAD} --csv", "a.csv", "counts.csv"),
    (f"{ON_ROAD} --per-episode", "a.csv", "corridor.toml"),
    (f"{ON_ROAD} --plot", "a.png", "counts.csv"),
    ("evaluate open --env LWR/Road-v0 --set scenario='corridor.toml' --csv", "a.csv", "counts.csv"),
    ("evaluate open --env own:road --csv", "a.csv", "counts.csv"),
    ("evaluate open --env own:road --csv", "a.csv", "own.py"),
    ("evaluate own:hold --csv", "a.csv", "own.py"),
    ("evaluate run --csv", "a.csv", "run/policy.npz"),
    ("evaluate run --plot", "a.png", "run/learning_curve.png"),
    ("evaluate paper --against run --per-episode", "a.csv", "run/result.json"),
    ("stress open --env corridor.toml --csv", "a.csv", "counts.csv"),
    ("show corridor.toml --plot", "a.png", "counts.csv"),
    ("calibrate counts.csv stations.csv --force --out", "a.toml", "stations.csv"),
    ("calibrate counts.csv --plot", "a.png", "counts.csv"),
    ("import a.net.xml a.rou.xml --force --out", "a.toml", "a.net.xml"),
    ("import a.net.xml a.rou.xml --force --plot", "a.png", "a.rou.xml"),
]


@pytest.fixture
def refused(cli, tmp_path, monkeypatch):
    """Runs a command among inputs of every kind. It must fail, and change no file."""
    shutil.copytree(FIXTURES / "roads-format-3", tmp_path, dirs_exist_ok=True)
    shutil.copytree(FIXTURES / "run-format-1", "run")
    write(tmp_path, ROAD, *TRAFFIC)
    Path("stations.csv").write_text("station,km\nA,0\nB,1\n")
    Path("own.py").write_text(
        "import gymnasium as gym\n"
        "def hold(observation): return 0.0\n"
        "def road(): return gym.make('LWR/Road-v0', scenario='corridor.toml')\n"
    )
    monkeypatch.setattr(sys, "path", sys.path.copy())
    monkeypatch.setattr(sys, "dont_write_bytecode", True)
    monkeypatch.setattr(Comparison, "run", lambda *_, **__: pytest.fail("the work began"))

    def contents():
        return {path: path.read_bytes() for path in tmp_path.rglob("*") if path.is_file()}

    def run(command):
        before, done = contents(), cli(*command.split())
        assert (done.code, done.out) == (1, "")
        assert contents() == before
        return done.err

    yield run
    sys.modules.pop("own", None)


@pytest.mark.parametrize(("command", "output", "victim"), CLASHES)
def test_an_input_is_found_under_each_of_its_names(refused, command, output, victim):
    for link in (os.symlink, os.link):
        link(victim, output)
        assert f"{output} would overwrite " in (message := refused(f"{command} {output}"))
        assert f"{victim}, an input" in message
        os.unlink(output)
    if "--plot" not in command or victim.endswith(".png"):
        os.symlink(".", "here")
        for name in (victim, Path(victim).absolute(), f"here/{victim}", f"new/../{victim}"):
            assert "would overwrite" in refused(f"{command} {name}")


def test_an_input_that_is_a_link_keeps_the_file_behind_it(refused):
    Path("counts.csv").rename("real.csv")
    os.symlink("real.csv", "counts.csv")
    assert "--csv real.csv would overwrite counts.csv" in refused(f"{ON_ROAD} --csv real.csv")


def test_the_map_that_import_adds_is_an_output_too(refused):
    os.symlink("a.net.xml", "b.png")
    assert "b.png would overwrite a.net.xml" in refused("import a.net.xml --force --out b.toml")


def test_a_file_that_a_run_has_yet_to_write_is_kept_free(refused):
    os.unlink("run/result.json")
    assert "would overwrite" in refused("evaluate run --csv run/result.json")


@pytest.mark.parametrize(
    "command",
    [
        "evaluate paper --csv a.toml --plot a.png",
        "calibrate counts.csv --force --out a.toml --plot a.png",
        "import a.net.xml --force --out a.toml",
    ],
)
def test_two_outputs_are_two_files(refused, command):
    os.symlink("a.toml", "a.png")
    assert "a file of its own" in refused(command)
    os.unlink("a.png")
    Path("a.toml").touch()
    os.link("a.toml", "a.png")
    assert "a file of its own" in refused(command)


@pytest.mark.parametrize("out", ["corridor.toml", "counts.csv", ".", "run"])
def test_a_run_starts_only_where_nothing_is(refused, out):
    assert "never overwritten" in refused(f"train --env corridor.toml --out {out}")


def test_other_files_in_a_run_folder_are_replaced_and_a_command_forgets_the_last(cli, stored_run):
    shutil.copytree(stored_run, "run")
    for episodes in (2, 1):
        assert (
            cli("evaluate", "run", "--episodes", episodes, "--per-episode", "run/a.csv").code == 0
        )
    assert len(Path("run/a.csv").read_text().splitlines()) == 3
    assert cli("evaluate", "paper", "--episodes", 1, "--csv", "run/result.json").code == 0
