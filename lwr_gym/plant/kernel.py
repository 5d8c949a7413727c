"""The dynamics: first-order finite volumes with forward Euler, for one road and one control step.

A road's state is a ghost cell, its cells, a ghost cell, and then its queues. Densities are per
lane. `inputs` holds the left and the right ghost density (FREE for zero gradient), and then the
flows and the meters' densities that the junctions name.
"""

from typing import Any, NamedTuple

import numba
import numpy as np

from lwr_gym.arrays import Floats
from lwr_gym.flux.kernel import (
    BODY,
    CAPACITY,
    CRITICAL,
    FORM,
    QUADRATIC,
    TRIANGLE,
    U_MAX,
    flows,
    slopes,
)
from lwr_gym.flux.lanes_kernel import ENABLED
from lwr_gym.jit import address, caller, frame, kernel, unframe
from lwr_gym.plant import simd_kernel as simd
from lwr_gym.plant.junction_kernel import NONE, demand, junction_flows, simplified, supply

LEFT, RIGHT, FIRST_RAMP = range(3)
FREE = -1.0
GODUNOV, RUSANOV = range(2)
# An emptying road decays geometrically into denormal numbers, which are slow. Cut it off first.
VACUUM = 1e-100
# Cutting takes a third of a parabola's sweep. It looks up no table, and a cell keeps a tenth of its
# vehicles in a substep, so there the cut can wait.
_SUBSTEPS_PER_CUT = 128
# The plant's own rows of scratch. Those from SPARE on are for whoever calls it.
FACES, FLOWS, SPEEDS, BEHIND, AHEAD, SPARE = range(6)
WORK_ROWS = SPARE + 7

# The flow in at the left, out at the right, in from on-ramps, out by off-ramps, and turned away.
Flows = tuple[float, float, float, float, float]


class Plant(NamedTuple):
    """A discretised road as the kernels take it."""

    flux: Floats
    scheme: int
    cells: int
    substeps: int
    ratio: float  # substep / cell width
    dx: float
    least_speed: float  # floor of Rusanov's local wave speeds
    lanes: Floats  # of each cell, ghosts included
    junctions: np.ndarray  # of junction_kernel.JUNCTION
    work: Floats  # WORK_ROWS rows of scratch, each as long as a state
    code: int = 0  # the address of what `run` runs


# As `run`, given a plant's code and the frame of the arguments.
run_framed = caller(numba.types.UniTuple(numba.float64, 5))


@kernel(inline=True)
def with_flux(plant: Plant, flux: Floats) -> Plant:
    return Plant(flux, *plant[1:])


@kernel(inline=True)
def _face(flux: Any, behind: Any, ahead: Any) -> Any:
    if flux[FORM] == TRIANGLE:
        return min(min(flux[BODY] * behind, flux[CAPACITY]), flux[BODY + 1] * (flux[U_MAX] - ahead))
    # A parabola is symmetric: the flow is f of whichever density is further from û.
    limiting = min(min(behind, flux[CRITICAL]), flux[U_MAX] - ahead)
    return limiting * (flux[BODY] + flux[BODY + 1] * limiting)


@kernel(inline=True)
def _updated(u: Any, change: Any, u_max: float) -> Any:
    return simd.zero_below(min(u + change, u_max), VACUUM)  # only rounding is cut


@kernel(inline=True)
def _sweep_packs(plant: Plant, flux: Any, u: Floats, cut: bool) -> tuple[float, float]:
    """Godunov's faces and the update in one pass. Returns the flow through each end."""
    ratio, stop, u_max = plant.ratio, plant.cells + 1, flux[U_MAX]
    first = _face(flux, u[0], u[1])
    last = _face(flux, u[np.uint64(plant.cells)], u[np.uint64(stop)])

    def swept(earlier: Any, cells: Any, following: Any) -> Any:
        faces = _face(flux, cells, following)
        change = ratio * (simd.after(earlier, faces) - faces)
        return faces, _updated(cells, change, u_max) if cut else cells + change

    cell, faces = 1, simd.spread(first, first)
    while cell + simd.WIDTH < stop:
        faces, pack = swept(faces, simd.load(u, cell), simd.load(u, cell + 1))
        simd.store(u, cell, pack)
        cell += simd.WIDTH
    rest = stop - cell
    pack = swept(faces, simd.load_some(u, cell, rest), simd.load_some(u, cell + 1, rest))[1]
    simd.store_some(u, cell, rest, pack)
    return first, last


@kernel(inline=True)
def _godunov(plant: Plant, u: Floats, faces: Floats) -> None:
    """Through each face flows the least of the demand behind it and the supply ahead."""
    critical, capacity, f = plant.flux[CRITICAL], plant.flux[CAPACITY], plant.work[FLOWS]
    flows(plant.flux, u, f)
    for i in range(len(u) - 1):
        behind, ahead = f[i], f[i + 1]
        sent = behind if u[i] < critical else capacity
        taken = ahead if u[i + 1] > critical else capacity
        faces[i] = min(sent, taken)


@kernel(inline=True)
def _rusanov(plant: Plant, u: Floats, faces: Floats) -> None:
    f, speed = plant.work[FLOWS], plant.work[SPEEDS]
    flows(plant.flux, u, f)
    slopes(plant.flux, u, speed)
    for i in range(len(u)):
        speed[i] = max(abs(speed[i]), plant.least_speed)
    for i in range(len(u) - 1):
        faces[i] = (f[i] + f[i + 1] - max(speed[i], speed[i + 1]) * (u[i + 1] - u[i])) / 2


@kernel(inline=True)
def _sweep(plant: Plant, u: Floats) -> tuple[float, float]:
    """As `_sweep_packs`, for any flux and scheme."""
    faces, cells, u_max = plant.work[FACES], plant.cells, plant.flux[U_MAX]
    if plant.scheme == GODUNOV:
        _godunov(plant, u[: cells + 2], faces)
    else:
        _rusanov(plant, u[: cells + 2], faces)
    for i in range(cells):
        u[i + 1] = _updated(u[i + 1], plant.ratio * (faces[i] - faces[i + 1]), u_max)
    return faces[0], faces[cells]


@kernel(inline=True)
def set_ghosts(plant: Plant, u: Floats, inputs: Floats) -> None:
    last, u_max = np.uint64(plant.cells), plant.flux[U_MAX]
    u[0] = u[1] if inputs[LEFT] == FREE else min(inputs[LEFT], u_max)
    u[last + np.uint64(1)] = u[last] if inputs[RIGHT] == FREE else min(inputs[RIGHT], u_max)


@kernel(paste=True)
def _substep(
    plant: Plant,
    flux: Any,
    junctions: Any,
    u: Floats,
    inputs: Floats,
    judge: Floats,
    packed: bool,
    cut: bool,
) -> Flows:
    """The cell after a bottleneck gains what the bottleneck would pass in the state `judge`.

    The true road is its own judge. With an empty one, order is kept, and the truth lies below.
    """
    ratio = plant.ratio
    # The sweep treats every face as plain. A junction then mends the two cells beside its face.
    behind, ahead = plant.work[BEHIND], plant.work[AHEAD]
    merged = exited = inflow = refused = 0.0
    for index in range(len(junctions)):
        junction = junctions[index]
        face = junction.face
        sending, taking = demand(flux, u[face]), supply(flux, u[face + np.uint64(1)])
        sent, passed, merging = junction_flows(
            flux, junction, sending, taking, u, judge, inputs, ratio * plant.dx
        )
        plain = min(sending, taking)
        behind[index] = plain - sent * junction.per_lane_behind
        ahead[index] = (passed + merging) * junction.per_lane_ahead - plain
        if junction.queue != NONE:
            waiting = u[junction.queue] + ratio * plant.dx * (inputs[junction.source] - merging)
            u[junction.queue] = max(waiting, 0.0)
        elif junction.source != NONE:
            refused += inputs[np.uint64(junction.source)] - merging
        if face == 0:
            inflow = merging if junction.inlet else passed
        merged += 0.0 if junction.inlet else merging
        exited += sent * junction.share

    if not packed:
        first, last = _sweep(plant, u)
    elif cut or flux[FORM] == TRIANGLE:
        first, last = _sweep_packs(plant, flux, u, True)
    else:
        first, last = _sweep_packs(plant, flux, u, False)

    for index in range(len(junctions)):
        face, next_cell = junctions[index].face, junctions[index].face + np.uint64(1)
        if (behind[index] != 0) | (ahead[index] != 0):  # either alone flickers with rounding
            u[face] = _updated(u[face], ratio * behind[index], flux[U_MAX])
            u[next_cell] = _updated(u[next_cell], ratio * ahead[index], flux[U_MAX])
    if not (len(junctions) and junctions[0].face == 0):
        inflow = first * plant.lanes[0]
    return inflow, last * plant.lanes[len(plant.lanes) - 1], merged, exited, refused


@kernel(paste=True)
def _run(
    plant: Plant,
    flux: Any,
    junctions: Any,
    u: Floats,
    inputs: Floats,
    judge: Floats,
    substeps: int,
    packed: bool,
) -> Flows:
    inflow = outflow = merged = exited = refused = 0.0
    for remaining in range(substeps - 1, -1, -1):
        set_ghosts(plant, u, inputs)
        entering, leaving, merging, exiting, refusing = _substep(
            plant, flux, junctions, u, inputs, judge, packed, remaining % _SUBSTEPS_PER_CUT == 0
        )
        inflow += entering
        outflow += leaving
        merged += merging
        exited += exiting
        refused += refusing
    share = 1.0 / substeps
    return inflow * share, outflow * share, merged * share, exited * share, refused * share


@kernel(inline=True)
def _header(form: int, flux: Floats) -> tuple[float, ...]:
    """As a tuple, a flux stays in registers, and the compiler knows its form."""
    head = float(form), flux[U_MAX], flux[CRITICAL], flux[CAPACITY]
    return (*head, flux[BODY], flux[BODY + 1], 0.0, 0.0, 0.0, 0.0)


@kernel()
def _run_any(given: Any) -> Flows:
    plant, u, inputs, judge, substeps = unframe(given)
    return _run(plant, plant.flux, plant.junctions, u, inputs, judge, substeps, False)


@kernel()
def _run_triangle(given: Any) -> Flows:
    plant, u, inputs, judge, substeps = unframe(given)
    flux = _header(TRIANGLE, plant.flux)
    return _run(plant, flux, plant.junctions, u, inputs, judge, substeps, True)


@kernel()
def _run_parabola(given: Any) -> Flows:
    plant, u, inputs, judge, substeps = unframe(given)
    flux = _header(QUADRATIC, plant.flux)
    return _run(plant, flux, plant.junctions, u, inputs, judge, substeps, True)


@kernel()
def _run_ramp(given: Any) -> Flows:
    plant, u, inputs, judge, substeps = unframe(given)
    flux, ramp = _header(QUADRATIC, plant.flux), simplified(plant.junctions[0])
    return _run(plant, flux, (ramp,), u, inputs, judge, substeps, True)


def with_code(plant: Plant) -> Plant:
    """Only the code that suits this plant's flux and junctions is compiled."""
    code, form = _run_any, plant.flux[FORM] if ENABLED and plant.scheme == GODUNOV else None
    if form == TRIANGLE:
        code = _run_triangle
    elif form == QUADRATIC:
        code = _run_ramp if plant.junctions["simple"].tolist() == [True] else _run_parabola
    row = plant.work[0]
    return plant._replace(code=address(code, plant, row, row, row, 1))


@kernel(paste=True)
def run(plant: Plant, u: Floats, inputs: Floats, judge: Floats, substeps: int) -> Flows:
    """Advance `u` in place. Returns the flows of `_substep`, averaged over the substeps."""
    return run_framed(plant.code, frame((plant, u, inputs, judge, substeps)))


@kernel(paste=True)
def advance(plant: Plant, u: Floats, inputs: Floats) -> Flows:
    """One control step of the true road."""
    return run(plant, u, inputs, u, plant.substeps)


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
        copy(u[1 : plant.cells + 1], out[step])
