"""What an import says back."""

import textwrap
from collections.abc import Collection
from dataclasses import dataclass, field

from lwr_gym import checks

_WIDTH, _LABEL = 100, 10


@dataclass
class Report:
    """Sentences, as the steps collect them."""

    road: list[str] = field(default_factory=list)
    traffic: list[str] = field(default_factory=list)
    joined: list[str] = field(default_factory=list)
    assumed: list[str] = field(default_factory=list)
    left_out: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)

    def paragraphs(self) -> dict[str, str]:
        return {
            name.replace("_", " ").capitalize(): " ".join(sentences)
            for name, sentences in vars(self).items()
            if sentences
        }

    def __str__(self) -> str:
        return "\n".join(
            textwrap.fill(
                text,
                _WIDTH,
                initial_indent=label.ljust(_LABEL),
                subsequent_indent=" " * _LABEL,
                break_on_hyphens=False,
            )
            for label, text in self.paragraphs().items()
        )


def count(number: float, noun: str) -> str:
    return f"{number:,.0f} {noun}{'s' * (round(number) != 1)}"


def some(names: Collection[str], most: int = 2) -> str:
    """Quoted, so that control characters in a file cannot reach the terminal."""
    more = f" and {len(names) - most:,} more" if len(names) > most else ""
    return ", ".join(map(checks.brief, sorted(names)[:most])) + more
