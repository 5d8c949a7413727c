"""`lwr-gym stress`"""

import shlex
from pathlib import Path
from typing import Annotated

import typer

from lwr_gym.cli import common
from lwr_gym.cli.common import option
from lwr_gym.evaluation.comparison import prepare
from lwr_gym.evaluation.reports.page import check_page
from lwr_gym.evaluation.reports.rows import to_csv
from lwr_gym.evaluation.reports.stress import stress_table
from lwr_gym.evaluation.scoring.scores import score_units
from lwr_gym.evaluation.stressing import EPISODES, StressTest, episodes_with_cars
from lwr_gym.files import declare_outputs, write_output


def stress(
    context: typer.Context,
    policies: Annotated[
        list[str], typer.Argument(metavar="POLICY", help="The policies to test, as for evaluate.")
    ],
    env: common.OwnEnv = None,
    episodes: Annotated[
        int | None,
        option("N", "Episodes of each policy in each case.", f"about {EPISODES}, each start alike"),
    ] = None,
    seed: common.FirstSeed = 0,
    shield: common.ShieldKind = None,
    period: common.Period = None,
    settings: common.Settings = None,
    sumo: Annotated[
        bool, typer.Option("--sumo", help="Add a case with SUMO's cars. It needs the sumo extra.")
    ] = False,
    sumo_episodes: Annotated[
        int | None, option("N", "Add that case with so many episodes, each up to a minute.", "5")
    ] = None,
    csv: Annotated[Path | None, option("FILE", "Also write the rows as CSV.")] = None,
    plot: Annotated[Path | None, option("FILE", "Draw them as png, pdf, svg or jpg.")] = None,
    report: Annotated[
        Path | None, option("FILE", "Write the html page of evaluate, with this test in it.")
    ] = None,
    tune: Annotated[
        bool, typer.Option("--tune", help="First tune each baseline on the road as you gave it.")
    ] = False,
    threads: common.Threads = 1,
    as_json: common.AsJson = False,
) -> None:
    """Find out whether a gain holds off the model.

    Each policy plays true roads with finer cells, less and more capacity, a smaller capacity drop
    and none, less and more demand, and noisy and late readings. Its cost is divided by that of no
    control on the same road.
    """
    common.check_picture(plot)
    check_page("--report", report)
    declare_outputs({"--csv": csv, "--plot": plot, "--report": report})
    cars = episodes_with_cars(sumo, sumo_episodes)
    common.find_modules(*policies, env)
    keywords = common.env_keywords(settings, shield, period)
    entries = common.contenders(policies)
    base = prepare(entries, env, episodes, seed, keywords, threads=threads, usual=EPISODES)
    common.declare_modules(*policies, env)
    base = base.tuned(progress=True) if tune else base
    rows = StressTest(base, env, keywords).run(True, cars)
    units, scores = base.scenario.units, score_units(base.scenario)
    if as_json:
        header = {"env": base.env, "episodes": len(base.seeds), "seed": seed}
        header |= {"units": units and vars(units)}
        header["score_units"] = {key: name for key, name in scores.items() if key in rows[0]}
        common.print_json(header | {"results": rows})
    else:
        common.print_table(stress_table(rows, base.scenario, base.title))
    if csv is not None:
        write_output(csv, to_csv(rows, scores).encode())
    if plot is not None:
        rows.plot(plot)
    if report is not None:
        base.report(report, base.run(True), shlex.join(context.meta["words"]), None, True, rows)
