"""`lwr-gym certify`"""

import sys
import textwrap
from dataclasses import asdict
from typing import Annotated

import typer
from rich import box
from rich.console import Group
from rich.table import Table
from rich.text import Text

from lwr_gym import checks
from lwr_gym.cli import common
from lwr_gym.cli.common import option
from lwr_gym.evaluation import certificate
from lwr_gym.evaluation.scoring.scores import SCORES
from lwr_gym.text import WIDTH


def certify(
    policy: Annotated[
        str,
        typer.Argument(
            metavar="POLICY",
            help="A policy, as for evaluate. For your own simulator, give module:function, where "
            "the function takes a margin and a seed, plays one episode and returns its least "
            "safety margin B.",
        ),
    ],
    env: common.OwnEnv = None,
    risk: Annotated[float, option("SHARE", "The share of episodes that may be unsafe.")] = 0.01,
    confidence: Annotated[
        float, option("SHARE", "How sure to be that the risk is no higher.")
    ] = 0.95,
    margins: Annotated[
        list[str] | None,
        option(
            "LIST",
            "The margins to try, such as 0.5,0.4,0.3.",
            f"{len(certificate.MARGINS)} from {certificate.MARGINS[0]} down to 0",
        ),
    ] = None,
    episodes: Annotated[
        int | None, option("N", "Episodes to play at each margin.", "the fewest that can pass")
    ] = None,
    seed: common.FirstSeed = certificate.FIRST_SEED,
    shield: Annotated[
        str | None,
        option(
            "KIND",
            "The shield whose margin is sought: predictive, forecast, cbf, clf-cbf, or your own as "
            "module:function.",
            "the scenario's, or predictive",
        ),
    ] = None,
    period: common.Period = None,
    settings: common.Settings = None,
    threads: Annotated[
        int | None, option("N", "Cores to use. It changes no result.", "all")
    ] = None,
    as_json: common.AsJson = False,
) -> None:
    """Find how much reserve the shield needs.

    On a road that differs from its model, the shield needs a reserve, shield_margin. This tries
    margins from large to small, and gives the least at which few enough episodes are unsafe. It
    exits with 1 if even the largest fails.
    """
    common.find_modules(policy, env)
    found = certificate.certify(
        common.source_of(policy),
        env,
        risk=risk,
        confidence=confidence,
        margins=None if margins is None else _numbers(",".join(margins)),
        episodes=episodes,
        seed=seed,
        threads=threads,
        **common.env_keywords(settings, shield, period),
    )
    if as_json:
        common.print_json({"policy": policy} | asdict(found))
    else:
        common.print_table(_report(found))
    if found.margin is None:
        if as_json:
            print(found.notes[0]["text"], file=sys.stderr)
        raise typer.Exit(1)


def _numbers(text: str) -> list[float]:
    try:
        return [float(word) for word in text.split(",")]
    except ValueError:
        raise ValueError(f"--margins must be numbers such as 0.5,0.4,0.3, not {text!r}") from None


def _report(found: certificate.Certificate) -> Group:
    table = Table(box=box.SIMPLE_HEAD, show_edge=False, pad_edge=False)
    for heading in ("margin", "episodes", "unsafe", "verdict"):
        table.add_column(heading, justify="right")
    for trial in found.trials:
        counts = (f"{trial[key]:,}" for key in ("episodes", "unsafe"))
        table.add_row(f"{trial['margin']:g}", *counts, "passed" if trial["passed"] else "failed")
    lines = certificate.statements(found)
    if found.risk_bound is not None:
        scores = ", ".join(
            f"{key}={SCORES[key].show(value)}" for key, value in found.scores.items()
        )
        lines.insert(1, f"Scores at that margin: {scores}.")
    wrapped = (textwrap.fill(line, WIDTH).splitlines() for line in lines)
    paragraphs = ("\n".join(map(checks.printable, own)) for own in wrapped)
    return Group(table, *(Text(f"\n{paragraph}") for paragraph in paragraphs))
