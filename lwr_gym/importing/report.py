"""What an import says back."""

import textwrap
from collections.abc import Collection
from dataclasses import dataclass, field

from lwr_gym.notes import Notes
from lwr_gym.text import listing

_WIDTH, _LABEL = 100, 10


@dataclass
class Report:
    """Sentences, as the steps collect them."""

    road: list[str] = field(default_factory=list)
    traffic: list[str] = field(default_factory=list)
    joined: list[str] = field(default_factory=list)
    assumed: list[str] = field(default_factory=list)
    left_out: list[str] = field(default_factory=list)
    notes: Notes = field(default_factory=Notes)

    def sections(self) -> dict[str, list[str]]:
        told = {name: list(own) for name, own in vars(self).items() if name != "notes"}
        return told | {"warnings": self.notes.texts}

    def paragraphs(self) -> dict[str, str]:
        return {
            name.replace("_", " ").capitalize(): " ".join(sentences)
            for name, sentences in self.sections().items()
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


def some(names: Collection[str], most: int = 2) -> str:
    return listing(sorted(names), most)
