"""The transposes of the flows through junctions, and through faces under a speed limit.

Each writes the gradient by a cell that sends to the row BEHIND, at that cell's place, and the
gradient by a cell that takes to the row AHEAD, one place earlier.
"""

from typing import Any

from lwr_gym.arrays import Floats
from lwr_gym.flux.kernel import CAPACITY, CRITICAL, slope
from lwr_gym.jit import kernel
from lwr_gym.plant.junction_kernel import (
    DROP_SPAN,
    EXIT,
    FORK,
    MERGE,
    NONE,
    crowd,
    demand,
    dropped_capacities,
    offers,
    pull_back_crowd,
    supply,
)
from lwr_gym.plant.kernel import AHEAD, BEHIND, FACES, OTHER, Plant
from lwr_gym.plant.node_kernel import (
    FACE_LIMIT,
    FREE,
    MOST,
    SPEED,
    admits,
    cell_demand,
    cell_supply,
    exit_supply,
    face_inputs,
    gated,
    turning,
)

BY_SPEED = FACES  # the row of the gradient by each cell's speed limit
BY_CROWD = OTHER  # that by the `crowd` of each bottleneck that reads several cells, by its sender


@kernel()
def _by_limit(flux: Floats, work: Floats, place: int, worth: float) -> None:
    """From the gradient by a cell's capacity under its limit."""
    speed = work[SPEED, place]
    crossing = work[MOST, place] / speed
    falling = slope(flux, crossing)
    work[BY_SPEED, place] += worth * crossing * falling / (falling - speed)


@kernel(inline=True)
def _by_demand(flux: Floats, work: Floats, u: Floats, place: int, worth: float) -> float:
    """From the gradient by a cell's demand per lane to that by the cell."""
    slowed, most = work[SPEED, place] * u[place], work[MOST, place]
    if work[SPEED, place] >= slope(flux, 0.0) or (
        u[place] > 0 and demand(flux, u[place]) <= min(slowed, most)
    ):
        return worth * max(slope(flux, u[place]), 0.0)
    if slowed > most:
        _by_limit(flux, work, place, worth)
        return 0.0
    work[BY_SPEED, place] += worth * u[place]
    return worth * work[SPEED, place]


@kernel(inline=True)
def _by_supply(flux: Floats, work: Floats, u: Floats, place: int, worth: float) -> float:
    if work[MOST, place] < supply(flux, u[place]):
        _by_limit(flux, work, place, worth)
        return 0.0
    return worth * min(slope(flux, u[place]), 0.0)


@kernel()
def _by_sender(
    flux: Floats,
    work: Floats,
    u: Floats,
    inputs: Floats,
    by_inputs: Floats,
    place: int,
    gate: int,
    worth: float,
) -> float:
    """As `_by_demand`, for a cell that may have a meter."""
    if gate != NONE and demand(flux, inputs[gate]) < cell_demand(flux, work, u, place):
        by_inputs[gate] += worth * max(slope(flux, inputs[gate]), 0.0)
        return 0.0
    return _by_demand(flux, work, u, place, worth)


@kernel(inline=True)
def pull_back_face(plant: Plant, face: int, u: Floats, adjoint: Floats) -> None:
    flux, work = plant.flux, plant.work
    work[BEHIND, face] = work[AHEAD, face] = 0.0
    if work[FACE_LIMIT, face] > 0:
        worth = plant.ratio * (adjoint[face + 1] - adjoint[face])
        if cell_demand(flux, work, u, face) <= cell_supply(flux, work, u, face + 1):
            work[BEHIND, face] = _by_demand(flux, work, u, face, worth)
        else:
            work[AHEAD, face] = _by_supply(flux, work, u, face + 1, worth)


@kernel(inline=True)
def _pull_back_fork(
    plant: Plant,
    junction: Any,
    u: Floats,
    inputs: Floats,
    adjoint: Floats,
    sending: float,
    room: float,
    gain: float,
    loss: float,
) -> tuple[float, float, float]:
    """Returns the gradients by `sending`, by `room`, and by a factor on the second taker's room."""
    flux, work, other, turn = (
        plant.flux,
        plant.work,
        int(junction.other),
        turning(junction, inputs)[0],
    )
    worth = (1 - turn) * gain + turn * plant.ratio * junction.per_lane_other * adjoint[other] - loss
    straight = admits(room, 1 - turn)
    aside = admits(junction.other_lanes * cell_supply(flux, work, u, other), turn)
    if sending <= min(straight, aside):
        return worth, 0.0, 0.0
    if straight <= aside:
        return 0.0, worth / (1 - turn), 0.0
    work[AHEAD, other - 1] = _by_supply(flux, work, u, other, worth / turn * junction.other_lanes)
    return 0.0, 0.0, worth * aside


@kernel(inline=True)
def _split_merge(
    junction: Any, sending: float, joining: float, sent: float, loss: float, other_loss: float
) -> tuple[float, float, float]:
    """What a unit of the total `sent` costs, and the gradients by both demands at that total."""
    priority = junction.sender_lanes / junction.behind
    if sending <= max(priority * sent, sent - joining):
        return other_loss, other_loss - loss, 0.0
    if sent - joining > priority * sent:
        return loss, 0.0, loss - other_loss
    return priority * loss + (1 - priority) * other_loss, 0.0, 0.0


@kernel(inline=True)
def pull_back_junction(
    plant: Plant, junction: Any, u: Floats, inputs: Floats, adjoint: Floats, by_inputs: Floats
) -> tuple[float, float, float, float]:
    """It also adds to the gradients by its queue and its inputs.

    Returns those by a factor on all that the sender can pass, by one on the taker's, by one on
    the other cell's, and by the drop. A merge's priorities count as fixed.
    """
    flux, work, dt = plant.flux, plant.work, plant.ratio * plant.dx
    sender, taker, other = int(junction.sender), int(junction.face) + 1, int(junction.other)
    lanes = junction.sender_lanes
    sending = lanes * gated(flux, inputs, junction.gate, cell_demand(flux, work, u, sender))
    room = junction.ahead * cell_supply(flux, work, u, taker)
    # What a unit of flow is worth in the taker, and in the sender.
    gain = plant.ratio * junction.per_lane_ahead * adjoint[taker]
    loss = plant.ratio * junction.per_lane_behind * adjoint[sender]
    merging = waiting = metered = 0.0
    if junction.source != NONE:
        waiting, metered = offers(flux, junction, u, inputs, dt)
        merging = min(min(waiting, metered), min(junction.capacity, room))

    by_merging, by_sending, by_room, by_sender = gain, 0.0, 0.0, 0.0
    by_behind = by_ahead = by_other = by_drop = 0.0
    if junction.kind == EXIT:
        if sending <= lanes * exit_supply(flux, junction, u, inputs):
            by_sending = -loss
        elif inputs[junction.beyond] == FREE:
            by_sender = -loss * lanes * min(slope(flux, u[sender]), 0.0)
    elif junction.kind == FORK:
        by_sending, by_room, by_other = _pull_back_fork(
            plant, junction, u, inputs, adjoint, sending, room, gain, loss
        )
    elif not junction.inlet:
        joining = by_joining = 0.0
        if junction.kind == MERGE:
            joining = gated(flux, inputs, junction.other_gate, cell_demand(flux, work, u, other))
            joining *= junction.other_lanes
        share, most = face_inputs(flux, junction, inputs)
        kept, critical = 1 - share, flux[CRITICAL]
        offered, left = kept * (sending + joining), min(room - merging, most)
        taken = passing = passed = min(offered, left)
        crowded = work[BY_CROWD, sender] = 0.0
        if junction.drop > 0:
            crowded = crowd(junction.reach, sender, plant.lanes, work, u)
        if crowded > critical:
            taken, passing = dropped_capacities(flux, junction, crowded, merging)
            taken *= kept
        dropped, passed = min(taken, passing) < passed, min(min(taken, passing), passed)
        if junction.kind == MERGE:
            other_loss = plant.ratio * junction.per_lane_other * adjoint[other]
            split = _split_merge(junction, sending, joining, passed / kept, loss, other_loss)
            loss, by_sending, by_joining = split
        by_passed, pushed = gain - loss / kept, taken <= passing if dropped else offered <= left
        if dropped:
            full = (kept * junction.behind if pushed else junction.ahead) * flux[CAPACITY]
            if passed > 0 and crowded < (1 + DROP_SPAN) * critical:
                by_sender = -by_passed * full * junction.drop / (DROP_SPAN * critical)
                if junction.reach > 1:
                    work[BY_CROWD, sender], by_sender = by_sender, 0.0
            if passed > 0 and not pushed:
                by_merging -= by_passed
            if passed > 0:
                by_drop = -by_passed * full * min((crowded / critical - 1) / DROP_SPAN, 1.0)
                by_full = by_passed * full + by_drop * junction.drop
                by_behind, by_ahead = (by_full, 0.0) if pushed else (0.0, by_full)
        elif pushed:
            by_sending, by_joining = by_sending + by_passed * kept, by_joining + by_passed * kept
        elif room - merging <= most:
            by_room, by_merging = by_passed, by_merging - by_passed
        if junction.share_input != NONE:
            by_inputs[junction.share_input] -= (gain if pushed else loss / kept) * passed / kept
        if junction.kind == MERGE:
            by_other = by_joining * joining + by_behind * junction.other_lanes / junction.behind
            by_behind *= junction.sender_lanes / junction.behind
            worth, gate = by_joining * junction.other_lanes, junction.other_gate
            work[BEHIND, other] = _by_sender(flux, work, u, inputs, by_inputs, other, gate, worth)

    if junction.source != NONE:
        if junction.queue != NONE:
            by_merging -= dt * adjoint[junction.queue]
            by_inputs[junction.source] += dt * adjoint[junction.queue]
        if merging == room:
            by_room += by_merging
        elif merging == metered and junction.rate != NONE:
            by_inputs[junction.rate] += by_merging
        elif merging == metered:
            opening = max(slope(flux, inputs[junction.meter]), 0.0)
            by_inputs[junction.meter] += by_merging * junction.meter_lanes * opening
        elif merging == waiting:
            by_inputs[junction.source] += by_merging
            if junction.queue != NONE:
                adjoint[junction.queue] += by_merging / dt
    if plant.uses_nodes:
        worth = by_sending * lanes
        by_sender += _by_sender(flux, work, u, inputs, by_inputs, sender, junction.gate, worth)
    else:
        by_sender += by_sending * lanes * max(slope(flux, u[sender]), 0.0)
    work[BEHIND, sender] = by_sender
    if junction.kind != EXIT:
        work[AHEAD, taker - 1] = _by_supply(flux, work, u, taker, by_room * junction.ahead)
    return by_behind + by_sending * sending, by_ahead + by_room * room, by_other, by_drop


@kernel(inline=True)
def pull_back_reach(plant: Plant, junction: Any, adjoint: Floats) -> None:
    """Once every junction has read `adjoint`, add what this one's drop owes to its cells."""
    if junction.reach > 1:
        worth = plant.work[BY_CROWD, junction.sender]
        pull_back_crowd(junction.reach, junction.sender, plant.lanes, plant.work, worth, adjoint)
