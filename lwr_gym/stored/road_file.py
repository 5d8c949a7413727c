"""Scenario files: a road in physical units, as TOML. docs/scenario-files.md lists every key."""

import json
import math
import os
import tomllib
from itertools import pairwise
from pathlib import Path
from typing import Any

import numpy as np

from lwr_gym import checks, limits
from lwr_gym.flux import Flux, Greenberg, Greenshields, Newell, Triangular
from lwr_gym.scenario.corridor import Bottleneck, OffRamp, OnRamp
from lwr_gym.scenario.coverage import cover
from lwr_gym.scenario.description import Scenario
from lwr_gym.scenario.goals import Barrier
from lwr_gym.scenario.mismatch import Sensors, Uncertainty
from lwr_gym.scenario.units import Units
from lwr_gym.stored.road_tables import FORMAT, HOUR, Table

KM_PER_UNIT = {"km": 1.0, "mi": 1.609344}
TARGET_SHARE = 0.8  # of the critical density
_MOST_STARTS = 1_000_000
_SHAPE_KEYS = {
    "greenshields": (),
    "greenberg": ("epsilon",),
    "newell": ("wave_speed",),
    "triangular": ("wave_speed",),
}


def read_road(path: str | os.PathLike[str]) -> dict[str, Any]:
    """The keywords of `Scenario`, in hours and in the file's unit of length."""
    path = Path(path)
    limits.check_file_size(path, limits.MAX_SCENARIO_BYTES)
    content = path.read_bytes()
    # Only comments can hold anything but ASCII, so an unmarked code page does no harm.
    text = content.decode(json.detect_encoding(content), errors="replace")
    text = text.replace("\r\n", "\n").replace("\r", "\n").replace("\N{NO-BREAK SPACE}", " ")
    try:
        keywords = _keywords(tomllib.loads(text))
        Scenario(**keywords)
    except (tomllib.TOMLDecodeError, RecursionError) as error:
        raise ValueError(
            f"{path} is not valid TOML: {error}. `lwr-gym calibrate --out` writes a scenario file."
        ) from None
    except (TypeError, ValueError) as error:
        raise ValueError(f"{path}: {error}") from None
    return keywords


def _keywords(document: dict[str, Any]) -> dict[str, Any]:
    # A later format may have keys that this one does not know, so the version comes first.
    version = checks.integer("format", document.get("format", FORMAT), 1)
    if version > FORMAT:
        raise ValueError(
            f"format {version} is newer than this lwr-gym reads ({FORMAT}). Upgrade it."
        )
    file = Table("", document, version)
    if "format" not in file:
        raise ValueError(f"a scenario file begins with `format = {FORMAT}`, and this has none")
    unit = checks.choice("length_unit", document.get("length_unit", "km"), KM_PER_UNIT)
    flux = _flux(file.table("flux"))
    road, control, episodes, ends = map(file.table, ("road", "control", "episodes", "ends"))
    length = road.positive("length")
    cells = checks.integer(*road.get("cells", 50), 2, limits.MAX_CELLS)
    interval, duration = control.positive("interval_s"), episodes.positive("duration_s")
    if not 1 <= duration / interval <= limits.MAX_EPISODE_STEPS:
        raise ValueError(
            f"episodes.duration_s must be 1 to {limits.MAX_EPISODE_STEPS:,} times "
            "control.interval_s"
        )
    layout: dict[str, Any] = {
        "flux": flux,
        "domain": (0.0, length),
        "cells": cells,
        "lanes": _lanes(road),
        "control_interval": interval / HOUR,
        "horizon": duration / HOUR,
    }
    grid = Scenario(**layout, initial=0.0, upstream=0.0, u_star=0.0)
    preview = checks.integer(*control.get("preview_steps", 0), 0, limits.MAX_PREVIEW)
    window = (math.ceil(duration / interval * (1 - 1e-12)) + preview) * interval
    alpha, beta = default_gains(flux, length)
    side = checks.choice(*control.get("side", "left"), ("left", "right", "both", "none"))
    return {
        **layout,
        "scheme": road.get("scheme", "godunov")[1],
        "plant": road.get("plant", "lwr")[1],
        "side": None if side == "none" else side,
        "preview": preview,
        "sections": checks.integer(*control.get("sections", min(cells, 10)), 1, cells),
        "noise": checks.number(*control.get("noise", 0.0), 0.0, flux.u_max),
        "alpha": control.positive("alpha_per_h", alpha),
        "beta": control.positive("beta_per_h", beta),
        "dropped_starts": (0, 0),
        "units": Units(length=unit, time="h"),
        **_goal(file, control, grid),
        **_parts(file, length),
        **_traffic(road, ends, grid),
        **_starts(episodes, window),
    }


def default_gains(flux: Flux, length: float) -> tuple[float, float]:
    """The gains 0.5 and 1 of the paper's examples, whose road has length 2 and speed 1."""
    rate = 2 * float(flux.derivative(0.0)) / length
    return 0.5 * rate, rate


def _flux(table: Table) -> Flux:
    model = checks.choice(*table.get("model"), _SHAPE_KEYS)
    for key in ("wave_speed", "epsilon"):
        if key in table and key not in _SHAPE_KEYS[model]:
            raise ValueError(f"the {model} flux has no {key}. Remove it from [flux].")
    speed, jam = table.positive("free_flow_speed"), table.positive("jam_density")
    if model == "greenshields":
        return Greenshields(speed, jam)
    if model == "greenberg":
        epsilon = table.positive("epsilon")
        return Greenberg(epsilon, jam, speed / math.log1p(jam / epsilon))
    return (Newell if model == "newell" else Triangular)(speed, jam, table.positive("wave_speed"))


def _lanes(road: Table) -> Any:
    if "lanes" not in road:
        return ()
    if isinstance(road.get("lanes")[1], list):
        return road.steps("lanes", "position", "lanes").tolist()
    return road.positive("lanes")


def _profile(table: Table, key: str, grid: Scenario, default: float | None = None) -> Any:
    """One density, or each cell's mean of rows [position, density]."""
    name, value = table.get(key, default)
    if not isinstance(value, list):
        return checks.number(name, value, 0.0, grid.flux.u_max)
    positions, densities = table.steps(key, "position", "density", most=grid.flux.u_max).T
    if grid.face_at(positions[0]) or positions[-1] >= grid.length:
        raise ValueError(
            f"the rows of {name} must begin at position 0, and lie before the road's end at "
            f"{grid.length:g}."
        )
    edges, means = np.r_[0.0, positions[1:], grid.length] / grid.dx, np.zeros(grid.cells)
    for density, ends in zip(densities, pairwise(edges), strict=True):
        (span,), (shares,) = cover(np.ones(grid.cells), ends)
        means[slice(*span)] += density * shares
    return means.clip(max=grid.flux.u_max).tolist()


def _goal(file: Table, control: Table, grid: Scenario) -> dict[str, Any]:
    objective = checks.choice(*control.get("objective", "V"), ("V", "time_spent"))
    target = None if objective == "V" else TARGET_SHARE * grid.flux.critical_density
    return {
        "objective": objective,
        "u_star": _profile(control, "target_density", grid, target),
        # B = ū² − ∫u², so ū is the root-mean-square bound times √(length × lanes).
        "u_bar": control.positive("bound_density") * math.sqrt(grid.lane_length),
        "barriers": [_barrier(table, grid) for table in file.tables("barriers")],
        "shield_margin": checks.number(*control.get("shield_margin", 0.0), 0.0, 1.0),
    }


def _barrier(table: Table, grid: Scenario) -> Barrier:
    start, end = (checks.number(*table.get(key), *grid.domain) for key in ("start", "end"))
    if end <= start:
        raise ValueError(f"the barrier from {start:g} must end further downstream, not at {end:g}")
    lane_length = grid.dx * grid.cover([(start, end)]).weights.sum()
    return Barrier(start, end, table.positive("bound_density") * math.sqrt(lane_length))


def _parts(file: Table, length: float) -> dict[str, Any]:
    def position(table: Table) -> float:
        return checks.number(*table.get("position"), 0.0, length)

    on_ramps = [
        table.build(OnRamp, position=position(table), flow=table.signal("flow", "flow"))
        for table in file.tables("ramps")
    ]
    off_ramps = [
        table.build(OffRamp, position=position(table), share=table.get("share")[1])
        for table in file.tables("off_ramps")
    ]
    bottlenecks = [t.build(Bottleneck, position=position(t)) for t in file.tables("bottlenecks")]
    return {"ramps": on_ramps + off_ramps, "bottlenecks": bottlenecks} | {
        name: file.table(name).build(part) if name in file else None
        for name, part in (("sensors", Sensors), ("uncertainty", Uncertainty))
    }


def _traffic(road: Table, ends: Table, grid: Scenario) -> dict[str, Any]:
    names, jam = ("upstream", "downstream"), grid.flux.u_max
    traffic: dict[str, Any] = {"initial": "ends", "demand": None}
    if "demand" in ends:
        traffic["demand"] = ends.signal("demand", "flow")
    if "initial_density" in road:
        traffic["initial"] = _profile(road, "initial_density", grid)
        if "demand" in ends and "upstream" in ends:
            raise ValueError(
                "ends.upstream has no effect beside ends.demand and road.initial_density. "
                "Remove one of them."
            )
    if "series" in ends:
        if any(name in ends for name in names):
            raise ValueError("[ends] takes either series, or upstream and downstream, but not both")
        return traffic | dict(zip(names, ends.schedules("series", *names, most=jam), strict=True))
    for name in names:
        if name == "upstream" and name not in ends and "demand" in ends:
            traffic[name] = 0.0
        elif ends.get(name)[1] != "free":
            traffic[name] = ends.signal(name, "density", jam)
        elif "initial_density" in road:
            traffic[name] = "free"
        else:
            raise ValueError(f'ends.{name} = "free" needs road.initial_density to start from')
    return traffic


def _starts(table: Table, window: float) -> dict[str, list[float]]:
    """Every episode, with its preview, lies within one period."""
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
