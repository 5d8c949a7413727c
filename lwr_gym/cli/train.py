"""`lwr-gym train`"""

import sys
from pathlib import Path
from typing import Annotated

import typer

from lwr_gym.cli import common
from lwr_gym.envs.tasks import DEFAULT_ID
from lwr_gym.evaluation.report import score_table
from lwr_gym.policies.run_folder import RESULT, RunFolder
from lwr_gym.scenario.parsing import parse_settings
from lwr_gym.training import runs
from lwr_gym.training.request import describe_run


def train(
    folder: Annotated[Path | None, typer.Argument(help="The same as --out.")] = None,
    env: Annotated[str | None, typer.Option(help=common.ENV_HELP, show_default=DEFAULT_ID)] = None,
    algo: Annotated[str | None, typer.Option(help="ppo, sac or td3.", show_default="ppo")] = None,
    steps: common.Steps = None,
    seed: Annotated[int | None, typer.Option(help="Seeds the whole run.", show_default="0")] = None,
    shield: Annotated[
        str | None, typer.Option(help=common.SHIELD_HELP, show_default="predictive")
    ] = None,
    out: Annotated[
        Path | None, typer.Option(help="The run folder.", show_default="a new one in runs/")
    ] = None,
    settings: common.Settings = None,
    hyper: common.Hyperparameters = None,
    resume: Annotated[
        bool, typer.Option("--resume", help="Go on from the run folder's last checkpoint.")
    ] = False,
    as_json: common.AsJson = False,
) -> None:
    """Train an agent behind a shield, and compare it with the paper's controller."""
    if folder is not None and not resume:
        raise ValueError(f"unexpected argument {folder}. Write --env {folder} or --out {folder}.")
    keywords, hyperparameters = common.env_keywords(settings, shield), parse_settings(hyper or [])
    path = folder or out
    if not resume:
        algo = "ppo" if algo is None else algo.lower()
        run = describe_run(env or DEFAULT_ID, algo, steps, seed or 0, hyperparameters, keywords)
        path = runs.create(run, out)
    elif path is None:
        raise ValueError("--resume needs the run folder: lwr-gym train --resume runs/NAME")
    else:
        run = RunFolder(path).read_run()
        kept = {"shield": run.scenario.shield, "shield_penalty": run.scenario.shield_penalty}
        asked = describe_run(
            env or run.scenario,
            (algo or run.algo).lower(),
            run.steps if steps is None else steps,
            run.seed if seed is None else seed,
            (run.hyperparameters if algo in (None, run.algo) else {}) | hyperparameters,
            kept | keywords,
        )
        if differences := run.differences(asked):
            raise ValueError(
                f"--resume cannot change {', '.join(differences)} of the run in {path}. Give only "
                "the folder, or start a new run."
            )

    try:
        runs.resume(path)
    except (KeyboardInterrupt, OSError):
        print(f"Stopped. To go on: lwr-gym train --resume {path}", file=sys.stderr)
        raise
    _report(RunFolder(path), as_json)


def _report(folder: RunFolder, as_json: bool) -> None:
    run, result = folder.read_run(), folder.read_json(RESULT)
    with folder.reading(RESULT):
        del result["rounds"]
        title = f"{run.env}, {run.test_seeds['count']} unseen episodes"
        table = score_table(result["results"], run.scenario, title)
        summary = (
            f"{result['steps']:,} steps in {result['training_seconds']:.0f} s, "
            f"{result['training_violations']:,} of them with B < 0. Saved to {folder.path}"
        )
    if as_json:
        common.print_json({"run": str(folder.path), "env": run.env, **result})
    else:
        common.print_table(table)
        print(summary)
