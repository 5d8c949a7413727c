"""Which sheets of a workbook hold the measurements."""

import re
from dataclasses import replace
from itertools import groupby
from pathlib import Path

from lwr_gym import checks
from lwr_gym.data.options import Options, several
from lwr_gym.notes import Notes
from lwr_gym.tables import units, vocabulary
from lwr_gym.tables.formats.table import Table
from lwr_gym.text import listing

_SUMMARY = re.compile(
    r"\b(?:summar|stat(?:s\b|isti)|averages?\b|avg|means?\b|median|totals?\b|overview|pivot|chart"
    r"|ubersicht|zusammenfassung|mittelwert|overzicht|samenvatting|resume|synthese)"
)


def choose_sheets(tables: list[Table], options: Options, notes: Notes) -> list[Table]:
    named, titles = several(options.sheet), [table.title for table in tables if table.sheet]
    if named and not titles:
        notes.add("no_effect", "--sheet has no effect, since no file is a workbook.")
    elif absent := [name for name in named if name not in titles]:
        raise ValueError(
            f"--sheet: no sheet {absent[0]!r} holds a table, only {listing(titles)}."
            f"{checks.suggestion(absent[0], titles)}"
        )
    chosen = []
    for path, group in groupby(tables, key=lambda table: table.path):
        sheets = list(group)
        if len(sheets) > 1:
            sheets = [sheet for sheet in sheets if sheet.title in named] or _of_data(sheets, notes)
        if len(sheets) > 1:
            sheets = [replace(sheet, path=Path(f"{path}[{sheet.title}]")) for sheet in sheets]
        chosen += sheets
    return chosen


def _of_data(sheets: list[Table], notes: Notes) -> list[Table]:
    path, held = sheets[0].path, {sheet.title: _quantities(sheet) for sheet in sheets}
    sizes = {sheet.title: sheet.sheet for sheet in sheets if sheet.sheet}
    merits = {name: (min(x.value_columns, 2), min(x.known_names, 2)) for name, x in sizes.items()}
    plain = [n for n in held if not _SUMMARY.search(units.words(n)) and merits[n][0] > 1]
    elsewhere = set().union(*(held[name] for name in plain))
    # A sheet called Average Speed is the data if no other has speeds.
    rivals = [n for n in held if n in plain or not elsewhere or held[n] - elsewhere]
    top = max(merits[name] for name in rivals)
    rows = max(sizes[name].rows for name in rivals if merits[name] == top)
    # A column for each day or station has no known header, and may be the data all the same.
    best = [n for n in rivals if merits[n] == top or (held[n] and 2 * sizes[n].rows > rows)]
    quantities = [quantity for name in best for quantity in held[name]]
    if len(best) > 1 and (not quantities or len(quantities) > len(set(quantities))):
        raise ValueError(
            f"{path} has data on the sheets {listing(best)}. Pick with --sheet, once for each."
        )
    if left := [name for name in held if held[name] and merits[name][0] > 1 and name not in best]:
        notes.add(
            "left_out",
            f"{path}: read the sheets {listing(best)}, and left out {listing(left)}. "
            "--sheet picks others.",
        )
    return [sheet for sheet in sheets if sheet.title in best]


def _quantities(sheet: Table) -> set[str]:
    roles = {found.role for name in sheet.header if (found := vocabulary.meaning(name))}
    return (roles & {*vocabulary.MEASURED} or {vocabulary.quantity_in(sheet.title)}) - {""}
