"""Means and intervals over the training seeds of a sweep."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from lwr_gym.evaluation.comparison import rollout
from lwr_gym.evaluation.reports.rows import Row
from lwr_gym.evaluation.scoring.scores import PROMINENT, SCORES, main_score
from lwr_gym.evaluation.scoring.statistics import estimate
from lwr_gym.notes import note
from lwr_gym.scenario import Scenario
from lwr_gym.stored.run_folder import Run, RunFolder
from lwr_gym.training.runs import verdicts


def summarise(folders: Sequence[Path]) -> list[tuple[Scenario, list[Row]]]:
    """For each env its scenario, and a row per algorithm and shield, behind that shield."""
    envs: dict[str, dict[Any, dict[Path, Run]]] = {}
    for path in folders:
        run = RunFolder(path).read_run()
        envs.setdefault(run.env, {}).setdefault((run.algo, run.scenario.shield), {})[path] = run
    tables = []
    for groups in envs.values():
        first = next(run for runs in groups.values() for run in runs.values())
        tables.append((first.scenario, [_over_seeds(runs) for runs in groups.values()]))
    return tables


def _over_seeds(runs: dict[Path, Run]) -> Row:
    run = next(iter(runs.values()))
    shield, seed, episodes = run.scenario.shield, run.test_seeds["first"], run.test_seeds["count"]
    tests = [rollout(path, seed=seed, episodes=episodes, shield=shield) for path in runs]
    row: Row = {"env": run.env, "policy": run.algo, "shield": shield or "none"}
    row["seeds"] = sorted(other.seed for other in runs.values())
    for key in (main_score(run.scenario), *PROMINENT):
        if key not in tests[0].scores:  # a corridor's own
            continue
        values = np.array([test.scores[key] for test in tests])
        row[key] = float(values.mean())
        if SCORES[key].interval:
            _, row[f"{key}_low"], row[f"{key}_high"] = estimate(values, groups=tests[0].groups)
    notes = list({own["text"]: own for test in tests for own in test.notes}.values())
    for path, other in runs.items():
        said = verdicts(RunFolder(path))
        notes += [own | {"text": f"Seed {other.seed}: {own['text']}"} for own in said]
    if any(other.hyperparameters != run.hyperparameters for other in runs.values()):
        text = "These runs differ in their settings: some began with an earlier release's defaults."
        notes.append(note("mixed_settings", text))
    if len(runs) == 1:
        text = "One training seed: the interval leaves out the spread between seeds."
        notes.append(note("one_seed", text))
    return row | {"notes": notes}
