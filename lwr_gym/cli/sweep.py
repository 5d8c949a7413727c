"""`lwr-gym sweep`"""

import itertools
import re
import sys
from pathlib import Path
from typing import Annotated, Any

import typer
from rich import box
from rich.console import Group
from rich.table import Table
from rich.text import Text

from lwr_gym import checks
from lwr_gym.cli import common
from lwr_gym.cli.common import option
from lwr_gym.cli.train import ALGO, ENV, SHIELD
from lwr_gym.envs.tasks import DEFAULT_ID
from lwr_gym.evaluation.reports.table import score_table
from lwr_gym.evaluation.scoring.scores import PROMINENT, SCORES, main_score
from lwr_gym.scenario.units import unit
from lwr_gym.stored.run_folder import RESULT, RunFolder
from lwr_gym.stored.settings import parse_settings
from lwr_gym.training import sweep as sweeping
from lwr_gym.training.request import describe_run
from lwr_gym.training.runs import own_scores
from lwr_gym.training.summary import Summary, summarise

_MOST_SEEDS = 10_000
_SEED = "N", "The training seeds: a number, or a range such as 0-4.", "0"


def sweep(
    env: Annotated[list[str] | None, option(*ENV, many=True)] = None,
    algo: Annotated[list[str] | None, option(*ALGO, many=True)] = None,
    shield: Annotated[list[str] | None, option(*SHIELD, many=True)] = None,
    seed: Annotated[list[str] | None, option(*_SEED, many=True)] = None,
    steps: common.Steps = None,
    out: Annotated[Path, option("FOLDER", "The folder for all runs.")] = Path("runs/sweep"),
    period: common.Period = None,
    settings: common.Settings = None,
    hyper: common.Hyperparameters = None,
    workers: Annotated[
        int | None, option("N", "How many runs train at once on this machine.", "one per core")
    ] = None,
    scheduler: Annotated[
        str | None, option("ADDRESS", "Train on the Dask cluster with this scheduler.")
    ] = None,
    as_json: common.AsJson = False,
) -> None:
    """Train many agents side by side.

    It trains every combination of roads, algorithms, shields and seeds. Repeat a flag, or separate
    its values with commas. Run the same command again to skip finished runs and resume the others.
    """
    hyperparameters = parse_settings(hyper or [])
    seeds = [number for text in _values(seed or ["0"]) for number in _seeds(text)]
    combinations = itertools.product(
        _values(env or [DEFAULT_ID]), _values(algo or ["ppo"]), _values(shield or []) or [None]
    )
    runs = [
        describe_run(
            task, name.lower(), steps, n, hyperparameters, common.env_keywords(settings, s, period)
        )
        for task, name, s in combinations
        for n in seeds
    ]
    outcomes = []
    try:
        for outcome in sweeping.sweep(runs, out, workers, scheduler):
            cause = f": {outcome.error}" if outcome.error else ""
            print(f"{outcome.status} {outcome.folder}{cause}", file=sys.stderr)
            outcomes.append(outcome)
    except KeyboardInterrupt:
        print("Stopped. Run the same command to go on.", file=sys.stderr)
        raise

    rows = [_row(outcome) for outcome in sorted(outcomes)]
    summaries = summarise(
        [outcome.folder for outcome in sorted(outcomes) if not outcome.error], out
    )
    if as_json:
        means = [row for summary in summaries for row in summary.means]
        baselines = [row for summary in summaries for row in summary.baselines]
        curves = [str(summary.curves) for summary in summaries]
        common.print_json({"runs": rows, "means": means, "baselines": baselines, "curves": curves})
    else:
        common.print_table(_table(rows, out))
        for summary in summaries:
            common.print_table(_means_table(summary))
    if any(outcome.error for outcome in outcomes):
        raise typer.Exit(1)


def _values(given: list[str]) -> list[Any]:
    parts = (text.split(",") if not Path(text).is_file() else [text] for text in given)
    return [value.strip() for part in parts for value in part]


def _seeds(text: str) -> range:
    match = re.fullmatch(r"(\d{1,10})(?:-(\d{1,10}))?", text)
    seeds = range(int(match[1]), int(match[2] or match[1]) + 1) if match else range(0)
    if not 0 < len(seeds) <= _MOST_SEEDS:
        raise ValueError(
            f"--seed must be a seed or a range such as 0-4, of at most {_MOST_SEEDS:,}, "
            f"not {text!r}"
        )
    return seeds


def _row(outcome: sweeping.Outcome) -> dict[str, Any]:
    row = {"run": str(outcome.folder), "status": outcome.status, "error": outcome.error}
    if outcome.error:
        return row
    folder = RunFolder(outcome.folder)
    run, result = folder.read_run(), folder.read_json(RESULT)
    return row | {
        "env": run.env,
        "seed": run.seed,
        "training_violations": result["training_violations"],
        "integral_V_unit": unit(run.scenario, "integral"),
        **own_scores(run, result["results"]),
        "main_score": main_score(run.scenario),
    }


def _table(rows: list[dict[str, Any]], out: Path) -> Group:
    table = Table(box=box.SIMPLE_HEAD, show_edge=False, pad_edge=False, collapse_padding=True)
    table.add_column("run", max_width=38, overflow="fold")
    table.add_column("status")
    headings = dict.fromkeys(SCORES[r["main_score"]].heading for r in rows if not r["error"])
    score = " or\n".join(map(str, headings))
    for heading in (score, "unsafe\nepisodes", "unsafe\ntraining\nsteps"):
        table.add_column(heading, justify="right")
    for row in rows:
        cells = [Path(row["run"]).name, row["status"]]
        if not row["error"]:
            cells.append(f"{row[row['main_score']]:.4g}")
            cells += [f"{row['violating_episodes']:.1%}", f"{row['training_violations']:,}"]
        table.add_row(*map(Text, cells))
    return Group(Text(f"Runs in {out}", style="bold"), "", table)


def _means_table(summary: Summary) -> Group:
    rows = [*summary.means, *summary.baselines]
    main = main_score(summary.scenario)
    shown = ("policy", "shield", "notes", "runs", main, *PROMINENT)
    rows = [{key: row[key] for key in row if key.startswith(shown)} for row in rows]
    title = (
        f"{summary.means[0]['env']}: means over the training seeds. Intervals resample those runs "
        "and the test episodes."
    )
    curves = Text(f"Learning curves: {checks.printable(str(summary.curves))}")
    return Group("", score_table(rows, summary.scenario, title), curves)
