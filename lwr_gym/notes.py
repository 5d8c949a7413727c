"""The one way to tell the user something. docs/reference/scores.md lists the kinds."""

import warnings
from collections import Counter
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any, TypedDict, Unpack

import numpy as np
from numpy.typing import ArrayLike

if TYPE_CHECKING:
    import pandas as pd


class Facts(TypedDict, total=False):
    """What a note may hold for programs, beside its text."""

    episodes: int
    distinct: int
    unseen: int | None
    uncertain: int
    kept: list[int]
    total: list[int] | None
    task: str
    keywords: list[str]
    options: Any
    wrappers: list[str]
    links: list[str]
    columns: list[int]
    controls: list[int]
    ratio: float
    saving: float
    ramp: str
    time: float
    capacity: float
    drop: float


class Note(Facts):
    """What a reader must know beside a result. It is a plain dict of JSON values."""

    kind: str
    text: str


class NoteWarning(UserWarning):
    """A note that should not wait for a result."""

    note: Note


def note(kind: str, text: str, **facts: Unpack[Facts]) -> Note:
    return {"kind": kind, "text": text, **facts}


def warn(kind: str, text: str, stacklevel: int = 1, **facts: Unpack[Facts]) -> Note:
    """Make a note, and say it at once. Python shows a text once for each line that it blames."""
    warning = NoteWarning(text)
    warning.note = note(kind, text, **facts)
    warnings.warn(warning, stacklevel=stacklevel + 1)
    return warning.note


@dataclass
class Notes:
    """What the steps that read a file collect for its result: notes, and dropped rows by reason."""

    said: list[Note] = field(default_factory=list)
    dropped: Counter[str] = field(default_factory=Counter)

    @property
    def texts(self) -> list[str]:
        return [own["text"] for own in self.said]

    def add(self, kind: str, text: str) -> None:
        if (new := note(kind, text)) not in self.said:
            self.said.append(new)

    def count(self, reason: str, rows: float) -> None:
        if rows:
            self.dropped[reason] += int(rows)

    def drop(self, rows: "pd.DataFrame", reason: str, unwanted: ArrayLike) -> "pd.DataFrame":
        mask = np.asarray(unwanted, dtype=bool)
        self.count(reason, int(mask.sum()))
        return rows[~mask] if mask.any() else rows

    def describe_drops(self) -> str:
        return ", ".join(f"{reason}: {rows:,}" for reason, rows in self.dropped.most_common())
