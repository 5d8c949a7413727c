"""A column that a scenario file names, read as a series."""

import math
import re
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from lwr_gym import checks
from lwr_gym.arrays import Floats
from lwr_gym.notes import Notes
from lwr_gym.tables import cells, series_units, times, units, vocabulary
from lwr_gym.tables.formats import open_tables
from lwr_gym.tables.formats.table import Dialect, Table
from lwr_gym.tables.series import Series
from lwr_gym.tables.times import Clock, Times
from lwr_gym.tables.units import DAY
from lwr_gym.text import listing

_TOTAL = rf"(?:[^\W\d]+ )*{cells.SUMMARY}"
_GENERIC = r"(?:total )?(?:flow|demand|volume|count|vehicle|share|split|value)s?"
# The readers word their advice for the command line.
_FLAG = re.compile(
    r"(?<= )--(dates|decimal|encoding|time)\b(?: ((?:day|month)-first|point|comma))?"
)


@dataclass(frozen=True, kw_only=True)
class Column(Dialect):
    """Where a column is, as a scenario file says it."""

    file: str
    column: str | int
    unit: str | None = None
    sheet: str | None = None
    time: str | int | None = None
    time_unit: str | None = None
    where: Mapping[str, Any] = field(default_factory=dict)

    def __post_init__(self) -> None:
        super().__post_init__()
        for key in ("file", "column", "unit", "sheet", "time", "encoding"):
            value, kind = getattr(self, key), str | int if key in ("column", "time") else str
            if value is not None and (isinstance(value, bool) or not isinstance(value, kind)):
                raise TypeError(f"{key} must be text in quotes, not {checks.quote(value)}")
        if self.time_unit is not None:
            units.named("time", self.time_unit)
        if not isinstance(self.where, Mapping):
            raise TypeError('where must be a table, such as { station = "A" }')


def _no_column(name: str | int, tables: list[Table]) -> ValueError:
    known = [header for table in tables for header in table.header]
    columns = (
        f"{table.title!r}: " * (len(tables) > 1) + table.describe_columns() for table in tables
    )
    hint = checks.suggestion(name, known)
    return ValueError(f"{tables[0].path} has no column {name!r}.{hint} {' '.join(columns)}")


def _locate(table: Table, name: str | int) -> int:
    if (column := table.locate(name)) is None:
        raise _no_column(name, [table])
    return column


class SeriesReader:
    """Opens each file once, however many of its columns are read, and unpacks it in `scratch`.

    The scenario file counts densities per `length_unit`, and `per_lane` or over all lanes.
    """

    def __init__(
        self, folder: Path, scratch: Path, length_unit: str, per_lane: bool, notes: Notes
    ) -> None:
        self._folder, self._scratch, self._notes = folder, scratch, notes
        self._length_unit, self._per_lane = length_unit, per_lane
        self._opened: dict[tuple[str | None, ...], list[Table]] = {}

    def read(self, source: Column, quantity: str) -> Series:
        """Of a "flow" in veh/h, a "density" in the file's unit, or a "share"."""
        try:
            return self._read(source, quantity, *self._find(source))
        except (ValueError, FileNotFoundError) as error:
            raise ValueError(_as_keys(str(error))) from None

    def _find(self, source: Column) -> tuple[Table, int]:
        path = self._folder / source.file
        if not path.exists() and path.parent.is_dir():
            hint = checks.suggestion(path.name, [file.name for file in path.parent.iterdir()])
            raise ValueError(f"{path} does not exist. Paths start at the scenario file.{hint}")
        key = (source.file, source.separator, source.encoding)
        if key not in self._opened:
            self._opened[key] = open_tables(path, self._scratch, source, Notes())
        titles = [table.title for table in self._opened[key]]
        tables = [table for table in self._opened[key] if source.sheet in (None, table.title)]
        if not tables:
            raise ValueError(f"{path} has no sheet {source.sheet!r}, only {listing(titles)}")
        found = [(table, c) for table in tables if (c := table.locate(source.column)) is not None]
        if len(found) > 1:
            raise ValueError(
                f"{path} has {source.column!r} on the sheets {listing([t.title for t, _ in found])}"
                f'. Pick one, as in sheet = "{found[0][0].title}".'
            )
        if not found:
            raise _no_column(source.column, tables)
        return found[0]

    def _read(self, source: Column, quantity: str, table: Table, column: int) -> Series:
        name, notes = f"{table.name(column)} of {table.path}", self._notes
        clocks = _time_columns(table, source, column)
        rows = _rows(table, source, [column, *clocks], notes)
        numbers = cells.NumberReader(
            table, [rows[c] for c in rows if c not in clocks], source.decimal
        )
        finder = series_units.UnitFinder(name, table, column, quantity, source.unit)
        unit = finder.unit(numbers(rows[column], quantity), self._per_lane, notes)
        doubts = Notes()
        if clocks:
            found = _read_times(table, source, rows, clocks, numbers, doubts)
        elif period := unit.period:
            found = Times(period * np.arange(len(rows), dtype=np.float64), Clock.ELAPSED)
            notes.add(
                "columns",
                f"{table.path} has no column of times, so its rows were taken to be {period:g} s "
                "apart from the start. `time` names such a column.",
            )
        else:
            raise ValueError(
                f'{table.path} has no column of times. Name it, as in time = "Start". '
                + table.describe_columns()
            )
        seconds, clock = found[:2]
        spacing = times.spacing(seconds, np.zeros(len(seconds), dtype=np.int64))
        interval = spacing.interval if spacing else unit.period or math.inf
        if clocks:
            seconds = times.from_their_starts(seconds, table.header[clocks[0]], clock, interval)
        size = finder.size(unit, seconds, interval, notes)
        if clocks and (covered := unit.period if unit.size else interval):
            lengths = times.period_lengths(rows[clocks[0]])
            if odd := [length for length in lengths if abs(length - covered) > 60]:
                raise ValueError(
                    f"{name} holds counts per {covered / 60:g} min, but has a period of "
                    f"{odd[0] / 60:g} min. Remove subtotals, or give flows in veh/h."
                )
        values = numbers(rows[column], quantity, size)
        if len(unread := rows[column][(values == cells.UNREADABLE) & np.isfinite(seconds)]):
            notes.add(
                "columns",
                f"{name}: {listing(list(unread.unique()), 3)} was taken for a missing value.",
            )
        values = _plausible(values, quantity, size, rows[column], name, notes)
        _check_repeats(table, rows.drop(columns=[column, *clocks]), seconds, name, notes)
        if quantity == "density":
            values = values / units.DENSITY[f"veh/{self._length_unit}"]
        said = [_as_keys(doubt) for doubt in doubts.texts]
        title = _title(table.header[column], quantity)
        series = Series(name, seconds, values, clock, interval, said, title, found.zones)
        return _in_order(series, notes)


def _title(header: str, quantity: str) -> str:
    """What the column is about: its header without the unit, unless that only says "flow"."""
    found = re.fullmatch(r"(.*?)\s*(?:[(（\[]([^(（\[]*)[)）\]]|(%))\s*", header)
    title = found[1] if found and units.spelt(quantity, found[2] or found[3] or "") else header
    return "" if re.fullmatch(_GENERIC, units.split_unit(quantity, title)[1].strip()) else title


def _plausible(
    values: Floats, quantity: str, size: float, column: pd.Series, name: str, notes: Notes
) -> Floats:
    """Without error codes, known or not. Too high a share is left for the scenario to refuse."""
    one_detector = np.zeros(len(values), dtype=np.int64)
    values = cells.without_error_codes(values, quantity, size, one_detector, name, notes)
    beyond = np.isfinite(values) & (values > units.PLAUSIBLE[quantity]) & (quantity != "share")
    if beyond.any():
        problem = f"{name}: {listing(list(column[beyond].unique()), 3)} is more than any road has"
        if beyond.mean() > 0.5:
            raise ValueError(f"{problem}. Check its unit.")
        notes.add("columns", f"{problem}, and was taken for a missing value.")
    return np.where(beyond, np.nan, values)


def _check_repeats(
    table: Table, others: pd.DataFrame, seconds: Floats, name: str, notes: Notes
) -> None:
    """Two lanes may report equal rows, which then look like one row saved twice."""
    timed = np.isfinite(seconds)
    keys = pd.DataFrame({"time": seconds[timed]})
    if keys.duplicated(keep=False).mean() <= 0.5:
        return
    if (column := cells.column_that_separates(keys, others[timed])) is not None:
        raise ValueError(
            f"{name} has several rows for each time, which differ in {table.name(column)}. If they "
            "are lanes, sum them first. Or keep one kind of row, as in where = "
            f'{{ "{table.header[column] or column + 1}" = "{others[column].iloc[0]}" }}.'
        )
    notes.add(
        "columns",
        f"{name} has most rows more than once. Each counts once: if they are lanes, sum them.",
    )


def _as_keys(message: str) -> str:
    message = re.sub(r", or --ignore it", "", message)  # it has no key
    return _FLAG.sub(lambda flag: f'{flag[1]} = "{flag[2]}"' if flag[2] else flag[1], message)


def _rows(table: Table, source: Column, columns: list[int], notes: Notes) -> pd.DataFrame:
    """Without blank rows and totals. All columns, since they settle the decimal mark together."""
    dropped = Notes()
    rows = table.read(range(len(table.header)), dropped)
    if dropped.dropped:
        notes.add("columns", f"Left out rows of {table.path}, with {dropped.describe_drops()}.")
    for name, wanted in source.where.items() if len(rows) else ():
        column = rows[_locate(table, name)]
        if not (keep := cells.among(column, [wanted])).any():
            raise ValueError(
                f"no row of {table.path} has {wanted!r} in {name!r}, which holds "
                + listing(cells.labels(column))
            )
        rows = rows[keep]
    if len(rows):
        blank = np.all([cells.matches(rows[c], "") for c in columns], axis=0)
        totals = np.any([cells.matches(rows[c], _TOTAL) for c in {0, *columns}], axis=0)
        rows = rows[~blank & ~totals]
    if rows.empty:
        raise ValueError(f"{table.path} has a header but no rows of data")
    return pd.DataFrame({c: rows[c].cat.remove_unused_categories() for c in rows})


def _in_order(series: Series, notes: Notes) -> Series:
    """By time, without the rows that hold no value, and with the gaps named."""
    rows = pd.DataFrame({"time": series.seconds, "value": series.values})
    valued = rows["value"].between(0, np.inf, inclusive="left")
    if len(timeless := rows["value"][valued & rows["time"].isna()]):
        notes.add("columns", f"{series.name}: left out {len(timeless):,} rows that have no time.")
    rows = rows[valued & rows["time"].notna()].drop_duplicates().sort_values("time")
    if rows.empty:
        raise ValueError(f"{series.name} holds no number. Name another column.")
    seconds, values = rows.to_numpy().T
    if (twice := np.diff(seconds) == 0).any():
        raise ValueError(
            f"{series.name} has different values for {series.at(seconds[twice.argmax()])}. Remove "
            'subtotals, or keep one kind of row, as in where = { station = "A" }.'
        )
    before = np.flatnonzero(np.diff(seconds) > 1.5 * series.interval)
    gaps = tuple(zip(seconds[before] + series.interval, seconds[before + 1], strict=True))
    # A column that begins with empty cells keeps its file's start, so that its times stay put.
    if (first := np.nanmin(series.seconds)) < seconds[0]:
        notes.add(
            "columns",
            f"{series.name} has no value before {series.at(seconds[0])}. Its first holds there.",
        )
        seconds = np.r_[first, seconds[1:]]
    end = float(rows["time"].iloc[-1] + series.interval)
    return replace(series, seconds=seconds, values=values, end=end, gaps=gaps)


def _time_columns(table: Table, source: Column, values: int) -> list[int]:
    """That of the times, and that of the dates if they stand apart."""
    others = [column for column in range(len(table.header)) if column != values]
    meanings = {c: named for c in others if (named := vocabulary.meaning(table.header[c]))}
    dates = [column for column in meanings if meanings[column].role == "date"]
    dates += [c for c in others if times.are_dates(table.first_cells(c))]
    if source.time is not None:
        found = [_locate(table, source.time)]
    else:
        found = [column for column in others if times.are_stamps(table.first_cells(column))]
        found += [column for column in meanings if meanings[column].role == "time"]
    time = (found or dates)[:1]
    return time + [column for column in dates if column not in time][:1]


def _read_times(
    table: Table,
    source: Column,
    rows: pd.DataFrame,
    clocks: list[int],
    numbers: cells.NumberReader,
    notes: Notes,
) -> Times:
    header, column = table.header[clocks[0]], rows[clocks[0]]
    unit = cells.stated_unit(table, "time", clocks[0])
    unit = units.named("time", source.time_unit) if source.time_unit else unit
    found, dates = times.read_column(table, column, unit, source.dates, numbers, notes), None
    times.check_readable(found, table, column, "time")
    if found.clock is Clock.UNKNOWN_UNIT:
        found = _clock_as_numbers(found.seconds, f"{table.name(clocks[0])} of {table.path}")
    elif found.clock is Clock.ELAPSED and units.words(header) == "hour" and not source.time_unit:
        found = found._replace(clock=Clock.TIME_OF_DAY)
    if len(clocks) > 1 and found.clock is not Clock.DATED:
        days = times.read_column(table, rows[clocks[1]], None, source.dates, numbers, notes)
        if np.isfinite(days.seconds).any():  # a date is often written once, beside its first time
            rows_of = np.where(np.isfinite(days.seconds), np.arange(len(rows)), 0)
            last = np.maximum.accumulate(rows_of)
            ahead = np.broadcast_to(days.ahead, len(rows))[last]
            dates = Times(days.seconds[last], days.clock, ahead)
    return times.with_days(found, dates, np.zeros(len(rows), dtype=np.int64))


def _clock_as_numbers(numbers: Floats, place: str) -> Times:
    """06:15 as a spreadsheet's 0.2604, or as 615, which shows when the hour turns."""
    known = numbers[np.isfinite(numbers)]
    minutes = known * DAY / 60
    if 0 < known.max() <= 1 and (known % 1).any() and np.abs(minutes - minutes.round()).max() < 0.1:
        return Times(60 * np.rint(numbers * DAY / 60), Clock.TIME_OF_DAY)
    steps = np.diff(known // 100 * 60 + known % 100) % (DAY / 60)
    if (
        known.max() <= 2400
        and (known % 100 < 60).all()
        and len(set(steps)) == 1 < len(set(np.diff(known)))
    ):
        return Times(60 * (numbers // 100 * 60 + numbers % 100), Clock.TIME_OF_DAY)
    raise ValueError(
        f'the times in {place} have no unit. Add time_unit = "s", "min" or "h", or write them '
        "like 06:15."
    )
