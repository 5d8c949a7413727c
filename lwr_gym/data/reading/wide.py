"""Tables with a column for each station, turned into a row for each."""

import re
from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import pandas as pd
from pandas.api.types import union_categoricals

from lwr_gym.data.options import QUANTITIES, Options, several
from lwr_gym.data.reading.roles import file_names
from lwr_gym.notes import Notes
from lwr_gym.tables import times, units, vocabulary
from lwr_gym.tables.formats.table import Table


def lengthen(table: Table, options: Options) -> Table:
    """The table as it is, unless its columns are stations, lanes or days."""
    named = [r for r in QUANTITIES if set(several(getattr(options, r))) & set(file_names(table))]
    roles = [_role(header) for header in table.header]
    keys = [c for c, role in enumerate(roles) if role in ("time", "date")]
    keys = keys or [c for name in several(options.time) if (c := table.locate(name)) is not None]
    if not keys and (not named or _begins_with_times(table)):
        keys = [0]
    ids = table.header
    if named and not any(ids):
        numbers = iter(range(1, len(ids) + 1))
        ids = ["" if c in keys else f"column {next(numbers)}" for c in range(len(ids))]
    left_out = [table.locate(name) for name in several(options.ignore)]
    spare = [c for c in left_out if c is not None and c not in keys]
    rest = {c: name for c, name in enumerate(ids) if name and c not in (*keys, *spare)}
    spread = _one_quantity(table, rest, named) or _several_quantities(table, list(rest))
    if not spread or any(roles[c] in vocabulary.MEASURED for c in rest if _lacks_digits(rest[c])):
        if named and named[0] not in roles:
            raise ValueError(
                f"--{named[0]} names the file {table.path}, but its columns are not stations. Name "
                f"a column instead. {table.describe_columns()}"
            )
        return table
    names = list(next(iter(spread.values())))
    columns_of = [[by_station[name] for name in names] for by_station in spread.values()]
    header = [
        table.header[c] if roles[c] or (options.time and table.header[c]) else "time" for c in keys
    ]
    header += [_across(names, len(keys)), *spread, *(table.header[c] for c in spare)]
    origins = [*keys, None, *(None for _ in spread), *spare]
    first = [group[0] for group in columns_of]
    head = [
        [*(row[c] for c in keys), names[0], *(row[c] for c in first)]
        for row in table.head
        if len(row) > max(keys + first)
    ]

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

    return replace(table, header=header, read=read, head=head, origins=origins, is_matrix=not keys)


def _role(header: str) -> str | None:
    """V1 may be a station's id as well as a lane's speed."""
    found = vocabulary.meaning(header)
    return found.role if found and found.doubt < vocabulary.NUMBERED else None


def _begins_with_times(table: Table) -> bool:
    """By a header unlike the stations', by stamps, or by numbers that mostly rise in even steps."""
    if len({(bool(name), _lacks_digits(name)) for name in table.header[:2]}) > 1:
        return True
    texts = table.first_cells(0)
    numbers = pd.to_numeric(pd.Series(texts, dtype=object), errors="coerce")
    steps = numbers.diff().dropna()
    is_even = (
        len(steps) > 1 and ((steps - steps.median()).abs() < 0.2 * steps.median()).mean() > 0.8
    )
    return bool(
        is_even or times.are_stamps(texts) or (numbers.isna().all() and len(set(texts)) > 2)
    )


def _across(names: list[str], keys: int) -> str:
    """What the columns stand for."""
    lanes = [
        units.words(name).startswith("lane ") for name in names if not vocabulary.ramp_kind(name)
    ]
    if lanes and all(lanes):
        return "lane"
    return "date" if keys == 1 and all(map(times.DATE.fullmatch, names)) else "station"


def _lacks_digits(header: str) -> bool:
    return not any(map(str.isdigit, header))


def _one_quantity(
    table: Table, rest: dict[int, str], named: list[str]
) -> dict[str, dict[str, int]]:
    """The quantity comes from the name of the file or sheet, or from `--flow FILE`."""
    quantity = named[0] if named else vocabulary.quantity_in(table.title)
    if (
        not quantity
        or not rest
        or any(_role(name) in vocabulary.MEASURED for name in rest.values())
    ):
        return {}
    # Ids and positions have digits, unlike the unknown headers of an ordinary table.
    if not named and any(_lacks_digits(n) and not vocabulary.ramp_kind(n) for n in rest.values()):
        return {}
    if len({vocabulary.quantity_in(name) for name in rest.values()}) > 1:
        return {}
    by_station = {name: c for c, name in rest.items()}
    if len(by_station) < len(rest):
        raise ValueError(f"{table.path} has two columns for one station. Rename one.")
    unit, _ = units.split_unit(quantity, table.title)
    header = f"{quantity} ({unit.name})" if unit else quantity
    return {f"{header} per lane" if vocabulary.is_per_lane(table.title) else header: by_station}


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
