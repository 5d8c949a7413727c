"""The manual's snippets run. Each page is one run in a scratch folder."""

import importlib
import re
import runpy
import shutil
import sys
from pathlib import Path

import numpy as np
import pytest
import typer

from baselines.snippets import snippets
from lwr_gym.cli import app
from lwr_gym.envs.tasks import TASKS, task_scenario
from lwr_gym.evaluation import tuning

ROOT = Path(__file__).parent.parent
DOCS = ROOT / "docs"
PAGES = [ROOT / "README.md", *sorted(DOCS.rglob("*.md"))]
NOTEBOOK = DOCS / "tutorials" / "first-agent.md"
SHORTER = {"train": ["--steps", 1], "sweep": ["--steps", 1], "evaluate": ["--episodes", 1]}
SHORTER["show"] = SHORTER["evaluate"]
STEPS = 30  # of an episode of a built-in task, in the commands that play hundreds
SIZES = re.compile(r"^((?:STEPS|EPISODES|LESSONS|UPDATES)\b[A-Z, ]*) = (.*)", re.MULTILINE)


def read(page):
    return page.read_text(encoding="utf-8")


def name_of(page):
    return page.relative_to(ROOT).as_posix()


def smaller(code):
    code = SIZES.sub(lambda line: f"{line[1]} = {re.sub(r'[0-9_]+', '1', line[2])}", code)
    return code.replace("RISK = 0.05", "RISK = 0.5")


def shortened(command):
    size = SHORTER.get(command[0], [])
    command = command + ["--set", "horizon=0.025"] * ("plant=sumo" in command)  # in hours
    if command[0] in ("train", "sweep", "stress") and (tasks := TASKS.keys() & set(command)):
        command += ["--set", f"horizon={STEPS * task_scenario(*tasks).control_interval}"]
    at = command.index(size[0]) if size and size[0] in command else len(command)
    return [*command[:at], *size, *command[at + 2 :]]


@pytest.mark.parametrize("page", [p for p in PAGES if any(snippets(p))], ids=name_of)
@pytest.mark.usefixtures("few_episodes", "sweep_in_process")
def test_snippets_run(page, cli, monkeypatch):
    for extra in ("stable_baselines3", "pandas", "pettingzoo", "libsumo", "sym_metanet"):
        if not importlib.util.find_spec(extra):
            pytest.skip(f"needs {extra}")
    monkeypatch.setattr(sys, "path", sys.path.copy())
    # A search scores its first candidate, and takes the others to be as good.
    score, first = tuning._Search.score, {}

    def score_once(search, options, screening=False):
        if search not in first:
            first[search] = score(search, options, screening)
        return first[search]

    monkeypatch.setattr(tuning._Search, "score", score_once)
    monkeypatch.setattr(
        tuning._Search,
        "scores",
        lambda search, options, *_: np.full(len(options), search.score(options[0])),
    )
    # The verdict on an untrained agent would wait for lower bounds.
    monkeypatch.setattr("lwr_gym.training.verdict.affordable_episodes", lambda scenario: 0)
    monkeypatch.setattr("lwr_gym.data.replay_fit.stages.STEPS", 2)
    if page.parent.name != "tutorials":  # those need no file of the project
        shutil.copytree(ROOT / "examples", "examples")
        shutil.copytree(ROOT / "baselines" / "agents", "baselines/agents")
    names = {"__name__": "snippet"}
    for snippet in snippets(page):
        if snippet.file:
            Path(snippet.file).write_text(snippet.code, encoding="utf-8")
        elif snippet.language == "bash":
            for command in snippet.commands():
                done = cli(*shortened(command))
                assert done.code == 0, f"{command}: {done.err}"
        else:
            if "import supersuit" in snippet.code:
                pytest.importorskip("supersuit")
            with monkeypatch.context() as script:  # which finds the modules beside it
                script.syspath_prepend(Path.cwd())
                exec(compile(smaller(snippet.code), page.name, "exec"), names)


def test_the_first_tutorial_runs_as_a_notebook(tmp_path):
    for extra in ("stable_baselines3", "jupytext", "latex2mathml", "docutils", "ipykernel"):
        pytest.importorskip(extra)
    nbclient = pytest.importorskip("nbclient")
    notebook = runpy.run_path(str(DOCS / "conf.py"))["as_notebook"](smaller(read(NOTEBOOK)))
    nbclient.execute(notebook, cwd=str(tmp_path))
    cells = [cell for cell in notebook.cells if cell.cell_type == "code"]
    assert [cell.source for cell in cells] == [smaller(s.code).strip() for s in snippets(NOTEBOOK)]
    outputs = [output for cell in cells for output in cell.outputs]
    warned = re.findall(r"Warning: (.*)", "".join(output.get("text", "") for output in outputs))
    assert all("agent is no better" in text for text in warned)  # it has hardly trained
    shown = [output.data for output in outputs if output.output_type == "execute_result"]
    assert ["image/png" in data for data in shown] == [True, False, True, True]
    assert "my agent" in shown[1]["text/html"]


@pytest.mark.parametrize("page", PAGES, ids=name_of)
def test_links_lead_somewhere(page):
    for path, anchor in re.findall(r"\]\(([\w./-]*)(?:#([\w-]+))?\)", read(page)):
        target = page.parent / path if path else page
        assert target.exists()
        if anchor:
            headings = re.findall(r"^#+ (.*)", read(target), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", h.lower()).replace(" ", "-") for h in headings]


def test_the_code_names_only_pages_that_exist():
    folders = ("lwr_gym", "baselines", "benchmarks")
    source = "\n".join(read(path) for folder in folders for path in (ROOT / folder).rglob("*.py"))
    pages = set(re.findall(r'(?:docs/|")([a-z][\w/-]*\.md)', source))
    assert len(pages) > 10
    assert {page for page in pages if not (DOCS / page).exists()} == set()


@pytest.mark.parametrize("part", ["", ".flux", ".data", ".sb3", ".multi_agent", ".differentiable"])
def test_the_reference_lists_every_public_name(part):
    module = pytest.importorskip(f"lwr_gym{part}", exc_type=ImportError)
    listed = re.findall(r"(?m)^- `(.*)`$", read(DOCS / "reference" / "api.md"))
    assert {f"{module.__name__}.{name}" for name in module.__all__} <= {*listed, "lwr_gym.flux"}


def test_the_reference_lists_every_command():
    listed = re.findall(r"(?m)^## lwr-gym (.*)", read(DOCS / "reference" / "commands.md"))
    assert sorted(listed) == sorted(typer.main.get_command(app).commands)
