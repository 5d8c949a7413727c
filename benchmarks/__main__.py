"""python -m benchmarks [NAME ...] [ARGUMENT ...]

Without a name, list the benchmarks. Further arguments go to the one that is named; try --help.
"""

import ast
import datetime
import itertools
import json
import os
import subprocess
import sys
import textwrap
import time
from pathlib import Path
from typing import Any

FOLDER = Path(__file__).resolve().parent


def scripts() -> dict[str, list[str]]:
    """The paragraphs of each one's docstring. None is imported: it may need what is missing."""
    found = {}
    for path in sorted(FOLDER.glob("[!_]*.py")):
        source = path.read_text(encoding="utf-8")
        if 'if __name__ == "__main__":' in source:
            found[path.stem] = (ast.get_docstring(ast.parse(source)) or "").split("\n\n")
    return found


def durations() -> dict[str, dict[str, Any]]:
    return json.loads((FOLDER / "durations.json").read_text(encoding="utf-8"))


def time_taken(entry: dict[str, Any]) -> str:
    seconds = entry["seconds"]
    length = f"{seconds:.0f} s" if seconds < 120 else f"{seconds / 60:.0f} min"
    if basis := entry.get("estimated_from"):
        return f"about {length}, estimated from {basis}"
    return f"took {length} on {entry['cores']} cores, {entry['date']}"


def describe(name: str, paragraphs: list[str]) -> str:
    entry = durations().get(name)
    taken = time_taken(entry) if entry else "not timed yet"
    needs = [text for text in paragraphs if text.startswith("Needs")] or ["Needs no extra."]
    lines = (textwrap.fill(text, 96) for text in [paragraphs[0], *needs])
    return f"{name}: {taken}\n" + textwrap.indent("\n".join(lines), "    ")


def run(name: str, arguments: list[str]) -> bool:
    """Whether it succeeded. A flag changes the work, so only a run without any is recorded."""
    began = time.perf_counter()
    command = [sys.executable, "-m", f"{FOLDER.name}.{name}", *arguments]
    if subprocess.run(command).returncode:
        return False
    if not any(argument.startswith("-") for argument in arguments):
        seconds, today = round(time.perf_counter() - began, 1), str(datetime.date.today())
        known = durations() | {name: {"seconds": seconds, "cores": os.cpu_count(), "date": today}}
        text = json.dumps(dict(sorted(known.items())), indent=2)
        (FOLDER / "durations.json").write_text(f"{text}\n", encoding="utf-8")
    return True


def main(words: list[str]) -> None:
    known = scripts()
    names = list(itertools.takewhile(known.__contains__, words))
    arguments = words[len(names) :]
    if words in ([], ["-h"], ["--help"]):
        print(__doc__, *itertools.starmap(describe, known.items()), sep="\n")
    elif not names:
        sys.exit(f"There is no benchmark {words[0]!r}. Choose from {', '.join(known)}.")
    elif arguments and len(names) > 1:
        sys.exit(f"{arguments[0]!r} is no benchmark. To pass arguments, name only one.")
    elif failed := [name for name in names if not run(name, arguments)]:
        sys.exit(f"Failed: {', '.join(failed)}")


if __name__ == "__main__":
    main(sys.argv[1:])
