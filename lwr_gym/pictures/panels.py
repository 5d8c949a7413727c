"""Small figures for a web page: each fits a phone, and several fit side by side."""

import io
import re
import warnings
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from matplotlib import style
from matplotlib.figure import Figure
from rich.cells import cell_len

from lwr_gym import checks
from lwr_gym.arrays import Floats
from lwr_gym.pictures import palette
from lwr_gym.pictures.axes import position_axis, time_axis
from lwr_gym.pictures.curves import Panel, Trace
from lwr_gym.pictures.episodes import mark_route
from lwr_gym.pictures.maps.frame import MapFrame
from lwr_gym.pictures.routes import Route
from lwr_gym.pictures.sketch import marks_of, sketch_road
from lwr_gym.scenario import Scenario
from lwr_gym.scenario.names import Part, part_name, place_of
from lwr_gym.scenario.units import for_people

_WIDTH = 3.4  # inches, as all lengths here
_LEFT, _RIGHT, _FOOT = 0.64, 0.2, 0.48
_LINE = 0.16  # of text
_MOST_NAMES, _FEW_LINKS = 50, 12
_MOST_POINTS = 600  # of a line; longer ones become pixels, whose size has a limit
_STYLE = {
    "svg.fonttype": "none",
    "font.size": 8.5,
    "hatch.linewidth": 0.5,
    "axes.edgecolor": palette.GREY,
    "axes.linewidth": 0.6,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.formatter.useoffset": False,
    "axes.formatter.limits": (-4, 7),
    "axes.titlelocation": "left",
    "axes.titlesize": "medium",
    "axes.titlepad": 3,
}


def as_svg(name: str, draw: Callable[[], Figure]) -> str:
    """The figure that `draw` returns, as an element of a page. No two there may share a `name`.

    Its text stays text, which the browser sets: Matplotlib's fonts lack most scripts.
    """
    file = io.StringIO()
    with style.context(["default", _STYLE | {"svg.hashsalt": name}]), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing|Matplotlib currently does not support")
        metadata = dict.fromkeys(("Creator", "Date", "Format", "Type"))
        draw().savefig(file, format="svg", dpi=150, metadata=metadata)
    svg = file.getvalue()
    svg = re.sub(r"<style.*?</style>", "", svg[svg.index("<svg") :], count=1, flags=re.DOTALL)
    return re.sub(r"<[^>]*>", _shortened, re.sub(r">\s*\n\s*<", "><", svg))


def _shortened(tag: re.Match[str]) -> str:
    """Without what a page needs not: names of groups, fonts, and millionths of a point."""
    text = re.sub(r'(?<=<g) id="[^"]*"| xmlns\S*="[^"]*"| font-family: [^;"]*;?', "", tag[0])
    if text.startswith(("<path", "<use")):
        text = re.sub(r"\s+", " ", re.sub(r"(\.\d\d)\d+", r"\1", text))
    return text


def _figure(height: float) -> tuple[Figure, Callable[..., Any]]:
    """With a function that adds axes by their corner, width and height."""
    figure = Figure(figsize=(_WIDTH, height))
    return figure, lambda *box: figure.add_axes(tuple(np.divide(box, (_WIDTH, height) * 2)))


def _fitted(name: str, room: int) -> str:
    """Within so many Latin letters' width. Names often differ only at one end."""
    name = cut = checks.printable(name)
    for half in range(min(len(name) // 2, room), 0, -1):
        if cell_len(cut) + 0.7 * sum(map(str.isupper, cut)) > room:
            cut = f"{name[:half]}…{name[-half:]}"
    return palette.plain(cut)


def road_panel(route: Route, parts: Sequence[Part]) -> Figure:
    """A corridor that runs upward, as in the pictures of speed, with its parts by name."""
    from scipy.optimize import isotonic_regression

    scenario, (start, end) = route.scenario, route.span
    if len(parts) > _MOST_NAMES:
        parts = scenario.meters[:: len(scenario.meters) // _MOST_NAMES + 1]
    length = max(3.0, _LINE * (len(parts) + 1))
    figure, add = _figure(length + 0.9)
    axes = add(_LEFT, 0.65, 0.6, length)
    sketch_road(axes, route, upward=True)
    axes.set_axis_on()
    axes.set_xticks([])
    axes.spines["bottom"].set_visible(False)
    position_axis(axes.yaxis, route)
    axes.set_title("Traffic drives upward ↑")
    key: dict[str, Any] = {"frameon": False, "fontsize": "small", "handlelength": 1.2}
    figure.legend(loc="lower center", ncols=3, columnspacing=1, **key)

    at = np.array([scenario.on_axis(place_of(part)) for part in parts])
    lines = _LINE / length * (end - start) * np.arange(len(parts))
    lowest = (
        isotonic_regression(at - lines).x.clip(
            start, end - lines[-1] - 0.1 / length * (end - start)
        )
        if parts
        else lines
    )
    leader = {"arrowstyle": "-", "color": palette.GREY, "linewidth": 0.5, "relpos": (0, 0.5)}
    for part, height, own in zip(parts, lowest + lines, at, strict=True):
        axes.annotate(
            _fitted(part_name(scenario, part), 29),
            (1, own),
            (1.4, height),
            axes.get_yaxis_transform(),
            va="center",
            fontsize=8,
            arrowprops=leader | {"patchA": None, "shrinkB": 0},
            annotation_clip=False,
        )
    return figure


def map_panel(scenario: Scenario) -> Figure:
    """A small network gets a small map, on which a phone can still show the names."""
    small = len(scenario.links) <= _FEW_LINKS
    figure = Figure(figsize=(5.0, 4.6) if small else MapFrame.size(scenario))
    MapFrame(figure, scenario, live=False)
    return figure


def speed_panel(route: Route, trace: Trace, start: float, fastest: float) -> Figure:
    """On a scale from 0 to `fastest`, so that several can share it."""
    scenario, (factor, name) = route.scenario, for_people(route.scenario, "speed")
    figure, add = _figure(2.9)
    axes = add(_LEFT, _FOOT, _WIDTH - _LEFT - 0.72, 2.3)
    image = axes.imshow(
        factor * np.where(np.isnan(trace["B"]), np.nan, trace["speed"].T[route.cells]),  # unplayed
        extent=(0, scenario.steps * scenario.control_interval, *route.span),
        vmin=0,
        vmax=factor * fastest,
        cmap=palette.PRINTED_SPEED_MAP,
        origin="lower",
        aspect="auto",
        interpolation="nearest",
    )
    mark_route([axes], route, [trace])
    for lines in axes.collections:
        lines.set_color(palette.VERMILION if lines.get_label() == "incident" else palette.GREY)
    for text in axes.texts:  # a box would not fit the browser's letters, so these get a halo
        text.set(text=_fitted(text.get_text().replace(r"\$", "$"), 22), color="black", bbox=None)
    at = route.locate(marks_of(scenario)["metered on-ramp"])
    beside = {"transform": axes.get_yaxis_transform(), "clip_on": False}
    axes.plot([1.02] * len(at), at, "<", color=palette.BLUE, markersize=3, **beside)
    position_axis(axes.yaxis, route)
    time_axis(axes.xaxis, scenario, start)
    scale = add(_WIDTH - 0.56, _FOOT, 0.1, 2.3)
    figure.colorbar(image, cax=scale).set_label(_label("speed", name), labelpad=0)
    return figure


def stacked_panel(scenario: Scenario, start: float, panels: Sequence[Panel]) -> Figure:
    """One above the other, over time. Those that are `held` are low, filled, and share a scale."""
    times = np.arange(scenario.steps + 1, dtype=np.float64) * scenario.control_interval
    heights = [0.42 if panel.held else 1.0 for panel in panels]
    figure, add = _figure(top := _FOOT + sum(heights) + 0.27 * len(panels))
    for panel, height in zip(panels, heights, strict=True):
        top -= height + 0.27
        axes = add(_LEFT, top, _WIDTH - _LEFT - _RIGHT, height)
        factor, name = for_people(scenario, str(panel.quantity))
        for curve in panel.curves:
            _draw(axes, times, factor * curve.values, curve.colour, panel.held)
        for level in panel.levels:
            axes.axhline(factor * level.value, color=level.colour, ls=level.style, lw=0.7)
        alike = [other for other in panels if other.held == panel.held]
        most = factor * max(map(_highest, alike)) or 1.0
        axes.set(xlim=times[[0, -1]], ylim=(0, 1.08 * most), ylabel=palette.plain(name))
        axes.set_title(_fitted(panel.name, 44))
        axes.locator_params("y", nbins=2 if panel.held else 4)
        time_axis(axes.xaxis, scenario, start)
        if panel is not panels[-1]:
            axes.tick_params(labelbottom=False)
            axes.set_xlabel("")
    return figure


def _highest(panel: Panel) -> float:
    values = np.concatenate([curve.values for curve in panel.curves])
    return float(np.nanmax([0.0, *values, *(level.value for level in panel.levels)]))


def _draw(axes: Any, times: Floats, values: Floats, colour: str, held: bool) -> None:
    times = times[: len(values) + 1]  # a user's wrapper may end an episode early
    look: dict[str, Any] = {"rasterized": len(values) > _MOST_POINTS}
    if not held:
        axes.plot(times, np.r_[0, values], color=colour, linewidth=1.2, **look)
        return
    changes = np.r_[True, np.diff(np.nan_to_num(values, nan=-1)) != 0]
    edges, off = times[np.r_[changes, True]], np.isnan(values[changes])
    axes.stairs(np.nan_to_num(values[changes]), edges, fill=True, color=colour, lw=0, **look)
    # An empty strip is a meter that is shut, so one that is off needs a look of its own.
    spans = np.c_[edges[:-1], np.diff(edges)][off]
    look |= {"facecolor": "0.96", "edgecolor": "0.6", "hatch": "/////"}
    if len(spans):
        axes.broken_barh(spans, (0, 1), transform=axes.get_xaxis_transform(), linewidth=0, **look)


def _label(name: str, unit: str) -> str:
    return palette.plain(name + f" ({unit})" * bool(unit))
