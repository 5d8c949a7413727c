"""The scenario, in km and hours: its links and ramps, and what an agent needs besides."""

import math
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import replace
from itertools import pairwise
from typing import Any

import numpy as np

from lwr_gym.arrays import Floats
from lwr_gym.flux import Flux
from lwr_gym.importing.chains import Chain, unique
from lwr_gym.importing.edges import Edge
from lwr_gym.importing.grid import Grid
from lwr_gym.importing.motorway import Journey, Motorway
from lwr_gym.importing.report import ODD, POOR, Report, some
from lwr_gym.importing.traffic import Traffic
from lwr_gym.importing.vehicles import KMH
from lwr_gym.roads.bound import with_bound
from lwr_gym.roads.bound_choice import choose_bound, try_open
from lwr_gym.scenario import Link, Milepost, OffRamp, OnRamp, Scenario, Schedule, Units
from lwr_gym.scenario.clock import Span, write_stamp
from lwr_gym.scenario.corridor import DefaultName
from lwr_gym.stored.road_defaults import METERING_S, defaults
from lwr_gym.stored.road_writer import RoadFile
from lwr_gym.tables.units import HOUR
from lwr_gym.text import counted, significant

_PREVIEW = 10
_LONGEST_WHOLE, _EPISODE, _START_EVERY = 8 * HOUR, 4 * HOUR, HOUR
_MOST_LEAVING = 0.9999  # an off-ramp cannot take all
_LEAST_STORAGE = 10
_NO_LIMIT = 0.99  # of the free-flow speed
_DIGITS = dict.fromkeys(("u_star", "u_bar", "alpha", "beta"), ".4g")
_DIGITS |= dict.fromkeys(("time", "horizon", "starts", "control_interval"), ".12g")
_FEW_VEHICLES = 20
_MARKER_JUMP = 100.0  # m


class ScenarioBuilder:
    def __init__(self, motorway: Motorway, grid: Grid, flux: Flux) -> None:
        self.motorway, self.grid, self.flux = motorway, grid, flux
        self.traffic = Traffic(grid, motorway.journeys)
        names = unique([chain.edges[0].name for chain in grid.cells])
        self.names = dict(zip(grid.cells, names, strict=True))
        self.entering: dict[int, list[Journey]] = defaultdict(list)
        self.leaving: dict[int, list[Journey]] = defaultdict(list)
        for journey, own in grid.journeys.items():
            self.entering[own[0]].append(journey)
            self.leaving[own[-1]].append(journey)
        sources = {own[0] for chain, own in grid.cells.items() if not chain.before}
        exits = {own[-1] for chain, own in grid.cells.items() if not chain.after}
        self.on_ramps = sorted(self.entering.keys() - sources)  # the cell that each feeds
        self.off_ramps = sorted(self.leaving.keys() - exits)  # the cell before each

    def ramp_edges(self) -> dict[str, list[set[Edge]]]:
        """For each "on" and each "off" ramp, the edges by which it meets the motorway."""
        on = [{j.on_ramp[-1] for j in self.entering[c] if j.on_ramp} for c in self.on_ramps]
        off = [{j.off_ramp[0] for j in self.leaving[c] if j.off_ramp} for c in self.off_ramps]
        return {"on": on, "off": off}

    def ramps_with_lights(self) -> set[int]:
        """The cells that they feed."""
        ways = ((c, j.on_ramp + j.route[:1]) for c in self.on_ramps for j in self.entering[c])
        return {cell for cell, way in ways if any(a.turns[b].stops for a, b in pairwise(way))}

    def overloaded_exits(self) -> set[Edge]:
        """An OffRamp takes all that comes, so it cannot stand for these."""
        found: set[Edge] = set()
        for cell in self.off_ramps:
            ramps = [journey.off_ramp for journey in self.leaving[cell] if journey.off_ramp]
            firsts = {ramp[0] for ramp in ramps if ramp[0].lanes}
            most = sum(edge.lanes for edge in firsts) * self.flux.capacity
            if self.traffic.turning_flow(cell).max() > most:
                found |= firsts
        return found

    def scenario(self, report: Report) -> Scenario:
        """Without its bound."""
        on_ramps = [self._on_ramp(cell) for cell in self.on_ramps]
        links, nodes = self._links()
        if not any(ramp.metered for ramp in on_ramps):
            links = self._with_meters(links, report)
        length = self.grid.size * self.grid.dx / 1000
        usual = defaults(self.flux, length, self.grid.size)
        goal: dict[str, Any] = {k: significant(usual[k]) for k in ("u_star", "alpha", "beta")}
        return Scenario(
            flux=self.flux,
            units=Units("km", "h"),
            links=links,
            nodes=nodes,
            cell_length=self._km(1),
            ramps=self._named([*on_ramps, *map(self._off_ramp, self.off_ramps)]),
            mileposts=[post for chain in self.grid.cells if (post := self._milepost(chain))],
            clock=self._clock(report),
            initial=0.0,
            objective="time_spent",
            control_interval=METERING_S / HOUR,
            preview=_PREVIEW,
            **goal,
            **self._episodes(report),
        )

    def file(self, scenario: Scenario, report: Report) -> RoadFile:
        _report_traffic(scenario, report)
        comments, stated = self._comments(), {}
        if report.fit:
            doubts = (note["text"] for note in report.notes.said if note["kind"] in (POOR, ODD))
            stated = {"fit": [*report.fit, *doubts]}
            scenario = scenario.override(remarks=[("fitted", text) for text in stated["fit"]])
            comments["links.lanes"] = "a fraction is a fitted capacity, over that of the flux"
        return RoadFile(_bounded(scenario, report), {}, comments, stated, _DIGITS)

    def _named(self, ramps: list[OnRamp | OffRamp]) -> list[OnRamp | OffRamp]:
        on, off = self.ramp_edges().values()
        names = (" + ".join(sorted(edge.name for edge in edges)) for edges in [*on, *off])
        return [replace(r, name=DefaultName(name)) for r, name in zip(ramps, names, strict=True)]

    def _milepost(self, chain: Chain) -> Milepost | None:
        """From its edges' kilometrage, unless that jumps on the way."""
        marked = [edge for edge in chain.edges if edge.marker is not None]
        firsts = [(edge.marker or 0.0) - chain.start_of[edge] for edge in marked]
        onward = (other.edges[0].marker for other in chain.after)
        if not firsts and any(m and abs(m - chain.length) < _MARKER_JUMP for m in onward):
            firsts = [0.0]  # which netconvert does not write
        if not firsts or np.ptp(firsts) > _MARKER_JUMP:
            return None
        falling = firsts[0] + chain.length / 2 < 0
        reads = round((-firsts[0] if falling else firsts[0]) / 1000, 3) + 0.0
        return Milepost((self.names[chain], 0.0), reads, falling)

    def _clock(self, report: Report) -> tuple[Span, ...] | None:
        """Traffic that begins with the simulation may be of any time of day."""
        first, last = self.traffic.times[[0, -1]].tolist()
        if not HOUR <= first < 366 * 24 * HOUR:
            return None
        shown = write_stamp(first, dated=False)
        report.assumed.append(f"Second 0 is midnight, so the traffic begins at {shown}.")
        return ((first / HOUR, last / HOUR, shown),)

    def _km(self, cells: int) -> float:
        return significant(cells * self.grid.dx / 1000, 12)

    def _place(self, cell: int) -> tuple[str, float]:
        chain = self.grid.chain_of[cell]
        return self.names[chain], self._km(cell - self.grid.cells[chain].start)

    def _signal(self, values: Floats, digits: int) -> float | Schedule:
        values = values.round(digits)
        changes = np.flatnonzero(np.diff(values, prepend=-1))
        if len(changes) == 1:
            return float(values[0])
        return Schedule((self.traffic.times[changes] / HOUR).tolist(), values[changes].tolist())

    def _demand(self, journeys: list[Journey]) -> float | Schedule:
        return self._signal(np.r_[self.traffic.flow(journeys), 0.0], 2)

    def _on_ramp(self, cell: int) -> OnRamp:
        journeys = self.entering[cell]
        place, flow = self._place(cell), self._demand(journeys)
        appearing = self.traffic.flow([journey for journey in journeys if not journey.on_ramp])
        if not (ramps := {journey.on_ramp for journey in journeys} - {()}):
            every = math.ceil(appearing.sum() * self.traffic.interval / HOUR)
            return OnRamp(place, flow, storage=every)  # they wait as in SUMO, and block nothing
        lanes = sum(edge.lanes or 1 for edge in {ramp[-1] for ramp in ramps})
        room = sum(e.length * (e.lanes or 1) for e in {edge for ramp in ramps for edge in ramp})
        return OnRamp(
            place,
            flow,
            metered=True,
            capacity=math.floor(lanes * self.flux.capacity + 0.01) + math.ceil(appearing.max()),
            storage=max(_LEAST_STORAGE, round(room / 1000 * self.flux.u_max)),
        )

    def _off_ramp(self, cell: int) -> OffRamp:
        share = self._signal(self.traffic.share(cell).clip(max=_MOST_LEAVING), 4)
        return OffRamp(self._place(self.grid.following(cell)), share)

    def _links(self) -> tuple[list[Link], dict[str, tuple[float, float]]]:
        def start(chain: Chain) -> tuple[Chain, bool]:
            """A node is told by a chain, and whether it lies at its end."""
            return (chain.before[0], True) if chain.after_fork else (chain, False)

        def end(chain: Chain) -> tuple[Chain, bool]:
            return start(chain.after[0]) if chain.after else (chain, True)

        keys = dict.fromkeys(key for c in self.grid.cells for key in (start(c), end(c)))
        spots = [c.edges[-1].end if at_end else c.edges[0].start for c, at_end in keys]
        nodes = dict(zip(keys, unique([spot.name for spot in spots]), strict=True))
        links = []
        for chain, cells in self.grid.cells.items():
            lanes = lanes_along(self.grid.lanes[cells.start : cells.stop], self.grid.dx / 1000)
            fields: dict[str, Any] = {"lanes": lanes}
            if not chain.before:
                fields["demand"] = self._demand(self.entering.get(cells[0], []))
            if chain.after_fork and chain is chain.before[0].after[1]:
                fork = self.grid.cells[chain.before[0]][-1]
                fields["share"] = self._signal(self.traffic.share(fork), 4)
            if chain.speed * KMH < _NO_LIMIT * self.flux.derivative(0.0):
                fields["speed_limit"] = round(chain.speed * KMH, 1)
            ends = nodes[start(chain)], nodes[end(chain)]
            links.append(Link(self.names[chain], *ends, self._km(len(cells)), **fields))
        places = [(round(spot.x / 1000, 4), round(spot.y / 1000, 4)) for spot in spots]
        return links, dict(zip(nodes.values(), places, strict=True))

    def _with_meters(self, links: list[Link], report: Report) -> list[Link]:
        """The lesser link of each merge, or else each source."""

        def rank(chain: Chain) -> tuple[bool, int]:
            return chain.edges[-1] in self.motorway.mainline, chain.edges[-1].lanes

        chains = [min(c.before[::-1], key=rank) for c in self.grid.cells if len(c.before) == 2]
        chains = chains or [chain for chain in self.grid.cells if not chain.before]
        names = {self.names[chain] for chain in chains} or {links[0].name}
        report.notes.add(
            "assumed",
            f"No on-ramp has traffic, so for something to control, the end of "
            f"{counted(len(names), 'link')} is metered: {some(names)}.",
        )
        return [replace(link, metered=link.name in names) for link in links]

    def _episodes(self, report: Report) -> dict[str, Any]:
        first, last = self.traffic.times[[0, -1]].tolist()
        if last - first <= _LONGEST_WHOLE:
            report.assumed.append("Every episode is all of this traffic, from an empty road.")
            return {"starts": [first / HOUR], "horizon": (last - first) / HOUR}
        starts = [*np.arange(first, last - _EPISODE, _START_EVERY), last - _EPISODE]
        report.assumed.append(
            f"An episode is {_EPISODE / HOUR:g} h of this traffic, from an empty road at one of "
            f"{len(starts):,} times."
        )
        return {"starts": [start / HOUR for start in starts], "horizon": _EPISODE / HOUR}

    def _comments(self) -> dict[str, str | list[str]]:
        comments: dict[str, str | list[str]] = {
            "links.demand": "[time_s, veh/h]",
            "ramps.flow": "[time_s, veh/h]",
            "ramps.storage": "vehicles",
        }
        for index, chain in enumerate(self.grid.cells):
            ends = dict.fromkeys(edge.name for edge in (chain.edges[0], chain.edges[-1]))
            told = f"{chain.length:,.0f} m in SUMO: {' to '.join(ends)}"
            comments[f"links[{index}]"] = told if chain.length else "inside a larger junction"
        on, off = self.ramp_edges().values()
        for index, edges in enumerate([*on, *off]):
            names = ", ".join(sorted(edge.name for edge in edges))
            comments[f"ramps[{index}]"] = (
                f"SUMO's {names}" if edges else "trips that begin or end here"
            )
        return comments


def lanes_along(lanes: Sequence[float], dx: float) -> float | list[tuple[float, float]]:
    """Those of a link's cells, as it takes them."""
    changes = np.flatnonzero(np.diff(lanes, prepend=0)).tolist()
    pairs = [(significant(cell * dx, 12), lanes[cell]) for cell in changes]
    return pairs if len(pairs) > 1 else lanes[0]


def _bounded(scenario: Scenario, report: Report) -> Scenario:
    bound, shield, reason, _ = choose_bound(scenario)
    report.assumed.append(
        f"The bound of the {shield} shield is an RMS density of {bound:g} veh/km a lane ({reason})."
    )
    return with_bound(scenario, bound, default_shield=shield)


def _report_traffic(scenario: Scenario, report: Report) -> None:
    """All of it, as one episode."""
    first, last = scenario.starts[0], scenario.starts[-1] + scenario.horizon
    day = try_open(scenario.override(starts=[first], horizon=last - first))
    (spent,), (cost,), (unfinished,) = day.time_spent, day.time_cost, day.unfinished
    report.traffic.append(f"With open meters they spend {spent:,.0f} veh·h.")
    if round(cost) > round(spent):
        report.traffic.append(
            f"Their time cost, which show and evaluate print, is {cost:,.0f} veh·h: it "
            "adds a price for queues that outgrow their ramps."
        )
    if unfinished >= _FEW_VEHICLES:
        report.traffic.append(
            f"When the episode ends, {unfinished:,.0f} are still on the road or in its queues."
        )
