"""Scenario files: a road in physical units, as TOML. See docs/reference/scenario-files.md."""

import json
import math
import os
import re
import tomllib
from pathlib import Path
from typing import Any

import numpy as np

from lwr_gym import checks, limits
from lwr_gym.flux import Flux, Greenberg, Greenshields, Newell, Polynomial, Triangular
from lwr_gym.flux.sampled import Sampled
from lwr_gym.notes import Note, note, warn
from lwr_gym.scenario import Scenario, Units
from lwr_gym.scenario.keywords import Keywords
from lwr_gym.scenario.placement import ON_A_NETWORK
from lwr_gym.scenario.units import usual_reach
from lwr_gym.scenario.validation import lay_out
from lwr_gym.stored.road_columns import Columns
from lwr_gym.stored.road_defaults import (
    assume_cell_count,
    assume_cells,
    assume_control,
    assume_ends,
    assume_flux,
    defaults,
)
from lwr_gym.stored.road_keys import FORMAT, OWN, PARTS
from lwr_gym.stored.road_tables import Source, Table
from lwr_gym.tables.units import HOUR, MILE

KM_PER_UNIT = {"km": 1.0, "mi": MILE}
_MOST_STARTS = 1_000_000
_UNDECODED = "\N{REPLACEMENT CHARACTER}"
_FLUX_KEYS = {
    "greenshields": ("free_flow_speed",),
    "greenberg": ("free_flow_speed", "epsilon"),
    "newell": ("free_flow_speed", "wave_speed"),
    "triangular": ("free_flow_speed", "wave_speed", "capacity"),
    "polynomial": ("coefficients",),
    "sampled": ("samples",),
}
_IN_FILE = {key.field: f"{table}.{key.name}" for table, keys in OWN.items() for key in keys}


def read_road(path: str | os.PathLike[str]) -> dict[str, Any]:
    """The keywords of `Scenario`, in hours and in the file's unit of length."""
    path = Path(path)
    limits.check_file_size(path, limits.MAX_SCENARIO_BYTES)
    content = path.read_bytes()
    # In comments, an unmarked code page does no harm.
    text = content.decode(json.detect_encoding(content), errors="replace")
    text = text.replace("\r\n", "\n").replace("\r", "\n").replace("\N{NO-BREAK SPACE}", " ")
    try:
        document = tomllib.loads(text)
        if _UNDECODED in text and (name := re.search(f"'[^']*{_UNDECODED}[^']*'", repr(document))):
            raise ValueError(f"{name[0]} has a letter that is not UTF-8. Save the file as UTF-8.")
        keywords = _keywords(document, path.parent)
        Scenario(**keywords)
    except (tomllib.TOMLDecodeError, RecursionError) as error:
        raise ValueError(
            f"{path} is not valid TOML: {error}. `lwr-gym calibrate --out` writes a scenario file."
        ) from None
    except (TypeError, ValueError) as error:
        problem = re.sub(r"^\w+(?= must)", lambda word: _IN_FILE.get(word[0], word[0]), str(error))
        raise ValueError(f"{path}: {problem}") from None
    return keywords


def _keywords(document: dict[str, Any], folder: Path) -> dict[str, Any]:
    file = _open(document)
    unit = checks.choice("length_unit", document.get("length_unit", "km"), KM_PER_UNIT)
    columns = Columns(document, file.source.version, folder, unit)
    diagram, road, control, episodes, ends = map(file.table, OWN)
    assume_flux(diagram, "lanes" in road or bool(document.get("links")), KM_PER_UNIT[unit])
    layout = _layout(file, road, ends, _flux(diagram), KM_PER_UNIT[unit])
    grid = lay_out(Keywords(**layout))
    parts = _parts(file, grid)
    meters = parts["speed_limits"] or any(getattr(r, "metered", False) for r in parts["ramps"])
    assume_control(control, grid, "demand" in ends, bool(meters))
    assume_ends(ends, road, grid)

    keywords = defaults(grid.flux, grid.length, grid.cells) | road.read(grid) | layout | parts
    keywords.pop("length", None)
    keywords |= {"sections": None} if grid.links else _ends(road, ends, grid)
    keywords |= _episodes(episodes, control, grid) | _control(control, grid)
    keywords["clock"] = _clock(episodes, columns)
    starts = [*keywords.get("starts", [0.0]), *keywords.get("held_out_starts", [])]
    chosen = "training_s" in episodes or "starts_s" in episodes
    remarks = [(own["kind"], own["text"]) for own in _fit(keywords.pop("fit", []))]
    for text in columns.warnings(HOUR * np.array(starts), HOUR * keywords["horizon"], chosen):
        warn("columns", text, stacklevel=3)
        remarks.append(("columns", text))
    units = Units(length=unit, time="h")
    keywords |= {"units": units, "dropped_starts": (0, 0)}
    return keywords | {"assumed": file.source.assumed, "remarks": remarks}


def _open(document: dict[str, Any]) -> Table:
    # A later format may have keys that this one does not know, so the version comes first.
    version = checks.integer("format", document.get("format", FORMAT), 1)
    if version > FORMAT:
        raise ValueError(
            f"format {version} is newer than this lwr-gym reads ({FORMAT}). Upgrade it."
        )
    optional = ("control", "road", "ends") if document.get("links") else ("control",)
    file = Table("", {name: {} for name in optional} | document, Source(version, []))
    if "format" not in file:
        raise ValueError(f"a scenario file begins with `format = {FORMAT}`, and this has none")
    return file


def _layout(file: Table, road: Table, ends: Table, flux: Flux, km: float) -> dict[str, Any]:
    """The keywords that the grid follows from."""
    if not (links := file.parts("links", Keywords(flux=flux))):
        for key in filter(road.__contains__, ("cell_length", "nodes")):
            raise ValueError(f"road.{key} needs [[links]]. A corridor takes length and cells.")
        if file.source.version >= 3 and "demand" in ends:  # earlier formats have 50 cells
            assume_cell_count(road, file.content, km)
        domain, cells = (0.0, road.positive("length")), road.get("cells", 50)[1]
        return {"flux": flux, "domain": domain, "cells": cells, "lanes": _lanes(road)}
    instead = ON_A_NETWORK | {
        "length": ON_A_NETWORK["domain"],
        "series": ON_A_NETWORK["downstream"],
    }
    for table in (road, ends):
        for key in filter(table.__contains__, instead):
            raise ValueError(
                f"{table.name}.{key} cannot be combined with [[links]]. Use {instead[key]}."
            )
    assume_cells(road, min(link.length for link in links), km)
    return {"flux": flux, "links": links, "cell_length": road.positive("cell_length")}


def _flux(table: Table) -> Flux:
    model = checks.choice(*table.get("model"), _FLUX_KEYS)
    for key in table.content:
        if key not in ("model", "jam_density", *_FLUX_KEYS[model]):
            raise ValueError(f"the {model} flux has no {key}. Remove it from [flux].")
    jam = table.positive("jam_density")
    if model in ("polynomial", "sampled"):
        numbers = checks.numbers(*table.get(*_FLUX_KEYS[model])).tolist()
        return (Polynomial if model == "polynomial" else Sampled)(numbers, jam)
    speed = table.positive("free_flow_speed")
    if model == "greenshields":
        return Greenshields(speed, jam)
    if model == "greenberg":
        epsilon = table.positive("epsilon")
        return Greenberg(epsilon, jam, speed / math.log1p(jam / epsilon))
    if "capacity" in table:
        if "wave_speed" in table:
            raise ValueError("[flux] takes either wave_speed or capacity, but not both")
        if (capacity := table.positive("capacity")) >= speed * jam / 2:
            raise ValueError(
                f"flux.capacity must be below {speed * jam / 2:g} veh/h, not {capacity:g}, or "
                "jams would travel as fast as traffic. With road.lanes, it is that of one lane."
            )
        return Triangular(speed, jam, capacity / (jam - capacity / speed))
    return (Newell if model == "newell" else Triangular)(speed, jam, table.positive("wave_speed"))


def _lanes(road: Table) -> Any:
    if "lanes" not in road:
        return ()
    if isinstance(road.get("lanes")[1], list):
        return road.steps("lanes", "position", "lanes").tolist()
    return road.positive("lanes")


def _parts(file: Table, grid: Keywords) -> dict[str, Any]:
    parts: dict[str, Any] = {}
    for name, part in PARTS.items():
        keyword = part.keyword or name
        if keyword == "links":  # read before, since the grid follows from them
            continue
        if getattr(Scenario, keyword) is not None:
            parts.setdefault(keyword, []).extend(file.parts(name, grid))
        elif name in file:
            parts[keyword] = file.table(name).build(part, grid)
    usual = usual_reach(Units(file.content.get("length_unit", "km"), "h"))
    # Before format 4, a drop read one cell.
    reach = usual if file.source.version >= 4 else grid.dx
    return parts | {"bottlenecks": grid.with_reaches(parts["bottlenecks"], reach)}


def _ends(road: Table, ends: Table, grid: Keywords) -> dict[str, Any]:
    names = ("upstream", "downstream")
    if "initial_density" in road and "demand" in ends and "upstream" in ends:
        raise ValueError(
            "ends.upstream has no effect beside ends.demand and road.initial_density. "
            "Remove one of them."
        )
    if "series" in ends and any(name in ends for name in names):
        raise ValueError("[ends] takes either series, or upstream and downstream, but not both")
    required = () if "series" in ends or "demand" in ends else names
    signals = {"upstream": 0.0} | ends.read(grid, *required)
    signals.update(zip(names, signals.pop("series", ()), strict=False))
    for name in names:
        if signals[name] == "free" and "initial_density" not in road:
            raise ValueError(f'ends.{name} = "free" needs road.initial_density to start from')
    return signals


def _control(control: Table, grid: Keywords) -> dict[str, Any]:
    side = checks.choice(*control.get("side", "left"), ("left", "right", "both", "none"))
    return control.read(grid) | ({"side": None} if side == "none" else {})


def _episodes(episodes: Table, control: Table, grid: Keywords) -> dict[str, Any]:
    interval, duration = control.positive("interval_s"), episodes.positive("duration_s")
    if not 1 <= duration / interval <= limits.MAX_EPISODE_STEPS:
        raise ValueError(
            f"episodes.duration_s must be 1 to {limits.MAX_EPISODE_STEPS:,} times "
            "control.interval_s"
        )
    preview = checks.integer(*control.get("preview_steps", 0), 0, limits.MAX_PREVIEW)
    window = (math.ceil(duration / interval * (1 - 1e-12)) + preview) * interval
    split = episodes.get("split", "train")[1]
    return _starts(episodes, grid, window) | {"horizon": duration / HOUR, "split": split}


def _fit(texts: Any) -> list[Note]:
    if not isinstance(texts, list | tuple) or not all(isinstance(text, str) for text in texts):
        raise TypeError(f"road.fit must be a list of sentences, not {checks.quote(texts)}")
    return [note("fitted", checks.printable(text)) for text in texts]


def _clock(episodes: Table, columns: Columns) -> Any:
    """The file's own, with its times in hours, or else that of its columns."""
    if not isinstance(rows := episodes.content.get("clock"), list):
        return columns.clock(rows)

    def in_hours(row: Any) -> Any:
        if not isinstance(row, list) or len(row) != 3:
            raise ValueError(
                f'a row of episodes.clock is [from_s, to_s, "06:00"], not {checks.quote(row)}'
            )
        return [*checks.numbers("the times of episodes.clock", row[:2]) / HOUR, row[2]]

    return list(map(in_hours, rows))


def _starts(table: Table, grid: Keywords, window: float) -> dict[str, list[float]]:
    """As they are listed. Or else every episode, with its preview, lies within one period."""
    if listed := [table.keys[key] for key in ("starts_s", "held_out_starts_s") if key in table]:
        for key in filter(table.__contains__, ("training_s", "held_out_s", "start_every_s")):
            raise ValueError(f"[episodes] takes either {listed[0].name} or {key}, but not both")
        return {key.field: table.value(key, grid) for key in listed}
    stride = table.positive("start_every_s", window)
    periods = {"training_s": np.array([[0.0, window]])}
    for key in ("training_s", "held_out_s"):
        if table.content.get(key, []) != []:
            periods[key] = table.rows(key, "from", "to")
    ordered = np.array(sorted(np.concatenate(list(periods.values())).tolist()))
    if (wrong := np.diff(ordered.ravel()) < 0).any():
        raise ValueError(
            "the periods of [episodes] must run forward and not overlap, but "
            f"{ordered[wrong.argmax() // 2].tolist()} does not keep to that"
        )

    starts = {}
    for key, rows in periods.items():
        counts = np.maximum(0, np.floor((rows[:, 1] - rows[:, 0] - window) / stride + 1e-9) + 1)
        if not counts.any():
            raise ValueError(
                f"no period of episodes.{key} holds an episode and its preview, {window:g} s. "
                "Lower episodes.duration_s or control.preview_steps."
            )
        if counts.sum() > _MOST_STARTS:
            raise ValueError(
                f"episodes.{key} gives over {_MOST_STARTS:,} starts. Raise start_every_s."
            )
        times = [a + stride * np.arange(n) for a, n in zip(rows[:, 0], counts, strict=True)]
        starts[key] = (np.concatenate(times) / HOUR).tolist()
    return {"starts": starts["training_s"], "held_out_starts": starts.get("held_out_s", [])}
