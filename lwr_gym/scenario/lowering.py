"""From a scenario to the arrays and numbers that the kernels take."""

import math

import numpy as np

from lwr_gym.arrays import Floats, Integers
from lwr_gym.flux.kernel import scaled
from lwr_gym.plant.grid import build_plant, new_scratch
from lwr_gym.plant.kernel import Plant
from lwr_gym.plant.node_kernel import EMPTIEST, FREE, FULLEST
from lwr_gym.plant.rule_kernel import LIMIT
from lwr_gym.scenario.description import Scenario
from lwr_gym.scenario.disturbances import signal_range
from lwr_gym.scenario.junctions import junctions_of, zones_of
from lwr_gym.scenario.kernel import WEIGHTS, Task
from lwr_gym.scenario.keywords import Input
from lwr_gym.scenario.rules import limit_varies, lowest_limit, rate_inputs, source_of


def lower(scenario: Scenario, refine: int = 1, haste: float = 1.0) -> tuple[Plant, Task]:
    """On a grid `refine` times as fine, with substeps that suit a flux `haste` times as fast."""
    plant = build_plant(
        scenario.flux,
        scenario.scheme,
        scenario.cells * refine,
        scenario.dx / refine,
        scenario.control_interval,
        np.repeat(scenario.cell_lanes, refine),
        junctions_of(scenario, refine),
        haste,
        zones_of(scenario, refine),
        scenario.needs_nodes,
    )
    own = len(scenario.controls) - len(scenario.controlled)
    extremes, varying = [*map(_extremes, scenario.inputs), *[(0.0, 0.0)] * own], [*scenario.varying]
    announced = [getattr(scenario.inputs[i].signal, "announced", 0) for i in varying]
    for ramp, rate in rate_inputs(scenario):
        extremes += [(0.0, 0.0), (lowest_limit(ramp), 0.0)]
        if limit_varies(ramp):
            varying.append(rate + LIMIT)
            announced.append(0)
            # Past the preview the shield writes this queue off, which could still feed min_rate.
            source = source_of(scenario, ramp)
            extremes[source] = max(extremes[source][0], ramp.min_rate), 0.0
    bounds, mildest = np.array(extremes).T.copy()
    worth = scenario.flux.u_max / scenario.control_limits[:, 1]
    profile = not isinstance(scenario.u_star, float)
    target, stretches = np.zeros(0), np.zeros((0, WEIGHTS))
    if profile or scenario.lanes or scenario.barriers:
        target = np.repeat(scenario.target, refine)
        bounded = scenario.bounded_stretches
        spans, weights = scenario.cover([(part.start, part.end) for part in bounded], refine)
        stretches = np.column_stack([1 + spans, [part.u_bar**2 for part in bounded], weights])
    return plant, Task(
        u_star=math.nan if profile else scenario.u_star,
        u_bar=scenario.u_bar,
        steps=scenario.steps,
        preview=scenario.preview,
        time_spent=scenario.objective == "time_spent",
        target=target,
        stretches=stretches,
        controls=np.array(scenario.controls, dtype=np.int64),
        bounds=bounds,
        varying=np.array(varying, dtype=np.int64),
        inputs=bounds.copy(),
        levers=np.array([scenario.backup, worth]),
        foresight=np.array([mildest[varying], announced], dtype=np.float64),
        incidents=len(scenario.incidents),
        rows=len(scenario.varying),
    )


def lower_models(scenario: Scenario) -> tuple[Plant, Task, Floats]:
    """As `lower` with the largest drops, and the fluxes that a shield reckons with: a row for each
    extreme."""
    corners = scenario.spread._models
    plant, task = lower(scenario, haste=max(corners)[0])
    plant.junctions["drop"][bottleneck_rows(scenario, plant)] = scenario.drop_ranges[:, 1]
    fluxes = [plant.flux if corner == (1, 1) else scaled(plant.flux, *corner) for corner in corners]
    return plant, task, np.array(fluxes)


def bottleneck_rows(scenario: Scenario, plant: Plant) -> Integers:
    """Those of the plant's junctions, in the order of the scenario's bottlenecks."""
    rows = {
        int(plant.junctions["face"][row]): row for row in np.flatnonzero(plant.junctions["reach"])
    }
    refine = plant.cells // scenario.cells
    return np.array([rows[refine * scenario.face_of(n)] for n in scenario.bottlenecks], np.int64)


def inputs_with(task: Task, varying: Floats) -> Floats:
    """The plant's inputs, with the values along the last axis for the signals that vary.

    Those of the queues' limits may be left out.
    """
    inputs = np.empty((*varying.shape[:-1], len(task.bounds)))
    inputs[:] = task.bounds
    inputs[..., task.varying[: varying.shape[-1]]] = varying
    return inputs


def inputs_at(task: Task, signals: Floats, steps: Integers, settings: Floats) -> Floats:
    """The plant's inputs, by road: each road's `signals` in its step, and its `settings`."""
    inputs = inputs_with(task, signals[np.arange(len(steps)), :, steps])
    inputs[:, task.controls] = settings
    return inputs


def with_own_scratch(plant: Plant, task: Task) -> tuple[Plant, Task]:
    """Copies that another thread can use."""
    # The padding keeps two threads' inputs off one cache line.
    inputs = np.zeros(len(task.inputs) + 32)[16:-16]
    inputs[:] = task.inputs
    own = plant._replace(work=new_scratch(plant), junctions=plant.junctions.copy())
    return own, task._replace(inputs=inputs)


def reference_cost(scenario: Scenario) -> float:
    """The objective that costs a reward of −100 over an episode."""
    if scenario.objective == "V":
        return scenario.reference_V
    return scenario.lane_length * scenario.flux.critical_density


def _extremes(given: Input) -> tuple[float, float]:
    """The values that fill the road most, and least. An incident counts only once it is known."""
    if isinstance(given.signal, str):
        return FREE, FREE
    if given.kind == "turn":
        return FULLEST, EMPTIEST
    if given.kind == "lanes":
        return 0.0, 0.0
    least, most = signal_range(given.signal)
    return (least, most) if given.kind == "share" else (most, 0.0)
