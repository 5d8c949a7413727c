"""Writing measured tables into the docs, so that each figure stands once."""

import argparse
import os
import platform
import re
from collections.abc import Collection, Iterable, Sequence
from importlib.metadata import version
from pathlib import Path

from benchmarks import ROOT
from lwr_gym.files import write_atomically

IMAGES = ROOT / "docs" / "images"
LEARNING_TASKS = ("Ramp", "Jam", "Exit")
UNCERTAIN_TASKS = ("RampUncertain", "JamUncertain")
MOTORWAY_TASKS = ("Merge", "Beltway", "Interchange")
UNKNOWN_TASKS = ("CorridorUncertain", "MergeUncertain")  # motorways that differ from the model
TIGHT_TASKS = ("RampTight", "MergeTight", "BeltwayTight")
PAPER_TASKS = ("Greenshields", "Sextic", "Greenberg")


def env_id(task: str) -> str:
    return f"LWR/{task}-v0"


def parser_of(description: str | None, parts: Collection[str]) -> argparse.ArgumentParser:
    """For a script whose parts can be run alone."""
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("--only", choices=parts, nargs="+", default=parts)
    return parser


def table(header: Sequence[str], rows: Iterable[Sequence[object]]) -> str:
    lines = [header, ["---"] * len(header), *rows]
    return "\n".join("| " + " | ".join(map(str, line)) + " |" for line in lines)


def publish(page: str, section: str, text: str) -> None:
    """Print `text`, and put it between the page's two markers for this section."""
    print(f"\n{text}", flush=True)
    path = ROOT / "docs" / page
    opening, closing = f"<!-- {section} -->", f"<!-- /{section} -->"
    before, found, rest = path.read_text(encoding="utf-8").partition(opening)
    if not found or closing not in rest:
        raise ValueError(f"{path} lacks the markers {opening} and {closing}")
    after = rest.partition(closing)[2]
    write_atomically(path, f"{before}{opening}\n{text}\n{closing}{after}".encode())


def machine(*packages: str) -> str:
    cpuinfo = Path("/proc/cpuinfo")
    model = re.search(r"model name\s*: (.*)", cpuinfo.read_text()) if cpuinfo.exists() else None
    versions = ", ".join(f"{name} {version(name)}" for name in ("numba", "gymnasium", *packages))
    return (
        f"Measured on {os.cpu_count()} cores of {model[1] if model else platform.machine()}, "
        f"with Python {platform.python_version()}, {versions}."
    )
