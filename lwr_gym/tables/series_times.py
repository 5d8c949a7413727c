"""The times of a column that a scenario file names."""

import math

import numpy as np
import pandas as pd

from lwr_gym.arrays import Floats
from lwr_gym.tables import cells, times, units, vocabulary
from lwr_gym.tables.column import Column, locate
from lwr_gym.tables.formats.table import Table
from lwr_gym.tables.notes import Notes, listing
from lwr_gym.tables.times import DAY, Clock, Times


def time_columns(table: Table, source: Column, values: int) -> list[int]:
    """That of the times, and that of the dates if they stand apart."""
    others = [column for column in range(len(table.header)) if column != values]
    meanings = {c: named for c in others if (named := vocabulary.meaning(table.header[c]))}
    dates = [column for column in meanings if meanings[column].role == "date"]
    dates += [c for c in others if times.are_dates(table.first_cells(c))]
    if source.time is not None:
        found = [locate(table, source.time)]
    else:
        found = [column for column in others if times.are_stamps(table.first_cells(column))]
        found += [column for column in meanings if meanings[column].role == "time"]
    time = (found or dates)[:1]
    return time + [column for column in dates if column not in time][:1]


def read_times(
    table: Table,
    source: Column,
    rows: pd.DataFrame,
    clocks: list[int],
    numbers: cells.NumberReader,
    notes: Notes,
) -> Times:
    def read(column: pd.Series, unit: units.Unit | None = None) -> Times:
        if times.are_numbers(column):
            return times.from_numbers(column, numbers, unit)
        return times.from_text(column, source.dates or table.dates, str(table.path), notes)

    header, column = table.header[clocks[0]], rows[clocks[0]]
    place = f"{table.name(clocks[0])} of {table.path}"
    unit = None if vocabulary.names_period(header) else units.split_unit("time", header)[0]
    unit = units.named("time", source.time_unit) if source.time_unit else unit
    seconds, clock = read(column, unit or cells.unit_in(table, "time", clocks[0]))
    if np.isnan(seconds).mean() > 0.5:
        raise ValueError(
            f"cannot read {listing([column[np.isnan(seconds)].iloc[0]])} in {place} as a time. "
            "Write it like 06:15, or name another column with `time`."
        )
    if clock is Clock.UNKNOWN_UNIT:
        seconds, clock = _clock_as_numbers(seconds, place)
    elif clock is Clock.ELAPSED and units.words(header) == "hour" and not source.time_unit:
        clock = Clock.TIME_OF_DAY
    if len(clocks) > 1 and clock is not Clock.DATED:
        dates = read(rows[clocks[1]])
        # A date is often written once, beside its first time.
        filled = pd.Series(dates.seconds).ffill().to_numpy()
        if np.isfinite(filled).any():
            return times.on_days(Times(filled.astype(np.float64), dates.clock), seconds)
    if clock is Clock.TIME_OF_DAY:
        seconds = times.count_days(seconds, np.zeros(len(seconds), dtype=np.int64))
    return Times(seconds, clock)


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


def from_their_starts(seconds: Floats, header: str, clock: Clock, interval: float) -> Floats:
    """Some files stamp an interval with its end, or with its last minute or second."""
    if math.isinf(interval) or clock is Clock.ELAPSED:
        return seconds
    left = np.unique(-seconds[np.isfinite(seconds)] % interval)
    if interval > 120 and len(left) == 1 and left[0] in (1, 60):
        return seconds + left[0] - interval
    words = set(units.words(header).split())
    is_end = words & {"end", "ending", "to", "until"} and not words & {"start", "from", "begin"}
    return seconds - interval if is_end else seconds
