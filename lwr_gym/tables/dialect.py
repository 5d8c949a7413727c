"""What the user may say about how a file was saved."""

from collections.abc import Collection
from dataclasses import dataclass

from lwr_gym import checks

SEPARATORS = {",": ",", ";": ";", "|": "|", "tab": "\t", "space": " "}
_CHOICES: dict[str, Collection[str]] = {
    "separator": SEPARATORS,
    "dates": ("day-first", "month-first"),
    "decimal": ("point", "comma"),
}


@dataclass(frozen=True, kw_only=True)
class Dialect:
    separator: str | None = None
    encoding: str | None = None
    dates: str | None = None
    decimal: str | None = None

    def __post_init__(self) -> None:
        for name, known in _CHOICES.items():
            if getattr(self, name) is not None:
                checks.choice(name, getattr(self, name), known)
