"""The baselines on corridors, with a user's own goals, and behind sensors."""

import copy

import gymnasium as gym
import numpy as np
import pytest

import lwr_gym
from lwr_gym import (
    Barrier,
    BoundaryController,
    OnRamp,
    Scenario,
    Sensors,
    Uncertainty,
    load_policy,
)
from lwr_gym.flux import Triangular

CORRIDOR = "LWR/Corridor-v0"


def merge(*ramps, **keywords):
    """Two lanes that carry 2,000 an hour at 10 per km and lane, and have room for 4,000."""
    road = {
        "flux": Triangular(100, 120, 20),
        "domain": (0, 5),
        "cells": 10,
        "lanes": 2,
        "ramps": ramps,
        "side": None,
        "upstream": 10.0,
        "downstream": 0.0,
        "initial": 10.0,
        "u_star": 15.0,
        "u_bar": 200.0,
        "control_interval": 1 / 120,
        "horizon": 1.5,
    }
    return Scenario(**road | keywords)


def traces(policy, scenario, **keywords):
    run = lwr_gym.rollout(policy, scenario, episodes=1, record=True, shield=None, **keywords)
    return {key: trace[0] for key, trace in run.traces.items()}


@pytest.mark.parametrize("mode", ["normalized", "density"])
def test_open_meters_are_no_meters(mode):
    metered, plain = (
        traces("open", merge(OnRamp(2, 1700, meter, 1500, 50), side="both", action_mode=mode))
        for meter in (True, False)
    )
    assert metered["density"] == pytest.approx(plain["density"])
    assert metered["outflow"][-1] == pytest.approx(4000)


@pytest.mark.parametrize("policy", ["alinea", "paper:alpha=1000"])
def test_a_meter_fills_the_road_to_its_target(policy):
    run = traces(policy, merge(OnRamp(2, 1800, metered=True)))
    assert run["density"][-1] == pytest.approx([10] * 4 + [15] * 6, abs=0.05)
    assert run["ramp_inflow"][-1] == pytest.approx(1000, rel=0.01)


def test_each_meter_has_its_own_setpoint_whatever_the_order_of_ramps():
    ramps = OnRamp(3, 1800, metered=True), OnRamp(1, 1700, metered=True)
    run = traces("alinea:setpoint=[13,17]", merge(*ramps))
    assert run["density"][-1] == pytest.approx([10] * 2 + [13] * 4 + [17] * 4, abs=0.05)


def test_the_override_holds_a_queue_at_its_limit():
    run = traces("alinea:queue_limit=0.5", merge(OnRamp(2, 1500, metered=True, storage=80)))
    assert run["queues"].max() == pytest.approx(40, abs=0.01)
    assert run["ramp_inflow"][-1] == pytest.approx(1500, rel=1e-3)


def test_hero_fills_the_ramp_upstream_and_alinea_does_not():
    road = merge(OnRamp(1, 500, True, storage=600), OnRamp(3, 700, True, storage=300))
    alone, shared = (traces(name, road)["queues"][-1] / [600, 300] for name in ("alinea", "hero"))
    assert alone[0] < 0.01 < 0.85 < alone[1]
    assert shared[0] == pytest.approx(shared[1], abs=0.02)
    assert 0.3 < shared[1] < 0.5  # 200 an hour too many, for 1.5 hours, is a third of the storage


def test_the_papers_meter_solves_the_left_program_for_the_stretch_below():
    cells = np.linspace(8, 13, 10)
    ramps = OnRamp(1, 1800, metered=True), OnRamp(3, 1800, metered=True)
    road = merge(*ramps, initial=cells.tolist(), alpha=40, beta=100, u_bar=50.0)
    below = cells[2:6]
    V, B = ((below - 15) ** 2).sum() / 4, 50**2 / 10 * 2 - (below**2).sum() / 2
    answer = BoundaryController(road.flux, 15, "left", 40, 100).solve(below[-1], V, B).density
    assert answer > cells[1]
    assert traces("paper", road)["applied"][0, 0] == pytest.approx(2 * (answer - cells[1]), 1e-5)
    assert "adapted" in [note["kind"] for note in lwr_gym.rollout("paper", road, episodes=1).notes]


@pytest.mark.parametrize("name", ["paper", "alinea", "hero", "mpc", "alinea+mtfc"])
def test_a_batch_acts_like_single_roads_and_forgets_each_episode(name):
    keywords = {"side": "both", "shield": "predictive", "horizon": 0.1, "initial": 19.0}
    keywords["demand"] = lwr_gym.Pulses((4000, 5000), on=(2, 5), off=(2, 5))
    keywords["speed_limits"] = [lwr_gym.SpeedLimit(5, 6, 30)] * (name == "alinea+mtfc")
    options = {"activation": 0.01} if name == "hero" else {}

    def play(env, policy, seed):
        seen, actions = env.reset(seed=seed)[0], []
        for _ in range(12):
            actions.append(policy.predict(seen)[0])
            assert (policy.predict(seen)[0] == actions[-1]).all()
            seen = env.step(actions[-1])[0]
        return np.array(actions)

    batch, single = gym.make_vec(CORRIDOR, 2, **keywords), gym.make(CORRIDOR, **keywords)
    together = play(batch, load_policy(name, batch, **options), 0)
    policy = load_policy(name, single, **options)
    for seed in (0, 1):
        assert (play(single, policy, seed) == together[:, seed]).all()


@pytest.mark.parametrize("name", ["paper", "alinea", "hero", "mpc"])
def test_behind_sensors_nobody_reads_the_truth_or_the_drawn_flux(name):
    hidden = {"sensors": Sensors(5, error=1.0, delay=1), "uncertainty": Uncertainty(0.1, 0.05, 2)}
    env = gym.make(CORRIDOR, initial=19.0, **hidden)
    roads, seen = env.unwrapped.roads, env.reset(seed=0)[0]
    policy = load_policy(name, env, tuned=False)
    for _ in range(4):
        seen = env.step(policy.predict(seen)[0])[0]
    twin = copy.deepcopy(policy.policy, {id(roads): roads})
    expected = twin.predict(seen)[0]
    roads.truth.arrays.u[:] = roads.truth.fluxes[:] = np.nan
    assert (policy.policy.predict(seen)[0] == expected).all()
    roads.state.u[:] /= 2
    assert (policy.policy.predict(seen)[0] != expected).any()


def test_mpc_keeps_the_bottleneck_from_breaking_down():
    open_, planned = (traces(name, CORRIDOR, horizon=1.2) for name in ("open", "mpc:lookahead=18"))
    assert open_["outflow"][-1] == pytest.approx(3600)
    assert planned["outflow"][-30:].mean() > 3850
    assert planned["density"][:, 17].max() < 25


@pytest.mark.parametrize("name", ["alinea", "mpc"])
def test_a_target_profile_is_reached(name):
    profile = [10.0] * 2 + [12.0] * 4 + [17.0] * 4
    road = merge(OnRamp(1, 1800, True), OnRamp(3, 1800, True), u_star=profile, horizon=0.7)
    assert traces(name, road)["density"][-1] == pytest.approx(profile, abs=0.2)


def test_mpc_rides_a_barrier():
    barrier = Barrier(3, 5, 13 * (2 * 2) ** 0.5)
    road = merge(OnRamp(2, 1800, metered=True), barriers=[barrier], horizon=0.4)
    assert traces("mpc", road)["density"][-5, 6:] == pytest.approx(13, abs=0.1)


@pytest.mark.parametrize(
    ("policy", "env", "keywords", "message"),
    [
        ("paper", CORRIDOR, {"u_star": [18.0] * 10 + [15.0] * 10}, "paper.*profile"),
        ("paper", CORRIDOR, {"barriers": [Barrier(0, 5, 90)]}, "paper.*barriers"),
        ("hero", "LWR/Ramp-v0", {}, "hero.*metered"),
        ("hero", merge(OnRamp(1, 9, True), OnRamp(3, 9, True)), {}, "hero.*storage"),
        ("alinea:queue_limit=1", "LWR/Ramp-v0", {}, "queue_limit needs"),
        ("alinea:setpoint=[1,2]", CORRIDOR, {}, r"per control \(3\)"),
        ("mpc:caution=1", "LWR/Ramp-v0", {}, "caution needs bottlenecks"),
    ],
)
def test_what_cannot_work_is_refused_by_name(policy, env, keywords, message):
    with pytest.raises(ValueError, match=message):
        lwr_gym.evaluate(policy, env, **keywords)
