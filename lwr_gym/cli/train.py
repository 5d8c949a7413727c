"""`lwr-gym train`"""

import sys
import textwrap
from pathlib import Path
from typing import Annotated, Any

import typer

from lwr_gym.cli import common
from lwr_gym.cli.common import option
from lwr_gym.envs.tasks import DEFAULT_ID
from lwr_gym.evaluation.comparison import title_of
from lwr_gym.evaluation.reports.table import score_table
from lwr_gym.stored.released import unlike
from lwr_gym.stored.run_folder import RESULT, Run, RunFolder
from lwr_gym.stored.settings import parse_settings
from lwr_gym.text import WIDTH
from lwr_gym.training import runs
from lwr_gym.training.derived import wants_gradients
from lwr_gym.training.request import DEFAULTS, describe_run

# The arguments of `option` for the flags that `sweep` has too.
ENV = "ENV", common.ENV_HELP, DEFAULT_ID
ALGO = (
    "NAME",
    f"The algorithm: {', '.join(DEFAULTS)}. apg follows gradients through the traffic model, and "
    "ppo-lagrangian learns to keep a limit on unsafe steps.",
    "ppo",
)
SHIELD = "KIND", common.SHIELD_HELP, "the scenario's default_shield; none for ppo-lagrangian"


def train(
    folder: Annotated[
        Path | None, typer.Argument(help="The run folder to finish. Only with --resume.")
    ] = None,
    env: Annotated[str | None, option(*ENV)] = None,
    algo: Annotated[
        str | None,
        option(*ALGO[:2], "ppo; apg if robust, on recorded days, or with limits on queues"),
    ] = None,
    steps: common.Steps = None,
    seed: Annotated[int | None, option("N", "Seeds the whole run.", "0")] = None,
    shield: Annotated[str | None, option(*SHIELD)] = None,
    out: Annotated[
        Path | None,
        option("FOLDER", "The folder to save the run in, new or empty.", "a new one in runs/"),
    ] = None,
    period: common.Period = None,
    settings: common.Settings = None,
    hyper: common.Hyperparameters = None,
    robust: common.Robust = False,
    resume: Annotated[
        bool, typer.Option("--resume", help="Finish an interrupted run from its last checkpoint.")
    ] = False,
    as_json: common.AsJson = False,
) -> None:
    """Train an agent, and compare it with the baselines.

    By default a shield corrects the agent's unsafe actions. The result is a run folder, which
    evaluate takes as a policy. This needs the train extra.
    """
    if folder is not None and not resume:
        raise ValueError(f"unexpected argument {folder}. Write --env {folder} or --out {folder}.")
    keywords, hyperparameters = (
        common.env_keywords(settings, shield, period),
        parse_settings(hyper or []),
    )
    path = folder or out
    if not resume:
        algo = None if algo is None else algo.lower()
        run = describe_run(
            env or DEFAULT_ID, algo, steps, seed or 0, hyperparameters, keywords, robust
        )
        path = runs.create(run, out)
    elif path is None:
        raise ValueError("--resume needs the run folder: lwr-gym train --resume runs/NAME")
    else:
        run = runs.read_trained(RunFolder(path))
        if code := {k: keywords[k] for k in ("plant", *runs.own_code(run)) if k in keywords}:
            run = runs.with_own_code(run, code)
            keywords |= runs.own_code(run)
        kept = {
            key: getattr(run.scenario, key)
            for defaults in DEFAULTS.values()
            for key in defaults["keywords"]
        }
        asked = describe_run(
            env or run.scenario,
            (algo or run.algo).lower(),
            run.steps if steps is None else steps,
            run.seed if seed is None else seed,
            (run.hyperparameters if algo in (None, run.algo) else {}) | hyperparameters,
            kept | {"observe_readings": run.scenario.observe_readings} | keywords,
            robust,
        )
        if differences := unlike(run, asked):
            raise ValueError(
                f"--resume cannot change {', '.join(differences)} of the run in {path}. Give only "
                "the folder, or start a new run."
            )

    try:
        runs.complete(RunFolder(path), progress=True, **runs.own_code(run))
    except (KeyboardInterrupt, OSError):
        print(f"Stopped. To go on: lwr-gym train --resume {path}", file=sys.stderr)
        raise
    _report(RunFolder(path), as_json)


def _report(folder: RunFolder, as_json: bool) -> None:
    run, result = folder.read_run(), folder.read_json(RESULT)
    with folder.reading(RESULT):
        summary = [*_training_lines(run, result), f"Saved to {folder.path}"]
        del result["rounds"]
        first, count = run.test_seeds["first"], run.test_seeds["count"]
        title = title_of(run.env, run.scenario.override(split="test"), first, count)
        table = score_table(result["results"], run.scenario, title, ramps=False)
    if as_json:
        common.print_json({"run": str(folder.path), "env": run.env, **result})
    else:
        common.print_table(table)
        print("\n".join(summary))


def _training_lines(run: Run, result: dict[str, Any]) -> list[str]:
    lines = [
        f"{result['steps']:,} steps in {result['training_seconds']:.0f} s, "
        f"{result['training_violations']:,} of them with B < 0."
    ]
    if run.scenario.shield and not run.trains_shielded:
        lines[0] += f" {run.algo} trains on the model, without the shield."
    if run.algo != "apg" and wants_gradients(run.scenario):
        lines.append(
            "On recorded days, or with limits on queues, the algorithm apg usually learns more."
        )
    if result.get("stopped"):
        lines.append(f"A callback stopped the run before its {run.steps:,} steps.")
    if (limit := run.hyperparameters.get("cost_limit")) is not None:
        cost = runs.own_scores(run, result["results"])["violating_steps"] * run.scenario.steps
        lines.append(
            f"Unsafe steps per test episode: {cost:.2f}, "
            f"{'within' if cost <= limit else 'above'} the cost limit of {limit:g}. The multiplier "
            f"ended at {result['rounds'][-1]['training']['multiplier']:.3g}."
        )
    if stress := result.get("stress"):
        lines.append(stress["text"])
        if stress["fragile"] and not run.scenario.uncertainty:
            lines.append("This gain is fragile. For one that holds off the model, add --robust.")
    return [textwrap.fill(line, WIDTH) for line in lines]
