"""The map of a network: its links cell by cell, their directions, and the parts on them."""

from functools import partial
from typing import Any

import numpy as np
from matplotlib.collections import LineCollection
from matplotlib.colors import to_rgba
from matplotlib.lines import Line2D
from matplotlib.markers import MarkerStyle
from matplotlib.transforms import Affine2D

from lwr_gym.arrays import Floats
from lwr_gym.pictures import palette
from lwr_gym.pictures.labels import Labels, write
from lwr_gym.pictures.maps.courses import lay_on_paper
from lwr_gym.pictures.moment import (
    MOST_READOUTS,
    TOO_MANY,
    Moment,
    Readout,
    closed_lanes,
    readouts,
    waiting,
)
from lwr_gym.pictures.sketch import BANDS, SYMBOLS, marks_of, named_parts, queue_scale, storages
from lwr_gym.scenario import Scenario
from lwr_gym.scenario.names import short
from lwr_gym.scenario.units import amount
from lwr_gym.text import counted, rough

_BORDER = 42.0  # points, as all lengths here
_MOST_NAMES = 60


class Map:
    """`key` holds the legend's entries, and `notes` what a reader must be told."""

    def __init__(self, axes: Any, scenario: Scenario, live: bool) -> None:
        """Unless it is `live`, it shows the road alone, and takes no moment."""
        self._axes, self._scenario = axes, scenario
        box = axes.get_position()
        width, height = 72 * axes.figure.get_size_inches() * (box.width, box.height)
        axes.set(xlim=(0, width), ylim=(0, height), aspect="equal")
        axes.set_axis_off()
        self._paper = paper = lay_on_paper(scenario, width, height, _BORDER)
        self._size = float(np.clip(paper.widths.max(), 3, 8))  # of a symbol
        self._taken = [_dense(paper.lines + side * paper.ahead) for side in self._edges()]
        self.key: list[Any] = []
        self.notes = ["each row continues the one above it"] * (paper.rows > 1)
        self._draw_links()
        self._draw_directions()
        self._symbols = {kind: self._draw_symbols(kind, at) for kind, at in self._parts()}
        self._draw_bands()
        if live:
            self._draw_queues()
        self._labels = Labels(axes, np.concatenate([np.ravel(points) for points in self._taken]))
        self._readouts: list[Any] = []
        if live:
            self._place_readouts()
        self._name_links()
        self._name_parts()

    def show(self, moment: Moment, colours: Floats) -> None:
        """`colours` has a row for each cell."""
        self._colours[self._slots] = colours
        self._links.set_color(self._colours)
        if self._scenario.queues:
            self._show_queues(moment.info["queues"])
        if self._scenario.incidents:
            closed = closed_lanes(self._scenario, moment.signals) > 0
            self._symbols["incident"].set_facecolor(np.where(closed, palette.VERMILION, "white"))
        for label, say in self._readouts:
            write(label, say(moment))

    def _edges(self) -> list[Any]:
        return [side * self._paper.widths[:, None] for side in (-0.4j, 0.4j)]

    def _parts(self) -> list[tuple[str, Any]]:
        marks = marks_of(self._scenario).items()
        return [(kind, at) for kind, at in marks if at and kind in SYMBOLS]

    def _at(self, cells: Any, share: Any = 0.0, off: Any = None) -> tuple[Any, Any]:
        """Places this far along the cells, and the directions there. With `off`, they lie that far
        beyond the kerb."""
        lines, ahead, widths, kerb, *_ = self._paper
        along = np.clip(share, 0, 1 - 1e-9) * (lines.shape[1] - 1)
        piece = along.astype(int)
        start, end = lines[cells, piece], lines[cells, piece + 1]
        places, ways = start + (along - piece) * (end - start), ahead[cells, piece]
        return places if off is None else places + kerb * ways * (widths[cells] / 2 + off), ways

    def _lines(self, lines: Any, **style: Any) -> Any:
        collection = LineCollection(_xy(lines), capstyle="butt", clip_on=False, **style)
        return self._axes.add_collection(collection, autolim=False)

    def _draw_links(self) -> None:
        """Each link over its own outline, as a bridge over those before. The widest come last."""
        widths, count = self._paper.widths, self._scenario.cells
        links = sorted(self._scenario.network.cells.values(), key=lambda c: widths[c].mean())
        order = np.concatenate([np.r_[cells, np.add(cells, count)] for cells in links])
        self._slots = order.argsort()[count:]
        self._colours = np.array([to_rgba("0.25"), to_rgba(palette.SHADE)])[order // count]
        linewidths = np.r_[widths + min(1.2, 0.15 * widths.max()), widths][order]
        lines = self._paper.lines[order % count]
        self._links = self._lines(lines, linewidths=linewidths, colors=self._colours, label="links")

    def _draw_directions(self) -> None:
        """An arrow on each link that has room for one, and more on a long one."""
        lengths, spots = np.abs(np.diff(self._paper.lines)).sum(axis=1), []
        for cells in self._scenario.network.cells.values():
            if (length := lengths[cells].sum()) > max(2.5 * self._size, 15):
                count = int(length // 110) + 1
                spots += [cells.start + (n + 0.45) / count * len(cells) for n in range(count)]
        spots = spots or [*np.arange(0.5, len(lengths), 60 / lengths.mean())]
        at = np.array(spots).astype(int)
        places, ways = self._at(at, spots - at)
        sizes = np.maximum(self._paper.widths[at], max(0.8 * self._size, 4))
        style = {"facecolor": "white", "edgecolor": "black", "linewidth": 0.4, "zorder": 3}
        arrow = [(1, 0), (-1, 0.8), (-0.4, 0), (-1, -0.8), (1, 0)]
        self._scatter(places, ways, arrow, sizes, label="direction", **style)

    def _scatter(self, places: Any, ways: Any, marker: Any, size: Any, **style: Any) -> Any:
        """The marker's right points along each of `ways`."""
        drawn = self._axes.scatter(places.real, places.imag, size**2, clip_on=False, **style)
        shape = MarkerStyle(marker)
        path = shape.get_path().transformed(shape.get_transform())
        drawn.set_paths([path.transformed(Affine2D().rotate(turn)) for turn in np.angle(ways)])
        return drawn

    def _draw_symbols(self, kind: str, marks: Any) -> Any:
        marker, colour, face = SYMBOLS[kind]
        cells, shares = map(np.array, zip(*marks, strict=True))
        places, ways = self._at(cells, shares)[0], np.ones(len(cells))
        size = self._size * {"detector": 0.9, "bottleneck": 1.3}.get(kind, 1.0)
        if kind.endswith("ramp"):
            places, ways = self._beside(cells, leaving=kind == "off-ramp")
            ways = 1j * ways  # an on-ramp then points to the road, and an off-ramp away
        self._taken.append(places[:, None] + 0.4 * size * np.array([1, -1, 1j, -1j]))
        style: dict[str, Any] = {
            "marker": marker,
            "markersize": 7,
            "color": colour,
            "markerfacecolor": face,
        }
        self.key.append(Line2D([], [], linestyle="", label=kind, **style))
        edge = "white" if face == colour and not kind.endswith("ramp") else colour
        style = {"facecolor": face, "edgecolor": edge, "linewidth": 0.1 * size, "zorder": 4}
        return self._scatter(places, ways, marker, size, label=kind, **style)

    def _beside(self, cells: Any, leaving: bool = False) -> tuple[Any, Any]:
        """Where ramps stand, and the way from the road to them. Two may share a face."""
        places, ways = self._at(cells, np.zeros(len(cells)), 0.7 * self._size)
        return places + ways * self._size * (-0.55 if leaving else 0.55), ways * self._paper.kerb

    def _draw_bands(self) -> None:
        lines, ahead, widths, kerb, *_ = self._paper
        marks, thick = marks_of(self._scenario), 0.35 * self._size
        for kind, (colour, tier) in BANDS.items():
            if cells := [cell for cell, _ in marks[kind]]:
                off = widths[cells, None] / 2 + 1 + (tier + 0.5) * thick
                band = lines[cells] - kerb * ahead[cells] * off
                self._lines(band, color=colour, linewidth=thick, label=kind, zorder=2.5)
                self._taken.append(_dense(band))
                self.key.append(Line2D([], [], color=colour, linewidth=3, label=kind))

    def _draw_queues(self) -> None:
        scenario = self._scenario
        places, self._outward = self._beside(np.array(scenario.queue_cells, int))
        source = np.array([ramp is None for ramp in scenario.queues], bool)
        self._feet = places + self._outward * self._size * np.where(source, -0.5, 0.7)
        self._longest = min(4.0 * self._size, 0.8 * _BORDER) / (2 if self._paper.rows > 1 else 1)
        self._storage = storages(scenario)
        colours = {"storage": palette.SHADE, "queue": palette.SKY, "spillback": palette.VERMILION}
        self._lines(self._bar(0, self._longest), color=palette.SHADE, linewidth=0.1 * self._size)
        self._bars = {}
        for name, colour in colours.items():
            style: dict[str, Any] = {"color": colour, "label": name}
            self._bars[name] = self._lines(np.zeros((0, 2)), linewidth=0.8 * self._size, **style)
            if len(places) if name == "queue" else not np.isnan(self._storage).all():
                self.key.append(Line2D([], [], linewidth=6, solid_capstyle="butt", **style))
        self._taken.append(_dense(self._bar(0, self._longest)))

    def _bar(self, start: Any, end: Any) -> Any:
        return np.c_[self._feet + self._outward * start, self._feet + self._outward * end]

    def _show_queues(self, queues: Floats) -> None:
        each = self._longest / queue_scale(self._scenario, self._storage, queues)
        held, room = np.fmin(queues, self._storage), np.nan_to_num(self._storage)
        spans: dict[str, Any] = {
            "storage": (0, room),
            "queue": (0, held),
            "spillback": (held, queues),
        }
        for name, (start, end) in spans.items():
            self._bars[name].set_segments(_xy(self._bar(each * start, each * end)))

    def _place_readouts(self) -> None:
        """A queue's length and its meter's flow share a label, at the end of the queue's bar."""
        scenario, found = self._scenario, readouts(self._scenario)
        metered = {ramp.cell: ramp for ramp in found[: len(scenario.meters)]}
        others = found[len(scenario.meters) :]
        if len(scenario.queues) + len(others) > MOST_READOUTS:
            self.notes.append(TOO_MANY)
            return

        def say(column: int, meter: Readout | None, moment: Moment) -> str:
            queue = rough(waiting(scenario, moment)[column])
            return f"{queue} waiting\n{meter.say(moment) if meter else ''}".strip()

        for column, cell in enumerate(scenario.queue_cells):
            way, meter = self._outward[column], metered.get(cell)
            widest = "1,000 waiting" + (f"\n{meter.widest}" if meter else "")
            end = self._feet[column] + way * (self._longest - 3)
            label = self._labels.add(widest, end, way, True, color=palette.BLUE)
            self._readouts.append((label, partial(say, column, meter)))
        for kind, cell, colour, widest, said in others:
            along = {"meter": 0.5, "sign": 0.5, "turn": 0.8}.get(kind, 0.0)
            (place,), (way,) = self._at(np.array([cell]), np.array([along]))
            way *= self._paper.kerb * (1 if kind in ("share", "meter") else -1)
            place += way * self._size * (1.2 if kind == "share" else 0.5)
            self._readouts.append((self._labels.add(widest, place, way, True, color=colour), said))

    def _name_links(self) -> None:
        """Each that finds room, the longest first, with its fixed limit."""
        scenario, unnamed = self._scenario, len(self._scenario.links)
        if unnamed > _MOST_NAMES:
            self.notes.append("too many links to name")
            return
        # Beyond an oncoming carriageway, a name would seem to be that one's.
        choices = [(1, 0.0), (-1, 0.0), (-1, 0.7 * self._size)][: 1 if self._paper.twinned else 3]
        for link in sorted(scenario.links, key=lambda link: -link.length):
            text, cells = short(link.name), scenario.network.cells[link.name]
            text += f"\n{amount(scenario, link.speed_limit, 'speed')}" if link.speed_limit else ""
            steps, shares = np.divmod(np.array([0.5, 0.3, 0.7, 0.15, 0.85]) * len(cells), 1)
            at = cells.start + steps.astype(int)
            places, ways = self._at(at, shares)
            kerbward, edge = self._paper.kerb * ways, self._paper.widths[at] / 2
            sides = (
                (place + way * (own + more), way)
                for side, more in choices
                for place, way, own in zip(places, side * kerbward, edge, strict=True)
            )
            style: dict[str, Any] = {"color": "0.2", "style": "italic"}
            unnamed -= any(self._labels.add(text, *side, False, **style) for side in sides)
        if unnamed:
            self.notes.append(f"no room to name {unnamed:,} of {len(scenario.links):,} links")

    def _name_parts(self) -> None:
        """Each that finds room, on either side of the road."""
        named = named_parts(self._scenario)
        unnamed = len(named)
        for name, face in named[:_MOST_NAMES]:
            (place,), (way,) = self._beside(np.array([face]))
            sides = (
                (place, way),
                (self._at(np.array([face]), np.zeros(1))[0][0] - way * self._size, -way),
            )
            unnamed -= any(self._labels.add(name, *side, False, color="0.2") for side in sides)
        if unnamed:
            self.notes.append(f"no room to name {unnamed:,} of {counted(len(named), 'part')}")


def _xy(points: Any) -> Any:
    return np.stack([points.real, points.imag], axis=-1)


def _dense(lines: Any) -> Any:
    """Points along these lines, too close for a label to fit between."""
    count = int(np.abs(np.diff(lines)).max(initial=0.0) // 4) + 2
    return np.linspace(lines[:, :-1], lines[:, 1:], count).ravel()
