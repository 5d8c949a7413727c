"""The traffic that wants to pass each narrow place, against what the place can carry.

Demands pass through the shares, and around loops, at the free-flow speed and with nothing holding
them back. Unless the road begins empty, those of the first step have always been there.
"""

from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from lwr_gym import limits
from lwr_gym.arrays import Floats
from lwr_gym.scenario import OffRamp, Scenario
from lwr_gym.scenario.disturbances import signal_range
from lwr_gym.scenario.episode import draw_episode
from lwr_gym.scenario.keywords import Input
from lwr_gym.scenario.names import feeder_names, input_names, part_name, place_name, short

_LEAK = 1e-12  # of the flow at each face, so that a loop without a way out has a solution


class Load(NamedTuple):
    """By episode, when the demand is highest against the capacity. NaN if it never matters."""

    name: str
    demand: Floats
    capacity: Floats

    @property
    def ratio(self) -> Floats:
        return _ratio(self.demand, self.capacity)

    @property
    def worst(self) -> float:
        return float(np.nan_to_num(self.ratio, posinf=np.inf).max())

    @property
    def overloads(self) -> int:
        return int((self.ratio > 1 + 1e-6).sum())


class _Traffic(NamedTuple):
    """Of one episode, with a column for each step."""

    inputs: Floats  # by the scenario's
    joining: Floats  # by cell, from outside
    flows: Floats  # by cell, with those who join


def loads_of(scenario: Scenario, seeds: Sequence[int]) -> list[Load]:
    """The most loaded first. A ramp's own capacity is among them only if a demand exceeds it."""
    limits.check_values(scenario.cells * scenario.steps, "the cells and the horizon")
    road = _Road(scenario)
    peaks = []
    for seed in seeds:
        names, demands, capacities = zip(*road.places(road.traffic(seed)), strict=True)
        demand, capacity = np.array(demands), np.array(capacities)
        worst = np.nan_to_num(_ratio(demand, capacity), nan=-1).argmax(axis=1)
        peaks.append([rows[range(len(names)), worst] for rows in (demand, capacity)])
    loads = [Load(name, *rows) for name, rows in zip(names, np.transpose(peaks), strict=True)]
    ramps = {road.feeders[cell] for cell in scenario.ramp_cells}
    loads = [load for load in loads if load.overloads or load.name not in ramps]
    return sorted(loads, key=lambda load: -round(load.worst, 9))


def _ratio(demand: Floats, capacity: Floats) -> Floats:
    return demand / np.maximum(capacity, limits.SMALLEST)


class _Road:
    def __init__(self, scenario: Scenario) -> None:
        self._scenario, self.feeders = scenario, feeder_names(scenario)
        speeds = (
            [link.speed_limit for link in scenario.network.link_of] if scenario.links else [None]
        )
        by_speed = {speed: scenario.flux._peak(speed)[1] for speed in set(speeds)}
        self._capacity = scenario.cell_lanes * [by_speed[speed] for speed in speeds]
        self._before = [scenario.cells_before(cell) for cell in range(scenario.cells)]
        faces = [(cell, other) for cell, before in enumerate(self._before) for other in before]
        self._takers, self._senders = np.array(faces).T
        self._order, self._has_loop = self._in_driving_order()
        self._lags = self._driving_steps()
        self._index = {given.name: index for index, given in enumerate(scenario.inputs)}
        self._forks = (
            [n.leaving for n in scenario.network.nodes.values() if n.kind == "fork"]
            if scenario.links
            else []
        )
        self._narrows, self._names = self._name_narrows(), input_names(scenario)

    def traffic(self, seed: int) -> _Traffic:
        scenario = self._scenario
        initial, series = draw_episode(scenario, np.random.default_rng(seed))
        inputs = np.full((len(scenario.inputs), scenario.steps), np.nan)  # which a free end stays
        for row, given in zip(inputs, scenario.inputs, strict=True):
            row[:] = given.signal if isinstance(given.signal, float) else np.nan
        for index, values in zip(scenario.varying, series, strict=True):
            inputs[index] = values[: scenario.steps]
        joining = np.zeros((scenario.cells, inputs.shape[1]))
        for row, given in zip(inputs, scenario.inputs, strict=True):
            joining[given.cell] += row if given.kind == "flow" else 0.0
        flows = joining.copy()
        if not scenario.entries and not scenario.links:
            flows[0] += self._inflow(inputs[0], np.ravel(initial)[0])
        kept = self._kept(inputs)
        earlier = np.zeros(scenario.cells)
        if np.any(initial):
            earlier = self._steady(flows[:, 0], kept[:, 0])
        return _Traffic(inputs, joining, self._carried(flows, kept, earlier))

    def _steady(self, entering: Floats, kept: Floats) -> Floats:
        """By cell: its flow, if these demands and shares last for ever."""
        passing, size = (1 - _LEAK) * kept[self._takers], len(entering)
        onward = sparse.csc_matrix((passing, (self._takers, self._senders)), (size, size))
        flows = splu(sparse.identity(size, format="csc") - onward).solve(entering)
        return np.where(flows > entering.sum() / np.sqrt(_LEAK), np.inf, flows)

    def _carried(self, entering: Floats, kept: Floats, earlier: Floats) -> Floats:
        """By cell and step. `earlier` are the flows before the first step."""
        flows, steps = np.repeat(earlier[:, None], entering.shape[1], axis=1), entering.shape[1]
        for _ in range(steps + 1):  # each sweep takes the traffic once more around a loop
            last = flows.copy()
            for cell in self._order:
                sent = np.zeros(steps)
                for other in self._before[cell]:
                    wait = min(self._lags[other], steps)
                    sent[:wait] += earlier[other]
                    sent[wait:] += flows[other, : steps - wait]
                flows[cell] = entering[cell] + kept[cell] * np.where(kept[cell] > 0, sent, 0.0)
            if not self._has_loop or np.allclose(flows, last, rtol=1e-9, atol=0):
                break
        return flows

    def _in_driving_order(self) -> tuple[list[int], bool]:
        """Each cell after those that feed it, as far as loops allow, and whether there is one."""
        order, done, opened, has_loop = [], set[int](), set[int](), False
        pending = list(reversed(range(len(self._before))))
        while pending:
            if (cell := pending[-1]) not in opened:
                opened.add(cell)
                has_loop |= any(c in opened and c not in done for c in self._before[cell])
                pending += [other for other in self._before[cell] if other not in opened]
            elif pending.pop() not in done:
                done.add(cell)
                order.append(cell)
        return order, has_loop

    def _driving_steps(self) -> list[int]:
        """By cell. They are whole, so that peaks keep their height, and add up along the road."""
        scenario, clock, lags = self._scenario, [0.0] * len(self._order), [0] * len(self._order)
        for cell in self._order:
            entered = max((clock[other] for other in self._before[cell]), default=0.0)
            clock[cell] = (
                entered + scenario.dx / scenario.top_speed(cell) / scenario.control_interval
            )
            lags[cell] = round(clock[cell]) - round(entered)
        return lags

    def _inflow(self, upstream: Floats, first: float) -> Any:
        """Of an inlet without a demand."""
        scenario, flux = self._scenario, self._scenario.flux
        if 0 in scenario.controlled:
            return scenario.cell_lanes[0] * flux(scenario.target[0])
        density = np.nan_to_num(upstream, nan=first)
        return scenario.cell_lanes[0] * flux(np.minimum(density, flux.critical_density))

    def _kept(self, inputs: Floats) -> Floats:
        """By cell and step: the share that it gets of what the cells before it send."""
        scenario, kept = self._scenario, np.ones((self._scenario.cells, inputs.shape[1]))

        def share(name: str, signal: Any) -> Any:
            return inputs[self._index[name]] if name in self._index else signal

        for index, ramp in enumerate(scenario.ramps):
            if isinstance(ramp, OffRamp):
                kept[scenario.face_of(ramp)] = 1 - share(f"ramps[{index}]", ramp.share)
        for fork in self._forks:
            turn = share(f"links[{fork[1].name}].share", fork[1].share)
            main, branch = (scenario.network.cells[link.name][0] for link in fork)
            kept[main], kept[branch] = 1 - turn, turn
        return kept

    def places(self, traffic: _Traffic) -> Iterator[tuple[str, Floats, Floats]]:
        """Each one's name, demand and capacity."""
        scenario, flux, (inputs, joining, flows) = self._scenario, self._scenario.flux, traffic
        always = np.ones(flows.shape[1])
        drops = {scenario.face_of(bottleneck) for bottleneck in scenario.bottlenecks}
        for cell, name in self._narrows.items():
            demand, capacity = flows[cell], self._capacity[cell] * always
            if cell in drops:  # the road may widen there
                before = self._before[cell]
                sent, most = flows[before].sum(axis=0), self._capacity[before].sum()
                tighter = sent / most > demand / capacity
                demand, capacity = (
                    np.where(tighter, sent, demand),
                    np.where(tighter, most, capacity),
                )
            yield name, demand, capacity
        for ramp in scenario.on_ramps:
            if most := ramp.capacity or ramp.metered * flux.capacity:
                cell = scenario.face_of(ramp)
                yield self.feeders[cell], joining[cell], most * always
        for row, given, name in zip(inputs, scenario.inputs, self._names, strict=True):
            cell = given.cell
            if given.kind == "lanes":  # an on-ramp joins behind it
                left = (scenario.lanes_through(cell) - row) * flux.capacity
                left = np.minimum(left, self._capacity[cell])
                yield name, flows[cell] - joining[cell], np.where(row > 0, left, np.nan)
            elif given.name.endswith("downstream") and _jams(scenario, given):
                room = flux(np.clip(row, flux.critical_density, flux.u_max)).clip(min=0)
                room = np.minimum(scenario.cell_lanes[cell] * room, self._capacity[cell])
                yield f"jam {name}" if scenario.links else "jam beyond the exit", flows[cell], room

    def _name_narrows(self) -> dict[int, str]:
        """The cells at which the flow may rise, or the capacity falls. A later name is better."""
        scenario = self._scenario
        names = {cell: f"after {self.feeders[cell]}" for cell in scenario.ramp_cells}
        for cell, before in enumerate(self._before):
            link = scenario.network.link_of[cell] if scenario.links else None
            title = short(link.name) if link else ""
            if not before:
                names[cell] = f"source {title}" if link else names.get(cell, "inlet")
            elif len(before) > 1:
                names[cell] = f"merge into {title}"
            elif self._capacity[cell] < self._capacity[before[0]]:
                fewer = scenario.cell_lanes[cell] < scenario.cell_lanes[before[0]]
                names[cell] = f"lane drop at {self._place(cell)}" if fewer else f"limit on {title}"
        for link in (link for fork in self._forks for link in fork):
            names[scenario.network.cells[link.name][0]] = f"branch {short(link.name)}"
        for bottleneck in scenario.bottlenecks:
            names[scenario.face_of(bottleneck)] = part_name(scenario, bottleneck)
        return names

    def _place(self, face: int) -> str:
        place = self._scenario.place_at(face)
        return place_name(self._scenario, place if isinstance(place, tuple) else round(place, 12))


def _jams(scenario: Scenario, beyond: Input) -> bool:
    """Whether the density beyond an exit can hold traffic back."""
    if isinstance(beyond.signal, str) or 1 in scenario.controlled:
        return False
    return signal_range(beyond.signal)[1] > scenario.flux.critical_density
