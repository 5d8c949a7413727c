"""`lwr-gym evaluate`"""

import shlex
from pathlib import Path
from typing import Annotated, Any

import typer

from lwr_gym.cli import common
from lwr_gym.cli.common import option
from lwr_gym.evaluation.comparison import prepare
from lwr_gym.evaluation.reports.page import check_page
from lwr_gym.evaluation.reports.ramps import ramp_units
from lwr_gym.evaluation.reports.rows import episode_rows, to_csv
from lwr_gym.evaluation.reports.table import score_table
from lwr_gym.evaluation.scoring.scores import score_units
from lwr_gym.files import declare_outputs, write_output
from lwr_gym.pictures.routes import Route
from lwr_gym.policies.loading.resolve import NAMES


def evaluate(
    context: typer.Context,
    policies: Annotated[
        list[str],
        typer.Argument(
            metavar="POLICY",
            help=f"The policies to compare: {', '.join(NAMES)}, a run folder, or your own as "
            "module:callable. Options follow a colon: paper:alpha=2,beta=1. "
            "One method's training seeds make one row: mine=runs/a,runs/b or 'mine=runs/ppo-*'.",
        ),
    ],
    env: common.OwnEnv = None,
    episodes: Annotated[
        int | None, option("N", "Episodes that each policy plays.", "about 100, each start alike")
    ] = None,
    seed: common.FirstSeed = 0,
    shield: common.ShieldKind = None,
    period: common.Period = None,
    settings: common.Settings = None,
    against: Annotated[
        str | None,
        option(
            "POLICY", "Also divide each policy's main score by this one's, on the same episodes."
        ),
    ] = None,
    csv: Annotated[Path | None, option("FILE", "Also write the scores as CSV.")] = None,
    per_episode: Annotated[
        Path | None, option("FILE", "Write the scores of each single episode as CSV.")
    ] = None,
    per_ramp: Annotated[
        Path | None, option("FILE", "Write the waits and queues at each on-ramp as CSV.")
    ] = None,
    report: Annotated[
        Path | None,
        option("FILE", "Write the whole study as one html page, to read, mail or print."),
    ] = None,
    plot: Annotated[
        Path | None, option("FILE", "Draw each policy's first episode as png, pdf, svg or jpg.")
    ] = None,
    plot_speed: Annotated[
        bool, typer.Option("--plot-speed", help="Add the speed over space and time to --plot.")
    ] = False,
    plot_links: Annotated[
        list[str] | None,
        typer.Option(
            "--plot-link",
            metavar="LINK",
            help="On a network, let the pictures show a route through this link. Repeatable.",
            show_default="the longest route",
        ),
    ] = None,
    tune: Annotated[
        bool, typer.Option("--tune", help="First tune each baseline on training episodes.")
    ] = False,
    threads: common.Threads = 1,
    as_json: common.AsJson = False,
) -> None:
    """Compare policies on the same episodes.

    Each plays with the shield and without it. The table leads with the main score, for which lower
    is better. Read the notes below it before you quote a figure.
    """
    common.check_picture(plot)
    if plot_speed and plot is None:
        raise ValueError("--plot-speed adds to a picture. Name its file with --plot first.png.")
    if plot_links and plot is None and report is None:
        raise ValueError("--plot-link adds to a picture. Name its file with --plot first.png.")
    tables = {"--csv": csv, "--per-episode": per_episode, "--per-ramp": per_ramp}
    check_page("--report", report)
    declare_outputs(tables | {"--plot": plot, "--report": report})
    common.find_modules(*policies, env, against)
    keywords = common.env_keywords(settings, shield, period)
    rival: Any = against
    if against and common.source_of(against) != against:
        (rival,) = common.contenders([against])
    comparison = prepare(common.contenders(policies), env, episodes, seed, keywords, rival, threads)
    common.declare_modules(*policies, env, against)
    Route(comparison.scenario, plot_links or None)  # a misspelt link should not cost the run
    if per_ramp is not None and not any(comparison.scenario.queues):
        raise ValueError(
            "--per-ramp needs an on-ramp with a meter or storage, and this road has none. Leave "
            "it out."
        )
    if tune:
        comparison = comparison.tuned(progress=True)
    results = comparison.run(progress=True)
    rows = comparison.rows(results)
    scores, ramps = score_units(comparison.scenario), ramp_units(comparison.scenario)
    if as_json:
        units = comparison.scenario.units
        count = len(comparison.seeds)
        header: dict[str, Any] = {"env": comparison.env, "episodes": count, "seed": seed}
        header |= {"units": units and vars(units), "score_units": scores}
        header |= {"ramp_units": ramps} if rows.by_ramp() else {}
        common.print_json(header | {"results": rows})
    else:
        common.print_table(score_table(rows, comparison.scenario, comparison.title))
    if csv is not None:
        write_output(csv, to_csv(rows, scores).encode())
    if per_episode is not None:
        write_output(per_episode, to_csv(episode_rows(results), scores).encode())
    if per_ramp is not None:
        write_output(per_ramp, to_csv(rows.by_ramp(), ramps).encode())
    if plot is not None:
        comparison.plot(plot, progress=True, speed=plot_speed, links=plot_links or None)
    if report is not None:
        command = shlex.join(context.meta["words"])
        comparison.report(report, results, command, plot_links or None, progress=True)
