"""`lwr-gym evaluate`"""

import sys
from pathlib import Path
from typing import Annotated

import typer

from lwr_gym import palette
from lwr_gym.cli import common
from lwr_gym.evaluation.comparison import TEST_EPISODES, prepare
from lwr_gym.evaluation.report import score_table, to_csv
from lwr_gym.files import write_atomically


def evaluate(
    policies: Annotated[
        list[str],
        typer.Argument(
            help="paper, constant, random, alinea, mpc, run folders or module:callable. Options "
            "follow a colon: paper:alpha=2,beta=1."
        ),
    ],
    env: Annotated[
        str | None, typer.Option(help=common.ENV_HELP, show_default="the first run's, or Ramp")
    ] = None,
    episodes: Annotated[int, typer.Option(help="Episodes per policy.")] = TEST_EPISODES,
    seed: Annotated[int, typer.Option(help="The first episode's seed.")] = 0,
    shield: Annotated[
        str | None,
        typer.Option(help=common.SHIELD_HELP, show_default="the first run's, or predictive"),
    ] = None,
    settings: common.Settings = None,
    csv: Annotated[Path | None, typer.Option(help="Also write the scores to this file.")] = None,
    plot: Annotated[
        Path | None, typer.Option(help="Draw the first episode to this png, pdf, svg or jpg file.")
    ] = None,
    as_json: common.AsJson = False,
) -> None:
    """Score policies on the same seeds, with the shield on and off."""
    common.check_picture(plot)
    if any(":" in policy for policy in policies):
        sys.path.append(str(Path.cwd()))  # where a user's module lies
    comparison = prepare(policies, env, episodes, seed, common.env_keywords(settings, shield))
    rows = comparison.scores()
    if as_json:
        units = comparison.scenario.units
        header = {"env": comparison.env, "episodes": episodes, "seed": seed}
        common.print_json(header | {"units": units and vars(units), "results": rows})
    else:
        title = f"{comparison.env}, seeds {seed} to {comparison.seeds[-1]}"
        common.print_table(score_table(rows, comparison.scenario, title))
    if csv is not None:
        write_atomically(csv, to_csv(rows).encode())
    if plot is not None:
        from lwr_gym.plots.comparison import comparison_figure

        palette.save(comparison_figure(comparison.first_episodes()), plot)
