"""The road from above, with its lanes and parts, and the gauge of its bound."""

from typing import Any, NamedTuple

import numpy as np

from lwr_gym.arrays import Floats
from lwr_gym.pictures import palette
from lwr_gym.pictures.routes import Route
from lwr_gym.scenario import Scenario
from lwr_gym.scenario.names import short

_MOST_LANE_LINES = 12
# Of each kind of part at one place: its marker, colour and filling.
SYMBOLS = {
    "on-ramp": ("^", palette.BLUE, "white"),
    "metered on-ramp": ("^", palette.BLUE, palette.BLUE),
    "off-ramp": ("v", palette.GREEN, palette.GREEN),
    "metered link": ("s", palette.BLUE, palette.BLUE),
    "bottleneck": ("X", palette.VERMILION, palette.VERMILION),
    "incident": ("D", palette.VERMILION, "white"),
    "detector": (".", "black", "black"),
}
# Of each kind that covers cells: its colour, and how many others may lie between it and the road.
BANDS = {"fixed limit": ("black", 0), "sign": (palette.PURPLE, 0), "barrier": (palette.ORANGE, 1)}


class BoundedPart(NamedTuple):
    """A part of the road with a bound."""

    scenario: Scenario
    start: float
    end: float
    u_bar: float

    @property
    def bound(self) -> float:
        """The highest safe RMS density."""
        lanes = self.scenario.cover([(self.start, self.end)]).weights
        return float(self.u_bar / np.sqrt(lanes.sum() * self.scenario.dx))

    def rms(self, density: Floats) -> Any:
        """Of cells along the last axis, on the scenario's grid or a finer one."""
        refine = density.shape[-1] // self.scenario.cells
        (span,), (weights,) = self.scenario.cover([(self.start, self.end)], refine)
        return np.sqrt(density[..., slice(*span)] ** 2 @ weights / weights.sum())


def faces(scenario: Scenario) -> Floats:
    return np.linspace(*scenario.domain, scenario.cells + 1, dtype=np.float64)


def stretches(scenario: Scenario) -> list[BoundedPart]:
    """The whole road, and then each barrier."""
    return [
        BoundedPart(scenario, scenario.on_axis(b.start), scenario.on_axis(b.end), b.u_bar)
        for b in scenario.bounded_stretches
    ]


def queue_positions(scenario: Scenario) -> list[float]:
    queues = zip(scenario.queues, faces(scenario)[scenario.queue_cells], strict=True)
    return [x if ramp is None else scenario.on_axis(ramp.position) for ramp, x in queues]


def storages(scenario: Scenario) -> Floats:
    """Of each queue. NaN is no limit."""
    return np.array([ramp and ramp.storage for ramp in scenario.queues], dtype=np.float64)


def queue_scale(scenario: Scenario, storage: Floats, queues: Floats) -> float:
    """The longest queue that fits. It doubles as needed, so that it seldom moves in a video."""
    least = 1.5 * np.nan_to_num(storage).max() or scenario.flux.critical_density * scenario.dx
    return float(least * 2 ** np.ceil(np.log2(max(queues.max() / least, 1))))


def marks_of(scenario: Scenario) -> dict[str, list[tuple[int, float]]]:
    """For each of `SYMBOLS` and `BANDS`: its cells, each with how far along it the mark stands."""

    def at(place: Any, cell: int) -> tuple[int, float]:
        return cell, (scenario.on_axis(place) - scenario.domain[0]) / scenario.dx - cell

    def on_faces(parts: Any) -> list[tuple[int, float]]:
        return [(scenario.face_of(part), 0.0) for part in parts]

    def over(ranges: Any) -> list[tuple[int, float]]:
        return [(cell, 0.0) for cells in ranges for cell in cells]

    plain = [ramp for ramp in scenario.on_ramps if not ramp.metered]
    detectors = (scenario.sensors and scenario.sensors.positions) or ()
    cells = scenario.network.cells if scenario.links else {}
    spans = (scenario.cover([(b.start, b.end)]).spans[0] for b in scenario.barriers)
    return {
        "on-ramp": [at(ramp.position, scenario.face_of(ramp)) for ramp in plain],
        "metered on-ramp": [at(ramp.position, scenario.face_of(ramp)) for ramp in scenario.meters],
        "off-ramp": on_faces(scenario.off_ramps),
        "metered link": [(cells[link.name][-1], 0.5) for link in scenario.metered_links],
        "bottleneck": on_faces(scenario.bottlenecks),
        "incident": on_faces(scenario.incidents),
        "detector": [at(place, scenario.cell_at(place)) for place in detectors],
        "fixed limit": over(cells[link.name] for link in scenario.links if link.speed_limit),
        "sign": over(map(scenario.cells_under, scenario.signs)),
        "barrier": over(range(*span) for span in spans),
    }


def named_parts(scenario: Scenario) -> list[tuple[str, int]]:
    """Those with a name of their own, and the face of each. The first matter most."""
    parts: Any = (*scenario.meters, *scenario.bottlenecks, *scenario.signs, *scenario.ramps)
    faces = {
        part.name: scenario.face_of(part)
        if hasattr(part, "position")
        else scenario.face_at(part.start)
        for part in parts
        if part.name
    }
    return [(short(name), face) for name, face in faces.items()]


def names_along(route: Route, most: int) -> list[tuple[float, str]]:
    """Where the route passes named parts, as far as there is room. `most` would fill it."""
    room, found = (route.span[1] - route.span[0]) / most, list[tuple[float, str]]()
    for name, face in named_parts(route.scenario):
        for at in route.locate([(face, 0.0)]):
            at = min(max(at, route.span[0] + room / 2), route.span[1] - room / 2)
            if all(abs(at - other) >= room * (1 - 1e-9) for other, _ in found):
                found.append((at, palette.plain(name)))
    return found


def sketch_road(axes: Any, route: Route, upward: bool = False) -> None:
    """Fill `axes` with the road, running to the right or upward. Each kind of part has a label."""
    scenario, edges = route.scenario, route.edges
    lanes, marks = scenario.cell_lanes[route.cells], marks_of(scenario)
    width = 1 / lanes.max()

    def draw(along: Any, across: Any, **style: Any) -> None:
        if len(along):
            points = along, np.broadcast_to(across, len(along))
            axes.plot(*(points[::-1] if upward else points), **style)

    orientation = "horizontal" if upward else "vertical"
    name = "lanes" if scenario.lanes else None
    axes.stairs(lanes * width, edges, fill=True, color="0.7", orientation=orientation, label=name)
    for lane in range(1, min(int(np.ceil(lanes.max())), _MOST_LANE_LINES)):
        draw(route.span, lane * width, color="white", linewidth=0.8, linestyle=(0, (4, 3)))

    size = float(np.clip(100 / max(len(scenario.ramps), 1), 3, 7))
    for kind, (marker, colour, filling) in SYMBOLS.items():
        across = -0.3 if kind.endswith("ramp") else 0.5 if kind == "bottleneck" else 0.15
        style: dict[str, Any] = {"color": colour, "markerfacecolor": filling, "markersize": size}
        style["marker"] = {"^": ">", "v": "<"}.get(marker, marker) if upward else marker
        draw(route.locate(marks[kind]), across, label=kind, linestyle="", clip_on=False, **style)
    for kind in ("fixed limit", "sign"):
        ends = [x for at in route.locate(marks[kind]) for x in (at, at + scenario.dx, np.nan)]
        style = {"color": BANDS[kind][0], "linewidth": 3, "solid_capstyle": "butt"}
        draw(ends, 1.05, label=kind, clip_on=False, **style)
    pieces = (p for b in stretches(scenario)[1:] for p in route.pieces(b.start, b.end))
    ends = [x for piece in pieces for x in (*piece, np.nan)]
    tick = "_" if upward else "|"
    draw(ends, 1.25, color=palette.ORANGE, marker=tick, clip_on=False, label="barrier")

    ranges = route.span, (-0.6, 1.45 if scenario.barriers else 1.05)
    axes.set(**dict(zip(("ylim", "xlim") if upward else ("xlim", "ylim"), ranges, strict=True)))
    axes.set_axis_off()


class Gauge:
    """The bound is on the road's RMS density, not on each cell, so this stands off the road."""

    def __init__(self, axes: Any, scenario: Scenario, top: float) -> None:
        self._road = stretches(scenario)[0]
        bound = scenario.bound_density
        axes.set(xlim=(0, 1), ylim=(0, top), xticks=[])
        axes.set_title("RMS density", fontsize="small")
        axes.yaxis.tick_right()
        axes.set_yticks([bound], ["bound"])
        axes.axhline(bound, color="black", linewidth=2)
        if margin := scenario.shield_margin:
            kept = bound * np.sqrt(1 - margin)
            axes.axhline(kept, color="black", linewidth=1, linestyle=":")
            axes.text(1.27, min(kept, bound - 0.07 * top), "margin", va="center")
        self._bar = axes.bar(0.5, 0, width=1)[0]

    def show(self, cells: Floats) -> None:
        level = self._road.rms(cells)
        self._bar.set(height=level, facecolor=palette.verdict(level > self._road.bound))
