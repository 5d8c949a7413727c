"""What detectors would read on a road, and the gradient of that by the road's own parameters.

The plant uses nodes, with a junction at each face, or else a density beyond its last. Gradients by
the road hold fixed each cell's vehicles, the flow that such an exit can take, and the capacity
under a speed limit.
"""

from lwr_gym.arrays import Floats, Integers
from lwr_gym.flux.kernel import CRITICAL, flow, slope
from lwr_gym.jit import kernel
from lwr_gym.plant.adjoint_kernel import record
from lwr_gym.plant.junction_adjoint_kernel import (
    BY_CROWD,
    pull_back_face,
    pull_back_junction,
    pull_back_reach,
)
from lwr_gym.plant.junction_kernel import crowd, demand, pull_back_crowd, supply
from lwr_gym.plant.kernel import AHEAD, BEHIND, RIGHT, Plant, copy
from lwr_gym.plant.node_kernel import FACE_LIMIT, SPEED

# A reading holds the density and the flow at each station, over all lanes, and then each queue.
# The rows of a gradient by the road, by place: by a factor on the flux, by one on the density that
# the flux is read at, by one on that density's excess over û, and by the drop of the face ahead.
BY_FLUX, BY_DENSITY, BY_EXCESS, BY_DROP, ROAD_ROWS = range(5)


@kernel(inline=True)
def _flow_at(plant: Plant, place: int, density: float) -> tuple[float, float]:
    """Per lane, and its slope."""
    own, limit = flow(plant.flux, density), plant.work[SPEED, place]
    return (limit * density, limit) if limit * density < own else (own, slope(plant.flux, density))


@kernel()
def read(
    plant: Plant,
    u: Floats,
    inputs: Floats,
    places: Integers,
    pulls: Floats,
    targets: Floats,
    history: Floats,
    readings: Floats,
) -> None:
    """Hold each row of `inputs` for some control steps, and sum the readings after each of them.

    Before it is read, a station's cell moves the share `pulls` of the way to its `targets`.
    `history` has a row for each substep and one more, which tells how many steps that is.
    """
    stations, steps = len(places), (len(history) - 1) // (len(inputs) * plant.substeps)
    for slot in range(len(inputs)):
        reading = readings[slot]
        for step in range(slot * steps, (slot + 1) * steps):
            record(plant, u, inputs[slot], history[step * plant.substeps :])
            for index, place in enumerate(places):
                u[place] += pulls[slot, index] * (targets[slot, index] - u[place])
            for index, place in enumerate(places):
                reading[index] += plant.lanes[place] * u[place]
                reading[stations + index] += (
                    plant.lanes[place] * _flow_at(plant, place, u[place])[0]
                )
            for queue in range(plant.cells + 2, len(u)):
                reading[len(reading) - len(u) + queue] += u[queue]
    copy(u, history[len(history) - 1])


@kernel(inline=True)
def _by_cell(plant: Plant, place: int, density: float, worth: float, by_road: Floats) -> None:
    """From the gradient by the density that a cell's flux is read at."""
    by_road[BY_DENSITY, place] += worth * density
    by_road[BY_EXCESS, place] += worth * max(density - plant.flux[CRITICAL], 0.0)


@kernel(inline=True)
def _pull_back_substep(
    plant: Plant, u: Floats, inputs: Floats, adjoint: Floats, by_inputs: Floats, by_road: Floats
) -> None:
    flux, last, by_behind, by_ahead = plant.flux, plant.cells, plant.work[BEHIND], plant.work[AHEAD]
    for place in range(last):
        by_ahead[place] = 0.0  # a fork writes its second taker's only if that is full
    pull_back_face(plant, last, u, adjoint)
    by_inputs[RIGHT] += by_ahead[last]
    if plant.work[FACE_LIMIT, last] > 0 and demand(flux, u[last]) <= supply(flux, u[last + 1]):
        by_road[BY_FLUX, last] -= plant.ratio * adjoint[last] * demand(flux, u[last])
    for junction in plant.junctions:
        by = pull_back_junction(plant, junction, u, inputs, adjoint, by_inputs)
        by_road[BY_FLUX, junction.sender] += by[0]
        by_road[BY_FLUX, int(junction.face) + 1] += by[1]
        by_road[BY_FLUX, junction.other] += by[2]
        by_road[BY_DROP, junction.face] += by[3]
    for junction in plant.junctions:
        pull_back_reach(plant, junction, adjoint)
        if junction.reach > 1:  # a factor on the density of one cell is one on its lanes
            reach, sender, lanes, work = junction.reach, junction.sender, plant.lanes, plant.work
            worth = work[BY_CROWD, sender] * crowd(reach, sender, lanes, work, u)
            pull_back_crowd(reach, sender, lanes, work, worth, by_road[BY_DENSITY])
    for place in range(1, last + 1):
        adjoint[place] += by_ahead[place - 1] + by_behind[place]
        _by_cell(plant, place, u[place], by_ahead[place - 1], by_road)
        by_road[BY_DENSITY, place] += by_behind[place] * u[place]


@kernel()
def pull_back_readings(
    plant: Plant,
    history: Floats,
    inputs: Floats,
    places: Integers,
    pulls: Floats,
    by_readings: Floats,
    adjoint: Floats,
    by_inputs: Floats,
    by_road: Floats,
) -> None:
    """Adds to the last three. `adjoint` ends as the gradient by the first state."""
    stations, steps = len(places), (len(history) - 1) // (len(inputs) * plant.substeps)
    for slot in range(len(inputs) - 1, -1, -1):
        by_reading = by_readings[slot]
        for step in range((slot + 1) * steps, slot * steps, -1):
            u = history[step * plant.substeps]
            for index, place in enumerate(places):
                by_flow = plant.lanes[place] * by_reading[stations + index]
                own, rise = _flow_at(plant, place, u[place])
                worth = by_flow * rise
                adjoint[place] += plant.lanes[place] * by_reading[index] + worth
                by_road[BY_FLUX, place] += by_flow * own
                _by_cell(plant, place, u[place], worth, by_road)
            for index, place in enumerate(places):
                adjoint[place] *= 1 - pulls[slot, index]
            for queue in range(plant.cells + 2, len(u)):
                adjoint[queue] += by_reading[len(by_reading) - len(u) + queue]
            for sub in range(step * plant.substeps - 1, (step - 1) * plant.substeps - 1, -1):
                state = history[sub]
                _pull_back_substep(plant, state, inputs[slot], adjoint, by_inputs[slot], by_road)
