"""The transpose of the scheme's Jacobian, which gives a gradient through the plant in one pass."""

from lwr_gym.arrays import Floats
from lwr_gym.flux.kernel import CAPACITY, CRITICAL, flows, slopes
from lwr_gym.jit import kernel
from lwr_gym.plant.junction_adjoint_kernel import (
    BY_SPEED,
    pull_back_face,
    pull_back_junction,
    pull_back_reach,
)
from lwr_gym.plant.junction_kernel import NONE
from lwr_gym.plant.kernel import (
    AHEAD,
    BEHIND,
    FLOWS,
    GODUNOV,
    LEFT,
    RIGHT,
    SPEEDS,
    Plant,
    copy,
    run,
    set_ghosts,
)
from lwr_gym.plant.node_kernel import FREE, set_limits
from lwr_gym.plant.rule_kernel import enforce, pull_back_rules


@kernel(inline=True)
def _pull_back_plain(plant: Plant, u: Floats, adjoint: Floats) -> None:
    """Write each face's gradient by the cell BEHIND it, and by the cell AHEAD."""
    flux, last, work = plant.flux, plant.cells + 1, plant.work
    critical, capacity = flux[CRITICAL], flux[CAPACITY]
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


@kernel(inline=True)
def _pull_back_substep(
    plant: Plant, state: Floats, inputs: Floats, adjoint: Floats, by_inputs: Floats
) -> None:
    last, by_behind, by_ahead = plant.cells + 1, plant.work[BEHIND], plant.work[AHEAD]
    if plant.uses_nodes:
        for face in range(last):
            pull_back_face(plant, face, state, adjoint)
    else:
        _pull_back_plain(plant, state[: last + 1], adjoint)
    for junction in plant.junctions:
        pull_back_junction(plant, junction, state, inputs, adjoint, by_inputs)
    for junction in plant.junctions:
        pull_back_reach(plant, junction, adjoint)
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
    if plant.ruled:
        enforce(plant, u, inputs)
    for sub in range(plant.substeps):
        set_ghosts(plant, u, inputs)
        copy(u, history[sub])
        run(plant, u, inputs, u, 1)


@kernel(entry=False)
def pull_back(
    plant: Plant, history: Floats, inputs: Floats, adjoint: Floats, by_inputs: Floats
) -> None:
    """Turn a gradient by the state after a recorded step into the gradient by the state before.

    `by_inputs` receives the gradient by the ghost densities, the meters, the signs, the flows that
    arrive and the off-ramps' shares. The ghosts' entries of `adjoint` must be 0.
    Rusanov's wave speeds count as constants.
    """
    for index in range(len(by_inputs)):
        by_inputs[index] = 0.0
    set_limits(plant.flux, plant.zones, inputs, plant.work)
    for zone in plant.zones:
        for place in range(zone.first, zone.stop):
            plant.work[BY_SPEED, place] = 0.0
    for sub in range(plant.substeps - 1, -1, -1):
        _pull_back_substep(plant, history[sub], inputs, adjoint, by_inputs)
    if plant.ruled:
        pull_back_rules(plant, history[0], inputs, adjoint, by_inputs)
    for zone in plant.zones:
        if zone.sign != NONE and inputs[zone.sign] < zone.top:
            for place in range(zone.first, zone.stop):
                by_inputs[zone.sign] += plant.work[BY_SPEED, place]
