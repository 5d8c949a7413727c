"""Junctions on a road with links, speed limits, incidents or shares that vary.

The sweep passes nothing through their faces, so they may join cells from anywhere on the axis.
"""

import math
from typing import Any

import numpy as np

from lwr_gym.arrays import Floats
from lwr_gym.flux.kernel import (
    CAPACITY,
    U_MAX,
    limited_capacity,
)
from lwr_gym.jit import kernel
from lwr_gym.plant.junction_kernel import (
    EXIT,
    FORK,
    MERGE,
    NONE,
    UPSTREAM,
    demand,
    mainline_flows,
    merging_flow,
    supply,
)

FREE = -1.0  # as the density beyond an end: that of the cell inside it
# As a fork's share: nobody knows it, and each flow takes the end of its range that does this.
FULLEST, EMPTIEST = -1.0, -2.0
# The next rows of a plant's scratch. By place: the speed limit, and the capacity under it. By
# face: 0 at a junction. Each is NO_LIMIT elsewhere.
SPEED, MOST, FACE_LIMIT, LIMIT_ROWS = range(UPSTREAM + 1, UPSTREAM + 5)
NO_LIMIT = 1e200  # infinity times an empty cell would be NaN
ZONE = np.dtype(
    [
        ("first", np.uint64),  # of its places
        ("stop", np.uint64),
        ("sign", np.int64),  # the input that holds its limit
        ("top", np.float64),  # from this speed on, the sign is dark
        ("fixed", np.float64),  # the limit without a sign
    ]
)


@kernel(inline=True)
def set_limits(flux: Floats, zones: Any, inputs: Floats, work: Floats) -> None:
    for zone in zones:
        speed = min(zone.fixed, NO_LIMIT)
        if zone.sign != NONE and inputs[zone.sign] < zone.top:
            speed = inputs[zone.sign]
        most = limited_capacity(flux, speed, NO_LIMIT)
        for place in range(zone.first, zone.stop):
            work[SPEED, place], work[MOST, place] = speed, most


@kernel(inline=True)
def cell_demand(flux: Floats, work: Floats, u: Floats, place: Any) -> float:
    return min(demand(flux, u[place]), min(work[SPEED, place] * u[place], work[MOST, place]))


@kernel(inline=True)
def cell_supply(flux: Floats, work: Floats, u: Floats, place: Any) -> float:
    return min(supply(flux, min(u[place], flux[U_MAX])), work[MOST, place])


@kernel(inline=True)
def gated(flux: Floats, inputs: Floats, gate: int, sending: float) -> float:
    return sending if gate == NONE else min(sending, demand(flux, inputs[gate]))


@kernel(inline=True)
def exit_supply(flux: Floats, junction: Any, u: Floats, inputs: Floats) -> float:
    if junction.beyond == NONE:
        return NO_LIMIT
    beyond = inputs[junction.beyond]
    return supply(flux, u[junction.sender] if beyond == FREE else min(beyond, flux[U_MAX]))


@kernel(inline=True)
def turning(junction: Any, inputs: Floats) -> tuple[float, float]:
    """The share that holds for a fork's first taker, and that for its second."""
    turn = FULLEST if junction.turn == NONE else inputs[junction.turn]
    if turn >= 0:
        return turn, turn
    if turn == FULLEST:
        return junction.least_turn, junction.most_turn
    return junction.most_turn, junction.least_turn


@kernel(inline=True)
def admits(room: float, share: float) -> float:
    """The flow of which this share fills the room."""
    return room / share if share > 0 else math.inf


@kernel(inline=True)
def face_inputs(flux: Floats, junction: Any, inputs: Floats) -> tuple[float, float]:
    """Its off-ramp's share, and the capacity that an incident leaves."""
    share = junction.share if junction.share_input == NONE else inputs[junction.share_input]
    if junction.incident == NONE or inputs[junction.incident] == 0:
        return share, math.inf
    lanes = min(junction.behind, junction.ahead) - inputs[junction.incident]
    return share, max(lanes, 0.0) * flux[CAPACITY]


@kernel(inline=True)
def node_flows(
    flux: Floats, junction: Any, work: Floats, u: Floats, judge: Floats, inputs: Floats, dt: float
) -> tuple[float, float, float, float, float]:
    """What the sender loses, and the taker and the other cell gain, from the mainline. Then what
    merges from outside, and what leaves by an off-ramp.

    Each branch of a fork gains what it would if the other were as in the state `judge`.
    """
    sender, taker, other = junction.sender, junction.face + np.uint64(1), junction.other
    own = gated(flux, inputs, junction.gate, cell_demand(flux, work, u, sender))
    sending = junction.sender_lanes * own
    if junction.kind == EXIT:
        sent = min(sending, junction.sender_lanes * exit_supply(flux, junction, u, inputs))
        return sent, 0.0, 0.0, 0.0, 0.0
    room = junction.ahead * cell_supply(flux, work, u, taker)
    if junction.kind == FORK:
        first, second = turning(junction, inputs)
        aside = junction.other_lanes * cell_supply(flux, work, u, other)
        sent = min(sending, min(admits(room, 1 - first), admits(aside, second)))
        judged_room = junction.ahead * cell_supply(flux, work, judge, taker)
        judged_aside = junction.other_lanes * cell_supply(flux, work, judge, other)
        passed = min((1 - first) * min(sending, admits(judged_aside, first)), room)
        turned = min(second * min(sending, admits(judged_room, 1 - second)), aside)
        return sent, passed, turned, 0.0, 0.0

    merging = merging_flow(flux, junction, room, u, inputs, dt)
    if junction.inlet:
        return 0.0, 0.0, 0.0, merging, 0.0
    joining = 0.0
    if junction.kind == MERGE:
        joining = gated(flux, inputs, junction.other_gate, cell_demand(flux, work, u, other))
        joining *= junction.other_lanes
    share, most = face_inputs(flux, junction, inputs)
    left = min(room - merging, most)
    sent, passed = mainline_flows(
        flux, junction, sending + joining, left, merging, share, u[sender], judge[sender]
    )
    if junction.kind == MERGE:
        own = min(sending, max(sent * junction.sender_lanes / junction.behind, sent - joining))
        return own, passed, own - sent, merging, sent * share
    return sent, passed, 0.0, merging, sent * share
