"""The transpose of one substep's Jacobian, which gives a planner its gradient in one pass."""

from lwr_gym.arrays import Floats
from lwr_gym.flux.kernel import CAPACITY, CRITICAL, flows, slopes
from lwr_gym.jit import kernel
from lwr_gym.plant.kernel import FIRST_RAMP, FREE, GODUNOV, LEFT, RIGHT, Plant


@kernel()
def pull_back(
    plant: Plant, u: Floats, inputs: Floats, adjoint: Floats, work: Floats
) -> tuple[float, float]:
    """Turn a gradient by the cells after a substep into the gradient by the cells `u` before it.

    Returns the gradient by the two ghost densities. `work` is five rows of scratch. Rusanov's
    wave speeds count as constants.
    """
    flux, last = plant.flux, len(u) - 1
    critical, capacity = flux[CRITICAL], flux[CAPACITY]
    f, speed, room, by_behind, by_ahead = work[0], work[1], work[2], work[3], work[4]
    slopes(flux, u, speed)
    if plant.scheme == GODUNOV:
        flows(flux, u, f)
        for i in range(len(u)):
            congested = f[i]
            room[i] = congested if u[i] > critical else capacity
        for ramp in range(len(plant.ramp_cells)):
            room[plant.ramp_cells[ramp]] -= inputs[FIRST_RAMP + ramp]
        for i in range(last):
            free, forward, backward = f[i], max(speed[i], 0.0), min(speed[i + 1], 0.0)
            by_demand = (free if u[i] < critical else capacity) <= room[i + 1]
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
    for ramp in range(len(plant.ramp_cells)):
        cell = plant.ramp_cells[ramp]
        if room[cell] < 0:  # the ramp takes the whole supply, and the cell behind sends nothing
            by_ahead[cell - 1] = plant.ratio * adjoint[cell] * min(speed[cell], 0.0)
    for i in range(last - 1):
        adjoint[i + 1] += by_ahead[i] + by_behind[i + 1]

    if inputs[LEFT] == FREE:
        adjoint[1] += by_behind[0]
    if inputs[RIGHT] == FREE:
        adjoint[last - 1] += by_ahead[last - 1]
    return by_behind[0], by_ahead[last - 1]
