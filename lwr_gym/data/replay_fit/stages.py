"""The fits that make a corridor, and those that say how far to believe it."""

from typing import Any, NamedTuple

import numpy as np

from lwr_gym.arrays import Floats
from lwr_gym.data.flux_fit import fit_flux
from lwr_gym.data.plausibility import judge_diagram
from lwr_gym.data.replay_fit.balance import Balance, balance
from lwr_gym.data.replay_fit.descent import Day, descend, prior
from lwr_gym.data.replay_fit.grid import lay_out
from lwr_gym.data.replay_fit.measurements import SLOW, Measurements, mean
from lwr_gym.data.replay_fit.model import MAIN_DROP, Model
from lwr_gym.data.roads.timetable import Timetable
from lwr_gym.evaluation.playing.progress import Advance, progress_bar
from lwr_gym.flux import Flux
from lwr_gym.notes import Notes
from lwr_gym.tables.units import HOUR

STEPS = 100  # of a fit that only compares; those that are kept take twice as many
DROPS = (0.0, 0.05, 0.1, 0.15, 0.2)
# Comparisons are made on the most congested hours of a few days, whatever the data's length.
_PEAKS, _PEAK_S = 3, 7 * HOUR
_AS_WELL = 0.05  # a drop whose fit is this near to the best is plausible
_LEFT_OUT_EVERY = 3
_WRONG_JAM = 1.5  # where an error as large as the mean density costs 1


class Request(NamedTuple):
    flux: str
    fit: str
    drop: float | None
    progress: bool


class Fit(NamedTuple):
    model: Model
    road: Floats
    days: list[Day]  # of every period
    miscounting: dict[str, float]
    drops: list[dict[str, Any]]  # those that were tried
    left_out: dict[str, Any] | None


def fit_corridor(data: Measurements, plan: Timetable, request: Request) -> Fit:
    balanced = balance(data)
    model, peaks = _model(balanced, plan, request), _peaks(balanced.data)
    tried = DROPS if model.grid.bottlenecks and request.drop is None else ()
    inner = balanced.data.stretch.names[1:-1]
    hidden = inner[len(inner) > 1 :: _LEFT_OUT_EVERY]
    trials = (1 + len(tried) + 2 * bool(hidden)) * sum(peak.stop - peak.start for peak in peaks)
    work = STEPS * (trials + len(data.rows) + 2 * len(data.stretch.slots))

    with progress_bar(work, request.progress, "Fitting") as advance:
        road, held = _first_road(model, request.drop)
        days = [Day.guessed(model, peak) for peak in peaks]
        descend(model, road, days, STEPS, advance, MAIN_DROP if tried else held)
        drops = _try_drops(model, road, days, advance) if tried else []
        days = [Day.guessed(model, period) for period in plan.periods]
        training = [day for day, out in zip(days, plan.held_out, strict=True) if not out]
        descend(model, road, training, STEPS, advance, held)
        # Cells smear a jam's edges, so a road that was fitted to them would get too low a capacity.
        descend(model, road, days, 2 * STEPS, advance, slice(None), _WRONG_JAM)

        left_out = _leave_out(data, plan, request, hidden, peaks, advance) if hidden else None
    return Fit(model, road, days, balanced.miscounting, drops, left_out)


def _model(balanced: Balance, plan: Timetable, request: Request) -> Model:
    return Model(balanced, lay_out(balanced.data), _first_flux(balanced, request), plan.control)


def _first_road(model: Model, drop: float | None) -> tuple[Floats, slice]:
    """And which of its entries are given."""
    given = drop is not None and bool(model.grid.bottlenecks)
    road, held = model.first_road(), slice(MAIN_DROP, MAIN_DROP + given)
    road[held] = drop or 0.0
    return road, held


def _first_flux(balanced: Balance, request: Request) -> Flux:
    data, stretch = balanced.data, balanced.data.stretch
    density, flow = (
        (values / balanced.gains / stretch.lanes)[data.rows]
        for values in (stretch.density, stretch.flow)
    )
    known = (density > 0) & ~data.passing(data.rows)
    measured = flow[known] / (density[known] if request.fit == "speed" else 1.0)
    carried = float(np.quantile(flow[known], 0.99)) if known.any() else 0.0
    flux = fit_flux(request.flux, request.fit, density[known], measured, Notes(), carried)
    judge_diagram(flux)
    return flux


def _peaks(data: Measurements) -> list[slice]:
    """Each has the congestion in its middle, so that it begins and ends in light traffic."""
    stretch, found = data.stretch, []
    load = (data.pace < SLOW).sum(axis=1) + 1e-3 * np.nansum(stretch.density, axis=1)
    for period in data.training:
        size = min(round(_PEAK_S / stretch.interval), period.stop - period.start)
        loads = np.correlate(load[period], np.hanning(size + 2)[1:-1])
        first = period.start + int(loads.argmax())
        found.append((-loads.max(), first, first + size))
    return [slice(first, stop) for _, first, stop in sorted(found)[:_PEAKS]]


def _try_drops(
    model: Model, road: Floats, days: list[Day], advance: Advance
) -> list[dict[str, Any]]:
    """Fit all else around each drop, and make `road` the best of those."""
    roads, costs = [], []
    for drop in DROPS:
        road[MAIN_DROP] = drop
        descend(model, road, days, STEPS, advance, MAIN_DROP)
        roads.append(road.copy())
        errors = np.concatenate([day.cost(model, road)[0] for day in days])
        costs.append(float(errors.mean()) + prior(model, road)[0])
    road[:] = roads[int(np.argmin(costs))]
    worse = [cost / max(min(costs), 1e-9) - 1 for cost in costs]
    return [
        {"drop": drop, "worse_by": by, "plausible": by <= _AS_WELL}
        for drop, by in zip(DROPS, worse, strict=True)
    ]


def _leave_out(
    data: Measurements,
    plan: Timetable,
    request: Request,
    names: list[str],
    peaks: list[slice],
    advance: Advance,
) -> dict[str, Any] | None:
    """The density errors at stations that a fit of its own never saw, as shares of the mean."""
    hidden = np.isin(data.stretch.names, names)
    blind = _model(balance(data.only_at(~hidden)), plan, request)
    road, held = _first_road(blind, request.drop)
    days = [Day.guessed(blind, peak) for peak in peaks]
    descend(blind, road, days, 2 * STEPS, advance, held)
    stretch, seen, rows = data.stretch, blind.data.stretch, np.r_[tuple(peaks)]
    at, measured = stretch.distances[hidden], stretch.density[rows][:, hidden]
    if not mean(measured):
        return None
    places = blind.grid.cells_at(at) + 1
    replays = [blind.replay(road, day.period, day.fitted, places).density for day in days]
    between = [
        np.interp(at, seen.distances[np.isfinite(row)], row[np.isfinite(row)])
        for row in seen.density[rows] / seen.lanes
    ]
    guesses: dict[str, Floats] = {
        "model": np.vstack(replays),
        "interpolation": stretch.lanes[hidden] * between,
    }
    errors = {f"{k}_error": mean(np.abs(g - measured)) / mean(measured) for k, g in guesses.items()}
    return {"stations": names, **errors}
