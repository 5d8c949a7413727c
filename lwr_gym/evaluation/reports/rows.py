"""Rollouts as rows of plain values, and those as CSV."""

import csv
import io
from collections.abc import Sequence
from typing import Any

from lwr_gym.evaluation.episodes import Rollout
from lwr_gym.evaluation.pooling import Pool, runs_of
from lwr_gym.evaluation.reports.ramps import ramp_rows
from lwr_gym.evaluation.scoring.scores import SCORES, main_score
from lwr_gym.evaluation.scoring.statistics import estimate, iqm_of
from lwr_gym.scenario.clock import clock_of, write_stamp

Row = dict[str, Any]
Results = list[tuple[str, Rollout]]  # with each policy's label


def summary_rows(results: Results, against: str | None, to_unshielded: bool) -> list[Row]:
    """One row per policy and shield. `to_unshielded` adds the ratio to `against` without one."""
    rivals = {run.scenario.shield: run for label, run in results if label == against}
    pooled, rows = _any_pooled(results), []
    for label, run in results:
        row = {"policy": label, "shield": run.scenario.shield or "none", **run.summary()}
        for key, values in run.scores.items():
            if SCORES[key].interval:
                _, row[f"{key}_low"], row[f"{key}_high"] = estimate(values, groups=run.groups)
        row |= _over_runs(run) if pooled else {}
        if rivals:
            row |= {"against": against, **ratio_to(run, rivals[run.scenario.shield])}
        if to_unshielded and None in rivals and len(rivals) > 1:
            row |= ratio_to(run, rivals[None], "ratio_unshielded")
        row |= {"by_ramp": ramp_rows(run)} if run.by_ramp else {}
        rows.append(row | {"notes": run.notes})
    return rows


def _any_pooled(results: Results) -> bool:
    return any(isinstance(run, Pool) for _, run in results)


def _over_runs(pool: Rollout) -> Row:
    """A single policy is one run, so that all rows have the same keys."""
    key, runs = main_score(pool.scenario), runs_of(pool)
    iqm = estimate(pool.scores[key], groups=pool.groups, centre=iqm_of)
    row: Row = {"runs": len(runs), **with_interval(f"{key}_iqm", iqm)}
    return row | {"by_run": [{"run": run.policy, **run.summary()} for run in runs]}


def with_interval(name: str, found: Sequence[float | None]) -> Row:
    return dict(zip((name, f"{name}_low", f"{name}_high"), found, strict=True))


def ratio_to(run: Rollout, rival: Rollout, name: str = "ratio") -> Row:
    key = main_score(run.scenario)
    values, reference = run.scores[key], rival.scores[key]
    if not reference.any():
        return with_interval(name, (None,) * 3)
    if run is rival and isinstance(run, Pool):  # whose runs are no second sample
        values = reference = values.mean(axis=0)
    return with_interval(name, estimate(values, reference, run.groups))


def episode_rows(results: Results) -> list[Row]:
    """One row per policy, shield, run and seed. Repeats of an episode share its number."""
    pooled = _any_pooled(results)
    return [
        {"policy": label, "shield": run.scenario.shield or "none"}
        | ({"run": run.policy, "seed": seed} if pooled else {"seed": seed})
        | {"episode": int(run.repeats[index]), **_when(run, index)}
        | {key: float(values[index]) for key, values in (run.scores | run.draws).items()}
        for label, pool in results
        for run in runs_of(pool)
        for index, seed in enumerate(run.seeds)
    ]


def _when(run: Rollout, episode: int) -> Row:
    """As a spreadsheet reads dates and times."""
    if (clock := clock_of(run.scenario)) is None:
        return {}
    start = run.starts[episode]
    readings = clock.reading(start), clock.reading(start + run.scenario.horizon, ending=True)
    stamps = (write_stamp(reading, clock.dated) for reading in readings)
    return dict(zip(("start", "end"), stamps, strict=True))


def rows_by_ramp(rows: Sequence[Row]) -> list[Row]:
    """One row per policy, shield and ramp."""
    return [
        {"policy": row["policy"], "shield": row["shield"], **ramp}
        for row in rows
        for ramp in row.get("by_ramp") or ()
    ]


def is_untuned(row: Row) -> bool:
    return any(note["kind"] == "untuned" for note in row["notes"])


def caption(row: Row) -> str:
    """A row's name in a picture, which has no column of runs and no notes."""
    runs = row.get("runs", 1)
    return str(row["policy"]) + f", {runs} runs" * (runs > 1) + ", untuned" * is_untuned(row)


def flat(row: Row) -> Row:
    """With its notes as one text, and without its tables by ramp and by run."""
    row = {key: value for key, value in row.items() if key not in ("by_ramp", "by_run")}
    notes = row.get("notes")
    if not isinstance(notes, list):
        return row
    return row | {"notes": " ".join(n["text"] if isinstance(n, dict) else str(n) for n in notes)}


def to_csv(rows: Sequence[Row], units: dict[str, str]) -> str:
    """Each key with a unit has it in a further column, such as longest_wait_unit."""
    units = {f"{key}_unit": name for key, name in units.items() if key in rows[0]}
    text = io.StringIO()
    writer = csv.DictWriter(text, [*flat(rows[0]), *units], lineterminator="\n")
    writer.writeheader()
    for row in rows:
        cells = flat(row) | units
        writer.writerow({key: _as_text(value) for key, value in cells.items()})
    return text.getvalue()


def _as_text(value: Any) -> Any:
    """A spreadsheet would run a label that starts like a formula."""
    risky = isinstance(value, str) and value.startswith(("=", "+", "-", "@", "\t", "\r"))
    return f"'{value}" if risky else value
