"""Signals whose rows are finer than a control step, or do not line up with it."""

import numpy as np
import pytest

import lwr_gym
from lwr_gym import Link, OffRamp, OnRamp, Peak, Scenario, Schedule, Units
from lwr_gym.flux import Triangular
from lwr_gym.scenario.episode import draw_episode, worst_episode

SECOND = 1 / 3600
COMMON = {
    "flux": Triangular(100, 120, 20),
    "units": Units("km", "h"),
    "initial": 0,
    "u_star": 18,
    "u_bar": 1000,
    "objective": "time_spent",
    "control_interval": 60 * SECOND,
    "horizon": 240 * SECOND,
}
ROAD = Scenario(domain=(0, 3.5), cells=7, lanes=2, demand=0, **COMMON)


def every(seconds, values, first=0.0):
    return Schedule((first + seconds * np.arange(len(values))) * SECOND, values)


def drawn(road):
    names = [road.inputs[index].name for index in road.varying]
    signals = draw_episode(road, np.random.default_rng(0))[1]
    assert np.array_equal(signals, worst_episode(road, road.starts[0])[1])
    return {name: row[: road.steps] for name, row in zip(names, signals, strict=True)}


@pytest.mark.parametrize(("row", "step"), [(30, 60), (20, 45), (300, 70), (13, 100), (60, 60)])
def test_every_vehicle_arrives_whatever_the_two_intervals_are(row, step):
    counts = np.random.default_rng(row).integers(0, row // 2, 12)
    flow = every(row, [*counts * 3600 / row, 0], first=1000)
    run = lwr_gym.rollout(
        "open",
        ROAD,
        demand=flow,
        ramps=[OnRamp(1, flow, metered=True)],
        starts=[1000 * SECOND],
        control_interval=step * SECOND,
        horizon=(12 * row + step) * SECOND,
        episodes=1,
        record=True,
        shield=None,
    )
    for key in ("inflow", "ramp_inflow"):
        assert run.traces[key].sum() * step * SECOND == pytest.approx(counts.sum())


def test_a_step_within_one_row_plays_its_very_value():
    values = [0.1, 1e3 / 3, 0.7, 1e-9]
    road = ROAD.override(demand=every(120, values), horizon=480 * SECOND)
    assert drawn(road)["demand"].tolist() == np.repeat(values, 2).tolist()


def test_a_share_is_weighted_by_the_flows_that_can_reach_it():
    busy, share = every(30, [960, 240] * 4), every(30, [0.5, 0] * 4)
    later = every(30, [0, 1200] * 4)
    ramps = [OffRamp(1, share), OnRamp(1.5, later, metered=True), OffRamp(2.5, share)]
    signals = drawn(ROAD.override(demand=busy, ramps=ramps))
    assert signals["demand"] == pytest.approx([600] * 4)
    assert signals["ramps[0]"] == pytest.approx([0.4] * 4)
    assert signals["ramps[2]"] == pytest.approx([0.2] * 4)

    links = [
        Link("apart", "p", "q", 1, demand=later, metered=True),
        Link("side", "x", "s", 1, share=share),
        Link("on", "x", "e", 1),
        Link("in", "w", "x", 1, demand=busy),
    ]
    network = Scenario(links=links, cell_length=0.5, **COMMON)
    assert drawn(network)["links[side].share"] == pytest.approx([0.4] * 4)


@pytest.mark.parametrize("demand", [0, 500])
def test_a_share_of_a_steady_flow_or_of_none_is_its_mean_over_time(demand):
    road = ROAD.override(demand=demand, ramps=[OffRamp(1, every(20, [0.3, 0, 0] * 4))])
    assert drawn(road)["ramps[0]"] == pytest.approx([0.1] * 4)


def test_a_peak_that_a_step_can_miss_is_pointed_out():
    peak = Peak(0, 3000, start=10 * SECOND, rise=10 * SECOND, hold=20 * SECOND)
    with pytest.warns(UserWarning, match="Peak of demand can be over"):
        lwr_gym.rollout("open", ROAD, demand=peak, episodes=1, shield=None)
