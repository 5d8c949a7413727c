"""The dynamics: first-order finite volumes with forward Euler, for one road and one control step.

A road's state is a ghost cell, its cells, a ghost cell, and then its queues. Densities are per
lane. `inputs` holds the left and the right ghost density (FREE for zero gradient), and then the
flows, shares, closed lanes and settings that the junctions and zones name.

A junction enters the sweep over the cells in one of two ways, which share its rules:

- As a node, it stops the sweep at its face, and adds its own flows. That serves every road.
- As a patch, it lets the sweep pass, and then mends the two cells beside it. That needs one line of
  cells with no speed limits, incidents or varying shares, and is up to three times as fast.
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
from lwr_gym.plant.junction_kernel import (
    EXIT,
    FACE,
    NONE,
    demand,
    mainline_flows,
    merging_flow,
    set_crowds,
    simplified,
    supply,
)
from lwr_gym.plant.node_kernel import (
    FACE_LIMIT,
    FREE,
    LIMIT_ROWS,
    MOST,
    SPEED,
    node_flows,
    set_limits,
)
from lwr_gym.plant.rule_kernel import enforce

LEFT, RIGHT, FIRST_RAMP = range(3)
GODUNOV, RUSANOV = range(2)
# An emptying road decays geometrically into denormal numbers, which are slow. Cut it off first.
VACUUM = 1e-100
# Cutting takes a third of a parabola's sweep. It looks up no table, and a cell keeps a tenth of its
# vehicles in a substep, so there the cut can wait.
_SUBSTEPS_PER_CUT = 128
_CUT, _UNCUT = np.True_, np.False_  # for each literal, Numba would compile the sweep again
# The plant's own rows of scratch. Those from SPARE on are for whoever calls it.
FACES, FLOWS, SPEEDS, BEHIND, AHEAD, OTHER, SPARE = range(LIMIT_ROWS, LIMIT_ROWS + 7)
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
    zones: np.ndarray  # of node_kernel.ZONE
    uses_nodes: bool  # or patches
    reaches_far: bool  # whether any bottleneck reads more than a cell
    work: Floats  # WORK_ROWS rows of scratch, each as long as a state
    code: int = 0  # the address of what `run` runs
    ruled: int = 0  # if a meter has rules: that of what runs once they have been enforced


# As `run`, given a plant's code and the frame of the arguments. The plant has a frame of its own
# in there, which a loop over roads lays only once.
run_framed = caller(numba.types.UniTuple(numba.float64, 5))


@kernel(inline=True)
def with_flux(plant: Plant, flux: Floats) -> Plant:
    return Plant(flux, *plant[1:])


@kernel(inline=True)
def as_drawn(plant: Plant, fluxes: Floats, drops: Floats, road: int) -> Plant:
    """With one road's flux, and its drop at each junction. Those stay in the plant's junctions."""
    for index in range(drops.shape[1]):
        plant.junctions[index].drop = drops[road, index]
    return with_flux(plant, fluxes[road % len(fluxes)])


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
def limit_at(work: Floats, u: Floats, face: Any) -> float:
    """The most that speed limits and junctions let the sweep pass through a face."""
    most = min(work[MOST, face], work[MOST, face + np.uint64(1)])
    return min(min(work[SPEED, face] * u[face], most), work[FACE_LIMIT, face])


@kernel(inline=True)
def _sweep_packs(plant: Plant, flux: Any, u: Floats, cut: Any, limits: Any) -> tuple[float, float]:
    """Godunov's faces and the update in one pass. Returns the flow through each end.

    `limits` is the scratch, or None if the road has none.
    """
    ratio, stop, u_max, end = plant.ratio, plant.cells + 1, flux[U_MAX], np.uint64(plant.cells)
    first = _face(flux, u[0], u[1])
    last = _face(flux, u[end], u[np.uint64(stop)])
    if limits is not None:
        first = min(first, limit_at(limits, u, np.uint64(0)))
        last = min(last, limit_at(limits, u, end))

    def swept(earlier: Any, cells: Any, following: Any, cell: int) -> Any:
        faces = _face(flux, cells, following)
        if limits is not None:  # past its end a row runs on into the next
            most = min(simd.load(limits[MOST], cell), simd.load(limits[MOST], cell + 1))
            slowed = simd.load(limits[SPEED], cell) * cells
            faces = min(min(faces, slowed), min(most, simd.load(limits[FACE_LIMIT], cell)))
        change = ratio * (simd.after(earlier, faces) - faces)
        return faces, _updated(cells, change, u_max) if cut else cells + change

    cell, faces = 1, simd.spread(first, first)
    while cell + simd.WIDTH < stop:
        faces, pack = swept(faces, simd.load(u, cell), simd.load(u, cell + 1), cell)
        simd.store(u, cell, pack)
        cell += simd.WIDTH
    rest = stop - cell
    pack = swept(faces, simd.load_some(u, cell, rest), simd.load_some(u, cell + 1, rest), cell)[1]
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
def plain_faces(plant: Plant, u: Floats, uses_nodes: bool) -> None:
    """Write the flow per lane through each face to the row FACES, as if it had no junction."""
    faces, cells = plant.work[FACES], plant.cells
    if plant.scheme == GODUNOV:
        _godunov(plant, u[: cells + 2], faces)
    else:
        _rusanov(plant, u[: cells + 2], faces)
    for i in range(cells + 1 if uses_nodes else 0):
        faces[i] = min(faces[i], limit_at(plant.work, u, np.uint64(i)))


@kernel(inline=True)
def _sweep(plant: Plant, u: Floats, uses_nodes: bool) -> tuple[float, float]:
    """As `_sweep_packs`, for any flux and scheme."""
    faces, cells, u_max = plant.work[FACES], plant.cells, plant.flux[U_MAX]
    plain_faces(plant, u, uses_nodes)
    for i in range(cells):
        u[i + 1] = _updated(u[i + 1], plant.ratio * (faces[i] - faces[i + 1]), u_max)
    return faces[0], faces[cells]


@kernel(inline=True)
def set_ghosts(plant: Plant, u: Floats, inputs: Floats) -> None:
    last, u_max = np.uint64(plant.cells), plant.flux[U_MAX]
    u[0] = u[1] if inputs[LEFT] == FREE else min(inputs[LEFT], u_max)
    u[last + np.uint64(1)] = u[last] if inputs[RIGHT] == FREE else min(inputs[RIGHT], u_max)


@kernel(inline=True)
def _wait(junction: Any, u: Floats, inputs: Floats, merging: float, dt: float) -> float:
    """Queue what has arrived and not merged. Returns the flow that is turned away instead."""
    if junction.queue != NONE:
        waiting = u[junction.queue] + dt * (inputs[junction.source] - merging)
        u[junction.queue] = max(waiting, 0.0)
    elif junction.source != NONE:
        return inputs[np.uint64(junction.source)] - merging
    return 0.0


@kernel(inline=True)
def _meet_faces(
    plant: Plant, flux: Any, junctions: Any, u: Floats, inputs: Floats, judge: Floats
) -> Flows:
    """The sweep treats every face as plain. Write how each junction mends the cells beside it."""
    behind, ahead, dt = plant.work[BEHIND], plant.work[AHEAD], plant.ratio * plant.dx
    inflow = merged = exited = refused = 0.0
    for index in range(len(junctions)):
        junction = junctions[index]
        face, share = junction.face, junction.share
        sending, taking = demand(flux, u[face]), supply(flux, u[face + np.uint64(1)])
        room, sent, passed = junction.ahead * taking, 0.0, 0.0
        merging = merging_flow(flux, junction, room, u, inputs, dt)
        if not junction.inlet:
            offered, left = junction.behind * sending, room - merging
            sent, passed = mainline_flows(
                flux, junction, offered, left, merging, share, u[face], judge[face]
            )
        plain = min(sending, taking)
        behind[index] = plain - sent * junction.per_lane_behind
        ahead[index] = (passed + merging) * junction.per_lane_ahead - plain
        refused += _wait(junction, u, inputs, merging, dt)
        if face == 0:
            inflow = merging if junction.inlet else passed
        merged += 0.0 if junction.inlet else merging
        exited += sent * share
    return inflow, 0.0, merged, exited, refused


@kernel(inline=True)
def _mend_faces(plant: Plant, junctions: Any, u: Floats, u_max: float) -> None:
    behind, ahead = plant.work[BEHIND], plant.work[AHEAD]
    for index in range(len(junctions)):
        face, next_cell = junctions[index].face, junctions[index].face + np.uint64(1)
        if (behind[index] != 0) | (ahead[index] != 0):  # either alone flickers with rounding
            u[face] = _updated(u[face], plant.ratio * behind[index], u_max)
            u[next_cell] = _updated(u[next_cell], plant.ratio * ahead[index], u_max)


@kernel(inline=True)
def _meet_nodes(plant: Plant, flux: Any, u: Floats, inputs: Floats, judge: Floats) -> Flows:
    """Write what each junction's cells gain, per lane."""
    work, dt = plant.work, plant.ratio * plant.dx
    inflow = outflow = merged = exited = refused = 0.0
    for index in range(len(plant.junctions)):
        junction = plant.junctions[index]
        sent, passed, other, merging, exiting = node_flows(
            flux, junction, work, u, judge, inputs, dt
        )
        work[BEHIND, index] = -sent * junction.per_lane_behind
        work[AHEAD, index] = (passed + merging) * junction.per_lane_ahead
        work[OTHER, index] = other * junction.per_lane_other
        refused += _wait(junction, u, inputs, merging, dt)
        if junction.sender == 0:
            inflow += merging if junction.inlet else passed
        outflow += sent if junction.kind == EXIT else 0.0
        merged += 0.0 if junction.inlet else merging
        exited += exiting
    return inflow, outflow, merged, exited, refused


@kernel(inline=True)
def _mend_nodes(plant: Plant, u: Floats, u_max: float) -> None:
    work, ratio = plant.work, plant.ratio
    for index in range(len(plant.junctions)):
        junction = plant.junctions[index]
        sender, taker, other = junction.sender, junction.face + np.uint64(1), junction.other
        u[sender] = _updated(u[sender], ratio * work[BEHIND, index], u_max)
        u[taker] = _updated(u[taker], ratio * work[AHEAD, index], u_max)
        if junction.kind != FACE:
            u[other] = _updated(u[other], ratio * work[OTHER, index], u_max)


@kernel(paste=True)
def _arguments(given: Any) -> Any:
    fixed, u, inputs, judge, substeps = unframe(given)
    return unframe(fixed)[0], u, inputs, judge, substeps


@kernel()
def _set_crowds(given: Any) -> None:
    """It takes the frame: holding its arrays ready would cost every step a twentieth."""
    plant, u, _, judge, _ = _arguments(given)
    set_crowds(plant.junctions, plant.lanes, plant.work, u, judge)


@kernel(paste=True)
def _run(
    given: Any,
    plant: Plant,
    flux: Any,
    junctions: Any,
    u: Floats,
    inputs: Floats,
    judge: Floats,
    substeps: int,
    packed: bool,
    uses_nodes: bool,
) -> Flows:
    """The last two arguments are constants, so that only what they ask for is compiled.

    `given` is the frame of `run`'s arguments, or None on a road without a bottleneck.
    """
    inflow = outflow = merged = exited = refused = 0.0
    if uses_nodes:
        set_limits(flux, plant.zones, inputs, plant.work)
    for remaining in range(substeps - 1, -1, -1):
        set_ghosts(plant, u, inputs)
        if given is not None and plant.reaches_far:
            _set_crowds(given)
        if uses_nodes:
            met = _meet_nodes(plant, flux, u, inputs, judge)
        else:
            met = _meet_faces(plant, flux, junctions, u, inputs, judge)

        if not packed:
            first, last = _sweep(plant, u, uses_nodes)
        elif uses_nodes:
            first, last = _sweep_packs(plant, flux, u, _CUT, plant.work)
        elif remaining % _SUBSTEPS_PER_CUT == 0 or flux[FORM] == TRIANGLE:
            first, last = _sweep_packs(plant, flux, u, _CUT, None)
        else:
            first, last = _sweep_packs(plant, flux, u, _UNCUT, None)

        if uses_nodes:
            _mend_nodes(plant, u, flux[U_MAX])
        else:
            _mend_faces(plant, junctions, u, flux[U_MAX])
        mended = len(junctions) > 0 and junctions[0].face == 0
        inflow += met[0] + (0.0 if mended else first * plant.lanes[0])
        outflow += met[1] + last * plant.lanes[len(plant.lanes) - 1]
        merged += met[2]
        exited += met[3]
        refused += met[4]
    share = 1.0 / substeps
    return inflow * share, outflow * share, merged * share, exited * share, refused * share


@kernel(inline=True)
def _header(form: int, flux: Floats) -> tuple[float, ...]:
    """As a tuple, a flux stays in registers, and the compiler knows its form."""
    head = float(form), flux[U_MAX], flux[CRITICAL], flux[CAPACITY]
    return (*head, flux[BODY], flux[BODY + 1], 0.0, 0.0, 0.0, 0.0)


@kernel()
def _run_any(given: Any) -> Flows:
    plant, u, inputs, judge, substeps = _arguments(given)
    return _run(given, plant, plant.flux, plant.junctions, u, inputs, judge, substeps, False, False)


@kernel()
def _run_bare(given: Any) -> Flows:
    plant, u, inputs, judge, substeps = _arguments(given)
    if substeps == 1:  # preparing the loop would cost a tenth of the step
        return _run(None, plant, plant.flux, plant.junctions[:0], u, inputs, judge, 1, False, False)
    return _run(
        None, plant, plant.flux, plant.junctions[:0], u, inputs, judge, substeps, False, False
    )


@kernel()
def _run_bare_parabola(given: Any) -> Flows:
    plant, u, inputs, judge, substeps = _arguments(given)
    flux = _header(QUADRATIC, plant.flux)
    return _run(None, plant, flux, plant.junctions[:0], u, inputs, judge, substeps, True, False)


@kernel()
def _run_triangle(given: Any) -> Flows:
    plant, u, inputs, judge, substeps = _arguments(given)
    flux = _header(TRIANGLE, plant.flux)
    return _run(given, plant, flux, plant.junctions, u, inputs, judge, substeps, True, False)


@kernel()
def _run_parabola(given: Any) -> Flows:
    plant, u, inputs, judge, substeps = _arguments(given)
    flux = _header(QUADRATIC, plant.flux)
    return _run(given, plant, flux, plant.junctions, u, inputs, judge, substeps, True, False)


@kernel()
def _run_ramp(given: Any) -> Flows:
    plant, u, inputs, judge, substeps = _arguments(given)
    flux, ramp = _header(QUADRATIC, plant.flux), simplified(plant.junctions[0])
    return _run(None, plant, flux, (ramp,), u, inputs, judge, substeps, True, False)


@kernel()
def _run_nodes(given: Any) -> Flows:
    plant, u, inputs, judge, substeps = _arguments(given)
    return _run(given, plant, plant.flux, plant.junctions, u, inputs, judge, substeps, False, True)


@kernel()
def _run_nodes_triangle(given: Any) -> Flows:
    plant, u, inputs, judge, substeps = _arguments(given)
    flux = _header(TRIANGLE, plant.flux)
    return _run(given, plant, flux, plant.junctions, u, inputs, judge, substeps, True, True)


@kernel()
def _run_ruled(given: Any) -> Flows:
    plant, u, inputs, _, substeps = _arguments(given)
    if substeps >= plant.substeps:
        enforce(plant, u, inputs)
    return run_framed(plant.ruled, given)


def with_code(plant: Plant) -> Plant:
    """Only the code that suits this plant's flux and junctions is compiled."""
    code, form = _run_any, plant.flux[FORM] if ENABLED and plant.scheme == GODUNOV else None
    if plant.uses_nodes:
        code = _run_nodes_triangle if form == TRIANGLE else _run_nodes
    elif form == TRIANGLE:
        code = _run_triangle
    elif not len(plant.junctions):
        code = _run_bare_parabola if form == QUADRATIC else _run_bare
    elif form == QUADRATIC:
        code = _run_ramp if plant.junctions["simple"].tolist() == [True] else _run_parabola
    given = (plant,), plant.work[0], plant.work[0], plant.work[0], 1
    if (plant.junctions["rate"] != NONE).any():
        return plant._replace(code=address(_run_ruled, *given), ruled=address(code, *given))
    return plant._replace(code=address(code, *given))


@kernel(paste=True)
def run(plant: Plant, u: Floats, inputs: Floats, judge: Floats, substeps: int) -> Flows:
    """Advance `u` in place. Returns the flows, averaged over the substeps.

    The cell after a bottleneck or a fork gains what would pass in the state `judge`. The true road
    is its own judge. With an empty one, order is kept, and the truth lies below.

    A whole control step enforces the meters' rules. Whoever takes it in parts must `enforce` first.
    """
    return run_framed(plant.code, frame((frame((plant,)), u, inputs, judge, substeps)))


@kernel(paste=True)
def advance(plant: Plant, u: Floats, inputs: Floats) -> Flows:
    """One control step of the true road."""
    return run(plant, u, inputs, u, plant.substeps)


def is_one_sweep(plant: Plant) -> bool:
    """Whether a step is so short that a call by address would add a fifth to it."""
    return plant.substeps == 1 and not len(plant.junctions) and not plant.uses_nodes


@kernel(paste=True)
def sweep_once(plant: Plant, u: Floats, inputs: Floats) -> Flows:
    """`advance` of such a plant, in the caller's own code."""
    none = plant.junctions[:0]
    if ENABLED and plant.scheme == GODUNOV and plant.flux[FORM] == QUADRATIC:
        return _run(None, plant, _header(QUADRATIC, plant.flux), none, u, inputs, u, 1, True, False)
    return _run(None, plant, plant.flux, none, u, inputs, u, 1, False, False)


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
