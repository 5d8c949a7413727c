"""What every format gives. Columns are categorical, so a distinct cell is interpreted once."""

from collections.abc import Callable, Collection, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

import pandas as pd

from lwr_gym import checks
from lwr_gym.notes import Notes
from lwr_gym.tables import units
from lwr_gym.text import listing

SEPARATORS = {",": ",", ";": ";", "|": "|", "tab": "\t", "space": " "}
_CHOICES: dict[str, Collection[str]] = {
    "separator": SEPARATORS,
    "dates": ("day-first", "month-first"),
    "decimal": ("point", "comma"),
}
HEAD_ROWS = 200


@dataclass(frozen=True, kw_only=True)
class Dialect:
    """What the user may say about how a file was saved."""

    separator: str | None = None
    encoding: str | None = None
    dates: str | None = None
    decimal: str | None = None

    def __post_init__(self) -> None:
        for name, known in _CHOICES.items():
            if getattr(self, name) is not None:
                checks.choice(name, getattr(self, name), known)


class NoTable(ValueError):
    def __init__(self, path: Path) -> None:
        super().__init__(
            f"{path} holds no table of numbers. It must be CSV, TSV, space-separated text, xlsx "
            "or SUMO's XML, packed or not."
        )


class Sheet(NamedTuple):
    rows: int
    value_columns: int
    known_names: int


@dataclass(frozen=True)
class Table:
    path: Path
    header: list[str]  # one name a column, empty where it has none
    separator: str | None
    read: Callable[[Sequence[int], Notes], pd.DataFrame]
    title: str = ""  # the name of the file or sheet, which may say what it holds
    size: int = 0  # bytes of text that each `read` parses
    among_others: bool = False  # in an archive, so the user did not choose it
    dates: str | None = None  # their order, where the format fixes it
    single_lanes: bool = False  # each detector covers one lane
    head: Sequence[Sequence[str]] = ()  # the first rows of data
    sheet: Sheet | None = None  # of a workbook
    origins: Sequence[int | None] = ()  # once reshaped, each column's place in the file
    is_matrix: bool = False  # had a column for each station, and no times

    def first_cells(self, column: int) -> list[str]:
        return [row[column] for row in self.head if column < len(row) and row[column]]

    def locate(self, name: str | int) -> int | None:
        """A column by header or by number from 1; 'FILE:COLUMN' looks in that file alone."""
        text = str(name).strip()
        for prefix in (f"{self.path}:", f"{self.path.name}:"):
            text = text.removeprefix(prefix)
        for simplify in (str.strip, units.words, lambda header: units.words(header.split("(")[0])):
            found = [
                c for c, h in enumerate(self.header) if h and simplify(h) == simplify(text) != ""
            ]
            if len(found) > 1:
                raise ValueError(
                    f"{self.path}: {name!r} fits columns {listing([c + 1 for c in found])}. "
                    "Name the one you mean by its number."
                )
            if found:
                return found[0]
        places = self.origins or range(len(self.header))
        return places.index(int(text) - 1) if text.isdecimal() and int(text) - 1 in places else None

    def name(self, column: int) -> str:
        return repr(self.header[column]) if self.header[column] else f"column {column + 1}"

    def describe_columns(self) -> str:
        if not any(self.header):
            return f"It has {len(self.header)} columns and no header."
        return f"Its columns are {listing(self.header, most=25)}."


def categorical(cells: pd.Series) -> pd.Categorical:
    codes, distinct = pd.factorize(cells.to_numpy(dtype=object))
    return pd.Categorical.from_codes(codes, pd.Index(distinct, dtype=object))
