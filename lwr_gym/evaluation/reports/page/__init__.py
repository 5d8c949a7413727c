"""A study as one web page, with no script and nothing to fetch."""

import datetime
import os
from collections.abc import Callable, Mapping, Sequence
from importlib.metadata import version
from pathlib import Path
from typing import Any

from lwr_gym import checks
from lwr_gym.evaluation.reports.page import controllers, episode, results, road, stress
from lwr_gym.evaluation.reports.page.markup import Html, joined, named, tag
from lwr_gym.evaluation.reports.page.study import Study
from lwr_gym.files import check_writable

_LONGEST_LIST, _LONGEST_LITERAL = 50, 300
_HEAD = Html(
    '<meta charset="utf-8"><meta name="viewport" content="width=device-width, initial-scale=1">'
    '<meta http-equiv="Content-Security-Policy" content="default-src \'none\'; img-src data:; '
    'style-src \'unsafe-inline\'"><link rel="icon" href="data:,">'
)


def _origin(study: Study) -> Html:
    made = f"lwr-gym {version('lwr-gym')} made this page on {datetime.date.today()}, from:"
    return joined(tag("p", made), tag("pre", study.command, dir="ltr"))


# By anchor: the heading, and what makes the content. A section that has none is left out.
SECTIONS: dict[str, tuple[str, Callable[[Study], Html | None]]] = {
    "findings": ("Findings", results.findings),
    "comparison": ("Comparison with no control", results.comparison),
    "stress": ("If the road is not the model", stress.stress),
    "speeds": ("Speeds", episode.speeds),
    "ramps": ("Waits and queues by ramp", results.by_ramp),
    "meters": ("What the controls did", episode.meters),
    "settings": ("The controllers and their settings", controllers.controllers),
    "road": ("The road, and what was assumed", road.road),
    "fit": ("How well the model fits measured traffic", road.fit),
    "notes": ("Notes", results.notes),
    "command": ("How this page was made", _origin),
}


def check_page(name: str, path: str | os.PathLike[str] | None) -> None:
    if path is None:
        return
    if not isinstance(path, str | os.PathLike):
        raise TypeError(
            f"{name} must be a file name such as 'study.html', not {checks.quote(path)}"
        )
    checks.choice(f"the ending of {name}", Path(path).suffix.lower(), [".html", ".htm"])
    check_writable(Path(path))


def spell_call(
    arguments: Sequence[Any], keywords: Mapping[str, Any], function: str = "evaluate"
) -> str:
    """What has no short literal stands as its type, in angle brackets."""

    def spell(value: Any) -> str:
        if isinstance(value, Mapping):
            return f"{{{', '.join(f'{key!r}: {spell(own)}' for key, own in value.items())}}}"
        if type(value) is list and len(value) <= _LONGEST_LIST:
            return f"[{', '.join(map(spell, value))}]"
        if isinstance(value, str | os.PathLike):
            return repr(str(value))
        text = repr(value)
        short = len(text) <= _LONGEST_LITERAL and "\n" not in text and " at 0x" not in text
        return text if short else f"<{getattr(value, '__name__', type(value).__name__)}>"

    given = [*map(spell, arguments), *(f"{key}={spell(own)}" for key, own in keywords.items())]
    return f"lwr_gym.{function}({', '.join(given)})"


def page(study: Study) -> str:
    made = {key: (heading, make(study)) for key, (heading, make) in SECTIONS.items()}
    made = {key: section for key, section in made.items() if section[1]}
    kind = "Ramp metering study" if study.scenario.meters else "Traffic control study"
    road_name = "" if study.road in ("Your scenario", "Your env") else study.road
    contents = [tag("a", heading, href=f"#{key}") for key, (heading, _) in made.items()]
    header = tag("header", tag("h1", kind), tag("p", named(road_name)), tag("nav", contents))
    sections = [
        tag("section", tag("h2", heading), own, id=key) for key, (heading, own) in made.items()
    ]
    style = Html(Path(__file__).with_name("style.css").read_text(encoding="utf-8"))
    head = tag("head", _HEAD, tag("title", f"{kind}: {road_name}".strip(": ")), tag("style", style))
    body = tag("body", header, tag("main", sections))
    return f"<!doctype html>\n{tag('html', head, body, lang='en')}\n"
