"""A corridor's distance, delay, travel time and waits, against arithmetic and conservation."""

import json

import gymnasium as gym
import numpy as np
import pytest
from corridor_oracles import corridor_step, random_corridor
from network_oracles import Reference, random_road

import lwr_gym
from lwr_gym import (
    Incident,
    Link,
    OffRamp,
    OnRamp,
    Scenario,
    Schedule,
    SpeedLimit,
    Uncertainty,
    Units,
)
from lwr_gym.evaluation.playing import match, traffic
from lwr_gym.flux import Greenberg, Greenshields, Newell, Triangular, from_function
from lwr_gym.scenario.lowering import lower

MINUTE = 1 / 60
# A lane carries at most 2,000 veh/h, at 20 veh/km.
ROAD = Scenario(
    flux=Triangular(100, 120, 20),
    units=Units("km", "h"),
    domain=(0, 3.5),
    cells=7,
    lanes=[(0, 2)],
    demand=1000,
    side=None,
    ramps=[OnRamp(1.2, 0, metered=True)],
    initial=5,
    u_star=18,
    u_bar=1000,
    objective="time_spent",
    action_mode="density",
    control_interval=MINUTE,
    horizon=30 * MINUTE,
)


def played(policy="open", road=ROAD, episodes=1, **keywords):
    return lwr_gym.rollout(policy, road, episodes=episodes, shield=None, **keywords)


def kinds(run):
    return {note["kind"] for note in run.notes}


def test_free_flow_has_no_delay():
    run = played()
    expected = {"distance": 1000 * 3.5 * 0.5, "travel_time": 3.5 / 100}
    assert {key: run.summary()[key] for key in expected} == pytest.approx(expected)
    assert [run.scores[key] for key in ("delay", "longest_queue", "longest_wait")] == [0, 0, 0]
    assert kinds(run) <= {"episodes", "moved"}


def test_on_an_uncertain_road_speeds_are_those_of_the_drawn_flux():
    run = played(episodes=4, record=True, uncertainty=Uncertainty(0.2, 0.2, refine=2))
    speeds = 1000 / (2 * run.traces["density"][:, -1, 0])  # flow over density, once steady
    assert np.ptp(speeds) > 5
    assert run.traces["speed"][:, -1, 0] == pytest.approx(speeds, rel=1e-5)
    assert run.scores["travel_time"] == pytest.approx(3.5 / speeds)
    assert not run.scores["delay"].any()


def test_in_a_jam_on_an_uncertain_road_speed_is_flow_over_density():
    jammed = {"demand": 3000, "downstream": 70, "initial": 70, "horizon": 2}
    traces = played(episodes=3, record=True, uncertainty=Uncertainty(0.2, 0.2), **jammed).traces
    flows = 2 * traces["density"][:, -1, -1] * traces["speed"][:, -1, -1]
    assert flows == pytest.approx(traces["outflow"][:, -1], rel=1e-5)


@pytest.mark.parametrize("refine", [1, 3])
def test_a_sign_delays_those_who_pass_it(refine):
    steady = {"initial": [5] * 4 + [10] * 2 + [5], "uncertainty": Uncertainty(refine=refine)}
    run = played("constant:density=[0,50]", speed_limits=[SpeedLimit(2, 3, 40)], **steady)
    assert run.scores["distance"] == pytest.approx([1000 * 3.5 * 0.5])
    assert run.scores["travel_time"] == pytest.approx([2.5 / 100 + 1 / 50])
    assert run.scores["delay"] == pytest.approx([500 * (1 / 50 - 1 / 100)])


def test_a_dark_sign_does_not_slow_a_road_that_is_faster_than_its_model():
    unsure = {"episodes": 4, "uncertainty": Uncertainty(speed=0.2)}
    run = played(speed_limits=[SpeedLimit(2, 3, 40)], **unsure)
    assert run.scores["travel_time"].min() < 3.5 / 100
    assert not run.scores["delay"].any()


def test_on_a_network_a_links_limit_is_no_delay_and_travel_takes_the_longest_route():
    links = [
        Link("side", "x", "s", 1, share=0.25),
        Link("in", "w", "x", 2, demand=1000),
        Link("on", "x", "e", 1.5, speed_limit=50),
    ]
    same = ("flux", "u_star", "u_bar", "objective", "control_interval", "horizon")
    road = Scenario(
        links=links,
        cell_length=0.5,
        ramps=[OnRamp(("in", 1), 0, metered=True)],
        initial=[2.5] * 2 + [10] * 4 + [15] * 3,
        **{key: getattr(ROAD, key) for key in same},
    )
    run = played(road=road)
    assert run.scores["distance"] == pytest.approx([(250 * 1 + 1000 * 2 + 750 * 1.5) / 2])
    assert run.scores["travel_time"] == pytest.approx([2 / 100 + 1.5 / 50])
    assert not run.scores["delay"].any()
    assert "route" in kinds(run)


def test_waits_are_first_in_first_out_at_each_ramp():
    # At km 1.2, 10 a minute come from minute 2 to 8, and 5 a minute leave. The last of the 60
    # leaves at minute 14. At km 2.2 the meter is shut, and the first came at minute 9.
    ramps = [
        OnRamp(2.2, Schedule([0, 9 * MINUTE], [0, 120]), metered=True),
        OnRamp(1.2, Schedule([0, 2 * MINUTE, 8 * MINUTE], [0, 600, 0]), metered=True),
    ]
    run = played("constant:density=[3,0]", ramps=ramps)
    assert run.by_ramp["longest_queue"][0] == pytest.approx([30, 42])
    # Looked at once a minute, the longest is that of the car that came at 7.5 and leaves at 13.
    assert run.by_ramp["longest_wait"][0] / MINUTE == pytest.approx([5.5, 21])
    assert run.scores["longest_wait"] / MINUTE == pytest.approx([21])
    assert run.scores["longest_queue"] == pytest.approx([42])
    assert run.scores["delay"] / MINUTE == pytest.approx([30 * 12 / 2 + 2 * sum(range(22))])
    assert "still_waiting" in kinds(run)
    assert "still_waiting" not in kinds(played("constant:density=[3,20]", ramps=ramps))


def test_a_steady_ramp_has_a_wait_and_the_inlet_is_no_ramp():
    run = played("constant:density=2", ramps=[OnRamp(1.2, 300, metered=True)], demand=5000)
    assert run.by_ramp["longest_queue"].tolist() == [[pytest.approx(50)]]
    assert run.scores["longest_wait"] / MINUTE == pytest.approx([10])  # a third of the time
    assert "inlet_queue" in kinds(run)


def test_distance_is_what_conservation_counts():
    run = lwr_gym.rollout("open", "LWR/Corridor-v0", episodes=3, record=True, shield=None)
    road, traces = run.scenario, run.traces
    arrived = traces["signals"].sum(axis=1) * road.control_interval  # the ramps, then the inlet
    entered = np.roll(arrived, 1, axis=1) - traces["queues"][:, -1]
    gained = (traces["density"][:, -1] - road.fixed_cells) * road.cell_lanes * road.dx
    shares = {road.face_at(ramp.position): ramp.share for ramp in road.off_ramps}
    merging = dict(zip(road.ramp_cells, entered.T[1:], strict=True))
    passing, distance = entered[:, 0], 0
    for cell in range(road.cells):
        passing = passing * (1 - shares.get(cell, 0)) + merging.get(cell, 0) - gained[:, cell]
        distance += passing * road.dx
    assert passing == pytest.approx(traces["outflow"].sum(axis=1) * road.control_interval)
    assert run.scores["distance"] == pytest.approx(distance, rel=1e-10)
    # Time spent counts the road at each step's end, and so a part of a step of those it gained.
    delay = run.scores["time_spent"] - distance / 100
    assert (abs(run.scores["delay"] - delay) < gained.sum(axis=1) * road.control_interval).all()


def expect_counts(run, left, spent, queued):
    road = run.scenario
    limits = [link.speed_limit or np.inf for link in road.network.link_of] if road.links else np.inf
    free = np.minimum(road.flux.derivative(0.0), limits)
    assert run.scores["distance"][0] == pytest.approx(left.sum() * road.dx, rel=1e-6)
    delay = (spent - left * road.dx / free).sum() + queued * road.control_interval
    assert run.scores["delay"][0] == pytest.approx(delay, rel=1e-6)


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("seed", range(6))
def test_on_random_corridors_distance_and_delay_are_those_of_the_counts(seed):
    road = random_corridor(np.random.default_rng(seed))
    run, substeps = played("random", road, record=True), lower(road)[0].substeps
    u, queues, counts = road.fixed_cells, np.zeros(len(road.queues)), np.zeros((2, road.cells))
    for step, action in enumerate(run.traces["applied"][0]):
        before = counts.copy()
        u, queues = corridor_step(road, substeps, u, queues, step, action, counts)
    expect_counts(run, *counts, run.traces["queues"].sum())
    left, spent = counts - before
    assert run.traces["speed"][0, -1] == pytest.approx(left * road.dx / spent, rel=1e-4, abs=1e-7)


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("seed", range(10))
def test_on_random_networks_distance_and_delay_are_those_of_the_counts(seed):
    road = random_road(np.random.default_rng(seed), network=seed > 2)
    run, reference = played("random", road, record=True), Reference(road, lower(road)[0].substeps)
    names = [road.inputs[index].name for index in road.varying]
    for signals, action in zip(run.traces["signals"][0], run.traces["applied"][0], strict=True):
        reference.step(road.signals | dict(zip(names, signals, strict=True)), action)
    counts = (np.concatenate(list(each.values())) for each in (reference.left, reference.spent))
    expect_counts(run, *counts, run.traces["queues"].sum())


def test_whoever_stands_before_a_shut_meter_or_a_closure_is_delayed():
    # 25 vehicles start in the first of five cells, and stop in the last: 2 km on.
    start = {"demand": 0, "initial": [25] + [0] * 6, "horizon": 1}
    closed = played(incidents=[Incident(2.5, 2, 0, 2)], **start, record=True)
    same = ("flux", "u_star", "u_bar", "objective", "control_interval", "action_mode")
    links = [Link("a", "w", "x", 2.5, 2, demand=0, metered=True), Link("b", "x", "e", 1, 2)]
    road = Scenario(
        links=links,
        cell_length=0.5,
        initial=start["initial"],
        horizon=1,
        **{key: getattr(ROAD, key) for key in same},
    )
    for run in (closed, played("constant:density=0", road, record=True)):
        assert run.scores["distance"] == pytest.approx([25 * 2])
        assert run.scores["delay"] == pytest.approx([25 - 25 * 2 / 100])
        assert run.traces["speed"][0, -1].tolist() == [100] * 4 + [0] + [100] * 2
        assert "standstill" in kinds(run)


def test_a_road_that_fills_or_empties_in_free_flow_has_no_delay():
    run = played(initial=0, demand=Schedule([0, 7 * MINUTE, 25 * MINUTE], [3000, 0, 2000]))
    assert run.scores["delay"] == [0]


def test_a_standstill_gives_a_finite_travel_time_and_a_note():
    run = played(initial=120, downstream=120)
    assert run.scores["travel_time"] == pytest.approx([3.5 / 1])
    assert run.scores["delay"] == pytest.approx(run.scores["time_spent"])
    assert "standstill" in kinds(run)


@pytest.mark.parametrize(
    "flux",
    [Greenshields(), Greenberg(), Newell(), from_function(lambda u: np.sin(np.pi * u), 1.0)],
)
def test_an_empty_cell_has_the_free_flow_speed_and_a_full_one_none(flux):
    free, middle = flux.derivative(0.0), flux(0.3 * flux.u_max) / (0.3 * flux.u_max)
    for share, speed in [(0, free), (1e-100, free), (0.3, middle), (1, 0)]:
        steady = {"initial": share * flux.u_max, "horizon": 0.03, "cells": 5}
        policy = f"constant:density={share * flux.u_max}"
        run = played(policy, Scenario(flux=flux, action_mode="density", **steady), record=True)
        assert run.traces["speed"][0, -1] == pytest.approx([speed] * 5, rel=1e-4, abs=1e-7)


def test_vehicles_that_form_no_queue_are_pointed_out():
    with pytest.warns(UserWarning, match="turns away"):
        run = played(ramps=[OnRamp(1.2, 300), OffRamp(2, 0.1)], side="left")
    assert "unqueued" in kinds(run)
    assert "longest_wait" not in run.scores


def test_batches_threads_and_wrappers_change_no_score(monkeypatch):
    def wrapped(**keywords):
        return gym.wrappers.ClipAction(gym.make("LWR/Corridor-v0", **keywords))

    short = {"episodes": 3, "horizon": 0.9}
    whole = played("alinea", "LWR/Corridor-v0", **short)
    assert whole.scores["longest_wait"].any()
    monkeypatch.setattr(match, "_BATCH", 2)
    monkeypatch.setattr(traffic, "_AT_ONCE", 100)
    shared = played("alinea", "LWR/Corridor-v0", threads=2, **short)
    for other in (shared, played("alinea", wrapped, **short)):
        for key in ("distance", "delay", "travel_time", "longest_queue", "longest_wait"):
            assert (other.scores[key] == whole.scores[key]).all(), key


def test_an_episode_that_ends_early_is_scored_as_a_shorter_one():
    road = ROAD.override(ramps=[OnRamp(1.2, 300, metered=True)])

    def limited(**keywords):
        return gym.make("LWR/Road-v0", scenario=road, max_episode_steps=12, **keywords)

    cut = played("constant:density=2", limited, record=True)
    short = played("constant:density=2", road, horizon=12 * MINUTE)
    for key in ("distance", "delay", "longest_wait"):
        assert cut.scores[key] == pytest.approx(short.scores[key])
    assert np.isnan(cut.traces["speed"][:, 12:]).all()


def test_on_sumo_a_part_of_a_car_does_not_wait_and_a_note_says_what_is_estimated():
    pytest.importorskip("libsumo")
    ramp = OnRamp(1.2, Schedule([0, MINUTE], [150, 0]), metered=True)  # two and a half cars
    run = played(ramps=[ramp], plant="sumo", horizon=6 * MINUTE)
    assert run.scores["longest_wait"] < MINUTE
    assert "estimated_speeds" in kinds(run)


def test_on_sumo_distance_and_delay_are_the_cars_own():
    pytest.importorskip("libsumo")
    # In miles and minutes, 30 cars come, and stand before a closure until the tenth minute.
    road = Scenario(
        flux=Triangular(1.0, 200, 0.2),
        units=Units("mi", "min"),
        domain=(1, 2.3),
        cells=9,
        lanes=2,
        demand=Schedule([0, 1], [30, 0]),
        incidents=[Incident(2, 2, 0, 10)],
        initial=0,
        u_bar=1000,
        objective="time_spent",
        control_interval=0.25,
        horizon=14,
        plant="sumo",
    )
    run = played(road=road, record=True)
    assert run.traces["outflow"].sum() * 0.25 == pytest.approx(30)
    assert run.scores["distance"] == pytest.approx([30 * 1.3], rel=0.02)
    assert run.scores["delay"] == pytest.approx(run.scores["time_spent"] - 30 * 1.3, rel=0.01)
    standing = run.traces["density"][0, 36] > 0
    assert standing.any()
    assert (run.traces["speed"][0, 36, standing] < 0.01).all()


def test_the_command_gives_units_and_shows_delay_and_wait_first(cli):
    arguments = "evaluate", "alinea", "--env", "LWR/Corridor-v0", "--episodes", 2
    printed = json.loads(cli(*arguments, "--json").out)
    units = {"distance": "veh·km", "delay": "veh·h", "longest_wait": "h", "longest_queue": "veh"}
    assert printed["score_units"].items() >= units.items()
    table, row = cli(*arguments).out, printed["results"][0]
    first = next(line for line in table.splitlines() if line.startswith("alinea"))
    assert {f"{row['delay']:#.4g}", f"{60 * row['longest_wait']:#.4g}"} <= set(first.split())
    assert max(map(len, table.splitlines())) <= 80
