"""The keywords that say where everything is, and the grid that follows from them."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from lwr_gym.arrays import Floats
from lwr_gym.flux import Flux, Greenshields
from lwr_gym.scenario.corridor import Bottleneck, Incident, OffRamp, OnRamp, SpeedLimit
from lwr_gym.scenario.links import Link, Network
from lwr_gym.scenario.mileposts import Milepost
from lwr_gym.scenario.places import ON_A_FACE, Cover, Place, cover
from lwr_gym.scenario.units import Units


@dataclass(frozen=True, kw_only=True)
class Geometry:
    """On a network, `domain`, `cells` and `lanes` follow from the links, and describe the axis."""

    flux: Flux = field(default_factory=Greenshields)
    domain: tuple[float, float] = (-1.0, 1.0)
    cells: int = 100
    lanes: Sequence[tuple[float, float]] = ()
    links: Sequence[Link] = ()
    cell_length: float | None = None
    nodes: Any = ()  # where to draw them: {name: (x, y)}, kept as rows (name, x, y)
    ramps: Sequence[OnRamp | OffRamp] = ()
    bottlenecks: Sequence[Bottleneck] = ()
    speed_limits: Sequence[SpeedLimit] = ()
    incidents: Sequence[Incident] = ()
    units: Units | None = None
    # These only change what times and positions are called.
    clock: Any = field(default=None, repr=False, compare=False)
    mileposts: Sequence[Milepost] = field(default=(), repr=False, compare=False)

    @cached_property
    def network(self) -> Network:
        """Only of a scenario with links."""
        return Network(self.links, self.cell_length or 0.0)

    @property
    def length(self) -> float:
        return self.domain[1] - self.domain[0]

    @property
    def route_length(self) -> float:
        """Of the longest way through the road."""
        if not self.links:
            return self.length
        return self.dx * sum(len(self.network.cells[k.name]) for k in self.network.longest_route)

    @property
    def dx(self) -> float:
        return self.length / self.cells

    @cached_property
    def centres(self) -> Floats:
        centres: Floats = self.domain[0] + (np.arange(self.cells, dtype=np.float64) + 0.5) * self.dx
        centres.flags.writeable = False
        return centres

    def on_axis(self, place: Place) -> float:
        if not isinstance(place, tuple):
            return place
        return (self.network.cells[place[0]].start + self.network.along(place)) * self.dx

    def place_at(self, cells: float) -> Place:
        """So many cells along the axis. A face between two links is the start of the second."""
        if not self.links:
            return self.domain[0] + cells * self.dx
        link = self.network.link_of[int(cells)]
        span = self.network.cells[link.name]
        return link.name, (cells - span.start) / len(span) * link.length

    def cell_at(self, place: Place) -> int:
        """A position on a face belongs to the cell downstream of it."""
        stop = self.network.cells[place[0]].stop if isinstance(place, tuple) else self.cells
        return min(int((self.on_axis(place) - self.domain[0]) / self.dx + ON_A_FACE), stop - 1)

    def face_at(self, place: Place) -> int:
        """The nearest face on the axis. Face i is the upstream end of cell i."""
        return int((self.on_axis(place) - self.domain[0]) / self.dx + 0.5 + ON_A_FACE)

    def face_of(self, part: OnRamp | OffRamp | Bottleneck | Incident) -> int:
        """The face that a part stands on. An on-ramp's is that of the cell that it feeds."""
        feeds = isinstance(part, OnRamp)
        if isinstance(part.position, tuple):
            return self.network.face(part.position, feeds)
        return self.cell_at(part.position) if feeds else self.face_at(part.position)

    def cell_before(self, face: int) -> int:
        """At a merge, that of the main road: the link without a meter, or else the wider one."""
        return self.cells_before(face)[0]

    def cells_before(self, face: int) -> list[int]:
        """Those that send through a face, the main road's first."""
        if (
            not self.links
            or self.network.cells[(link := self.network.link_of[face]).name][0] < face
        ):
            return [face - 1] if face else []
        ends = [(self.network.cells[k.name][-1], k.metered) for k in self.network.before(link)]
        return [cell for cell, _ in sorted(ends, key=lambda e: (e[1], -self.cell_lanes[e[0]]))]

    def cells_after(self, cell: int) -> list[int]:
        """Those that it sends to, the main road's first."""
        if not self.links:
            return [cell + 1] * (cell + 1 < self.cells)
        network = self.network
        if cell < network.cells[(link := network.link_of[cell]).name][-1]:
            return [cell + 1]
        return [network.cells[ahead.name][0] for ahead in network.after(link)]

    def room_before(self, place: Place) -> float:
        """The length of the main road up to it: from the inlet, a source, or once around a loop."""
        if not isinstance(place, tuple):
            return place - self.domain[0]
        link, room, passed = self.network.links[place[0]], place[1], set[str]()
        while link.name not in passed and self.network.before(link):
            passed.add(link.name)
            link = self.network.link_of[self.cell_before(self.network.cells[link.name][0])]
            again = link.name == place[0]
            room += link.length - place[1] if again else link.length * (link.name not in passed)
        return room

    def with_reaches(
        self, bottlenecks: Sequence[Bottleneck], length: float | None = None
    ) -> tuple[Bottleneck, ...]:
        """Those without a reach get this length, or else a cell's, as far as there is road."""

        def reach(neck: Bottleneck) -> float:
            return neck.reach or min(length or self.dx, self.room_before(neck.position) or self.dx)

        return tuple(replace(neck, reach=reach(neck)) for neck in bottlenecks)

    def cells_in(self, reach: float | None) -> float:
        """How many cells a reach reads: at least one."""
        count = (reach or 0.0) / self.dx
        return max(1.0, round(count) if abs(count - round(count)) < 1e-6 else count)

    def lanes_through(self, face: int) -> float:
        return float(min(self.cell_lanes[self.cells_before(face)].sum(), self.cell_lanes[face]))

    def cells_under(self, sign: SpeedLimit) -> range:
        return range(self.face_at(sign.start), self.face_at(sign.end))

    @cached_property
    def link_limits(self) -> Floats:
        """The fixed speed limit of each cell's link, or infinity."""
        if not self.links:
            return np.full(self.cells, np.inf)
        return np.array([link.speed_limit or np.inf for link in self.network.link_of])

    def top_speed(self, cell: int) -> float:
        """The free-flow speed, or the limit of the cell's link if that is lower."""
        return float(min(self.flux.derivative(0.0), self.link_limits[cell]))

    def cover(self, stretches: Any, refine: int = 1) -> Cover:
        """The cells that make up each of these rows (start, end)."""
        ends: ArrayLike = [[self.on_axis(place) for place in row] for row in stretches]
        return cover(self.cell_lanes, (np.asarray(ends) - self.domain[0]) / self.dx, refine)

    @cached_property
    def cell_lanes(self) -> Floats:
        lanes = np.ones(self.cells)
        for position, count in self.lanes:
            lanes[self.face_at(position) :] = count
        lanes.flags.writeable = False
        return lanes

    @property
    def lane_length(self) -> float:
        return self.length * float(self.cell_lanes.mean())

    @cached_property
    def on_ramps(self) -> list[OnRamp]:
        return [ramp for ramp in self.ramps if isinstance(ramp, OnRamp)]

    @property
    def off_ramps(self) -> list[OffRamp]:
        return [ramp for ramp in self.ramps if isinstance(ramp, OffRamp)]

    @property
    def ramp_cells(self) -> list[int]:
        return [self.face_of(ramp) for ramp in self.on_ramps]

    @cached_property
    def meters(self) -> list[OnRamp]:
        """The metered ramps, along the axis."""
        return sorted((ramp for ramp in self.on_ramps if ramp.metered), key=self.face_of)

    @cached_property
    def metered_links(self) -> list[Link]:
        return [link for link in self.links if link.metered]

    @cached_property
    def signs(self) -> list[SpeedLimit]:
        """The speed limits, along the axis."""
        return sorted(self.speed_limits, key=lambda sign: self.on_axis(sign.start))

    @property
    def needs_nodes(self) -> bool:
        """Whether the plant's faster junctions, its patches, cannot serve this road."""
        varying = any(not isinstance(ramp.share, float) for ramp in self.off_ramps)
        return bool(self.links or self.speed_limits or self.incidents or varying)
