"""A scenario as a file with comments, for people to read and edit."""

import json
import math
import textwrap
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from lwr_gym.checks import printable
from lwr_gym.flux import Polynomial
from lwr_gym.flux.sampled import Sampled
from lwr_gym.scenario import Bottleneck, Milepost, Scenario, Schedule, Units, Wave
from lwr_gym.scenario.mileposts import marker_at
from lwr_gym.scenario.units import si_units
from lwr_gym.stored.road_keys import KEYS, OWN, PARTS, SHAPES, Key
from lwr_gym.stored.road_tables import lane_length
from lwr_gym.stored.values import to_json
from lwr_gym.tables.units import HOUR

_ROWS_PER_LINE = 6
_IN_PERIODS = "each lies, with its preview, within one period [from, to]"
_SHAPE_NAMES = {part.kind: name for name, part in SHAPES.items()}


@dataclass(frozen=True)
class RoadFile:
    """A scenario in physical units, and what its file says besides.

    `remarks` are paragraphs above a place, and `comments` stand beside it, or beside each of its
    rows. A place is "" for the file, a table, a key such as "ramps.capacity", the scenario's
    "ramps[3]", or "ramps[3].flow". `stated` replaces fields of the scenario, and None leaves one
    to the file's default. It takes the periods too: `training`, `held_out` and `start_every`.
    A number has 15 digits, unless `digits` has a format such as ".4g" for its field, or for the
    "time" or "position" of rows.

    A file counts positions from the inlet, lists the on-ramps before the off-ramps, and has no
    `upstream` where a demand leaves it without effect.
    """

    scenario: Scenario
    remarks: Mapping[str, Iterable[str]] = field(default_factory=dict)
    comments: Mapping[str, str | list[str]] = field(default_factory=dict)
    stated: Mapping[str, Any] = field(default_factory=dict)
    digits: Mapping[str, str] = field(default_factory=dict)

    def toml(self, unit: str = "km") -> str:
        return _Writer(self, unit).text()


class _Writer:
    def __init__(self, file: RoadFile, unit: str) -> None:
        self.file, self.road, self.unit, self.format = file, file.scenario, unit, 1
        metres, seconds = si_units(self.road.units, "writing a scenario file")
        length, hours = metres / si_units(Units(unit, "h"))[0], seconds / HOUR
        self.factors = {"position": length, "length": length, "density": 1 / length}
        self.factors |= {"time": seconds, "speed": length / hours}
        self.factors |= {"flow": 1 / hours, "rate": 1 / hours}
        flux, across = self.road.flux, "per lane" if self.road.lanes else "over all lanes"
        self.jam = self._value(Key("u_max"), flux.u_max, "density")
        peak = f"{flux.capacity / hours:.0f} veh/h at {flux.critical_density / length:.4g}"
        spans = isinstance(self.road.clock, tuple)
        self.comments: dict[str, str | list[str]] = {
            "length_unit": f"densities are in veh/{unit}, {across}",
            "flux": f"capacity {peak} veh/{unit}",
            "episodes": _IN_PERIODS if "training" in file.stated else "",
            **{f"{t}.{key.name}": key.comment.format(unit=unit) for t in OWN for key in OWN[t]},
            "episodes.clock": "[from_s, to_s, what the clock shows at from_s]" * spans,
            "mileposts.reads": "results give positions so, unlike this file",
            **self._markers(),
            **file.comments,
        }

    def _markers(self) -> dict[str, str]:
        """What the mileposts read, beside each part's position."""
        return {
            f"{keyword}[{index}].position": marker_at(self.road, part.position) or ""
            for keyword in ("ramps", "bottlenecks", "incidents")
            for index, part in enumerate(getattr(self.road, keyword))
        }

    def text(self) -> str:
        if self.road.truth is not None:
            raise ValueError("a scenario file cannot hold truth, since it describes the model")
        for key in self.road._functions:
            raise ValueError(f"a scenario file cannot hold a function as {key}")
        # Before format 4, and only then, a bottleneck without a reach reads one cell.
        reaching = self.road.with_reaches(self.road.bottlenecks)
        bare = [replace(neck, reach=None) for neck in reaching]
        if self.road.with_reaches(bare) == reaching:
            text = self._text(bare)
            if self.format < 4:
                return text
        return self._text(reaching)

    def _text(self, bottlenecks: Sequence[Bottleneck]) -> str:
        own = self._own_values()
        tables = [self._table(f"[{name}]", name, own) for name in OWN]
        ends = tables.pop()  # with its long series, it comes last
        for name, part in PARTS.items():
            held = getattr(self.road, keyword := part.keyword or name)
            held = tuple(bottlenecks) if name == "bottlenecks" else held
            for index, each in enumerate(held if isinstance(held, tuple) else [held]):
                if isinstance(each, part.kind):
                    place = name if each is held else f"{keyword}[{index}]"
                    heading = f"[{name}]" if each is held else f"[[{name}]]"
                    tables.append(self._table(heading, place, self._part_values(each)))
        tables += self._nodes() if self.road.links else [ends]
        unit = self._commented("length_unit", f'length_unit = "{self.unit}"')
        return "\n".join([self._commented("", f"format = {self.format}") + unit, *tables])

    def _part_values(self, part: Any) -> dict[str, Any]:
        if isinstance(part, Milepost) and self.road.units:  # the file may have another unit
            return vars(part) | {"unit": part.unit or self.road.units.length}
        return dict(vars(part))

    def _nodes(self) -> list[str]:
        length = self.factors["length"]
        rows = [
            f"{_inline(n)} = {_inline([x * length, y * length])}\n" for n, x, y in self.road.nodes
        ]
        return [self._commented("road.nodes", "[road.nodes]") + "".join(rows)] if rows else []

    def _own_values(self) -> dict[str, Any]:
        road, flux = self.road, self.road.flux
        values = vars(road) | vars(flux) | {"length": road.length, "side": road.side or "none"}
        values |= {"model": to_json(flux)["type"].lower(), "free_flow_speed": flux.derivative(0.0)}
        values["capacity"] = None  # the wave speed says as much
        if isinstance(flux, Polynomial):
            flow, density = self.factors["flow"], self.factors["density"]
            values["coefficients"] = [
                c * flow / density**n for n, c in enumerate(flux.coefficients)
            ]
        if isinstance(flux, Polynomial | Sampled):
            values["free_flow_speed"] = None
        if road.sections is None:
            values["sections"], self.format = "all", 3
        if road.links:
            values |= dict.fromkeys(("length", "cells", "lanes", "side", "nodes"))
        if "training" in self.file.stated:
            values |= {"starts": None, "held_out_starts": None}
        return values | _traffic(road) | dict(self.file.stated)

    def _table(self, heading: str, place: str, values: dict[str, Any]) -> str:
        table = heading.strip("[]")
        text = self._commented(place, heading)
        entries = self._entries(table, values).items()
        for name, value in sorted(entries, key=lambda entry: entry[0] != "name"):
            where = f"{place}.{name}"
            if where not in self.comments and where not in self.file.remarks:
                where = f"{table}.{name}"
            if isinstance(value, dict) and name != "drivers":
                ((shape, value),) = value.items()
                name += f".{shape}"
            text += self._commented(where, f"{name} = {self._laid_out(where, value)}")
        return text

    def _entries(self, table: str, values: dict[str, Any], level: str = "") -> dict[str, Any]:
        """A newer key at its default is left out, so that a file has the oldest format it can."""
        entries, oldest = {}, min(key.since for key in KEYS[table].values())
        for name, key in KEYS[table].items():
            value, default = values.get(key.field), key.default
            if table in OWN:
                default = getattr(Scenario, key.field, None)
            if value is None or (key.since > oldest and value == default):
                continue
            varies = isinstance(value, tuple(_SHAPE_NAMES))
            self.format = max(self.format, key.varies_since if varies else key.since)
            quantity = level if key.quantity == "level" else key.quantity
            if key.field == "u_bar":
                value, quantity = value / math.sqrt(lane_length(self.road, values)), "density"
            entries[name] = self._value(key, value, quantity)
        return entries

    def _value(self, key: Key, value: Any, quantity: str) -> Any:
        if _fits_rows(value):
            return self._rows(key, zip(value.times, value.values, strict=True), "time", quantity)
        if shape := _SHAPE_NAMES.get(type(value)):
            return {shape: self._entries(shape, vars(value), quantity)}
        if isinstance(value, tuple | list):
            if key.field == "clock":
                return self._rows(Key("time"), value, "time", "time")
            if key.field in ("initial", "u_star"):
                firsts = [i for i, u in enumerate(value) if not i or u != value[i - 1]]
                rows = [(self.road.place_at(i), value[i]) for i in firsts]
                return self._rows(key, rows, "position", quantity)
            if key.field in ("lanes", "series"):
                return self._rows(key, value, "time" if quantity else "position", quantity)
            return [self._value(key, item, quantity) for item in value]
        if isinstance(value, str | bool | dict):
            return value
        origin = self.road.domain[0] if quantity == "position" else 0
        value = (value - origin) * self.factors.get(quantity, 1)
        value = float(format(value, self.file.digits.get(key.field, "")))
        # A density that is rounded up must not pass the jam density.
        return min(value, self.jam) if key.field == "series" else value

    def _rows(self, key: Key, rows: Iterable[Any], axis: str, quantity: str) -> list[list[Any]]:
        return [
            [self._value(Key(axis), at, axis), *(self._value(key, v, quantity) for v in values)]
            for at, *values in rows
        ]

    def _laid_out(self, place: str, value: Any) -> str:
        if isinstance(labels := self.comments.get(place), list) and labels:
            pairs = zip(value, labels, strict=True)
            lines = [f"{_inline(row)},  # {printable(label)}" for row, label in pairs]
        elif place in ("episodes.clock", "road.fit") and isinstance(value, list):
            lines = [f"{_inline(row)}," for row in value]
        elif isinstance(value, list) and len(value) > _ROWS_PER_LINE:
            firsts = range(0, len(value), _ROWS_PER_LINE)
            lines = [_inline(value[i : i + _ROWS_PER_LINE])[1:-1] + "," for i in firsts]
        else:
            return _inline(value)
        return "".join(["[\n", *(f"    {line}\n" for line in lines), "]"])

    def _commented(self, place: str, entry: str) -> str:
        first, *rest = entry.split("\n")
        if (comment := self.comments.get(place)) and isinstance(comment, str):
            first = f"{first:<28} # {printable(comment)}"
        remarks = (textwrap.wrap(printable(text), 98) for text in self.file.remarks.get(place, ()))
        return "\n".join([*(f"# {line}" for lines in remarks for line in lines), first, *rest, ""])


def _traffic(road: Scenario) -> dict[str, Any]:
    """Where the first state and the ends are not written as the scenario has them."""
    values: dict[str, Any] = {}
    ends: list[Any] = [road.upstream, road.downstream]
    if isinstance(wave := road.initial, Wave):  # a file's positions count from the inlet
        shift = math.tau * road.domain[0] / wave.wavelength
        values["initial"] = replace(wave, phase=np.add(wave.phase, shift).tolist())
    if road.initial == "ends":
        values["initial"] = None
    if road.demand is not None and (road.initial != "ends" or road.upstream == 0):
        values["upstream"] = None
    elif all(map(_fits_rows, ends)) and ends[0].times == ends[1].times:
        series = list(zip(ends[0].times, ends[0].values, ends[1].values, strict=True))
        values |= {"series": series, "upstream": None, "downstream": None}
    return values


def _fits_rows(value: Any) -> bool:
    plain = isinstance(value, Schedule) and value.upper_bound == max(value.values)
    return plain and value.times[0] >= 0


def _inline(value: Any) -> str:
    if isinstance(value, dict):
        return f"{{ {', '.join(f'{name} = {_inline(item)}' for name, item in value.items())} }}"
    if isinstance(value, list):
        return f"[{', '.join(map(_inline, value))}]"
    if isinstance(value, str):
        letters = (c if c.isprintable() and c not in '"\\' else f"\\U{ord(c):08x}" for c in value)
        return f'"{"".join(letters)}"'
    return f"{value:.15g}" if isinstance(value, float) else json.dumps(value)
