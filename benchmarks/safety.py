"""Reckless policies on every task whose guarantee is proved, and on random roads."""

import itertools
import math
import sys
from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import gymnasium as gym
import numpy as np
from corridor_oracles import random_corridor
from network_oracles import random_road

import lwr_gym
from benchmarks.publish import LEARNING_TASKS, PAPER_TASKS, env_id, parser_of, publish, table
from lwr_gym import Scenario, Schedule, Sensors
from lwr_gym.envs.tasks import make_scenario

SENSED = {"sensors": Sensors(sections=10, error=0.02, delay=1, dropout=0.1)}
TASKS: dict[str, tuple[str, dict[str, Any]]] = {
    **{task: (task, {}) for task in (*PAPER_TASKS, *LEARNING_TASKS, "Corridor")},
    **{f"{task}, sensors": (task, SENSED) for task in LEARNING_TASKS},
}
POLICIES = ("full throttle", "bang-bang", "random")
STEPS = 3000  # a whole number of episodes on every task
CORRIDOR_ROADS, OPERATED_ROADS, EPISODES = 256, 128, 100
_PLAYERS = ("open", "random", "trained")
MOTORWAYS: dict[str, tuple[str, dict[str, Any], tuple[str, ...]]] = {
    **{t: (t, {}, _PLAYERS) for t in ("Corridor", "Interchange", "MergeTight", "BeltwayTight")},
    "Corridor, RMS bound 15": ("Corridor", {"u_bar": 15 * math.sqrt(29)}, ("trained",)),
    "Corridor, 4 times as fine": ("Corridor", {"truth": {"cells": 80}}, ("open",)),
    "CorridorUncertain": ("CorridorUncertain", {}, ("open",)),
}
SHIELDS: dict[str, dict[str, Any]] = {
    "no shield": {"shield": None},
    "`cbf`": {"shield": "cbf"},
    "`cbf`, `beta=2`": {"shield": "cbf", "beta": 2},
    "`predictive`": {"shield": "predictive"},
}
# The steps, those of them with B < 0, and the least B as a share of the whole road's ū².
Tally = tuple[int, int, float]


def reckless(env: Any, policy: str, steps: int, seed: int) -> Iterator[dict[str, Any]]:
    """The info of each step."""
    space, rng = env.action_space, np.random.default_rng(seed)
    opened = np.ones(space.shape)
    # Slow on some roads, fast on others.
    switching = np.geomspace(0.005, 0.5, env.num_envs)[:, None]
    for _ in range(steps):
        if policy == "random":
            opened = rng.random(space.shape)
        elif policy == "bang-bang":
            opened = np.where(rng.random(space.shape) < switching, 1 - opened, opened)
        yield env.step(space.low + opened * (space.high - space.low))[4]


def drive(env: Any, policy: str, steps: int, seed: int = 0, picky: bool = False) -> Tally | None:
    """If `picky`, None unless the shield can show that every first state can be saved."""
    env.reset(seed=seed)
    unsafe, lowest = 0, math.inf
    for step, info in enumerate(reckless(env, policy, steps, seed)):
        if picky and not step and {"unrecoverable", "uncertain"} & set(info["shield_status"]):
            return None
        B = info.get("final_info", info)["B"]
        unsafe, lowest = unsafe + int((B < 0).sum()), min(lowest, B.min())
    return steps * env.num_envs, unsafe, lowest / env.scenario.u_bar**2


def total(tallies: Any) -> Tally:
    steps, unsafe, lowest = zip(*tallies, strict=True)
    return sum(steps), sum(unsafe), min(lowest)


def on_task(name: str, shield: str | None, steps: float) -> Tally:
    task, keywords = TASKS[name]
    tallies = []
    for policy in POLICIES:
        roads = math.ceil(steps / STEPS / len(POLICIES))
        if task in PAPER_TASKS:  # nothing in them is random, and full throttle has one outcome
            roads = 1 if policy == "full throttle" else math.ceil(roads / 5)
        keywords = keywords | {"shield": shield, "autoreset_mode": "SameStep"}
        tallies.append(drive(gym.make_vec(env_id(task), roads, **keywords), policy, STEPS))
    return total(tallies)


def on_random_corridors(shield: str | None, steps: float) -> Tally:
    """Every other one has a capacity drop, and every third has sensors."""
    tallies: list[Tally] = [(0, 0, math.inf)]
    for seed in itertools.count():
        rng = np.random.default_rng(seed)
        sensors = Sensors(3, error=0.05, delay=seed % 4, dropout=0.2) if seed % 3 == 0 else None
        scenario = random_corridor(rng, bool(seed % 2), sensors=sensors, shield=shield)
        env = gym.make_vec("LWR/Road-v0", CORRIDOR_ROADS, scenario=scenario)
        tallies += filter(
            None, (drive(env, policy, scenario.steps, seed, picky=True) for policy in POLICIES)
        )
        tallies = [total(tallies)]
        if tallies[0][0] >= steps:
            print(f"{seed + 1:,} corridors drawn for shield={shield}", file=sys.stderr)
            break
    return tallies[0]


def tightly_bounded(scenario: Scenario, rng: np.random.Generator) -> Scenario:
    """With less traffic that nobody controls and more that is metered, and a bound a little above
    the fullest that the backup lets eight episodes become."""

    def scaled(signal: Any, factor: float) -> Any:
        varies = isinstance(signal, Schedule)
        return Schedule(signal.times, [factor * v for v in signal.values]) if varies else signal

    def calmer(part: Any) -> dict[str, Any]:
        return {key: scaled(getattr(part, key), 0.5) for key in ("demand", "downstream")}

    ramps = [replace(r, flow=scaled(r.flow, 2), metered=True) for r in scenario.on_ramps]
    scenario = scenario.override(
        **({} if scenario.links else calmer(scenario)),
        links=[replace(link, **calmer(link)) for link in scenario.links],
        ramps=ramps + scenario.off_ramps,
        initial=0.5 * np.array(scenario.initial),
    )
    env: Any = gym.make_vec("LWR/Road-v0", 8, scenario=scenario, sensors=None, barriers=[])
    least = env.reset(seed=0)[1]["B"].min()
    for _ in range(scenario.steps):
        least = min(least, env.step(np.tile(scenario.backup, (8, 1)))[4]["B"].min())
    return scenario.override(u_bar=math.sqrt(scenario.u_bar**2 - least) * rng.uniform(1, 1.5))


def until_surprised(network: bool, steps: float) -> list[str]:
    """A step counts if the shield has found a safe action in it or before, and no unannounced
    incident has begun since."""
    counted = corrected = unsafe = roads = 0
    lowest = math.inf
    while counted < steps:
        rng, roads = np.random.default_rng(roads), roads + 1
        sensors = Sensors(2, error=0.05, delay=roads % 4, dropout=0.2, faulty=roads % 2)
        scenario = random_road(rng, network, longest=150, sensors=None if roads % 3 else sensors)
        scenario = tightly_bounded(scenario, rng).override(shield="predictive")
        env: Any = gym.make_vec("LWR/Road-v0", OPERATED_ROADS, scenario=scenario)
        hidden = [not incident.announced for incident in scenario.incidents]
        for policy in POLICIES:
            env.reset(seed=roads)
            closed = env.roads.state.signals[:, len(scenario.varying) - len(hidden) :][:, hidden]
            surprised = (np.diff(closed, prepend=0) > 0).any(axis=1)
            covered = np.zeros(OPERATED_ROADS, bool)
            for step, info in enumerate(reckless(env, policy, scenario.steps, roads)):
                status = info["shield_status"]
                covered = (
                    covered & ~surprised[:, step] | (status == "safe") | (status == "corrected")
                )
                if not covered.any():
                    break
                counted += covered.sum()
                corrected += info["intervened"][covered].sum()
                unsafe += (info["B"][covered] < 0).sum()
                lowest = min(lowest, info["B"][covered].min() / scenario.u_bar**2)
    return [
        f"{roads:,}",
        f"{counted:,}",
        f"{unsafe:,} ({lowest:.2g})",
        f"{corrected / counted:.1%}",
    ]


def on_operated_roads(steps: int) -> bool:
    kinds = {"operated corridors": False, "networks": True}
    rows = [[name, *until_surprised(network, steps / 10)] for name, network in kinds.items()]
    header = ["random", "roads", "steps", "with B < 0 (least B/ū²)", "corrected"]
    publish("explanations/measured-safety.md", "operated", table(header, rows))
    return all(row[3].startswith("0 ") for row in rows)


def cell(tally: Tally | None) -> str:
    if tally is None:
        return ""
    share = tally[1] / tally[0]
    return f"{share:.{2 if 0 < share < 1e-3 else 1}%} ({tally[2]:.2g})"


def on_tasks(steps: int) -> bool:
    each = steps / (len(TASKS) - len(PAPER_TASKS))
    fewer = each / 20
    results: dict[str, list[Any]] = {}
    for name in TASKS:
        runs = [("predictive", each), ("cbf", fewer), (None, fewer)]
        results[name] = [on_task(name, *run) for run in runs]
        print(name, results[name], file=sys.stderr)
    results["**all tasks**"] = [*map(total, zip(*results.values(), strict=True))]
    corridors = on_random_corridors("predictive", steps / 10), on_random_corridors(None, fewer)
    results["random corridors"] = [corridors[0], None, corridors[1]]
    rows = [
        [name, f"{ours[0]:,}", f"{ours[1]:,} ({ours[2]:.2g})", *map(cell, others)]
        for name, (ours, *others) in results.items()
    ]
    header = ["steps with B < 0 (least B/ū²)", "steps", "`predictive`", "`cbf`", "no shield"]
    publish("explanations/measured-safety.md", "safety", table(header, rows))
    return not any(ours[1] for ours, *_ in results.values())


def on_motorways(steps: int) -> bool:
    """What the paper's filter removes and costs. It plays `EPISODES`, whatever the steps."""
    rows, held = [], True
    for name, (task, keywords, policies) in MOTORWAYS.items():
        road = make_scenario(env_id(task), **keywords)
        for policy in policies:
            row = [name, f"`{policy}`"]
            for shield in SHIELDS.values():
                run = lwr_gym.rollout(policy, road, episodes=EPISODES, progress=False, **shield)
                scores = run.summary()
                unsafe, lowest = scores["violating_steps"], scores["min_B"] / road.u_bar**2
                share = f"{100 * unsafe:.2g}%" if unsafe else "0"
                row.append(f"{share} ({lowest:.2g}), {scores['time_cost']:,.0f}")
            held &= not (unsafe and road.exact_model)  # behind the last of them
            rows.append(row)
    header = ["unsafe steps (least B/ū²), cost", "policy", *SHIELDS]
    publish("explanations/measured-safety.md", "motorways", table(header, rows))
    return held


PARTS = {"tasks": on_tasks, "operated": on_operated_roads, "motorways": on_motorways}

if __name__ == "__main__":
    parser = parser_of(__doc__, PARTS)
    parser.add_argument(
        "--steps", type=int, default=100_000_000, help="on the tasks; a tenth on each random kind"
    )
    given = parser.parse_args()
    held = [PARTS[part](given.steps) for part in given.only]
    if not all(held):
        sys.exit("the predictive shield let B fall below 0")
