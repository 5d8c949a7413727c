"""The flows through a face where lanes change, a ramp joins or leaves, or capacity drops."""

import math
from typing import Any, NamedTuple

import numpy as np

from lwr_gym.arrays import Floats
from lwr_gym.flux.kernel import CAPACITY, CRITICAL, flow
from lwr_gym.jit import kernel

NONE = -1
# Through a FACE one cell sends to one other. A MERGE has two senders, and a FORK two takers.
FACE, MERGE, FORK, EXIT = range(4)
# A bottleneck has lost all of its drop once the road before it is this much above û.
DROP_SPAN = 0.5
UPSTREAM = 0  # the row of a plant's scratch that holds the place before each, along the main road
JUNCTION = np.dtype(
    [
        ("face", np.uint64),  # the place in the state before that of the cell which it feeds
        ("behind", np.float64),  # lanes
        ("ahead", np.float64),
        ("per_lane_behind", np.float64),  # their inverses
        ("per_lane_ahead", np.float64),
        ("share", np.float64),  # of the flow that leaves by an off-ramp
        ("drop", np.float64),  # of a bottleneck's capacity
        ("reach", np.float64),  # the cells before it whose mean density brings on that drop
        ("crowd", np.float64),  # that mean, if they are several, as `set_crowds` leaves it
        ("judged_crowd", np.float64),
        ("source", np.int64),  # the input that holds the flow that arrives from outside
        ("meter", np.int64),  # the input whose demand, times meter_lanes, caps that flow
        ("meter_lanes", np.float64),
        ("rate", np.int64),  # under rules, the input that holds the flow which stands in for that
        ("capacity", np.float64),  # caps it too
        ("queue", np.int64),  # the place in the state where the rest waits
        ("storage", np.float64),  # of that queue
        ("inlet", np.bool_),  # the source is the mainline itself
        ("simple", np.bool_),  # it equals a SimpleRamp
        ("shuts", np.bool_),  # the shield's backup lets nothing by its meter
        ("kind", np.int8),
        ("max_rate", np.float64),  # these two are for rule_kernel.py
        ("off_above", np.float64),  # a higher setting turns the meter off
        # The rest matter only to node_kernel.py.
        ("sender", np.uint64),  # the place of the cell behind it
        ("sender_lanes", np.float64),
        ("gate", np.int64),  # the input whose demand caps that cell's
        ("other", np.uint64),  # the place of a merge's second sender, or of a fork's second taker
        ("other_lanes", np.float64),
        ("per_lane_other", np.float64),
        ("other_gate", np.int64),
        ("share_input", np.int64),  # the input that stands in for the share
        ("incident", np.int64),  # the input that holds the closed lanes
        ("turn", np.int64),  # the input that holds the share of a fork's second taker
        ("least_turn", np.float64),  # and its range
        ("most_turn", np.float64),
        ("beyond", np.int64),  # the input that holds the density beyond an exit
    ],
    align=True,
)
PLAIN: dict[str, Any] = {
    **dict.fromkeys(["source", "meter", "rate", "queue", "gate", "other_gate"], NONE),
    **dict.fromkeys(["share_input", "incident", "turn", "beyond"], NONE),
    **dict.fromkeys(["capacity", "storage", "max_rate", "off_above"], math.inf),
}


class SimpleRamp(NamedTuple):
    """The junction of an on-ramp without a queue, on one lane. The compiler knows its defaults."""

    face: np.uint64
    source: int
    behind: float = 1.0
    ahead: float = 1.0
    per_lane_behind: float = 1.0
    per_lane_ahead: float = 1.0
    share: float = 0.0
    drop: float = 0.0
    reach: float = 0.0
    crowd: float = 0.0
    judged_crowd: float = 0.0
    meter: int = NONE
    meter_lanes: float = 1.0
    rate: int = NONE
    capacity: float = math.inf
    queue: int = NONE
    inlet: bool = False


_SIMPLE = tuple(SimpleRamp._field_defaults.values())  # Numba knows no defaults


@kernel(inline=True)
def simplified(junction: Any) -> SimpleRamp:
    return SimpleRamp(junction.face, junction.source, *_SIMPLE)


@kernel(inline=True)
def demand(flux: Floats, u: float) -> float:
    return flow(flux, min(u, flux[CRITICAL]))


@kernel(inline=True)
def supply(flux: Floats, u: float) -> float:
    return max(flow(flux, max(u, flux[CRITICAL])), 0.0)


@kernel(inline=True)
def offers(flux: Floats, junction: Any, u: Floats, inputs: Floats, dt: float) -> tuple[float, ...]:
    """What a source has to send, and what its meter lets by."""
    waiting, metered = inputs[np.uint64(junction.source)], math.inf
    if junction.queue != NONE:
        waiting += u[junction.queue] / dt
    if junction.meter != NONE:
        if junction.rate == NONE:
            metered = junction.meter_lanes * demand(flux, inputs[np.uint64(junction.meter)])
        else:
            metered = inputs[np.uint64(junction.rate)]
    return waiting, metered


@kernel(inline=True)
def merging_flow(
    flux: Floats, junction: Any, room: float, u: Floats, inputs: Floats, dt: float
) -> float:
    """A ramp has priority: the mainline gets what it leaves of the `room` ahead."""
    if junction.source == NONE:
        return 0.0
    waiting, metered = offers(flux, junction, u, inputs, dt)
    return min(min(waiting, metered), min(junction.capacity, room))


@kernel(inline=True)
def within_reach(
    reach: float, last: Any, lanes: Floats, work: Floats, u: Floats
) -> tuple[float, float]:
    """The sums of lanes · u, and of the lanes, over so many cells that end at the place `last`."""
    total = size = 0.0
    place, left = np.uint64(last), reach
    while left > 0:
        weight = min(left, 1.0) * lanes[place]
        total, size = total + weight * u[place], size + weight
        place, left = np.uint64(work[UPSTREAM, place]), left - 1
    return total, size


@kernel(inline=True)
def crowd(reach: float, last: Any, lanes: Floats, work: Floats, u: Floats) -> float:
    """The mean density before a bottleneck."""
    if reach <= 1:
        return u[last]
    total, size = within_reach(reach, last, lanes, work, u)
    return total / size


@kernel(entry=False)
def set_crowds(junctions: Any, lanes: Floats, work: Floats, u: Floats, judge: Floats) -> None:
    """Apart from the junctions' flows, whose loop this would slow on every road."""
    for junction in junctions:
        if junction.reach > 1:
            junction.crowd = crowd(junction.reach, junction.sender, lanes, work, u)
            junction.judged_crowd = crowd(junction.reach, junction.sender, lanes, work, judge)


@kernel(inline=True)
def pull_back_crowd(
    reach: float, last: Any, lanes: Floats, work: Floats, worth: float, adjoint: Floats
) -> None:
    """Add the gradient of `worth` · `crowd`."""
    place, left = np.uint64(last), max(reach, 1.0)
    worth /= within_reach(left, last, lanes, work, adjoint)[1]
    while left > 0:
        adjoint[place] += worth * min(left, 1.0) * lanes[place]
        place, left = np.uint64(work[UPSTREAM, place]), left - 1


@kernel(inline=True)
def dropped_capacities(
    flux: Floats, junction: Any, behind: float, merging: float
) -> tuple[float, float]:
    """The most that a bottleneck takes from the mainline, and the most that it passes on."""
    jam = min(max((behind / flux[CRITICAL] - 1) / DROP_SPAN, 0.0), 1.0)
    taken = junction.behind * flux[CAPACITY] * (1 - junction.drop * jam)
    return taken, max(junction.ahead * flux[CAPACITY] * (1 - junction.drop * jam) - merging, 0.0)


@kernel(inline=True)
def _limited(sending: float, room: float, share: float) -> float:
    """An off-ramp is first in, first out."""
    return min(sending, room / (1 - share)) if share > 0 else min(sending, room)


@kernel(inline=True)
def mainline_flows(
    flux: Floats,
    junction: Any,
    sending: float,
    room: float,
    merging: float,
    share: float,
    behind: float,
    judged: float,
) -> tuple[float, float]:
    """What the cell behind sends, and what of it the cell ahead gets, over all lanes.

    The first suffers the drop of the density `behind`, and the second that of the `judged` one.
    """
    sent = _limited(sending, room, share)
    if junction.drop > 0:
        if junction.reach > 1:
            behind, judged = junction.crowd, junction.judged_crowd
        own = _limited(*dropped_capacities(flux, junction, behind, merging), share)
        other = _limited(*dropped_capacities(flux, junction, judged, merging), share)
        return min(sent, own), min(sent, other) * (1 - share)
    return sent, sent * (1 - share)
