"""What sensors tell of a road: for each model, two roads with the true one between them.

Both are stepped with the applied action, and order is kept. A reading tightens the pair of the
step at which it was taken, and the steps since are then replayed. The proof is in
docs/explanations/proofs.md.

A view is a pair for each model. If a sensor may be faulty, there is a view for each sensor, which
all the others feed. Otherwise there is one, which all feed.
"""

import math
from typing import NamedTuple

from lwr_gym.arrays import Floats, Integers
from lwr_gym.flux.kernel import U_MAX
from lwr_gym.jit import kernel
from lwr_gym.plant.kernel import SPARE, Plant, advance, copy, run, with_flux
from lwr_gym.plant.rule_kernel import enforce
from lwr_gym.scenario.kernel import MILDEST, Task
from lwr_gym.shields import narrowing_kernel as narrowing

LOWER, UPPER = range(2)
# The pairs at the step that the next reading describes, one step after that, and now.
ANCHOR, NEXT, NOW = range(3)
# A reading that misses by less than this share of its scale differs only by rounding.
ROUNDING = 1e-9
# To refute a view it must miss by more, so that float32's rounding bans no honest one.
_REFUTING = 1e-6
# Roads this close, as a share of u_max, have met. The shield's own allowance is far wider.
MET = 1e-14


class Watch(NamedTuple):
    """Sensors as the kernels take them."""

    spans: Integers  # of each sensor, as a row (first, stop) of places in the state; queues last
    weights: Floats  # a row for each: those of its places in its mean, from the first on
    errors: Floats  # the most that each is off
    scales: Floats  # a large reading of each
    delay: int
    fluxes: Floats  # one row for each model
    judged: bool  # whether the road has a capacity drop or a fork
    jams: int  # when narrowing, the jam densities in the grid of models; otherwise 0
    faulty: bool  # whether each view leaves out the sensor of its own index
    ban: int  # for how many steps a refuted view is left out; 0 unless the model is exact


class Belief(NamedTuple):
    """What the sensors have told. The first index of each is the road."""

    pairs: Floats  # by ANCHOR, NEXT or NOW; LOWER or UPPER; view × models + model; and place
    past: Floats  # the lower and upper inputs of the steps that no reading has described yet
    fits: Floats  # narrowing's rows, view after view
    bans: Integers  # by view, the steps that are left of its ban
    misses: Floats  # by view and sensor: how far the reading lay above every model, or below


@kernel(inline=True)
def weighted_sum(weights: Floats, u: Floats) -> tuple[float, float]:
    """And the sum of the weights."""
    total = size = 0.0
    for i in range(len(u)):
        total, size = total + weights[i] * u[i], size + weights[i]
    return total, size


@kernel()
def _shift(
    lower: Floats, upper: Floats, weights: Floats, follower: Floats, wanted: float, most: float
) -> None:
    """Move a section of both roads by as much, until that of `follower` sums to `wanted`."""
    for _ in range(len(lower)):  # each round either fits, or pins another cell at 0 or `most`
        gap, free = wanted - weighted_sum(weights, follower)[0], 0.0
        for i in range(len(lower)):
            free += weights[i] * (follower[i] < most if gap > 0 else follower[i] > 0)
        if free == 0 or abs(gap) <= 1e-15 * abs(wanted):
            return
        move, pinned = gap / free, False
        for i in range(len(lower)):
            pinned |= not 0 <= follower[i] + move <= most
            lower[i] = min(max(lower[i] + move, 0.0), most)
            upper[i] = min(max(upper[i] + move, 0.0), most)
        if not pinned:
            return


@kernel(inline=True)
def _tighten(
    lower: Floats,
    upper: Floats,
    weights: Floats,
    reading: float,
    error: float,
    most: float,
    heeded: bool,
) -> float:
    """Narrow one section to what its mean allows, if the reading is `heeded`. Returns by how much
    the reading lay above it, or, as a negative number, below."""
    low = high = size = 0.0
    for i in range(len(lower)):
        weight = weights[i]
        low, high, size = low + weight * lower[i], high + weight * upper[i], size + weight
    least, highest = size * max(reading - error, 0.0), size * min(reading + error, most)
    if least <= low and high <= highest:  # the usual case: the reading tells nothing new
        return 0.0
    least = min(least, highest)
    missed = max(reading - error - high / size, 0.0) + min(reading + error - low / size, 0.0)
    if not heeded:
        return missed
    if len(lower) == 1:
        lower[0] = min(max(lower[0], least), highest)
        upper[0] = min(max(upper[0], least), highest)
        return missed
    if least > high or highest < low:
        follower = upper if least > high else lower
        _shift(lower, upper, weights, follower, min(max(low, least), highest), most)
        low, high = weighted_sum(weights, lower)[0], weighted_sum(weights, upper)[0]
    above, below = max(highest - low, 0.0), max(high - least, 0.0)
    for i in range(len(lower)):
        bottom, top = upper[i] - below / weights[i], lower[i] + above / weights[i]
        upper[i] = min(upper[i], top)
        lower[i] = min(max(lower[i], bottom), upper[i])  # against rounding
    return missed


@kernel(inline=True)
def _apart(lower: Floats, upper: Floats, tolerance: float) -> bool:
    count = 0
    for i in range(len(lower)):
        count += abs(upper[i] - lower[i]) > tolerance
    return count > 0


@kernel()
def _advance_pair(plant: Plant, watch: Watch, lower: Floats, upper: Floats, inputs: Floats) -> None:
    # A road soon forgets its first state. From then on, one step serves both.
    met = not _apart(lower, upper, MET * plant.flux[U_MAX])
    if met and not _apart(inputs[LOWER], inputs[UPPER], 0.0):
        advance(plant, upper, inputs[UPPER])
        copy(upper, lower)
        if plant.ruled:  # so that the rates in force do not set them apart in a replay
            copy(inputs[UPPER], inputs[LOWER])
        return
    if not watch.judged:
        advance(plant, lower, inputs[LOWER])
        advance(plant, upper, inputs[UPPER])
        return
    # The fuller a bottleneck or a branch, the less it passes. So each road is judged by the other.
    before = plant.work[SPARE]
    if plant.ruled:
        enforce(plant, lower, inputs[LOWER])
        enforce(plant, upper, inputs[UPPER])
    for _ in range(plant.substeps):
        copy(lower, before)
        run(plant, lower, inputs[LOWER], upper, 1)
        run(plant, upper, inputs[UPPER], before, 1)


@kernel(inline=True)
def _copy_pair(pairs: Floats, row: int, source: int, target: int) -> None:
    for side in (LOWER, UPPER):
        copy(pairs[source, side, row], pairs[target, side, row])


@kernel(inline=True)
def _rule_out(pairs: Floats, row: int, full: float) -> None:
    """Leave a NOW pair that bounds nothing. A negative upper road tells the shield to skip it."""
    for place in range(pairs.shape[3]):
        pairs[NOW, LOWER, row, place], pairs[NOW, UPPER, row, place] = full, -1.0


@kernel(paste=True)
def _take_in(
    cells: int, watch: Watch, pairs: Floats, fits: Floats, view: int, sensor: int, value: float
) -> float:
    """Tighten a view's ANCHOR pairs by one reading. Returns its entry of `Belief.misses`."""
    first, stop, error = watch.spans[sensor, 0], watch.spans[sensor, 1], watch.errors[sensor]
    if value + error < 0 or math.isinf(value):  # no road gives this, so it says nothing
        return value + error
    weights, queue, models = watch.weights[sensor], first > cells, len(watch.fluxes)
    heeded = not (watch.faulty and sensor == view)
    if watch.jams and heeded and not queue:
        for model in range(models):
            for side in (LOWER, UPPER):
                section = pairs[ANCHOR, side, view * models + model, first:stop]
                total, size = weighted_sum(weights, section)
                fits[side, model] = total / size
        narrowing.weigh(fits, watch.jams, value)
    least, most = math.inf, -math.inf
    for model in range(models):
        row, full = view * models + model, math.inf if queue else watch.fluxes[model, U_MAX]
        lower, upper = pairs[ANCHOR, LOWER, row, first:stop], pairs[ANCHOR, UPPER, row, first:stop]
        missed = _tighten(lower, upper, weights, value, error, full, heeded)
        least, most = min(least, missed), max(most, missed)
    return max(least, 0.0) + min(most, 0.0)


@kernel(entry=False)
def read(plant: Plant, watch: Watch, belief: Belief, road: int, now: int, reading: Floats) -> None:
    """Take in the reading that arrives at step `now`, and bring the NOW pairs up to date."""
    pairs, past, bans = belief.pairs[road], belief.past[road], belief.bans[road]
    models, standing = len(watch.fluxes), 0
    for view in range(len(bans)):
        fits = belief.fits[road, view * narrowing.FIT_ROWS : (view + 1) * narrowing.FIT_ROWS]
        bans[view] = max(bans[view] - 1, 0)
        for sensor in range(len(watch.spans)):
            miss, scale = 0.0, watch.scales[sensor]
            if now >= watch.delay and not math.isnan(reading[sensor]):
                miss = _take_in(plant.cells, watch, pairs, fits, view, sensor, reading[sensor])
            belief.misses[road, view, sensor] = miss if abs(miss) > ROUNDING * scale else 0.0
            if abs(miss) > _REFUTING * scale and sensor != view:
                bans[view] = watch.ban
        standing += bans[view] == 0

        for model in range(models):
            row, modelled = view * models + model, with_flux(plant, watch.fluxes[model])
            _copy_pair(pairs, row, ANCHOR, NOW)
            lower, upper = pairs[NOW, LOWER, row], pairs[NOW, UPPER, row]
            for step in range(max(now - watch.delay, 0), now):
                _advance_pair(modelled, watch, lower, upper, past[step % len(past)])
                if step == now - watch.delay:
                    _copy_pair(pairs, row, NOW, NEXT)
        if watch.jams:
            error = max(watch.errors[0], ROUNDING * plant.flux[U_MAX])
            corners = narrowing.likely_corners(fits, watch.jams, error)
            for model in range(models):
                if model not in corners:
                    _rule_out(pairs, view * models + model, watch.fluxes[model, U_MAX])
    # If all views are refuted, one fault does not explain the readings, and none may go.
    for view in range(len(bans) if standing else 0):
        if bans[view]:  # so there is one model
            _rule_out(pairs, view, plant.flux[U_MAX])


@kernel(entry=False)
def commit(
    plant: Plant,
    task: Task,
    watch: Watch,
    pairs: Floats,
    past: Floats,
    now: int,
    known: Floats,
    applied: Floats,
) -> None:
    """Note what acts during step `now`. `known` holds each varying signal, or NaN."""
    inputs = past[now % len(past)]
    for side in (LOWER, UPPER):
        copy(task.bounds, inputs[side])
        for row in range(len(task.varying)):
            mildest, harshest = task.foresight[MILDEST, row], task.bounds[task.varying[row]]
            unknown = mildest if side == LOWER else harshest
            inputs[side, task.varying[row]] = unknown if math.isnan(known[row]) else known[row]
        for entry in range(len(applied)):
            inputs[side, task.controls[entry]] = applied[entry]
    for row in range(pairs.shape[2]):
        if watch.delay == 0:
            modelled = with_flux(plant, watch.fluxes[row % len(watch.fluxes)])
            lower, upper = pairs[ANCHOR, LOWER, row], pairs[ANCHOR, UPPER, row]
            _advance_pair(modelled, watch, lower, upper, inputs)
        elif now >= watch.delay:
            _copy_pair(pairs, row, NEXT, ANCHOR)


@kernel(inline=True)
def envelope(pairs: Floats, lower: Floats, upper: Floats) -> None:
    """The least and the most that any pair allows now, unless it is ruled out."""
    for i in range(len(lower)):
        lower[i], upper[i] = math.inf, 0.0
    for row in range(pairs.shape[2]):
        low, high = pairs[NOW, LOWER, row], pairs[NOW, UPPER, row]
        for i in range(len(lower) if high[0] >= 0 else 0):
            lower[i], upper[i] = min(lower[i], low[i]), max(upper[i], high[i])
