"""The corridor's speed against other simulators, and against its own size.

Needs an idle machine, and for the comparison `pip install uxsim sym-metanet casadi`.
"""

import statistics
import sys
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from importlib.util import find_spec
from typing import Any

import gymnasium as gym
import numpy as np

from benchmarks.corridor_peers import Metanet, UXsim
from benchmarks.publish import env_id, machine, publish, table
from benchmarks.timing import Work, seconds_over_seeds
from lwr_gym import Bottleneck, OffRamp, OnRamp, Peak, Scenario, rollout
from lwr_gym.envs.tasks import ROAD_ID, make_scenario

CORRIDOR = make_scenario(env_id("Corridor"))
PEERS = {"UXsim, C++ mode": UXsim, "sym-metanet, CasADi": Metanet}
SEEDS = range(5)
# Blocks of 10 km, and the meters in each.
SIZES = [(1, 5), (2, 5), (5, 5), (10, 5), (10, 2), (10, 1)]
ROADS = 32


def episodes(road: Scenario, shield: str | None, roads: int = 0) -> Callable[[int], Work]:
    """Whole episodes with open meters, their reset included; with `roads`, of a vector env."""
    keywords: dict[str, Any] = {"scenario": road, "shield": shield}
    env: Any = gym.make_vec(ROAD_ID, roads, **keywords) if roads else gym.make(ROAD_ID, **keywords)
    action = env.action_space.high

    def episode(seed: int) -> None:
        env.reset(seed=seed)
        for _ in range(road.steps):
            env.step(action)

    return lambda seed: partial(episode, seed)


def open_meters(road: Scenario, **keywords: Any) -> Any:
    action = np.ones(len(road.controls))
    return rollout(lambda seen: action, road, episodes=len(SEEDS), progress=False, **keywords)


def against_peers() -> str:
    # What the peers can match: no drop, and nobody on the road at first.
    alike = open_meters(CORRIDOR.override(bottlenecks=[], initial=0.0), shield=None, record=True)
    on_road = alike.traces["vehicles"] - alike.traces["queues"].sum(axis=2)
    ours = on_road.sum(axis=1).mean() * CORRIDOR.control_interval
    places = [*(ramp.position for ramp in CORRIDOR.on_ramps), CORRIDOR.domain[0]]
    demands = [dict(zip(places, flows.T, strict=True)) for flows in alike.traces["signals"]]

    def peer(kind: Any, method: str) -> Callable[[int], Work]:
        return lambda seed: getattr(kind(CORRIDOR, demands[seed]), method)

    makers = {
        "one env": episodes(CORRIDOR, None),
        "one env, predictive shield": episodes(CORRIDOR, "predictive"),
        f"{ROADS} roads in a vector env, together": episodes(CORRIDOR, None, ROADS),
    }
    spent = [f"{ours:,.0f} veh·h here"]
    for name, kind in PEERS.items():
        makers[f"{name}, step by step"] = peer(kind, "stepped")
        makers[f"{name}, in one call"] = peer(kind, "at_once")
        mean = statistics.mean(peer(kind, "stepped")(seed)() for seed in SEEDS)
        spent.append(f"{mean:,.0f} in {name.partition(',')[0]}")
    times = seconds_over_seeds(*makers.values(), seeds=SEEDS)
    times[2] /= ROADS
    rows = [
        [name, f"{CORRIDOR.horizon / taken:,.1f}"]
        + [f"{taken / own:.1f}" if index > 2 else "" for own in times[:2]]
        for index, (name, taken) in enumerate(zip(makers, times, strict=True))
    ]
    header = ["simulator", "simulated hours a second", "one env ÷ it", "shielded ÷ it"]
    return (
        f"{table(header, rows)}\n\nFrom an empty road and without the drop, the time spent on the "
        f"mainline is {', '.join(spent)}.\n{machine('uxsim', 'sym-metanet', 'casadi')}"
    )


def long_corridor(blocks: int, meters: int) -> Scenario:
    """Copies of the task's road end to end, each with its ramp demand spread over `meters`."""
    model, share = CORRIDOR.meters[0], len(CORRIDOR.meters) / meters
    rush: Any = model.flow
    flow: Peak = replace(rush, base=share * rush.base, level=tuple(share * np.array(rush.level)))
    merging = partial(OnRamp, flow=flow, metered=True, capacity=1800 * share, storage=100 * share)
    ramps: list[OnRamp | OffRamp] = []
    starts = range(0, 10 * blocks, 10)
    for start in starts:
        ramps += [merging(start + km) for km in (4.5, 7, 2, 3, 5.5)[:meters]]
        ramps += [
            OffRamp(start + CORRIDOR.on_axis(ramp.position), ramp.share)
            for ramp in CORRIDOR.off_ramps
        ]
    return CORRIDOR.override(
        domain=(0, 10 * blocks),
        cells=CORRIDOR.cells * blocks,
        lanes=[(start + km, lanes) for start in starts for km, lanes in CORRIDOR.lanes],
        ramps=ramps,
        bottlenecks=[Bottleneck(start + 9) for start in starts],
        initial=np.tile(np.asarray(CORRIDOR.initial), blocks),
        u_bar=CORRIDOR.u_bar * blocks**0.5,
    )


def against_size() -> str:
    rows, costs = [], []
    for blocks, meters in SIZES:
        road = long_corridor(blocks, meters)
        makers = episodes(road, None), episodes(road, None, ROADS), episodes(road, "predictive")
        cost = np.array(seconds_over_seeds(*makers, seeds=SEEDS)) / [1, ROADS, 1] / road.steps * 1e6
        acts = open_meters(road).summary()["intervention_rate"]
        costs.append(cost)
        sizes = [10 * blocks, road.cells, blocks * meters]
        rows.append([*sizes, *(f"{value:,.1f}" for value in cost), f"{acts:.0%}"])
    growth = costs[SIZES.index((10, 5))] / costs[SIZES.index((1, 5))]
    rows.append(["fourth row ÷ first", 10, 10, *(f"{value:.1f}" for value in growth), ""])
    header = ["km", "cells", "meters", "one env, µs a step", f"each of {ROADS} roads"]
    return f"{table([*header, 'one env, shielded', 'shield acts'], rows)}\n\n{machine()}"


if __name__ == "__main__":
    publish("explanations/speed.md", "size", against_size())
    if all(map(find_spec, ("uxsim", "sym_metanet", "casadi"))):
        publish("explanations/speed.md", "peers", against_peers())
    else:
        print("uxsim, sym-metanet or casadi is not installed: no comparison", file=sys.stderr)
