"""The paper's barrier constraint k ≤ β B on any road, and the filter that keeps it.

Junctions and speed limits cut the road into uniform pieces. A piece that takes in the flow p per
lane at the density s, and lets out q at the density z, adds (s p − F(s)) − (z q − F(z)) to k for
each lane. Then dB/dt ≥ −2k. docs/explanations/paper.md has the proof.
"""

import math
from typing import Any, NamedTuple

import numba
import numpy as np
from numba.extending import intrinsic

from lwr_gym.arrays import Floats
from lwr_gym.flux.kernel import CAPACITY, CRITICAL, U_MAX, flow, primitive, slope
from lwr_gym.jit import kernel, unframe
from lwr_gym.plant.junction_kernel import EXIT, FORK, MERGE, set_crowds
from lwr_gym.plant.kernel import SPARE, Plant, copy, set_ghosts
from lwr_gym.plant.node_kernel import FACE_LIMIT, cell_demand, cell_supply, node_flows, set_limits
from lwr_gym.plant.rule_kernel import enforce
from lwr_gym.scenario.kernel import BACKUP, WORTH, Task, fill_inputs, measure
from lwr_gym.shields.shield_kernel import CORRECTED, INFEASIBLE, RESOLUTION, SAFE

# Each control is tried at this many settings on either side of its proposal.
TRIALS = 16
# What k must lose is shared out among the controls in this many parts.
PARTS = 64
_HALVINGS = 24  # which come closer than RESOLUTION
_NEWTON_STEPS = 12
_ROUNDING = 1e-11  # of u_max · capacity: k may differ by this much without a cause
_ROAD, _CUTS = SPARE, SPARE + 1
LOW, HIGH = range(2)


class Plan(NamedTuple):
    """The search's scratch. A move is a share of its control's range."""

    moves: Floats  # by control and number of parts: the shortest that takes so many off k
    given: Floats  # by control and number: its parts, if it and those before it share so many
    costs: Floats  # by number: the least sum of squared moves, before and after this control


@intrinsic
def _on_stack(typing_context: Any, rows: Any, columns: Any) -> Any:
    kind = numba.float64[:, ::1]

    def generate(context: Any, builder: Any, signature: Any, shape: Any) -> Any:
        table, size = (
            context.make_array(kind)(context, builder),
            context.get_constant(numba.intp, 8),
        )
        data = builder.alloca(context.get_value_type(kind.dtype), size=builder.mul(*shape))
        layout = {"shape": shape, "strides": [builder.mul(shape[1], size), size], "itemsize": size}
        context.populate_array(table, data=data, meminfo=None, **layout)
        return table._getvalue()

    return kind(numba.intp, numba.intp), generate


# Scratch of this shape, until the caller returns. The plant's rows may be too short.
_table: Any = (lambda *shape: np.empty(shape)) if numba.config.DISABLE_JIT else _on_stack


@kernel(inline=True)
def _carried(flux: Floats, u: float, q: float) -> float:
    """u q − F(u), which is the paper's K(u) if q = f(u)."""
    return u * q - primitive(flux, u)


@kernel()
def _entering(flux: Floats, u: float, q: float) -> float:
    """As `_carried`, at the trace: traffic that enters a lighter cell brings its own density."""
    for _ in range(_NEWTON_STEPS):  # f is concave, so each step stays below the trace
        lacking = q - flow(flux, u)
        if u >= flux[CRITICAL] or lacking <= 1e-9 * q or slope(flux, u) <= 0:
            break
        u = min(u + lacking / slope(flux, u), flux[CRITICAL])
    return _carried(flux, u, q)


@kernel(entry=True)
def find_cuts(plant: Plant, cuts: Floats) -> int:
    """List the faces without a junction at which a piece ends. Returns their number.

    They are the road's ends, and the faces of all cells that can have a speed limit.
    """
    for face in range(plant.cells + 1):
        cuts[face] = face == 0 or face == plant.cells
    for zone in plant.zones:
        for face in range(int(zone.first) - 1, int(zone.stop)):
            cuts[face] = True
    for junction in plant.junctions:
        cuts[junction.face] = False
    count = 0
    for face in range(plant.cells + 1):
        if cuts[face] and plant.work[FACE_LIMIT, face] > 0:
            cuts[count], count = face, count + 1
    return count


@kernel(entry=True)
def k_of(plant: Plant, u: Floats, inputs: Floats, cuts: Floats) -> float:
    """The paper's k, from the flows with which the plant would begin a step."""
    flux, work, dt, k = plant.flux, plant.work, plant.ratio * plant.dx, 0.0
    set_ghosts(plant, u, inputs)
    set_limits(flux, plant.zones, inputs, work)
    enforce(plant, u, inputs)
    if plant.reaches_far:
        set_crowds(plant.junctions, plant.lanes, work, u, u)
    for cut in cuts:
        face = int(cut)
        q = min(cell_demand(flux, work, u, face), cell_supply(flux, work, u, face + 1))
        if face > 0:
            k -= plant.lanes[face] * _carried(flux, u[face], q)
        if face < plant.cells:
            k += plant.lanes[face] * _entering(flux, u[face + 1], q)
    for node in plant.junctions:
        sent, passed, other, merging, _ = node_flows(flux, node, work, u, u, inputs, dt)
        if node.sender > 0:
            k -= node.sender_lanes * _carried(flux, u[node.sender], sent * node.per_lane_behind)
        if node.kind != EXIT:
            taker = node.face + np.uint64(1)
            k += node.ahead * _entering(flux, u[taker], (passed + merging) * node.per_lane_ahead)
        if node.kind == MERGE:
            k -= node.other_lanes * _carried(flux, u[node.other], -other * node.per_lane_other)
        elif node.kind == FORK:
            k += node.other_lanes * _entering(flux, u[node.other], other * node.per_lane_other)
    return k


@kernel(inline=True)
def _moved(ranges: Floats, entry: int, setting: float, move: float) -> float:
    """Settings beyond a control's range act like its ends, so a move begins there."""
    if move == 0:
        return setting
    low, high = ranges[entry, LOW], ranges[entry, HIGH]
    return min(max(min(max(setting, low), high) + move * (high - low), low), high)


@kernel(inline=True)
def _two_way(task: Task, ranges: Floats, entry: int) -> bool:
    """A sign or a link's meter, which the backup leaves open. With any other control, k rises."""
    return bool(task.levers[BACKUP, entry] > ranges[entry, LOW])


@kernel(inline=True)
def _clearly_less(plant: Plant, k: float, other: float) -> bool:
    return bool(k < other - _ROUNDING * plant.flux[U_MAX] * plant.flux[CAPACITY])


@kernel()
def _k_after(road: Any, moves: Floats) -> float:
    plant, task, ranges, proposed, u, cuts = road
    for entry in range(len(moves)):
        task.inputs[task.controls[entry]] = _moved(ranges, entry, proposed[entry], moves[entry])
    return k_of(plant, u, task.inputs, cuts)


@kernel(paste=True)
def _scan(road: Any, entry: int, part: float, moves: Floats, utmost: Floats) -> float:
    """Try one control over its range, beside the `utmost` moves of the others.

    Writes its `moves` of a `Plan`, and its utmost move. Returns the k that is left after that.
    """
    plant, task, ranges, proposed = road[:4]
    low, high = ranges[entry, LOW], ranges[entry, HIGH]
    start = (min(max(proposed[entry], low), high) - low) / (high - low) if high > low else math.nan
    utmost[entry] = best = 0.0
    k = least = _k_after(road, utmost)
    for parts in range(PARTS + 1):
        moves[parts] = math.inf if parts else 0.0
    for end in range(2 if _two_way(task, ranges, entry) else 1):
        stride, before, parts = (end - start) / TRIALS, 0.0, 1
        for trial in range(1, TRIALS + 1 if abs(stride) > 0 else 0):
            utmost[entry] = trial * stride
            found = _k_after(road, utmost)
            if _clearly_less(plant, found, least):
                least, best = found, utmost[entry]
            gained = (k - found) / part
            while parts <= min(gained, PARTS):
                move = (trial - (gained - parts) / (gained - before)) * stride
                moves[parts] = move if abs(move) < abs(moves[parts]) else moves[parts]
                parts += 1
            before = gained
    nearest = int(min((k - least) / part + 0.5, PARTS))
    if moves[nearest] == math.inf:
        moves[nearest] = best
    utmost[entry] = best
    return least


@kernel(paste=True)
def _share_out(plan: Plan, chosen: Floats) -> None:
    """The moves with the least sum of squares that take all parts off k, or else the most parts.

    k is not convex: a meter does nothing until its rate is below what waits. So no gradient would
    find them. But it is a sum over the controls, unless two act on one junction.
    """
    before, after = plan.costs[0], plan.costs[1]
    for total in range(PARTS + 1):
        after[total] = math.inf if total else 0.0
    for entry in range(len(chosen)):
        copy(after, before)
        given = plan.given[entry]
        for total in range(PARTS + 1):
            given[total] = 0
        for own in range(1, PARTS + 1):
            square = plan.moves[entry, own] * plan.moves[entry, own]
            for others in range(PARTS + 1 - own if square < math.inf else 0):
                if before[others] + square < after[others + own]:
                    after[others + own], given[others + own] = before[others] + square, own
    total = PARTS
    while after[total] == math.inf:
        total -= 1
    for entry in range(len(chosen) - 1, -1, -1):
        own = int(plan.given[entry, total])
        chosen[entry], total = plan.moves[entry, own], total - own


@kernel(paste=True)
def _close_in(road: Any, limit: float, inside: Floats, outside: Floats, middle: Floats) -> None:
    """Take the moves `inside`, which keep k ≤ limit, towards those `outside` while they do."""
    for _ in range(_HALVINGS):
        for entry in range(len(middle)):
            middle[entry] = (inside[entry] + outside[entry]) / 2
        copy(middle, inside if _k_after(road, middle) <= limit else outside)


@kernel(paste=True)
def _least_moves(road: Any, k: float, limit: float, rows: Floats) -> bool:
    """Whether k can be brought down to the limit. The first of the `rows`, which are all 0, gets
    the least moves that do so, or else those that come nearest."""
    moves, other, utmost, middle = rows[0], rows[1], rows[2], rows[3]
    count, part = len(moves), (k - limit) / PARTS
    plan = Plan(_table(count, PARTS + 1), _table(count, PARTS + 1), _table(2, PARTS + 1))
    (plant, task, ranges), least = road[:3], math.inf
    for _ in range(2):
        for entry in range(count):
            k = _scan(road, entry, part, plan.moves[entry], utmost)
        if k <= limit:
            break
        if _clearly_less(plant, k, least):
            least = k
            copy(utmost, moves)
        # Of two controls that hold back one flow, neither can raise it. So begin from the backup.
        for entry in range(count):
            utmost[entry] = 1.0 if _two_way(task, ranges, entry) else -1.0
    if k > limit:
        return False
    _share_out(plan, moves)
    if _k_after(road, moves) > limit:  # they fall short, so go on, if possible with these controls
        copy(moves, other)
        for entry in range(count):
            moves[entry] = utmost[entry] if other[entry] else 0.0
        if _k_after(road, moves) > limit:
            copy(utmost, moves)
    _close_in(road, limit, moves, other, middle)
    return True


@kernel()
def filter_with_junctions(given: Any) -> int:
    """The least change of the proposal that keeps k ≤ β B, on the fullest that the road can be."""
    fixed, outlook, _, upper, _, applied = unframe(given)
    plant, task, guard = unframe(fixed)
    u, proposed, ranges = plant.work[_ROAD], outlook.proposed, guard.pieces
    for place in range(len(u)):
        u[place], most = 0.0, plant.flux[U_MAX] if place <= plant.cells else math.inf
        for row in range(len(upper)):
            u[place] = max(u[place], min(upper[row, place], most))
    limit = guard.beta * (measure(plant, task, u)[1] - guard.margin * task.u_bar * task.u_bar)
    cuts = plant.work[_CUTS, : find_cuts(plant, plant.work[_CUTS])]
    fill_inputs(task, outlook.signals, outlook.now, outlook.now < outlook.known, proposed, 1.0)
    copy(proposed, applied)
    k = k_of(plant, u, task.inputs, cuts)
    if k <= limit:
        return SAFE

    rows, change = _table(4, len(applied)), 0.0
    for row in range(len(rows)):
        for entry in range(len(applied)):
            rows[row, entry] = 0.0
    feasible = _least_moves((plant, task, ranges, proposed, u, cuts), k, limit, rows)
    for entry in range(len(applied)):
        applied[entry] = _moved(ranges, entry, proposed[entry], rows[0, entry])
        change = max(change, abs(applied[entry] - proposed[entry]) * task.levers[WORTH, entry])
    if not feasible:
        return INFEASIBLE
    return CORRECTED if change > RESOLUTION * plant.flux[U_MAX] else SAFE
