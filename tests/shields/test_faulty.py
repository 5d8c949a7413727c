"""A sensor that lies. tests/shields/test_sensors.py has the random roads and the arbitrary lies."""

import copy

import numpy as np
import pytest
from corridor_oracles import true_reading
from fine_road import drive_fine_road

import lwr_gym
from lwr_gym import SafetyFilter, Sensors, Uncertainty
from lwr_gym.envs.single import LWREnv
from lwr_gym.envs.vector import LWRVectorEnv


@pytest.mark.parametrize("faulty", [0, 1])
def test_a_finer_plant_contradicts_the_model_and_raises_no_alarm(faulty):
    lowest, decisions, caught = run = drive_fine_road(faulty)
    assert any(decision.contradiction > 0 for decision in decisions)
    assert drive_fine_road(1, obey=False).lowest < 0 <= lowest
    assert not caught
    assert not run.suspected


@pytest.mark.parametrize(("liar", "lie"), [(4, "stuck at 0"), (9, "stuck at 0"), (8, "frozen")])
def test_a_lie_that_overfills_the_road_is_warned_of_once(liar, lie):
    lowest, decisions, caught = run = drive_fine_road(0, liar, lie)
    assert lowest < 0
    assert [str(w.message)[:14] for w in caught] == [f"sensor {liar} keeps"]
    assert caught[0].filename.endswith("fine_road.py")
    assert run.suspected == {liar}
    assert decisions[60].contradiction == decisions[60].contradictions.max() > 0.02


@pytest.mark.parametrize(
    ("liar", "lie"), [(4, "stuck at 0"), (9, "stuck at 0"), (4, "frozen"), (0, "0.3 too high")]
)
def test_with_faulty_it_does_no_harm_and_the_others_expose_it(liar, lie):
    lowest, _, caught = run = drive_fine_road(1, liar, lie)
    assert drive_fine_road(1, obey=False).lowest < 0 <= lowest
    assert not caught
    assert run.suspected == {liar}


@pytest.mark.parametrize("faulty", [0, 1])
def test_a_suspect_that_is_switched_off_passes_no_blame_on(faulty):
    _, decisions, caught = run = drive_fine_road(faulty, 4, heed=True)
    assert (run.suspected, decisions[-1].suspects, len(caught)) == ({4}, [], 1 - faulty)


def on_the_model(faulty, lies, steps, **keywords):
    """The decisions, while `lies(now)` gives the sensors that read 0.9."""
    sensors, road = Sensors(7, faulty=faulty), {"downstream": 0.0, "initial": 0.2}
    guard = SafetyFilter("LWR/Jam-v0", sensors=sensors, **road | keywords)
    env = LWREnv("LWR/Jam-v0", action_mode="density", **road)
    env.reset(seed=0)
    for now in range(steps):
        reading = true_reading(env.scenario, sensors, env.density)
        reading[lies(now)] = 0.9
        yield (decision := guard.filter(0.3, reading))
        env.step(decision.density)


def test_an_exact_model_sets_a_liar_aside_and_a_margin_keeps_it_in_mind():
    exact = list(on_the_model(1, lambda now: [2], 20))
    assert {(d.status, *d.suspects) for d in exact} == {("safe", 2)}
    assert exact[0].contradictions == pytest.approx(0.7 * np.eye(7)[2])
    assert next(on_the_model(1, lambda now: [2], 1, shield_margin=0.01)).upper.max() > 0.89


def test_after_a_passing_fault_another_sensor_may_lie():
    decisions = list(on_the_model(1, lambda now: {0: [2], 100: [5]}.get(now, []), 101))
    assert [decisions[now].suspects for now in (0, 20, 99, 100)] == [[2], [2], [], [5]]
    assert decisions[100].status == "safe"


def test_bans_that_run_out_one_by_one_make_no_further_suspects():
    guard = SafetyFilter("LWR/Jam-v0", initial=0.2, sensors=Sensors(7, faulty=1))
    bans, reading, misses = np.array([3, 0, 5, 4, 2, 2, 1]), np.zeros(7), np.zeros((7, 7))
    later = [np.maximum(bans - steps, 0) for steps in range(6)] + [1 - np.eye(7, dtype=int)[4]]
    assert [guard._suspicion.judge(reading, misses, b)[2] for b in later] == [[1]] * 5 + [[], [4]]


def test_a_reset_clears_every_sensor_and_trusts_none():
    guard = SafetyFilter("LWR/Jam-v0", initial=0.2, sensors=Sensors(3, faulty=1))
    assert guard.filter(0.3, [0.2, 0.9, 0.2]).suspects == [1]
    guard.reset(0.1, 0.3)
    decision = guard.filter(0.3, [0.1, 0.1, 0.1])
    assert not decision.suspects
    assert decision.upper[[10, 50, 90]] == pytest.approx(0.3)


def test_two_liars_are_believed_and_warned_of():
    with pytest.warns(UserWarning, match="Leaving out any one sensor does not end"):
        decisions = list(on_the_model(1, lambda now: [1, 5], 20))
    assert decisions[0].upper[[20, 80]] == pytest.approx(0.9)
    assert decisions[-1].suspects == [1, 5]


def test_float32_readings_make_no_suspects():
    sensors, env = Sensors(10, faulty=1), LWREnv("LWR/Ramp-v0", action_mode="density")
    guard = SafetyFilter("LWR/Ramp-v0", sensors=sensors)
    env.reset(seed=0)
    for now in range(60):
        reading = true_reading(env.scenario, sensors, env.density).astype(np.float32)
        decision = guard.filter(0.5, reading, env.roads.state.signals[0, :, now:])
        assert not decision.suspects
        env.step(decision.density)


def test_each_episode_of_an_env_has_one_fault_of_three_kinds():
    def readings(faulty):
        env = LWRVectorEnv(
            90, "LWR/Jam-v0", horizon=3, sensors=Sensors(7, error=0.01, faulty=faulty)
        )
        env.reset(seed=0)
        for _ in range(20):
            yield env.roads.memory["readings"][:, 0].copy()
            env.step(np.zeros(90))

    healthy, found = (np.stack(list(readings(faulty)), axis=-1) for faulty in (0, 1))
    kinds, sensors, onsets = set(), set(), set()
    for truth, told in zip(healthy, found, strict=True):
        liars, steps = np.nonzero(truth != told)
        if len(steps) < 2:  # too late to tell the kinds apart
            continue
        (liar,) = set(liars)
        true, false = truth[liar, steps[0] :], told[liar, steps[0] :]
        stuck, frozen = (false == 0).all(), (false == truth[liar, steps[0] - 1]).all()
        high = np.ptp(false - true) < 1e-12 and 0.1 <= (false - true)[0] <= 0.5
        kinds.add((stuck, frozen, high))
        sensors.add(liar)
        onsets.add(steps[0])
    assert kinds == {(True, False, False), (False, True, False), (False, False, True)}
    assert len(sensors) == 7
    assert len(onsets) > 15


@pytest.mark.parametrize("task", ["Jam", "Exit"])
def test_the_shield_of_an_env_rides_the_bound_whatever_the_fault(task):
    keywords = {"sensors": Sensors(7, error=0.02, delay=1, faulty=1), "episodes": 12}
    kept, bare = lwr_gym.evaluate("constant:density=0.9", f"LWR/{task}-v0", **keywords)
    assert bare["min_B"] < 0 <= kept["min_B"] < 1e-3


@pytest.mark.parametrize("shield", ["predictive", "cbf"])
def test_it_combines_with_narrowing_threads_and_checkpoints(shield):
    keywords = {"sensors": Sensors(3, delay=1, faulty=1), "cells": 20, "horizon": 6}
    keywords |= {"uncertainty": Uncertainty(0.1, narrow=True), "shield": shield}
    envs = [LWRVectorEnv(4, "LWR/Ramp-v0", threads=n, **keywords) for n in (1, 2)]
    envs[0].reset(seed=0)
    envs[1].reset(seed=9)
    for _ in range(20):
        envs[0].step(np.ones(4))
    for name, array in copy.deepcopy(envs[0].roads.memory).items():
        envs[1].roads.memory[name][:] = array
    for _ in range(20):
        (seen, *_, info), other = (env.step(np.ones(4)) for env in envs)
        assert (seen == other[0]).all()
        assert (info["applied"] == other[4]["applied"]).all()


@pytest.mark.parametrize(
    ("faulty", "message"), [(2, "0 or 1"), (-1, "at least 0"), (True, "whole")]
)
def test_other_counts_of_faults_are_refused(faulty, message):
    with pytest.raises((TypeError, ValueError), match=f"faulty must be .*{message}"):
        Sensors(faulty=faulty)


def test_a_view_for_each_of_thousands_of_cells_is_refused():
    with pytest.raises(ValueError, match="faulty"):
        SafetyFilter("LWR/Jam-v0", cells=3000, sensors=Sensors(faulty=1))
