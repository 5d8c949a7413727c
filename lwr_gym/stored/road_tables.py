"""Reading a table of a scenario file, each value by its kind."""

import math
from collections.abc import Sequence
from dataclasses import MISSING
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np

from lwr_gym import checks
from lwr_gym.arrays import Floats
from lwr_gym.scenario import Schedule
from lwr_gym.scenario.corridor import DefaultName
from lwr_gym.scenario.disturbances import Signal, check_signal
from lwr_gym.scenario.keywords import Keywords
from lwr_gym.scenario.notes import assumption
from lwr_gym.scenario.placement import check_on_road
from lwr_gym.scenario.places import Place, check_place, cover, spell
from lwr_gym.stored.road_keys import KEYS, PARTS, SHAPES, Key, Part
from lwr_gym.tables.units import HOUR


def lane_length(grid: Keywords, part: dict[str, Any]) -> float:
    """Of a part with a start and an end, or else of the road. B = ū² − ∫u², so ū is the
    root-mean-square bound times the root of this."""
    if "start" not in part:
        return grid.lane_length
    start, end = part["start"], part["end"]
    if grid.on_axis(end) <= grid.on_axis(start):
        raise ValueError(
            f"the barrier from {spell(start)} must end further downstream, not at {spell(end)}"
        )
    return float(grid.dx * grid.cover([(start, end)]).weights.sum())


def _place(name: str, value: Any, grid: Keywords) -> Place:
    if grid.links and not (isinstance(value, list) and list(map(type, value[:1])) == [str]):
        raise ValueError(
            f"with [[links]], {name} must be [link, distance], such as "
            f'["{checks.printable(grid.links[0].name)}", 0], not {checks.quote(value)}'
        )
    check_on_road(grid, name, place := check_place(name, value))
    return place


def _most(key: Key, grid: Keywords) -> float:
    return grid.flux.u_max if key.quantity == "density" else math.inf


class Source(NamedTuple):
    """What every table knows of its file."""

    version: int
    assumed: list[tuple[str, str]]  # as `Scenario` takes it


class Table:
    """One table of the file, or the file itself. Errors name keys as the file spells them."""

    def __init__(self, name: str, content: Any, source: Source) -> None:
        if content is None:
            raise ValueError(f"the table [{name}] is missing")
        if not isinstance(content, dict):
            raise ValueError(f"{name} must be a table, not {checks.quote(content)}")
        self.name, self.content, self.source = name, content, source
        self.keys, what = KEYS[name.rpartition(".")[2]], f"[{name}] key" if name else "key"
        for key in content:
            if isinstance(content[key], DefaultName):  # its column's, in a file of any format
                continue
            if key in self.keys:
                self._needs_format(self.keys[key].since, f"the {what} {key!r}")
            elif not any(known.field == key for known in self.keys.values()):
                homes = sorted(
                    (keys[key].since, home) for home, keys in KEYS.items() if home and key in keys
                )
                if listed := " or ".join(f"[{home}]" for _, home in homes):
                    raise ValueError(f"unknown {what} {key!r}. It belongs under {listed}.")
        checks.refuse_unknown(what, content, self.keys)

    def __contains__(self, key: str) -> bool:
        return key in self.content

    def table(self, key: str) -> "Table":
        return Table(key, self.content.get(key), self.source)

    def parts(self, key: str, grid: Keywords) -> list[Any]:
        """From the tables in double brackets."""
        if not isinstance(listed := self.content.get(key, []), list):
            raise ValueError(f"each of the {key} is a table headed [[{key}]], with double brackets")
        parts = []
        for number, content in enumerate(listed, start=1):
            try:
                parts.append(Table(key, content, self.source).build(PARTS[key], grid))
            except (TypeError, ValueError) as error:
                name = content.get("name") if isinstance(content, dict) else None
                named = f", {checks.quote(name)}" if name and isinstance(name, str) else ""
                which = f"[[{key}]] number {number}{named}: " * (len(listed) > 1)
                raise ValueError(f"{which}{error}") from None
        return parts

    def get(self, key: str, default: Any = None) -> tuple[str, Any]:
        """The key's full name and its value, as the functions of `checks` take them."""
        if key not in self and default is None:
            raise ValueError(f"the key {key} is missing from [{self.name}]")
        return f"{self.name}.{key}", self.content.get(key, default)

    def assume(self, key: str, value: Any, keyword: str) -> None:
        """Go on as if the file had this value, unless it has its own."""
        if key not in self:
            self.content[key], line = assumption(f"{self.name}.{key}", value)
            self.source.assumed.append((keyword, line))

    def positive(self, key: str, default: float | None = None) -> float:
        return checks.positive(*self.get(key, default))

    def read(self, grid: Keywords, *required: str) -> dict[str, Any]:
        """The values that the table has, by their names in Python."""
        values: dict[str, Any] = {}
        for name, key in self.keys.items():
            if name in self or name in required:
                values[key.field] = self.value(key, grid)
        if "u_bar" in values:
            values["u_bar"] *= math.sqrt(lane_length(grid, values))
        return values

    def build(self, part: Part, grid: Keywords) -> Any:
        values = self.read(grid, *(key.name for key in part.keys if key.default is MISSING))
        try:
            return part.kind(**values)
        except (TypeError, ValueError) as error:
            raise ValueError(f"in [{self.name}], {error}") from None

    def value(self, key: Key, grid: Keywords) -> Any:
        """What has no kind of its own is left to the class to check."""
        name, value = self.get(key.name)
        if Schedule in key.forms and isinstance(value, list | dict):
            self._needs_format(key.varies_since, f"a signal as {name}")
        if isinstance(value, dict) and any(part.kind in key.forms for part in SHAPES.values()):
            return self._shape(key, grid)
        if Schedule in key.forms:
            return self._signal(key, grid)
        if key.field in ("initial", "u_star"):
            return self._profile(key.name, grid)
        if key.field == "u_bar":
            return checks.positive(name, value)
        if (key.field, value) == ("sections", "all") and self.name == "control":
            self._needs_format(3, 'sections = "all"')
            return None
        if key.field == "series":
            return self._schedules(key.name, "upstream", "downstream", most=grid.flux.u_max)
        if key.quantity == "position" and Sequence not in key.forms:
            return _place(name, value, grid)
        if key.quantity == "position" and grid.links and isinstance(value, list):
            return [_place(f"each of {name}", place, grid) for place in value]
        if key.quantity == "time" and tuple in key.forms:
            return tuple(time / HOUR for time in checks.span(name, value, 0.0))
        if key.quantity == "time" and Sequence in key.forms:
            return (checks.numbers(name, value) / HOUR).tolist()
        if key.quantity == "time":
            return checks.number(name, value, 0.0) / HOUR
        return value

    def rows(self, key: str, *columns: str) -> Floats:
        name, rows = self.get(key)
        shape = f"[{', '.join(columns)}]"
        if not isinstance(rows, list) or not rows:
            raise ValueError(f"{name} must be a list of rows {shape}, not {checks.quote(rows)}")
        for number, row in enumerate(rows, start=1):
            if not isinstance(row, list) or len(row) != len(columns):
                raise ValueError(f"row {number} of {name} must be {shape}, not {checks.quote(row)}")
            for column, value in zip(columns, row, strict=True):
                checks.number(f"{column} in row {number} of {name}", value, low=0.0)
        return np.array(rows, dtype=np.float64)

    def steps(self, key: str, *columns: str, most: float = math.inf) -> Floats:
        """Rows whose values hold from the time or position in their first column."""
        rows = self.rows(key, *columns)
        for wrong, problem in (
            (np.diff(rows[:, 0], prepend=-1) <= 0, "is not later than the row before it"),
            ((rows[:, 1:] > most).any(axis=1), f"is above flux.jam_density = {most:g}"),
        ):
            if wrong.any():
                row = int(wrong.argmax())
                raise ValueError(
                    f"row {row + 1} of {self.name}.{key}, {rows[row].tolist()}, {problem}"
                )
        return rows

    def _schedules(self, key: str, *columns: str, most: float = math.inf) -> list[Schedule]:
        rows = self.steps(key, "time_s", *columns, most=most)
        return [Schedule((rows[:, 0] / HOUR).tolist(), values.tolist()) for values in rows.T[1:]]

    def _profile(self, key: str, grid: Keywords) -> Any:
        """One density, or each cell's mean of rows [position, density]."""
        name, value = self.get(key)
        if not isinstance(value, list):
            return checks.number(name, value, 0.0, grid.flux.u_max)
        for row in value if grid.links else ():
            if isinstance(row, list) and row:
                row[0] = grid.on_axis(_place(f"each position in {name}", row[0], grid))
        positions, densities = self.steps(key, "position", "density", most=grid.flux.u_max).T
        if grid.face_at(positions[0]) or positions[-1] >= grid.length:
            first = " of the first link" if grid.links else ""
            last = "the last link's end" if grid.links else f"the road's end at {grid.length:g}"
            raise ValueError(
                f"the rows of {name} must begin at position 0{first}, and lie before {last}."
            )
        edges, means = np.r_[0.0, positions[1:], grid.length] / grid.dx, np.zeros(grid.cells)
        for density, ends in zip(densities, pairwise(edges), strict=True):
            (span,), (shares,) = cover(np.ones(grid.cells), ends)
            means[slice(*span)] += density * shares
        return means.clip(max=grid.flux.u_max).tolist()

    def _signal(self, key: Key, grid: Keywords) -> Signal | str:
        """A number, or rows [time_s, value]. An end may be free."""
        name, value = self.get(key.name)
        if key.quantity == "density" and value == "free":
            return "free"
        if isinstance(value, list):
            return self._schedules(key.name, key.quantity or key.name, most=_most(key, grid))[0]
        return checks.number(name, value, 0.0, _most(key, grid))

    def _shape(self, key: Key, grid: Keywords) -> Any:
        name, value = self.get(key.name)
        self._needs_format(2, f"a table as {name}")
        shapes = [shape for shape, part in SHAPES.items() if part.kind in key.forms]
        if len(value) != 1 or (shape := next(iter(value))) not in shapes:
            forms = " or ".join(f"{key.name}.{shape} = {{...}}" for shape in shapes)
            raise ValueError(f"{name} takes one table, as in {forms}, not {checks.quote(value)}")
        built = Table(f"{name}.{shape}", value[shape], self.source).build(SHAPES[shape], grid)
        return check_signal(name, built, _most(key, grid)) if Schedule in key.forms else built

    def _needs_format(self, version: int, what: str) -> None:
        if self.source.version < version:
            raise ValueError(
                f"{what} is not part of format {self.source.version}. Begin the file with "
                f"`format = {version}`."
            )
