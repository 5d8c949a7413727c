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
from lwr_gym.tables import vocabulary
from lwr_gym.tables.formats.heading import Layout, Rows, find_layout
from lwr_gym.tables.formats.table import HEAD_ROWS, NoTable, Table, categorical
from lwr_gym.tables.notes import Notes, listing


def open_sheets(path: Path, stored: Path, sheet: str | None) -> list[Table]:
    sheets = _load_sheets(path, stored)
    if sheet is not None and sheet not in sheets:
        raise ValueError(f"{path} has no sheet {sheet!r}, only {listing(list(sheets))}")
    layouts = {
        name: layout
        for name, cells in sheets.items()
        if sheet in (None, name) and (layout := find_layout(_head(cells)))
    }
    if not layouts:
        raise NoTable(path)
    merits = {name: (min(x.value_columns, 2), min(x.known_names, 2)) for name, x in layouts.items()}
    best = [name for name in merits if merits[name] == max(merits.values())]
    held = [quantity for name in best for quantity in _quantities(name, layouts[name])]
    if len(best) > 1 and (not held or len(held) > len(set(held))):
        raise ValueError(f"{path} has data on the sheets {listing(best)}. Pick one with --sheet.")
    return [
        _table(
            Path(f"{path}[{name}]") if len(best) > 1 else path, name, sheets[name], layouts[name]
        )
        for name in best
    ]


def _quantities(sheet: str, layout: Layout) -> set[str]:
    roles = {found.role for name in layout.header if (found := vocabulary.meaning(name))}
    return (roles & {*vocabulary.MEASURED} or {vocabulary.quantity_in(sheet)}) - {""}


def _table(path: Path, title: str, cells: pd.DataFrame, layout: Layout) -> Table:
    body = cells.iloc[layout.first_row :]

    def read(columns: Sequence[int], notes: Notes) -> pd.DataFrame:
        return pd.DataFrame({c: categorical(body.iloc[:, c].map(_plain)) for c in columns})

    return Table(path, layout.header or [""] * layout.width, None, read, title)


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
