"""Tables with a column for each station, turned into a row for each."""

import re
from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import pandas as pd
from pandas.api.types import union_categoricals

from lwr_gym.data.options import QUANTITIES, Options
from lwr_gym.data.reading.roles import ignored_names
from lwr_gym.tables import units, vocabulary
from lwr_gym.tables.formats.table import Table
from lwr_gym.tables.notes import Notes


def lengthen(table: Table, options: Options) -> Table:
    """The table as it is, unless its columns are stations."""
    roles = [found.role if (found := vocabulary.meaning(h)) else None for h in table.header]
    keys = [c for c, role in enumerate(roles) if role in ("time", "date")] or [0]
    left_out = set(map(str, ignored_names(options)))
    ignored = [name for name in table.header if name in left_out]
    spare = [table.header.index(name) for name in ignored if table.header.index(name) not in keys]
    rest = [
        c for c, name in enumerate(table.header) if name and name not in ignored and c not in keys
    ]
    spread = _one_quantity(table, rest, options) or _several_quantities(table, rest)
    if not spread or any(roles[c] in vocabulary.MEASURED for c in rest if _lacks_digits(table, c)):
        return table
    names = list(next(iter(spread.values())))
    columns_of = [[by_station[name] for name in names] for by_station in spread.values()]
    lanes = all(units.words(name).startswith("lane ") for name in names)
    header = [table.header[c] if roles[c] or options.time else "time" for c in keys]
    header += ["lane" if lanes else "station", *spread, *(table.header[c] for c in spare)]

    def read(columns: Sequence[int], notes: Notes) -> pd.DataFrame:
        rows = table.read([*keys, *rest, *spare], notes)
        if rows.empty:
            return rows
        owner = np.repeat(np.arange(len(names)), len(rows))
        long = [union_categoricals([rows[c]] * len(names)) for c in keys]
        long.append(pd.Categorical.from_codes(owner, pd.Index(names, dtype=object)))
        long += [union_categoricals([rows[c] for c in group]) for group in columns_of]
        long += [union_categoricals([rows[c]] * len(names)) for c in spare]
        return pd.DataFrame({c: long[c] for c in columns})

    return replace(table, header=header, read=read)


def _lacks_digits(table: Table, column: int) -> bool:
    return not any(map(str.isdigit, table.header[column]))


def _one_quantity(table: Table, rest: list[int], options: Options) -> dict[str, dict[str, int]]:
    """The quantity comes from the name of the file or sheet, or from `--flow FILE`."""
    whole = (str(table.path), table.path.name)
    named = [role for role in QUANTITIES if getattr(options, role) in whole]
    quantity = named[0] if named else vocabulary.quantity_in(table.title)
    meanings = [vocabulary.meaning(table.header[c]) for c in rest]
    if not quantity or not rest or any(m and m.role in vocabulary.MEASURED for m in meanings):
        return {}
    # Ids and positions have digits, unlike the unknown headers of an ordinary table.
    if not named and any(_lacks_digits(table, c) for c in rest):
        return {}
    if len({vocabulary.quantity_in(table.header[c]) for c in rest}) > 1:
        return {}
    by_station = {table.header[c]: c for c in rest}
    if len(by_station) < len(rest):
        raise ValueError(f"{table.path} has two columns for one station. Rename one.")
    unit, _ = units.split_unit(quantity, table.title)
    header = f"{quantity} ({unit.name})" if unit else quantity
    return {f"{header} per lane" if units.is_per_lane(table.title) else header: by_station}


def _several_quantities(table: Table, rest: list[int]) -> dict[str, dict[str, int]]:
    """Headers such as 717688_flow and 717688_speed. A lone digit may be a lane, so is no id."""
    spread: dict[str, dict[str, int]] = {}
    for column in rest:
        header = table.header[column]
        station = re.search(r"(?<![^\W_])[A-Za-z]*\d[\d.]+(?![^\W_])", header)
        quantity = header.replace(station[0], " ", 1).strip(" _-:") if station else ""
        meaning = vocabulary.meaning(quantity)
        if not station or not meaning or meaning.role not in vocabulary.MEASURED:
            return {}
        spread.setdefault(quantity, {})[station[0]] = column
    stations = {frozenset(by_station) for by_station in spread.values()}
    is_grid = len(stations) == 1 and len(spread) * len(min(stations)) == len(rest)
    return spread if is_grid and len(min(stations)) > 1 else {}
