"""Signals of a scenario file that name a column of a spreadsheet."""

import tempfile
from collections.abc import Iterator
from dataclasses import fields
from pathlib import Path
from typing import TYPE_CHECKING, Any

from lwr_gym import checks, extras
from lwr_gym.arrays import Floats
from lwr_gym.notes import Notes
from lwr_gym.scenario import Schedule
from lwr_gym.scenario.clock import check_stamp, make_clock, spans_of, time_of_day
from lwr_gym.scenario.corridor import DefaultName
from lwr_gym.stored.road_keys import KEYS, Key
from lwr_gym.tables.units import DAY, HOUR

if TYPE_CHECKING:
    from lwr_gym.tables.series import Series

SINCE = 3


class Columns:
    """Reads all at once, since they share one clock, and puts their rows in the document."""

    def __init__(self, document: dict[str, Any], version: int, folder: Path, unit: str) -> None:
        self._warnings: list[str] = []
        self._series: list[tuple[Series, float]] = []  # each with its time 0
        self._clock: Any = None
        places = list(_places(document))
        if not places:
            return
        if version < SINCE:
            raise ValueError(
                f"a column as {places[0][0]} is not part of format {version}. Begin the file "
                f"with `format = {SINCE}`."
            )
        extras.require("data")
        from lwr_gym.tables.series import common_clock, line_up
        from lwr_gym.tables.series_reader import Column, SeriesReader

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
        for (name, table, key), series, (rows, origin) in zip(
            places, found, line_up(found, notes), strict=True
        ):
            table[key.name] = rows.tolist()
            self._series.append((series, origin))
            if name.partition(".")[0] in ("ramps", "off_ramps"):
                table.setdefault("name", DefaultName(series.title))
        self._warnings, self._clock = notes.texts, common_clock(self._series)

    def clock(self, stated: Any) -> Any:
        """Theirs, unless the file has `stated` another for time 0, such as one with a date."""
        if stated is None or self._clock is None:
            return self._clock if stated is None else stated
        ours, theirs = (make_clock(c, HOUR) for c in (self._clock, check_stamp(stated)[0]))
        if (shift := theirs.reading(0) - ours.reading(0)) % DAY:
            self._warnings.append(
                f"Time 0 is {time_of_day(ours.reading(0))} in the columns, and episodes.clock "
                f"calls it {time_of_day(theirs.reading(0))}. That only renames the times."
            )
        if isinstance(self._clock, str):
            return stated
        return spans_of(
            HOUR * ours.begins, HOUR * ours.ends, ours.readings + shift, theirs.dated, HOUR
        )

    def warnings(self, starts_s: Floats, duration_s: float, chosen: bool) -> list[str]:
        """Of episodes that begin at `starts_s`, which the file may have `chosen` for training."""
        said, last_s = list(self._warnings), starts_s.max() + duration_s
        for series, origin in self._series:
            begins = starts_s + origin
            gaps = [
                f"{series.at(first)} to {series.at(last)}"
                for first, last in series.gaps
                if ((begins < last - 1) & (begins + duration_s > first + 1)).any()
            ]
            if gaps:
                more = f", and in {len(gaps) - 3:,} more gaps" if len(gaps) > 3 else ""
                said.append(
                    f"{series.name} has no value from {', '.join(gaps[:3])}{more}, where an "
                    "episode runs. The one before holds."
                )
        ends = {series.name: series.end - origin for series, origin in self._series}
        for end in sorted({end for end in ends.values() if end < last_s - 1}):
            said.append(
                f"The rows of {' and '.join(name for name in ends if ends[name] == end)} end after "
                f"{end:,.0f} s, but episodes run until {last_s:,.0f} s. The last value holds."
            )
        if not chosen and min(ends.values(), default=0) > max(DAY, duration_s) + 1:
            said.append(
                f"The rows go on for {min(ends.values()):,.0f} s, but training uses only the first "
                f"{duration_s:,.0f} s. List the periods to use as episodes.training_s, in which "
                f"the second day begins at {DAY:.0f}. A period that you pick takes their place."
            )
        return list(dict.fromkeys(said))


def _places(document: dict[str, Any]) -> Iterator[tuple[str, dict[str, Any], Key]]:
    for name, content in document.items():
        for table in content if isinstance(content, list) else [content]:
            for key in KEYS.get(name, {}).values() if isinstance(table, dict) else ():
                value = table.get(key.name)
                is_column = isinstance(value, dict) and value.keys() & {"file", "column", "unit"}
                if is_column and Schedule in key.forms:
                    yield f"{name}.{key.name}", table, key
