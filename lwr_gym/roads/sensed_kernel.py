"""A step of roads that are known only through sensors: before the true plant moves, and after."""

import math
from typing import Any, NamedTuple

from lwr_gym.arrays import Floats, Integers, Singles
from lwr_gym.flux.kernel import U_MAX
from lwr_gym.jit import frame, kernel
from lwr_gym.plant.junction_kernel import NONE
from lwr_gym.plant.kernel import SPARE, Plant, advance, as_drawn, copy
from lwr_gym.roads.kernel import (
    NOT_FINITE,
    Interface,
    State,
    all_finite,
    decide,
    report_state,
    settle,
    show,
    uniform,
)
from lwr_gym.scenario.kernel import Task, margin
from lwr_gym.shields.belief_kernel import (
    LOWER,
    NOW,
    UPPER,
    Belief,
    Watch,
    commit,
    envelope,
    read,
    weighted_sum,
)

# From the step ONSET, the SENSOR reports GAIN × its reading + OFFSET. NaN there freezes it.
SENSOR, ONSET, GAIN, OFFSET, FAULT_COLUMNS = range(5)


class Sensing(NamedTuple):
    """The sensors, and what they have told, with one row per road."""

    watch: Watch
    spans: Integers  # as those of `watch`, on the true road's grid
    weights: Floats
    error: float
    dropout: float
    belief: Belief
    readings: Floats  # those under way, by step
    faults: Floats


class TrueRoads(NamedTuple):
    """What nobody sees, with one row per road. Its cells may be finer than the scenario's."""

    u: Floats
    inputs: Floats  # of the step under way
    flows: Floats  # during it


@kernel()
def act(
    plant: Plant,
    task: Task,
    guard: Any,
    ranges: Floats,
    state: State,
    watch: Watch,
    belief: Belief,
    inputs: Floats,
    actions: Floats,
    report: Floats,
    first: int,
    stop: int,
) -> int:
    """Decide on the `inputs` of the roads whose episode has not ended."""
    if not all_finite(actions):
        return NOT_FINITE
    known, fixed = plant.work[SPARE + 2], frame((plant, task, guard))
    for road in range(first, stop):
        now, pairs = state.clock[road], belief.pairs[road]
        if now < task.steps:
            lower, upper = pairs[NOW, LOWER], pairs[NOW, UPPER]
            out = report[road]
            decide(plant, task, guard, fixed, ranges, state, road, lower, upper, actions, out)
            copy(task.inputs, inputs[road])
            for row in range(len(task.varying)):
                known[row] = state.signals[road, row, now] if task.preview else math.nan
            commit(plant, task, watch, pairs, belief.past[road], now, known, state.applied[road])
    return 0


@kernel()
def advance_truth(
    fine: Plant,
    fluxes: Floats,
    drops: Floats,
    truth: TrueRoads,
    clock: Any,
    steps: int,
    first: int,
    stop: int,
) -> None:
    for road in range(first, stop):
        if clock[road] < steps:
            plant = as_drawn(fine, fluxes, drops, road)
            flows = advance(plant, truth.u[road], truth.inputs[road])
            for index in range(len(flows)):
                truth.flows[road, index] = flows[index]


@kernel(inline=True, entry=True)
def due(readings: Floats, now: int) -> int:
    """The row of a road's `readings` that arrives in this step: the oldest."""
    return (now + 1) % len(readings)


@kernel(inline=True)
def take_readings(sensing: Sensing, u: Floats, queues: int, road: int, key: Any, now: int) -> None:
    """Measure the true road `u`. The readings arrive `delay` steps later."""
    watch, readings, fault = sensing.watch, sensing.readings[road], sensing.faults[road]
    reading, count = readings[now % len(readings)], len(watch.spans)
    for sensor in range(count):
        first, stop = sensing.spans[sensor, 0], sensing.spans[sensor, 1]
        counter = -2 * (now * count + sensor + 1)  # the agent's noise counts upward
        total, size = weighted_sum(sensing.weights[sensor], u[first:stop])
        error = sensing.error if sensor < count - queues else 0.0
        value = total / size + error * (2 * uniform(key, counter) - 1)
        if watch.faulty and sensor == fault[SENSOR] and now >= fault[ONSET]:
            if math.isnan(fault[OFFSET]):
                fault[OFFSET] = value
            value = fault[GAIN] * value + fault[OFFSET]
        missing = sensing.dropout > 0 and uniform(key, counter + 1) < sensing.dropout
        reading[sensor] = math.nan if missing else value


@kernel(inline=True)
def hold_readings(
    plant: Plant, sensing: Sensing, nearest: Integers, road: int, now: int, shown: Floats
) -> None:
    """Give each place of `shown` what its `nearest` sensor reports now, unless that is missing."""
    readings = sensing.readings[road]
    arrived = readings[due(readings, now)]
    for place in range(len(shown) if now >= sensing.watch.delay else 0):
        if nearest[place] != NONE and not math.isnan(arrived[nearest[place]]):
            most = plant.flux[U_MAX] if place <= plant.cells else math.inf
            shown[place] = min(max(arrived[nearest[place]], 0.0), most)


@kernel()
def show_readings(
    plant: Plant,
    task: Task,
    view: Interface,
    shown: State,
    sensing: Sensing,
    nearest: Integers,
    seen: Singles,
    first: int,
    stop: int,
) -> None:
    """Observe the roads as the sensors tell them, which `shown.u` keeps."""
    for road in range(first, stop):
        hold_readings(plant, sensing, nearest, road, shown.clock[road], shown.u[road])
        show(plant, task, view, shown, road, margin(plant, task, shown.u[road]), seen[road])


@kernel()
def sense(plant: Plant, state: State, sensing: Sensing, u: Floats, road: int) -> None:
    """Measure the true road `u`, take in the reading that is due, and estimate the road."""
    readings, now = sensing.readings[road], state.clock[road]
    take_readings(
        sensing, u, len(state.u[road]) - plant.cells - 2, road, state.noise_keys[road], now
    )
    read(plant, sensing.watch, sensing.belief, road, now, readings[due(readings, now)])

    estimate, upper = state.u[road], plant.work[SPARE + 2]
    envelope(sensing.belief.pairs[road], estimate, upper)
    for place in range(len(estimate)):
        estimate[place] = (estimate[place] + upper[place]) / 2
    for cell in range(plant.cells):
        estimate[cell + 1] = min(estimate[cell + 1], plant.flux[U_MAX])


@kernel()
def conclude(
    plant: Plant,
    task: Task,
    fine: Plant,
    fine_task: Task,
    view: Interface,
    state: State,
    sensing: Sensing,
    truth: TrueRoads,
    seen: Singles,
    report: Floats,
    first: int,
    stop: int,
) -> int:
    """Score the truth and observe the estimate. Returns how many episodes have ended."""
    ended = 0
    for road in range(first, stop):
        if state.clock[road] < task.steps:
            state.clock[road] += 1
            f = truth.flows[road]
            settle(
                fine, fine_task, view, truth.u[road], (f[0], f[1], f[2], f[3], f[4]), report[road]
            )
            sense(plant, state, sensing, truth.u[road], road)
            show(plant, task, view, state, road, margin(plant, task, state.u[road]), seen[road])
        ended += state.clock[road] == task.steps
    return ended


@kernel()
def report_truth(fine: Plant, fine_task: Task, u: Floats, report: Floats) -> None:
    for road in range(len(u)):
        report_state(fine, fine_task, u[road], report[road])
