"""Which starts of a scenario file are kept, where its signals are random."""

import numpy as np
import pytest

from lwr_gym import OnRamp, Peak, Pulses, Scenario, Schedule
from lwr_gym.envs.vector import LWRVectorEnv
from lwr_gym.roads.bound import keep_recoverable_starts
from lwr_gym.scenario.episode import draw_episode, worst_episode


@pytest.mark.parametrize(
    "signal",
    [
        Pulses((0.3, 0.6), on=(2, 3), off=(5, 6), base=0.1, delay=4),
        Pulses(0.6, on=3, off=0, delay=0),
        Pulses((0.1, 0.2), on=(1, 9), off=(9, 20), base=0.5),
        Peak(0.1, (0.4, 0.6), start=(2, 4), rise=8, hold=(1, 3)),
    ],
)
def test_the_worst_episode_is_the_highest_of_all_draws(signal):
    road = Scenario(cells=4, initial="ends", downstream=signal, control_interval=1, horizon=24)
    rng = np.random.default_rng(0)
    drawn = np.array([np.concatenate(draw_episode(road, rng), axis=None) for _ in range(1000)])
    worst = np.concatenate(worst_episode(road, 0.0), axis=None)
    assert (drawn <= worst + 1e-12).all()
    assert drawn.max(axis=0) == pytest.approx(worst, abs=0.03)


def test_a_start_is_kept_only_if_every_draw_can_be_saved():
    levels = np.linspace(0.05, 0.35, 16)
    road = Scenario(
        cells=20,
        initial="ends",
        upstream=Schedule(10 * np.arange(16), levels),
        downstream=0.3,
        ramps=[OnRamp(0.5, Pulses(0.2, on=40, off=(0, 20), delay=0))],
        starts=10 * np.arange(16),
        control_interval=0.15,
        horizon=6,
        preview=40,
        u_bar=0.62,
        shield="predictive",
    )

    env = LWRVectorEnv(1500, road)
    env.reset(seed=0)
    starts = 10 * np.abs(env.density[:, :1] - levels - (0.3 - levels) / 40).argmin(axis=1)
    lost = env.step(-np.ones(1500))[4]["shield_status"] == "unrecoverable"
    assert set(keep_recoverable_starts(road).starts) == set(starts) - set(starts[lost])
    assert 0 < lost[starts == starts[lost].min()].mean() < 0.5  # most of its draws are harmless
