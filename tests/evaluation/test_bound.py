import json
import warnings
from itertools import product
from pathlib import Path

import gymnasium as gym
import numpy as np
import pytest
from network_oracles import random_road
from scipy.optimize import linprog, minimize

from lwr_gym import (
    Barrier,
    Bottleneck,
    Incident,
    Link,
    OffRamp,
    OnRamp,
    Pulses,
    Scenario,
    Schedule,
    Sensors,
    Uncertainty,
    Wave,
    flux,
    lower_bound,
    rollout,
)
from lwr_gym.planning import interior_point
from lwr_gym.planning.relaxation import Relaxation, tangents
from lwr_gym.scenario.episode import draw_episode

CORRIDOR = "LWR/Corridor-v0"
FLUXES = [
    flux.Triangular(free_flow_speed=1, u_max=1, wave_speed=0.4),
    flux.Greenshields(),
    flux.Greenberg(epsilon=0.1),
    flux.Newell(),
    flux.from_function(lambda u: np.minimum(np.minimum(u, 0.2), 0.5 * (1 - u)), 1.0),
]
pytestmark = pytest.mark.filterwarnings(
    "ignore:this lower bound is weak", "ignore:objective='time_spent'"
)


def random_corridor(seed):
    rng = np.random.default_rng(seed)
    f = FLUXES[seed % len(FLUXES)]

    def pick(*options):
        return options[rng.integers(len(options))]

    def flow(most):
        return pick(0.0, rng.uniform(0, most), Pulses(level=(0, most), on=(1, 4), off=(1, 4)))

    metered, other, off, narrow = rng.permutation(np.arange(1.0, 6))[:4]
    return Scenario(
        flux=f,
        domain=(0, 6),
        cells=6,
        lanes=[(0, pick(1, 2, 3)), (pick(2, 3, 5), pick(1, 2))],
        ramps=[
            OnRamp(metered, flow(f.capacity), True, pick(None, 0.1, 0.4), pick(None, 0.0, 0.2)),
            OnRamp(other, flow(f.capacity), storage=pick(None, 0.1, 0.1)),
            OffRamp(off, pick(0.0, 0.2, 0.9)),
        ],
        bottlenecks=[Bottleneck(narrow, pick(0.0, 0.3))],
        demand=pick(None, flow(2 * f.capacity), flow(2 * f.capacity)),
        upstream=pick(0.0, 0.2, "free"),
        downstream=pick(0.0, "free", 0.8, Pulses(level=(0.5, 1), on=(1, 4), off=(1, 4))),
        initial=pick(0.0, 1.0, Wave(mean=(0.2, 0.7), amplitude=0.2)),
        side=pick(None, None, "left", "right", "both"),
        sensors=pick(None, None, Sensors(sections=3, error=0.05)),
        control_interval=pick(0.3, 1.0),
        horizon=12,
        objective="time_spent",
    )


def time_cost(policy, env, **keywords):
    return rollout(policy, env, shield=None, **keywords).scores["time_cost"]


def hold(scenario, level):
    return lambda seen: np.full(len(scenario.controls), level)


@pytest.mark.parametrize("seed", range(30))
def test_no_policy_beats_it_on_a_random_road(seed):
    scenario, episodes = random_corridor(seed), {"episodes": 2, "seed": seed}
    if seed >= 20:
        scenario = random_road(np.random.default_rng(seed), seed % 3 > 0, action_mode="normalized")
        scenario = scenario.override(horizon=10 * scenario.control_interval)
    with warnings.catch_warnings():
        warnings.filterwarnings("error", "the solver stopped")
        warnings.simplefilter("error", RuntimeWarning)
        bounds = lower_bound(scenario, **episodes)
    for policy in ("random", *(hold(scenario, level) for level in (-1, 0, 1))):
        assert (bounds <= time_cost(policy, scenario, **episodes)).all()


@pytest.mark.parametrize("seed", range(10))
def test_the_solver_agrees_with_highs_from_below(seed, monkeypatch):
    scenario = random_corridor(seed).override(horizon=6)
    initial, signals = draw_episode(scenario, np.random.default_rng(seed))
    relaxation = Relaxation(scenario)
    signals = np.reshape(signals, (len(signals), scenario.steps + scenario.preview))
    sides, tops, constant = relaxation.sides(np.full(scenario.cells, initial), signals)
    program = relaxation.program(signals)
    optimum = constant + linprog(program.costs, program.matrix, sides, bounds=(None, None)).fun
    bound = program.solve(sides, tops, constant).bound
    assert optimum - 1e-4 * max(optimum, 1) <= bound <= optimum + 1e-7

    # The bound rests on an optimum within these limits, and then holds after any iteration.
    boxed = linprog(program.costs, program.matrix, sides, bounds=np.c_[0 * tops, tops])
    assert boxed.success
    assert constant + boxed.fun == pytest.approx(optimum, abs=1e-6)
    for iterations in (1, 2, 4):
        monkeypatch.setattr(interior_point, "_MOST_ITERATIONS", iterations)
        assert program.solve(sides, tops, constant).bound <= optimum + 1e-7


def test_prices_that_leave_a_cost_over_do_not_raise_the_bound():
    """The least 10 − x with x/10 ≤ 1/2 is 5. The first price, 1, alone would claim 9.5."""
    program = interior_point.BandedProgram(np.array([-1.0]), [[0.1]])
    assert 5 - 1e-4 < program.solve(np.array([0.5]), np.array([7.0]), 10.0).bound <= 5


@pytest.mark.parametrize("f", FLUXES, ids=lambda f: type(f).__name__)
def test_tangents_lie_just_above_the_flux(f):
    u = np.random.default_rng(0).uniform(0, f.u_max, 10_000)
    heights, slopes = tangents(f).T
    excess = (heights + np.outer(u, slopes)).min(axis=1) - f(u)
    assert -1e-3 * (not f.smooth) - 1e-9 <= excess.min() <= excess.max() <= 0.005 * f.capacity


@pytest.mark.parametrize("f", FLUXES, ids=lambda f: type(f).__name__)
@pytest.mark.parametrize("downstream", [0.0, Pulses(level=(0.7, 0.9), on=(2, 4), off=(2, 4))])
def test_it_is_tight_where_an_open_inlet_is_best(f, downstream):
    """With one way in and one way out, holding a vehicle back never helps."""
    demand = Pulses(level=(f.capacity, 2 * f.capacity), on=(2, 5), off=(2, 5))
    road = Scenario(flux=f, cells=5, lanes=[(-1, 2), (0.2, 1)], demand=demand, initial=0.2)
    road = road.override(downstream=downstream, control_interval=0.5, horizon=10)
    best = time_cost(hold(road, 1), road, episodes=2, seed=5)
    ratios = lower_bound(road, episodes=2, seed=5) / best
    assert (ratios <= 1).all()
    assert (ratios >= 1 - (1e-5 if f is FLUXES[0] else 3e-3)).all()


def test_it_is_tight_on_a_network_where_nothing_is_gained_by_holding_back():
    turn = Schedule([0], [0.3])  # if it changed, vehicles could wait for a better one
    links = [
        Link("in", "a", "b", 2, 2, demand=0.2),
        Link("slow", "b", "c", 3, speed_limit=0.5, share=turn),
        Link("fast", "b", "c", 2, metered=True),
        Link("out", "c", "d", 3, 2, downstream=Schedule([0, 18], [0, 0.85])),
    ]
    road = Scenario(flux=FLUXES[0], links=links, cell_length=1, initial=0.05)
    road = road.override(
        ramps=[OffRamp(("in", 1), turn)],
        incidents=[Incident(("out", 2), 1.8, (5, 8), 3)],
        control_interval=0.9,
        horizon=24,
    )
    ratios = lower_bound(road, episodes=2) / time_cost(hold(road, 1), road, episodes=2)
    assert ((ratios <= 1) & (ratios > 0.995)).all()


def test_a_queue_that_cannot_move_costs_what_arithmetic_says():
    ramp = OnRamp(0.0, flow=0.1, metered=True, storage=0.25)
    road = Scenario(cells=4, ramps=[ramp], side=None, initial=1.0, upstream=0.0, downstream=1.0)
    queue = 0.1 * np.arange(1, 11)
    cost = (2 + queue + 2 * np.maximum(queue - 0.25, 0)).sum()
    bound = lower_bound(road, episodes=1, control_interval=1, horizon=10)
    assert bound == pytest.approx([cost], rel=1e-5)


def test_only_the_drop_leaves_the_corridor_much_to_gain():
    bounds = lower_bound(episodes=2)
    assert (time_cost(lambda seen: np.ones(3), CORRIDOR, episodes=2) > 1.1 * bounds).all()
    ratios = time_cost(lambda seen: np.ones(3), CORRIDOR, episodes=2, bottlenecks=[]) / bounds
    assert ((ratios >= 1) & (ratios < 1.02)).all()


def test_no_baseline_beats_the_stored_bounds_of_the_task():
    path = Path(__file__).parents[2] / "baselines" / "corridor_bound.json"
    bounds = np.array(json.loads(path.read_text())["time_cost"])
    assert lower_bound(episodes=1, seed=99) == pytest.approx(bounds[99], rel=1e-5)
    for policy, shield in product(["open", "alinea", "hero", "trained"], [None, "predictive"]):
        assert (rollout(policy, CORRIDOR, shield=shield).scores["time_cost"] >= bounds).all()


def test_it_scores_the_held_out_starts_as_rollout_does():
    demand = Schedule([0, 100], [0.05, 0.2])
    road = Scenario(cells=4, demand=demand, held_out_starts=[100], control_interval=1, horizon=9)
    for split in ({}, {"split": "train"}):
        best = time_cost(hold(road, 1), road, episodes=1, **split)
        assert lower_bound(road, episodes=1, **split) == pytest.approx(best, rel=0.01)


def test_a_solver_that_stops_early_says_so_and_stays_below(monkeypatch):
    road = {"episodes": 1, "horizon": 0.5}
    optimum = lower_bound(**road)
    monkeypatch.setattr(interior_point, "_MOST_ITERATIONS", 6)
    with pytest.warns(UserWarning, match="stopped early on seed 0"):
        assert lower_bound(**road) < optimum


def test_traffic_without_a_queue_is_named():
    with pytest.warns(UserWarning, match="weak.*the inlet and the OnRamp at 0,"):
        lower_bound("LWR/Exit-v0", episodes=1, objective="time_spent", cells=10, horizon=1)


@pytest.mark.parametrize(
    ("env", "keywords", "message"),
    [
        (CORRIDOR, {"uncertainty": Uncertainty(speed=0.1)}, "cannot take uncertainty"),
        ("LWR/SumoJam-v0", {}, "cannot take plant='sumo'"),
        (Scenario(scheme="rusanov", objective="time_spent"), {}, "cannot take scheme='rusanov'"),
        ("LWR/Ramp-v0", {}, "only a corridor"),
        (lambda: gym.make(CORRIDOR, max_episode_steps=5), {}, "wrapped env"),
        (CORRIDOR, {"episodes": 0}, "episodes"),
        (CORRIDOR, {"horizon": 5000}, "cells, ramps and horizon"),
    ],
)
def test_what_it_cannot_bound_is_refused_by_name(env, keywords, message):
    with pytest.raises(ValueError, match=message):
        lower_bound(env, **keywords)


@pytest.mark.parametrize("seed", range(8))
def test_no_safe_episode_beats_the_safe_bound_on_a_random_road(seed):
    """Each policy gets the tightest bounds that it keeps, on the road and on part of it."""
    road = random_corridor(seed).override(sensors=None, horizon=6)
    episode = {"episodes": 1, "seed": seed}
    shares = np.array([0, 0.5, 1, 1, 0.25, 0])
    for level in (-1, 1):
        run = rollout(hold(road, level), road, shield=None, record=True, **episode)
        squares = road.cell_lanes * run.traces["density"][0] ** 2
        whole, part = (np.sqrt((squares @ w).max()) + 1e-6 for w in (np.ones(6), shares))
        tight = road.override(u_bar=whole, barriers=[Barrier(1.5, 4.25, part)])
        bound = lower_bound(tight, safe=True, **episode)
        assert (1 - 1e-4) * lower_bound(road, **episode) <= bound <= run.scores["time_cost"]


@pytest.mark.parametrize(
    "stretch", [{"u_bar": 0.1 * 8**0.5}, {"barriers": [Barrier(1, 2.5, 0.1 * 3**0.5)]}]
)
def test_the_safe_bound_agrees_with_a_general_solver(stretch):
    road = Scenario(flux=FLUXES[0], domain=(0, 4), cells=4, lanes=2, demand=0.5, initial=0.09)
    road = road.override(control_interval=0.9, horizon=5.4, **{"u_bar": 9} | stretch)
    relaxation, density = Relaxation(road), np.full(4, 0.09)
    signals = np.zeros((0, road.steps + road.preview))
    program, balls = relaxation.program(signals), relaxation.safety(density)
    sides, tops, constant = relaxation.sides(density, signals)

    def room(x):
        lengths = balls.parts @ (balls.rows @ x + balls.offsets) ** 2
        return np.r_[sides - program.matrix @ x, balls.radii**2 - lengths]

    found = minimize(program.costs.dot, 0 * tops, constraints={"type": "ineq", "fun": room})
    bound = program.solve(sides, tops, constant, balls).bound
    assert bound == pytest.approx(constant + found.fun, rel=1e-4)
    assert bound > 1.005 * program.solve(sides, tops, constant).bound


def test_the_safe_bound_is_infinite_where_no_policy_is_safe():
    jammed = Scenario(cells=4, demand=0.1, initial=0.9, u_bar=0.5, control_interval=0.25, horizon=2)
    assert lower_bound(jammed, episodes=1, safe=True) == [np.inf]
    assert lower_bound(jammed, episodes=1) < np.inf
