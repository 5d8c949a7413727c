"""Imports of random networks and route files, against SUMO's runs of the same files.

`tests/random_sumo.py` draws the files and judges each import.

Needs the sumo extra.
"""

import argparse
import tempfile
from itertools import count

import numpy as np
from random_sumo import InvalidFiles, Verdict, judge

from benchmarks.publish import publish, table

OUTCOMES = {
    "agrees": "agree within 3%",
    "scatter": "differ by more, but not beyond the scatter of SUMO's own draws",
    "rounding": "differ in time, by as much as the report warns that it rounded",
    "named": "differ because of something that the report names as not used",
    "choice": "differ because SUMO chose another route, as the report warns that it may",
    "refused": "are refused as no motorway",
    "silent": "**differ, and the report does not say why**",
}


def summary(verdicts: list[Verdict]) -> str:
    rows = []
    for outcome, words in OUTCOMES.items():
        own = [verdict for verdict in verdicts if verdict.outcome == outcome]
        errors = np.abs([verdict.errors for verdict in own if verdict.errors]).reshape(-1, 3)
        spans = [f"{np.median(e):.1%}, {e.max():.1%}" if len(e) else "" for e in errors.T]
        rows.append([words, len(own), *spans])
    header = [
        "imports that",
        "number",
        "error of a source: median, largest",
        "of a share",
        "of time",
    ]
    planted = sum(verdict.unmodelled is not None for verdict in verdicts)
    false_alarms = sum(verdict.false_alarms > 0 for verdict in verdicts)
    return (
        f"{table(header, rows)}\n\nOf these {len(verdicts)}, {planted} hold something that is not "
        f"modelled. The reports of {false_alarms} name such a thing that their files lack."
    )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--first", type=int, default=1000, help="the first seed")
    parser.add_argument("--cases", type=int, default=200)
    arguments, verdicts = parser.parse_args(), list[Verdict]()
    seeds = count(arguments.first)
    while len(verdicts) < arguments.cases:
        with tempfile.TemporaryDirectory() as folder:
            try:
                verdicts.append(judge(seed := next(seeds), folder))
                print(seed, *verdicts[-1], flush=True)
            except InvalidFiles as error:  # such as a lorry's route over a lane that it may not use
                print(seed, "is skipped:", error)
    publish("reference/import.md", "agreement", summary(verdicts))
