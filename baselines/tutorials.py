"""Run the tutorials as they stand, each in an empty folder, and write their results into them.

What a snippet prints goes between the markers that follow it, and what it draws into the picture
that follows it. The picture of a report needs `chromium`.
"""

import ast
import contextlib
import io
import os
import re
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path
from typing import Any

from matplotlib.figure import Figure
from PIL import Image

from baselines.snippets import Snippet, snippets
from benchmarks.publish import IMAGES, ROOT, parser_of, publish
from lwr_gym.pictures import palette

TUTORIALS = ("first-agent", "shield", "metering-study")


def run_cell(code: str, names: dict[str, Any], picture: Path | None) -> str:
    """As a notebook does, which shows the value of the last line."""
    statements = ast.parse(code).body
    last = statements.pop() if isinstance(statements[-1], ast.Expr) else None
    with contextlib.redirect_stdout(io.StringIO()) as printed:
        exec(ast.unparse(ast.Module(statements, [])), names)
        value = eval(ast.unparse(last), names) if last else None
        if isinstance(value, Figure) and picture:
            palette.save(value, picture, dpi=90)
        elif value is not None:
            print(value)
    return printed.getvalue()


def run_commands(snippet: Snippet, picture: Path | None) -> str:
    printed = ""
    for words in snippet.commands():
        command = [str(Path(sys.executable).with_name("lwr-gym")), *words]
        printed += subprocess.check_output(command, text=True)
        if picture and "--report" in words:
            photograph(Path(words[words.index("--report") + 1]), picture)
        elif picture:
            shutil.copy(words[words.index("--plot") + 1], picture)
    return printed


def photograph(page: Path, picture: Path) -> None:
    """The top of a page, as a browser shows it."""
    browser = ["chromium", "--headless", "--hide-scrollbars", "--window-size=1100,1560"]
    browser += ["--no-sandbox"] * (os.geteuid() == 0)  # root cannot have one
    subprocess.run([*browser, "--screenshot=page.png", page.resolve().as_uri()], check=True)
    Image.open("page.png").convert("RGB").quantize(128).save(picture, optimize=True)


def abridged(printed: str) -> str:
    """Without the tables of scores after the one that counts the unsafe episodes."""
    paragraphs = re.sub(r"(?m) +$", "", printed.rstrip()).split("\n\n")
    tables = [n for n, text in enumerate(paragraphs) if "───" in text and "By ramp" not in text]
    if tables:
        last = next(index for index in tables if "episodes" in paragraphs[index])
        paragraphs[last + 1 : tables[-1] + 1] = ["… (further scores) …"]
    return "\n\n".join(paragraphs)


def run(page: str) -> None:
    names: dict[str, Any] = {"__name__": "tutorial"}
    for snippet in snippets(ROOT / "docs" / page):
        shown = re.search(r"\]\(\.\./images/(.*?)\)", snippet.following)
        picture = IMAGES / shown[1] if shown else None
        if snippet.file:
            Path(snippet.file).write_text(snippet.code, encoding="utf-8")
            continue
        if snippet.language == "python":
            printed = run_cell(snippet.code, names, picture)
        else:
            printed = run_commands(snippet, picture)
        if marker := re.search(r"<!-- (\S+) -->", snippet.following):
            publish(page, marker[1], f"```text\n{abridged(printed)}\n```")


if __name__ == "__main__":
    for name in parser_of(__doc__, TUTORIALS).parse_args().only:
        with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
            run(f"tutorials/{name}.md")
