"""One file as rows of time, station, lane and quantities in veh/h, km/h and veh/km."""

import math
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pandas as pd

from lwr_gym.arrays import Floats, Integers
from lwr_gym.data.options import Options, several
from lwr_gym.data.reading.roles import Columns, unit_of
from lwr_gym.data.reading.stations import NO_STATION, Stations
from lwr_gym.notes import Notes
from lwr_gym.tables import cells, times, units, vocabulary
from lwr_gym.tables.times import Clock, Times
from lwr_gym.tables.units import DAY, HOUR
from lwr_gym.text import listing

_ASK_FOR = {
    "flow": "--flow-unit veh/h, or --flow-unit count for vehicles per interval",
    "speed": "--speed-unit km/h or --speed-unit mph",
    "density": "--density-unit veh/km or --density-unit veh/mi",
}


@dataclass(frozen=True)
class Records:
    path: Path
    rows: pd.DataFrame  # station, lane, time or else the row's number, and one to three quantities
    clock: Clock | None
    interval: float | None
    density_unit_implied: bool
    per_lane: frozenset[str]  # the quantities that are means over the lanes
    is_matrix: bool  # so that its rows match another's by their number
    side_by_side: bool  # its lanes, so that they can be summed without times
    separated_by: str  # an unused column in which rows of one station, lane and time differ


class Reader:
    """Reads files one by one, and gives their stations and lanes the same numbers."""

    def __init__(self, files: list[Columns], options: Options, notes: Notes) -> None:
        self.options, self.notes = options, notes
        self.stations = Stations(options, notes)
        self.lanes: dict[str, int] = {}
        self.zones: list[tuple[float, float]] = []
        self._units = _find_units(files, options, notes)

    def read(self, file: Columns) -> Records:
        table, notes = file.table, self.notes
        raw = self._wanted_rows(file)
        placed = [file.keys["position"]] if "position" in file.keys else []
        numbers = cells.NumberReader(
            table, [raw[column] for column in file.measured + placed], self.options.decimal
        )
        rows = pd.DataFrame(
            {
                "station": self.stations.number_rows(file, raw, numbers),
                "lane": self._lane_numbers(file, raw),
            }
        )
        if "lanes" in file.keys:
            width = numbers(raw[file.keys["lanes"]])
            rows["width"] = np.where((width >= 1) & (width <= 20), width, np.nan)
            self.stations.set_stated_lanes(rows)
        series = _series(rows)
        clock = interval = None
        separated_by = ""
        if "time" in file.keys:
            found = self._times(file, raw, numbers, series)
            rows["time"], clock = found[:2]
            interval = self._interval(file, rows["time"].to_numpy(), series)
            header = table.header[file.keys["time"]]
            starts = times.from_their_starts(found.seconds, header, clock, interval or math.inf)
            written = found._replace(ahead=found.ahead + starts - found.seconds)
            self.zones += written.zones or [(float(np.nanmin(found.seconds)), 0.0)]
            separated_by = self._separating_column(file, raw, series, rows["time"].to_numpy())
        else:
            rows["time"] = rows.groupby(series).cumcount()

        parts = []
        for lane in next(iter(file.quantities.values())):
            part = rows if lane is None else rows.assign(lane=self.lane_number(lane))
            for role, lanes in file.quantities.items():
                column = lanes[lane]
                unit = units.PERCENT if role == "occupancy" else self._units[table.path, column]
                size = unit.size or _count_to_hourly(file, clock, interval)
                values = _measurements(file, raw[column], numbers, role, size)
                place = f"{table.path}, {table.name(column)}"
                part[role] = cells.without_error_codes(values, role, size, series, place, notes)
            parts.append(part)
        if len(parts) > 1 and "lane" in file.keys:
            raise ValueError(
                f"{table.path} has lanes side by side, and in {table.name(file.keys['lane'])} too. "
                "Name one column of each quantity, or --ignore that one."
            )
        rows = pd.concat(parts, ignore_index=True)
        if len(parts) > 1:  # exports keep columns for more lanes than a station has
            measures = rows[list(file.quantities)].notna().any(axis=1)
            exists = measures.groupby([rows["station"], rows["lane"]]).transform("any")
            rows = notes.drop(rows, "unused lane", ~exists).copy()
        if "occupancy" in rows:
            rows["density"] = self._density_of_a_lane(file, 100 * rows.pop("occupancy"))
        if clock:
            rows = notes.drop(rows, "no time", rows["time"].isna())
        rows = notes.drop(rows, "no position", rows["station"] == NO_STATION)
        rows = notes.drop(rows, "no lane", rows["lane"] < 0)
        implied = any(
            not unit_of(table, "density", column, self.options, notes)
            for column in file.quantities.get("density", {}).values()
        )
        per_lane = self._per_lane(file, implied)
        return Records(
            table.path,
            rows,
            clock,
            interval,
            implied,
            per_lane,
            table.is_matrix,
            len(parts) > 1,
            separated_by,
        )

    def _separating_column(
        self, file: Columns, raw: pd.DataFrame, series: Integers, seconds: Floats
    ) -> str:
        """Two lanes may report equal rows, which then look like one row saved twice."""
        table, keys = file.table, pd.DataFrame({"series": series, "time": seconds})
        ignored = [table.locate(name) for name in several(self.options.ignore)]
        if not (unused := [column for column in file.unused if column not in ignored]):
            return ""
        repeats = keys.duplicated(keep=False) & keys["time"].notna()
        if not (doubled := (repeats.groupby(series).transform("mean") > 0.5).to_numpy()).any():
            return ""
        others = table.read(unused, Notes()).loc[raw.index[doubled]]
        column = cells.column_that_separates(keys[doubled], others)
        return "" if column is None else f"{table.name(column)} of {table.path}"

    def _density_of_a_lane(self, file: Columns, occupancy: pd.Series) -> pd.Series:
        table, column = file.table, next(iter(file.quantities["occupancy"].values()))
        stated = cells.stated_unit(table, "occupancy", column)
        in_percent = stated or occupancy.between(1, 100, inclusive="right").mean() > 0.02
        assert self.options.vehicle_length is not None
        return occupancy * ((10 if in_percent else 1000) / self.options.vehicle_length)

    def _per_lane(self, file: Columns, density_unit_implied: bool) -> frozenset[str]:
        found = {"density"} if "occupancy" in file.quantities else set()
        for role in ("flow", "density"):
            column = file.quantities.get(role, {}).get(None)
            if column is not None and (
                vocabulary.is_per_lane(file.table.header[column])
                or self._units[file.table.path, column].per_lane
                or (role == "density" and density_unit_implied and "flow" in found)
            ):
                found.add(role)
        return frozenset(found)

    def _wanted_rows(self, file: Columns) -> pd.DataFrame:
        """Without blank rows, totals and the rows that the filters leave out."""
        used = sorted({0, *file.keys.values(), *file.other_times, *file.measured, *file.filters})
        raw = file.table.read(used, self.notes)
        blank = raw
        for column in raw:
            blank = blank[cells.matches(blank[column], "")] if len(blank) else blank
        raw = raw.drop(index=blank.index)
        if raw.empty:
            raise ValueError(f"{file.table.path} has a header but no rows of data")
        for column, wanted in file.filters.items():
            keep = cells.among(raw[column], wanted)
            if not keep.any():
                left = cells.labels(raw[column].cat.remove_unused_categories())
                raise ValueError(
                    f"--where: no row of {file.table.path} has {listing(list(wanted))} in "
                    f"{file.table.name(column)}, which holds {listing(left)}"
                )
            raw = self.notes.drop(raw, "filtered out", ~keep)
        if "vehicle class" in file.keys:
            together = cells.matches(raw[file.keys["vehicle class"]], "any ?vehicle|all|total")
            if together.any():
                raw = self.notes.drop(raw, "one vehicle class", ~together)
        totals = cells.matches(raw[0], cells.SUMMARY)
        if "lane" in file.keys:
            totals |= cells.matches(raw[file.keys["lane"]], f"{cells.SUMMARY}|all(?: lanes)?")
        if not totals.all():
            raw = self.notes.drop(raw, "summary row", totals)
        return pd.DataFrame({c: raw[c].cat.remove_unused_categories() for c in used})

    def lane_number(self, name: str) -> int:
        return self.lanes.setdefault(name, len(self.lanes)) if name else -1

    def _lane_numbers(self, file: Columns, raw: pd.DataFrame) -> Integers:
        if "lane" not in file.keys:
            return np.full(len(raw), self.lane_number("all"))
        column = raw[file.keys["lane"]]
        return cells.per_row(column, [self.lane_number(name) for name in cells.labels(column)])

    def _times(
        self, file: Columns, raw: pd.DataFrame, numbers: cells.NumberReader, series: Integers
    ) -> Times:
        def read(role: str) -> Times:
            table, column = file.table, file.keys[role]
            unit = (
                unit_of(table, role, column, self.options, self.notes) if role == "time" else None
            )
            found = times.read_column(
                table, raw[column], unit, self.options.dates, numbers, self.notes
            )
            times.check_readable(found, table, raw[column], role)
            return found

        found = read("time")
        stamped = [c for c in file.other_times if ":" in str(raw[c].iloc[len(raw) // 2])]
        if found.clock is Clock.UNKNOWN_UNIT and stamped:
            file.keys["time"] = stamped[0]
            found = read("time")
        is_apart = "date" in file.keys and found.clock in (Clock.TIME_OF_DAY, Clock.ELAPSED)
        return times.with_days(found, read("date") if is_apart else None, series)

    def _interval(self, file: Columns, seconds: Floats, series: Integers) -> float | None:
        spacing = times.spacing(seconds, series)
        if spacing is None:
            return None
        path = file.table.path
        flows = file.quantities.get("flow", {}).values()
        counted = any(self._units[path, column].size is None for column in flows)
        if counted and spacing.others:
            raise ValueError(
                f"{path} has counts at intervals of {spacing.interval:g} s and of "
                f"{spacing.others[0]:g} s. Keep one kind with --where, or give flows in veh/h."
            )
        if counted and spacing.regular_share < 0.9:
            self.notes.add(
                "read_as",
                f"{path}: only {spacing.regular_share:.0%} of its times are "
                f"{spacing.interval:g} s apart. Every count was taken to cover that long.",
            )
        return spacing.interval


def _find_units(
    files: list[Columns], options: Options, notes: Notes
) -> dict[tuple[Path, int], units.Unit]:
    """The unit of every measured column. All that are unknown are asked for at once."""
    measured = [
        (file.table, role, column, unit_of(file.table, role, column, options, notes))
        for file in files
        for role, lanes in file.quantities.items()
        for column in lanes.values()
        if role != "occupancy"
    ]
    found, questions = {}, {}
    for table, role, column, unit in measured:
        speeds = [(t is not table, u) for t, r, _, u in measured if r == "speed"]
        if role == "density" and not unit and (speeds or options.speed_unit):
            speed = min(speeds, key=lambda pair: pair[0])[1] if speeds else None
            name = speed.name if speed else options.speed_unit
            if name is None:
                continue  # the question about the speed settles this one too
            unit = units.named(role, units.DENSITY_OF_SPEED[name])
        if unit:
            found[table.path, column] = unit
        else:
            questions[role] = (
                f"{table.path}: the unit of the {role} in {table.name(column)} is not stated. "
                f"Pass {_ASK_FOR[role]}."
            )
    if questions:
        raise ValueError("\n".join(questions.values()))
    return found


def _series(rows: pd.DataFrame) -> Integers:
    """One number for each lane of each station."""
    return (rows["station"] * (rows["lane"].max() + 2) + rows["lane"]).to_numpy()


def _measurements(
    file: Columns, column: pd.Series, read: cells.NumberReader, role: str, size: float
) -> Floats:
    """Any word may stand for a missing value, but not in every cell, nor beside a number."""
    values = read(column, role, size)
    unread = values == cells.UNREADABLE
    if unread.mean() > 0.5:
        with_digits = unread & cells.matches(column, r".*\d.*")
        if with_digits.mean() > 0.5 or not np.isfinite(values).any():
            example = column[with_digits if with_digits.any() else unread].iloc[0]
            raise ValueError(
                f"{file.table.path}: {file.table.name(int(str(column.name)))} holds "
                f"{listing([example])}, which is not a number, nor one with a unit of {role}. "
                f"Name another column with --{role}."
            )
    return np.where(values < 0, np.nan, values)


def _count_to_hourly(file: Columns, clock: Clock | None, interval: float | None) -> float:
    problem = f"{file.table.path}: a count is per interval of the time column"
    if clock is None:
        raise ValueError(
            f"{problem}, and none was found. Name it with --time, "
            "or state the interval, as in --flow-unit veh/5min."
        )
    if clock is Clock.UNKNOWN_UNIT:
        raise ValueError(f"{problem}, whose unit is not stated. Pass --time-unit s, min, h or day.")
    if interval is None or interval >= DAY:
        raise ValueError(f"{problem}, which has no two times within a day. Check --time.")
    return HOUR / interval
