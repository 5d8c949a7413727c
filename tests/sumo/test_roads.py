"""Corridors and networks on SUMO, against the model and against counts by hand."""

import copy
from collections import Counter
from contextlib import closing
from functools import partial
from importlib.util import find_spec

import gymnasium as gym
import numpy as np
import pytest
from network_oracles import random_road

import lwr_gym
from lwr_gym import (
    Bottleneck,
    Incident,
    Link,
    OffRamp,
    OnRamp,
    Scenario,
    Schedule,
    Sensors,
    SpeedLimit,
    Units,
)
from lwr_gym.flux import Triangular
from lwr_gym.sumo.caveats import caveats
from lwr_gym.sumo.drivers import drivers_for
from lwr_gym.sumo.graph import Graph
from lwr_gym.sumo.translation import place

pytestmark = pytest.mark.skipif(not find_spec("libsumo"), reason="needs the sumo extra")

STEP = 30 / 3600
meter = partial(OnRamp, metered=True)


def motorway(**keywords):
    """A lane carries 2,000 veh/h at 20 veh/km."""
    usual = {
        "flux": Triangular(100, 120, 20),
        "units": Units("km", "h"),
        "plant": "sumo",
        "initial": 8,
        "side": None,
        "objective": "time_spent",
        "u_star": 18,
        "u_bar": 100,
        "control_interval": STEP,
    }
    return Scenario(**usual | keywords)


def make(scenario):
    return closing(gym.make("LWR/Road-v0", scenario=scenario).unwrapped)


def play(env, steps, action=1.0):
    """Arrays by step: each key of `info`, and the density. No vehicle may come or go unseen."""
    s, rows = env.scenario, []
    for _ in range(steps):
        before = env.density
        info = env.step(np.broadcast_to(action, env.action_space.shape))[4]
        net = info["inflow"] + info["ramp_inflow"] - info["outflow"] - info["off_ramp_flow"]
        gained = (env.density - before) @ s.cell_lanes * s.dx
        assert gained == pytest.approx(net * s.control_interval, abs=1e-9)
        rows.append(info | {"density": env.density})
    return {key: np.array([row[key] for row in rows]) for key in rows[0]}


def counted(env):
    return env.roads.truth._reached[0][1]


def test_in_free_flow_each_ramp_and_the_time_spent_match_the_model():
    road = motorway(
        units=Units("mi", "min"),
        flux=Triangular(65 / 60, 190, 13 / 60),  # a lane carries 34 veh/min
        domain=(1.3, 2.37),
        cells=9,
        lanes=[(1.3, 2), (1.55, 3), (2.15, 2)],
        demand=12,
        ramps=[
            meter(1.56, 38, capacity=60),
            OffRamp(2.02, Schedule([0, 3, 6], [0.2, 0.5, 0.35])),
            meter(2.14, 9),
        ],
        initial=10,
        control_interval=0.35,
        horizon=10.5,
    )
    with make(road) as env, make(road.override(plant="lwr")) as twin:
        env.reset(seed=0), twin.reset(seed=0)
        cars, model = play(env, 30), play(twin, 30)
        merged = np.subtract(counted(env)["entered"], counted(env)["approaching"])
    np.testing.assert_allclose(merged, np.array([12, 38, 9]) * 10.5, rtol=0.03)
    for flow in ("off_ramp_flow", "outflow"):
        assert cars[flow].sum() == pytest.approx(model[flow].sum(), rel=0.03)
    assert cars["off_ramp_flow"][11:17].mean() == pytest.approx(0.5 * 50, rel=0.15)
    assert cars["vehicles"].sum() == pytest.approx(model["vehicles"].sum(), rel=0.1)


def test_a_sign_sets_the_speed_and_a_shut_meter_its_least_rate():
    road = motorway(
        domain=(0, 0.9),
        cells=3,
        lanes=2,
        demand=1200,
        ramps=[meter(0.6, 900, min_rate=300)],
        speed_limits=[SpeedLimit(0, 0.6, lowest=40)],
        horizon=20 * STEP,
    )
    with make(road) as env:
        env.reset(seed=0)
        for action, speed, rate in (([-1, -1], 40, 300), ([-1, 1], 100, 300)):
            play(env, 3, action)
            steps = play(env, 6, action)
            assert 1200 / 2 / steps["density"][:, :2].mean() == pytest.approx(speed, rel=0.12)
            assert steps["ramp_inflow"].mean() == pytest.approx(rate, rel=0.07)


@pytest.mark.parametrize("closed", [1.5, 2])
def test_an_incident_leaves_the_capacity_of_the_open_lanes_and_spares_a_ramp_on_its_face(closed):
    road = motorway(
        domain=(0, 0.6),
        cells=2,
        lanes=2,
        demand=3900,
        ramps=[OffRamp(0.3, 0.1), meter(0.3, 360)],
        incidents=[Incident(0.3, closed, start=STEP / 2, duration=8 * STEP)],
        horizon=13 * STEP,
    )
    with make(road) as env:
        env.reset(seed=0)
        outflow = play(env, 13)["outflow"]
    assert outflow[3:9].mean() == pytest.approx((2 - closed) * 2000 + 360, rel=0.1)
    assert outflow[10:].mean() > 3500


NETWORK = {
    "links": [
        Link("in", "source", "join", 0.3, lanes=2, demand=1500),
        Link("main", "join", "fork", 0.6, lanes=[(0, 3), (0.3, 2)]),
        Link("back", "fork", "join", 0.3, share=0.2, speed_limit=50),
        Link("on", "fork", "split", 0.3, lanes=2),
        Link("held", "split", "east", 0.3, metered=True),
        Link("side", "split", "south", 0.3, share=Schedule([0, 12 * STEP], [0.4, 0.1])),
    ],
    "cell_length": 0.15,
    "horizon": 30 * STEP,
}


def test_a_network_with_a_loop_follows_the_model_its_shares_and_its_meter():
    road = motorway(**NETWORK)
    with make(road) as env, make(road.override(plant="lwr")) as twin:
        env.reset(seed=0), twin.reset(seed=0)
        cars, model = play(env, 12), play(twin, 12)
        assert cars["vehicles"].sum() == pytest.approx(model["vehicles"].sum(), rel=0.1)
        back = cars["density"][:, road.network.cells["back"]]
        assert back.mean() == pytest.approx(1500 * 0.2 / 0.8 / 50, rel=0.15)
        held, side = counted(env)["left"].values()
        assert side == pytest.approx(0.4 * (held + side), abs=4)
        for action, rate in ((0.0, 1000), (-1.0, 0)):
            play(env, 2, action)
            before = next(iter(counted(env)["left"].values()))
            play(env, 6, action)
            passed = next(iter(counted(env)["left"].values())) - before
            assert passed == pytest.approx(rate * 6 * STEP, abs=2)


def test_a_copy_of_a_shielded_network_with_sensors_and_a_jammed_exit_goes_on_alike():
    jammed = Link("side", "split", "south", 0.3, share=0.7, downstream=120)
    road = motorway(
        **NETWORK | {"links": [*NETWORK["links"][:-1], jammed]},
        ramps=[meter(("main", 0), 600), OffRamp(("main", 0), 0.1)],
        incidents=[Incident(("main", 0), 1.5, start=STEP, duration=2 * STEP)],
        sensors=Sensors(sections=5, error=1, delay=1),
        shield="predictive",
        u_bar=60,
    )
    with make(road) as env:
        env.reset(seed=0)
        play(env, 3, 0.0)
        with closing(copy.deepcopy(env)) as other:
            ours, theirs = play(env, 5, 0.5), play(other, 5, 0.5)
    for key, values in ours.items():
        np.testing.assert_array_equal(theirs[key], values)
    assert ours["intervened"].any()
    assert ours["density"][-1, road.network.cells["side"]].min() > 100


def test_two_cars_that_want_each_others_lanes_do_not_block_the_road_for_good():
    """Each lane before the fork leads one way only, and the jam leaves no gaps for changing."""
    links = [
        Link("a", "west", "join", 0.06, lanes=2, demand=3800),
        Link("b", "south", "join", 0.06, lanes=2, demand=3800),
        Link("weave", "join", "fork", 0.12, lanes=4),
        Link("c", "fork", "east", 0.03, lanes=2, metered=True),
        Link("d", "fork", "north", 0.03, lanes=2, share=0.5),
    ]
    with make(motorway(links=links, cell_length=0.03, initial=120, horizon=5 * STEP)) as env:
        for seed in range(3):
            env.reset(seed=seed)
            assert play(env, 5)["outflow"][-1] > 6000


@pytest.mark.parametrize("seed", range(40))
def test_the_graph_of_a_random_road_is_whole_and_takes_its_cars(seed):
    """No simulation runs, so the flux need not be a plausible one."""
    road = random_road(np.random.default_rng(seed), network=seed % 4 > 0, units=Units("km", "h"))
    graph = Graph(road)
    for link in graph.links.values():
        assert sum(e.length for e in link.edges) == pytest.approx(len(link.cells) * road.dx * 1000)
    for source, lane, target, onto in graph.connections:
        behind, ahead = graph.edges[source], graph.edges[target]
        assert behind.end == ahead.start != ahead.end
        assert 0 <= lane < behind.lanes
        assert 0 <= onto < ahead.lanes
    fed = Counter((target, onto) for *_, target, onto in graph.connections)
    assert {graph.edges[edge].start for (edge, _), n in fed.items() if n > 1} == graph.zippers
    ways = Counter(source for source, _ in {(c[0], c[2]) for c in graph.connections})
    assert ways.keys() == graph.edges.keys() - {*graph.exits.values(), *graph.off_ramps}
    assert {edge for edge, n in ways.items() if n > 1} == {f.edge for f in graph.forks.values()}

    behind = np.append(0, np.cumsum(10 * road.cell_lanes))
    cars = [car for _, column in place(graph, drivers_for(road), behind) for car in column]
    assert len(cars) == behind[-1]
    for edge, lane, position, _ in cars:
        assert 0 <= lane < graph.edges[edge].lanes
        assert 0 <= position <= graph.edges[edge].length + 1e-6


def test_the_results_say_what_sumo_does_not_take_as_given():
    road = {"domain": (0, 0.9), "cells": 3, "demand": 1000, "horizon": 2 * STEP}
    fitted = motorway(
        **road, lanes=[(0, 3.4), (0.6, 2)], ramps=[meter(0.3, 300)], bottlenecks=[Bottleneck(0.6)]
    )
    with pytest.warns(UserWarning, match="by up to 12%, where 3.4 lanes become 3"):
        notes = lwr_gym.rollout("open", fitted, episodes=1, shield=None).notes
    drop, lanes = (note["text"] for note in notes if note["kind"] == "sumo")
    assert "whatever the cars produce" in drop
    assert "rounds lanes" in lanes
    (by_turns,) = caveats(motorway(**road, lanes=3, ramps=[meter(0.3, 300)]))
    assert "by turns" in by_turns["text"]
    assert not list(caveats(motorway(**road, lanes=3, ramps=[meter(0.3, 300, capacity=900)])))
