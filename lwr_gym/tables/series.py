"""One column of a spreadsheet as values over time."""

import math
import re
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
import pandas as pd

from lwr_gym import checks
from lwr_gym.arrays import Floats
from lwr_gym.tables import cells, series_units, times, units
from lwr_gym.tables.column import Column, locate, no_column
from lwr_gym.tables.formats import open_tables
from lwr_gym.tables.formats.table import Table
from lwr_gym.tables.notes import Notes, listing
from lwr_gym.tables.series_times import from_their_starts, read_times, time_columns
from lwr_gym.tables.times import Clock

_TOTAL = rf"(?:[^\W\d]+ )*{cells.SUMMARY}"
# The readers word their advice for the command line.
_FLAG = re.compile(r"(?<= )--(dates|decimal|encoding)\b(?: ((?:day|month)-first|point|comma))?")


@dataclass(frozen=True)
class Series:
    """Each value holds from its time until the next, and the last until `end`."""

    name: str
    seconds: Floats
    values: Floats
    clock: Clock
    interval: float
    doubts: list[str]  # about its dates, which matter only if there are several
    end: float = math.inf
    gaps: tuple[tuple[float, float], ...] = ()  # from and to, in which the value before holds

    def at(self, seconds: float) -> str:
        return times.describe(seconds, self.clock).removeprefix("day 1, ")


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
            raise no_column(source.column, tables)
        return found[0]

    def _read(self, source: Column, quantity: str, table: Table, column: int) -> Series:
        name, notes = f"{table.name(column)} of {table.path}", self._notes
        clocks = time_columns(table, source, column)
        rows = _rows(table, source, [column, *clocks], notes)
        numbers = cells.NumberReader(
            table, [rows[c] for c in rows if c not in clocks], source.decimal
        )
        stated = series_units.Stated(name, table, column, quantity, source.unit)
        unit = stated.unit(numbers(rows[column], quantity), self._per_lane, notes)
        doubts = Notes()
        if clocks:
            seconds, clock = read_times(table, source, rows, clocks, numbers, doubts)
        elif period := series_units.period(unit):
            seconds, clock = period * np.arange(len(rows), dtype=np.float64), Clock.ELAPSED
            notes.warn(
                f"{table.path} has no column of times, so its rows were taken to be {period:g} s "
                "apart from the start. `time` names such a column."
            )
        else:
            raise ValueError(
                f'{table.path} has no column of times. Name it, as in time = "Start". '
                + table.describe_columns()
            )
        spacing = times.spacing(seconds, np.zeros(len(seconds), dtype=np.int64))
        interval = spacing.interval if spacing else series_units.period(unit) or math.inf
        if clocks:
            seconds = from_their_starts(seconds, table.header[clocks[0]], clock, interval)
        size = stated.size(unit, seconds, interval, notes)
        if clocks and (covered := series_units.period(unit) if unit.size else interval):
            lengths = times.period_lengths(rows[clocks[0]])
            if odd := [length for length in lengths if abs(length - covered) > 60]:
                raise ValueError(
                    f"{name} holds counts per {covered / 60:g} min, but has a period of "
                    f"{odd[0] / 60:g} min. Remove subtotals, or give flows in veh/h."
                )
        values = numbers(rows[column], quantity, size)
        if len(unread := rows[column][(values == cells.UNREADABLE) & np.isfinite(seconds)]):
            notes.warn(
                f"{name}: {listing(list(unread.unique()), 3)} was taken for a missing value."
            )
        values = _plausible(values, quantity, size, rows[column], name, notes)
        _check_repeats(table, rows.drop(columns=[column, *clocks]), seconds, name, notes)
        if quantity == "density":
            values = values / units.DENSITY[f"veh/{self._length_unit}"]
        said = [_as_keys(doubt) for doubt in doubts.warnings]
        return _in_order(Series(name, seconds, values, clock, interval, said), notes)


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
        notes.warn(f"{problem}, and was taken for a missing value.")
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
    notes.warn(
        f"{name} has most rows more than once. Each counts once: if they are lanes, sum them."
    )


def _as_keys(message: str) -> str:
    return _FLAG.sub(lambda flag: f'{flag[1]} = "{flag[2]}"' if flag[2] else flag[1], message)


def _rows(table: Table, source: Column, columns: list[int], notes: Notes) -> pd.DataFrame:
    """Without blank rows and totals. All columns, since they settle the decimal mark together."""
    dropped = Notes()
    rows = table.read(range(len(table.header)), dropped)
    if dropped.dropped:
        notes.warn(f"Left out rows of {table.path}, with {dropped.describe_drops()}.")
    for name, wanted in source.where.items() if len(rows) else ():
        column = rows[locate(table, name)]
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
        notes.warn(f"{series.name}: left out {len(timeless):,} rows that have no time.")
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
        notes.warn(
            f"{series.name} has no value before {series.at(seconds[0])}. Its first holds there."
        )
        seconds = np.r_[first, seconds[1:]]
    end = float(rows["time"].iloc[-1] + series.interval)
    return replace(series, seconds=seconds, values=values, end=end, gaps=gaps)
