"""From the rows of all files to one sample for each station and time."""

import tempfile
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import reduce
from pathlib import Path

import numpy as np
import pandas as pd

from lwr_gym.data.options import QUANTITIES, Options
from lwr_gym.data.reading import lanes, station_list, wide
from lwr_gym.data.reading.records import Reader, Records
from lwr_gym.data.reading.roles import Columns, assign_columns
from lwr_gym.data.reading.sheets import choose_sheets
from lwr_gym.data.reading.stations import NO_STATION, Station
from lwr_gym.notes import Notes
from lwr_gym.tables import cells, times
from lwr_gym.tables.formats import open_tables
from lwr_gym.tables.units import PLAUSIBLE
from lwr_gym.tables.vocabulary import MAINLINE, OFF_RAMP, ON_RAMP
from lwr_gym.text import listing

_KEYS = ["station", "lane", "time"]
# The hour that repeats when clocks go back is 4% of a day.
_MOST_CONFLICTS = 0.1
# A hint is not worth reading a large file twice.
_MOST_TRAITS, _MOST_TRAIT_BYTES = 20, 20 * 2**20


@dataclass(frozen=True)
class Samples:
    """`rows` has station, flow, speed, density, lanes, and time if there is a clock."""

    rows: pd.DataFrame
    stations: dict[int, Station]  # those of `rows`, by number
    side_flows: pd.DataFrame  # station, flow and time of ramps and carpool lanes
    side_stations: dict[int, Station]
    uncounted: list[Station]  # listed ramps that the measurements lack
    clock: times.Clock | None
    interval: float | None  # s; None unless all files keep the same one
    columns: dict[str, dict[str, str]]
    traits: dict[str, dict[str, str]]  # columns that may tell stations apart, by station
    zones: times.Zones = ()


def read_samples(
    paths: Sequence[Path], options: Options, notes: Notes, corridor: bool = False
) -> Samples:
    """A corridor has a use for ramps and for changes of lanes, so they raise no warning."""
    with tempfile.TemporaryDirectory() as scratch:
        tables = [t for path in paths for t in open_tables(path, Path(scratch), options, notes)]
        tables = choose_sheets(tables, options, notes)
        files = assign_columns([wide.lengthen(table, options) for table in tables], options, notes)
        measured = [file for file in files if not file.lists_stations]
        reader = Reader(measured, options, notes)
        records = [reader.read(file) for file in measured]
        entries: dict[str, station_list.Entry] = {}
        for file in files:
            if file.lists_stations:
                entries |= station_list.read_list(file, options, notes)
        traits = _traits(measured[0]) if len(reader.stations.known) > 1 else {}
    if entries:
        records = _as_listed(records, reader, entries)
    elif any(table.single_lanes for table in tables):
        notes.add(
            "one_lane",
            "Each loop covers one lane, and so does the fit. To sum the lanes, add a file with "
            "the columns detector, position (m) and lane.",
        )
    clocks = {record.clock for record in records}
    if len(clocks) > 1:
        kinds = (f"{r.path} has {r.clock.value if r.clock else 'no times'}" for r in records)
        raise ValueError(f"the files cannot be combined: {', '.join(kinds)}. Check --time.")
    clock, intervals = clocks.pop(), {record.interval for record in records} - {None}

    picked, known = reader.stations.pick(), list(reader.stations.known.values())
    every_ramp = all(known[number].kind == MAINLINE for number in picked)
    if picked:
        if corridor and every_ramp:
            picked += [number for number, station in enumerate(known) if station.kind != MAINLINE]
        records = [
            replace(r, rows=notes.drop(r.rows, "other station", ~r.rows["station"].isin(picked)))
            for r in records
        ]
    if clock:
        _check_repeats(records, clock, notes)
    records, side, side_stations = _set_aside(records, known, notes)
    if side_stations and not corridor:
        tally = sorted(Counter(station.kind for station in side_stations.values()).items())
        others = ", ".join(f"{count} {kind}" for kind, count in tally)
        notes.add(
            "left_out",
            f"Only mainline stations are fitted. Left out by their kind: {others}. "
            "--corridor builds a road with ramps.",
        )
    rows = _combine(records, notes, clock)
    by_station = rows.groupby("station")["lane"].nunique()
    rows = lanes.to_whole_road(rows, records, reader, by_station)
    if options.flow and options.speed and not options.density and not options.vehicle_length:
        rows = _without_odd_density(rows, notes)
    rows = _complete(rows, any(record.density_unit_implied for record in records), notes)
    if by_station.max() > 1 and (clock or all(record.side_by_side for record in records)):
        rows = lanes.sum_lanes(rows, by_station, notes)
    else:
        rows = rows.drop(columns="lane").assign(lanes=1)
        if by_station.max() > 1:
            notes.add(
                "one_lane", "Without times, lanes cannot be summed: the fit describes one lane."
            )
    rows = rows if clock else rows.drop(columns="time")
    stations = {int(number): known[number] for number in rows["station"].unique()}
    if corridor and (lost := [known[n].name for n in by_station.index if n not in stations]):
        notes.add(
            "left_out",
            f"Left out {listing(lost, 6)}, where no row is usable. If they are ramps, say so in a "
            "column `kind`.",
        )
    for number, station in stations.items():
        summed = int(by_station[number])
        station.lanes = summed if summed > 1 else options.lanes or station.lanes
    widths = {station.lanes for station in stations.values() if station.lanes}
    if by_station.nunique() > 1:
        widths = set(by_station)
    if len(widths) > 1 and not corridor:
        notes.add(
            "implausible",
            f"The stations have {min(widths)} to {max(widths)} lanes, but one flux is "
            "fitted to all. Pick stations of one cross-section with --station.",
        )
    return Samples(
        rows,
        stations,
        side,
        side_stations,
        _absent_ramps(entries, known) if every_ramp else [],
        clock,
        intervals.pop() if len(intervals) == 1 else None,
        {str(file.table.path): file.describe() for file in files},
        traits,
        tuple(sorted(reader.zones)),
    )


def _absent_ramps(entries: dict[str, station_list.Entry], known: list[Station]) -> list[Station]:
    measured = {station_list.id_key(station.name) for station in known}
    return [
        Station(entry.name, entry.km, entry.kind, entry.lanes, entry.freeway, entry.direction)
        for name, entry in entries.items()
        if entry.wanted
        and entry.kind
        and entry.kind in (ON_RAMP, OFF_RAMP)
        and name not in measured
    ]


def _traits(file: Columns) -> dict[str, dict[str, str]]:
    """The unused columns that hold one of a few values for each station."""
    table = file.table
    others = [column for column in file.unused if table.header[column]][:_MOST_TRAITS]
    if "position" not in file.keys or not others or table.size > _MOST_TRAIT_BYTES:
        return {}
    place = file.keys["position"]
    raw = table.read([place, *others], Notes())
    traits = {}
    for column in others:
        pairs = raw[[place, column]].drop_duplicates()
        if pairs[place].is_unique and 1 < pairs[column].nunique() <= max(2, len(pairs) // 2):
            traits[table.header[column]] = {cells.label(a): str(b) for a, b in pairs.to_numpy()}
    return traits


def _as_listed(
    records: list[Records], reader: Reader, entries: dict[str, station_list.Entry]
) -> list[Records]:
    homes = reader.stations.describe(entries)
    station = np.array([number for number, _ in homes])
    if (station == NO_STATION).all():
        raise ValueError(
            f"the list of stations, after any --where, has none of the ids "
            f"{listing(list(reader.stations.known), 3)}. Check the ids in both files."
        )
    ids_of = [name for name, station in reader.stations.known.items() if not station.beside]
    if absent := [n for n in ids_of if station_list.id_key(n) not in entries]:
        reader.notes.add("left_out", f"Left out {listing(absent, 3)}: not in the list of stations.")
    lane = np.array([reader.lane_number(name) for _, name in homes])
    listed = []
    for record in records:
        ids = record.rows["station"].to_numpy()
        own = np.where(lane[ids] < 0, record.rows["lane"], lane[ids])
        rows = record.rows.assign(station=station[ids], lane=own)
        rows = reader.notes.drop(rows, "other station", rows["station"] == NO_STATION)
        listed.append(replace(record, rows=rows))
    return listed


def _set_aside(
    records: list[Records], known: list[Station], notes: Notes
) -> tuple[list[Records], pd.DataFrame, dict[int, Station]]:
    """Only the mainline is fitted, unless there is none. The others keep their flows."""
    present = {int(number) for record in records for number in record.rows["station"].unique()}
    kinds = Counter(known[number].kind for number in present)
    aside = {n: known[n] for n in sorted(present) if known[n].kind != MAINLINE and len(kinds) > 1}
    if aside and MAINLINE not in kinds:
        others = ", ".join(f"{n} {kind}" for kind, n in sorted(kinds.items()))
        raise ValueError(f"no station is on the mainline: {others}. Pick with --where.")
    kept, flows = [], []
    for record in records:
        is_aside = record.rows["station"].isin(list(aside))
        if "flow" in record.rows and record.clock and aside:
            rows = record.rows[is_aside]
            scale = 1 if "flow" not in record.per_lane else lanes.widths(rows, known, None)
            flows.append(rows[_KEYS].assign(flow=rows["flow"] * scale))
        mainline = notes.drop(record.rows, "not mainline", is_aside)
        if len(mainline) or not aside:  # a file of ramps need not hold speeds
            kept.append(replace(record, rows=mainline))
    if not flows:
        return kept, pd.DataFrame(columns=["station", "time", "flow"]), aside
    rows = pd.concat(flows).drop_duplicates()
    rows = rows.drop_duplicates(_KEYS, keep=False)
    by_station = rows.groupby("station")["lane"].nunique()
    usable = rows[rows["flow"].between(0, PLAUSIBLE["flow"])].groupby(["station", "time"])["flow"]
    sums = usable.agg(flow="sum", lanes="size").reset_index()
    for number, summed in zip(by_station.index, by_station, strict=True):
        known[number].lanes = summed if summed > 1 else known[number].lanes
    whole = sums["lanes"] == sums["station"].map(by_station)
    return kept, sums[whole].drop(columns="lanes"), aside


def _without_odd_density(rows: pd.DataFrame, notes: Notes) -> pd.DataFrame:
    if "density" not in rows or lanes.agree(ratio := lanes.density_ratio(rows)):
        return rows
    notes.add(
        "left_out", f"Left out the density column, which is typically {ratio:.3g} times flow/speed."
    )
    return rows.drop(columns="density")


def _combine(records: list[Records], notes: Notes, clock: times.Clock | None) -> pd.DataFrame:
    """Files of the same quantities are stacked; files of different ones are matched by time."""
    groups: dict[tuple[str, ...], list[pd.DataFrame]] = {}
    for record in records:
        rows = record.rows
        group = groups.setdefault(tuple(q for q in QUANTITIES if q in rows), [])
        group.append(rows if clock else rows.assign(time=rows["time"] + sum(map(len, group))))
    stacks = [pd.concat(group, ignore_index=True) for group in groups.values()]
    if clock:
        stacks = [_without_repeats(stack, clock, notes) for stack in stacks]
    if len(stacks) == 1:
        return stacks[0]

    names = ", ".join(str(record.path) for record in records)
    if sum(map(len, groups)) > len(set().union(*groups)):
        kinds = " and ".join(f"({', '.join(group)})" for group in groups)
        raise ValueError(
            f"{names} hold {kinds}. Files must hold the same quantities, or each its own."
        )
    if clock is None:
        if not all(record.is_matrix for record in records):
            raise ValueError(f"{names} are matched by time, and have no time column. Pass --time.")
        if len({(len(stack), stack["station"].nunique()) for stack in stacks}) > 1:
            raise ValueError(
                f"{names} have no times, so they are matched cell by cell, but they differ in "
                "their rows or columns. Export the same ones, or add a column of times."
            )
    if len({record.interval for record in records}) > 1:
        found = listing([record.interval for record in records])
        raise ValueError(f"{names} have intervals of {found} s. Export them at the same one.")
    joined = reduce(
        lambda left, right: left.merge(right, on=_KEYS, suffixes=("", "_again")), stacks
    )
    if joined.empty:
        raise ValueError(
            f"{names} share no time, station and lane. Check that they cover the same period "
            "and detectors, and write their dates alike."
        )
    notes.count("no match in the other file", sum(len(stack) - len(joined) for stack in stacks))
    return joined


def _check_repeats(records: list[Records], clock: times.Clock, notes: Notes) -> None:
    """Where most rows of a station or ramp come twice, they may be two lanes."""
    for record in records:
        rows = record.rows
        repeats = rows.duplicated(_KEYS, keep=False)
        if not repeats.any() or not (repeats.groupby(rows["station"]).mean() > 0.5).any():
            continue
        if record.separated_by:
            raise _conflict(rows[repeats], clock, f" They differ in {record.separated_by}.")
        notes.add(
            "read_as",
            f"{record.path}: {repeats.sum():,} rows come more than once, and were not summed. If "
            "they are lanes, add a column `lane` that tells them apart.",
        )


def _conflict(rows: pd.DataFrame, clock: times.Clock, hint: str = "") -> ValueError:
    example = times.describe(rows["time"].iloc[0], clock)
    return ValueError(
        f"{len(rows):,} rows share their time, station and lane with a different row, "
        f"first at {example}.{hint} Name the column that tells them apart with --lane, --position "
        "or --date, or keep one kind of row with --where COLUMN=VALUE. For one file a "
        "station, pass --station PART_OF_FILE_NAME=KM."
    )


def _without_repeats(rows: pd.DataFrame, clock: times.Clock, notes: Notes) -> pd.DataFrame:
    if not rows.duplicated(_KEYS).any():
        return rows
    rows = notes.drop(rows, "duplicate", rows.duplicated())
    conflicts = rows.duplicated(_KEYS, keep=False)
    if conflicts.mean() > _MOST_CONFLICTS and conflicts.sum() > 2:
        raise _conflict(rows[conflicts], clock)
    return notes.drop(rows, "conflicting duplicate", conflicts)


def _complete(rows: pd.DataFrame, density_unit_implied: bool, notes: Notes) -> pd.DataFrame:
    """The usable rows, with the third quantity worked out from flow = density × speed."""
    given = [quantity for quantity in QUANTITIES if quantity in rows]
    rows = notes.drop(
        rows, "not a number", (rows[given].to_numpy() == cells.UNREADABLE).any(axis=1)
    )
    # No vehicle passed, so no speed was measured: the lane is empty, not missing.
    empty = (rows[[quantity for quantity in given if quantity != "speed"]] == 0).all(axis=1)
    if "speed" in given:
        rows = rows.assign(speed=rows["speed"].mask(empty & rows["speed"].isna(), 0.0))
    for quantity in given:
        rows = notes.drop(rows, f"missing {quantity}", rows[quantity].isna())
    for quantity in given:
        beyond = rows[quantity] > PLAUSIBLE[quantity]
        if beyond.mean() > 0.25:
            raise ValueError(
                f"the {quantity} is implausibly high in {beyond.mean():.0%} of the rows. "
                f"Check --{quantity} and --{quantity}-unit."
            )
        rows = notes.drop(rows, f"implausible {quantity}", beyond)

    if "density" in given:
        _check_density_unit(rows, density_unit_implied, notes)
    if "flow" not in given:
        return rows.assign(flow=rows["density"] * rows["speed"])
    if len(given) == 3:
        return rows
    divisor, third = ("speed", "density") if "speed" in given else ("density", "speed")
    rows = notes.drop(rows, f"flow at zero {divisor}", (rows[divisor] == 0) & (rows["flow"] > 0))
    rows = rows.assign(**{third: (rows["flow"] / rows[divisor]).fillna(0.0)})
    beyond = rows[third] > PLAUSIBLE[third]
    if beyond.mean() > 0.25:
        raise ValueError(
            f"flow/{divisor} gives an implausibly high {third} in {beyond.mean():.0%} of the rows. "
            f"Check the units of the flow and {divisor} columns. An occupancy needs --occupancy "
            "COLUMN and --vehicle-length."
        )
    return notes.drop(rows, f"implausible {third}", beyond)


def _check_density_unit(rows: pd.DataFrame, implied: bool, notes: Notes) -> None:
    if "flow" not in rows or "speed" not in rows:
        if implied:
            notes.add(
                "read_as",
                "The density has no unit of its own, and was read per km or mile as the speed "
                "is. --density-unit sets it.",
            )
        return
    ratio = lanes.density_ratio(rows)
    if np.isfinite(ratio) and not lanes.agree(ratio):
        mismatch = f"The density column is typically {ratio:.3g} times flow/speed"
        if implied:
            raise ValueError(
                f"{mismatch}. State its unit, as in --density-unit veh/mi; if it is per lane, as "
                "in --density-unit veh/km/lane --lanes 3. Or --ignore it."
            )
        notes.add(
            "implausible",
            f"{mismatch}. Check the units, and whether all three cover the same lanes.",
        )
