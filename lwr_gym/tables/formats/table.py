"""What every format gives. Columns are categorical, so a distinct cell is interpreted once."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import Path

import pandas as pd

from lwr_gym.tables.notes import Notes, listing

HEAD_ROWS = 200


class NoTable(ValueError):
    def __init__(self, path: Path) -> None:
        super().__init__(
            f"{path} holds no table of numbers. It must be CSV, TSV, space-separated text, xlsx "
            "or SUMO's XML, packed or not."
        )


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

    def name(self, column: int) -> str:
        return repr(self.header[column]) if self.header[column] else f"column {column + 1}"

    def describe_columns(self) -> str:
        if not any(self.header):
            return f"It has {len(self.header)} columns and no header."
        return f"Its columns are {listing(self.header, most=25)}."


def categorical(cells: pd.Series) -> pd.Categorical:
    codes, distinct = pd.factorize(cells.to_numpy(dtype=object))
    return pd.Categorical.from_codes(codes, pd.Index(distinct, dtype=object))
