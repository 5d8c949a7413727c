"""Results show themselves, in a terminal and in a notebook."""

import copy
import io
import json
import pickle
import re
import sys
from pathlib import Path
from xml.etree import ElementTree

import gymnasium as gym
import numpy as np
import pytest

import lwr_gym
from lwr_gym import extras
from lwr_gym.envs.tasks import TASKS, make_scenario

LABEL = r"<b>$x^$[red]\(y"
EXAMPLES = Path(__file__).parents[2] / "examples"
SHORT = {"episodes": 3, "horizon": 0.5, "u_bar": 130}


@pytest.fixture(scope="module")
def scored():
    return lwr_gym.evaluate({LABEL: "alinea", "open": "open"}, "LWR/Corridor-v0", **SHORT)


@pytest.fixture
def rows(scored):
    return copy.deepcopy(scored)


def test_it_is_still_a_list_of_dicts(rows):
    plain = json.loads(json.dumps(rows))
    assert isinstance(rows, list)
    assert (rows, rows[1:], rows[-1], type(rows)(plain)) == (plain, plain[1:], plain[-1], plain)
    for twin in (rows.copy(), rows[:], copy.copy(rows), pickle.loads(pickle.dumps(rows))):
        assert (twin, repr(twin)) == (rows, str(rows))


def test_it_prints_what_the_command_prints(cli, monkeypatch):
    monkeypatch.setattr("time.perf_counter", lambda: 0.0)
    printed = cli("evaluate", "paper", "--episodes", 2, "--against", "constant").out
    rows = lwr_gym.evaluate("paper", episodes=2, against="constant")
    assert str(rows).splitlines() == [line.rstrip() for line in printed.splitlines()]


def test_it_prints_where_there_is_only_ascii(rows, monkeypatch):
    monkeypatch.setattr(sys, "stdout", io.TextIOWrapper(io.BytesIO(), "ascii"))
    assert str(rows).isascii()
    assert f"{rows[0]['time_cost']:.1f}" in str(rows)


def test_a_label_stays_text(rows):
    page = ElementTree.fromstring(rows._repr_html_())
    cells = ["".join(cell.itertext()) for cell in page.find(".//tbody/tr")]
    assert cells[0].startswith(LABEL)
    assert all(cell in str(rows) for cell in cells)
    assert all(len(text) == 1 for text in page.itertext() if {"$", "\\"} & set(text))
    assert all(note["text"] in "".join(page.itertext()) for note in rows[0]["notes"])
    assert rows.plot()._repr_png_().startswith(b"\x89PNG")  # as mathematics, it would not parse


def test_notes_follow_their_rows(rows):
    assert "Not tuned" in str(rows[::2])
    assert "Not tuned" not in str(rows[1::2])
    rows.sort(key=lambda row: row["policy"] != "open")
    rows[0] |= {"policy": "today", "ratio": "mine"}
    (mark,) = re.findall(r"^\[(\d)\] Not tuned", str(rows), re.MULTILINE)
    marked = re.findall(r"^(\S+) \[([\d,]+)\] ", str(rows), re.MULTILINE)
    assert {label for label, marks in marked if mark in marks.split(",")} == {LABEL}
    assert "\ntoday " in str(rows)


@pytest.mark.parametrize(
    "change",
    [
        lambda rows: rows.clear(),
        lambda rows: rows.append(None),
        lambda rows: rows.extend(lwr_gym.evaluate("constant", episodes=1)),
        lambda rows: rows[0].update(delay=np.ones(2)),
        lambda rows: rows[0].pop("policy"),
        lambda rows: rows[0]["notes"].pop(),
    ],
)
def test_changed_rows_print_as_a_plain_list(rows, change):
    change(rows)
    assert (repr(rows), rows._repr_html_()) == (repr(list(rows)), None)
    with pytest.raises(ValueError, match="one call of evaluate"):
        rows.plot()


def test_the_picture_has_each_mean_and_interval(rows):
    axes = rows.plot().axes[0]
    drawn = {tuple(line.get_xdata()) for line in axes.lines}
    ends = {(row["time_cost_low"], row["time_cost_high"]) for row in rows}
    assert drawn == ends | {(row["time_cost"],) for row in rows}
    assert "veh·h" in axes.get_xlabel()
    assert axes.get_yticklabels()[0].get_text().endswith(", untuned")


def test_to_pandas(rows, monkeypatch):
    pytest.importorskip("pandas")
    frame = rows.to_pandas()
    assert frame["delay"].tolist() == [row["delay"] for row in rows]
    assert "Not tuned" in frame["notes"][0]
    assert frame.attrs["units"]["delay"] == "veh·h"
    monkeypatch.setattr(extras, "find_spec", lambda name: None)
    with pytest.raises(ImportError, match=r"lwr-gym\[data\]: pandas"):
        rows.to_pandas()


def test_a_rollout_draws_the_episode_asked_for(tmp_path):
    def make(**keywords):
        return gym.wrappers.TimeLimit(gym.make("LWR/Ramp-v0", **keywords), 20)

    run = lwr_gym.rollout("paper", make, episodes=2, seed=5, record=True)
    axes = run.plot(tmp_path / "run.svg", episode=1).axes[0]
    np.testing.assert_array_equal(
        axes.images[0].get_array()[:, :20], run.traces["density"][1, :20].T
    )
    assert axes.get_title().startswith("paper, seed 6")
    assert axes.get_title().endswith("of 20 steps")
    assert (tmp_path / "run.svg").exists()
    assert f"{run.summary()['integral_V']:.4g}" in repr(run)
    with pytest.raises(ValueError, match="record=True"):
        lwr_gym.rollout("paper", episodes=1).plot()


def test_each_task_has_a_short_summary_of_its_own():
    texts = {repr(make_scenario(task, plant="lwr")) for task in TASKS}
    assert len(texts) == len(TASKS)
    assert max(text.count("\n") for text in texts) < 15


def test_a_summary_counts_long_lists():
    demand = lwr_gym.Schedule(range(500), range(500))
    road = make_scenario("LWR/Corridor-v0", demand=demand, noise=0.5)
    text = repr(road.override(u_star=np.linspace(10, 20, road.cells), objective="V"))
    for words in ("500 values up to 499", f"({road.cells} values)", "3 ramp meters", "noise=0.5"):
        assert words in text


@pytest.mark.parametrize(("least_B", "words"), [(1.0, "shield_margin=0.1."), (-1.0, "No margin")])
def test_a_certificate_opens_with_its_verdict(least_B, words):
    found = lwr_gym.certify(lambda margin, seed: least_B, risk=0.3, margins=[0.1], threads=1)
    assert words in repr(found).splitlines()[0]


def test_a_calibration_is_summed_up():
    calibrate = pytest.importorskip("lwr_gym.data", exc_type=ImportError).calibrate
    found = calibrate(EXAMPLES / "simulated-detectors.csv")
    assert f"{found.flux.capacity:,.0f} veh/h" in repr(found)
    assert repr(found).count("\n") < 10


NOTEBOOK = """
import sys, lwr_gym
from lwr_gym.evaluation.playing import progress
progress._PATIENCE = 0
rows = lwr_gym.evaluate("constant", episodes=1)
rows
---
rows.plot()
---
"matplotlib.pyplot" in sys.modules
"""


def test_a_fresh_notebook_shows_each_result_once_and_nothing_else(monkeypatch):
    client, nbformat = (pytest.importorskip(name) for name in ("nbclient", "nbformat"))
    monkeypatch.setenv("LWR_GYM_QUIET", "1")
    cells = [nbformat.v4.new_code_cell(code) for code in NOTEBOOK.split("---")]
    client.execute(nbformat.v4.new_notebook(cells=cells))
    (bar, table), (picture,), (pyplot,) = ([out.get("data") for out in c.outputs] for c in cells)
    assert bar == {"text/plain": ""}
    assert table["text/plain"].startswith("LWR/Ramp-v0, seed 0")
    assert "<table" in table["text/html"]
    assert "image/png" in picture
    assert pyplot == {"text/plain": "False"}
