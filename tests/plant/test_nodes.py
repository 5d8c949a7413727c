"""Links, nodes, signs, incidents and shares that vary."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from network_oracles import Reference, random_road, signals_at
from oracles import FLUXES

from lwr_gym import Bottleneck, Incident, Link, OffRamp, OnRamp, Scenario, SpeedLimit, Uncertainty
from lwr_gym.envs.single import LWREnv
from lwr_gym.envs.tasks import make_scenario
from lwr_gym.flux import Greenshields, Triangular
from lwr_gym.jit import undispatched
from lwr_gym.plant import kernel
from lwr_gym.plant.grid import state_size
from lwr_gym.scenario.disturbances import signal_range
from lwr_gym.scenario.kernel import MILDEST
from lwr_gym.scenario.lowering import lower

roads = given(st.integers(0, 2**32), st.booleans())


@settings(max_examples=40)
@roads
def test_a_road_equals_the_reference_and_keeps_its_vehicles(seed, network):
    rng = np.random.default_rng(seed)
    scenario = random_road(rng, network)
    env = LWREnv(scenario)
    vehicles = env.reset(seed=seed)[1]["vehicles"]
    reference = Reference(scenario, env.roads.plant.substeps)
    for step in range(10):
        action, signals = rng.uniform(*scenario.action_ranges.T), signals_at(env, step)
        info = env.step(action)[4]
        reference.step(signals, action)
        u, queues = reference.state()
        assert env.density == pytest.approx(u, abs=1e-6)
        assert info["queues"] == pytest.approx(queues, abs=1e-6)
        arriving = sum(signals[given.name] for given in scenario.inputs if given.kind == "flow")
        leaving = info["outflow"] + info["off_ramp_flow"] + info["turned_away"]
        vehicles += scenario.control_interval * (arriving - leaving)
        assert info["vehicles"] == pytest.approx(vehicles, abs=1e-12)


@settings(max_examples=60)
@roads
def test_two_roads_that_judge_each_other_enclose_every_road_between_them(seed, network):
    rng = np.random.default_rng(seed)
    scenario = random_road(rng, network)
    plant, task = lower(scenario)
    size, inner = state_size(plant), np.r_[1 : plant.cells + 1, plant.cells + 2 : state_size(plant)]
    low, true, high = np.sort(np.clip(rng.uniform(-0.3, 1.3, (3, size)), 0, 1), axis=0)
    rollout, run = high.copy(), undispatched(kernel.run)
    for _ in range(30):
        inputs = np.tile(task.bounds, (3, 1))
        inputs[:, task.controls] = rng.uniform(*scenario.action_ranges.T)
        inputs[0, task.varying] = task.foresight[MILDEST]
        for index in task.varying:
            _, signal, kind, _ = scenario.inputs[index]
            if kind == "lanes":
                inputs[:, index] = signal.lanes * rng.integers(2)
            else:
                inputs[1, index] = rng.uniform(*signal_range(signal))
        before, low_before = high.copy(), low.copy()
        run(plant, low, inputs[0], before, 1)
        run(plant, true, inputs[1], true, 1)
        run(plant, high, inputs[2], low_before, 1)
        run(plant, rollout, inputs[2], np.zeros(size), 1)
        assert (np.diff([low, true, high, rollout], axis=0)[:, inner] >= -1e-12).all()


def test_a_corridor_cut_into_links_gives_the_corridors_numbers():
    corridor = make_scenario("LWR/Corridor-v0")

    def on_link(x):
        return ("a", x) if x < 4.5 else ("b", x - 4.5) if x < 9 else ("c", x - 9)

    network = Scenario(
        **{
            key: getattr(corridor, key)
            for key in ("flux", "initial", "control_interval", "horizon")
        },
        **{key: getattr(corridor, key) for key in ("objective", "u_star", "u_bar")},
        links=[
            Link("a", "0", "1", 4.5, 3, demand=corridor.demand),
            Link("b", "1", "2", 4.5, 3),
            Link("c", "2", "3", 1, 2),
        ],
        cell_length=0.5,
        ramps=[type(r)(**vars(r) | {"position": on_link(r.position)}) for r in corridor.ramps],
        bottlenecks=[Bottleneck(("b", 4.5), 0.1)],
    )
    envs = [LWREnv(road, shield="predictive") for road in (corridor, network)]
    for env in envs:
        env.reset(seed=3)
    corrected = 0
    for action in np.random.default_rng(0).uniform(0, 1, (300, 3)):
        (seen, reward, *_, info), (also_seen, also, *_, same) = (env.step(action) for env in envs)
        assert also_seen == pytest.approx(seen, abs=1e-6)
        assert also == pytest.approx(reward)
        for key, value in info.items():
            assert same[key] == pytest.approx(value, abs=1e-7)
        corrected += info["intervened"]
    assert corrected


@settings(max_examples=10)
@roads
def test_a_finer_true_grid_is_the_same_road_with_shorter_cells(seed, network):
    rng = np.random.default_rng(seed)
    scenario = random_road(rng, network, barriers=[])
    # The ramps lie 0.4 into their cells, so both grids put them in the first half.
    finer = {"cell_length": scenario.dx / 2} if network else {"cells": 2 * scenario.cells}
    finer["bottlenecks"] = scenario.with_reaches(scenario.bottlenecks)
    fine = scenario.override(**finer, initial=np.repeat(scenario.initial, 2), u_bar=scenario.u_bar)
    envs = LWREnv(scenario, uncertainty=Uncertainty(refine=2)), LWREnv(fine)
    for env in envs:
        env.reset(seed=seed)
    for _ in range(10):
        action = rng.uniform(*scenario.action_ranges.T)
        info, same = (env.step(action)[4] for env in envs)
        for key in ("B", "vehicles", "outflow", "off_ramp_flow", "queues"):
            assert info[key] == pytest.approx(same[key], abs=1e-9)


# The demands of the links that enter, the supplies of those that leave, their lanes, the share,
# and the flows of the node's Riemann problem. Flows are in lanes' capacities.
NODES = {
    "free join": ([1.5], [2], [2, 2], None, [1.5, 1.5]),
    "blocked join": ([1.5], [0.6], [2, 1], None, [0.6, 0.6]),
    "free merge": ([1.2, 0.5], [2], [2, 1, 2], None, [1.2, 0.5, 1.7]),
    "merge by lanes": ([1.8, 0.9], [1.5], [2, 1, 2], None, [1, 0.5, 1.5]),
    "merge with a light link": ([1.8, 0.2], [1.5], [2, 1, 2], None, [1.3, 0.2, 1.5]),
    "merge with a light main road": ([0.7, 0.9], [1.5], [2, 1, 2], None, [0.7, 0.8, 1.5]),
    "free fork": ([1.6], [2, 1], [2, 2, 1], 0.25, [1.6, 1.2, 0.4]),
    "fork blocked aside": ([1.6], [2, 0.2], [2, 2, 1], 0.25, [0.8, 0.6, 0.2]),
    "fork blocked ahead": ([1.6], [0.3, 1], [2, 2, 1], 0.25, [0.4, 0.3, 0.1]),
    "fork that all take": ([0.8], [0, 1], [2, 2, 1], 1.0, [0.8, 0, 0.8]),
}


@pytest.mark.parametrize("name", ["greenshields", "triangular"])
@pytest.mark.parametrize("case", NODES)
def test_nodes_match_their_riemann_solutions(name, case):
    """Each link's vehicles change by the flows at its ends, and beside the node it takes the
    density that carries the node's flow."""
    flux, (demands, supplies, lanes, share, flows) = FLUXES[name], NODES[case]
    free, jammed = (np.linspace(edge, flux.critical_density, 100_001) for edge in (0, 1))
    links, before, after = [], [], []
    for index, outer in enumerate([*demands, *supplies]):
        enters = index < len(demands)
        own, other = (free, jammed) if enters else (jammed, free)
        carried = np.array([outer, flows[index]]) * flux.capacity / lanes[index]
        before.append(np.interp(carried[0], flux(own), own))
        after.append(
            before[-1] if outer == flows[index] else np.interp(carried[1], flux(other), other)
        )
        ends = {"demand": outer * flux.capacity} if enters else {"downstream": before[-1]}
        nodes = (str(index), "node") if enters else ("node", str(index))
        turn = share if index == len(lanes) - 1 else None
        links.append(
            Link(str(index), *nodes, 60, lanes[index], share=turn, metered=not index, **ends)
        )
    env = LWREnv(
        Scenario(flux=flux, links=links, cell_length=0.1, initial=np.repeat(before, 600)),
        control_interval=30 / flux.max_wave_speed,
        horizon=30 / flux.max_wave_speed,
    )
    env.reset()
    env.step([1.0])
    for index, cells in enumerate(env.density.reshape(-1, 600)):
        sign, outer = (
            (1, demands[index]) if index < len(demands) else (-1, supplies[index - len(demands)])
        )
        gained = (cells - before[index]).sum() * 0.1 * lanes[index] / env.scenario.horizon
        assert gained / flux.capacity == pytest.approx(sign * (outer - flows[index]), abs=2e-3)
        assert cells[-4 if sign > 0 else 3] == pytest.approx(after[index], abs=2e-3)


@pytest.mark.parametrize(
    ("flux", "capacity", "jam"),
    [(Triangular(100, 120, 20), 1600, 40), (Greenshields(100, 80), 1920, 48)],
)
def test_a_fixed_limit_has_the_capacity_where_its_line_meets_the_flux(flux, capacity, jam):
    def settled(demand):
        road = Scenario(flux=flux, domain=(0, 6), cells=60, initial=0, downstream=0, demand=demand)
        road = road.override(side=None, speed_limits=[SpeedLimit(2, 4, 40)], control_interval=2)
        env = LWREnv(road)
        env.reset()
        return [env.step([-1.0])[4] for _ in range(3)][-1]["outflow"], env.density

    flow, density = settled(1200)
    assert (flow, *density[20:40]) == pytest.approx((1200, *[30] * 20))
    assert flux(density[[10, 50]]) == pytest.approx(1200)
    flow, density = settled(1990)
    assert (flow, *density[:40]) == pytest.approx((capacity, *[jam] * 40))


def test_an_incidents_queue_grows_and_discharges_as_the_exact_solution_does():
    """3,000 veh/h on two lanes meet one open lane for half an hour. The queue, at 70 veh/km per
    lane, grows upstream at 500/55 km/h. Then a wave at 20 km/h eats it from the front."""
    road = Scenario(
        flux=Triangular(100, 120, 20),
        domain=(0, 14),
        cells=1400,
        lanes=2,
        initial=15,
        demand=3000,
        downstream=0,
        incidents=[Incident(12, lanes=1, start=0.1, duration=0.5)],
        control_interval=0.05,
        horizon=1.5,
    )
    env = LWREnv(road)
    env.reset()
    for step in range(1, 31):
        env.step([1.0])
        time, x = step / 20, road.centres
        tail, head = 12 - 500 / 55 * (time - 0.1), 12 - 20 * max(time - 0.6, 0)
        exact = np.full(1400, 15.0)
        if 0.1 < time <= 0.6:
            exact[(x > 12) & (x < 12 + 100 * (time - 0.1))] = 10
        met = 0.6 + 0.5 * (500 / 55) / (20 - 500 / 55)
        if time > 0.6:
            start = tail if time < met else 12 - 20 * (met - 0.6) + 100 * (time - met)
            exact[x > start] = 20
        exact[(x > tail) & (x < head)] = 70
        assert np.abs(env.density - exact).mean() < 0.75


def test_a_shut_meter_lets_its_min_rate_by_in_either_action_mode():
    ramps = [OnRamp(0, 0.2, metered=True, capacity=0.4, min_rate=0.05), OffRamp(0, 0.5)]
    for mode, shut in (("normalized", -1.0), ("density", 0.0)):
        env = LWREnv(Scenario(ramps=ramps, side=None, action_mode=mode))
        env.reset()
        assert env.step([shut])[4]["ramp_inflow"] == pytest.approx(0.05)
