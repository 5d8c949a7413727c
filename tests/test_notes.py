import ast
import csv
import json
import pickle
import re
import warnings
from pathlib import Path

import pytest

import lwr_gym
from lwr_gym import Link, OnRamp, Scenario
from lwr_gym.cli import main
from lwr_gym.notes import Facts, warn
from lwr_gym.scenario.notes import scenario_notes
from lwr_gym.stored.values import from_json, to_json

PACKAGE = Path(lwr_gym.__file__).parent
NODES = [
    (path.relative_to(PACKAGE).as_posix(), node)
    for path in PACKAGE.rglob("*.py")
    for node in ast.walk(ast.parse(path.read_text("utf-8")))
    if isinstance(node, ast.Call | ast.ImportFrom)
]
CALLS = [(file, node) for file, node in NODES if isinstance(node, ast.Call)]
SMALL = {"cells": 10, "horizon": 0.15}
ROAD = """format = 3
[flux]
model = "greenshields"
free_flow_speed = 100
jam_density = 120
[road]
length = 2
lanes = 2
cells = 4
[ends]
demand = { file = "counts.csv", column = "Main", unit = "veh/h" }
[episodes]
duration_s = 3600
"""


def test_only_a_note_becomes_a_warning():
    files = [file for file, call in CALLS if ast.unparse(call.func).startswith("warnings.warn")]
    assert files == ["notes.py"]
    assert not [file for file, node in NODES if getattr(node, "module", None) == "warnings"]


def test_the_manual_lists_each_kind_with_its_facts():
    made = {}
    for _, call in CALLS:
        named = re.fullmatch(r"note|warn|.*notes\.add", ast.unparse(call.func))
        if named and len(call.args) > 1 and isinstance(call.args[0], ast.Constant):
            facts = {keyword.arg for keyword in call.keywords} - {None, "stacklevel"}
            made.setdefault(call.args[0].value, set()).update(facts)
    page = (Path(__file__).parents[1] / "docs/reference/scores.md").read_text("utf-8")
    rows = re.findall(r"^\| `(\w+)` \|.*\|(.*)\|$", page.split("\n## Notes\n")[1], re.MULTILINE)
    listed = {kind: set(re.findall(r"`(\w+)`", facts)) for kind, facts in rows if kind != "kind"}
    assert listed.keys() == made.keys()
    assert not {kind: facts for kind, facts in made.items() if facts - listed[kind]}
    assert set().union(*listed.values()) == Facts.__optional_keys__


def test_a_warning_carries_its_note_and_blames_its_caller():
    with pytest.warns(UserWarning, match="^Some text$") as caught:
        made = warn("unsafe", "Some text", episodes=2)
    assert (type(made), made) == (dict, {"kind": "unsafe", "text": "Some text", "episodes": 2})
    assert (caught[0].filename, pickle.loads(pickle.dumps(caught[0].message)).note) == (
        __file__,
        made,
    )


def misspelt():
    links = [
        Link("a", "west", "merge", 1, demand=0.1, metered=True),
        Link("b", "south", "mrege", 1, demand=0.1),
        Link("c", "merge", "east", 1),
    ]
    return Scenario(links=links, cell_length=0.5, initial=0.0, horizon=0.15)


@pytest.mark.parametrize(
    ("kind", "make"),
    [
        ("bound_changed", lambda: Scenario(**SMALL).override(lanes=2)),
        ("no_effect", lambda: Scenario(**SMALL, demand=0.1).override(upstream=0.2)),
        ("stray_exit", misspelt),
        ("unqueued", lambda: Scenario(**SMALL, objective="time_spent")),
        (
            "unqueued",
            lambda: Scenario(**SMALL, objective="time_spent", demand=0.1, ramps=[OnRamp(0, 0.1)]),
        ),
    ],
)
def test_what_a_scenario_warns_of_stands_once_in_each_row(kind, make):
    with warnings.catch_warnings(record=True, action="always") as caught:
        rows = lwr_gym.evaluate(["open"], scenario := make(), episodes=1)
        stored = scenario_notes(from_json(json.loads(json.dumps(to_json(scenario)))))
    said = next(one.message.note for one in caught if one.message.note["kind"] == kind)
    for notes in (rows[0]["notes"], rows[1]["notes"], stored):
        assert [note for note in notes if note["kind"] == kind] == [said]


@pytest.mark.filterwarnings("ignore::UserWarning")
def test_a_note_on_an_override_ends_with_its_cause():
    wide = Scenario(**SMALL, demand=0.1).override(lanes=2, upstream=0.2)
    assert list(dict(wide.override(horizon=0.3).remarks)) == ["no_effect", "bound_changed"]
    assert not wide.override(u_bar=0.5, demand=None).remarks
    wider = wide.override(lanes=4)
    (text,) = (note["text"] for note in scenario_notes(wider) if note["kind"] == "bound_changed")
    assert f"density of {wider.bound_density:.4g}," in text


def test_a_gap_in_the_counts_stands_in_the_table_the_json_and_the_csv(
    tmp_path, monkeypatch, capsys
):
    monkeypatch.chdir(tmp_path)
    Path("counts.csv").write_text("Time,Main\n07:00,900\n07:15,\n07:30,1100\n07:45,1000\n")
    Path("road.toml").write_text(ROAD)
    printed = []
    for flags in (["--csv", "scores.csv"], ["--json"]):
        with (
            warnings.catch_warnings(record=True, action="always") as caught,
            pytest.raises(SystemExit, match="0"),
        ):
            main(["evaluate", "open", "--env", "road.toml", "--episodes", "1", *flags])
        printed.append(capsys.readouterr().out)
    (gap,) = (one.message.note for one in caught if "has no value" in str(one.message))
    assert " ".join(printed[0].split()).count(gap["text"]) == 1
    assert [row["notes"].count(gap) for row in json.loads(printed[1])["results"]] == [1, 1]
    rows = csv.DictReader(Path("scores.csv").read_text("utf-8").splitlines())
    assert [row["notes"].count(gap["text"]) for row in rows] == [1, 1]
