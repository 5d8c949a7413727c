"""Lines that fit a terminal."""

import textwrap
import unicodedata
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any

from lwr_gym import checks

WIDTH = 80
_GLUE = "\0"  # no name holds it, and textwrap takes it for a letter


def glued(text: str) -> str:
    """It stays on one line of a paragraph."""
    return text.replace(" ", _GLUE)


def paragraph(text: str, lead: str = "", width: int = WIDTH) -> list[str]:
    lines = textwrap.wrap(
        text, width, initial_indent=lead, subsequent_indent=" " * len(lead), break_on_hyphens=False
    )
    return [line.replace(_GLUE, " ") for line in lines]


def summary(title: str, topics: Mapping[str, str], remarks: Sequence[str] = ()) -> str:
    """What a result prints of itself. A topic without a text is left out."""

    def lines(text: str, lead: str = "") -> list[str]:
        return paragraph(_GLUE.join(map(checks.printable, text.split(_GLUE))), lead)

    width = max((len(name) for name, text in topics.items() if text), default=0)
    told = (line for name, text in topics.items() for line in lines(text, f"  {name:<{width}}  "))
    return "\n".join([*lines(title), *told, *(line for text in remarks for line in lines(text))])


def table(rows: Sequence[Sequence[str]]) -> Iterator[str]:
    """Names to the left, and figures to the right. A long name gets a line of its own."""
    first, *widths = (max(map(_width, column)) for column in zip(*rows, strict=True))
    room = min(first + 2, WIDTH - sum(widths) - 2 * len(widths))
    for name, *figures in rows:
        if _width(name := f"  {name}") > room:
            yield from paragraph(name.strip(), "  ")
            name = ""
        cells = (f"  {figure:>{width}}" for figure, width in zip(figures, widths, strict=True))
        yield (name + " " * (room - _width(name)) + "".join(cells)).rstrip()


def _width(text: str) -> int:
    """In a terminal, where a Chinese letter takes two columns, and an accent none."""
    shown = (letter for letter in text if unicodedata.category(letter) not in ("Mn", "Me", "Cf"))
    return sum(1 + (unicodedata.east_asian_width(letter) in "WF") for letter in shown)


def rough(value: float) -> str:
    return f"{value:,.0f}" if 1e2 <= abs(value) < 1e7 else f"{value:.3g}"


def significant(value: float, digits: int = 4) -> float:
    """Rounded, so that a message or a file can state it exactly."""
    return float(f"{value:.{digits}g}")


def counted(count: float, noun: str) -> str:
    return f"{count:,.0f} {noun}{'s' * (round(count) != 1)}"


def episodes_of(seeds: Sequence[int]) -> str:
    return counted(len(seeds), "test episode")


def listing(
    names: Sequence[object], most: int = 12, show: Callable[[Any], str] = checks.quote
) -> str:
    """By default quoted, so that control characters in a file cannot reach the terminal."""
    more = f" and {len(names) - most:,} more" if len(names) > most else ""
    return ", ".join(map(show, names[:most])) + more
