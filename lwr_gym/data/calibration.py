"""`calibrate`, and what it returns."""

import copy
import os
import tempfile
from collections.abc import Sequence
from dataclasses import dataclass, fields, replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from lwr_gym import checks
from lwr_gym.compiling import heeds_progress
from lwr_gym.data.fitting import plausibility
from lwr_gym.data.fitting.diagram import MODELS, TARGETS, fit_flux, judge_coverage, speed_at
from lwr_gym.data.fitting.outliers import find_outliers, without_slow_stations
from lwr_gym.data.options import Options
from lwr_gym.data.reading.samples import Samples, read_samples
from lwr_gym.data.refining.corridor import Refined, refine_corridor
from lwr_gym.data.refining.descent import MOST_DROP
from lwr_gym.data.refining.faults import without_faults
from lwr_gym.data.refining.stages import Request
from lwr_gym.data.roads.corridor import Corridor, design_corridor
from lwr_gym.data.roads.counts import count_vehicles
from lwr_gym.data.roads.design import design_road
from lwr_gym.data.roads.replay import Replay, replay
from lwr_gym.data.roads.stretch import DIRECTIONS, Stretch, UnknownStretch, find_stretch
from lwr_gym.data.summary import summarise
from lwr_gym.files import write_output
from lwr_gym.flux import Flux
from lwr_gym.pictures import palette
from lwr_gym.scenario import Scenario
from lwr_gym.shields.windows import keep_recoverable_starts
from lwr_gym.stored.road_file import KM_PER_UNIT, read_road
from lwr_gym.tables.notes import Notes, listing

if TYPE_CHECKING:
    from lwr_gym.pictures.figure import Picture

File = str | os.PathLike[str]


@dataclass(frozen=True, eq=False, repr=False)
class Calibration:
    """A flux in km, hours and vehicles, and how well it describes the data.

    For a corridor, the flux, the points and the error are those of one lane.
    """

    flux: Flux
    fit: str
    rmse: float  # in km/h or veh/h, as `fit` says
    rows_used: int
    dropped: dict[str, int]
    warnings: list[str]
    columns: dict[str, dict[str, str]]  # by file, then by role
    points: pd.DataFrame  # the density, flow and speed that were fitted
    _stretch: Stretch | UnknownStretch | None
    _replays: list[Replay]
    _corridor: Corridor | None = None
    _refined: Refined | None = None

    def __repr__(self) -> str:
        return summarise(self.summary(), self._sources())

    def summary(self) -> dict[str, Any]:
        """What `lwr-gym calibrate --json` prints."""
        flux, stretch = self.flux, self._stretch
        road = None
        if isinstance(stretch, Stretch):
            road = {
                "upstream": stretch.names[0],
                "downstream": stretch.names[-1],
                "length": round(stretch.length, 9),
                "interval_s": stretch.interval,
            }
        return {
            "flux": type(flux).__name__.lower(),
            "fit": self.fit,
            "free_flow_speed": float(flux.derivative(0.0)),
            "capacity": flux.capacity,
            "critical_density": flux.critical_density,
            "jam_density": flux.u_max,
            "wave_speed": -float(flux.derivative(flux.u_max)),
            "rmse": self.rmse,
            "samples": len(self.points),
            "rows_used": self.rows_used,
            "rows_dropped": sum(self.dropped.values()),
            "dropped": dict(self.dropped),
            "columns": self.columns,
            "road": road,
            "validation": [station.summary() for station in self._replays],
            **({"corridor": self._corridor.summary()} if self._corridor else {}),
            **({"refined": copy.deepcopy(self._refined.findings)} if self._refined else {}),
            "warnings": list(self.warnings),
        }

    def write_road(self, path: File, length_unit: str = "km", force: bool = False) -> list[str]:
        """Write a scenario file. Returns warnings about what in it is not as measured."""
        return self._write_road(path, length_unit, force)[1]

    def _write_road(self, path: File, length_unit: str, force: bool) -> tuple[bytes, list[str]]:
        """Also returns what was written, since a named pipe cannot be read back."""
        checks.choice("length_unit", length_unit, KM_PER_UNIT)
        path = Path(path)
        if path.exists() and not force:
            raise FileExistsError(f"{path} exists. Pass force=True to replace it.")
        if isinstance(self._stretch, UnknownStretch):
            raise ValueError(f"cannot write {path}: {self._stretch}")
        method = "fitting its replay" if self._refined else f"least squares on {self.fit}"
        source = f"Calibrated from {self._sources()}, by {method}."
        corridor = self._corridor
        file, warnings = (corridor.file, []) if corridor else design_road(self.flux, self._stretch)
        top = [source, *file.remarks[""], *(f"Warning: {w}" for w in [*self.warnings, *warnings])]
        content = replace(file, remarks={**file.remarks, "": top}).toml(length_unit).encode()
        write_output(path, content)
        starts = {} if corridor else count_starts(content)
        if any(kept < total for kept, total in starts.values()):
            warnings.append(f"{describe_starts(starts)} From the others no policy keeps it safe.")
        return content, warnings

    def plot(self, path: File | None = None) -> "Picture":
        """Draw the fit over the data, and the replay if there is one."""
        from lwr_gym.pictures.calibration import draw, draw_speeds

        if refined := self._refined:
            title = f"The corridor fitted to {self._sources()}"
            return palette.offer(draw_speeds(title, refined.days, refined.findings), path)
        title = f"{type(self.flux).__name__} fitted to the {self.fit} in {self._sources()}"
        middle = self._replays[len(self._replays) // 2] if self._replays else None
        shown = vars(middle) | middle.summary() if middle else None
        figure = draw(title, self.flux, self.points, shown, bool(self._corridor))
        return palette.offer(figure, path)

    def _sources(self) -> str:
        names = [Path(file).name for file in self.columns]
        return ", ".join(names) if len(names) <= 3 else f"{len(names)} files"


@heeds_progress
def calibrate(
    *files: File | Sequence[File],
    flux: str | None = None,
    fit: str = "speed",
    direction: str = "rising",
    corridor: bool = False,
    refine: bool = True,
    drop: float | None = None,
    progress: bool = True,
    **reading: Any,
) -> Calibration:
    """Fit a flux to detector files, and replay the stations between the outermost two.

    flux: "greenshields", "greenberg", "newell" or "triangular"; by default the first, and for a
        corridor the last.
    fit: least squares on "speed" or on "flow".
    direction: whether traffic runs towards "rising" or "falling" positions.
    corridor: fit one lane, and build the road with its lanes, its ramps and its measured demand.
    refine: fit a corridor's replay to its stations: the capacities, the capacity drop, and the
        flows that were not counted. Otherwise the corridor carries the counted vehicles alone.
    drop: hold the main bottleneck's capacity drop at this share, and fit the rest around it.
    progress: show a bar while a corridor is refined.
    time, date, flow, speed, density, position, lane: a column, by header or by number from 1.
        A list of flows, speeds, densities or occupancies names lanes that stand side by side.
    flow_unit, speed_unit, density_unit, position_unit, time_unit: where the header has none.
    where: {column: value or list of values}, the rows to keep.
    stations: {part of an id: km, or None for the file's own position}, the stations to keep.
    dates: "day-first" or "month-first". decimal: "point" or "comma".
    occupancy: a column, which vehicle_length (m, loop included) turns into a density.
    lanes: of the road, for occupancies and values per lane. ignore: columns to leave out.
    separator: ",", ";", "|", "tab" or "space".
    encoding: of text files. sheet: one or a list, of workbooks.
    """
    checks.flag("progress", progress)
    refine = checks.flag("refine", refine) & checks.flag("corridor", corridor)
    if drop is not None:
        drop = checks.number("drop", drop, 0.0, MOST_DROP)
        if not refine:
            raise ValueError(
                "--drop needs a refined corridor. Pass --corridor, without --no-refine."
            )
    if flux is None:
        flux = "triangular" if corridor else "greenshields"
    checks.choice("flux", flux, MODELS)
    checks.choice("fit", fit, TARGETS)
    checks.choice("direction", direction, DIRECTIONS)
    keywords = ["flux", "fit", "direction", "corridor", "refine", "drop", "progress"]
    keywords += [key.name for key in fields(Options)]
    checks.refuse_unknown("keyword", reading, keywords)
    notes = Notes()
    samples = read_samples(_paths(files), Options(**reading), notes, corridor)
    if corridor:
        _check_lanes(samples)
    if refine:
        samples, faults = without_faults(samples, direction, notes)
    else:
        samples = without_slow_stations(samples, 2 if corridor else 1, notes)
    samples = _without_outliers(samples, flux, fit, corridor, notes)

    rows = _per_lane(samples) if corridor else samples.rows
    silent = (rows["density"] == 0) & (rows["speed"] == 0)
    notes.count("no vehicles", rows["lanes"][silent].sum())
    points = rows.loc[~silent, ["density", "flow", "speed"]]
    if points.empty:
        raise ValueError(f"no usable row is left. Dropped: {notes.describe_drops()}.")
    rows_used = int(rows["lanes"][~silent].sum())
    plausibility.judge_losses(rows_used, notes)

    density, measured = points["density"].to_numpy(), points[fit].to_numpy()
    built: Corridor | None
    stretch: Stretch | UnknownStretch | None
    if refine:
        request = Request(flux, fit, drop, progress)
        refined = refine_corridor(samples, direction, faults, request, notes)
        built, stretch, replays = refined.corridor, refined.stretch, refined.replays
        fitted = built.file.scenario.flux
    else:
        plausibility.judge_stations(replace(samples, rows=rows), notes)
        counts = count_vehicles(samples, direction, notes) if corridor else None
        least = counts.least_capacity if counts else 0.0
        fitted, refined = fit_flux(flux, fit, density, measured, notes, least), None
        plausibility.judge_diagram(fitted)
        judge_coverage(fitted, density, points["speed"].to_numpy(), notes)
        built = design_corridor(counts, fitted, notes) if counts else None
        stretch = counts.stretch if counts else _stretch_if_any(samples, direction, notes)
        replays = replay(stretch, fitted, notes, built) if isinstance(stretch, Stretch) else []
    errors = (speed_at(fitted, density) if fit == "speed" else fitted(density)) - measured
    return Calibration(
        flux=fitted,
        fit=fit,
        rmse=float(np.sqrt(np.mean(errors**2))),
        rows_used=rows_used,
        dropped=dict(notes.dropped),
        warnings=notes.warnings,
        columns=samples.columns,
        points=points,
        _stretch=stretch,
        _replays=replays,
        _corridor=built,
        _refined=refined,
    )


def _stretch_if_any(
    samples: Samples, direction: str, notes: Notes
) -> Stretch | UnknownStretch | None:
    try:
        return find_stretch(samples, direction, notes)
    except UnknownStretch as reason:  # the fit stands without a road
        notes.warn(f"The stations make no road to validate or to write: {reason}")
        return reason.with_traceback(None)


def _without_outliers(
    samples: Samples, flux: str, fit: str, corridor: bool, notes: Notes
) -> Samples:
    def fitted(points: pd.DataFrame) -> Flux:
        return fit_flux(flux, fit, points["density"].to_numpy(), points[fit].to_numpy(), Notes())

    rows = _per_lane(samples) if corridor else samples.rows
    moving = rows.loc[rows["density"] > 0, ["density", "flow", "speed"]]
    outliers = find_outliers(moving, fitted, notes)
    notes.count("outlier", rows["lanes"][outliers].sum())
    return replace(samples, rows=samples.rows.drop(outliers)) if len(outliers) else samples


def _check_lanes(samples: Samples) -> None:
    if unknown := [station.name for station in samples.stations.values() if not station.lanes]:
        raise ValueError(
            f"a corridor needs the lanes at {listing(unknown, 3)}. Pass --lanes N, or add a list "
            "of stations with a column `lanes`."
        )


def _per_lane(samples: Samples) -> pd.DataFrame:
    rows = samples.rows
    lanes = rows["station"].map({n: station.lanes for n, station in samples.stations.items()})
    return rows.assign(flow=rows["flow"] / lanes, density=rows["density"] / lanes)


def count_starts(content: bytes) -> dict[str, tuple[int, int]]:
    """The starts of a scenario file that an env keeps, and their total."""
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


def describe_starts(starts: dict[str, tuple[int, int]]) -> str:
    training, held_out = (f"{kept:,} of {total:,}" for kept, total in starts.values())
    return f"The road keeps {training} training starts and {held_out} held-out starts."


def _paths(files: Sequence[Any]) -> list[Path]:
    given = [f for item in files for f in (item if isinstance(item, list | tuple) else [item])]
    if not given or not all(isinstance(file, str | os.PathLike) for file in given):
        raise TypeError(f"calibrate takes the paths of detector files, not {checks.brief(given)}")
    return list(dict.fromkeys(map(Path, given)))
