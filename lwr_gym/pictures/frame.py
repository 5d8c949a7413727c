"""What one rendered frame shows: the densities, the bounds, and a corridor's parts and queues."""

from typing import Any, NamedTuple

import numpy as np

from lwr_gym.arrays import Floats
from lwr_gym.pictures import palette
from lwr_gym.pictures.sketch import faces, queue_positions, sketch_road, stretches
from lwr_gym.scenario import Scenario
from lwr_gym.scenario.units import label, unit

# Heights in inches. Their sums are multiples of 16 pixels, which video encoders want.
_PROFILE, _SKETCH, _QUEUES = 3.2, 0.96, 0.96
_TITLE, _AXIS, _KEY = 0.32, 0.512, 0.32
_LEFT, _WIDTH = 0.11, 0.74
_LEGEND: dict[str, Any] = {"fontsize": "small", "columnspacing": 1.2, "handletextpad": 0.5}


class Moment(NamedTuple):
    """A road after so many `steps`."""

    steps: int
    cells: Floats  # on the grid where B is measured, which may be finer than the scenario's
    estimate: Floats
    info: dict[str, Any]  # under the keys of an env's


class Frame:
    """The artists of one figure, and how a road's state moves them."""

    def __init__(self, figure: Any, scenario: Scenario) -> None:
        self._figure, self._scenario = figure, scenario
        self._road, *self._barriers = stretches(scenario)
        self._height = self.size(scenario)[1]
        foot = self._height - _PROFILE + _AXIS
        self._axes = lowest = self._add_axes(foot, _PROFILE - _AXIS - _TITLE)
        self._draw_profile()
        self._draw_gauge(foot)
        if scenario.is_corridor:
            sketch = self._add_axes(foot - _SKETCH + _KEY + 0.06, _SKETCH - _KEY - 0.12)
            sketch_road(sketch, scenario)
            if scenario.queues:
                lowest = self._add_axes(_AXIS + _KEY, _QUEUES)
                self._draw_queues(lowest)
            else:
                lowest.spines["bottom"].set_position(("outward", 72 * (_SKETCH - _KEY)))
            if key := sketch.get_legend_handles_labels()[0]:
                style = _LEGEND | {"handlelength": 1, "columnspacing": 0.8, "frameon": False}
                figure.legend(handles=key, loc="lower center", ncols=len(key), **style)
        self._axes.tick_params(labelbottom=lowest is self._axes)
        lowest.set_xlabel(self._label("position", "position"))

    @staticmethod
    def size(scenario: Scenario) -> tuple[float, float]:
        return 6.4, round(
            _PROFILE + _SKETCH * scenario.is_corridor + _QUEUES * bool(scenario.queues), 2
        )

    def show(self, moment: Moment) -> None:
        now, cells, estimate, info = moment
        scenario, unsafe = self._scenario, info["B"] < 0
        self._profile.set_data(cells.reshape(scenario.cells, -1).mean(axis=1))
        self._profile.set_facecolor(_colour(unsafe))
        if scenario.sensed:
            self._estimate.set_data(estimate)
        self._controls.set_ydata(info["applied"])
        self._controls.set_visible(now > 0)
        self._gauge.set_height(self._road.rms(cells))
        self._gauge.set_facecolor(_colour(self._road.rms(cells) > self._road.bound))
        for barrier, level in zip(self._barriers, self._levels, strict=True):
            level.set_ydata([barrier.rms(cells)] * 2)
        if scenario.queues:
            self._show_queues(info["queues"])

        time = f"t = {now * scenario.control_interval:.4g} {unit(scenario, 'time')}".strip()
        goal = "V" if scenario.objective == "V" else "vehicles"
        values = "   ".join(f"{key} = {_rough(info[key])}" for key in (goal, "B"))
        self._title.set_text(palette.plain(f"{time}   {values}   {'un' * int(unsafe)}safe"))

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
        if not scenario.is_corridor:
            for index, ramp in enumerate(scenario.ramps):
                axes.axvline(ramp.position, color=palette.GREY, label=None if index else "on-ramp")
        ends = scenario.control_positions
        (self._controls,) = axes.plot(
            ends, [0] * len(ends), "o", color=palette.BLUE, clip_on=False, label="control"
        )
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

    def _draw_gauge(self, foot: float) -> None:
        """The bound is on the road's RMS density, not on each cell, so it stands off the road."""
        gauge = self._add_axes(foot, _PROFILE - _AXIS - _TITLE, 0.87, 0.04)
        bound, top = self._road.bound, self._axes.get_ylim()[1]
        gauge.set(xlim=(0, 1), ylim=(0, top), xticks=[])
        gauge.set_title("RMS density", fontsize="small")
        gauge.yaxis.tick_right()
        gauge.set_yticks([bound], ["bound"])
        gauge.axhline(bound, color="black", linewidth=2)
        if margin := self._scenario.shield_margin:
            kept = bound * np.sqrt(1 - margin)
            gauge.axhline(kept, color="black", linewidth=1, linestyle=":")
            gauge.text(1.27, min(kept, bound - 0.07 * top), "margin", va="center")
        self._gauge = gauge.bar(0.5, 0, width=1)[0]

    def _draw_queues(self, axes: Any) -> None:
        scenario, places = self._scenario, queue_positions(self._scenario)
        stored = [None if ramp is None else ramp.storage for ramp in scenario.queues]
        self._storage = np.array(stored, dtype=np.float64)  # NaN is no limit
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
        # The scale doubles as needed, so that it seldom moves in a video.
        a_cell = self._scenario.flux.critical_density * self._scenario.dx
        least = 1.5 * np.nan_to_num(self._storage).max() or a_cell
        self._queue_axes.set_ylim(0, least * 2 ** np.ceil(np.log2(max(queues.max() / least, 1))))


def _colour(unsafe: bool) -> str:
    return palette.VERMILION if unsafe else palette.SKY


def _rough(value: float) -> str:
    return f"{value:,.0f}" if 1e2 <= abs(value) < 1e7 else f"{value:.3g}"
