"""Signals of a scenario file that name a column of a spreadsheet."""

import tempfile
from collections.abc import Iterator
from dataclasses import fields
from pathlib import Path
from typing import Any

from lwr_gym import checks, extras
from lwr_gym.scenario import Schedule
from lwr_gym.stored.road_keys import KEYS, Key

SINCE = 3


class Columns:
    """Reads all at once, since they share one clock, and puts their rows in the document."""

    def __init__(self, document: dict[str, Any], version: int, folder: Path, unit: str) -> None:
        self._warnings: list[str] = []
        self._ends: dict[str, float] = {}
        places = list(_places(document))
        if not places:
            return
        if version < SINCE:
            raise ValueError(
                f"a column as {places[0][0]} is not part of format {version}. Begin the file "
                f"with `format = {SINCE}`."
            )
        extras.require("data")
        from lwr_gym.tables.alignment import line_up
        from lwr_gym.tables.column import Column
        from lwr_gym.tables.notes import Notes
        from lwr_gym.tables.series import SeriesReader

        notes, road, found = Notes(), document.get("road"), []
        per_lane = bool(document.get("links")) or (isinstance(road, dict) and "lanes" in road)
        with tempfile.TemporaryDirectory() as scratch:
            reader = SeriesReader(folder, Path(scratch), unit, per_lane, notes)
            for name, table, key in places:
                given = table[key.name]
                try:
                    checks.refuse_unknown("key", given, [known.name for known in fields(Column)])
                    if not {"file", "column"} <= given.keys():
                        raise ValueError('write { file = "counts.csv", column = "Ramp A" }')
                    quantity = key.quantity if key.quantity in ("flow", "density") else "share"
                    found.append(reader.read(Column(**given), quantity))
                except (TypeError, ValueError) as error:
                    raise ValueError(f"in {name}, {error}") from None
        for (_, table, key), series, (rows, end) in zip(
            places, found, line_up(found, notes), strict=True
        ):
            table[key.name], self._ends[series.name] = rows.tolist(), end
        self._warnings = notes.warnings

    def warnings(self, last_s: float) -> list[str]:
        """`last_s` is when the last episode ends."""
        short = {name: end for name, end in self._ends.items() if end < last_s - 1}
        return self._warnings + [
            f"The rows of {' and '.join(name for name in short if short[name] == end)} end after "
            f"{end:,.0f} s, but episodes run until {last_s:,.0f} s. The last value holds."
            for end in sorted(set(short.values()))
        ]


def _places(document: dict[str, Any]) -> Iterator[tuple[str, dict[str, Any], Key]]:
    for name, content in document.items():
        for table in content if isinstance(content, list) else [content]:
            for key in KEYS.get(name, {}).values() if isinstance(table, dict) else ():
                value = table.get(key.name)
                is_column = isinstance(value, dict) and value.keys() & {"file", "column", "unit"}
                if is_column and Schedule in key.forms:
                    yield f"{name}.{key.name}", table, key
