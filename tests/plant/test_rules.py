import numpy as np
import pytest
from evidence import SEEDS, on_examples
from hypothesis import strategies as st
from network_oracles import Reference, random_road, signals_at
from rule_oracles import NO_RULES, arrivals, counts, under, with_rules
from scipy.optimize import brentq

import lwr_gym
from lwr_gym import OnRamp, Scenario, Schedule, Sensors, Uncertainty, Units
from lwr_gym.envs.single import LWREnv
from lwr_gym.envs.tasks import make_scenario
from lwr_gym.envs.vector import LWRVectorEnv
from lwr_gym.flux import Triangular
from lwr_gym.roads.adjoint import DifferentiableRoads

CORRIDOR = make_scenario("LWR/Corridor-v0")
AGENCY = {"min_rate": 240, "max_rate": 900, "max_wait": 4 / 60, "max_queue": 45}


def lone_ramp(flow, **rules):
    """An empty road with room for all, in metres and seconds. An action is a density."""
    return Scenario(
        flux=Triangular(25, 0.125, 6.25),
        domain=(0, 1500),
        cells=5,
        lanes=2,
        ramps=[OnRamp(700, flow, metered=True, capacity=0.5, **rules)],
        units=Units("m", "s"),
        **{"initial": 0.0, "upstream": 0.0, "u_star": 0.0, "u_bar": 10.0, "side": None},
        control_interval=20,
        horizon=600,
        action_mode="density",
    )


def merged(road, rate):
    """The flow from the ramp in each step, if the meter is asked for this rate throughout."""
    env = LWREnv(road)
    env.reset(seed=0)
    return np.array([env.step([rate / 25])[4]["ramp_inflow"] for _ in range(road.steps)])


def test_a_shut_meter_lets_the_arrivals_by_max_wait_later():
    burst = Schedule([0, 100, 200], [0.1, 0.4, 0.0])
    expected = [0] * 2 + [0.05] + [0.1] * 4 + [0.25] + [0.4] * 4 + [0.2] + [0] * 17
    assert merged(lone_ramp(burst, max_wait=50), 0) == pytest.approx(expected)


def test_a_shut_meter_lets_the_arrivals_by_once_max_queue_wait():
    assert merged(lone_ramp(0.2, max_queue=10), 0) == pytest.approx([0, 0, 0.1] + [0.2] * 27)


def test_asking_for_more_than_max_rate_turns_the_meter_off_and_a_limit_outranks_it():
    road = lone_ramp(0.6, max_rate=0.25)
    assert [merged(road, rate)[-1] for rate in (0.2, 0.25, 0.2501)] == pytest.approx(
        [0.2, 0.25, 0.5]
    )
    assert merged(lone_ramp(0.4, max_rate=0.25, max_queue=9), 0.25)[-1] == pytest.approx(0.4)


@pytest.mark.parametrize("rates", [(0.05, 0.25), (0.2, 0.2), (0.0, 0.48), (0.1, 0.5)])
def test_an_action_runs_from_min_rate_to_off(rates):
    road = lone_ramp(0.6, min_rate=rates[0], max_rate=rates[1]).override(action_mode="normalized")
    env = LWRVectorEnv(201, road)
    env.reset(seed=0)
    flows = env.step(np.linspace(-1, 1, 201, dtype=np.float32))[4]["ramp_inflow"]
    on = flows < 0.5 - 1e-9
    assert (flows[0], flows[-1]) == pytest.approx((rates[0], 0.5))
    assert flows[on].max() == pytest.approx(rates[1], abs=0.003)
    assert on.mean() >= 0.79 or rates[0] == rates[1]


@on_examples(100, SEEDS, st.booleans(), forced=30, off=25, blocked=10)
def test_a_road_moves_like_one_without_rules_that_is_asked_for_what_the_counts_need(seed, network):
    rng = np.random.default_rng(seed)
    road = with_rules(random_road(rng, network), rng)
    env, flux, dt, seen = LWREnv(road), road.flux, road.control_interval, set()
    env.reset(seed=0)
    reference = Reference(under(road, **NO_RULES), env.roads.plant.substeps)
    curves = [counts(road, r, arrivals(road, r, env.roads.signals)[0]) for r in road.meters]
    places, left = [road.queues.index(ramp) for ramp in road.meters], np.zeros(len(road.meters))
    for step in range(min(road.steps, 14)):
        action = rng.uniform(*road.action_ranges.T)
        action[: len(places)] *= rng.random(len(places)) < 0.4
        settings = action.copy()
        for index, (ramp, (_, due)) in enumerate(zip(road.meters, curves, strict=True)):
            lanes = max(1, ramp.capacity / flux.capacity)
            asked, needed = lanes * flux(action[index]), (due[step] - left[index]) / dt
            off = ramp.max_rate is not None and bool(asked > ramp.max_rate)
            if off or needed >= lanes * flux.capacity:
                settings[index] = flux.critical_density
            elif needed > asked:
                flow = needed / lanes
                settings[index] = brentq(lambda u, f=flow: flux(u) - f, 0, flux.critical_density)
            seen |= {"off" * off, "forced" * bool(not off and needed > asked + 1e-6)}
        reference.step(signals_at(env, step), settings)
        info, (u, queues) = env.step(action)[4], reference.state()
        assert env.density == pytest.approx(u, abs=1e-5)
        assert info["queues"] == pytest.approx(queues, abs=1e-5)
        left = np.array([come[step] for come, _ in curves]) - np.array(queues)[places]
        seen |= {"blocked" * any(left < np.array([due[step] for _, due in curves]) - 1e-4)}
    return seen


@pytest.mark.parametrize("seed", range(30))
def test_the_gradient_matches_finite_differences(seed):
    rng = np.random.default_rng(seed)
    road = random_road(rng, seed % 2 > 0, action_mode="normalized", objective="time_spent")
    road = with_rules(road, rng)
    roads, steps = DifferentiableRoads(road, 1), road.steps
    actions = rng.uniform(-1, 1, (steps, 1, len(road.controls))) ** 2 * 1.9 - 0.95
    weights = rng.normal(size=(steps, 1, roads.size))
    weights[..., [0, road.cells + 1]] = 0

    def play(actions):
        states = [roads.reset([np.random.default_rng(0)])]
        for now in range(steps):
            states.append(roads.step(states[-1], actions[now], now))
        return states, (weights * states[1:]).sum()

    states = play(actions)[0]
    by_state, gradient = np.zeros_like(states[0]), np.zeros_like(actions)
    for now in reversed(range(steps)):
        by_state, gradient[now] = roads.step_back(
            states[now], actions[now], now, by_state + weights[now]
        )
    for direction in rng.normal(size=(2, *actions.shape)):
        above, below = (play(actions + sign * 1e-7 * direction)[1] for sign in (1, -1))
        slope = (above - below) / 2e-7
        assert (gradient * direction).sum() == pytest.approx(slope, rel=1e-3, abs=1e-5)


def test_open_is_the_road_without_meters():
    road = under(CORRIDOR, **AGENCY)
    bare = CORRIDOR.override(
        side="right", ramps=under(CORRIDOR.override(side="right"), metered=False).ramps
    )
    ruled, unmetered = (lwr_gym.rollout("open", r, episodes=2, shield=None) for r in (road, bare))
    assert ruled.scores["time_cost"] == pytest.approx(unmetered.scores["time_cost"])
    assert not ruled.by_ramp["time_metered"].any()


@pytest.mark.parametrize(
    "keywords",
    [
        {},
        {"shield": "predictive"},
        {"shield": "forecast"},
        {"sensors": Sensors(5, error=2, delay=2), "uncertainty": Uncertainty(0.1, refine=2)},
        {"truth": {"ramps": under(CORRIDOR, **AGENCY, flow=Schedule([0, 1], [950, 300])).ramps}},
        {"truth": {"flux": Triangular(120, 120, 22), "cells": 30}},
    ],
    ids=lambda keywords: "-".join(keywords),
)
def test_the_rules_bind_whatever_the_road_and_the_shield(keywords):
    road = under(CORRIDOR, **AGENCY).override(**{"shield": None} | keywords)
    run = lwr_gym.rollout("constant:density=0", road, episodes=2, record=True)
    assert run.scores["longest_wait"] == pytest.approx(4 / 60, rel=1e-6)
    assert 45 - 1e-6 < run.scores["longest_queue"].max() <= 45
    rates, queues = run.traces["meter_rates"], run.traces["queues"][..., 1:]
    busy = (queues > 1e-9).all(axis=2)
    assert rates.sum(axis=2)[busy] == pytest.approx(run.traces["ramp_inflow"][busy])


def test_a_meter_is_on_or_off_on_the_true_road_as_it_is_in_the_model():
    road = lone_ramp(0.6, max_rate=0.25)
    for speed, most in ((30, 0.25), (20, 0.2)):
        other = road.override(truth={"flux": Triangular(speed, 0.125, 6.25)})
        assert [merged(other, rate)[-1] for rate in (0.25, 0.26)] == pytest.approx([most, 0.5])


def test_roads_in_a_batch_and_on_threads_keep_their_own_limits():
    road = under(CORRIDOR, **AGENCY)
    batch, alone = LWRVectorEnv(3, road, threads=2), LWREnv(road)
    for seed in (0, 7):  # a second episode must not inherit the first one's
        batch.reset(seed=seed), alone.reset(seed=seed + 2)
        for _ in range(100):
            queues = batch.step(-np.ones((3, 3)))[4]["queues"][2]
            assert np.array_equal(queues, alone.step(-np.ones(3))[4]["queues"])


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: lone_ramp(0.1, min_rate=0.2, max_rate=0.1), "max_rate.*below its min_rate"),
        (lambda: lone_ramp(0.1, max_rate=0.6), "max_rate of the OnRamp at 700.*above its capacity"),
        (
            lambda: lone_ramp(0.1, max_wait=19, name="Mill"),
            "max_wait of the OnRamp 'Mill'.*one step",
        ),
        (lambda: lone_ramp(0.1, max_queue=-1), "max_queue of the OnRamp at 700"),
        (lambda: lone_ramp(0.1, max_wait=np.nan), "max_wait"),
        (lambda: lone_ramp(0.1, max_rate=0), "max_rate"),
        (lambda: OnRamp(1, 0.1, max_rate=1), "max_rate needs a meter"),
        (lambda: OnRamp(1, 0.1, max_wait=1, name="Mill"), "'Mill' at 1, max_wait needs a meter"),
        (lambda: OnRamp(1, 0.1, max_queue=0), "max_queue needs a meter"),
        (
            lambda: under(CORRIDOR, **AGENCY).override(truth={"ramps": CORRIDOR.ramps}),
            "truth cannot change the controls.*rules",
        ),
    ],
)
def test_bad_rules_are_refused_by_name(make, message):
    with pytest.raises(ValueError, match=message):
        make()
