"""A step once more, to count the vehicles that leave each cell. Only scores pay for that."""

from lwr_gym.arrays import Floats
from lwr_gym.flux.kernel import U_MAX, slope
from lwr_gym.jit import kernel
from lwr_gym.plant.junction_kernel import MERGE, set_crowds
from lwr_gym.plant.kernel import FACES, Plant, as_drawn, copy, plain_faces, run, set_ghosts
from lwr_gym.plant.node_kernel import SPEED, node_flows, set_limits
from lwr_gym.plant.rule_kernel import enforce

_EMPTY = 1e-7  # of the jam density; below it, flow over density would be all rounding


@kernel(inline=True)
def _count_leaving(plant: Plant, u: Floats, inputs: Floats) -> None:
    """Write the flow per lane that leaves each place in the coming substep to the row FACES."""
    work, dt = plant.work, plant.ratio * plant.dx
    set_ghosts(plant, u, inputs)
    set_crowds(plant.junctions, plant.lanes, work, u, u)
    plain_faces(plant, u, True)
    for junction in plant.junctions:
        sent, _, other, _, _ = node_flows(plant.flux, junction, work, u, u, inputs, dt)
        work[FACES, junction.sender] = sent * junction.per_lane_behind
        if junction.kind == MERGE:
            work[FACES, junction.other] = -other * junction.per_lane_other


@kernel()
def retrace(
    model: Plant,
    fluxes: Floats,
    drops: Floats,
    all_inputs: Floats,
    before: Floats,
    after: Floats,
    densities: Floats,
    speeds: Floats,
) -> None:
    """Write each cell's means over the step from `before` to `after`. `before` becomes `after`."""
    for road in range(len(before)):
        plant, u = as_drawn(model, fluxes, drops, road), before[road]
        density, speed, inputs = densities[road], speeds[road], all_inputs[road]
        if plant.ruled:
            enforce(plant, u, inputs)
        set_limits(plant.flux, plant.zones, inputs, plant.work)
        for cell in range(plant.cells):
            density[cell] = speed[cell] = 0.0
        for substep in range(plant.substeps):
            if substep:
                run(plant, u, inputs, u, 1)
            _count_leaving(plant, u, inputs)
            for cell in range(plant.cells):
                density[cell] += u[cell + 1]
                speed[cell] += plant.work[FACES, cell + 1]
        for cell in range(plant.cells):
            if density[cell] > _EMPTY * plant.flux[U_MAX]:
                speed[cell] /= density[cell]
            else:
                speed[cell] = min(slope(plant.flux, 0.0), plant.work[SPEED, cell + 1])
            density[cell] /= plant.substeps
        copy(after[road], u)
