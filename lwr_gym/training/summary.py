"""What a sweep ends with: each method's runs as one row beside the baselines, and its curves."""

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

from lwr_gym.evaluation.comparison import prepare
from lwr_gym.evaluation.episodes import run_episodes
from lwr_gym.evaluation.reports.rows import Results, Row, is_untuned, summary_rows
from lwr_gym.files import write_atomically
from lwr_gym.pictures import palette
from lwr_gym.scenario import Scenario
from lwr_gym.stored.run_folder import RESULT, Run, RunFolder
from lwr_gym.text import counted
from lwr_gym.training.runs import baselines_for, verdicts
from lwr_gym.training.verdict import unheard_bound

Method = dict[Path, Run]  # the seeds of one algorithm behind one shield


class Summary(NamedTuple):
    """Of one env."""

    scenario: Scenario
    means: list[Row]
    baselines: list[Row]  # behind each shield that a method has
    curves: Path


def summarise(folders: Sequence[Path], out: Path) -> list[Summary]:
    envs: dict[str, dict[tuple[str, str | None], Method]] = {}
    for path in folders:
        run = RunFolder(path).read_run()
        envs.setdefault(run.env, {}).setdefault((run.algo, run.scenario.shield), {})[path] = run
    return [_of_env(list(methods.values()), out) for methods in envs.values()]


def _of_env(methods: list[Method], out: Path) -> Summary:
    firsts = [next(iter(method.values())) for method in methods]
    run, results = max(firsts, key=lambda first: bool(first.scenario.shield)), []
    for first, method in zip(firsts, methods, strict=True):
        ((label, pool),) = _play({first.algo: list(method)}, first, run)
        said = [
            own | {"text": f"Seed {other.seed}: {own['text']}"}
            for path, other in method.items()
            for own in verdicts(RunFolder(path))
        ]
        results.append((label, replace(pool, notes=[*pool.notes, *unheard_bound(first), *said])))
    for first in {first.scenario.shield: first for first in firsts}.values():
        results += _play(baselines_for(first), first, run)
    rows = [{"env": run.env, **row} for row in summary_rows(results, None, to_unshielded=False)]
    means, baselines = rows[: len(methods)], rows[len(methods) :]
    for row, method in zip(means, methods, strict=True):
        row["seeds"] = sorted(other.seed for other in method.values())
    path = out / f"{Path(run.env).stem.removesuffix('-v0').lower()}.png"
    _draw(path, run, dict(zip(map(_name, means), methods, strict=True)), baselines)
    return Summary(run.scenario, means, baselines, path)


def _play(policies: object, run: Run, tested: Run) -> Results:
    """On the road of `run` and behind its shield, in the test episodes of `tested`."""
    count, first = tested.test_seeds["count"], tested.test_seeds["first"]
    comparison = prepare(policies, run.scenario, count, first, {"shield": run.scenario.shield})
    return comparison.run(progress=True, unshielded=False)


def _name(row: Row) -> str:
    shield = "no" if row["shield"] == "none" else row["shield"]
    return f"{row['policy'].upper()}, {shield} shield, {counted(row['runs'], 'run')}"


def _draw(path: Path, run: Run, methods: dict[str, Method], baselines: list[Row]) -> None:
    """The baselines play the validation episodes, behind the shield of `run`."""
    from lwr_gym.training.curve import pooled_curves

    first, count = run.validation_seeds["first"], run.validation_seeds["count"]
    levels = {
        row["policy"] + ", untuned" * is_untuned(row): run_episodes(
            row["policy"], run.scenario, range(first, first + count)
        ).summary()
        for row in baselines
        if row["shield"] == (run.scenario.shield or "none")
    }
    rounds = {
        name: [RunFolder(folder).read_json(RESULT)["rounds"] for folder in method]
        for name, method in methods.items()
    }
    palette.save(pooled_curves(run, rounds, levels), path, write=write_atomically)
