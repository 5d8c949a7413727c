"""The road from above, with its lanes and parts, as frames and pictures both draw it."""

from typing import Any, NamedTuple

import numpy as np

from lwr_gym.arrays import Floats
from lwr_gym.pictures import palette
from lwr_gym.scenario import Scenario

_MOST_LANE_LINES = 12


class Stretch(NamedTuple):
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


def stretches(scenario: Scenario) -> list[Stretch]:
    """The whole road, and then each barrier."""
    return [
        Stretch(scenario, scenario.on_axis(b.start), scenario.on_axis(b.end), b.u_bar)
        for b in scenario.bounded_stretches
    ]


def queue_positions(scenario: Scenario) -> list[float]:
    queues = zip(scenario.queues, faces(scenario)[scenario.queue_cells], strict=True)
    return [x if ramp is None else scenario.on_axis(ramp.position) for ramp, x in queues]


def sketch_road(axes: Any, scenario: Scenario, upward: bool = False) -> None:
    """Fill `axes` with the road, running to the right or upward. Each kind of part has a label."""
    edges, lanes = faces(scenario), scenario.cell_lanes
    width = 1 / lanes.max()

    def draw(along: Any, across: Any, **style: Any) -> None:
        if len(along):
            points = along, np.broadcast_to(across, len(along))
            axes.plot(*(points[::-1] if upward else points), **style)

    def mark(along: list[float], across: float, name: str, marker: str, **style: Any) -> None:
        size = float(np.clip(100 / max(len(scenario.ramps), 1), 3, 7))
        style |= {"marker": marker, "markersize": size, "linestyle": "", "clip_on": False}
        draw(along, across, label=name, **style)

    def at_face(parts: Any) -> list[float]:
        return [edges[scenario.face_of(part)] for part in parts]

    orientation = "horizontal" if upward else "vertical"
    name = "lanes" if scenario.lanes else None
    axes.stairs(lanes * width, edges, fill=True, color="0.7", orientation=orientation, label=name)
    for lane in range(1, min(int(np.ceil(lanes.max())), _MOST_LANE_LINES)):
        draw(scenario.domain, lane * width, color="white", linewidth=0.8, linestyle=(0, (4, 3)))

    inward, outward = "><" if upward else "^v"
    plain = [scenario.on_axis(ramp.position) for ramp in scenario.on_ramps if not ramp.metered]
    metered = [scenario.on_axis(ramp.position) for ramp in scenario.meters]
    mark(plain, -0.3, "on-ramp", inward, color=palette.BLUE, markerfacecolor="white")
    mark(metered, -0.3, "metered on-ramp", inward, color=palette.BLUE)
    mark(at_face(scenario.off_ramps), -0.3, "off-ramp", outward, color=palette.GREEN)
    mark(at_face(scenario.bottlenecks), 0.5, "bottleneck", "X", color=palette.VERMILION)
    if scenario.sensors is not None and scenario.sensors.positions:
        mark(
            [*map(scenario.on_axis, scenario.sensors.positions)],
            0.15,
            "detector",
            ".",
            color="black",
        )
    ends = [x for barrier in stretches(scenario)[1:] for x in (barrier.start, barrier.end, np.nan)]
    tick = "_" if upward else "|"
    draw(ends, 1.25, color=palette.ORANGE, marker=tick, clip_on=False, label="barrier")

    ranges = scenario.domain, (-0.6, 1.45 if scenario.barriers else 1.05)
    axes.set(**dict(zip(("ylim", "xlim") if upward else ("xlim", "ylim"), ranges, strict=True)))
    axes.set_axis_off()
