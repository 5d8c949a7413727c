"""The baselines with signs, minimum rates, incidents and links."""

from dataclasses import replace

import numpy as np
import pytest

import lwr_gym
from lwr_gym import Bottleneck, Incident, Link, OffRamp, OnRamp, Scenario, Schedule, SpeedLimit
from lwr_gym.flux import Greenshields, Triangular

# A lane carries 2,000 an hour at 20 per km.
MOTORWAY = {
    "flux": Triangular(100, 120, 20),
    "side": None,
    "downstream": 0.0,
    "initial": 10.0,
    "objective": "time_spent",
    "u_star": 15.0,
    "u_bar": 500.0,
    "control_interval": 1 / 120,
    "horizon": 0.5,
}


def corridor(**keywords):
    return Scenario(**MOTORWAY | {"domain": (0, 5), "cells": 10, "lanes": 2} | keywords)


def network(*links, **keywords):
    return Scenario(**MOTORWAY | {"links": links, "cell_length": 0.5} | keywords)


def narrowing(**keywords):
    """Three lanes become two, which carry 4,000 an hour, or 3,200 after a breakdown."""
    road = {"lanes": [(0, 3), (4.5, 2)], "bottlenecks": [Bottleneck(4.5, 0.2)], "demand": 4400}
    return corridor(**road | {"speed_limits": [SpeedLimit(1.5, 3, 15)]} | keywords)


def junction(**keywords):
    """The same, where a metered link brings a third of the traffic. The axis runs against it."""
    return network(
        Link("narrow", "neck", "out", 1, lanes=2),
        Link("both", "merge", "neck", 1.5, lanes=3),
        Link("side", "south", "merge", 1, demand=1500, metered=True),
        Link("main", "west", "merge", 1, lanes=2, demand=2900),
        **{"bottlenecks": [Bottleneck(("narrow", 0), 0.2)]} | keywords,
    )


def traces(policy, scenario, **keywords):
    run = lwr_gym.rollout(policy, scenario, episodes=1, record=True, shield=None, **keywords)
    return {key: trace[0] for key, trace in run.traces.items()}


@pytest.mark.parametrize(
    "road",
    [narrowing(), junction(), narrowing(flux=Greenshields(100, 80))],
    ids=["sign", "link", "parabola"],
)
def test_mpc_prevents_a_breakdown_with_a_control_that_starts_without_effect(road):
    assert traces("open", road)["outflow"][-20:].mean() < 3300
    assert traces("mpc", road)["outflow"][-20:].mean() > 3900


@pytest.mark.parametrize("flux", [MOTORWAY["flux"], Greenshields(100, 80)])
def test_mpc_leaves_alone_what_it_does_not_need(flux):
    road = junction(
        flux=flux, bottlenecks=[], speed_limits=[SpeedLimit(("main", 0), ("main", 1), 30)]
    )
    road = road.override(initial=5.0, horizon=0.03)
    assert traces("mpc", road)["action"] == pytest.approx(1)


def test_mpc_plans_for_an_incident_only_once_it_may_know_of_it():
    def actions(**incident):
        closure = Incident(3.5, 1.5, start=12 / 120, duration=0.1, **incident)
        ramps = [OnRamp(1, 1500, metered=True), OffRamp(3, 0.3)]
        road = corridor(ramps=ramps, demand=2400, incidents=[closure], preview=30, horizon=0.2)
        return traces("mpc", road.override(u_bar=62.0))["action"][:, 0]

    never, surprise, announced = actions(probability=0), actions(), actions(announced=True)
    assert (surprise[:12] == never[:12]).all()
    assert surprise[12:16].mean() < never[12:16].mean() - 0.2
    assert announced[:12].mean() < never[:12].mean() - 0.2


def ring(*ramps, **keywords):
    """Half of the traffic leaves every 2 km."""
    exits = [OffRamp(("ring", km), 0.5) for km in (1.5, 3.5, 5.5)]
    return network(Link("ring", "x", "x", 6, lanes=2), ramps=[*ramps, *exits], **keywords)


@pytest.mark.parametrize("policy", ["alinea", "hero", "paper:alpha=1000", "alinea+mtfc"])
def test_a_corridor_cut_into_shuffled_links_is_controlled_alike(policy):
    def parts(at):
        return {
            "ramps": [OnRamp(at(x), 900, True, storage=30, min_rate=100) for x in (1.0, 3.0)],
            "speed_limits": [SpeedLimit(at(0.0), at(0.5), 30)],
            "bottlenecks": [Bottleneck(at(4.5), 0.1)],
        }

    links = Link("b", "x", "out", 3, lanes=2), Link("a", "in", "x", 2, lanes=2, demand=2800)
    cut = network(*links, **parts(lambda x: ("a", x) if x < 2 else ("b", x - 2)))
    whole, cut = traces(policy, corridor(demand=2800, **parts(float))), traces(policy, cut)
    assert whole["queues"].max() > 10
    assert np.roll(cut["density"], 4, axis=1) == pytest.approx(whole["density"], abs=1e-4)


@pytest.mark.parametrize(("share", "watched"), [(0.7, "turn"), (0.3, "straight")])
def test_a_meter_watches_the_busier_branch_of_a_fork(share, watched):
    road = network(
        Link("straight", "x", "east", 1),
        Link("in", "west", "x", 1.5, lanes=2, demand=1000),
        Link("turn", "x", "south", 1, share=share),
        ramps=[OnRamp(("in", 0.5), 1800, metered=True)],
    )
    density = traces("alinea:setpoint=14", road)["density"][-1]
    assert density[road.network.cells[watched]] == pytest.approx(14, abs=0.2)


def test_a_meter_looks_around_the_end_of_a_loop():
    """The loop is narrow at the start of the axis."""
    link = Link("ring", "x", "x", 4, lanes=[(0, 1), (1, 2)])
    road = network(link, ramps=[OnRamp(("ring", 3), 1800, True), OffRamp(("ring", 2), 0.5)])
    assert traces("alinea:setpoint=14", road)["density"][-1, :2] == pytest.approx(14, abs=0.1)


def test_hero_recruits_around_a_loop_and_empties_its_ramps_afterwards():
    rush = Schedule([0, 0.3], [3600, 300])
    ramps = [
        OnRamp(("ring", km), flow, True, 3600, storage=300)
        for km, flow in ((0, rush), (2, 600), (4, 900))
    ]
    alone, shared = (traces(name, ring(*ramps, horizon=1))["queues"] for name in ("alinea", "hero"))
    assert alone[:, 2].max() < 10
    assert shared[:, 2].max() > 50
    everywhere = [replace(ramp, flow=rush) for ramp in ramps]
    queues = traces("hero", ring(*everywhere, horizon=1))["queues"]
    assert queues.max(axis=0).min() > 200
    assert queues[-1].max() < 1


def test_a_metered_link_holds_traffic_until_it_would_block_the_fork():
    road = network(
        Link("in", "west", "x", 1, lanes=2, demand=3000),
        Link("on", "x", "east", 1, lanes=2),
        Link("turn", "x", "y", 2, share=0.3, metered=True),
        Link("other", "south", "y", 1, lanes=2, demand=2600),
        Link("out", "y", "north", 1, lanes=2),
    )
    run = traces("alinea:setpoint=15,queue_limit=5", road)
    density, cells = run["density"], road.network.cells
    assert density[12, cells["out"]] == pytest.approx(15, abs=1)
    assert density[-1, cells["turn"]].mean() == pytest.approx(120 - 900 / 20, rel=0.02)
    assert density[-1, cells["on"]] == pytest.approx(2100 / 2 / 100, rel=0.02)


@pytest.mark.parametrize("policy", ["alinea", "paper", "constant:density=0", "random", "mpc"])
def test_no_action_asks_for_less_than_the_minimum_rate(policy):
    ramp = OnRamp(2, 900, metered=True, min_rate=300)
    road = corridor(ramps=[ramp], demand=3900, initial=19.5, action_mode="density", horizon=0.1)
    run = lwr_gym.rollout(policy, road, episodes=1, record=True, shield=None)
    assert run.traces["action"].min() >= 3 - 1e-9
    assert not run.scores["clipped_actions"].any()


@pytest.mark.parametrize(
    "signs", [[(1.5, 3)], [(0.5, 1), (2, 3)], [(1, 2), (2, 3)]], ids=["one", "apart", "adjoining"]
)
def test_mtfc_holds_the_bottleneck_at_its_setpoint(signs):
    road = narrowing(speed_limits=[SpeedLimit(*ends, 15) for ends in signs], demand=3900, horizon=1)
    run = traces("mtfc:sign_setpoint=18", road)
    assert run["density"][-1, -1] == pytest.approx(18, abs=0.1)
    # The capacity under the last sign is what two lanes carry at that density.
    assert run["applied"][-1, -1] == pytest.approx(20, abs=0.5)


def test_mtfc_goes_dark_once_the_rush_is_over():
    road = narrowing(demand=Schedule([0, 0.2], [4400, 2000]))
    shown = traces("mtfc", road)["applied"][:, 0]
    assert shown.min() < 40
    assert (shown[-10:] == 100).all()


@pytest.mark.parametrize(
    ("policy", "left", "text"),
    [
        ("alinea", [1], "It leaves 1 sign dark."),
        ("paper", [1], "It leaves 1 sign dark."),
        ("mtfc", [0], "It leaves 1 ramp meter open."),
        ("alinea+mtfc", [], None),
    ],
)
def test_what_a_baseline_leaves_alone_is_open_and_noted(policy, left, text):
    run = lwr_gym.rollout(policy, "LWR/Merge-v0", episodes=1, record=True, shield=None, horizon=1)
    assert np.flatnonzero((run.traces["action"][0] == 1).all(axis=0)).tolist() == left
    assert {note["kind"]: note["text"] for note in run.notes}.get("idle_controls") == text


@pytest.mark.parametrize(
    ("policy", "road", "message"),
    [
        ("alinea", narrowing(), "'alinea' has nothing.*1 sign dark"),
        ("paper", narrowing(), "'paper' has nothing.*1 sign dark"),
        ("constant:density=9", narrowing(), "density=9.*SpeedLimit"),
        ("mtfc", junction(), "'mtfc'.*speed_limits"),
        ("mtfc", narrowing(speed_limits=[SpeedLimit(4, 5, 30)]), "'mtfc' has nothing"),
        ("mtfc:sign_setpoint=[1,2]", narrowing(), r"sign_setpoint.*per sign \(1\)"),
        ("hero", junction(), "'hero'.*upstream of another"),
        ("alinea:position=2", junction(), r"position must be \(link, distance\)"),
        ("alinea:position=['mian',0]", junction(), "unknown link.*'main'"),
    ],
)
def test_what_cannot_work_is_refused_by_name(policy, road, message):
    with pytest.raises((TypeError, ValueError), match=message):
        lwr_gym.evaluate(policy, road)
