"""Recorded episodes side by side."""

import math
import textwrap
from collections.abc import Sequence
from typing import Any, Protocol

import numpy as np

from lwr_gym import checks
from lwr_gym.arrays import Floats
from lwr_gym.pictures import palette
from lwr_gym.pictures.axes import position_axis, time_axis
from lwr_gym.pictures.curves import Panel, Trace, panels_of
from lwr_gym.pictures.figure import Picture
from lwr_gym.pictures.moment import closed_lanes
from lwr_gym.pictures.routes import Route
from lwr_gym.pictures.sketch import marks_of, names_along, sketch_road
from lwr_gym.scenario import Scenario
from lwr_gym.scenario.names import short
from lwr_gym.scenario.units import label

PANELS = ("density", "V", "B", "action", "queues", "disturbance")
WITH_SPEED = (PANELS[0], "speed", *PANELS[1:])
_MOST_LINK_NAMES = 12
_MOST_CURVES = 5  # more become rows of colour
_BESIDE: dict[str, Any] = {"loc": "center left", "bbox_to_anchor": (1, 0.5), "frameon": False}


class Recording(Protocol):
    """A scenario, its traces by episode and step, and when each episode began."""

    @property
    def scenario(self) -> Scenario: ...

    @property
    def traces(self) -> Trace: ...

    @property
    def starts(self) -> Floats: ...


def comparison_figure(
    recordings: Sequence[tuple[str, Recording]],
    panels: Sequence[str] = PANELS,
    links: Sequence[str] | None = None,
    episode: int = 0,
) -> Picture:
    """One column for that episode of each recording, one row per panel, on shared axes.

    "V" shows the scenario's objective, which may be its vehicles. "speed" is a further panel.
    On a network, it and the density follow the `Route` through `links`.
    """
    scenarios = [run.scenario for _, run in recordings]
    traces = [{key: values[episode] for key, values in run.traces.items()} for _, run in recordings]
    route = Route(scenarios[0], links)
    rows: list[Sequence[Panel] | str] = []  # a name stands for a picture of the road
    for name in panels:
        if name in ("density", "speed"):
            rows.append(name)
        else:
            columns = [panels_of(name, *pair) for pair in zip(scenarios, traces, strict=True)]
            rows += zip(*columns, strict=True)
    heights = [1.9 if isinstance(row, str) else _height(row[-1]) for row in rows]
    width = 1.6 + 0.6 * (not scenarios[0].is_plain_road) + 3.4 * len(recordings)
    figure = Picture(figsize=(width, 0.9 + sum(heights)), layout="constrained")
    if scenarios[0].clock:  # room for the times at both ends of an axis
        figure.set_layout_engine("constrained", wspace=0.04 * len(recordings))
    grid = figure.subplots(
        len(rows), len(recordings), sharex=True, sharey="row", squeeze=False, height_ratios=heights
    )
    for line, row in zip(grid, rows, strict=True):
        if row == "density":
            _draw_densities(line, route, traces)
        elif isinstance(row, str):
            _draw_speeds(line, route, traces)
        elif len(row[0].curves) > _MOST_CURVES:
            _draw_bands(line, scenarios[0], row)
        else:
            for axes, panel, trace in zip(line, row, traces, strict=True):
                _draw_curves(axes, scenarios[0], panel, trace["intervened"])
            _add_legend(line)
    for column, (name, run), trace in zip(grid.T, recordings, traces, strict=True):
        lines = [textwrap.fill(checks.printable(str(name)), 40), _shield_line(run.scenario, trace)]
        seen = "readings" if run.scenario.observe_readings else "an estimate"
        lines += [f"sees only {seen} of this road"] * run.scenario.sensed
        column[0].set_title(palette.plain("\n".join(lines)), fontsize="medium")
        time_axis(column[-1].xaxis, run.scenario, run.starts[episode])
    for axes in grid[:, 1:].flat:
        axes.set_ylabel("")
    figure.align_ylabels(grid[:, 0])
    figure.draw_without_rendering()  # insets move with their axes, so one pass leaves them cut off
    return figure


def _height(panel: Panel) -> float:
    """Enough for the legend beside it."""
    entries = len(panel.curves) + len({level.name for level in panel.levels}) + 2 * panel.marked
    return float(np.clip(0.22 * entries, 1.15, 1.7))


def _shield_line(scenario: Scenario, trace: Trace) -> str:
    if scenario.shield is None:
        return "no shield"
    played = np.isfinite(trace["B"]).sum()  # a wrapper may end the episode early
    return f"{scenario.shield} shield, acts on {trace['intervened'].sum()} of {played} steps"


def _label(scenario: Scenario, name: str, quantity: str | None) -> str:
    text = name if quantity is None else label(scenario, name, quantity)
    return palette.plain(text).replace(" (", "\n(")


def _times(scenario: Scenario) -> np.ndarray:
    return np.arange(scenario.steps + 1) * scenario.control_interval


def _paint(
    line: Any,
    scenario: Scenario,
    images: list[np.ndarray],
    span: Any,
    name: str,
    gap: float = 0.03,
    colours: str = palette.DENSITY_MAP,
) -> None:
    """One image of rows by steps for each of the axes, on one scale of colour."""
    scale = {"vmin": min(np.nanmin(images), 0), "vmax": np.nanmax(images) or 1}
    style = {"origin": "lower", "aspect": "auto", "cmap": colours}
    for axes, image in zip(line, images, strict=True):
        drawn = axes.imshow(image, extent=(0, _times(scenario)[-1], *span), **scale, **style)
        if len(image) <= 60:
            drawn.set_interpolation("nearest")  # smoothing would blur one row into the next
    line[-1].figure.colorbar(drawn, cax=line[-1].inset_axes((1 + gap, 0, 0.05, 1)), label=name)


def _draw_densities(line: Any, route: Route, traces: list[Trace]) -> None:
    scenario = route.scenario
    parts = bool(scenario.lanes) or any(marks_of(scenario).values())
    name = _label(scenario, "density per lane" if scenario.lanes else "density", "density")
    images = [trace["density"].T[route.cells] for trace in traces]
    _paint(line, scenario, images, route.span, name, 0.2 if parts else 0.03)
    mark_route(line, route, traces)
    if parts:
        sketch = line[-1].inset_axes((1.02, 0, 0.14, 1))
        sketch_road(sketch, route, upward=True)
        key = sketch.get_legend_handles_labels()[0]
        style = {"fontsize": "small", "frameon": False, "columnspacing": 1.2}
        sketch.figure.legend(handles=key, loc="outside upper center", ncols=4 * len(line), **style)


def _draw_speeds(line: Any, route: Route, traces: list[Trace]) -> None:
    images = [trace["speed"].T[route.cells] for trace in traces]
    name = _label(route.scenario, "speed", "speed")
    _paint(line, route.scenario, images, route.span, name, colours=palette.SPEED_MAP)
    mark_route(line, route, traces)


def mark_route(line: Any, route: Route, traces: list[Trace]) -> None:
    """Its links, and each incident on it for as long as that lasts."""
    scenario, times = route.scenario, _times(route.scenario)
    position_axis(line[0].yaxis, route)
    line[0].set_ylabel(line[0].get_ylabel().replace(" (", "\n("))
    for axes, trace in zip(line, traces, strict=True):
        closures = closed_lanes(scenario, trace["signals"]).T
        for incident, closed in zip(scenario.incidents, closures, strict=True):
            if len(steps := np.flatnonzero(closed > 0)):
                at = route.locate([(scenario.face_of(incident), 0.0)])
                when = times[steps[0]], times[steps[-1] + 1]
                axes.hlines(at, *when, color=palette.VERMILION, linewidth=2, label="incident")
    ends = np.cumsum([0, *(len(scenario.network.cells[k]) for k in route.links)]) * scenario.dx
    room, named = ends[-1] / _MOST_LINK_NAMES, -np.inf
    style = {"color": "white", "fontsize": "x-small", "va": "center", "clip_on": True}
    box = {"facecolor": "black", "alpha": 0.45, "linewidth": 0, "pad": 1}
    for name, start, end in zip(route.links, ends, ends[1:], strict=False):
        if (middle := (start + end) / 2) >= max(named + room, room / 3):
            named, across = middle, line[0].get_yaxis_transform()
            line[0].text(
                0.015, middle, palette.plain(short(name)), transform=across, bbox=box, **style
            )
    for place, name in names_along(route, _MOST_LINK_NAMES):
        side = {"x": 0.985, "ha": "right"} if route.links else {"x": 0.015}
        line[0].text(
            y=place, s=name, transform=line[0].get_yaxis_transform(), bbox=box, **style, **side
        )
    # Too many lines would hide the traffic, and shrink to ticks.
    reach = 1 if len(route.links) <= _MOST_LINK_NAMES else 0.012
    for axes in line if len(route.links) > 1 else ():
        across = axes.get_yaxis_transform()
        axes.hlines(ends[1:-1], 0, reach, color="white", linewidth=0.6, transform=across)


def _draw_bands(line: Any, scenario: Scenario, row: Sequence[Panel]) -> None:
    names = [palette.plain(short(curve.name or "")) for curve in row[0].curves]
    images = [np.array([curve.values for curve in panel.curves]) for panel in row]
    name = _label(scenario, row[0].name, row[0].quantity)
    _paint(line, scenario, images, (-0.5, len(names) - 0.5), name)
    ticks = range(0, len(names), math.ceil(len(names) / 8))
    line[0].set_yticks(ticks, [names[tick] for tick in ticks], fontsize="x-small")


def _draw_curves(axes: Any, scenario: Scenario, panel: Panel, intervened: np.ndarray) -> None:
    times = _times(scenario)

    def draw(values: np.ndarray, **style: Any) -> None:
        if panel.held:
            axes.step(times, [*values, values[-1]], where="post", **style)
        else:
            axes.plot(times[1:], values, **style)

    for name, values, colour, proposed in panel.curves:
        if proposed is not None:
            draw(proposed, color=colour, linewidth=3, alpha=0.3, zorder=1.5)
        width = 1.5 if proposed is None else 1
        draw(values, color=colour, linewidth=width, label=name and palette.plain(short(name, 32)))
    if panel.curves[0].proposed is not None:
        colour = panel.curves[0].colour
        axes.plot([], [], color=colour, linewidth=3, alpha=0.3, label="as proposed")
    for name, value, colour, style in panel.levels:
        axes.axhline(value, color=colour, linestyle=style, linewidth=1, label=name)
    if panel.marked:
        _mark_interventions(axes, times, intervened)
    if not panel.held:
        axes.update_datalim([(0, 0)])
    axes.set_ylabel(_label(scenario, panel.name, panel.quantity))


def _mark_interventions(axes: Any, times: np.ndarray, intervened: np.ndarray) -> None:
    edges = times[np.flatnonzero(np.diff(intervened, prepend=False, append=False))]
    if len(edges):
        axes.broken_barh(
            [(start, stop - start) for start, stop in edges.reshape(-1, 2)],
            (0, 1),
            transform=axes.get_xaxis_transform(),
            color=palette.SHADE,
            linewidth=0,
            zorder=0,
            label="shield acts",
        )


def _add_legend(line: Any) -> None:
    pairs = (zip(*axes.get_legend_handles_labels(), strict=True) for axes in line)
    if entries := {name: handle for pair in pairs for handle, name in pair}:
        line[-1].legend(entries.values(), entries, fontsize="small", **_BESIDE)
