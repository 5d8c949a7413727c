from dataclasses import replace

import numpy as np
import pytest

from lwr_gym import OnRamp, Schedule, lower_bound, rollout
from lwr_gym.envs.tasks import make_scenario
from lwr_gym.evaluation.scoring.scores import main_score
from lwr_gym.roads.bound import unsaved_starts
from lwr_gym.scenario.episode import initial_bounds

TIGHT = ["LWR/RampTight-v0", "LWR/MergeTight-v0", "LWR/BeltwayTight-v0"]
MPCS, SAFE = ("mpc", "mpc:penalty=0"), "mpc:tuned=false,penalty=3000"


def worst_case(road):
    """An episode that starts fuller than any draw, with each flow at its highest in each step."""
    times = road.control_interval * np.arange(road.steps + road.preview)

    def highest(flow):
        return Schedule(times, flow._highest(0.0, road.control_interval, len(times)))

    ramps = [replace(r, flow=highest(r.flow)) if isinstance(r, OnRamp) else r for r in road.ramps]
    inlet = {"demand": highest(road.demand)} if road.demand else {}
    return road.override(initial=initial_bounds(road)[1].tolist(), ramps=ramps, **inlet)


@pytest.mark.parametrize("task", TIGHT)
def test_every_episode_can_be_saved(task):
    """The shield's rollout keeps order, so this one episode proves it for all."""
    worst = worst_case(make_scenario(task))
    assert unsaved_starts(worst, [0]) == 0
    assert unsaved_starts(worst.override(u_bar=0.4 * worst.u_bar), [0]) == 1


@pytest.mark.parametrize("task", TIGHT)
def test_the_cheapest_plan_is_unsafe_and_the_safe_one_costs_a_tenth_more(task):
    episode, cost = {"episodes": 1, "seed": 1}, main_score(make_scenario(task))
    safe, free = (rollout(mpc, task, shield=None, **episode).scores for mpc in MPCS)
    assert (safe["violating_episodes"], free["violating_episodes"]) == (0, 1)
    assert safe[cost] > 1.1 * free[cost]
    if cost == "time_cost":
        bound = lower_bound(task, safe=True, **episode)
        assert bound <= safe[cost]
        # On Merge the program keeps the bound for free, by holding traffic at the inlet.
        assert bound > 1.1 * free[cost] or "Merge" in task


def test_mpc_needs_its_reserve_to_stay_safe():
    road = {"shield": None, "episodes": 1, "cells": 20, "horizon": 9}
    runs = (rollout(mpc, TIGHT[0], **road) for mpc in (f"{SAFE},reserve=0.01", SAFE))
    assert [run.summary()["violating_episodes"] for run in runs] == [0, 1]
    with pytest.raises(ValueError, match="reserve"):
        rollout("mpc:reserve=2", TIGHT[0])
