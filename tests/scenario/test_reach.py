"""A capacity drop that reads a length."""

import numpy as np
import pytest

import lwr_gym
from lwr_gym import Bottleneck, Link
from lwr_gym.envs.tasks import make_scenario

CORRIDOR = make_scenario("LWR/Corridor-v0")
RING = [Link("ring", "n", "n", 4, 3), Link("far", "a", "b", 2, demand=900)]


def cost(policy, refine, **keywords):
    road = make_scenario("LWR/Merge-v0", cells=12 * refine, sections=12, horizon=1.5, **keywords)
    return lwr_gym.rollout(policy, road, episodes=1, shield=None).scores["time_cost"][0]


@pytest.mark.parametrize("policy", ["open", "trained", "alinea+mtfc"])
def test_costs_converge_as_the_cells_shrink(policy):
    *costs, finest = (cost(policy, refine) for refine in (1, 4, 16, 32))
    errors = np.abs(np.divide(costs, finest) - 1)
    assert errors[0] < 0.01
    assert errors[2] < errors[1] / 2 < errors[0] / 2


def test_without_a_reach_a_finer_grid_is_another_road_and_a_warning_says_so():
    with pytest.warns(UserWarning, match=r"reads one cell, here 0.125 km.*reach=0.5"):
        fine = cost("trained", 4, bottlenecks=[Bottleneck(5.5)])
    assert fine > 1.2 * cost("trained", 1, bottlenecks=[Bottleneck(5.5)])


def test_a_finer_true_road_reads_the_length_of_the_models_cell():
    def finer(reach, **keywords):
        return cost("trained", 1, bottlenecks=[Bottleneck(5.5, reach=reach)], **keywords)

    for keywords in ({"uncertainty": lwr_gym.Uncertainty(refine=3)}, {"truth": {"cells": 36}}):
        assert finer(None, **keywords) == finer(0.5, **keywords) != finer(0.2, **keywords)


def test_one_cell_is_the_same_task_whether_or_not_it_is_said():
    run = lwr_gym.rollout("hero", CORRIDOR, bottlenecks=[Bottleneck(9)], episodes=1)
    assert {note["kind"] for note in run.notes} <= {"episodes", "still_delayed"}


@pytest.mark.parametrize(
    ("position", "reach", "message"),
    [
        (9, 0, "reach must"),
        (9, -0.5, "reach must"),
        (9, 500, "reach of the Bottleneck at 9, 500, leaves the road, of which 9 lies"),
        (("ring", 1), 4.1, "leaves the road, of which 4 lies"),
        (("far", 1), 1.1, "leaves the road, of which 1 lies"),
    ],
)
def test_a_reach_is_positive_and_stays_on_the_road(position, reach, message):
    ring = {"links": RING, "ramps": [lwr_gym.OnRamp(("ring", 0), 5, True)]}
    env, road = ("LWR/Beltway-v0", ring) if isinstance(position, tuple) else (CORRIDOR, {})
    with pytest.raises(ValueError, match=message):
        make_scenario(env, bottlenecks=[Bottleneck(position, reach=reach)], **road)
