"""Random networks and operated corridors, and their dynamics link by link in plain NumPy."""

from itertools import count

import numpy as np
from oracles import FLUXES
from scipy.optimize import brentq

from lwr_gym import (
    Barrier,
    Bottleneck,
    Incident,
    Link,
    OffRamp,
    OnRamp,
    Peak,
    Scenario,
    Schedule,
    SpeedLimit,
)


def _random_graph(rng):
    """Pairs of nodes. Loose ends fork, merge, go on, close a loop, or become exits."""
    names = map(str, count())
    loose, links = [next(names) for _ in range(rng.integers(1, 3))], []
    entries = [next(names) for _ in range(rng.integers(3))]  # merges that a later link will enter
    for entry in entries:
        links.append((loose.pop(0), entry))
        loose.append(entry)
    for kind in rng.integers(3, size=rng.integers(1, 5)):
        node = next(names)
        taken = 2 if kind == 2 and len(loose) > 1 else 1
        links += [(loose.pop(rng.integers(len(loose))), node) for _ in range(taken)]
        loose += [node] * (2 if kind == 1 else 1)
    for entry in entries:
        node = next(names)
        links += [(loose.pop(), node), (node, entry)]
        loose.append(node)
    links += [(node, next(names)) for node in loose]
    return [links[index] for index in rng.permutation(len(links))]


def random_road(rng, network=True, surprises=True, longest=25, **keywords):
    """Short and coarse, with every kind of part, often several on a face, and the bound near the
    initial state."""
    flux = (
        list(FLUXES.values())[rng.integers(len(FLUXES))]
        if rng.integers(3)
        else FLUXES["triangular"]
    )
    dx, steps, speed = (
        rng.uniform(0.3, 3),
        int(rng.integers(0.4 * longest, longest)),
        flux.derivative(0.0),
    )
    interval, capacity = rng.uniform(0.5, 2) * dx / flux.max_wave_speed, flux.capacity

    def schedule(most):
        return Schedule(np.arange(0, steps, 3) * interval, rng.uniform(0, most, -(-steps // 3)))

    def maybe(value, chance=0.5):
        return value if rng.random() < chance else None

    def share(most):
        low, high = np.sort(rng.uniform(0, most, 2))
        peak = Peak(rng.uniform(0, most), (low, high), (0, 5 * interval), interval, 4 * interval)
        return [high, schedule(most), peak][rng.integers(3)]

    graph = _random_graph(rng) if network else [("in", "out")]
    starts, ends = zip(*graph, strict=True)
    links, faces, signs = [], [], []
    for index, (start, end) in enumerate(graph):
        name, cells = f"link {index}", int(rng.integers(1, 5) if network else rng.integers(6, 20))
        lanes = [(face * dx, rng.integers(1, 4)) for face in sorted({0, rng.integers(cells)})]
        forks = starts.count(start) == 2
        links.append(
            Link(
                *(name, start, end, cells * dx, lanes),
                demand=None if start in ends else schedule(lanes[0][1] * capacity),
                share=share(1.0) if forks and starts.index(start) == index else None,
                metered=network and rng.random() < 0.25,
                speed_limit=maybe(speed * rng.uniform(0.4, 1.1), 0.3 * network),
                downstream=None
                if end in starts
                else [None, "free", schedule(0.8)][rng.integers(3)],
            )
        )
        faces += [(name, face) for face in range(forks or start not in ends, cells)]
        if rng.random() < 0.3 or not signs:
            first, stop = np.sort(rng.choice(cells + 1, 2, replace=False))
            signs.append(((name, first * dx), (name, stop * dx), speed * rng.uniform(0.1, 0.39)))

    def place(name, distance):
        return (name, distance) if network else distance

    def some(most, shift=0.0):
        chosen = rng.permutation(len(faces))[: rng.integers(most + 1)]
        return [place(faces[i][0], (faces[i][1] + shift) * dx) for i in chosen]

    ramps = [OffRamp(x, share(0.6)) for x in some(3)]
    for x in some(3, shift=0.4):
        width, metered = capacity * rng.uniform(0.5, 1.5), rng.random() < 0.7
        least = metered * rng.integers(2) * width * rng.uniform(0, 0.3)
        ramps.append(OnRamp(x, schedule(capacity), metered, width, maybe(0.2 * dx), least))
    when = {
        "start": (0, steps * interval),
        "duration": (interval, 8 * interval),
        "probability": 0.8,
    }
    incidents = [
        Incident(x, rng.uniform(0.2, 1), **when, announced=not surprises or rng.random() < 0.5)
        for x in some(2)
    ]
    road = {"links": links, "cell_length": dx}
    if not network:
        (link,) = links
        road = {"domain": (0, link.length), "cells": round(link.length / dx), "lanes": link.lanes}
        road |= {"demand": link.demand, "downstream": link.downstream or 0.0, "side": None}
    cells = round(sum(link.length for link in links) / dx)
    initial = rng.uniform(0, rng.uniform(0.2, 0.9), cells)
    scenario = Scenario(
        **road,
        flux=flux,
        ramps=ramps,
        bottlenecks=[Bottleneck(x, rng.uniform(0, 0.4)) for x in some(2)],
        speed_limits=[SpeedLimit(place(*a), place(*b), lowest) for a, b, lowest in signs],
        incidents=incidents,
        initial=initial,
        u_star=0.2,
        control_interval=interval,
        horizon=steps * interval,
        preview=[1, 4, 30][rng.integers(3)],
        action_mode="density",
    )
    # On every other road the drops read a length, which may reach back over other links.
    necks = scenario.with_reaches(scenario.bottlenecks, dx * (1 + steps / 10))
    scenario = scenario.override(bottlenecks=necks) if cells % 2 else scenario
    first = links[0]
    stretch = place(first.name, 0.0), place(first.name, first.length * rng.uniform(0.3, 1))
    whole = np.sqrt(scenario.cell_lanes @ (initial**2 + 0.03) * dx)
    goals = {"u_bar": whole * rng.uniform(1.1, 1.7)}
    goals["barriers"] = [Barrier(*stretch, np.sqrt(first.length) * rng.uniform(1, 2))]
    return scenario.override(**goals | keywords)


class Reference:
    """A road with an array for each link, and a queue for each source and ramp."""

    def __init__(self, scenario, substeps):
        self.s, self.substeps, self.dx = scenario, substeps, scenario.dx
        whole = scenario.length, scenario.lanes, scenario.demand
        self.links = scenario.links or [
            Link("-", "in", "out", *whole, downstream=scenario.downstream)
        ]
        sizes = [round(link.length / self.dx) for link in self.links]
        cells = np.split(np.array(scenario.initial), np.cumsum(sizes)[:-1])
        self.u = dict(zip((link.name for link in self.links), cells, strict=True))
        self.lanes = {name: np.ones(len(u)) for name, u in self.u.items()}
        for link in self.links:
            for distance, lanes in link.lanes:
                self.lanes[link.name][round(distance / self.dx) :] = lanes
        # By cell: the vehicles that have left it, and the time that all have spent in it.
        self.left, self.spent = ({name: 0 * u for name, u in self.u.items()} for _ in range(2))
        self.queues = {(link.name, 0): 0.0 for link in self.links if link.demand}
        self.queues |= {
            self.face(r.position): 0.0 for r in scenario.on_ramps if r.metered or r.storage
        }

    def face(self, place):
        name, distance = place if self.s.links else ("-", place)
        return name, round(distance / self.dx)

    def order(self, face):
        return list(self.u).index(face[0]), face[1]

    def state(self):
        queues = [self.queues[face] for face in sorted(self.queues, key=self.order)]
        return np.concatenate(list(self.u.values())), np.array(queues)

    def step(self, signals, action):
        """`signals` by their names in the scenario."""
        s, settings = self.s, iter(action)
        meters = sorted((self.face(r.position) for r in s.on_ramps if r.metered), key=self.order)
        meters = {face: next(settings) for face in meters}
        gates = {link.name: next(settings) for link in self.links if link.metered}
        speeds = {k.name: np.full(len(self.u[k.name]), k.speed_limit or 1e9) for k in self.links}
        for sign in sorted(s.speed_limits, key=lambda sign: self.order(self.face(sign.start))):
            (name, first), (_, stop) = self.face(sign.start), self.face(sign.end)
            speeds[name][first:stop] = next(settings)
        peaks = {name: np.array([*map(self.peak, limits)]) for name, limits in speeds.items()}
        for _ in range(self.substeps):
            send, room = {}, {}
            for name, u in self.u.items():
                free, jammed = np.minimum(u, peaks[name]), np.maximum(u, peaks[name])
                send[name] = self.lanes[name] * np.minimum(s.flux(free), speeds[name] * free)
                room[name] = self.lanes[name] * s.flux(jammed)
                if name in gates:
                    send[name][-1] = min(
                        send[name][-1], self.lanes[name][-1] * self.demand(gates[name])
                    )
            self.substep(signals, meters, send, room)

    def peak(self, speed):
        """The density at which min(f(u), speed · u) peaks."""
        flux = self.s.flux
        if speed * flux.critical_density >= flux.capacity:
            return flux.critical_density
        return brentq(lambda u: flux(u) - speed * u, flux.critical_density, flux.u_max, xtol=1e-15)

    def demand(self, density):
        return self.s.flux(min(density, self.s.flux.critical_density))

    def substep(self, signals, meters, send, room):
        s, dt = self.s, self.s.control_interval / self.substeps
        change = {name: np.zeros(len(u)) for name, u in self.u.items()}
        for name, u in self.u.items():
            self.spent[name] += dt * u * self.lanes[name] * self.dx
        for link in self.links:
            name, key = link.name, f"links[{link.name}]." if s.links else ""
            before = [k for k in self.links if k.end == link.start]
            branches = [k for k in self.links if k.start == link.start]
            if not before:
                offered = signals[key + "demand"] + self.queues[name, 0] / dt
                change[name][0] += (entering := min(offered, room[name][0]))
                self.queues[name, 0] = (offered - entering) * dt
            elif len(branches) == 1:
                before.sort(key=lambda k: (k.metered, -self.lanes[k.name][-1]))
                self.pass_on(
                    [(k.name, -1) for k in before], (name, 0), signals, meters, send, room, change
                )
            elif link.share is not None:
                (rest,) = (k.name for k in branches if k is not link)
                turn = signals.get(key + "share", link.share)
                flow = min(
                    send[before[0].name][-1], room[name][0] / turn, room[rest][0] / (1 - turn)
                )
                change[before[0].name][-1] -= flow
                self.left[before[0].name][-1] += dt * flow
                change[name][0] += turn * flow
                change[rest][0] += (1 - turn) * flow
            for cell in range(1, len(self.u[name])):
                self.pass_on([(name, cell - 1)], (name, cell), signals, meters, send, room, change)
            if not any(k.start == link.end for k in self.links):
                beyond = signals.get(key + "downstream", 0.0)
                beyond = self.u[name][-1] if beyond == "free" else beyond
                supply = self.lanes[name][-1] * s.flux(max(beyond, s.flux.critical_density))
                change[name][-1] -= min(send[name][-1], supply)
                self.left[name][-1] += dt * min(send[name][-1], supply)
        for name in self.u:
            self.u[name] = self.u[name] + dt * change[name] / (self.lanes[name] * self.dx)

    def mean_before(self, name, cell, reach):
        """Back along the main road: at a merge the link without a meter, or else the wider."""
        cell, vehicles, room = cell % len(self.u[name]), 0.0, 0.0
        while reach > 1e-9 * self.dx:
            part = min(reach, self.dx) * self.lanes[name][cell]
            vehicles, room, reach = (
                vehicles + part * self.u[name][cell],
                room + part,
                reach - self.dx,
            )
            if (cell := cell - 1) < 0:
                start = next(link.start for link in self.links if link.name == name)
                if not (before := [link for link in self.links if link.end == start]):
                    break
                name = min(before, key=lambda k: (k.metered, -self.lanes[k.name][-1])).name
                cell = len(self.u[name]) - 1
        return vehicles / room

    def pass_on(self, senders, face, signals, meters, send, room, change):
        s, dt, (name, cell) = self.s, self.s.control_interval / self.substeps, face
        demands, lanes = (np.array([of[k][i] for k, i in senders]) for of in (send, self.lanes))
        ahead, capacity, merging, kept = self.lanes[name][cell], s.flux.capacity, 0.0, 1.0
        for index, ramp in enumerate(s.ramps):
            if self.face(ramp.position) != face:
                continue
            if isinstance(ramp, OffRamp):
                kept = 1 - signals.get(f"ramps[{index}]", ramp.share)
                continue
            offered = signals[f"ramps[{index}]"] + self.queues.get(face, 0.0) / dt
            metered = max(1, ramp.capacity / capacity) * self.demand(meters.get(face, np.inf))
            merging = min(offered, ramp.capacity, room[name][cell], max(metered, ramp.min_rate))
            if face in self.queues:
                self.queues[face] = (offered - merging) * dt
        limits = [demands.sum(), (room[name][cell] - merging) / kept]
        for index, incident in enumerate(s.incidents):
            if self.face(incident.position) == face and (closed := signals[f"incidents[{index}]"]):
                limits.append((min(lanes.sum(), ahead) - closed) * capacity / kept)
        for neck in s.bottlenecks:
            if self.face(neck.position) == face:
                crowd = (
                    self.mean_before(*senders[0], neck.reach or self.dx) / s.flux.critical_density
                )
                left = capacity * np.interp(crowd, [1, 1.5], [1, 1 - neck.drop])
                limits += [lanes.sum() * left, max(ahead * left - merging, 0) / kept]
        total = min(limits)
        others = demands.sum() - demands
        flows = np.minimum(demands, np.maximum(total * lanes / lanes.sum(), total - others))
        for (link, index), flow in zip(senders, flows, strict=True):
            change[link][index] -= flow
            self.left[link][index] += dt * flow
        change[name][cell] += total * kept + merging


def signals_at(env, step):
    """What acts on a single env's road during a step, by name."""
    signals = env.scenario.signals
    names = [list(signals)[index] for index in env.scenario.varying]
    return signals | dict(zip(names, env.roads.signals[0, :, step], strict=True))
