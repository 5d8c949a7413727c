"""The dynamics: first-order finite volumes with forward Euler, for one road and one control step.

A road is its cells with a ghost cell at each end. `inputs` holds the left and the right ghost
density (FREE for zero gradient) and then each on-ramp's flow.
"""

from typing import Any, NamedTuple

from lwr_gym.arrays import Floats, Integers
from lwr_gym.flux.kernel import (
    BODY,
    CAPACITY,
    CRITICAL,
    FORM,
    QUADRATIC,
    U_MAX,
    flow,
    flows,
    slopes,
)
from lwr_gym.jit import kernel

LEFT, RIGHT, FIRST_RAMP = range(3)
FREE = -1.0
GODUNOV, RUSANOV = range(2)
# An emptying road decays geometrically into denormal numbers, which are slow. Cut it off first.
VACUUM = 1e-100


class Plant(NamedTuple):
    """A discretised road as the kernels take it."""

    flux: Floats
    scheme: int
    substeps: int
    ratio: float  # substep / cell width
    dx: float
    least_speed: float  # floor of Rusanov's local wave speeds
    ramp_cells: Integers  # counted from the left ghost cell
    work: Floats  # three rows of scratch, each as long as a road


@kernel(inline=True)
def demand(flux: Floats, u: float) -> float:
    return flow(flux, min(u, flux[CRITICAL]))


@kernel(inline=True)
def supply(flux: Floats, u: float) -> float:
    return max(flow(flux, max(u, flux[CRITICAL])), 0.0)


@kernel(inline=True)
def _godunov(flux: Floats, u: Floats, f: Floats, faces: Floats) -> None:
    """Through each face flows the least of the demand behind it and the supply ahead."""
    critical, capacity = flux[CRITICAL], flux[CAPACITY]
    if flux[FORM] == QUADRATIC:
        # A parabola is symmetric: the flow is f of whichever density is further from û.
        c1, c2, u_max = flux[BODY], flux[BODY + 1], flux[U_MAX]
        for i in range(len(u) - 1):
            limiting = min(min(u[i], u_max - u[i + 1]), critical)
            faces[i] = limiting * (c1 + c2 * limiting)
        return
    flows(flux, u, f)
    for i in range(len(u) - 1):
        behind, ahead = f[i], f[i + 1]
        sent = behind if u[i] < critical else capacity
        taken = ahead if u[i + 1] > critical else capacity
        faces[i] = min(sent, taken)


@kernel()
def _rusanov(plant: Plant, u: Floats, faces: Floats) -> None:
    f, speed = plant.work[1], plant.work[2]
    flows(plant.flux, u, f)
    slopes(plant.flux, u, speed)
    for i in range(len(u)):
        speed[i] = max(abs(speed[i]), plant.least_speed)
    for i in range(len(u) - 1):
        faces[i] = (f[i] + f[i + 1] - max(speed[i], speed[i + 1]) * (u[i + 1] - u[i])) / 2


@kernel(inline=True)
def set_ghosts(u: Floats, inputs: Floats) -> None:
    last = len(u) - 1
    u[0] = u[1] if inputs[LEFT] == FREE else inputs[LEFT]
    u[last] = u[last - 1] if inputs[RIGHT] == FREE else inputs[RIGHT]


@kernel(inline=True)
def substep(plant: Plant, u: Floats, inputs: Floats) -> tuple[float, float, float]:
    """Advance `u` in place. Returns the flow in at the left, out at the right, and from ramps."""
    flux, ratio, cells = plant.flux, plant.ratio, len(u) - 2
    faces, merging = plant.work[0], plant.work[2]
    set_ghosts(u, inputs)
    if plant.scheme == GODUNOV:
        _godunov(flux, u, plant.work[1], faces)
    else:
        _rusanov(plant, u, faces)

    # A ramp has priority: the mainline gets what it leaves of the cell's supply.
    merged = 0.0
    for ramp in range(len(plant.ramp_cells)):
        cell = plant.ramp_cells[ramp]
        room = supply(flux, u[cell])
        merging[ramp] = min(inputs[FIRST_RAMP + ramp], room)
        faces[cell - 1] = min(faces[cell - 1], room - merging[ramp])
        merged += merging[ramp]
    for ramp in range(len(plant.ramp_cells)):
        u[plant.ramp_cells[ramp]] += ratio * merging[ramp]

    u_max = flux[U_MAX]
    for i in range(cells):
        updated = u[i + 1] + ratio * (faces[i] - faces[i + 1])
        u[i + 1] = min(updated, u_max) if updated > VACUUM else 0.0  # only rounding is cut
    return faces[0], faces[cells], merged


@kernel(inline=True)
def advance(plant: Plant, u: Floats, inputs: Floats) -> tuple[float, float, float]:
    """One control step. Returns the three flows of `substep`, averaged over it."""
    inflow = outflow = merged = 0.0
    for _ in range(plant.substeps):
        entering, leaving, merging = substep(plant, u, inputs)
        inflow += entering
        outflow += leaving
        merged += merging
    share = 1.0 / plant.substeps
    return inflow * share, outflow * share, merged * share


@kernel(reorder=True)
def functionals(u: Floats, dx: float, u_star: float, u_bar: float) -> tuple[float, float]:
    """V = ½ ∫(u − u*)² dx and B = ū² − ∫u² dx."""
    error = square = 0.0
    for i in range(len(u) - 2):
        error += (u[i + 1] - u_star) * (u[i + 1] - u_star)
        square += u[i + 1] * u[i + 1]
    return error * dx / 2, u_bar * u_bar - square * dx


@kernel(inline=True)
def copy(source: Any, target: Any) -> None:
    # Slice assignment tests for overlap and may allocate.
    for i in range(len(source)):
        target[i] = source[i]


@kernel()
def trajectory(plant: Plant, u: Floats, inputs: Floats, out: Floats) -> None:
    """Advance `u` through one row of `inputs` per step, writing the cells after each."""
    for step in range(len(inputs)):
        advance(plant, u, inputs[step])
        copy(u[1:-1], out[step])
