"""The baselines with signs, minimum rates, incidents and links."""

import pytest

import lwr_gym
from lwr_gym import Bottleneck, Incident, Link, OnRamp, Scenario, SpeedLimit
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
        ramps = [OnRamp(1, 1500, metered=True), lwr_gym.OffRamp(3, 0.3)]
        road = corridor(ramps=ramps, demand=2400, incidents=[closure], preview=30, horizon=0.2)
        return traces("mpc", road.override(u_bar=62.0))["action"][:, 0]

    never, surprise, announced = actions(probability=0), actions(), actions(announced=True)
    assert (surprise[:12] == never[:12]).all()
    assert surprise[12:16].mean() < never[12:16].mean() - 0.2
    assert announced[:12].mean() < never[:12].mean() - 0.2
