"""The tables of a scenario file: their keys in each format, and the kinds of value they hold."""

import math
from typing import Any

import numpy as np

from lwr_gym import checks
from lwr_gym.arrays import Floats
from lwr_gym.scenario.disturbances import Peak, Pulses, Schedule, Signal, check_signal

HOUR = 3600.0
_FORMAT_1 = {
    "": ("format", "length_unit", "flux", "road", "control", "episodes", "ends", "ramps"),
    "flux": ("model", "free_flow_speed", "jam_density", "wave_speed", "epsilon"),
    "road": ("length", "cells", "scheme"),
    "control": (
        "side", "target_density", "bound_density", "interval_s", "preview_steps", "sections",
        "noise", "alpha_per_h", "beta_per_h",
    ),
    "episodes": ("duration_s", "start_every_s", "training_s", "held_out_s"),
    "ends": ("upstream", "downstream", "series"),
    "ramps": ("position", "flow"),
}  # fmt: skip
_ADDED_IN_2 = {
    "": ("off_ramps", "bottlenecks", "barriers", "sensors", "uncertainty"),
    "road": ("lanes", "initial_density", "plant"),
    "control": ("objective", "shield_margin"),
    "ends": ("demand",),
    "ramps": ("metered", "capacity", "storage"),
    "off_ramps": ("position", "share"),
    "bottlenecks": ("position", "drop"),
    "barriers": ("start", "end", "bound_density"),
    "sensors": ("sections", "positions", "error", "delay_steps", "dropout"),
    "uncertainty": ("speed", "jam_density", "refine", "narrow"),
    "peak": ("base", "level", "start_s", "rise_s", "hold_s"),
    "pulses": ("level", "on_steps", "off_steps", "base", "delay_steps"),
}
_ADDED_IN_3 = {
    "sensors": ("faulty",),
}
_FORMATS: tuple[dict[str, Any], ...] = (_FORMAT_1, _ADDED_IN_2, _ADDED_IN_3)
FORMAT = len(_FORMATS)
# For each kind of table, the format that brought each of its keys.
_KEYS = {
    kind: {key: n for n, added in enumerate(_FORMATS, 1) for key in added.get(kind, ())}
    for tables in _FORMATS
    for kind in tables
}


class Table:
    """One table of the file, or the file itself. Errors name keys as the file spells them."""

    def __init__(self, name: str, content: Any, version: int) -> None:
        if content is None:
            raise ValueError(f"the table [{name}] is missing")
        if not isinstance(content, dict):
            raise ValueError(f"{name} must be a table, not {checks.brief(content)}")
        self.name, self.content, self.version = name, content, version
        kind, what = name.rpartition(".")[2], f"[{name}] key" if name else "key"
        for key in content:
            self._needs_format(_KEYS[kind].get(key, 1), f"the {what} {key!r}")
            homes = [f"[{home}]" for home, keys in _KEYS.items() if home and key in keys]
            if homes and key not in _KEYS[kind]:
                raise ValueError(f"unknown {what} {key!r}. It belongs under {' or '.join(homes)}.")
        checks.refuse_unknown(what, content, _KEYS[kind])

    def __contains__(self, key: str) -> bool:
        return key in self.content

    def table(self, key: str) -> "Table":
        return Table(key, self.content.get(key), self.version)

    def tables(self, key: str) -> list["Table"]:
        if not isinstance(listed := self.content.get(key, []), list):
            raise ValueError(f"each of the {key} is a table headed [[{key}]], with double brackets")
        return [Table(key, content, self.version) for content in listed]

    def get(self, key: str, default: Any = None) -> tuple[str, Any]:
        """The key's full name and its value, as the functions of `checks` take them."""
        if key not in self and default is None:
            raise ValueError(f"the key {key} is missing from [{self.name}]")
        return f"{self.name}.{key}", self.content.get(key, default)

    def positive(self, key: str, default: float | None = None) -> float:
        return checks.positive(*self.get(key, default))

    def build(self, part: Any, **read: Any) -> Any:
        """A part from the values that were `read`, and the other keys, which it checks itself."""
        given = {key.removesuffix("_steps"): value for key, value in self.content.items()}
        try:
            return part(**given | read)
        except (TypeError, ValueError) as error:
            raise ValueError(f"in [{self.name}], {error}") from None

    def rows(self, key: str, *columns: str) -> Floats:
        name, rows = self.get(key)
        shape = f"[{', '.join(columns)}]"
        if not isinstance(rows, list) or not rows:
            raise ValueError(f"{name} must be a list of rows {shape}, not {checks.brief(rows)}")
        for number, row in enumerate(rows, start=1):
            if not isinstance(row, list) or len(row) != len(columns):
                raise ValueError(f"row {number} of {name} must be {shape}, not {checks.brief(row)}")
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

    def schedules(self, key: str, *columns: str, most: float = math.inf) -> list[Schedule]:
        rows = self.steps(key, "time_s", *columns, most=most)
        return [Schedule((rows[:, 0] / HOUR).tolist(), values.tolist()) for values in rows.T[1:]]

    def signal(self, key: str, quantity: str, most: float = math.inf) -> Signal:
        """A number, rows [time_s, quantity], or a table that holds a peak or pulses."""
        name, value = self.get(key)
        if isinstance(value, list):
            return self.schedules(key, quantity, most=most)[0]
        if not isinstance(value, dict):
            return checks.number(name, value, 0.0, most)
        self._needs_format(2, f"a table as {name}")
        if list(value) not in (["peak"], ["pulses"]):
            raise ValueError(
                f"{name} takes one table, as in {key}.peak = {{...}} or {key}.pulses = {{...}}, "
                f"not {checks.brief(value)}"
            )
        ((kind, content),) = value.items()
        shape = Table(f"{name}.{kind}", content, self.version)
        level = checks.span(*shape.get("level"), low=0.0)
        if kind == "pulses":
            return check_signal(name, shape.build(Pulses, level=level), most)
        base, rise = checks.number(*shape.get("base"), 0.0), shape.positive("rise_s") / HOUR
        return check_signal(
            name, Peak(base, level, shape._hours("start_s"), rise, shape._hours("hold_s")), most
        )

    def _hours(self, key: str) -> tuple[float, float]:
        least, most = checks.span(*self.get(key), low=0.0)
        return least / HOUR, most / HOUR

    def _needs_format(self, version: int, what: str) -> None:
        if self.version < version:
            raise ValueError(
                f"{what} is not part of format {self.version}. Begin the file with "
                f"`format = {version}`."
            )
