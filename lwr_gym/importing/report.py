"""What an import says back."""

from collections.abc import Collection
from dataclasses import dataclass, field

from lwr_gym.notes import Notes
from lwr_gym.text import listing, paragraph

_WIDTH, _LABEL = 100, 10
POOR, ODD = "poor_fit", "implausible"  # the kinds of a fit's warnings


@dataclass
class Report:
    """Sentences, as the steps collect them."""

    road: list[str] = field(default_factory=list)
    traffic: list[str] = field(default_factory=list)
    fit: list[str] = field(default_factory=list)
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
        told = self.paragraphs().items()
        lines = (paragraph(text, label.ljust(_LABEL), _WIDTH) for label, text in told)
        return "\n".join(map("\n".join, lines))


def some(names: Collection[str], most: int = 2) -> str:
    return listing(sorted(names), most)
