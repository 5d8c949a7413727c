"""Which station each row belongs to, and where that station is."""

from collections import Counter
from dataclasses import dataclass, field, replace

import numpy as np
import pandas as pd

from lwr_gym.arrays import Integers
from lwr_gym.data.options import Options
from lwr_gym.data.reading.roles import Columns, unit_of
from lwr_gym.data.reading.station_list import Entry, id_key, judge_kinds, warn_of_ramp_lane
from lwr_gym.notes import Notes
from lwr_gym.tables import cells, vocabulary
from lwr_gym.text import listing

NO_STATION = -1
_MOST_STATIONS = 10_000
_MOST_DIRECTIONS = 8  # more are bearings


@dataclass
class Station:
    name: str
    km: float | None = None
    kind: str = vocabulary.MAINLINE  # or on-ramp, off-ramp, carpool, other
    lanes: int | None = None
    freeway: str = ""
    direction: str = ""  # as the files spell it
    beside: str = ""  # the station among whose lanes this ramp was found
    unit: str = "km"  # in which its position was given

    @property
    def route(self) -> str:
        return f"{self.freeway} {self.direction}".strip()


@dataclass
class Stations:
    """The stations of all files. A station's number is its place in `known`."""

    options: Options
    notes: Notes
    known: dict[str, Station] = field(default_factory=dict)

    def number_rows(
        self, file: Columns, rows: pd.DataFrame, read_numbers: cells.NumberReader
    ) -> Integers:
        numbers = self._by_place(file, rows, read_numbers)
        if "kind" in file.keys:
            column = rows[file.keys["kind"]]
            judge_kinds(cells.labels(column.cat.remove_unused_categories()), self.notes)
            kinds = [vocabulary.kind(name) or vocabulary.MAINLINE for name in cells.labels(column)]
            numbers = self._tell_apart(numbers, column, kinds, "kind")
        for role in ("freeway", "direction"):
            if role in file.keys:
                column = rows[file.keys[role]]
                names = cells.labels(column)
                if all(names) and (role == "freeway" or len(names) <= _MOST_DIRECTIONS):
                    numbers = self._tell_apart(numbers, column, names, role)
        return (
            self._split_off_ramps(numbers, rows[file.keys["lane"]])
            if "lane" in file.keys
            else numbers
        )

    def _split_off_ramps(self, numbers: Integers, lane: pd.Series) -> Integers:
        """A ramp among a station's lanes becomes a station of its own."""
        names = cells.labels(lane)
        ramps = {code: kind for code, n in enumerate(names) if (kind := vocabulary.ramp_kind(n))}
        if not ramps:
            return numbers
        codes, numbers, stations = (
            lane.cat.codes.to_numpy(),
            numbers.copy(),
            list(self.known.values()),
        )
        with_lanes = set(np.unique(numbers[~np.isin(codes, list(ramps))]).tolist())
        for code, kind in ramps.items():
            for number in np.unique(numbers[(codes == code) & (numbers != NO_STATION)]).tolist():
                if (host := stations[number]).kind != vocabulary.MAINLINE:
                    continue
                warn_of_ramp_lane(names[code], self.notes)
                if number not in with_lanes:
                    host.kind = kind
                    continue
                name = f"{host.name} {kind}"
                self.known.setdefault(name, replace(host, name=name, kind=kind, beside=host.name))
                numbers[(codes == code) & (numbers == number)] = list(self.known).index(name)
        return numbers

    def _tell_apart(
        self, numbers: Integers, column: pd.Series, values: list[str], trait: str
    ) -> Integers:
        """Two values at one place, such as carpool lane and mainline, make two stations."""
        codes, pairs = pd.factorize(numbers * len(values) + column.cat.codes.to_numpy())
        found = [(pair // len(values), values[pair % len(values)]) for pair in pairs.tolist()]
        values_at = Counter(number for number, _ in set(found))
        stations, names = list(self.known.values()), []
        for number, value in found:
            if number == NO_STATION:
                names.append("")
                continue
            station = stations[number]
            if values_at[number] > 1 and value != vocabulary.MAINLINE:
                name = f"{station.name} {value}"
                station = self.known.setdefault(name, replace(station, name=name))
            setattr(station, trait, value)
            names.append(station.name)
        return self._add(names, [None] * len(names))[codes]

    def set_stated_lanes(self, rows: pd.DataFrame) -> None:
        stations = list(self.known.values())
        stated = rows[rows["station"] != NO_STATION].groupby("station")["width"].median().dropna()
        for number, lanes in zip(stated.index, stated, strict=True):
            stations[number].lanes = None if stations[number].beside else round(lanes)

    def describe(self, entries: dict[str, Entry]) -> list[tuple[int, str]]:
        """For each id, its station and its lane, if it is one. The list may rule it out."""
        homes = []
        first_at: dict[tuple[object, ...], int] = {}
        for number, station in enumerate(self.known.values()):
            entry = entries.get(id_key(station.beside or station.name))
            if entry is None or not entry.wanted:
                homes.append((NO_STATION, ""))
                continue
            if station.beside:
                entry = entry._replace(kind=None, lanes=None, lane="")
            if entry.km is not None:
                station.km, station.unit = entry.km, entry.unit
            station.kind = entry.kind or station.kind
            station.freeway = entry.freeway or station.freeway
            station.direction = entry.direction or station.direction
            station.lanes = entry.lanes or station.lanes
            if entry.lane and entry.km is None:
                raise ValueError(
                    f"the list of stations gives {station.name!r} a lane but no position, so its "
                    "lanes cannot be summed. Give it one, as a plain number."
                )
            if entry.lane:
                place = (entry.km, station.kind, station.route)
                homes.append((first_at.setdefault(place, number), entry.lane))
            else:
                homes.append((number, ""))
        return homes

    def _by_place(
        self, file: Columns, rows: pd.DataFrame, read_numbers: cells.NumberReader
    ) -> Integers:
        if "position" not in file.keys:
            return np.full(len(rows), self._add([_named_by_file(file, self.options)], [None])[0])
        index = file.keys["position"]
        column = rows[index]
        if len(column.cat.categories) > _MOST_STATIONS:
            raise ValueError(
                f"{file.table.path}: {file.table.name(index)} has over {_MOST_STATIONS:,} "
                "values, too many to be stations. Name another column with --position."
            )
        unit = unit_of(file.table, "position", index, self.options, self.notes)
        if unit and unit.size:
            numbers = read_numbers(column, "position", unit.size) / unit.size
            if np.isfinite(numbers).mean() > 0.5:
                codes, places = pd.factorize(
                    np.where(np.isfinite(numbers), numbers.round(9), np.nan)
                )
                known = self._add(
                    list(map(cells.label, places)), list(places * unit.size), unit.name
                )
                return np.append(known, NO_STATION)[codes]
            if not self.options.stations and not file.by_id:
                raise ValueError(
                    f"{file.table.path}: {file.table.name(index)} holds "
                    f"{listing([column.iloc[0]])}, which is not a distance. If these are ids, "
                    "place each with --station ID=KM."
                )
        names = cells.labels(column)
        return cells.per_row(column, self._add(names, [None] * len(names)))

    def _add(self, names: list[str], places: list[float | None], unit: str = "km") -> Integers:
        for name, km in zip(names, places, strict=True):
            if name:
                self.known.setdefault(name, Station(name, km, unit=unit))
        numbers = {name: number for number, name in enumerate(self.known)}
        return np.array([numbers.get(name, NO_STATION) for name in names], dtype=np.int64)

    def pick(self) -> list[int]:
        """The numbers of the stations that the options name, which may also place them."""
        names = list(self.known)
        own = [name for name in names if not self.known[name].beside]
        picked: list[int] = []
        for part, km in self.options.stations.items():
            exact = [name for name in names if name in (str(part), cells.label(part))]
            found = exact or [name for name in own if str(part).casefold() in name.casefold()]
            if len(found) != 1:
                raise ValueError(
                    f"--station {part!r} fits {len(found) or 'none'} of the stations "
                    f"{listing(found or names)}. Give a part of exactly one id; --position "
                    "names the column of ids."
                )
            if names.index(found[0]) in picked:
                raise ValueError(f"--station names {found[0]!r} twice")
            picked.append(names.index(found[0]))
            if km is not None:
                for station in self.known.values():
                    if found[0] in (station.name, station.beside):
                        station.km, station.unit = float(km), "km"
        return picked


def _named_by_file(file: Columns, options: Options) -> str:
    """A file without a position column is one station, which a part of its name may pick."""
    name = file.table.path.name.casefold()
    parts = [str(part) for part in options.stations if str(part).casefold() in name]
    if options.stations and len(parts) != 1:
        raise ValueError(
            f"{file.table.path} has no position column, so exactly one --station must be a part "
            "of its file name. If it has such a column, name it with --position."
        )
    return parts[0] if parts else "unnamed"
