"""`calibrate`, and what it returns."""

import copy
import os
from collections.abc import Sequence
from dataclasses import dataclass, fields, replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from lwr_gym import checks
from lwr_gym.compiling import heeds_progress
from lwr_gym.data import plausibility
from lwr_gym.data.faults import without_faults, without_passing_faults, without_slow_stations
from lwr_gym.data.fit_quality import describe_fit, replay_errors
from lwr_gym.data.flux_fit import MODELS, TARGETS, fit_flux, judge_coverage, speed_at
from lwr_gym.data.options import Options
from lwr_gym.data.reading.samples import Samples, read_samples
from lwr_gym.data.replay_fit.descent import MOST_DROP
from lwr_gym.data.replay_fit.findings import Refined, refine_corridor, remarks_on
from lwr_gym.data.replay_fit.stages import Request
from lwr_gym.data.roads.as_counted import count_vehicles, design_as_counted
from lwr_gym.data.roads.corridor import Corridor, build_corridor
from lwr_gym.data.roads.plain import Starts, count_starts, describe_starts, design_road
from lwr_gym.data.roads.replay import Replay, replay
from lwr_gym.data.roads.stretch import DIRECTIONS, MeasuredStretch, NoStretch, find_stretch
from lwr_gym.data.roads.timetable import plan_episodes
from lwr_gym.files import refuse_existing, write_output
from lwr_gym.flux import Flux
from lwr_gym.notes import Note, Notes
from lwr_gym.pictures import palette
from lwr_gym.scenario import Milepost
from lwr_gym.scenario.clock import make_clock
from lwr_gym.stored.road_file import KM_PER_UNIT
from lwr_gym.tables.units import HOUR
from lwr_gym.text import counted, listing, summary

if TYPE_CHECKING:
    from lwr_gym.pictures.figure import Picture

File = str | os.PathLike[str]
_MILEPOST = ("reads", "falling", "unit")
_FLUX = (
    "{free_flow_speed:.0f} km/h in free flow, a capacity of {capacity:,.0f} veh/h at "
    "{critical_density:.1f} veh/km, a jam density of {jam_density:,.0f} veh/km"
)


@dataclass(frozen=True, eq=False, repr=False)
class Calibration:
    """A traffic model fitted to detector data, as `calibrate` returns it.

    It prints as a short summary. All is in km, hours and vehicles. For a corridor, the flux, the
    points and the error are those of one lane; otherwise those of all lanes together.

    Attributes:
        flux: The fitted fundamental diagram.
        fit: "speed" or "flow", the quantity that `rmse` is of.
        rmse: The root-mean-square error of the flux on the points, in km/h or veh/h.
        rows_used: How many rows of the files were used.
        dropped: How many were not, by reason.
        warnings: Doubts about the data or the fit. Read them before you use it.
        columns: For each file, the column that was taken for each role, such as "speed".
        points: A `DataFrame` of the "density", "flow" and "speed" that were fitted.
    """

    flux: Flux
    fit: str
    rmse: float
    rows_used: int
    dropped: dict[str, int]
    warnings: list[str]
    columns: dict[str, dict[str, str]]
    points: pd.DataFrame
    _stretch: MeasuredStretch | NoStretch | None
    _replays: list[Replay]
    _corridor: Corridor | None = None
    _refined: Refined | None = None
    _notes: Sequence[Note] = ()

    def __repr__(self) -> str:
        return _summarise(self.summary(), self._sources())

    def summary(self) -> dict[str, Any]:
        """Give the fit, the road and its validation as plain data.

        Returns:
            What `lwr-gym calibrate --json` prints.
        """
        flux, stretch = self.flux, self._stretch
        road = None
        if isinstance(stretch, MeasuredStretch):
            road = {
                "upstream": stretch.names[0],
                "downstream": stretch.names[-1],
                "length": round(stretch.length, 9),
                "interval_s": stretch.interval,
                "milepost": {key: getattr(stretch.milepost, key) for key in _MILEPOST},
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
            "notes": copy.deepcopy(list(self._notes)),
        }

    def write_road(self, path: File, length_unit: str = "km", force: bool = False) -> list[str]:
        """Write the road as a scenario file, which `train`, `evaluate` and the envs take.

        Args:
            path: The file, such as "road.toml".
            length_unit: The file's unit of length, "km" or "mi".
            force: Whether to replace a file that exists.

        Returns:
            Warnings about what in the file is not as measured.
        """
        return self._write_road(path, length_unit, force)[0].texts

    def _write_road(self, path: File, length_unit: str, force: bool) -> tuple[Notes, Starts]:
        """Also counts its starts, since a named pipe cannot be read back."""
        checks.choice("length_unit", length_unit, KM_PER_UNIT)
        refuse_existing(path := Path(path), force)
        if isinstance(self._stretch, NoStretch):
            raise ValueError(f"cannot write {path}: {self._stretch}")
        method = "fitting its replay" if self._refined else f"least squares on {self.fit}"
        source = f"Calibrated from {self._sources()}, by {method}."
        corridor, notes = self._corridor, Notes()
        file = corridor.file if corridor else design_road(self.flux, self._stretch, notes)
        top = [
            source,
            *file.remarks[""],
            *(remarks_on(self._refined.findings) if self._refined else []),
        ]
        top += [f"Warning: {warning}" for warning in [*self.warnings, *notes.texts]]
        stated = {**file.stated, "fit": describe_fit(self.summary(), self._sources())}
        file = replace(file, remarks={**file.remarks, "": top}, stated=stated)
        content = file.toml(length_unit).encode()
        starts = corridor.starts if corridor else count_starts(content)
        write_output(path, content)
        if any(kept < total for kept, total in starts.values()):
            text = f"{describe_starts(starts)} From the others no policy keeps it safe."
            notes.add("starts", text)
        return notes, starts

    def plot(self, path: File | None = None) -> "Picture":
        """Draw the fit over the data, and the model's replay of a station if there is one.

        For a refined corridor it draws the measured and the modelled speeds over space and time.

        Args:
            path: A png, pdf, svg or jpg file to save the picture in. None saves nothing.

        Returns:
            A Matplotlib `Figure`, which a notebook shows.
        """
        from lwr_gym.pictures.calibration import draw, draw_speeds

        stretch, clock, post = self._stretch, None, Milepost(0.0, 0.0)
        if isinstance(stretch, MeasuredStretch):
            spans, post = stretch.clock_for(stretch.slots * stretch.interval), stretch.milepost
            clock = make_clock(spans, HOUR) if spans else None
        if refined := self._refined:
            title = f"The corridor fitted to {self._sources()}"
            figure = draw_speeds(title, refined.days, refined.findings, clock, post)
            return palette.offer(figure, path)
        title = f"{type(self.flux).__name__} fitted to the {self.fit} in {self._sources()}"
        middle = self._replays[len(self._replays) // 2] if self._replays else None
        shown = None
        if middle:
            place = Milepost(0.0, 0.0, unit=post.unit)._spell(middle.km, "km")
            shown = vars(middle) | middle.summary() | {"place": place, "clock": clock}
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
    """Fit a traffic model to detector files, from which you can write a scenario of that road.

    It fits a fundamental diagram, and tests it by a replay: a simulation from the outermost two
    stations, compared with those between. Columns and units are found from the headers, so give a
    keyword only where that fails. A column is named by its header or by its number from 1. A list
    of flows, speeds, densities or occupancies names lanes that stand side by side.

    Args:
        *files: CSV, TSV, text, xlsx or SUMO XML files, packed or not. Any two of flow, speed and
            density will do. One file may list the stations.
        flux: The diagram's shape: "greenshields", "greenberg", "newell" or "triangular". None takes
            the first, and for a corridor the last.
        fit: The quantity whose squared errors are minimised, "speed" or "flow".
        direction: Whether traffic runs towards "rising" or "falling" positions.
        corridor: Whether to fit one lane, and build the road with its lanes, its ramps and its
            measured demand.
        refine: Whether to then fit a corridor's replay to its stations: the capacities, the
            capacity drop, and the flows that were not counted. Otherwise it carries the counted
            vehicles alone.
        drop: The share of its capacity that a refined corridor's main bottleneck loses in a jam.
            The rest is fitted around it. None fits it too.
        progress: Whether to show a progress bar while a corridor is refined.
        **reading: How to read the files, with the keywords below.

    Keyword Args:
        time: The column of times, with or without dates.
        date: The column of dates, where they stand apart.
        flow: The column of flows or counts.
        speed: The column of mean speeds.
        density: The column of densities.
        occupancy: The column of the share of time that a detector is covered, in place of a
            density. It needs `vehicle_length`.
        position: The column of the stations' positions or ids.
        lane: The column that tells lanes apart. They are summed at each station.
        ignore: Columns to leave out.
        flow_unit: Such as "veh/h", "veh/5min", or "count" per interval. Add "/lane" if it is per
            lane.
        speed_unit: "km/h", "mph" or "m/s".
        density_unit: "veh/km", "veh/mi" or "veh/m".
        position_unit: "km", "mi" or "m".
        time_unit: "s", "min", "h" or "day", for times that are plain numbers.
        vehicle_length: In metres, with the detector's loop. It turns occupancy into density.
        lanes: The road's number of lanes, for occupancies and values per lane.
        where: The rows to keep, as `{column: value or list of values}`.
        stations: The stations to keep, as `{part of an id: km}`. None as the km keeps the file's
            own position.
        dates: "day-first" or "month-first".
        decimal: "point" or "comma".
        separator: `","`, `";"`, `"|"`, "tab" or "space".
        encoding: Of text files, such as "cp1251".
        sheet: The name of a workbook's sheet, or a list of them.

    Returns:
        A `Calibration`.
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
    paths, notes = checks.paths("calibrate takes the paths of detector files", files), Notes()
    samples = read_samples(paths, Options(**reading), notes, corridor)
    if corridor:
        _check_lanes(samples)
    if refine:
        samples, faults = without_faults(samples, direction, notes)
    else:
        samples = without_slow_stations(samples, 2 if corridor else 1, notes)
        samples = without_passing_faults(samples, direction, notes)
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
    stretch: MeasuredStretch | NoStretch | None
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
        if counts:
            stretch, plan = counts.stretch, plan_episodes(counts.stretch, notes)
            built = build_corridor(
                stretch, plan, design_as_counted(counts, fitted, plan, notes), notes
            )
        else:
            stretch, built = _stretch_if_any(samples, direction, notes), None
        replays = (
            replay(stretch, fitted, notes, built) if isinstance(stretch, MeasuredStretch) else []
        )
    errors = (speed_at(fitted, density) if fit == "speed" else fitted(density)) - measured
    return Calibration(
        flux=fitted,
        fit=fit,
        rmse=float(np.sqrt(np.mean(errors**2))),
        rows_used=rows_used,
        dropped=dict(notes.dropped),
        warnings=notes.texts,
        _notes=notes.said,
        columns=samples.columns,
        points=points,
        _stretch=stretch,
        _replays=replays,
        _corridor=built,
        _refined=refined,
    )


def _stretch_if_any(
    samples: Samples, direction: str, notes: Notes
) -> MeasuredStretch | NoStretch | None:
    try:
        return find_stretch(samples, direction, notes)
    except NoStretch as reason:  # the fit stands without a road
        notes.add("no_road", f"The stations make no road to validate or to write: {reason}")
        return reason.with_traceback(None)


def _without_outliers(
    samples: Samples, flux: str, fit: str, corridor: bool, notes: Notes
) -> Samples:
    def fitted(points: pd.DataFrame) -> Flux:
        return fit_flux(flux, fit, points["density"].to_numpy(), points[fit].to_numpy(), Notes())

    rows = _per_lane(samples) if corridor else samples.rows
    moving = rows.loc[rows["density"] > 0, ["density", "flow", "speed"]]
    outliers = plausibility.find_outliers(moving, fitted, notes)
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


def _summarise(found: dict[str, Any], sources: str) -> str:
    """`found` is the calibration's `summary()`."""
    corridor, refined = found.get("corridor"), found.get("refined")
    unit = "km/h" if found["fit"] == "speed" else "veh/h"
    topics = {
        "flux": f"{found['flux']}{', per lane' * bool(corridor)}: {_FLUX.format(**found)}",
        "fit": f"an RMS error of {found['rmse']:,.1f} {unit} in the {found['fit']}; "
        f"{found['rows_used']:,} rows used, {found['rows_dropped']:,} dropped",
        "road": "none",
    }
    if road := found["road"]:
        topics["road"] = "{length:.4g} km from station {upstream} to {downstream}".format(**road)
        topics["road"] += f", with {counted(len(corridor['ramps']), 'ramp')}" if corridor else ""
    if refined:
        errors = (
            f"{part.replace('_', ' ')} {scores['density_error']:.1%}"
            for part, scores in refined["scores"].items()
            if scores["density_error"] is not None
        )
        topics["replay"] = f"density error: {', '.join(errors)}"
        topics["verdict"] = "; ".join([refined["trust"], *refined["doubts"]])
    elif stations := found["validation"]:
        topics["replay"] = replay_errors(stations)
    warnings = [f"Warning: {text}" for text in found["warnings"]]
    return summary(f"Calibration from {sources}", topics, warnings)
