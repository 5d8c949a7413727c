from dataclasses import replace

import numpy as np
import pytest
from corridor_oracles import random_corridor
from evidence import SEEDS, on_examples, saved_from_reckless_actions
from hypothesis import strategies as st
from rule_oracles import NO_RULES, under, with_rules

import lwr_gym
from lwr_gym import OnRamp, Peak, SafetyFilter, Scenario, Schedule, Sensors
from lwr_gym.envs.single import LWREnv

RUSH = Peak(0.03, (0.08, 0.1), (0.5, 2), 0.5, 2)
# The ramp alone cannot break the bound, but it can after a reckless inlet.
ROAD = Scenario(
    cells=16,
    ramps=[OnRamp(0.2, RUSH, metered=True, max_wait=0.75, max_rate=0.12)],
    initial=0.05,
    downstream=0.0,
    u_bar=0.3,
    control_interval=0.1,
    horizon=8,
    action_mode="density",
)


@on_examples(150, SEEDS, st.booleans(), st.booleans(), saved=25, sensed=8)
def test_sound_on_random_corridors(seed, drop, sensed):
    rng = np.random.default_rng(seed)
    sensors = Sensors(3, None, 0.05, int(rng.integers(3)), 0.2) if sensed else None
    road = with_rules(random_corridor(rng, drop, shield="predictive", sensors=sensors), rng)
    unsafe = saved_from_reckless_actions(road, rng)
    return {"saved", "sensed" * sensed} if unsafe else set()


def drive(guard, seed, enforced=True):
    """Fill the road from the inlet with the meter shut. Returns each step's decision and info."""
    env, steps = LWREnv(ROAD if enforced else under(ROAD, **NO_RULES)), []
    env.reset(seed=seed), guard.reset()
    reading = np.r_[env.density, 0.0]
    for now in range(ROAD.steps):
        decision = guard.filter([0.5, 0.0], reading, env.roads.signals[0, :, now : now + 1])
        inlet, meter = decision.density
        meter = meter if enforced else (1 - np.sqrt(1 - 4 * decision.rates[0])) / 2
        steps.append((decision, info := env.step([inlet, meter])[4]))
        reading = np.r_[env.density, info["queues"]]
    return steps


@pytest.mark.filterwarnings("ignore:sensor .* keeps contradicting")
def test_a_shield_that_does_not_know_the_rules_is_unsafe_and_ours_rides_the_bound():
    def least_B(model):
        return min(info["B"] for _, info in drive(SafetyFilter(model), seed=1))

    assert least_B(under(ROAD, **NO_RULES)) < 0 <= least_B(ROAD) < 0.05 * ROAD.u_bar**2


@pytest.mark.parametrize("kind", ["predictive", "forecast"])
def test_the_filters_rates_enforce_the_rules_on_a_road_that_does_not(kind):
    guard = SafetyFilter(ROAD, kind)
    ruled, told = (
        [info["queues"][0] for _, info in drive(guard, 1, enforced)] for enforced in (True, False)
    )
    assert told == pytest.approx(ruled, abs=1e-9)
    assert max(told) > 0.05


def test_a_long_queue_that_is_not_yet_due_does_not_hold_the_shield_on_the_backup():
    road = ROAD.override(ramps=[replace(ROAD.ramps[0], max_wait=5.0)])
    run = lwr_gym.rollout("constant:density=0", road, episodes=2, shield="predictive", record=True)
    assert run.scores["longest_queue"].min() > 0.2
    assert set(run.traces["shield_status"].ravel()) == {"safe"}


@pytest.mark.filterwarnings("ignore:this filter will apply the backup")
def test_min_rate_above_every_arrival_counts_while_a_queue_can_feed_it():
    ramp = OnRamp(-0.9, Schedule([0, 1], [0.04, 0.03]), True, min_rate=0.2, max_wait=50)
    guard = SafetyFilter(ROAD, ramps=[ramp], u_bar=0.3, initial=0.0, sensors=Sensors(1))
    guard.reset(0.0, 0.0, queues=[1.9])
    assert guard.filter([0.0, 0.0], forecast=[[0.04]]).status not in ("safe", "corrected")


def test_the_filter_needs_the_arrivals_for_max_wait_but_not_for_max_queue():
    with pytest.raises(ValueError, match=r"max_wait of the OnRamp at 0\.2 needs a forecast"):
        SafetyFilter(ROAD).filter([0.1, 0.1])
    guard = SafetyFilter(under(ROAD, max_wait=None, max_queue=0.01))
    guard.reset(queues=[0.01])
    assert guard.filter([0.0, 0.0]).rates == pytest.approx([0.1])
