"""One compiled call does shield, plant, reward and observation for every road."""

import math
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from lwr_gym.arrays import Floats, Integers, Singles
from lwr_gym.flux.kernel import U_MAX
from lwr_gym.flux.lanes_kernel import ENABLED
from lwr_gym.jit import frame, kernel
from lwr_gym.plant import simd_kernel as simd
from lwr_gym.plant.kernel import Flows, Plant, copy, run_framed, sweep_once
from lwr_gym.scenario.kernel import (
    WORTH,
    Task,
    fill_inputs,
    known_incident,
    measure,
    objective,
    occupancy,
)
from lwr_gym.shields.rollout_kernel import Outlook, take_first_step
from lwr_gym.shields.search_kernel import HINTS
from lwr_gym.shields.shield_kernel import CORRECTED, OFF, RESOLUTION, shield

# The columns of a report. The proposed and the applied densities follow, one of each per control;
# on a road with parts, then three more, and each queue.
V_AFTER, B_AFTER, COST, INFLOW, OUTFLOW, RAMP_INFLOW, TURNED_AWAY = range(7)
REWARD, INTERVENED, STATUS, PROPOSED = range(7, 11)
OFF_RAMP_FLOW, VEHICLES, SPILLBACK, QUEUES = range(4)
NOT_FINITE = -1


class Interface(NamedTuple):
    """How actions, observations and rewards relate to the road."""

    # Per control: the action's range, the densities it maps onto, and those that differ in effect.
    ranges: Floats
    edges: Integers  # of the observed sections, in cells
    scales: Floats  # of each previewed signal, and then of each queue
    noise: float
    observe_margin: bool
    objective_weight: float
    violation_weight: float
    step_weight: float


class State(NamedTuple):
    """Everything that changes, with one row per road."""

    u: Floats  # as far as it is known: with sensors, an estimate
    signals: Floats
    clock: Integers
    noise_keys: NDArray[np.uint64]
    applied: Floats
    hints: Floats  # what spares a search: the shield's HINTS, then each incident's `closure`


@kernel(inline=True)
def uniform(key: np.uint64, counter: int) -> float:
    """SplitMix64. Noise from a counter needs no generator, and no road disturbs another's."""
    z = key + np.uint64(counter) * np.uint64(0x9E3779B97F4A7C15)
    z = (z ^ (z >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    z = (z ^ (z >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return (float((z ^ (z >> np.uint64(31))) >> np.uint64(11)) + 0.5) / 2.0**53


@kernel()
def _add_noise(seen: Singles, spread: float, key: np.uint64, now: int) -> None:
    for section in range(len(seen)):
        counter = 2 * (now * len(seen) + section)
        radius = math.sqrt(-2 * math.log(uniform(key, counter)))
        normal = radius * math.cos(2 * math.pi * uniform(key, counter + 1))
        seen[section] = min(max(seen[section] + spread * normal, 0.0), 1.0)


@kernel(inline=True)
def show(
    plant: Plant, task: Task, view: Interface, state: State, road: int, margin: float, seen: Any
) -> None:
    """Write one road's observation."""
    u, now, edges = state.u[road], state.clock[road], view.edges
    per_density, sections = 1 / plant.flux[U_MAX], len(edges) - 1
    if sections == plant.cells:
        packed = sections - sections % simd.WIDTH if ENABLED else 0
        for cell in range(0, packed, simd.WIDTH):
            simd.store(seen, cell, simd.load(u, cell + 1) * per_density)
        for cell in range(max(packed, 0), sections):
            seen[cell] = u[cell + 1] * per_density
    else:
        cells = u[1:]
        for section in range(sections):
            first, stop, total = np.uint64(edges[section]), np.uint64(edges[section + 1]), 0.0
            for place in range(first, stop):
                total += cells[place]
            seen[section] = total * per_density / (stop - first)
    if view.noise > 0:
        _add_noise(seen[:sections], view.noise * per_density, state.noise_keys[road], now)

    rows, queues = task.rows, len(u) - plant.cells - 2
    for queue in range(queues):
        waiting = u[plant.cells + 2 + queue]
        seen[sections + queue] = waiting / (waiting + view.scales[rows + queue])
    for row in range(rows):
        coming = state.signals[road, row, now:]
        shown, scale = seen[sections + queues + row * task.preview :], view.scales[row]
        for ahead in range(task.preview):
            # A flow above capacity enters like capacity, so the cap hides little.
            shown[ahead] = min(coming[ahead] * scale, 1.0)
    for incident in range(task.incidents):
        row, times = rows - task.incidents + incident, sections + queues + rows * task.preview
        closures, from_last = state.hints[road][HINTS:], task.incidents - 1 - incident
        begin, end = known_incident(task, state.signals[road], closures, from_last, now)
        for ahead in range(task.preview if begin == end else 0):
            seen[sections + queues + row * task.preview + ahead] = 0.0
        seen[times + 2 * incident] = min((begin - now) / task.steps, 1.0)
        seen[times + 2 * incident + 1] = min((end - now) / task.steps, 1.0)
    if view.observe_margin:
        seen[np.uint64(len(seen) - 1)] = max(margin, -1.0)


@kernel(inline=True)
def report_state(plant: Plant, task: Task, u: Floats, out: Floats) -> tuple[float, float]:
    """Report on the true road `u`. Returns its V and its margin."""
    V, B, margin = measure(plant, task, u)
    out[V_AFTER], out[B_AFTER], out[COST] = V, B, B < 0
    first = PROPOSED + 2 * len(task.controls)
    if len(out) > first:
        out[first + VEHICLES], out[first + SPILLBACK] = occupancy(plant, u)
        copy(u[plant.cells + 2 :], out[first + QUEUES :])
    return V, margin


@kernel()
def observe(
    plant: Plant, task: Task, view: Interface, state: State, seen: Any, report: Floats
) -> None:
    for road in range(len(state.u)):
        margin = report_state(plant, task, state.u[road], report[road])[1]
        show(plant, task, view, state, road, margin, seen[road])


@kernel(inline=True)
def to_density(ranges: Floats, entry: int, action: float) -> float:
    least, most, low, high = ranges[entry, 0], ranges[entry, 1], ranges[entry, 2], ranges[entry, 3]
    # In density mode the slope is exactly 1, and the action arrives unrounded.
    return min(max(low + (action - least) * ((high - low) / (most - least)), low), high)


@kernel(inline=True)
def all_finite(actions: Floats) -> bool:
    finite = True
    for action in actions:
        finite &= math.isfinite(action)
    return finite


@kernel(inline=True)
def decide(
    plant: Plant,
    task: Task,
    guard: Any,
    fixed: Any,
    ranges: Floats,
    state: State,
    road: int,
    lower: Floats,
    upper: Floats,
    actions: Floats,
    out: Floats,
) -> None:
    """Pass one road's action by the `guard`, if there is one, and fill `task.inputs` for the step.

    `fixed` is the frame of the first three. The report's reward is left at the penalty for the
    correction.
    """
    width, now, signals = len(task.controls), state.clock[road], state.signals[road]
    proposed, applied = out[PROPOSED : PROPOSED + width], state.applied[road]
    for entry in range(width):
        density = to_density(ranges, entry, actions[np.uint64(road * width + entry)])
        proposed[entry] = applied[entry] = out[np.uint64(PROPOSED + width + entry)] = density
    out[STATUS], out[INTERVENED], out[REWARD] = OFF, False, 0.0
    if guard is not None:
        outlook = Outlook(signals, now, now + task.preview, now, task.steps, proposed, 0)
        out[STATUS] = shield(guard, fixed, outlook, lower, upper, state.hints[road], applied)
        for entry in range(width):
            change = abs(applied[entry] - proposed[entry]) * task.levers[WORTH, entry]
            if change > RESOLUTION * plant.flux[U_MAX]:
                out[INTERVENED] = True
            low, high = ranges[entry, 4], ranges[entry, 5]
            moved = min(max(proposed[entry], low), high) - min(max(applied[entry], low), high)
            out[REWARD] += guard.penalty * abs(moved) / (high - low)
            out[np.uint64(PROPOSED + width + entry)] = applied[entry]
    fill_inputs(task, signals, now, np.True_, applied, 1.0)  # a literal would compile it again


@kernel(inline=True)
def settle(
    plant: Plant, task: Task, view: Interface, u: Floats, flows: Flows, out: Floats
) -> float:
    """Report on a step that has led to the true road `u`. Returns its margin."""
    V, margin = report_state(plant, task, u, out)
    loss = view.objective_weight * objective(plant, task, u, V) + out[REWARD]
    out[REWARD] = -view.step_weight * (loss + view.violation_weight * max(0.0, -margin))
    out[INFLOW], out[OUTFLOW], out[RAMP_INFLOW], exited, turned_away = flows
    # Less than this is rounding.
    out[TURNED_AWAY] = turned_away if turned_away > 1e-12 * out[RAMP_INFLOW] else 0.0
    first = PROPOSED + 2 * len(task.controls)
    if len(out) > first:
        out[first + OFF_RAMP_FLOW] = exited
    return margin


@kernel()
def step(
    plant: Plant,
    task: Task,
    guard: Any,
    one_sweep: Any,
    view: Interface,
    state: State,
    actions: Floats,
    seen: Singles,
    report: Floats,
    first: int,
    stop: int,
) -> int:
    """Step the roads from `first` to before `stop` whose episode has not ended.

    Returns how many of them have ended afterwards. `actions` is flat, road by road. If one is not
    finite, nothing changes. Without a guard, no shield is even compiled. `one_sweep` is None unless
    the plant `is_one_sweep`. Nothing is shown if `seen` has no columns.
    """
    if not all_finite(actions):
        return NOT_FINITE
    ended, fixed, framed = 0, frame((plant, task, guard)), frame((plant,))
    for road in range(max(first, 0), stop):  # so that no index is tested for wrapping around
        if state.clock[road] < task.steps:
            u, known, out = state.u[road], state.u[road : road + 1], report[road]
            decide(plant, task, guard, fixed, view.ranges, state, road, known, known, actions, out)
            if guard is not None and guard.rehearses and out[STATUS] <= CORRECTED:
                flows = take_first_step(plant.work, u)
            elif one_sweep is not None:
                flows = sweep_once(plant, u, task.inputs)
            else:
                flows = run_framed(plant.code, frame((framed, u, task.inputs, u, plant.substeps)))
            state.clock[road] += 1
            margin = settle(plant, task, view, u, flows, out)
            if seen.shape[1]:
                show(plant, task, view, state, road, margin, seen[road])
        ended += state.clock[road] == task.steps
    return ended
