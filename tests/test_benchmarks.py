import ast
import importlib
import json
import re
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]
MODULES = sorted([*ROOT.glob("benchmarks/[!_]*.py"), *ROOT.glob("baselines/[!_]*.py")])


def benchmarks(*words, cwd=ROOT):
    command = [sys.executable, "-m", "benchmarks", *words]
    return subprocess.run(command, cwd=cwd, capture_output=True, text=True)


def test_every_script_imports(monkeypatch):
    for extra in ("pandas", "stable_baselines3"):
        pytest.importorskip(extra)
    monkeypatch.syspath_prepend(ROOT)
    for path in MODULES:
        assert importlib.import_module(f"{path.parent.name}.{path.stem}").__doc__, path


def test_every_module_is_listed_or_serves_another():
    known = {f"benchmarks.{name}" for name in re.findall(r"(?m)^(\w+): ", benchmarks().stdout)}
    timed = json.loads((ROOT / "benchmarks" / "durations.json").read_text("utf-8"))
    assert {f"benchmarks.{name}" for name in timed} <= known
    table = (ROOT / "docs" / "code.md").read_text("utf-8").partition("| script, in this order")[2]
    known |= {f"baselines.{name}" for name in re.findall(r"`(\w+)`", table)}
    for path in MODULES:
        for node in ast.walk(ast.parse(path.read_text("utf-8"))):
            if isinstance(node, ast.ImportFrom):
                known |= {node.module, *(f"{node.module}.{name.name}" for name in node.names)}
    assert {f"{path.parent.name}.{path.stem}" for path in MODULES} <= known


def test_every_benchmark_says_how_long_it_takes():
    listed = dict(re.findall(r"(?m)^(\w+): (.*)", benchmarks().stdout))
    assert "safety" in listed
    untimed = [name for name, text in listed.items() if not re.match(r"(took|about) [1-9]", text)]
    assert not untimed, "run these whole, or estimate them in benchmarks/durations.json"


def test_only_a_whole_run_that_succeeds_is_timed(tmp_path):
    folder = tmp_path / "benchmarks"
    folder.mkdir()
    for name in ("__init__.py", "__main__.py"):
        shutil.copy(ROOT / "benchmarks" / name, folder)
    estimates = {"fine": {"seconds": 1500, "estimated_from": "a part"}}
    (folder / "durations.json").write_text(json.dumps(estimates))
    for name, body in {"fine": "print(sys.argv[1:])", "broken": "sys.exit(3)"}.items():
        script = f'"""Is {name}.\n\nNeeds luck."""\nimport sys\nif __name__ == "__main__": {body}'
        (folder / f"{name}.py").write_text(script)
    assert benchmarks("fine", "--only", "broken", cwd=tmp_path).stdout == "['--only', 'broken']\n"
    estimated = "fine: about 25 min, estimated from a part\n    Is fine.\n    Needs luck."
    assert estimated in benchmarks(cwd=tmp_path).stdout
    assert benchmarks("broken", "fine", cwd=tmp_path).stderr == "Failed: broken\n"
    assert re.search(r"(?s)broken: not timed.*fine: took \d+ s", benchmarks(cwd=tmp_path).stdout)
    assert "Choose from broken, fine" in benchmarks("fin", cwd=tmp_path).stderr
    assert "name only one" in benchmarks("fine", "broken", "--only", cwd=tmp_path).stderr
