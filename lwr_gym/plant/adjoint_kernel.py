"""The transpose of the scheme's Jacobian, which gives a gradient through the plant in one pass."""

from typing import Any

from lwr_gym.arrays import Floats
from lwr_gym.flux.kernel import CAPACITY, CRITICAL, flows, slope, slopes
from lwr_gym.jit import kernel
from lwr_gym.plant.junction_kernel import DROP_SPAN, NONE, demand, dropped_capacity, offers, supply
from lwr_gym.plant.kernel import (
    AHEAD,
    BEHIND,
    FLOWS,
    FREE,
    GODUNOV,
    LEFT,
    RIGHT,
    SPEEDS,
    Plant,
    copy,
    run,
    set_ghosts,
)


@kernel(inline=True)
def _pull_back_junction(
    plant: Plant, junction: Any, u: Floats, inputs: Floats, adjoint: Floats, by_inputs: Floats
) -> tuple[float, float]:
    """Adds to the gradients by its queue and meter; returns those by the cells beside it."""
    flux, face, dt = plant.flux, int(junction.face), plant.ratio * plant.dx
    behind, ahead, critical = u[face], u[face + 1], flux[CRITICAL]
    room, merging = junction.ahead * supply(flux, ahead), 0.0
    waiting = metered = 0.0
    if junction.source != NONE:
        waiting, metered = offers(flux, junction, u, inputs, dt)
        merging = min(min(waiting, metered), min(junction.capacity, room))

    by_merging = plant.ratio * junction.per_lane_ahead * adjoint[face + 1]
    by_behind = by_room = 0.0
    if not junction.inlet:
        kept = 1 - junction.share
        by_passed = by_merging - plant.ratio * junction.per_lane_behind * adjoint[face] / kept
        sent = kept * junction.behind * demand(flux, behind)
        dropped = junction.drop > 0 and behind > critical
        if dropped and dropped_capacity(flux, junction, behind) < min(sent, room):
            if behind < (1 + DROP_SPAN) * critical:
                full = min(junction.behind, junction.ahead) * flux[CAPACITY]
                by_behind = -by_passed * full * junction.drop / (DROP_SPAN * critical)
        elif sent <= room - merging:
            by_behind = by_passed * kept * junction.behind * max(slope(flux, behind), 0.0)
        else:
            by_room, by_merging = by_passed, by_merging - by_passed

    if junction.source != NONE:
        if junction.queue != NONE:
            by_merging -= dt * adjoint[junction.queue]
        if merging == room:
            by_room += by_merging
        elif merging == metered:
            opening = max(slope(flux, inputs[junction.meter]), 0.0)
            by_inputs[junction.meter] += by_merging * junction.meter_lanes * opening
        elif merging == waiting and junction.queue != NONE:
            adjoint[junction.queue] += by_merging / dt
    return by_behind, by_room * junction.ahead * min(slope(flux, ahead), 0.0)


@kernel(inline=True)
def _pull_back_substep(
    plant: Plant, state: Floats, inputs: Floats, adjoint: Floats, by_inputs: Floats
) -> None:
    flux, last, work = plant.flux, plant.cells + 1, plant.work
    critical, capacity, u = flux[CRITICAL], flux[CAPACITY], state[: last + 1]
    f, speed, by_behind, by_ahead = work[FLOWS], work[SPEEDS], work[BEHIND], work[AHEAD]
    slopes(flux, u, speed)
    if plant.scheme == GODUNOV:
        flows(flux, u, f)
        for i in range(last):
            free, congested = f[i], f[i + 1]
            forward, backward = max(speed[i], 0.0), min(speed[i + 1], 0.0)
            sent = free if u[i] < critical else capacity
            by_demand = sent <= (congested if u[i + 1] > critical else capacity)
            by_behind[i] = forward if by_demand else 0.0
            by_ahead[i] = 0.0 if by_demand else backward
    else:
        for i in range(last):
            viscosity = max(abs(speed[i]), abs(speed[i + 1]), plant.least_speed)
            by_behind[i], by_ahead[i] = (speed[i] + viscosity) / 2, (speed[i + 1] - viscosity) / 2

    for i in range(last):
        worth = plant.ratio * (adjoint[i + 1] - adjoint[i])
        by_behind[i] *= worth
        by_ahead[i] *= worth
    for junction in plant.junctions:
        by_behind[junction.face], by_ahead[junction.face] = _pull_back_junction(
            plant, junction, state, inputs, adjoint, by_inputs
        )
    for i in range(last - 1):
        adjoint[i + 1] += by_ahead[i] + by_behind[i + 1]

    if inputs[LEFT] == FREE:
        adjoint[1] += by_behind[0]
    if inputs[RIGHT] == FREE:
        adjoint[last - 1] += by_ahead[last - 1]
    by_inputs[LEFT] += by_behind[0]
    by_inputs[RIGHT] += by_ahead[last - 1]


@kernel(entry=False)
def record(plant: Plant, u: Floats, inputs: Floats, history: Floats) -> None:
    """Advance `u` by one control step, and keep the state before each substep in `history`."""
    for sub in range(plant.substeps):
        set_ghosts(plant, u, inputs)
        copy(u, history[sub])
        run(plant, u, inputs, u, 1)


@kernel(entry=False)
def pull_back(
    plant: Plant, history: Floats, inputs: Floats, adjoint: Floats, by_inputs: Floats
) -> None:
    """Turn a gradient by the state after a recorded step into the gradient by the state before.

    `by_inputs` receives the gradient by the ghost densities and the meters. The ghosts' entries of
    `adjoint` must be 0. Rusanov's wave speeds count as constants.
    """
    for index in range(len(by_inputs)):
        by_inputs[index] = 0.0
    for sub in range(plant.substeps - 1, -1, -1):
        _pull_back_substep(plant, history[sub], inputs, adjoint, by_inputs)
