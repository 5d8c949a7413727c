"""Options and output that several commands share."""

import os
import re
import sys
from pathlib import Path
from typing import Annotated, Any

import typer
from rich.console import Console, RenderableType

from lwr_gym import checks
from lwr_gym.evaluation.resolving.contenders import Contender, labelled
from lwr_gym.files import declare_inputs, json_bytes, refuse_existing
from lwr_gym.notes import warn
from lwr_gym.pictures import palette
from lwr_gym.policies.loading.custom import import_own
from lwr_gym.scenario.description import OVERRIDES
from lwr_gym.scenario.own_code import OWN_CODE, SHIELDS
from lwr_gym.stored.road_keys import advice_on
from lwr_gym.stored.settings import parse_settings

ENV_HELP = "The road: an env id such as LWR/Jam-v0, or a scenario file."
SHIELD_HELP = (
    "What corrects unsafe actions: predictive, which simulates the worst traffic ahead, forecast, "
    "which simulates the likely traffic and proves nothing, the paper's filters cbf and clf-cbf, "
    "none, or your own as module:function."
)


def option(value: str, text: str, default: str | bool = True, many: bool = False) -> Any:
    """An option with its help: the name of its `value`, what it does, and its default in words."""
    return typer.Option(metavar=value + ",..." * many, help=text, show_default=default)


Settings = Annotated[
    list[str] | None,
    typer.Option(
        "--set",
        metavar="KEY=VALUE",
        help="Change a field of the scenario, such as cells=200 or 'flux=Newell()'. Repeatable.",
    ),
]
Hyperparameters = Annotated[
    list[str] | None,
    typer.Option(
        "--hyper",
        metavar="KEY=VALUE",
        help="Change a setting of the algorithm, such as gamma=0.99. Repeatable.",
    ),
]
OwnEnv = Annotated[
    str | None,
    option(
        "ENV",
        "The road: an env id, a scenario file, or your own env as module:id or module:function.",
        "the first run folder's, or LWR/Ramp-v0",
    ),
]
ShieldKind = Annotated[str | None, option("KIND", SHIELD_HELP, "the scenario's, or predictive")]
FirstSeed = Annotated[int, option("N", "The first episode's seed. The others follow it.")]
Steps = Annotated[
    int | None,
    typer.Option(help="Env steps to train for. The default depends on the algorithm and the road."),
]
Threads = Annotated[
    int, option("N", "Cores to use. They change no score but the time per decision.")
]
Robust = Annotated[
    bool,
    typer.Option(
        "--robust",
        help="Use roads that differ from the model, seen by noisy sensors. Without an uncertainty "
        "of yours, the capacity is up to 8% off, the speed 10%, and each drop 0.3 to 1.3 times the "
        "model's.",
    ),
]
Period = Annotated[
    str | None,
    option(
        "WHEN",
        "On a road with a clock, the days and hours to make episodes of, such as "
        "'Mon-Fri 06:00-10:00' or 2024-03-05.",
        "the road's own episodes",
    ),
]
AsJson = Annotated[bool, typer.Option("--json", help="Print one JSON object and nothing else.")]


def env_keywords(
    settings: list[str] | None, shield: str | None, period: str | None = None
) -> dict[str, Any]:
    keywords = parse_settings(settings or [])
    for key in keywords:
        if key not in OVERRIDES and (advice := advice_on(key)):
            raise ValueError(f"{checks.quote(key)} is no keyword of a scenario. {advice}")
    checks.refuse_unknown("keyword", keywords, [*OVERRIDES, "scenario"])
    if period is not None:
        if "period" in keywords:
            warn("given_twice", f"period is set twice. Only its own option counts: {period}")
        keywords["period"] = period
    if shield is not None:
        if "shield" in keywords:
            warn("given_twice", f"shield is set twice. Only its own option counts: {shield}")
        if ":" not in shield:
            shield = checks.choice("--shield", shield.lower(), [*SHIELDS[1:], "none"])
        keywords["shield"] = None if shield == "none" else shield
    for key in OWN_CODE:
        if isinstance(name := keywords.get(key), str) and ":" in name:
            name, plus, ours = name.partition("+") if key == "shield" else (name, "", "")
            find_modules(name)
            code = import_own(name, key)
            keywords[key] = [code, ours] if plus else code
            declare_modules(name)
    return keywords


def labelled_policies(words: list[str]) -> list[tuple[str, str | list[str]]]:
    """LABEL=A,B,C is one method's runs. A shell makes several such words of LABEL=runs/{0,1}."""
    pairs: list[tuple[str, str | list[str]]] = []
    methods: dict[str, list[str]] = {}
    for word in words:
        label, runs = _split(word)
        if label is None:
            pairs.append((word, word))
            continue
        if label not in methods:
            pairs.append((label, methods.setdefault(label, [])))
        methods[label] += runs
    # LABEL=A only names a policy, as {"LABEL": A} does.
    return [(label, own[0] if len(own) == 1 else own) for label, own in pairs]


def contenders(words: list[str]) -> list[Contender]:
    return [labelled(*pair) for pair in labelled_policies(words)]


def source_of(word: str) -> str | list[str]:
    """Without its label, so that a command for one policy can refuse several runs as such."""
    return labelled_policies([word])[0][1]


def _split(word: str) -> tuple[str | None, list[str]]:
    match = None if os.path.exists(word) else re.fullmatch(r"([^:=/]+)=(.*)", word)
    if match is None:
        return None, [word]
    # A comma also separates a policy's options, and the items of an option's list.
    runs = re.split(r",(?!\s*\w+=|[^(\[]*[)\]])", match[2])
    runs = [match[2]] if os.path.exists(match[2]) else runs
    return match[1], [run.strip() for run in runs if run.strip()]


def find_modules(*names: str | None) -> None:
    """A user's module:name may lie in the current folder."""
    if any(":" in (name or "") for name in names):
        sys.path.append(str(Path.cwd()))


def declare_modules(*names: str | None) -> None:
    """Once they are imported, the files behind a user's module:name are inputs too."""
    runs = (run for name in names for run in _split(name or "")[1])
    for module, colon, _ in (run.partition(":") for run in runs):
        file = getattr(sys.modules.get(module.removesuffix(".py")), "__file__", None)
        if colon and file:
            declare_inputs(Path(file))


def check_picture(plot: Path | None) -> None:
    palette.check_picture("--plot", plot)


def check_road_output(out: Path | None, force: bool) -> None:
    if out and out.suffix.lower() != ".toml":
        raise ValueError(f"--out must end in .toml, unlike {out}")
    refuse_existing(out, force, "Pass --force")


def print_json(value: dict[str, Any]) -> None:
    print(json_bytes(value).decode(), end="")


def print_table(table: RenderableType) -> None:
    # A narrow terminal may wrap a line, but no figure is ever cut short.
    Console(width=10_000).print(table)
