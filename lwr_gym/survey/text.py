"""Lines that fit a terminal."""

import textwrap
from collections.abc import Iterator, Sequence

WIDTH = 80
_GLUE = "\0"  # no name holds it, and textwrap takes it for a letter


def glued(text: str) -> str:
    """It stays on one line of a paragraph."""
    return text.replace(" ", _GLUE)


def paragraph(text: str, lead: str = "") -> list[str]:
    lines = textwrap.wrap(
        text, WIDTH, initial_indent=lead, subsequent_indent=" " * len(lead), break_on_hyphens=False
    )
    return [line.replace(_GLUE, " ") for line in lines]


def table(rows: Sequence[Sequence[str]]) -> Iterator[str]:
    """Names to the left, and figures to the right. A long name gets a line of its own."""
    first, *widths = (max(map(len, column)) for column in zip(*rows, strict=True))
    room = min(first + 2, WIDTH - sum(widths) - 2 * len(widths))
    for name, *figures in rows:
        if len(name := f"  {name}") > room:
            yield from paragraph(name.strip(), "  ")
            name = ""
        cells = (f"  {figure:>{width}}" for figure, width in zip(figures, widths, strict=True))
        yield (name.ljust(room) + "".join(cells)).rstrip()


def counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'s' * (count != 1)}"


def episodes_of(seeds: Sequence[int]) -> str:
    return counted(len(seeds), "test episode")
