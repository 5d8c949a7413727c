"""`lwr-gym benchmark`"""

from pathlib import Path
from typing import Annotated

import typer

from lwr_gym.cli import common
from lwr_gym.cli.common import option
from lwr_gym.evaluation.reports.benchmark import arrays, benchmark_table
from lwr_gym.evaluation.reports.rows import to_csv
from lwr_gym.evaluation.suites.benchmarking import SuiteRun
from lwr_gym.evaluation.suites.definitions import DEFINITIONS, stored
from lwr_gym.files import declare_outputs, write_output


def benchmark(
    suite: Annotated[str, option("NAME", f"The tasks: {', '.join(DEFINITIONS)}.")],
    policies: Annotated[
        list[str] | None,
        typer.Argument(
            metavar="POLICY",
            help="Your methods, as for evaluate. {task} stands for each task's name in lower case: "
            "'mine=runs/{task}-ppo-*'. Without any, the table has only the baselines.",
        ),
    ] = None,
    episodes: Annotated[
        int | None, option("N", "For a quick look, play only the first episodes.", "all")
    ] = None,
    shield: common.ShieldKind = None,
    settings: Annotated[
        list[str] | None,
        typer.Option(
            "--set",
            metavar="KEY=VALUE",
            help="How your policies see and act, such as action_mode=density. Repeatable.",
        ),
    ] = None,
    markdown: Annotated[Path | None, option("FILE", "Also write the table as Markdown.")] = None,
    latex: Annotated[Path | None, option("FILE", "Also write the table as LaTeX.")] = None,
    csv: Annotated[Path | None, option("FILE", "Also write the rows as CSV.")] = None,
    plot: Annotated[
        Path | None, option("FILE", "Draw the interquartile means as png, pdf, svg or jpg.")
    ] = None,
    threads: common.Threads = 1,
    as_json: common.AsJson = False,
) -> None:
    """Score your methods on a named suite of tasks.

    On each task, no control behind the shield scores 0, and the best baseline 1. An unsafe policy
    can score more, so quote the share of unsafe episodes with each score.
    """
    words = policies or []
    common.check_picture(plot)
    declare_outputs({"--markdown": markdown, "--latex": latex, "--csv": csv, "--plot": plot})
    common.find_modules(*words)
    keywords = common.env_keywords(settings, shield)
    planned = SuiteRun(common.labelled_policies(words), suite, episodes, threads, keywords)
    common.declare_modules(*planned.sources)
    rows = planned.run(progress=True)
    if as_json:
        header = {"suite": suite, "version": stored()["version"], "episodes": planned.episodes}
        tables = {
            key: {name: values.tolist() for name, values in arrays(rows, key).items()}
            for key in ("score", "violating_episodes")
        }
        common.print_json(header | {"results": rows, "arrays": tables})
    else:
        common.print_table(benchmark_table(rows, planned.title))
    if markdown is not None:
        rows.to_markdown(markdown)
    if latex is not None:
        rows.to_latex(latex)
    if csv is not None:
        write_output(csv, to_csv(rows, {}).encode())
    if plot is not None:
        rows.plot(plot)
