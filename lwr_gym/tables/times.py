"""Time columns as seconds, and the interval between measurements."""

import math
import re
from collections.abc import Iterable
from enum import Enum
from typing import NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from lwr_gym.arrays import Floats, Integers
from lwr_gym.notes import Notes
from lwr_gym.tables import cells, time_words, units
from lwr_gym.tables.formats.table import Table
from lwr_gym.tables.units import DAY, HOUR
from lwr_gym.text import listing

_SPREADSHEET_DAY_OF_1970 = 25569
_CLOCK_PART = r"(?:^|[\sT,_]+)\d{1,2}:\d\d.*"
_DATE_PART = r"^(?:[^:]*[\sT,_](?=\d{1,2}:\d\d)|[^:]*$)"
_CLOCK = (
    r"(?i)^(\d+):([0-5]\d)(?::([0-5]\d(?:[.,]\d+)?))?\s*(?:([ap])\.?m\.?)?"
    r"\s*(?:Z|UTC|GMT)?(?:([-+])(\d\d):?(\d\d)?)?$"
)
_OFFSET = r"(?i):\d\d(?:[.,]\d+)?\s*(?:[ap]\.?m\.?)?\s*(?:Z|UTC|GMT)?([-+])(\d\d):?(\d\d)?$"
_PERIOD_END = (
    r"(?i)(?:(?<=:\d\d)|(?<=[ap]m))\s*(?:[-–—~]|to|bis|tot)\s*"
    r"((?:\d+[-/.]\d+[-/.]\d+[ T])?\d{1,2}:\d\d)(?::\d\d)?\s*([ap]m)?$"
)
_DOTTED_PERIOD = r"^(\d\d?)[.h]([0-5]\d)\s*[-–]\s*\d\d?[.h][0-5]\d$"  # 06.00-06.15
_STAMP = re.compile(r"(?:.*[\sT,_])?\d{1,2}:\d\d.*|\d{4}[-_–]\d{4}|" + _DOTTED_PERIOD)
_PACKED_PERIOD = r"(^|\s)([0-2]\d)([0-5]\d)[-_–][0-2]\d[0-5]\d$"  # 0600_0605
DATE = re.compile(
    r"(?:[^\W\d]+[.,]* )?(?:\d{4}[-/.]\d\d?[-/.]\d\d?|\d\d?([-/.])\d\d?\1(?:\d\d){1,2})"
    r"(?: 00:00:00)?"
)
_PLAIN_ISO = r"\d{4}-\d\d-\d\d[ T](?:[01]\d|2[0-3]):\d\d(?::\d\d)?"
_YEAR_LAST = r"^(\d{1,2})([-/.])(\d{1,2})[-/.](\d{4}|\d\d)$"


Zones = tuple[tuple[float, float], ...]  # from which time on the stamps are how far ahead


class Clock(Enum):
    DATED = "dates"  # seconds since 1970
    TIME_OF_DAY = "times of day"
    ELAPSED = "elapsed times"
    UNKNOWN_UNIT = "numbers without a unit"


class Times(NamedTuple):
    seconds: Floats  # NaN where unreadable
    clock: Clock
    ahead: Floats | float = 0.0  # what the stamps show, less `seconds`: their zones' offsets

    @property
    def zones(self) -> Zones:
        known = np.isfinite(self.seconds)
        if not (ahead := np.broadcast_to(self.ahead, known.shape)[known].round()).any():
            return ()
        seconds, rows = np.unique(self.seconds[known], return_index=True)
        ahead = ahead[rows]
        turns = np.diff(ahead, prepend=np.inf) != 0
        return tuple(zip(seconds[turns].tolist(), ahead[turns].tolist(), strict=True))


def as_written(seconds: ArrayLike, zones: Zones) -> Floats:
    """On the local clock of their stamps, which jumps where summer time begins or ends."""
    turns, ahead = np.transpose(zones or [(0.0, 0.0)])
    local: Floats = seconds + ahead[(turns.searchsorted(seconds, side="right") - 1).clip(min=0)]
    return local


def read_column(
    table: Table,
    column: pd.Series,
    unit: units.Unit | None,
    order: str | None,
    numbers: cells.NumberReader,
    notes: Notes,
) -> Times:
    """Of times or of dates. `unit` is that of plain numbers, and `order` that of dates."""
    if _are_numbers(column):
        return _from_numbers(column, numbers, unit)
    return from_text(column, order or table.dates, _place(table, column), notes)


def check_readable(found: Times, table: Table, column: pd.Series, role: str) -> None:
    if (unread := np.isnan(found.seconds)).mean() > 0.5:
        raise ValueError(
            f"{_place(table, column)}: cannot read {listing([column[unread].iloc[0]])} as a "
            f"{role}. Write it like 2024-01-31 07:05, or name another column with --{role}, or "
            "--ignore it."
        )


def _place(table: Table, column: pd.Series) -> str:
    return f"{table.path}, {table.name(int(str(column.name)))}"


def with_days(found: Times, dates: Times | None, series: Integers) -> Times:
    """Times on their dates, if those stand apart. Or else on the days that their order shows."""
    if dates:
        days = dates.seconds if dates.clock is Clock.DATED else _from_serial(dates.seconds)
        ahead = dates.ahead
        if len(np.unique(days[np.isfinite(days)] % DAY)) > 2:  # a zone takes two values
            days, ahead = days - days % DAY, 0.0  # the dates carry the time of day as well
        return Times(days + found.seconds, Clock.DATED, ahead + found.ahead)
    if found.clock is Clock.TIME_OF_DAY:
        return found._replace(seconds=_count_days(found.seconds, series))
    return found


def _from_numbers(column: pd.Series, read: cells.NumberReader, unit: units.Unit | None) -> Times:
    """Without a unit, only the ranges that calendars use are read as times."""
    numbers = read(column, "time", unit.size if unit and unit.size else 1.0)
    numbers = np.where(np.isfinite(numbers), numbers, np.nan)
    typical = np.nanmedian(numbers)
    if unit and unit.size:
        return Times(_unround(numbers) if unit.size > 60 else numbers.round(1), Clock.ELAPSED)
    for digits, form in ((8, "%Y%m%d"), (12, "%Y%m%d%H%M"), (14, "%Y%m%d%H%M%S")):
        if 1990 <= typical / 10 ** (digits - 4) < 2100:
            codes, distinct = pd.factorize(numbers, use_na_sentinel=False)
            return Times(_epoch(pd.Series(distinct).map("{:.0f}".format), form)[codes], Clock.DATED)
    for per_second in (1, 1000):
        if 6e8 < typical / per_second < 4e9:
            return Times(numbers / per_second, Clock.DATED)
    if 32_000 < typical < 73_000 and np.nanmin(numbers) > 32_000 and np.nanmax(numbers % 1) > 0:
        return Times(_from_serial(numbers), Clock.DATED)
    return Times(numbers, Clock.UNKNOWN_UNIT)


def _from_serial(days: Floats) -> Floats:
    return _unround((days - _SPREADSHEET_DAY_OF_1970) * DAY)


def _unround(seconds: Floats) -> Floats:
    """Five minutes are written as 0.083 h or 0.08 h: two decimals of an hour are up to 18 s off."""
    minutes = 60 * np.rint(seconds / 60)
    return np.rint(seconds) if (np.abs(seconds - minutes) > 18).any() else minutes


def from_text(column: pd.Series, order: str | None, place: str, notes: Notes) -> Times:
    text = cells.distinct_text(column)
    if text.str.fullmatch(_PLAIN_ISO).all():
        return Times(cells.per_row(column, _epoch(text, "ISO8601")), Clock.DATED)
    text, ahead = time_words.plain(text, place, notes)
    text = _starts_of_periods(text)
    written = ahead + _offsets(text)
    zones = cells.per_row(column, written) if written.any() else 0.0
    is_iso = text.str.match(r"\d{4}-\d\d-\d\d")
    seconds = np.full(len(text), np.nan)
    seconds[is_iso] = _epoch(text[is_iso], "ISO8601")
    rest = np.isnan(seconds)
    date_codes, dates = pd.factorize(text[rest].str.replace(_CLOCK_PART, "", regex=True))
    clock_codes, clocks = pd.factorize(text[rest].str.replace(_DATE_PART, "", n=1, regex=True))
    days = _dates(pd.Series(dates), order, place, notes)[date_codes]
    of_day = _clocks(pd.Series(clocks))[clock_codes]
    if rest.all() and np.isnan(days).all():
        of_day[(dates != "")[date_codes]] = np.nan
        return Times(cells.per_row(column, np.round(of_day - ahead)), Clock.TIME_OF_DAY, zones)
    # Spreadsheets write midnight as the bare date.
    seconds[rest] = days + np.where((clocks == "")[clock_codes], 0.0, of_day)
    return Times(cells.per_row(column, np.round(seconds - ahead)), Clock.DATED, zones)


def _offsets(text: pd.Series) -> Floats:
    """In seconds, of the stamps that end like +01:00."""
    parts = text.str.extract(_OFFSET)
    minutes = 60 * parts[1].astype(float).fillna(0) + parts[2].astype(float).fillna(0)
    return np.array(np.where(parts[0] == "-", -60, 60) * minutes, dtype=np.float64)


def _starts_of_periods(text: pd.Series) -> pd.Series:
    first = text.iloc[:200]
    # 08:00-08:15 looks like a time with a zone, but a zone takes two values a year, after a date.
    ends = first.str.extract(_PERIOD_END)[0].nunique()
    if ends > 2 or ends == first.str.match(r"\d\d?:\d\d[^:]").sum() > 0:
        if first.str.contains(r"(?i)[ap]m$").any():  # 11:45-12:00 PM begins before noon
            text = text.str.replace(
                r"(?i)^(\d+)(:\d\d)(\s*[-–]\s*(\d+):\d\d\s*([ap])m)$", _half, regex=True
            )
        return text.str.replace(_PERIOD_END, "", regex=True)
    if first.str.match(_DOTTED_PERIOD).any():
        return text.str.replace(_DOTTED_PERIOD, r"\1:\2", regex=True)
    return text.str.replace(_PACKED_PERIOD, r"\1\2:\3", regex=True)


def _half(period: re.Match[str]) -> str:
    is_morning = (period[5] in "aA") == (int(period[1]) % 12 <= int(period[4]) % 12)
    return f"{period[1]}{period[2]} {'am' if is_morning else 'pm'}{period[3]}"


def are_stamps(texts: list[str]) -> bool:
    """Whether most of these cells hold a time of day, and not all the same one."""
    stamps = [text for text in texts if _STAMP.fullmatch(text) and not DATE.fullmatch(text)]
    return 2 * len(stamps) > len(texts) and len(set(stamps)) > 1


def period_lengths(column: pd.Series) -> set[float]:
    """In seconds, of the cells that are periods such as 06:00-06:15."""
    form = r"(?i)^(\d\d?)[:.](\d\d)[\sapm]*[-–]\s*(\d\d?)[:.](\d\d)[\sapm]*$"
    parts = cells.distinct_text(column).str.extract(form).dropna().to_numpy(dtype=np.float64)
    return set((parts @ [-HOUR, -60, HOUR, 60] % (DAY / 2)).tolist())


def are_dates(texts: list[str]) -> bool:
    return 2 * sum(bool(DATE.fullmatch(text)) for text in texts) > len(texts)


def _are_numbers(column: pd.Series) -> bool:
    sample = column.iloc[:: max(1, len(column) // 100)].astype(str).str.strip()
    plain = sample.str.fullmatch(r"-?\d+(?:[.,]\d+)?(?:[eE][-+]?\d+)?")
    return bool((plain | sample.map(lambda text: bool(units.in_cell("time", text)))).mean() > 0.5)


def _epoch(text: pd.Series, form: str) -> Floats:
    stamps = pd.to_datetime(text, format=form, errors="coerce", utc=True)
    stamps = stamps.where(stamps.dt.year.between(1900, 2200))
    return np.array((stamps - pd.Timestamp(0, tz="UTC")).dt.total_seconds(), dtype=np.float64)


def _clocks(text: pd.Series) -> Floats:
    parts = text.str.replace(",", ".").str.extract(_CLOCK)
    hours = parts[0].astype(float)
    minutes, seconds, zone_hours, zone_minutes = (
        parts[group].astype(float).fillna(0) for group in (1, 2, 5, 6)
    )
    hours = hours.where(parts[3].isna(), hours % 12 + 12 * parts[3].isin(["p", "P"]))
    zone = np.where(parts[4] == "-", -1, 1) * (60 * zone_hours + zone_minutes)
    return np.array(60 * (60 * hours + minutes - zone) + seconds, dtype=np.float64)


def _dates(text: pd.Series, order: str | None, place: str, notes: Notes) -> Floats:
    text = time_words.english(text.astype(str))
    parts = text.str.extract(_YEAR_LAST).fillna("")
    year_last = (parts[0] != "").to_numpy()
    # Left to itself, pandas would take a lone month or number for a date.
    spelt_out = text.str.fullmatch(r"\d{4}\D?\d+\D?\d+|(?=.*[A-Za-z]{3})\D*\d+\D+\d+")
    days = _epoch(text.where(spelt_out & ~year_last, ""), "mixed")
    if year_last.any():
        days[year_last] = _year_last(parts[year_last], order, place, notes)
    return days


def _year_last(parts: pd.DataFrame, order: str | None, place: str, notes: Notes) -> Floats:
    year = parts[3].where(parts[3].str.len() == 4, "20" + parts[3])
    text = parts[0] + "/" + parts[2] + "/" + year
    readings = {"day-first": _epoch(text, "%d/%m/%Y"), "month-first": _epoch(text, "%m/%d/%Y")}
    failures = {name: np.isnan(days).sum() for name, days in readings.items()}
    possible = [name for name in readings if failures[name] == min(failures.values())]
    if order and order not in possible:
        raise ValueError(
            f"{place}: {text[np.isnan(readings[order])].iloc[0]!r} is not a {order} date. "
            f"Pass --dates {possible[0]}."
        )
    same = np.array_equal(readings["day-first"], readings["month-first"], equal_nan=True)
    if order or same or len(possible) == 1 or (parts[1] == ".").all():
        return readings[order or possible[0]]
    doubt = f"{place}: dates such as {text.iloc[0]!r} may be day-first or month-first."
    for name, days in readings.items():
        if (np.diff(np.unique(days[~np.isnan(days)])) == DAY).all():
            notes.add(
                "read_as", f"{doubt} Read as {name}, which leaves no day out; --dates sets it."
            )
            return days
    raise ValueError(f"{doubt} Pass --dates day-first or --dates month-first.")


def _count_days(of_day: Floats, series: Integers) -> Floats:
    """Times without a date, with a day added whenever a series in time order starts again."""
    by_series = pd.Series(of_day).groupby(series)
    steps = by_series.diff()
    forward = steps[steps > 0]
    in_order = (forward <= 3 * forward.min()).sum()
    if 2 * in_order <= steps.count():
        return of_day
    restarts = (steps < -DAY / 2) | ((steps < 0) & (of_day <= by_series.transform("first")))
    return of_day + DAY * restarts.groupby(series).cumsum().to_numpy()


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


class Spacing(NamedTuple):
    interval: float
    regular_share: float  # of the steps from one measurement to the next
    others: list[float]  # intervals of series that keep another one


def spacing(seconds: Floats, series: Integers) -> Spacing | None:
    """The commonest step within a series; None where no series has two times."""
    order = np.lexsort((seconds, series))
    steps, owner = np.round(np.diff(seconds[order]), 3), series[order]
    within = (steps > 0) & (owner[1:] == owner[:-1])
    if not within.any():
        return None
    steps, owner = steps[within], owner[1:][within]
    interval = float(pd.Series(steps).mode().iloc[0])
    regular = np.abs(steps - interval) <= 0.2 * interval
    others: Iterable[float] = ()
    if not regular.all():
        by_series = pd.Series(steps).groupby(owner).agg(["min", "median", "size"])
        strays = by_series[(by_series["size"] >= 10) & (by_series["min"] == by_series["median"])]
        others = strays["median"][(strays["median"] - interval).abs() > 0.2 * interval]
    return Spacing(interval, float(regular.mean()), sorted(set(others)))


def describe(seconds: float, clock: Clock) -> str:
    if clock is Clock.DATED:
        return str(pd.Timestamp(round(seconds), unit="s"))
    if clock is Clock.TIME_OF_DAY:
        day, rest = divmod(round(seconds), round(DAY))
        return f"day {day + 1}, {pd.Timestamp(rest, unit='s'):%H:%M:%S}"
    return f"{seconds:.10g} s" if clock is Clock.ELAPSED else f"{seconds:.10g}"
