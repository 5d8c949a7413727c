"""What one rendered frame shows: the densities, the bounds, and a corridor's parts and queues."""

from typing import Any

import numpy as np

from lwr_gym.arrays import Floats
from lwr_gym.pictures import palette
from lwr_gym.pictures.labels import Labels, write
from lwr_gym.pictures.moment import (
    MOST_READOUTS,
    TOO_MANY,
    Moment,
    closed_lanes,
    headline,
    readouts,
)
from lwr_gym.pictures.routes import Route
from lwr_gym.pictures.sketch import (
    Gauge,
    faces,
    names_along,
    queue_positions,
    queue_scale,
    sketch_road,
    storages,
    stretches,
)
from lwr_gym.scenario import Scenario
from lwr_gym.scenario.units import label

# Heights in inches. Their sums are multiples of 16 pixels, which video encoders want.
_PROFILE, _SKETCH, _QUEUES, _READOUTS = 3.2, 0.96, 0.96, 0.64
_TITLE, _AXIS, _KEY = 0.32, 0.512, 0.32
_LEFT, _WIDTH = 0.11, 0.74
_MOST_NAMES = 40
_LEGEND: dict[str, Any] = {"fontsize": "small", "columnspacing": 1.2, "handletextpad": 0.5}


class Frame:
    """The artists of one figure, and how a road's state moves them."""

    def __init__(self, figure: Any, scenario: Scenario) -> None:
        self._figure, self._scenario = figure, scenario
        self._road, *self._barriers = stretches(scenario)
        self._height = self.size(scenario)[1]
        foot = self._height - _PROFILE + _AXIS
        self._axes = lowest = self._add_axes(foot, _PROFILE - _AXIS - _TITLE)
        self._draw_profile()
        gauge = self._add_axes(foot, _PROFILE - _AXIS - _TITLE, 0.87, 0.04)
        self._gauge = Gauge(gauge, scenario, self._axes.get_ylim()[1])
        self._readouts: list[Any] = []
        if not scenario.is_plain_road:
            sketch = self._add_axes(foot - _SKETCH + _KEY + 0.06, _SKETCH - _KEY - 0.12)
            sketch_road(sketch, Route(scenario))
            room = _READOUTS * _is_operated(scenario)
            if scenario.queues:
                lowest = self._add_axes(_AXIS + _KEY, _QUEUES)
                self._draw_queues(lowest)
            else:
                lowest.spines["bottom"].set_position(("outward", 72 * (_SKETCH - _KEY + room)))
            if room:
                self._place_readouts(
                    self._add_axes(foot - _SKETCH + _KEY - room + 0.06, room), sketch
                )
            if key := sketch.get_legend_handles_labels()[0]:
                style = _LEGEND | {"handlelength": 1, "columnspacing": 0.8, "frameon": False}
                style |= {"fontsize": 6.5} if room and len(key) > 7 else {}
                figure.legend(handles=key, loc="lower center", ncols=len(key), **style)
        self._axes.tick_params(labelbottom=lowest is self._axes)
        from lwr_gym.pictures.axes import position_axis  # and with it Matplotlib

        position_axis(lowest.xaxis, Route(scenario))

    @staticmethod
    def size(scenario: Scenario) -> tuple[float, float]:
        rows = _SKETCH * (not scenario.is_plain_road) + _QUEUES * bool(scenario.queues)
        return 6.4, round(_PROFILE + rows + _READOUTS * _is_operated(scenario), 2)

    def show(self, moment: Moment) -> None:
        now, cells, estimate, info, signals, _ = moment
        scenario = self._scenario
        self._profile.set_data(cells.reshape(scenario.cells, -1).mean(axis=1))
        self._profile.set_facecolor(palette.verdict(info["B"] < 0))
        if scenario.sensed:
            self._estimate.set_data(estimate)
        self._controls.set_ydata(info["applied"][: len(self._controls.get_xdata())])
        self._controls.set_visible(now > 0)
        self._gauge.show(cells)
        for barrier, level in zip(self._barriers, self._levels, strict=True):
            level.set_ydata([barrier.rms(cells)] * 2)
        if scenario.queues:
            self._show_queues(info["queues"])
        for text, say in self._readouts:
            write(text, say(moment))
        if scenario.incidents:
            self._closures.set_markevery((closed_lanes(scenario, signals) > 0).tolist())
        self._title.set_text(headline(scenario, moment))

    def _add_axes(
        self, foot: float, height: float, left: float = _LEFT, width: float = _WIDTH
    ) -> Any:
        box = left, foot / self._height, width, height / self._height
        return self._figure.add_axes(box, xlim=self._scenario.domain)

    def _label(self, name: str, quantity: str) -> str:
        return palette.plain(label(self._scenario, name, quantity))

    def _draw_profile(self) -> None:
        scenario, axes = self._scenario, self._axes
        edges, empty = faces(scenario), np.zeros(scenario.cells)
        self._profile = axes.stairs(empty, edges, fill=True, color=palette.SKY)
        name, level = "target", scenario.target
        if scenario.objective != "V":
            name, level = "critical density", empty + scenario.flux.critical_density
        axes.stairs(level, edges, baseline=None, color="black", linestyle="--", label=name)
        if scenario.sensed:
            style = {"baseline": None, "color": palette.GREEN, "linewidth": 1.5}
            self._estimate = axes.stairs(empty, edges, label="estimate", **style)
        if scenario.is_plain_road:
            for index, ramp in enumerate(scenario.ramps):
                axes.axvline(ramp.position, color=palette.GREY, label=None if index else "on-ramp")
        style = {"rotation": 90, "ha": "center", "va": "top", "fontsize": "x-small", "color": "0.2"}
        for at, text in names_along(Route(scenario), _MOST_NAMES):
            axes.text(at, 0.82, text, transform=axes.get_xaxis_transform(), **style)
        # A sign's setting is no density. The signs come last.
        ends = scenario.control_positions[: len(scenario.controls) - len(scenario.signs)]
        (self._controls,) = axes.plot(ends, [0] * len(ends), "o", color=palette.BLUE, clip_on=False)
        self._controls.set_label("control" if ends else None)
        self._controls.set_markersize(6 if len(ends) < 20 else 3)
        self._levels = []
        for barrier in self._barriers:
            span = barrier.start, barrier.end
            axes.plot(
                span, [barrier.bound] * 2, color=palette.ORANGE, lw=2, label="barrier's bound"
            )
            self._levels += axes.plot(span, [0, 0], ":", color="black", label="its RMS density")

        handles, names = axes.get_legend_handles_labels()
        key = dict(zip(names, handles, strict=True))
        columns, room = (3, 1.3) if len(key) > 3 else (4, 1.15)
        axes.legend(key.values(), key, loc="upper center", ncols=columns, framealpha=1, **_LEGEND)
        bounds = [1.05 * self._road.bound]
        # A barrier that no density can break need not squeeze the picture.
        bounds += [room * min(b.bound, 1.1 * scenario.flux.u_max) for b in self._barriers]
        density = "density per lane" if scenario.lanes else "density"
        axes.set(
            ylim=(0, max(room * scenario.flux.u_max, *bounds)),
            ylabel=self._label(density, "density"),
        )
        self._title = axes.set_title("", loc="left", fontsize="medium")

    def _place_readouts(self, axes: Any, sketch: Any) -> None:
        scenario, found = self._scenario, readouts(self._scenario)
        width, height = 72 * _WIDTH * self.size(scenario)[0], 72 * _READOUTS
        axes.set(xlim=(-30, width + 30), ylim=(0, height))
        box = axes.get_position()
        axes.set_position(box.expanded(1 + 60 / width, 1))
        axes.set_axis_off()
        for line in sketch.lines:
            if line.get_label() == "incident":  # filled while it lasts
                style = {"color": palette.VERMILION, "markersize": line.get_markersize()}
                (self._closures,) = sketch.plot(*line.get_data(), "D", clip_on=False, **style)
        if len(found) > MOST_READOUTS:
            axes.text(0, height / 2, TOO_MANY, fontsize="small", color=palette.GREY)
            return
        labels = Labels(axes, np.zeros(0))
        middles = {
            (cells := scenario.cells_under(sign))[0]: len(cells) / 2 for sign in scenario.signs
        }
        for kind, cell, colour, widest, say in found:
            along = (cell + (middles[cell] if kind == "sign" else 0)) / scenario.cells
            place = complex(along * width, height + 4)
            self._readouts.append((labels.add(widest, place, -1j, True, color=colour), say))

    def _draw_queues(self, axes: Any) -> None:
        scenario, places = self._scenario, queue_positions(self._scenario)
        self._storage = storages(scenario)
        width = scenario.length / max(40, 2 * len(places))
        bars = {"x": places, "width": width, "clip_on": False}
        self._waiting = axes.bar(height=0, color=palette.SKY, **bars)
        self._spilt = axes.bar(height=0, color=palette.VERMILION, label="spillback", **bars)
        if not np.isnan(self._storage).all():
            room = np.nan_to_num(self._storage)
            axes.bar(height=room, fill=False, edgecolor=palette.GREY, label="storage", **bars)
            beside = {"loc": "center left", "bbox_to_anchor": (1, 0.5), "handlelength": 0.8}
            axes.legend(frameon=False, **beside, **_LEGEND)
        axes.set_ylabel(self._label("queue", "vehicles"))
        self._queue_axes = axes

    def _show_queues(self, queues: Floats) -> None:
        held = np.fmin(queues, self._storage)
        for waiting, spilt, total, part in zip(
            self._waiting, self._spilt, queues, held, strict=True
        ):
            waiting.set_height(part)
            spilt.set(y=part, height=total - part)
        self._queue_axes.set_ylim(0, queue_scale(self._scenario, self._storage, queues))


def _is_operated(scenario: Scenario) -> bool:
    """Whether it has parts whose state only figures can show."""
    shares = any(given.kind == "share" for given in scenario.inputs)
    least = any(ramp.min_rate for ramp in scenario.meters)
    return bool(scenario.signs or scenario.incidents or shares or least)
