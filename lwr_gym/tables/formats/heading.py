"""Where the header and the data are among the first rows of a table."""

import re
from functools import lru_cache
from typing import NamedTuple

from lwr_gym.tables import units, vocabulary

Rows = list[list[str]]

# A number, a date or a time of day, however it is punctuated, or a missing one.
_VALUE = re.compile(
    r"[-+−]?[.,]?\d[\d\s.,:'’/+\-_TZeE]*(?:[ap]m)?|nan|null|\d{1,2}[ -][^\W\d]{3,9}[ -]\d{2,4}.*",
    re.I,
)
_CLOCK = re.compile(r"\d{1,2}:\d\d.*")
_DATE = re.compile(r"\d+[-/.]\d+[-/.]\d+")


class Heading(NamedTuple):
    header: list[str]  # empty without a header
    first_row: int
    width: int
    value_columns: int
    known_names: int


def find_heading(rows: Rows, spaced: bool = False) -> Heading | None:
    """None where the rows hold neither numbers nor a known header. `spaced`: split at spaces."""
    filled = [row for row in rows if any(row)]
    body = [row for row in filled[len(filled) // 2 :] if any(map(_is_value, row))]
    widths = [len(row) for row in body]
    width = max(widths, key=widths.count, default=0)
    numeric = [
        column
        for column in range(width)
        if 2 * sum(_is_value(_cell(row, column)) for row in body)
        > sum(_is_filled(_cell(row, column)) for row in body)
    ]

    def values(row: list[str]) -> int:
        return sum(_is_value(_cell(row, column)) for column in numeric)

    def is_heading(row: list[str]) -> bool:
        named = sum(bool(_cell(row, column)) for column in numeric)
        return not values(row) and 2 * named > len(numeric)

    if spaced:
        rows = [_rejoin_header(row, body) if not any(map(_is_value, row)) else row for row in rows]
    known = [_known_names(row) if is_heading(row) or not numeric else 0 for row in rows]
    for row in range(1, len(rows)):
        above = rows[row - 1]
        is_wide = len(numeric) > 1 and sum(map(bool, above)) > 1
        if known[row] and is_wide and _is_unit_row(rows[row], alone=True) and is_heading(above):
            known[row - 1], known[row] = max(known[row - 1 : row + 1]), 0
    if any(known):
        header_row: int | None = known.index(max(known))
    elif numeric:
        first = next((i for i, row in enumerate(rows) if 2 * values(row) > len(numeric)), 0)
        header_row = max((i for i in range(first) if is_heading(rows[i])), default=None)
        # Above a column for each station, all but the times are headed by a number.
        corner = _cell(rows[first], 0)
        is_stamped = any(_DATE.match(row[0]) or _CLOCK.search(row[0]) for row in body[-3:])
        is_time = (found := vocabulary.meaning(corner)) and found.role in ("time", "date")
        heads_times = (
            not _is_value(corner) and not _CLOCK.search(corner) and (is_stamped or is_time)
        )
        if header_row is None and (heads_times or _counts_columns(rows[first])):
            header_row = first
    else:
        return None
    if header_row is None:
        return Heading([], first, width, len(numeric), 0)

    header, first = rows[header_row], header_row + 1
    if first < len(rows) and _is_unit_row(rows[first]):
        header = [
            f"{name} ({unit})" if (unit := _cell(rows[first], column)) else name
            for column, name in enumerate(header)
        ]
        first += 1
    return Heading(header, first, width or len(header), len(numeric), max(known))


def _cell(row: list[str], column: int) -> str:
    return row[column] if column < len(row) else ""


@lru_cache(maxsize=4096)
def _is_value(cell: str) -> bool:
    return _VALUE.fullmatch(cell) is not None or units.has_unit(cell)


def _is_filled(cell: str) -> bool:
    return _is_value(cell) or cell.casefold() not in vocabulary.MISSING


def _counts_columns(row: list[str]) -> bool:
    """The header 0, 1, 2 that pandas writes above a matrix."""
    names = row[1:] if row[:1] == [""] else row
    return len(names) > 2 and names == [str(number) for number in range(len(names))]


def _known_names(row: list[str]) -> int:
    return len({found.role for cell in row if (found := vocabulary.meaning(cell))})


def _is_unit_row(row: list[str], alone: bool = False) -> bool:
    """`alone`: with nothing else in it, but for the first cell, which is often hh:mm."""
    if alone and not all(vocabulary.is_unit(cell) or cell in ("", "%") for cell in row[1:]):
        return False
    return not any(map(_is_value, row)) and any(map(vocabulary.is_unit, row))


def _rejoin_header(row: list[str], body: Rows) -> list[str]:
    """Undo the splitting of '# flow (veh/h)', and of one time column into a date and a time."""
    names: list[str] = []
    for cell in row:
        if names and cell.startswith(("(", "[")) and not row[0].startswith(("(", "[")):
            names[-1] += f" {cell}"
        elif cell != "#":
            names.append(cell)
    if body and len(names) == len(body[0]) - 1:
        for column, cell in enumerate(body[0][:-1]):
            if _DATE.fullmatch(cell) and _CLOCK.fullmatch(body[0][column + 1]):
                return [*names[:column], "date", *names[column:]]
    return names
