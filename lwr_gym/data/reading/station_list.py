"""A second file that lists the stations: their positions, kinds and lanes."""

from typing import NamedTuple

import numpy as np

from lwr_gym.data.options import Options
from lwr_gym.data.reading.roles import Columns, unit_of
from lwr_gym.notes import Notes
from lwr_gym.tables import cells, vocabulary
from lwr_gym.text import listing


class Entry(NamedTuple):
    km: float | None
    kind: str | None
    lanes: int | None
    lane: str  # where the id is that of one lane's detector
    freeway: str
    direction: str
    wanted: bool  # by --where
    unit: str  # in which the list gives positions
    name: str  # as the list spells it


def id_key(name: str) -> str:
    """A spreadsheet drops the zeros in front of an id."""
    return name.casefold().lstrip("0") or name


def judge_kinds(spellings: list[str], notes: Notes) -> None:
    """Only beside known ones: otherwise the column means something else, such as a make."""
    kinds = {cell: vocabulary.kind(cell) for cell in spellings if cell}
    if any(kinds.values()) and (unknown := [cell for cell in kinds if not kinds[cell]]):
        notes.add(
            "read_as",
            f"Stations of the kind {listing(unknown, 6)} were taken to be on the mainline. If they "
            "are not, write on-ramp, off-ramp, carpool or connector.",
        )


def warn_of_ramp_lane(lane: str, notes: Notes) -> None:
    notes.add(
        "read_as",
        f"The lane {listing([lane])} was taken for a ramp, and is not summed with its station's "
        "lanes. If it is one of them, rename it.",
    )


def read_list(file: Columns, options: Options, notes: Notes) -> dict[str, Entry]:
    table = file.table
    raw = table.read(sorted({*file.keys.values(), *file.filters}), Notes())
    if raw.empty:
        raise ValueError(f"{table.path} has a header but no rows of data")

    def labels(column: int | None) -> list[str]:
        if column is None:
            return [""] * len(raw)
        return list(map(str, cells.per_row(raw[column], cells.labels(raw[column]))))

    km, length = np.full(len(raw), np.nan), "km"
    if (column := file.keys.get("position")) is not None:
        unit = unit_of(table, "position", column, options, notes)
        if not unit or not unit.size:
            raise ValueError(f"{table.path}: {table.name(column)} needs --position-unit.")
        read = cells.NumberReader(table, [raw[column]], options.decimal)
        km, length = read(raw[column], "position", unit.size), unit.name
        if len(unread := raw[column][km == cells.UNREADABLE]):
            notes.add(
                "left_out", f"{table.path}: cannot read {listing(list(unread), 3)} as a position."
            )
    wanted = np.ones(len(raw), dtype=bool)
    for column, values in file.filters.items():
        wanted &= cells.among(raw[column], values)
    judge_kinds(labels(file.keys.get("kind")), notes)
    roles = ("station", "kind", "lanes", "lane", "freeway", "direction")
    entries: dict[str, Entry] = {}
    rows = zip(*(labels(file.keys.get(role)) for role in roles), strict=True)
    for row, (name, kind, lanes, lane, freeway, direction) in enumerate(rows):
        ramp = (
            vocabulary.ramp_kind(lane)
            if vocabulary.kind(kind) in (None, vocabulary.MAINLINE)
            else None
        )
        if ramp and wanted[row]:
            warn_of_ramp_lane(lane, notes)
        entry = Entry(
            float(km[row]) if np.isfinite(km[row]) else None,
            ramp or vocabulary.kind(kind),
            int(lanes) or None if lanes.isdecimal() else None,
            lane,
            freeway,
            direction,
            bool(wanted[row]),
            length,
            name,
        )
        if name and entries.setdefault(id_key(name), entry)[:-1] != entry[:-1]:
            raise ValueError(f"{table.path} lists {name!r} twice, and differently. Keep one row.")
    return entries
