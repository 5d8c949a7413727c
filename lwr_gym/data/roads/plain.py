"""A plain road's scenario file: a fitted flux, what was measured at its ends, and its episodes."""

import math
import tempfile
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from lwr_gym.arrays import Floats, Integers
from lwr_gym.data.roads.stretch import MeasuredStretch, unbroken_runs
from lwr_gym.flux import Flux
from lwr_gym.notes import Notes
from lwr_gym.roads.bound import keep_recoverable_starts, with_bound
from lwr_gym.scenario import Scenario, Schedule, Units
from lwr_gym.stored.road_defaults import control_seconds, defaults
from lwr_gym.stored.road_file import read_road
from lwr_gym.stored.road_writer import RoadFile
from lwr_gym.tables.units import HOUR

_STEPS = 300
_PREVIEW = 30
_LEAST_STEPS = 20
HOLD_OUT_EVERY = 4
# No more than a fit or a detector can tell.
DIGITS = dict.fromkeys(("free_flow_speed", "u_max", "wave_speed", "epsilon", "share"), ".6g")
DIGITS |= dict.fromkeys(("u_star", "u_bar", "alpha", "beta"), ".4g")
DIGITS |= {"flow": ".7g", "demand": ".7g", "series": ".2f", "control_interval": ".14g"}
# Twelve keep every part at its face, and every period clear of the next.
DIGITS |= dict.fromkeys(("length", "position", "time", "training", "held_out"), ".12g")
_CELLS = 50
_DEFAULT_LENGTH = 2.0
# These keep the file one that an editor opens and an env loads at once.
_MOST_INTERVALS = 20_000
_MOST_STARTS = 1000

Starts = dict[str, tuple[int, int]]  # of each part: those that an env keeps, and their total


class Split(NamedTuple):
    steps: int  # of an episode
    training: list[tuple[float, float]]  # s from slot 0
    held_out: list[tuple[float, float]]


def _split_series(
    slots: Integers, load: Floats, interval: float, control_interval: float
) -> Split | None:
    """No period spans a gap. `load` says how busy each slot is. None for too short a series."""
    runs = unbroken_runs(slots)
    lengths = np.array([run.stop - run.start for run in runs])
    size = math.ceil(2 * (_STEPS + _PREVIEW) * control_interval / interval)
    while size and (lengths // size).sum() < HOLD_OUT_EVERY:
        size -= 1
    steps = min(_STEPS, int(size * interval / control_interval) - _PREVIEW)
    if steps < _LEAST_STEPS:
        return None

    blocks = [first for run in runs for first in range(run.start, run.stop - size + 1, size)]
    # Counting off the blocks from the busiest down gives both parts their share of congestion.
    blocks.sort(key=lambda first: -load[first : first + size].mean())
    held_out = np.zeros(len(slots), dtype=bool)
    for first in blocks[1::HOLD_OUT_EVERY]:
        held_out[first : first + size] = True

    def periods(part: Integers) -> list[tuple[float, float]]:
        spans = [(part[r][0] * interval, (part[r][-1] + 1) * interval) for r in unbroken_runs(part)]
        return [(a, b) for a, b in spans if b - a >= (steps + _PREVIEW) * control_interval]

    return Split(steps, periods(slots[~held_out]), periods(slots[held_out]))


def design_road(flux: Flux, stretch: MeasuredStretch | None, notes: Notes) -> RoadFile:
    """The road. `notes` learns what in it is not as measured."""
    length = stretch.length if stretch else _DEFAULT_LENGTH
    control = control_seconds(flux, length)
    if stretch is None:
        notes.add(
            "not_as_measured",
            f"The road's length of {_DEFAULT_LENGTH:g} km and its ends are synthetic: measured "
            "ones need times and two stations.",
        )
        return _with_synthetic_ends(flux, length, control)
    slots = stretch.slots[:_MOST_INTERVALS]
    ends = stretch.density[:_MOST_INTERVALS, [0, -1]]
    split = _split_series(slots, ends.max(axis=1), stretch.interval, control)
    if split is None:
        notes.add(
            "not_as_measured",
            "The road's ends are synthetic: the series that both end stations share is too "
            "short, or has too many gaps, to cut episodes from.",
        )
        return _with_synthetic_ends(flux, length, control)

    if len(slots) < len(stretch.slots):
        notes.add(
            "not_as_measured", f"The scenario file holds only the first {len(slots):,} intervals."
        )
    if clipped := int((ends > flux.u_max).sum()):
        notes.add(
            "not_as_measured",
            f"{clipped:,} densities of the series were clipped to the jam density.",
        )
    rows = np.column_stack([slots * stretch.interval, ends.clip(max=flux.u_max)]).tolist()
    file = _road(flux, length, control, split, rows, stretch.stamps[: len(rows)], stretch.course)
    clock = stretch.clock_for(slots * stretch.interval)
    return replace(file, scenario=file.scenario.override(clock=clock, mileposts=[stretch.milepost]))


def _with_synthetic_ends(flux: Flux, length: float, control: int) -> RoadFile:
    """Free flow with a jam at the exit now and then, each of another size."""
    critical, free = flux.critical_density, 0.6 * flux.critical_density
    cycle, rows = _STEPS // 2 * control, []
    for index, share in enumerate((0.3, 0.5, 0.2, 0.4, 0.6, 0.3, 0.5, 0.2, 0.45, 0.25, 0.55, 0.35)):
        jam = critical + share * (flux.u_max - critical)
        rows += [(index * cycle, free, free), (index * cycle + 0.8 * cycle, free, jam)]
    split = Split(_STEPS, [(0, 8 * cycle)], [(8 * cycle, 12 * cycle)])
    return _road(flux, length, control, split, rows, ["synthetic free flow", "synthetic jam"] * 12)


def _road(
    flux: Flux,
    length: float,
    control: int,
    split: Split,
    rows: Sequence[Sequence[float]],
    labels: list[str],
    *remarks: str,
) -> RoadFile:
    seconds, upstream, downstream = np.transpose(rows)
    scenario = Scenario(
        **defaults(flux, length, _CELLS),
        flux=flux,
        domain=(0.0, length),
        cells=_CELLS,
        units=Units("km", "h"),
        upstream=Schedule(seconds / HOUR, upstream),
        downstream=Schedule(seconds / HOUR, downstream),
        starts=[seconds[0] / HOUR],
        control_interval=control / HOUR,
        horizon=split.steps * control / HOUR,
        preview=_PREVIEW,
    )
    training_steps = sum(end - begin for begin, end in split.training) / control
    stride = max(split.steps // 5, math.ceil(training_steps / _MOST_STARTS))
    series = (
        "[time_s, upstream, downstream]: densities that hold until the next row, clipped to the "
        "jam density. An episode begins with the straight line between the two."
    )
    return RoadFile(
        with_bound(scenario, flux.critical_density),
        remarks={"": remarks, "ends.series": [series]},
        comments={"control.target_density": "0.8 of the critical density", "ends.series": labels},
        stated=periods(stride * control, split.training, split.held_out),
        digits=DIGITS | {"length": ".6g"},
    )


def periods(every: float, training: ArrayLike, held_out: ArrayLike) -> dict[str, Any]:
    """From seconds to what a `RoadFile` states."""
    given: dict[str, Any] = {"start_every": every, "training": training, "held_out": held_out}
    return {name: np.divide(seconds, HOUR).tolist() for name, seconds in given.items()}


def count_starts(content: bytes) -> Starts:
    """Of a scenario file."""
    with tempfile.TemporaryDirectory() as folder:
        Path(folder, "road.toml").write_bytes(content)
        road = Scenario(**read_road(Path(folder, "road.toml")))
    counts = {}
    for part, starts in (("training", road.starts), ("held_out", road.held_out_starts)):
        try:  # each part alone, since an env refuses a road of which either has no start left
            kept = len(
                keep_recoverable_starts(road.override(starts=starts, held_out_starts=())).starts
            )
        except ValueError:
            kept = 0
        counts[part] = (kept, len(starts))
    return counts


def describe_starts(starts: Starts) -> str:
    training, held_out = (f"{kept:,} of {total:,}" for kept, total in starts.values())
    return f"The road keeps {training} training starts and {held_out} held-out starts."
