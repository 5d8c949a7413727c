"""The fitted flux over the data, and replays beside what was measured."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes

from lwr_gym.flux import Flux
from lwr_gym.pictures import palette
from lwr_gym.pictures.axes import clock_axis, post_axis
from lwr_gym.pictures.figure import Picture
from lwr_gym.scenario import Milepost
from lwr_gym.scenario.clock import Clock

_MOST_POINTS = 20_000
_MOST_INTERVALS = 600


def draw(
    title: str, flux: Flux, points: pd.DataFrame, replay: Mapping[str, Any] | None, corridor: bool
) -> Picture:
    """`replay` has a station's place, its densities by the hours of a clock, and their errors."""
    per = " per lane" if corridor else ""
    figure = Picture(figsize=(10, 7.5 if replay else 4.2), layout="constrained")
    grid = figure.add_gridspec(2 if replay else 1, 2)
    axes = {"flow": figure.add_subplot(grid[0, 0]), "speed": figure.add_subplot(grid[0, 1])}
    figure.suptitle(palette.plain(title), wrap=True)
    shown = points.sample(_MOST_POINTS, random_state=0) if len(points) > _MOST_POINTS else points
    # An extrapolated jam density must not squeeze the data into a corner.
    u = np.linspace(1e-9, min(flux.u_max, 3 * points["density"].max()), 400)
    for name, unit, curve in (("flow", f"veh/h{per}", flux(u)), ("speed", "km/h", flux(u) / u)):
        axes[name].scatter(
            shown["density"],
            shown[name],
            s=8,
            color=palette.BLUE,
            alpha=0.5 if len(shown) < 3000 else 0.15,
            linewidths=0,
            label="measured",
            rasterized=True,
        )
        axes[name].plot(u, curve, color=palette.VERMILION, linewidth=2, label="fit")
        axes[name].set(xlabel=f"density (veh/km{per})", ylabel=f"{name} ({unit})")
        axes[name].set(xlim=(0, None), ylim=(0, None))
    axes["speed"].legend(loc="upper right", markerscale=2)
    if replay:
        drivers = "the end stations and the ramps" if corridor else "the two end stations"
        _draw_replay(figure.add_subplot(grid[1, :]), replay, drivers)
    return figure


def _draw_replay(axes: Axes, replay: Mapping[str, Any], drivers: str) -> None:
    hours = replay["hours"][:_MOST_INTERVALS]
    steps = np.diff(hours)
    gaps = np.flatnonzero(steps > 1.5 * steps.min(initial=np.inf)) + 1
    for values, colour, style, label in (
        (replay["measured"], palette.BLUE, ".-", "measured"),
        (replay["modelled"], palette.VERMILION, "-", f"LWR, error {replay['model_error']:.1f}"),
        (
            replay["interpolated"],
            palette.GREY,
            "--",
            f"interpolation, error {replay['interpolation_error']:.1f}",
        ),
    ):
        broken = (np.insert(line, gaps, np.nan) for line in (hours, values[: len(hours)]))
        axes.plot(*broken, style, color=colour, linewidth=1.2, markersize=4, label=label)
    part = f", first {len(hours)} intervals" if len(hours) < len(replay["hours"]) else ""
    axes.set_title(f"Density at {replay['place']}, from {drivers}{part}")
    axes.set(xlabel="time since the first sample (h)", ylabel="density (veh/km)", ylim=(0, None))
    if replay["clock"]:
        clock_axis(axes.xaxis, replay["clock"], first=hours[0])
    axes.legend()


def draw_speeds(
    title: str,
    days: Sequence[Mapping[str, Any]],
    findings: Mapping[str, Any],
    clock: Clock | None,
    post: Milepost,
) -> Picture:
    """Each day has a name, its hours, and the measured and modelled speeds at the stations."""
    figure = Picture(figsize=(11, 1 + 3.2 * len(days)), layout="constrained")
    figure.suptitle(palette.plain(f"{title}: {findings['trust']}"), wrap=True)
    rows = figure.subplots(len(days), 2, sharex="row", sharey=True, squeeze=False)
    km = np.array([station["position"] for station in findings["stations"]])
    edges = np.r_[km[0], (km[1:] + km[:-1]) / 2, km[-1]]
    top = max(np.nanmax(day["modelled"]) for day in days)
    for row, day in zip(rows, days, strict=True):
        hours = day["hours"]
        half = np.diff(hours).min() / 2 if len(hours) > 1 else 0.5
        times = np.r_[hours - half, hours[-1] + half]
        for axes, source in zip(row, ("measured", "modelled"), strict=True):
            speeds = np.ma.masked_invalid(day[source].T)
            mesh = axes.pcolormesh(
                times, edges, speeds, cmap=palette.SPEED_MAP, vmin=0, vmax=top, rasterized=True
            )
            axes.set(title=f"{source}: {day['name']}", facecolor=palette.SHADE)
            axes.set_xlabel("time since the first sample (h)")
            if clock:
                clock_axis(axes.xaxis, clock, first=times[0])
            axes.set_yticks(km, minor=True)
        post_axis(row[0].yaxis, [post], edges[[0, -1]], "km")
    figure.colorbar(mesh, ax=rows, label="speed (km/h)", extend="max")
    return figure
