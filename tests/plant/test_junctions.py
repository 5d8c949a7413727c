import numpy as np
import pytest
from corridor_oracles import corridor_step, random_corridor, value_at
from hypothesis import given, settings
from hypothesis import strategies as st
from oracles import FLUXES

from lwr_gym import Bottleneck, OffRamp, OnRamp, Scenario
from lwr_gym.envs.single import LWREnv
from lwr_gym.jit import undispatched
from lwr_gym.plant import kernel
from lwr_gym.plant.grid import state_size
from lwr_gym.roads.adjoint import DifferentiableRoads
from lwr_gym.scenario.lowering import lower

seeds = given(st.integers(0, 2**32))


@settings(max_examples=60)
@seeds
def test_a_corridor_equals_the_textbook_scheme_and_keeps_its_vehicles(seed):
    rng = np.random.default_rng(seed)
    scenario = random_corridor(rng)
    env, dt, lanes = LWREnv(scenario), scenario.control_interval, scenario.cell_lanes * scenario.dx
    info = env.reset(seed=0)[1]
    vehicles = (lanes * env.density).sum()
    for step in range(scenario.steps):
        action = rng.random(env.action_space.shape) ** 2
        before = env.density, info["queues"]
        u, queues = corridor_step(scenario, env.roads.plant.substeps, *before, step, action)
        info = env.step(action)[4]
        assert env.density == pytest.approx(u, abs=1e-7)
        assert info["queues"] == pytest.approx(queues, abs=1e-7)

        time = (step + 0.01) * dt
        entering = info["inflow"] if scenario.demand is None else value_at(scenario.demand, time)
        entering += sum(value_at(ramp.flow, time) for ramp in scenario.on_ramps)
        vehicles += dt * (entering - info["outflow"] - info["off_ramp_flow"] - info["turned_away"])
        assert abs((lanes * env.density).sum() + info["queues"].sum() - vehicles) < 1e-12
        assert info["vehicles"] == pytest.approx(vehicles, abs=1e-12)
        storage = [np.inf if not r or r.storage is None else r.storage for r in scenario.queues]
        assert info["spillback"] == pytest.approx(np.maximum(info["queues"] - storage, 0).sum())


@settings(max_examples=60)
@given(st.integers(0, 2**32), st.booleans())
def test_order_is_kept_and_with_a_drop_the_rollout_lies_above_the_truth(seed, drop):
    rng = np.random.default_rng(seed)
    scenario = random_corridor(rng, drop, downstream=0.5)
    plant, task = lower(scenario)
    size, inner = state_size(plant), np.r_[1 : plant.cells + 1, plant.cells + 2 : state_size(plant)]
    low = np.clip(rng.uniform(-0.4, 1.4, size), 0, 1)
    high = np.maximum(low, rng.random(size) * (rng.random(size) < 0.3))
    advance, run = undispatched(kernel.advance), undispatched(kernel.run)
    for _ in range(40):
        inputs = np.sort(rng.random((2, len(task.bounds))), axis=0)
        inputs[:, 2 : len(scenario.signals)] *= scenario.flux.capacity
        inputs[1, task.controls] = inputs[0, task.controls]
        advance(plant, low, inputs[0])
        run(plant, high, inputs[1], np.zeros(size) if drop else high, plant.substeps)
        assert (low[inner] <= high[inner] + 1e-12).all()


def test_a_drop_itself_breaks_order():
    plant, _ = lower(Scenario(cells=4, bottlenecks=[Bottleneck(0, 0.3)]))
    low, high = np.array([[0, 0.5, 0.5, 0.2, 0.2, 0], [0, 0.5, 0.8, 0.2, 0.2, 0]])
    for u in (low, high):
        kernel.advance(plant, u, np.array([0.5, 0.0]))
    assert high[3] < low[3]


# Two roads meet at x = 0. Demand and supply are in lanes' capacities; the expected flows are those
# of the junction's Riemann problem, from upstream and out downstream.
JUNCTIONS = {
    "free lane drop": ({"lanes": [(-1, 3), (0, 2)]}, 0.5, 1.0, 1.5, 1.5),
    "full lane drop": ({"lanes": [(-1, 3), (0, 2)]}, 0.9, 1.0, 2.0, 2.0),
    "lane gain": ({"lanes": [(-1, 1), (0, 2)]}, 0.9, 0.3, 0.6, 0.6),
    "capacity drop": (
        {"lanes": [(-1, 3), (0, 1)], "bottlenecks": [Bottleneck(0, 0.2)]}, 0.9, 1.0, 0.8, 0.8
    ),
    "free diverge": ({"ramps": [OffRamp(0, 0.25)]}, 0.8, 1.0, 0.8, 0.6),
    "blocked diverge": ({"ramps": [OffRamp(0, 0.25)]}, 0.8, 0.3, 0.4, 0.3),
    "free merge": ({"ramp": 0.3}, 0.5, 1.0, 0.5, 0.8),
    "blocked merge": ({"ramp": 0.3}, 0.8, 0.6, 0.3, 0.6),
}  # fmt: skip


@pytest.mark.parametrize("name", ["greenshields", "newell", "triangular"])
@pytest.mark.parametrize("case", JUNCTIONS)
def test_junctions_reach_the_flows_of_their_riemann_problem(name, case):
    flux, (parts, demand, supply, inflow, outflow) = FLUXES[name], JUNCTIONS[case]
    if "ramp" in parts:
        parts = {"ramps": [OnRamp(0, parts["ramp"] * flux.capacity, storage=1)]}
    free, jammed = (np.linspace(edge, flux.critical_density, 100_001) for edge in (0, 1))
    left = np.interp(demand * flux.capacity, flux(free), free)
    right = np.interp(supply * flux.capacity, flux(jammed), jammed)
    env = LWREnv(
        Scenario(flux=flux, cells=20, initial=lambda x: np.where(x < 0, left, right), **parts),
        downstream=right,
        action_mode="density",
        control_interval=100,
        horizon=400,
    )
    env.reset()
    info = [env.step([left])[4] for _ in range(4)][-1]
    flows = np.array([info["inflow"], info["outflow"]]) / flux.capacity
    assert flows == pytest.approx([inflow, outflow], abs=1e-3)


@pytest.mark.parametrize("seed", range(12))
def test_patches_and_nodes_give_the_same_road_and_gradients(seed, monkeypatch):
    rng = np.random.default_rng(seed)
    scenario = random_corridor(rng)
    actions = rng.uniform(*scenario.action_ranges.T, (scenario.steps, 1, len(scenario.controls)))
    outcomes = []
    for uses_nodes in (False, True):
        monkeypatch.setattr(Scenario, "needs_nodes", uses_nodes)
        road = DifferentiableRoads(scenario, 1)
        assert road.roads.plant.uses_nodes == uses_nodes
        states, outcome = road.reset([np.random.default_rng(seed)]), []
        for now, action in enumerate(actions):
            by_states, by_action = road.step_back(states, action, now, np.cos(states))
            states, report = road.step(states, action, now), road.roads.step(action)[1]
            cells, queues = road.cells, road.queues
            parts = states[:, cells], states[:, queues], by_states[:, cells], by_action, report
            outcome.append(np.hstack(parts))
        outcomes.append(outcome)
    np.testing.assert_allclose(*outcomes, rtol=1e-7, atol=1e-9)
