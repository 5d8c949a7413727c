from dataclasses import replace

import numpy as np
import pytest

from lwr_gym import OnRamp, Schedule
from lwr_gym.envs.tasks import make_scenario
from lwr_gym.roads.bound import unsaved_starts
from lwr_gym.scenario.episode import initial_bounds

TIGHT = ["LWR/RampTight-v0", "LWR/MergeTight-v0", "LWR/BeltwayTight-v0"]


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
