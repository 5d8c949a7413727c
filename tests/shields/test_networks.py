"""The guarantee with signs, minimum rates, shares that vary, incidents, forks and loops."""

from dataclasses import replace

import numpy as np
import pytest
from evidence import SEEDS, on_examples
from hypothesis import assume
from hypothesis import strategies as st
from network_oracles import random_road

from lwr_gym import Incident, OnRamp, SafetyFilter, Sensors
from lwr_gym.envs.single import LWREnv
from lwr_gym.envs.tasks import make_scenario
from lwr_gym.envs.vector import LWRVectorEnv
from lwr_gym.roads.bound import worst_case_bound

SAVED = ["safe", "corrected"]


@on_examples(80, SEEDS, st.booleans(), st.booleans(), saved=8, network=4, sensed=3, incidents=3)
def test_sound_until_the_next_surprise(seed, network, sensed):
    rng = np.random.default_rng(seed)
    count, delay, faulty = rng.integers([1, 0, 0], [3, 3, 2])
    sensors = Sensors(count, None, 0.05, delay, 0.2, faulty) if sensed else None
    scenario = random_road(rng, network, shield="predictive", sensors=sensors)
    env, covered, checked = LWRVectorEnv(12, scenario), np.zeros(12, bool), 0
    bare, unsafe = LWRVectorEnv(12, scenario, shield=None, sensors=None), False
    env.reset(seed=0)
    bare.reset(seed=0)
    hidden = [not incident.announced for incident in scenario.incidents]
    closed = env.roads.state.signals[:, len(scenario.varying) - len(hidden) :][:, hidden]
    surprised = (np.diff(closed, prepend=0) > 0).any(axis=1)
    low, high = scenario.action_ranges.T
    for step in range(scenario.steps):
        shares = rng.random(env.action_space.shape)
        shares[0], shares[1:6] = 1.0, shares[1:6].round()
        info = env.step(low + shares * (high - low))[4]
        saved = np.isin(info["shield_status"], SAVED)
        covered &= ~surprised[:, step]
        # A faulty sensor can make the shield doubt. The road stays safe all the same.
        assert (sensed and faulty) or saved[covered].all()
        covered |= saved
        assert (info["B"][covered] >= 0).all()
        checked += covered.sum()
        unsafe |= (bare.step(low + shares * (high - low))[4]["B"][covered] < 0).any()
    assume(checked)
    parts = {"network" * network, "sensed" * sensed, "incidents" * bool(scenario.incidents)}
    return {"saved", *parts} if unsafe else set()


@pytest.mark.filterwarnings("ignore:this filter will apply the backup")
def test_the_filter_encloses_the_road_and_keeps_it_safe_with_only_incidents_forecast():
    saved = 0
    for seed in range(30):
        rng = np.random.default_rng(seed)
        road = random_road(rng, seed % 2 == 0, surprises=False, sensors=Sensors(sections=2))
        road = _filled_by_its_meters(road) if seed >= 14 else road.override(u_bar=road.u_bar * 1.3)
        saved += _saved_by_the_filter(road, rng, seed)
    assert saved >= 4


def _filled_by_its_meters(road):
    """On most random roads, traffic that no meter holds back decides whether B stays above 0."""
    quiet = 0.05 * road.flux.capacity
    ramps = [
        replace(r, metered=True, min_rate=0) if isinstance(r, OnRamp) else r for r in road.ramps
    ]
    links = [replace(k, demand=k.demand and quiet, downstream=None) for k in road.links]
    ends = {"links": links} if links else {"demand": quiet, "downstream": 0.0}
    return road.override(
        **ends, ramps=ramps, initial=0.0, barriers=[], u_bar=0.08 * road.lane_length**0.5
    )


def _saved_by_the_filter(scenario, rng, seed):
    env, covered = LWREnv(scenario, sensors=None), False
    guard, bare, saved = SafetyFilter(scenario), LWREnv(scenario, sensors=None), False
    env.reset(seed=seed)
    bare.reset(seed=seed)
    forecast = env.roads.state.signals[0].copy()
    forecast[: len(forecast) - len(scenario.incidents)] = np.nan
    for step in range(scenario.steps):
        proposed = rng.uniform(*scenario.action_ranges.T)
        decision = guard.filter(proposed, None, forecast[:, step:])
        assert (decision.lower <= env.density + 1e-9).all()
        assert (env.density <= decision.upper + 1e-9).all()
        assert decision.status in SAVED or not covered
        covered = decision.status in SAVED
        B, unshielded = env.step(decision.density)[4]["B"], bare.step(proposed)[4]["B"]
        if covered:
            assert B >= 0
            saved |= unshielded < 0
    return saved


def _corridor_with(incident, steps=200):
    env = LWREnv("LWR/Corridor-v0", incidents=incident, shield="predictive")
    env.reset(seed=0)
    return [env.step([1.0] * 3) for _ in range(steps)]


def test_a_surprise_changes_nothing_before_it_begins():
    late, never = (_corridor_with(Incident(8, 3, 1.0, 0.5, probability=p)) for p in (1, 0))
    for (seen, *_, info), (same, *_, also) in zip(late[:119], never, strict=False):
        assert (seen == same).all()
        assert (info["applied"] == also["applied"]).all()
    assert late[119][0][-3:-1] == pytest.approx(
        [0, 60 / 300]
    )  # it begins now, and ends in 60 steps
    assert late[120][4]["shield_status"] == "unrecoverable"


def test_an_announced_incident_that_nothing_makes_safe_shuts_the_meters_only_when_it_is_near():
    infos = [step[4] for step in _corridor_with(Incident(8, 3, 1.0, 0.5, announced=True))]
    assert {info["shield_status"] for info in infos[:120]} == {"unrecoverable"}
    assert all(info["applied"].min() > 0 for info in infos[:40])
    assert all(info["applied"].max() == 0 for info in infos[120 - 36 : 120])


def test_an_announcement_lets_the_shield_keep_a_bound_that_a_surprise_breaks():
    def least_B(announced):
        incident = Incident(8, 2, start=0.9, duration=0.1, announced=announced)
        return min(step[4]["B"] for step in _corridor_with(incident))

    assert least_B(False) < 0 <= least_B(True)


def test_the_backup_shows_no_limit_and_keeps_the_min_rate():
    env = LWREnv(make_scenario("LWR/Merge-v0", u_bar=1.0), shield="predictive")
    env.reset(seed=0)
    info = env.step([1.0, -1.0])[4]
    assert (info["shield_status"], info["applied"][1]) == ("unrecoverable", 100)
    assert info["ramp_inflow"] == pytest.approx(240)


def test_the_shield_alone_prevents_gridlock_on_the_beltway():
    def fullest(shield):
        env = LWRVectorEnv(40, "LWR/Beltway-v0", shield=shield)
        env.reset(seed=0)
        for _ in range(360):
            env.step(np.ones((40, 4)))
        return env.density.mean(axis=1).max()

    assert fullest(None) > 100
    assert fullest("predictive") < 24


def test_a_chosen_bound_leaves_a_sign_room_to_work():
    road = make_scenario("LWR/Merge-v0")
    env = LWREnv(road, u_bar=road.u_bar_for(worst_case_bound(road)), shield="predictive")
    env.reset(seed=0)
    infos = [env.step([-1.0, -1.0])[4] for _ in range(road.steps)]
    assert not any(info["intervened"] for info in infos)
    assert worst_case_bound(road.override(speed_limits=[])) == 20 < worst_case_bound(road) < 45
