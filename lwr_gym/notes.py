"""The one way to tell the user something. docs/reference/scores.md lists the kinds."""

import warnings
from typing import Any, TypedDict, Unpack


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
