"""Slips of the pen that would give another valid road."""

import warnings

import numpy as np
import pytest

from lwr_gym import Link, Peak, Scenario, Schedule, Sensors
from lwr_gym.stored.road_file import read_road
from lwr_gym.stored.settings import parse_settings


@pytest.mark.parametrize(
    "make",
    [
        lambda: Schedule([0, 1], [0.5, True]),
        lambda: Schedule([0, np.True_], [0.5, 0.2]),
        lambda: Peak(0.1, (0.2, True), 1, 1, 1),
        lambda: Sensors(positions=[0.5, True]),
        lambda: Scenario(cells=2, initial=[0.5, True]),
        lambda: parse_settings(["u_bar=true/2"]),
        lambda: parse_settings(["domain=[-true, 1]"]),
    ],
)
def test_true_is_no_number(make):
    with pytest.raises((TypeError, ValueError), match="must be a number, not True"):
        make()


def test_nor_is_it_in_a_scenario_file(stored_run, tmp_path):
    text = (stored_run.parent / "road-format-2.toml").read_text()
    (path := tmp_path / "a.toml").write_text(text.replace("positions = [", "positions = [true, "))
    with pytest.raises(ValueError, match=r"\[sensors\].*positions\[0\] must be a number, not True"):
        read_road(path)


def merge(node, side_end, out_start=None, **side):
    links = [
        Link("main", "west", node, 2, demand=0.1, metered=True),
        Link("side", "south", side_end, 2, demand=0.1, **side),
        Link("out", out_start or node, "east", 2),
    ]
    return Scenario(links=links, cell_length=1, u_bar=2)


@pytest.mark.parametrize("slip", ["mereg", "Merge", "merge ", "mege", "merrge", "marge", "emrge"])
def test_a_misspelt_node_that_makes_an_exit_is_named(slip):
    with pytest.warns(UserWarning, match=f"'side' ends at '{slip}'.*Did you mean 'merge'"):
        merge("merge", slip)


@pytest.mark.parametrize(
    ("node", "end", "keywords"),
    [
        ("merge", "merge", {}),
        ("merge", "mereg", {"downstream": 0}),  # the remedy
        ("j1", "j2", {}),
        ("A", "B", {}),
        ("ring_a", "ring_b", {}),
        ("merge", "merge2", {}),
        ("merge", "north", {}),
    ],
)
def test_an_exit_that_is_meant_gets_no_warning(node, end, keywords):
    with warnings.catch_warnings(action="error"):
        merge(node, end, **keywords)


def test_a_misspelt_node_that_breaks_the_network_gets_a_hint():
    with pytest.raises(ValueError, match="Is it the same as 'mereg'"):
        merge("merge", "merge", "mereg")
