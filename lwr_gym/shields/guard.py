"""Preparing a scenario's shield for the kernels."""

from functools import lru_cache

import numpy as np

from lwr_gym.control.controller import admissible_set, monotone_pieces
from lwr_gym.flux.kernel import U_MAX
from lwr_gym.plant.grid import state_size
from lwr_gym.plant.kernel import Plant
from lwr_gym.scenario import Scenario
from lwr_gym.scenario.keywords import SHIELDS
from lwr_gym.scenario.lowering import bottleneck_rows, lower_models
from lwr_gym.scenario.validation import beyond_the_paper
from lwr_gym.scenario.work import CROSSINGS, check_filter, check_look_ahead, look_ahead_steps
from lwr_gym.shields.barrier_kernel import filter_with_junctions
from lwr_gym.shields.belief import forgetting_steps
from lwr_gym.shields.ceilings import find_ceilings, find_doom, reach
from lwr_gym.shields.rollout_kernel import ENDLESS
from lwr_gym.shields.shield_kernel import CBF, FORECAST, LIKELY, PREDICTIVE, Guard, with_code

# A forecast errs, so it keeps this share of ū² more than `shield_margin` to spare. It errs more
# with an uncertainty or another plant: finer cells alone hide about 1% of the density. Of a `truth`
# it knows nothing.
_RESERVE, _RESERVE_IN_DOUBT = 0.02, 0.06


@lru_cache(maxsize=8)  # the ceilings take up to 300 ms, and tuning makes hundreds of envs
def build_guard(scenario: Scenario, endless: bool = False) -> Guard | None:
    """An `endless` guard serves a road without a last step, of which only bounds are known.

    Envs of one scenario share their guard, so nothing may write to it.
    """
    if scenario.shield is None:
        return None
    kind = SHIELDS.index(scenario.shield)
    plant, task, fluxes = lower_models(scenario)
    size, flux, u_star = state_size(plant), scenario.flux, scenario.u_star
    left = right = np.zeros((0, 2))
    found, dooms = [], []
    with_junctions = kind == CBF and bool(beyond_the_paper(scenario))
    if kind == PREDICTIVE:
        for model in (plant._replace(flux=row) for row in fluxes):
            found.append(find_ceilings(scenario, model, task, ENDLESS if endless else task.steps))
            dooms.append(find_doom(scenario, model, task))
    elif kind != FORECAST and not with_junctions:
        left, right = (
            monotone_pieces(flux, u_star, admissible_set(flux, u_star, end)) for end in (0, 1)
        )
    ceilings = np.full((len(found), max(map(len, found), default=0), size), -1.0)
    for padded, own in zip(ceilings, found, strict=True):
        padded[: len(own)] = own
    loose = not scenario.keeps_order
    metered_inlet = scenario.demand is not None and 0 in scenario.controlled
    guard = Guard(
        kind=kind,
        margin=scenario.shield_margin,
        penalty=scenario.shield_penalty,
        alpha=scenario.alpha,
        beta=scenario.beta,
        pieces=np.vstack([left, right]),
        left_pieces=len(left),
        fluxes=fluxes,
        ceilings=ceilings,
        dooms=np.array(dooms, dtype=np.int64),
        reach=reach(scenario),
        notice=forgetting_steps(scenario),
        judges=np.outer([0.0, fluxes[:, U_MAX].max()], np.ones(size)),
        exact=not (endless or scenario.sensed or scenario.shield_margin or loose),
        # A wider meter empties its queue sooner, and a sign moves vehicles to other cells.
        ordered=not (metered_inlet or set(scenario.control_kinds) - {"end"}),
        rehearses=kind == PREDICTIVE
        and not loose
        and (scenario.preview > 0 or not scenario.varying),
        drops=np.zeros((0, 0)),
        horizon=0,
    )
    if with_junctions:
        check_filter(scenario)
        ranged = guard._replace(pieces=scenario.action_ranges)
        return with_code(ranged, plant, task, filter_with_junctions)
    return with_code(
        _forecasting(guard, scenario, plant) if kind == FORECAST else guard, plant, task
    )


def forecast_steps(scenario: Scenario) -> int:
    """A crossing counts as a step at least."""
    return max(look_ahead_steps(scenario), CROSSINGS)


def _forecasting(guard: Guard, scenario: Scenario, plant: Plant) -> Guard:
    """With one model, the likely one, and none of the shortcuts that rest on a worst case."""
    horizon = forecast_steps(scenario)
    check_look_ahead(scenario, horizon)
    reserve = _RESERVE_IN_DOUBT if scenario.uncertainty or scenario.plant != "lwr" else _RESERVE
    drops = np.tile(plant.junctions["drop"], (2, 1))
    drops[LIKELY, bottleneck_rows(scenario, plant)] = scenario.drop_ranges.mean(axis=1)
    return guard._replace(
        margin=min(guard.margin + reserve, 1.0),
        fluxes=plant.flux[None].copy(),
        ceilings=np.zeros((1, 0, state_size(plant))),
        dooms=np.array([ENDLESS]),
        reach=ENDLESS // 16,
        notice=ENDLESS,
        exact=True,
        ordered=guard.ordered and scenario.keeps_order,
        drops=drops,
        horizon=horizon,
    )
