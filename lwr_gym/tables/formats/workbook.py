"""The sheets of xlsx workbooks."""

import datetime
import io
import warnings
import zipfile
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import pandas as pd

from lwr_gym import limits
from lwr_gym.notes import Notes
from lwr_gym.tables.formats.heading import Heading, Rows, find_heading
from lwr_gym.tables.formats.table import HEAD_ROWS, NoTable, Sheet, Table, categorical


def open_sheets(path: Path, stored: Path) -> list[Table]:
    tables = [
        _table(path, name, cells, heading)
        for name, cells in _load_sheets(path, stored).items()
        if (heading := find_heading(_head(cells)))
    ]
    if not tables:
        raise NoTable(path)
    return tables


def _table(path: Path, title: str, cells: pd.DataFrame, heading: Heading) -> Table:
    body = cells.iloc[heading.first_row :]

    def read(columns: Sequence[int], notes: Notes) -> pd.DataFrame:
        return pd.DataFrame({c: categorical(body.iloc[:, c].map(_plain)) for c in columns})

    header = heading.header or [""] * heading.width
    sheet = Sheet(len(body), heading.value_columns, heading.known_names)
    return Table(path, header, None, read, title, head=_head(body), sheet=sheet)


def _load_sheets(path: Path, stored: Path) -> dict[str, pd.DataFrame]:
    try:
        with zipfile.ZipFile(stored) as archive:
            size = sum(member.file_size for member in archive.infolist())
            for member in archive.infolist():
                with archive.open(member) as part:
                    if b"<!DOCTYPE" in part.read(2**16).replace(b"\0", b""):
                        raise ValueError("it has a DOCTYPE, and entities are never expanded")
        if size > limits.MAX_DETECTOR_BYTES:
            raise ValueError(f"it unpacks to {size / 2**20:,.0f} MiB, above the size limit")
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # openpyxl remarks on styles, which do not matter here
            return pd.read_excel(
                io.BytesIO(stored.read_bytes()),  # so that the file's extension does not matter
                sheet_name=None,
                header=None,
                dtype=object,
                na_filter=False,
                engine="openpyxl",
            )
    except Exception as error:  # a damaged workbook fails in zipfile, XML or openpyxl alike
        raise ValueError(
            f"cannot read {path} as an xlsx workbook: {error}. If it is an archive, unpack it; "
            "otherwise save it again as xlsx or CSV."
        ) from None


def _head(cells: pd.DataFrame) -> Rows:
    return [[str(_plain(cell)).strip() for cell in row] for row in cells[:HEAD_ROWS].to_numpy()]


def _plain(cell: Any) -> str | float:
    """Numbers stay numbers, since they have no decimal mark to mistake; the rest is text."""
    if isinstance(cell, datetime.timedelta):
        minutes, seconds = divmod(round(cell.total_seconds()), 60)
        return f"{minutes // 60}:{minutes % 60:02}:{seconds:02}"
    if isinstance(cell, int | float) and not isinstance(cell, bool):
        return cell if cell == cell else "#N/A"  # pandas reads an error cell as NaN
    return str(cell)
