"""The manual's snippets run. Each page is one run in a scratch folder."""

import re
import shlex
import shutil
import sys
from pathlib import Path

import pytest

ROOT = Path(__file__).parent.parent
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
BLOCK = re.compile(r"^```(python|bash)\n(.*?)^```", re.MULTILINE | re.DOTALL)
SHORTER = {"train": ["--steps", 1], "sweep": ["--steps", 1], "evaluate": ["--episodes", 1]}
SHORTER["show"] = SHORTER["evaluate"]
SIZES = re.compile(r"^((?:STEPS|EPISODES|LESSONS|UPDATES)\b[A-Z, ]*) = (.*)", re.MULTILINE)


def read(page):
    return page.read_text(encoding="utf-8")


def snippets(page):
    """Python blocks, with their sizes cut to 1, and the `lwr-gym` lines of shell blocks."""
    for language, code in BLOCK.findall(read(page)):
        if language == "python":
            yield SIZES.sub(lambda line: f"{line[1]} = {re.sub(r'[0-9_]+', '1', line[2])}", code)
        else:
            lines = code.replace("\\\n", " ").splitlines()
            words = (shlex.split(line, comments=True) for line in lines)
            yield from (line[1:] for line in words if line[:1] == ["lwr-gym"])


def shortened(command):
    size = SHORTER.get(command[0], [])
    command = command + ["--set", "horizon=0.025"] * ("plant=sumo" in command)  # in hours
    at = command.index(size[0]) if size and size[0] in command else len(command)
    return [*command[:at], *size, *command[at + 2 :]]


@pytest.mark.parametrize("page", [p for p in PAGES if any(snippets(p))], ids=lambda p: p.name)
@pytest.mark.usefixtures("few_episodes", "sweep_in_process")
def test_snippets_run(page, cli, monkeypatch):
    pytest.importorskip("stable_baselines3")
    monkeypatch.setattr(sys, "path", sys.path.copy())
    for folder in ("examples", "baselines/agents"):
        shutil.copytree(ROOT / folder, folder)
    names = {"__name__": "snippet"}
    for snippet in snippets(page):
        if isinstance(snippet, list):
            done = cli(*shortened(snippet))
            assert done.code == 0, f"{snippet}: {done.err}"
        elif file := re.match(r"# (\w+\.py)\n", snippet):
            Path(file[1]).write_text(snippet, encoding="utf-8")
        else:
            if "import supersuit" in snippet:
                pytest.importorskip("supersuit")
            exec(compile(snippet, page.name, "exec"), names)


@pytest.mark.parametrize("page", PAGES, ids=lambda p: p.name)
def test_links_lead_somewhere(page):
    for path, anchor in re.findall(r"\]\(([\w./-]*)(?:#([\w-]+))?\)", read(page)):
        target = page.parent / path if path else page
        assert target.exists()
        if anchor:
            headings = re.findall(r"^#+ (.*)", read(target), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", h.lower()).replace(" ", "-") for h in headings]
