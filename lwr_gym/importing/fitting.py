"""Fitting an imported road to a run of SUMO, with the replay and the descent that fit detectors."""

import math
from typing import Any

import numpy as np

from lwr_gym.arrays import Floats
from lwr_gym.data.replay_fit.descent import LEAST_DROP, MOST_DROP, steps_down
from lwr_gym.data.replay_fit.replaying import SPAN, flux_of
from lwr_gym.evaluation.playing.progress import Advance, progress_bar
from lwr_gym.flux import Triangular
from lwr_gym.importing.fit_report import report_fit
from lwr_gym.importing.fitted_road import FreeRoad, lane_capacity
from lwr_gym.importing.necks import ENTRANCE, RAMP, Neck, find_necks, highest
from lwr_gym.importing.report import Report
from lwr_gym.importing.sumo_run import Run
from lwr_gym.scenario import Scenario

SEEDS = 1, 2  # of the run that is fitted, and of the one that tests the fit
STEPS = 150
_MOST_FLUX_FACTOR = 1.6
# The range of a neck's capacity, by the most that it carried. A higher one, with a larger drop,
# would promise meters a gain that the run gives no evidence of.
_LEAST_SHARE, _UNSEEN = 0.2, 1.03
_MOST_ENTRANCE_DROP = 0.8  # once cars wait, SUMO may insert them far more slowly
_AS_WELL = 1.01  # a neck is left out if the cost rises no more than this without it


def fit_to_runs(
    scenario: Scenario,
    runs: list[Run],
    lit: set[int],
    capacity_given: bool,
    progress: bool,
    report: Report,
) -> tuple[Scenario, dict[str, Any]]:
    """Only the first run decides anything."""
    run = runs[0]
    start = scenario if capacity_given else _wide_enough(scenario, run)
    necks = find_necks(start, run)
    model = FreeRoad(start, [neck for neck in necks if neck.discharge], run)
    with progress_bar(3 * STEPS, progress, "Fitting") as advance:
        roads = [_descend(model, first, advance) for first in _first_roads(model)]
        model, road = _without_idle_necks(model, min(roads, key=lambda road: model.cost(road)[0]))
        road = _descend(model, road, advance, pulled=False)
    if not model.necks:  # only a jam shows how dense one is
        flux = flux_of(start.flux, road)
        wanted, span = (each.u_max - flux.critical_density for each in (start.flux, flux))
        road[SPAN] += math.log(wanted / span)
    fitted = model.scenario(road)
    findings = report_fit(fitted, scenario, necks, model.necks, runs, lit, report)
    return fitted, findings


def _wide_enough(scenario: Scenario, run: Run) -> Scenario:
    """A lane carries at least what SUMO's did."""
    flux, interval = scenario.flux, run.times[1] - run.times[0]
    shares = [
        highest(flows, interval) / (scenario.cell_lanes[cell] * lane_capacity(scenario, cell))
        for cell, flows in enumerate(np.nan_to_num(run.flow).T)
    ]
    free = float(flux.derivative(0.0))
    peak = min(flux.capacity * max(1.0, *shares), 0.45 * free * flux.u_max)
    return scenario.override(flux=Triangular(free, flux.u_max, peak / (flux.u_max - peak / free)))


def _first_roads(model: FreeRoad) -> list[Floats]:
    """Each neck passes what left its queue: without a drop, or after one from its highest flow."""
    roads = np.zeros((2, model.drops.stop))
    unfitted, necks = model.capacities(roads[0]), model.necks
    discharge = np.array([max(neck.discharge or 0.0, 1.0) for neck in necks])
    drops = np.minimum(1 - discharge / [max(n.carried, 1.0) for n in necks], _most_drops(model))
    roads[1, model.drops] = drops.clip(min=0)
    roads[:, model.narrows] = np.log(discharge / (1 - roads[:, model.drops]) / unfitted)
    return list(roads)


def _most_drops(model: FreeRoad) -> list[float]:
    most = {RAMP: LEAST_DROP, ENTRANCE: _MOST_ENTRANCE_DROP}
    return [most.get(neck.kind, MOST_DROP) for neck in model.necks]


def _descend(model: FreeRoad, road: Floats, advance: Advance, pulled: bool = True) -> Floats:
    low, high = np.full((2, len(road)), math.log(_MOST_FLUX_FACTOR)) * [[-1], [1]]
    carried = np.array([_UNSEEN * max(neck.carried, 1.0) for neck in model.necks])
    most = np.minimum(carried / model.capacities(np.zeros(len(road))), 1.0)
    low[model.narrows], high[model.narrows] = np.log(_LEAST_SHARE * most), np.log(most)
    low[model.drops], high[model.drops] = LEAST_DROP, _most_drops(model)
    road = road.clip(low, high)

    def gradients(pull: float) -> list[Floats]:
        return [model.cost(road, pull * pulled)[1][None]]

    for _ in steps_down([road[None]], gradients, STEPS):
        road[:] = road.clip(low, high)
        advance(1)
    return road


def _without_idle_necks(model: FreeRoad, road: Floats) -> tuple[FreeRoad, Floats]:
    """A wave that passed a place may have looked like a queue's head."""
    kept, cost = list[tuple[Neck, int, int]](), model.cost(road)[0]
    for index, neck in enumerate(model.necks):
        own, opened = [model.narrows.start + index, model.drops.start + index], road.copy()
        opened[own] = 0.0
        if model.cost(opened)[0] <= _AS_WELL * cost:
            road = opened
        else:
            kept.append((neck, own[0], own[1]))
    entries = [*range(model.narrows.start), *(k[1] for k in kept), *(k[2] for k in kept)]
    return FreeRoad(model.start, [neck for neck, *_ in kept], model.run), road[entries]
