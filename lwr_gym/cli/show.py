"""`lwr-gym show`"""

from pathlib import Path
from typing import Annotated

import typer

from lwr_gym import checks, limits
from lwr_gym.cli import common
from lwr_gym.cli.common import option
from lwr_gym.envs.tasks import open_scenario
from lwr_gym.files import declare_outputs
from lwr_gym.overview import PLAYED_EPISODES
from lwr_gym.pictures import palette
from lwr_gym.roads.bound import keep_recoverable_starts, loses_all_starts
from lwr_gym.text import paragraph


def show(
    road: Annotated[str, typer.Argument(metavar="ROAD", help=common.ENV_HELP)],
    period: common.Period = None,
    settings: common.Settings = None,
    plot: Annotated[Path | None, option("FILE", "Draw the road as png, pdf, svg or jpg.")] = None,
    episodes: Annotated[
        int, option("N", "Episodes to play for the costs without control.")
    ] = PLAYED_EPISODES,
    everything: Annotated[bool, typer.Option("--all", help="Print long lists in full.")] = False,
) -> None:
    """Describe a road before you train on it.

    It tells where demand exceeds capacity, how much control could gain, whether the safety bound
    can be kept, and what each entry of the action and the observation means.
    """
    from lwr_gym.overview.report import describe  # SciPy is slow to import

    common.check_picture(plot)
    declare_outputs({"--plot": plot})
    checks.integer("episodes", episodes, 1, limits.MAX_ROADS)
    keywords = {"split": "test"} | common.env_keywords(settings, None, period)
    scenario = open_scenario(road, keywords, all_starts=True)
    if scenario.truth is not None:
        print("All of this is of the model. To see the true road, set its keywords outside truth.")
        scenario = scenario.override(truth=None)
    if not loses_all_starts(scenario):  # if it does, the overview says which bound would do
        scenario = keep_recoverable_starts(scenario)
    for line in describe(checks.printable(road), scenario, episodes, everything):
        print(line, flush=True)
    text = "Add --plot road.png to draw the road."
    if plot is not None:
        from lwr_gym.overview.report import fullest_moment
        from lwr_gym.pictures.screen import moment_figure

        palette.save(moment_figure(scenario.override(plant="lwr"), fullest_moment(scenario)), plot)
        text = f"{plot} shows the first episode at its fullest, open and without a shield."
    print("", *paragraph(text), sep="\n")
