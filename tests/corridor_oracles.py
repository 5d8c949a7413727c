"""Random corridors, and their dynamics in plain NumPy, in vehicles over all lanes."""

from dataclasses import replace

import numpy as np
from oracles import FLUXES

from lwr_gym import Barrier, Bottleneck, OffRamp, OnRamp, Scenario, Schedule


def random_corridor(rng, drop=True, **keywords):
    """Short and coarse, with every kind of part and none on a face, and the bound near the
    initial state."""
    flux = list(FLUXES.values())[rng.integers(len(FLUXES))]
    cells, steps = int(rng.integers(8, 16)), int(rng.integers(10, 25))
    inlet, dx = rng.uniform(-5, 5), rng.uniform(0.3, 3)
    interval, capacity = rng.uniform(0.5, 2) * dx / flux.max_wave_speed, flux.capacity

    def schedule(most):
        return Schedule(np.arange(0, steps, 3) * interval, rng.uniform(0, most, -(-steps // 3)))

    def near(face):
        return inlet + dx * (face + rng.uniform(-0.49, 0.49))

    faces = rng.permutation(np.arange(1, cells)).tolist()
    changes = map(near, sorted(set(rng.integers(1, cells, 2).tolist())))
    lanes = [(x, rng.integers(1, 5)) for x in [inlet, *changes]]
    merges = [near(faces.pop() + 0.5) for _ in range(3)]
    ramps = [
        OnRamp(merges[0], schedule(capacity), True, capacity * rng.uniform(0.5, 1.5), 0.2 * dx),
        OnRamp(merges[1], schedule(capacity), metered=bool(rng.integers(2))),
        OnRamp(merges[2], schedule(capacity / 3), capacity=capacity / 5, storage=0.1 * dx),
        OffRamp(near(faces.pop()), rng.uniform(0, 0.6)),
        OffRamp(near(faces.pop()), rng.uniform(0, 0.3)),
    ]
    initial = rng.uniform(0, rng.uniform(0.3, 0.9), cells)
    scenario = Scenario(
        flux=flux,
        domain=(inlet, inlet + cells * dx),
        cells=cells,
        lanes=lanes,
        ramps=[ramps[index] for index in rng.permutation(5)],
        bottlenecks=[Bottleneck(near(faces.pop()), rng.uniform(0, 0.5)) for _ in range(2 * drop)],
        side=[None, "left", "right", "both"][rng.integers(4)],
        demand=schedule(lanes[0][1] * capacity) if rng.integers(3) else None,
        upstream=schedule(0.6 * flux.critical_density),
        downstream=["free", 0.0, schedule(0.8)][rng.integers(3)],
        initial=initial,
        u_star=rng.uniform(0, 0.5, cells),
        control_interval=interval,
        horizon=steps * interval,
        preview=[1, 4, 30][rng.integers(3)],
        action_mode="density",
    )
    # Every other road's first drop reads a length, which mostly cuts a cell.
    if drop and cells % 2:
        first, second = scenario.bottlenecks
        reach = min(first.position - inlet, dx * (1 + steps / 10))
        scenario = scenario.override(bottlenecks=[replace(first, reach=reach), second])
    start, length = inlet + dx * rng.uniform(0, cells - 4), dx * rng.uniform(0.5, 4)
    inside = integral(scenario, initial**2, start, start + length)
    stretch = Barrier(start, start + length, np.sqrt(inside + length / 3) * 1.3)
    whole = np.sqrt(integral(scenario, initial**2, *scenario.domain))
    goals = {"u_bar": whole * rng.uniform(1.1, 1.6), "barriers": [stretch]}
    return scenario.override(**goals | keywords)


def faces_of(scenario, refine=1):
    return np.linspace(*scenario.domain, scenario.cells * refine + 1)


def lanes_of(scenario):
    """A cell has the lanes of its middle."""
    faces = faces_of(scenario)
    middles, lanes = (faces[1:] + faces[:-1]) / 2, np.ones(scenario.cells)
    for position, count in scenario.lanes:
        lanes[middles > position] = count
    return lanes


def integral(scenario, values, start, end):
    """Over all lanes, of one value for each cell of the scenario's grid or a finer one."""
    refine = len(values) // scenario.cells
    faces = faces_of(scenario, refine)
    running = np.r_[0, np.cumsum(lanes_of(scenario).repeat(refine) * values * np.diff(faces))]
    return np.interp(end, faces, running) - np.interp(start, faces, running)


def true_reading(scenario, sensors, density):
    """What the sensors report without any error."""
    if sensors.positions is not None:
        return density[np.searchsorted(faces_of(scenario)[1:-1], sensors.positions, "right")]
    edges = np.linspace(*scenario.domain, (sensors.sections or scenario.cells) + 1)
    vehicles, room = (integral(scenario, u, edges[:-1], edges[1:]) for u in (density, density**0))
    return vehicles / room


def margins(scenario, density):
    """B/ū² of the whole road, and of each barrier."""
    stretches = [(*scenario.domain, scenario.u_bar)]
    stretches += [(barrier.start, barrier.end, barrier.u_bar) for barrier in scenario.barriers]
    start, end, u_bar = np.transpose(stretches)
    return 1 - integral(scenario, density**2, start, end) / u_bar**2


def value_at(signal, time):
    if not isinstance(signal, Schedule):
        return signal
    return [value for at, value in zip(signal.times, signal.values, strict=True) if at <= time][-1]


def corridor_step(scenario, substeps, u, queues, step, action, counts=None):
    """The cells and the queues after one control step. It adds to `counts` the vehicles that
    leave each cell, and the time that they spend in it."""
    flux, critical, lanes = scenario.flux, scenario.flux.critical_density, lanes_of(scenario)
    faces, (inlet, outlet) = faces_of(scenario), scenario.domain
    dt, time = scenario.control_interval / substeps, (step + 0.01) * scenario.control_interval
    densities, queues = dict(zip(scenario.control_positions, action, strict=True)), queues.copy()
    left = densities.get(inlet, value_at(scenario.upstream, time))
    right = densities.get(outlet, value_at(scenario.downstream, time))
    for _ in range(substeps):
        ghost = u[-1] if right == "free" else right
        send = np.r_[lanes[0], lanes] * flux(np.minimum(np.r_[left, u], critical))
        room = np.r_[lanes, lanes[-1]] * flux(np.maximum(np.r_[u, ghost], critical))
        kept, merging = np.ones(len(send)), np.zeros(len(send))
        if scenario.demand is not None:
            waiting = value_at(scenario.demand, time) + queues[0] / dt
            send[0] = min(waiting, send[0]) if inlet in densities else waiting
        for ramp in scenario.ramps:
            if isinstance(ramp, OffRamp):
                kept[np.abs(faces - ramp.position).argmin()] = 1 - ramp.share
                continue
            face = np.flatnonzero(faces <= ramp.position)[-1]
            queue = scenario.queues.index(ramp) if ramp in scenario.queues else None
            arriving = value_at(ramp.flow, time)
            limits = [room[face], ramp.capacity or np.inf]
            limits.append(arriving + (0 if queue is None else queues[queue] / dt))
            if ramp.metered:
                width = max(1, (ramp.capacity or 0) / flux.capacity)
                limits.append(width * flux(min(densities[ramp.position], critical)))
            merging[face] = min(limits)
            if queue is not None:
                queues[queue] += dt * (arriving - merging[face])
        sent = np.minimum(send, (room - merging) / kept)
        for bottleneck in scenario.bottlenecks:
            face = np.abs(faces - bottleneck.position).argmin()
            start = max(faces[face] - (bottleneck.reach or scenario.dx), inlet)
            crowd = integral(scenario, u, start, faces[face]) / integral(
                scenario, u**0, start, faces[face]
            )
            left_over = np.interp(crowd, [critical, 1.5 * critical], [1, 1 - bottleneck.drop])
            sent[face] = min(
                sent[face], lanes[face - 1 : face + 1].min() * flux.capacity * left_over
            )
        if scenario.demand is not None:
            queues[0] += dt * (value_at(scenario.demand, time) - sent[0])
        if counts is not None:
            counts += dt * np.array([sent[1:], u * lanes * np.diff(faces)])
        u = u + dt * ((sent * kept + merging)[:-1] - sent[1:]) / (lanes * np.diff(faces))
    return u, queues
