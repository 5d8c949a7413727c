"""Every shield behind one compiled call."""

import math
from typing import Any, NamedTuple

import numba
import numpy as np

from lwr_gym.arrays import Floats, Integers
from lwr_gym.control import program_kernel as program
from lwr_gym.flux.kernel import CRITICAL, U_MAX
from lwr_gym.jit import address, caller, frame, kernel, unframe
from lwr_gym.plant.kernel import SPARE, Plant, as_drawn, copy, with_flux
from lwr_gym.scenario.kernel import Task, blend, functionals
from lwr_gym.shields import search_kernel as search
from lwr_gym.shields.rollout_kernel import (
    ENDLESS,
    TRIAL,
    UNPROVEN,
    Lookout,
    Outlook,
    heeding,
    is_plain,
    roll_out,
)

NO_SHIELD, CBF, CLF_CBF, PREDICTIVE, FORECAST = range(5)
# The filters' stand in rising order of trouble: with two inputs the worse one is reported.
STATUSES = (
    *("off", "safe", "corrected", "stability_relaxed", "infeasible"),
    *("unrecoverable", "uncertain"),
)
OFF, SAFE, CORRECTED, STABILITY_RELAXED, INFEASIBLE, UNRECOVERABLE, UNCERTAIN = range(len(STATUSES))
# A float32 action cannot name a density more closely than this share of u_max.
RESOLUTION = 1e-6
EMPTY, JAMMED = range(2)
LIKELY, LARGEST = range(2)
_ESTIMATE = SPARE + 3
_BOUNDS = Task._fields.index("bounds")
_AFTER_BOUNDS = _BOUNDS + 1


class Guard(NamedTuple):
    """A shield. What is said of a model has one entry for each row of `fluxes`."""

    judges: Floats  # an EMPTY and a JAMMED road
    kind: int
    margin: float
    penalty: float
    alpha: float
    beta: float
    # The intervals that a filter searches: the monotone ones of the left end and then of the right,
    # or with junctions the range of each control.
    pieces: Floats
    left_pieces: int
    fluxes: Floats
    ceilings: Floats
    dooms: Integers
    reach: int
    notice: int  # for how many steps the backup precedes an incident that it cannot make safe
    exact: bool  # a backup that fails its rollout fails on the true road too
    ordered: bool  # a bolder action never lowers a cell
    rehearses: bool  # the first step of an accepted rollout is the true road's
    drops: Floats  # of each junction: the forecast's LIKELY one, and the plant's own, the LARGEST
    horizon: int  # the steps that a forecast looks ahead
    code: int = 0  # the address of what `shield` runs
    search: int = 0  # and of the search that a forecast runs


_call = caller(numba.int64)


@kernel()
def _filter(given: Any) -> int:
    """The paper's filters, on the fullest that the road can be."""
    fixed, outlook, _, upper, _, applied = unframe(given)
    plant, task, guard = unframe(fixed)
    u, worst = plant.work[SPARE, : plant.cells], OFF
    for cell in range(plant.cells):
        u[cell] = 0.0
        for row in range(len(upper)):
            u[cell] = max(u[cell], min(upper[row, cell + 1], plant.flux[U_MAX]))
    V, B = functionals(u, plant.dx, task.u_star, task.u_bar)
    C = guard.alpha * V if guard.kind == CLF_CBF else -math.inf
    D = guard.beta * (B - guard.margin * task.u_bar * task.u_bar)
    for entry in range(len(applied)):
        end, wanted = task.controls[entry], outlook.proposed[entry]
        pieces = guard.pieces[guard.left_pieces :] if end else guard.pieces[: guard.left_pieces]
        trace = u[0] if end else u[len(u) - 1]
        density, found = program.nearest(plant.flux, pieces, end, task.u_star, trace, C, D, wanted)
        status = INFEASIBLE if found == program.INFEASIBLE else STABILITY_RELAXED
        if found == program.OPTIMAL:
            status = CORRECTED if abs(density - wanted) > RESOLUTION * plant.flux[U_MAX] else SAFE
        applied[entry], worst = density, max(worst, status)
    return worst


@kernel(paste=True)
def _lost(
    plant: Plant, task: Task, guard: Guard, outlook: Outlook, closures: Any, lower: Floats
) -> bool:
    """Whether B ≥ 0 is out of reach even on the emptiest that the road can be, in every pair."""
    # For a literal, Numba would compile the rollout again.
    numbers: Any = np.int64(0), np.int64(ENDLESS)
    patience, stop = numbers
    for row in range(len(lower)):
        model = row % len(guard.fluxes)
        ceilings, doom = guard.ceilings[model], guard.dooms[model]
        lookout = Lookout(0.0, guard.judges[JAMMED], ceilings, doom, guard.reach, patience)
        modelled = with_flux(plant, guard.fluxes[model])
        if (
            roll_out(modelled, task, lookout, outlook, closures, lower[row], 0.0, stop)[0]
            >= UNPROVEN
        ):
            return False
    return True


@kernel(paste=True)
def _highest_share(
    plant: Plant,
    task: Task,
    guard: Guard,
    outlook: Outlook,
    closures: Any,
    upper: Floats,
    hints: Floats,
) -> float:
    """Of the way from the backup to the proposal, or −1 if not even the backup is safe."""
    models, critical = len(guard.fluxes), math.inf
    for model in range(models):
        critical = min(critical, guard.fluxes[model, CRITICAL])
    ladder = search.build_ladder(plant, task, outlook.proposed, critical)
    if not guard.ordered:  # then the answer would depend on where the search begins
        for hint in range(search.HINTS):
            hints[hint] = 0.0

    rung, row, unchecked = ladder.top, int(hints[search.BINDING]) - 1, len(upper)
    while unchecked and rung >= 0:
        row, unchecked = row + 1 if row + 1 < len(upper) else 0, unchecked - 1
        if upper[row, 0] < 0:  # the readings have ruled this pair out
            continue
        model = row if row < models else row % models  # a division is slow
        lookout = Lookout(
            guard.margin,
            guard.judges[EMPTY],
            guard.ceilings[model],
            guard.dooms[model],
            guard.reach,
            int(hints[search.PATIENCE]),
        )
        modelled = with_flux(plant, guard.fluxes[model])
        found = search.highest_safe(
            modelled, task, lookout, outlook, closures, upper[row], ladder, rung, hints
        )
        if found < rung:
            rung, hints[search.BINDING] = found, row
            if not guard.ordered:  # a rung below one that has passed may still fail
                unchecked = len(upper) - 1
        hints[search.CORRECTED] = False  # the next row first tries what this one allows
    hints[search.CORRECTED] = rung < ladder.top
    return search.share_at(ladder, rung) if rung >= 0 else -1.0


@kernel(paste=True)
def _search(given: Any, closures: Any) -> int:
    fixed, told, lower, upper, hints, applied = unframe(given)
    plant, task, guard = unframe(fixed)
    outlook, status = heeding(task, told, closures, ENDLESS), SAFE
    while True:
        share = _highest_share(plant, task, guard, outlook, closures, upper, hints)
        if share >= 0 or status != SAFE:
            break
        lost = guard.exact or _lost(plant, task, guard, outlook, closures, lower)
        status = UNRECOVERABLE if lost else UNCERTAIN
        # The road forgets, so the backup would gain nothing against an incident that is far off.
        # But among several views, the one that failed may be a liar's, and the guarantee intact.
        near = heeding(task, told, closures, told.now + guard.notice)
        if near.heeded == outlook.heeded or not (lost or len(upper) == len(guard.fluxes)):
            break
        outlook = near
    for entry in range(len(applied)):
        applied[entry] = blend(task, entry, told.proposed[entry], max(share, 0.0))
    return CORRECTED if status == SAFE and share < 1 else status


@kernel()
def _predict(given: Any) -> int:
    return _search(given, None)


@kernel()
def _predict_any(given: Any) -> int:
    return _search(given, unframe(given)[4][search.HINTS :])


@kernel(inline=True)
def _estimate(plant: Plant, lower: Floats, upper: Floats, u: Floats) -> None:
    """The mean of the pairs that stand. The readings keep each model's pair near the road."""
    for place in range(len(u)):
        total, count = 0.0, 0
        for row in range(len(upper)):
            if upper[row, 0] >= 0:
                total, count = total + lower[row, place] + upper[row, place], count + 2
        u[place] = min(total / count, plant.flux[U_MAX] if place <= plant.cells else math.inf)


@kernel()
def _forecast(given: Any) -> int:
    """The predictive shield's search, with the likely road and future in place of the worst."""
    fixed, told, lower, upper, hints, applied = unframe(given)
    plant, task, guard = unframe(fixed)
    road = plant.work[_ESTIMATE : _ESTIMATE + 1]
    _estimate(plant, lower, upper, road[0])
    # With the inputs as their own bounds, a signal keeps its last value where it is not known.
    copy(task.bounds, task.inputs)
    held = Task(*task[:_BOUNDS], task.inputs, *task[_AFTER_BOUNDS:])  # type: ignore[call-arg]
    # The trial road is its own judge, as the true one is, so a bottleneck breaks down in it too.
    own = Guard(plant.work[TRIAL : TRIAL + 2], *guard[1:])
    end = min(told.end, told.now + guard.horizon)
    outlook = Outlook(told.signals, told.now, told.known, told.calm, end, told.proposed, 0)
    likely = as_drawn(plant, guard.fluxes, guard.drops, LIKELY)
    framed = frame((likely, held, own))
    status = _call(guard.search, frame((framed, outlook, road, road, hints, applied)))
    as_drawn(plant, guard.fluxes, guard.drops, LARGEST)
    return status if status <= CORRECTED else UNCERTAIN  # nothing is proved lost


def with_code(guard: Guard, plant: Plant, task: Task, instant: Any = _filter) -> Guard:
    """Only the shield of this guard's kind is compiled. A filter's is the `instant` one."""
    predict = _predict if is_plain(plant, task) else _predict_any
    rows = plant.work
    given = (plant, task, guard), Outlook(rows, 0, 0, 0, 0, rows[0]), rows, rows, rows[0], rows[0]
    if guard.kind == FORECAST:
        return guard._replace(code=address(_forecast, *given), search=address(predict, *given))
    return guard._replace(code=address(predict if guard.kind == PREDICTIVE else instant, *given))


@kernel(paste=True)
def shield(
    guard: Guard,
    fixed: Any,
    outlook: Outlook,
    lower: Floats,
    upper: Floats,
    hints: Floats,
    applied: Floats,
) -> int:
    """Write the densities to apply in place of the proposed ones, and return a status.

    `fixed` is the frame of (plant, task, guard). The road lies between some row of `lower` and
    that row of `upper`. The rows go through the models in turn, once or several times. `hints`
    holds the search's, and then each incident's `closure`.
    """
    return _call(guard.code, frame((fixed, outlook, lower, upper, hints, applied)))
