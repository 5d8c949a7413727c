"""A scenario as the kernels take it, and what it asks of a road."""

import math
from typing import Any, NamedTuple

import numpy as np

from lwr_gym.arrays import Floats, Integers
from lwr_gym.flux.kernel import CRITICAL
from lwr_gym.jit import kernel
from lwr_gym.plant.junction_kernel import NONE, crowd, pull_back_crowd
from lwr_gym.plant.kernel import Plant

FIRST, STOP, BOUND, WEIGHTS = range(4)
BACKUP, WORTH = range(2)
MILDEST, ANNOUNCED = range(2)
BEGIN, CHANGE, END, TIMED, CLOSURE = range(5)  # what is kept of a `closure`, and its length
# A vehicle beyond a ramp's storage counts this many times more.
SPILLBACK_WEIGHT = 2.0
_BRINK = 0.9  # of û: from here on, crowding before a bottleneck has a price


class Task(NamedTuple):
    u_star: float
    u_bar: float
    steps: int
    preview: int
    time_spent: bool  # is the objective, in place of V
    # With lanes, a target profile or barriers: u* of each cell, and a row for each stretch, the
    # whole road first. It holds the FIRST and STOP of its places, its BOUND, and their WEIGHTS.
    # Otherwise both are empty, and u_star and u_bar serve.
    target: Floats
    stretches: Floats
    controls: Integers  # the plant input that each entry of an action sets
    bounds: Floats  # the value of each plant input that fills the road most
    varying: Integers  # the plant input that each row of a road's signals feeds
    inputs: Floats  # scratch for the plant's inputs, which always holds the constant ones
    levers: Floats  # by control: its BACKUP, and the density that one unit of it is WORTH
    foresight: Floats  # by row of the signals: its MILDEST value, and whether it is ANNOUNCED
    incidents: int  # how many of the last of these `rows` are those of incidents
    rows: int  # of the scenario's own signals; the limits of queues that vary follow


@kernel(inline=True)
def blend(task: Task, entry: int, setting: float, share: float) -> float:
    if share == 1:
        return setting
    return (1 - share) * task.levers[BACKUP, entry] + share * setting


@kernel(inline=True, entry=True)
def fill_inputs(
    task: Task, signals: Floats, step: int, known: Any, action: Floats, share: float
) -> None:
    """Set `task.inputs` for one step: a share of the way from the backup to the action, and the
    signals if they are `known`, else their bounds."""
    inputs = task.inputs
    for row in range(len(task.varying)):
        index = np.uint64(task.varying[row])
        inputs[index] = signals[row, np.uint64(step)] if known else task.bounds[index]
    for entry in range(len(task.controls)):
        inputs[np.uint64(task.controls[entry])] = blend(task, entry, action[entry], share)


@kernel()
def _time_closure(closed: Floats, times: Floats) -> None:
    begin = 0
    while begin < len(closed) and closed[begin] <= 0:
        begin += 1
    change, end = begin, len(closed)
    while change < end and closed[change] == closed[begin]:
        change += 1
    while end > 0 and closed[end - 1] <= 0:
        end -= 1
    times[BEGIN], times[CHANGE], times[END], times[TIMED] = begin, change, end, True


@kernel(inline=True)
def closure(closed: Floats, closures: Floats, incident: int) -> tuple[int, int, int]:
    """The first step with lanes `closed`, the next with another number, and the one after the last.

    They are looked for once, and kept in `closures`, which must be zeroed when the signals change.
    """
    times = closures[CLOSURE * incident :]
    if not times[TIMED]:
        _time_closure(closed, times)
    return int(times[BEGIN]), int(times[CHANGE]), int(times[END])


@kernel(inline=True)
def known_incident(
    task: Task, signals: Floats, closures: Floats, incident: int, now: int
) -> tuple[int, int]:
    """Its first step from `now` on, and the one after its last. Both are `now` if none is known.

    Incidents are counted from the last of `task.rows`.
    """
    row = task.rows - 1 - incident
    begin, _, end = closure(signals[row], closures, incident)
    if now < end and (task.foresight[ANNOUNCED, row] or begin <= now):
        return max(begin, now), end
    return now, now


@kernel(reorder=True)
def functionals(cells: Floats, dx: float, u_star: float, u_bar: float) -> tuple[float, float]:
    """V = ½ ∫(u − u*)² dx and B = ū² − ∫u² dx of one lane."""
    error = square = 0.0
    for i in range(len(cells)):
        error += (cells[i] - u_star) * (cells[i] - u_star)
        square += cells[i] * cells[i]
    return error * dx / 2, u_bar * u_bar - square * dx


@kernel(reorder=True)
def _squares(cells: Floats) -> float:
    total = 0.0
    for i in range(len(cells)):
        total += cells[i] * cells[i]
    return total


@kernel(reorder=True)
def _weighted_squares(weights: Floats, cells: Floats) -> float:
    total = 0.0
    for i in range(len(cells)):
        total += weights[i] * cells[i] * cells[i]
    return total


@kernel()
def _tightest(stretches: Floats, dx: float, u: Floats) -> tuple[int, float]:
    """The stretch with the least relative margin, and its B."""
    found, lowest, least = 0, math.inf, math.inf
    for row in range(len(stretches)):
        first, stop = int(stretches[row, FIRST]), int(stretches[row, STOP])
        B = stretches[row, BOUND] - dx * _weighted_squares(stretches[row, WEIGHTS:], u[first:stop])
        if B / stretches[row, BOUND] < least:
            found, lowest, least = row, B, B / stretches[row, BOUND]
    return found, lowest


@kernel(inline=True, entry=True)
def margin(plant: Plant, task: Task, u: Floats) -> float:
    """B as a share of its bound ū²."""
    if len(task.stretches):
        row, B = _tightest(task.stretches, plant.dx, u)
        return B / task.stretches[row, BOUND]
    bound = task.u_bar * task.u_bar
    return (bound - _squares(u[1 : plant.cells + 1]) * plant.dx) / bound


@kernel(inline=True)
def measure(plant: Plant, task: Task, u: Floats) -> tuple[float, float, float]:
    """V, B and the `margin`."""
    if not len(task.stretches):
        V, B = functionals(u[1 : plant.cells + 1], plant.dx, task.u_star, task.u_bar)
        return V, B, B / (task.u_bar * task.u_bar)
    V = 0.0
    for cell in range(plant.cells):
        V += plant.lanes[cell + 1] * (u[cell + 1] - task.target[cell]) ** 2
    row, B = _tightest(task.stretches, plant.dx, u)
    return V * plant.dx / 2, B, B / task.stretches[row, BOUND]


@kernel(inline=True)
def occupancy(plant: Plant, u: Floats) -> tuple[float, float]:
    """The vehicles on the road and in queues, and those of them beyond a ramp's storage."""
    vehicles = spillback = 0.0
    for cell in range(plant.cells):
        vehicles += plant.lanes[cell + 1] * u[cell + 1]
    vehicles *= plant.dx
    for junction in plant.junctions:
        if junction.queue != NONE:
            vehicles += u[junction.queue]
            spillback += max(u[junction.queue] - junction.storage, 0.0)
    return vehicles, spillback


@kernel(inline=True)
def objective(plant: Plant, task: Task, u: Floats, V: float) -> float:
    """What the reward counts against a state."""
    if not task.time_spent:
        return V
    vehicles, spillback = occupancy(plant, u)
    return vehicles + SPILLBACK_WEIGHT * spillback


@kernel(entry=False)
def crowding(plant: Plant, u: Floats, weight: float, squared: bool, adjoint: Floats) -> float:
    """The price of nearing a capacity drop. Its gradient is added to `adjoint`.

    It is `weight` · drop · max(0, ρ/û − 0.9), or that excess `squared`, for the density ρ before
    each bottleneck. A breakdown shows its cost long after the action that caused it, and once it is
    complete no small change leads out of it. This price answers at once. No score includes it.
    """
    price, critical, lanes, work = 0.0, plant.flux[CRITICAL], plant.lanes, plant.work
    for junction in plant.junctions:
        if junction.drop > 0:
            reach, sender = junction.reach, junction.sender
            excess = crowd(reach, sender, lanes, work, u) / critical - _BRINK
            if excess > 0:
                rate = weight * junction.drop * (excess if squared else 1.0)
                price += rate * excess
                slope = (2 * rate if squared else rate) / critical
                if reach > 1:
                    pull_back_crowd(reach, sender, lanes, work, slope, adjoint)
                else:
                    adjoint[sender] += slope
    return price


@kernel(entry=False)
def pull_back_goal(
    plant: Plant, task: Task, u: Floats, by_objective: float, by_margin: float, adjoint: Floats
) -> None:
    """Add the gradient of by_objective · objective + by_margin · margin to `adjoint`."""
    lanes, dx = plant.lanes, plant.dx
    if task.time_spent:
        for cell in range(plant.cells):
            adjoint[cell + 1] += by_objective * dx * lanes[cell + 1]
        for junction in plant.junctions:
            if junction.queue != NONE:
                spilling = u[junction.queue] > junction.storage
                adjoint[junction.queue] += by_objective * (1 + SPILLBACK_WEIGHT * spilling)
    else:
        for cell in range(plant.cells):
            target = task.target[cell] if len(task.target) else task.u_star
            adjoint[cell + 1] += by_objective * dx * lanes[cell + 1] * (u[cell + 1] - target)
    if by_margin != 0:
        first, stop, bound, weights = 1, plant.cells + 1, task.u_bar * task.u_bar, lanes[1:]
        if len(task.stretches):
            stretch = task.stretches[_tightest(task.stretches, dx, u)[0]]
            first, stop, bound = int(stretch[FIRST]), int(stretch[STOP]), stretch[BOUND]
            weights = stretch[WEIGHTS:]
        for cell in range(first, stop):
            adjoint[cell] -= by_margin * 2 * dx / bound * weights[cell - first] * u[cell]
