"""Metered ramps and metered links, as a controller sees them that looks just down the road."""

from typing import Any, NamedTuple

import numpy as np

from lwr_gym.arrays import Floats
from lwr_gym.control.meters import Branch, Meters, holding_cells
from lwr_gym.control.ways import Ways
from lwr_gym.plant.junction_kernel import NONE
from lwr_gym.scenario import Scenario
from lwr_gym.scenario.disturbances import signal_range


class Load(NamedTuple):
    """By road and meter."""

    arriving: Floats
    queues: Floats
    storage: Floats
    offered: Floats  # what would pass an open meter
    forced: Floats  # what the rules let by in any case


class LocalMeters(Meters):
    """The metered ramps and then the metered links, each with the stretch below it.

    A link's queue is what it holds beyond free flow. Its storage is the queue that reaches its
    start while it passes on all that arrives. An exit feeds nothing, and is left out.
    `queues`, `sources`, `storage` and `ruled` remain those of the ramps.
    """

    def __init__(self, scenario: Scenario) -> None:
        super().__init__(scenario)
        ways, kinds, lanes = Ways(scenario), scenario.control_kinds, scenario.cell_lanes
        ends = {c: cells[0] for c, cells in holding_cells(scenario).items() if kinds[c] == "link"}
        fed = {c: cell for c, end in ends.items() if (cell := ways.after(end)) is not None}
        self.link_ends = np.array([ends[column] for column in fed], dtype=np.int64)
        self.columns += fed
        self.cells = np.append(self.cells, list(fed.values())).astype(np.int64)
        self._lanes = np.append(self._lanes, lanes[self.link_ends])
        self.capacity = np.append(self.capacity, lanes[self.link_ends] * scenario.flux.capacity)
        self._max_rate = np.append(self._max_rate, np.full(len(fed), np.inf))
        self._highest_on = scenario.highest_on[self.columns]
        self._jammed = Branch(scenario.flux, scenario.flux.u_max)
        self._links = [_HeldLink.ending_at(scenario, end) for end in self.link_ends]

        places, ramps = self.cells.tolist(), len(self.sources)
        meter_at: dict[Any, int] = {cell: index for index, cell in reversed([*enumerate(places)])}
        # Around a loop, a link must not take its own queue for a jam ahead.
        self.stretches = [ways.stretch(cell, meter_at) for cell in places[:ramps]] + [
            ways.stretch(cell, {*meter_at, link.cells[0]})
            for cell, link in zip(places[ramps:], self._links, strict=True)
        ]
        following = (meter_at.get(ways.after(cells[-1]), NONE) for cells in self.stretches)
        # The meter at which each stretch ends, or NONE.
        self.next = np.array([n if n != i else NONE for i, n in enumerate(following)], np.int64)

    def load(self, signals: Floats, clock: np.ndarray, states: Floats) -> Load:
        inputs = self.present_inputs(signals, clock)
        arriving = inputs[:, self.sources]
        flows = self.offered(arriving, states), self.forced(inputs, states)
        ramps = Load(arriving, states[:, self.queues], self.storage, *flows)
        if not self._links:
            return ramps
        links = [self._link_load(link, inputs, states[:, 1:]) for link in self._links]
        ramps = ramps._replace(storage=np.broadcast_to(self.storage, arriving.shape))
        return Load(*map(np.column_stack, zip(ramps, *links, strict=True)))

    def _link_load(self, link: "_HeldLink", inputs: Floats, u: Floats) -> Load:
        # Sums over rows that `take` has laid out have the same digits in a batch of any size.
        arriving = (self._free.flow(u.take(link.senders, axis=1)) * link.sender_lanes).sum(axis=1)
        if link.source is not None:
            arriving = inputs[:, link.source]
        per_lane = arriving[:, None] / link.lanes
        free, jammed = self._free.density(per_lane), self._jammed.density(per_lane)
        excess = np.maximum(u.take(link.cells, axis=1) - free, 0.0)
        queue, storage = (
            (part * link.lane_lengths).sum(axis=1) for part in (excess, jammed - free)
        )
        offered = link.lanes[-1] * self._free.flow(u[:, link.cells[-1]])
        return Load(arriving, queue, storage, offered, np.full(len(u), -np.inf))


class _HeldLink(NamedTuple):
    cells: range
    lanes: Floats
    lane_lengths: Floats
    senders: list[int]  # the cells that feed it
    sender_lanes: Floats  # times the greatest share that it may get of their flow
    source: int | None  # the input that holds its demand

    @classmethod
    def ending_at(cls, scenario: Scenario, cell: int) -> "_HeldLink":
        network, share, source = scenario.network, 1.0, None
        link = network.link_of[cell]
        cells, branches = network.cells[link.name], network.nodes[link.start].leaving
        if len(branches) == 2:
            least, most = signal_range(branches[1].share)
            share = 1 - least if link.share is None else most
        if link.demand is not None:
            source = list(scenario.signals).index(f"links[{link.name}].demand")
        lanes, senders = scenario.cell_lanes, scenario.cells_before(cells[0])
        own = lanes[cells]
        return cls(cells, own, own * scenario.dx, senders, share * lanes[senders], source)
