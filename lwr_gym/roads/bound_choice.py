"""Choosing the bound of a road that has none, and the shield that suits it.

A bound protects nothing if open meters never pass it. And one that is too low keeps a jam off the
road by backing the ramps up into the streets, which no controller makes up for. So bounds a little
under what open meters reach are tried, and the lowest that a shield keeps at no cost is taken.
"""

import math
import warnings
from collections.abc import Sequence
from contextlib import closing
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from lwr_gym import limits
from lwr_gym.arrays import Floats
from lwr_gym.notes import NoteWarning
from lwr_gym.roads.bound import HEADROOM, spared_share, with_bound, worst_case_bound
from lwr_gym.roads.kernel import B_AFTER, STATUS
from lwr_gym.roads.sensed import make_roads
from lwr_gym.scenario import Scenario
from lwr_gym.scenario.entries import to_action
from lwr_gym.scenario.kernel import SPILLBACK_WEIGHT
from lwr_gym.scenario.notes import assumption
from lwr_gym.shields.guard import forecast_steps
from lwr_gym.shields.shield_kernel import CORRECTED
from lwr_gym.text import significant

_SHARES = 0.8, 0.9, 0.95  # of the highest RMS density that open meters reach
_COSTLESS = 1.005
_EPISODES, _FULLEST = 64, 8  # those that open meters play, and those that a shield is tried on
_WORK = 2e8  # of a trial, in steps of a cell; with more it has fewer episodes
_NEAR_JAM = 0.7


class Choice(NamedTuple):
    density: float  # the highest safe root-mean-square one
    shield: str
    reason: str  # a clause
    passed: bool = False  # whether open meters were seen to pass it


class Trial(NamedTuple):
    """Episodes with open meters proposed. Each array has an entry for each."""

    time_spent: Floats
    time_cost: Floats
    fullest: Floats  # the highest RMS density, if the road has no barriers
    unfinished: Floats  # the vehicles that are still there at the end
    densest: float  # of any cell
    stuck: bool  # whether the shield ever found no action that passes


def try_open(scenario: Scenario, episodes: Sequence[int] = (0,)) -> Trial:
    """Their seeds are none of an env's, so the choice has seen no test episode."""
    opened = np.tile(to_action(scenario, scenario.open_settings), (len(episodes), 1))
    vehicles, spillback, B = np.zeros((3, scenario.steps, len(episodes)))
    densest, stuck = 0.0, False
    # Whoever plays the road is told its doubts.
    with warnings.catch_warnings(action="ignore", category=NoteWarning):
        roads = make_roads(scenario, len(episodes))
    with closing(roads):
        for road, episode in enumerate(episodes):
            roads.reset(road, np.random.default_rng(np.random.SeedSequence(episode, spawn_key=[2])))
        for step in range(scenario.steps):
            report = roads.step(opened)[1]
            numbers = roads.numbers["vehicles"], roads.numbers["spillback"], B_AFTER
            vehicles[step], spillback[step], B[step] = report[:, numbers].T
            densest = max(densest, roads.density.max())
            stuck |= bool((report[:, STATUS] > CORRECTED).any())
    spent, spilt = (part.sum(axis=0) * scenario.control_interval for part in (vehicles, spillback))
    fullest = np.sqrt((scenario.u_bar**2 - B.min(axis=0)).clip(min=0) / scenario.lane_length)
    return Trial(spent, spent + SPILLBACK_WEIGHT * spilt, fullest, vehicles[-1], densest, stuck)


def choose_bound(scenario: Scenario) -> Choice:
    """For a road whose objective is the time spent, from its training episodes on the model."""
    return _choose(scenario.override(shield=None, truth=None, plant="lwr", split="train"))


@lru_cache(maxsize=4)  # a command opens its file several times
def _choose(scenario: Scenario) -> Choice:
    critical, spared = scenario.flux.critical_density, spared_share(scenario)
    bare = with_bound(scenario, critical, barriers=())
    work = scenario.steps * scenario.cells * scenario.substeps()
    survey = try_open(bare, range(min(math.ceil(_WORK / work), _EPISODES)))
    work *= forecast_steps(scenario)
    # Repeats of an episode count once.
    by_fullness = np.unique(survey.fullest, return_index=True)[1][::-1]
    episodes = by_fullness[: min(math.ceil(_WORK / work), _FULLEST)].tolist()
    peak, today = survey.fullest.max(), survey.time_cost[episodes].sum()

    def chosen(density: float, reason: str) -> Choice:
        road = with_bound(scenario, density)
        proved = work < limits.MAX_WORK and _predictive_suits(road, episodes, today)
        return Choice(density, "predictive" if proved else "forecast", reason, bool(density < peak))

    reached = f"the {peak:.4g} that open meters reach"
    loose = significant(max(critical, HEADROOM * peak / math.sqrt(spared)))
    if survey.densest <= HEADROOM * critical * max(jam for _, jam in scenario.spread._models):
        return chosen(loose, f"the road never jams, so this lies above {reached}")
    if work >= limits.MAX_WORK:
        return chosen(loose, f"the road is too large for trials, so this lies above {reached}")
    for share in _SHARES:
        density = significant(share * peak)
        trial = try_open(with_bound(bare, density, shield="forecast"), episodes)
        if trial.fullest.max() <= density and trial.time_cost.sum() <= _COSTLESS * today:
            return chosen(density, f"{share:g} of {reached}; the shield keeps it at no cost")
    return chosen(
        loose,
        f"it protects little, since the shield keeps no bound under {reached} without a cost",
    )


def _predictive_suits(scenario: Scenario, episodes: Sequence[int], today: float) -> bool:
    """Whether its proof holds, and costs nothing."""
    if not scenario.exact_model:
        return False
    try:
        trial = try_open(scenario.override(shield="predictive"), episodes)
    except ValueError:  # the road is too large for it
        return False
    return not trial.stuck and bool(trial.time_cost.sum() <= _COSTLESS * today)


def with_chosen_bound(scenario: Scenario) -> Scenario:
    """A scenario file's road, with a bound if the file gives none.

    A road that is tied to the predictive shield, as all before format 4 are, gets one that suits
    that. So does a road that is steered to a target, where open meters are no yardstick.
    """
    lines = dict(scenario.assumed)
    if "u_bar" not in lines:
        return scenario
    free = "default_shield" in lines or scenario.default_shield == "forecast"
    if free and scenario.objective == "time_spent":
        choice = choose_bound(scenario)
    else:
        choice = _for_the_worst_case(scenario)
    bound, line = assumption("control.bound_density", choice.density)
    changed = {"u_bar": f"{line} ({choice.reason})"}
    shield = scenario.default_shield
    if "default_shield" in lines:
        shield, changed["default_shield"] = assumption("control.default_shield", choice.shield)
    assumed = [(key, changed.get(key, old)) for key, old in scenario.assumed]
    return with_bound(scenario, bound, default_shield=shield, assumed=assumed)


def _for_the_worst_case(scenario: Scenario) -> Choice:
    density, flux, reason = worst_case_bound(scenario), scenario.flux, "the critical density"
    if density > flux.critical_density:
        backup = "shut meters" + " and the lowest limits" * bool(scenario.signs)
        reason = f"{backup} cannot keep {reason}, {flux.critical_density:.4g}, in the worst traffic"
    if density > _NEAR_JAM * flux.u_max:
        reason += f"; it is near the jam density, {flux.u_max:.4g}, so it protects little"
    return Choice(density, "predictive", reason)
