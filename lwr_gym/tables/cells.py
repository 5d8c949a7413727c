"""Categorical columns of cells as numbers or as labels."""

import re
import unicodedata
from collections.abc import Iterable
from typing import Any

import numpy as np
import pandas as pd

from lwr_gym.arrays import Floats, Integers
from lwr_gym.notes import Notes
from lwr_gym.tables import units, vocabulary
from lwr_gym.tables.formats.table import Table

SUMMARY = r"(?:grand |sub)?(?:totals?|totaal|sum|summe|gesamt|average|mean)\b.*"
UNREADABLE = np.inf
_WITNESSES = 20_000
# What detectors write for a failure, and how many times their highest other value it must be. A
# sound detector may well count the small ones.
_ERROR_CODES = dict.fromkeys((255, 999, 999.9), 3.0)
_ERROR_CODES |= dict.fromkeys((9999, 9999.9, 32767, 65535, 99999, 999999, 2**31 - 1), 1.1)

# 1.234 and 1,234 may each be a little over one or over a thousand.
_EITHER = r"[-+]?[1-9]\d{0,2}[.,]\d{3}"
_WRITTEN_WITH = {
    "point": r"[-+]?(?:(?:\d{1,3}(?:,\d{3})+|\d*)\.\d+(?:[eE][-+]?\d+)?|\d{1,3}(?:,\d{3}){2,})",
    "comma": r"[-+]?(?:(?:\d{1,3}(?:\.\d{3})+|\d*),\d+(?:[eE][-+]?\d+)?|\d{1,3}(?:\.\d{3}){2,})",
}


def distinct_text(column: pd.Series) -> pd.Series:
    return pd.Series(column.cat.categories.astype(str)).str.strip()


def per_row(column: pd.Series, per_category: Any) -> Any:
    return np.asarray(per_category)[column.cat.codes.to_numpy()]


def labels(column: pd.Series) -> list[str]:
    """One label a category; empty where the cell is missing."""
    return [label(cell) for cell in column.cat.categories]


def label(cell: object) -> str:
    """The same label for 2, 2.0 and 2,0."""
    text = str(cell).strip()
    if text.casefold() in vocabulary.MISSING:
        return ""
    try:
        return text if text.isdigit() else f"{float(text.replace(',', '.')):.15g}"
    except ValueError:
        return text


def among(column: pd.Series, wanted: Iterable[object]) -> np.ndarray:
    accepted = {label(value).casefold() for value in wanted}
    return per_row(column, [name.casefold() in accepted for name in labels(column)])


def matches(column: pd.Series, pattern: str) -> np.ndarray:
    codes, distinct = column.cat.codes.to_numpy(), column.cat.categories.to_numpy()
    form, found = re.compile(rf"\s*(?:{pattern})\s*", re.IGNORECASE), np.zeros(len(distinct), bool)
    used = np.flatnonzero(np.bincount(codes))
    found[used] = [form.fullmatch(str(cell)) is not None for cell in distinct[used]]
    return found[codes]


def stated_unit(table: Table, role: str, column: int) -> units.Unit | None:
    """What the header says, or else the cells."""
    return vocabulary.unit_in(role, table.header[column]) or unit_in(table, role, column)


def unit_in(table: Table, role: str, column: int) -> units.Unit | None:
    """The unit that the first cells state, unless a bare number among them could have either."""
    texts = [text for text in table.first_cells(column) if any(map(str.isdigit, text))]
    found = [units.in_cell(role, _tidy_cell(text)) for text in texts]
    stated = [unit for unit in dict.fromkeys(found) if unit]
    if (header := vocabulary.meaning(table.header[column])) and header.role == "station":
        stated = [unit for unit in stated if unit.name == "km"]  # the id 5M is no distance
    return stated[0] if len(stated) == 1 or (stated and None not in found) else None


class NumberReader:
    """Reads the numeric columns of one table, which settle the decimal mark between them."""

    def __init__(self, table: Table, columns: Iterable[pd.Series], decimal: str | None) -> None:
        self._table, self._columns, self._decimal = table, list(columns), decimal

    def __call__(self, column: pd.Series, role: str = "", size: float = 1.0) -> Floats:
        """One number a row: NaN where missing, UNREADABLE where the cell is something else.

        Each is multiplied by `size`, or by that of the unit of this `role` that its cell states.
        """
        cells = column.cat.categories.to_numpy()
        numbers = np.array(pd.to_numeric(cells, errors="coerce"), dtype=np.float64)
        # Most cells need no more than that, and patterns are slow on millions of them.
        doubtful = [isinstance(cell, str) and cell.rstrip()[-4:-3] == "." for cell in cells]
        if not (unsure := ~np.isfinite(numbers) | np.array(doubtful, dtype=bool)).any():
            return per_row(column, numbers * size)
        text = _tidy(pd.Series(cells)[unsure])
        sizes = np.full(len(cells), size)
        parts = text[text.str.contains(r"[^-0-9.,]")].str.extract(units.WITH_UNIT).dropna()
        for spelling, same in parts.groupby(parts[0] + parts[2]) if len(parts) else ():
            if unit := units.spelt(role, spelling):
                text[same.index], sizes[same.index] = same[1], unit.size or size

        either = text.str.fullmatch(_EITHER)
        comma = ~either & text.str.fullmatch(_WRITTEN_WITH["comma"])
        grouped = ~comma & (either | text.str.fullmatch(_WRITTEN_WITH["point"]))
        if either.any() and self._decimal_mark(column, text[either].iloc[0]) == "comma":
            comma, grouped = comma | either, grouped & ~either
        text[comma] = text[comma].str.replace(".", "").str.replace(",", ".")
        text[grouped] = text[grouped].str.replace(",", "")
        read = pd.to_numeric(text, errors="coerce").astype(np.float64)
        missing = text[~np.isfinite(read)].str.casefold().isin(vocabulary.MISSING)
        read[missing.index] = np.where(missing, np.nan, UNREADABLE)
        numbers[text.index] = read
        return per_row(column, numbers * sizes)

    def _decimal_mark(self, column: pd.Series, example: str) -> str:
        if self._decimal:
            return self._decimal
        for witnesses in ([column], self._columns):
            marks = set().union(*map(_marks_shown, witnesses))
            if len(marks) == 1:
                return marks.pop()
        if self._table.separator == "," and "." in example:
            return "point"
        raise ValueError(
            f"{self._table.path}: {example!r} in {self._table.name(int(str(column.name)))} is "
            "ambiguous: its mark may be a decimal mark or separate thousands. "
            f"Pass --decimal point if it is {example.replace(',', '')}, or --decimal comma if it "
            f"is {example.replace('.', '').replace(',', '.')}."
        )


def without_error_codes(
    values: Floats, role: str, size: float, detectors: Integers, place: str, notes: Notes
) -> Floats:
    """`values` are the cells times `size`, and `detectors` says whose each is."""
    written = np.round(values / size, 6)
    coded = np.isin(written, list(_ERROR_CODES))
    if not coded.any():
        return values
    others = pd.Series(np.where(coded | np.isinf(written), np.nan, written))
    highest = others.groupby(detectors).transform("max").fillna(others.max()).to_numpy()
    margins = pd.Series(written).map(_ERROR_CODES).to_numpy()
    coded &= (written > margins * highest) | (values > units.PLAUSIBLE[role])
    if coded.any():
        codes = ", ".join(f"{code:.10g}" for code in np.unique(written[coded]))
        notes.add(
            "read_as",
            f"{place}: {codes} was taken for an error code, and so for a missing value, in "
            f"{coded.sum():,} of {len(coded):,} rows.",
        )
    return np.where(coded, np.nan, values)


def column_that_separates(keys: pd.DataFrame, others: pd.DataFrame) -> int | None:
    """The column of `others` with the fewest values by which rows with the same keys differ.

    One with a value for every other row may just number them.
    """
    repeated = keys.duplicated().sum()
    for column in sorted(others, key=lambda column: others[column].nunique()):
        cells = others[column].cat.codes.to_numpy()
        few = 2 * others[column].nunique() <= len(keys)
        if few and 2 * keys.assign(cell=cells).duplicated().sum() < repeated:
            return int(str(column))
    return None


def _tidy(cells: pd.Series) -> pd.Series:
    """The cells as text, without spaces or apostrophes between their digits."""
    text = cells.astype(str)
    odd = text.str.contains(r"[^-0-9.,]")
    text[odd] = text[odd].map(_tidy_cell).astype(str)
    return text


def _tidy_cell(text: str) -> str:
    plain = unicodedata.normalize("NFKC", text).strip().replace("−", "-")
    return re.sub(r"(?<=\d)[ '’](?=\d{3})", "", plain)


def _marks_shown(column: pd.Series) -> set[str]:
    """A workbook's own numbers are no witnesses: they have no mark."""
    typed = [cell for cell in column.cat.categories[:_WITNESSES] if isinstance(cell, str)]
    text = _tidy(pd.Series(typed, dtype=object)).str.replace(
        r"(?<=\d) ?(?![eE][-+\d])[A-Za-z%].*", "", regex=True
    )
    clear = text[~text.str.fullmatch(_EITHER)]
    return {mark for mark, form in _WRITTEN_WITH.items() if clear.str.fullmatch(form).any()}
