"""Separated text, in any encoding. PeMS's clearinghouse files get the header that they lack."""

import codecs
import csv
import itertools
import json
import re
import warnings
from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path

import pandas as pd
from pandas.api.types import union_categoricals

from lwr_gym.notes import Notes
from lwr_gym.tables.formats.heading import Heading, Rows, find_heading
from lwr_gym.tables.formats.table import HEAD_ROWS, SEPARATORS, Dialect, NoTable, Table, categorical
from lwr_gym.text import listing

_CHUNK_CELLS = 2_000_000
_SEPARATORS = ("\t", ";", ",", "|", " ")
# The five-minute and the hourly files share these columns.
_PEMS_HEADER = (
    "Timestamp,Station,District,Freeway,Direction,Lane Type,Station Length,Samples,% Observed,"
    "Total Flow (count),Avg Occupancy,Avg Speed (mph)"
)
_PEMS_ROW = re.compile(r"\d\d?/\d\d?/\d{4} [\d:]+,\d+,\d+,\d+,[NSEW],[A-Z]{2}")
_PEMS_RAW_ROW = re.compile(r"\d\d/\d\d/\d{4} [\d:]+,\d{6,7}(?:,\d*,[\d.]*,[\d.]*){8}")
_PEMS_RAW_LANE = ("Flow (veh/30 s)", "Occupancy", "Speed (mph)")


def _detect_encoding(path: Path) -> str:
    with path.open("rb") as file:
        encoding = json.detect_encoding(file.read(4))  # knows the marks of UTF-8, -16 and -32
        if encoding != "utf-8":
            return encoding
        file.seek(0)
        try:
            for _ in codecs.iterdecode(iter(partial(file.read, 2**20), b""), encoding):
                pass
        except UnicodeDecodeError:
            # Numbers are the same in every code page, and Latin-1 keeps distinct names distinct.
            return "latin-1"
    return encoding


def open_text(path: Path, stored: Path, dialect: Dialect) -> Table:
    encoding = dialect.encoding or _detect_encoding(stored)
    try:
        with stored.open(encoding=encoding, errors="replace") as file:
            lines = list(itertools.islice(iter(partial(file.readline, 2**16), ""), HEAD_ROWS))
    except (LookupError, UnicodeError) as error:
        raise ValueError(f"cannot read {path} as {encoding!r}: {error}. Fix --encoding.") from None
    if 10 * sum("\0" in line for line in lines) > len(lines):
        raise NoTable(path)
    separators = [SEPARATORS[dialect.separator]] if dialect.separator else _SEPARATORS
    # One that does not occur gives a single column, which counts only where none gives a table.
    text = "".join(lines)
    readings = _readings(lines, [s for s in separators if s in text or (s == " " and "\t" in text)])
    if not any(_merit(heading, separator)[0] for heading, separator, _ in readings):
        readings = _readings(lines, separators)
    if not readings:
        raise NoTable(path)
    heading, separator, skip = max(readings, key=lambda reading: _merit(*reading[:2]))
    body = _split(lines[skip:], separator)[0]
    header = _fit_header(path, heading, separator, body)
    read = partial(_read_text, path, stored, encoding, separator, skip, len(header))
    table = Table(path, header, separator, read, path.name, stored.stat().st_size, head=body)
    return _with_pems_header(table, body[0] if body else [])


def _readings(lines: list[str], separators: Sequence[str]) -> list[tuple[Heading, str, int]]:
    """Each with its separator, and the line on which its data begins."""
    readings: list[tuple[Heading, str, int]] = []
    for separator in separators:
        if separator == " " and any(len(x.header) >= x.width > 1 for x, _, _ in readings):
            continue  # another separator splits the header and the rows alike
        rows, line_numbers = _split(lines, separator)
        if (
            separator == " "
            and sum(", " in line or "; " in line for line in lines) > len(lines) / 2
        ):
            continue  # those spaces only pad another separator
        if heading := find_heading(rows, spaced=separator == " "):
            readings.append((heading, separator, line_numbers[heading.first_row]))
    return readings


def _split(lines: list[str], separator: str) -> tuple[Rows, list[int]]:
    """The rows, and the line on which each starts: a quoted cell may span lines."""
    if separator == " ":
        lines = [line.replace("\t", " ").strip() for line in lines]
    reader = csv.reader(lines, delimiter=separator, skipinitialspace=True)
    rows, line_numbers = [], [0]
    try:
        for row in reader:
            rows.append([cell.strip() for cell in row])
            line_numbers.append(reader.line_num)
    except csv.Error:
        return [], [0]
    return rows, line_numbers


def _merit(heading: Heading, separator: str) -> tuple[bool, bool, int, int]:
    """Commas and spaces also occur inside numbers, so on a tie the earlier separator wins."""
    is_table = heading.width > 1 and heading.value_columns > 0
    return is_table, is_table and separator in "\t;|", heading.known_names, heading.value_columns


def _fit_header(path: Path, heading: Heading, separator: str, body: Rows) -> list[str]:
    """The header at the width of the data. If the two disagree, names would be misplaced."""
    names = len(heading.header)
    filled = [row for row in body if any(row)]
    longer = [row for row in filled if any(row[names:])]
    shifted = separator == " " and names > heading.width
    if names and (shifted or 10 * len(longer) > len(filled) + 10 or longer == filled != []):
        example = (longer or filled)[0]
        remedy = {
            ",": "If its numbers contain commas, save it with semicolons or quote them.",
            " ": "Names and cells that contain spaces need quotes, or save it as CSV.",
        }.get(separator, "Give every column a name.")
        raise ValueError(
            f"{path} has {names} names in its header but {len(example)} fields in the row "
            f"{listing(example)}. {remedy}"
        )
    return heading.header or [""] * heading.width


def _read_text(
    path: Path,
    stored: Path,
    encoding: str,
    separator: str,
    skip: int,
    width: int,
    columns: Sequence[int],
    notes: Notes,
) -> pd.DataFrame:
    parts = []
    with (
        stored.open(encoding=encoding, errors="replace") as file,
        warnings.catch_warnings(record=True) as complaints,
    ):
        warnings.simplefilter("always", pd.errors.ParserWarning)
        for _ in range(skip):
            file.readline()
        try:
            for chunk in pd.read_csv(
                file,
                sep=r"\s+" if separator == " " else separator,
                names=range(width + 1),  # the spare column shows rows whose cells have shifted
                index_col=False,
                dtype=object,  # as text: pandas would settle what 1.234 means by itself
                na_filter=False,
                skipinitialspace=True,
                on_bad_lines="warn",
                low_memory=False,
                chunksize=max(1, _CHUNK_CELLS // width),
            ):
                chunk = notes.drop(chunk, "too many fields", chunk[width] != "")
                parts.append(pd.DataFrame({c: categorical(chunk[c]) for c in columns}))
        except pd.errors.ParserError as error:
            raise ValueError(f"cannot read {path}: {error}. Look for an unclosed quote.") from None
    notes.count("too many fields", sum(str(c.message).count("Skipping line") for c in complaints))
    if not parts:
        return pd.DataFrame()
    return pd.DataFrame({c: union_categoricals([part[c] for part in parts]) for c in columns})


def _with_pems_header(table: Table, first_row: list[str]) -> Table:
    if not any(table.header) and _PEMS_RAW_ROW.fullmatch(",".join(first_row)):
        lanes = [f"Lane {lane} {name}" for lane in range(1, 9) for name in _PEMS_RAW_LANE]
        return replace(table, header=["Timestamp", "Station", *lanes], dates="month-first")
    names = _PEMS_HEADER.split(",")
    spare = len(table.header) - len(names)
    if any(table.header) or spare < 0 or not _PEMS_ROW.fullmatch(",".join(first_row[:6])):
        return table
    return replace(table, header=names + [""] * spare, dates="month-first")
