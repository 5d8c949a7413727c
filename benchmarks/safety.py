"""Reckless policies on every task whose guarantee is proved, and on random corridors."""

import argparse
import itertools
import math
import sys
from typing import Any

import gymnasium as gym
import numpy as np
from corridor_oracles import random_corridor

from benchmarks.publish import LEARNING_TASKS, PAPER_TASKS, env_id, publish, table
from lwr_gym import Sensors

SENSED = {"sensors": Sensors(sections=10, error=0.02, delay=1, dropout=0.1)}
TASKS: dict[str, tuple[str, dict[str, Any]]] = {
    **{task: (task, {}) for task in (*PAPER_TASKS, *LEARNING_TASKS, "Corridor")},
    **{f"{task}, sensors": (task, SENSED) for task in LEARNING_TASKS},
}
POLICIES = ("full throttle", "bang-bang", "random")
STEPS = 3000  # a whole number of episodes on every task
CORRIDOR_ROADS = 256
# The steps, those of them with B < 0, and the least B as a share of the whole road's ū².
Tally = tuple[int, int, float]


def drive(env: Any, policy: str, steps: int, seed: int = 0, picky: bool = False) -> Tally | None:
    """If `picky`, None unless the shield can show that every first state can be saved."""
    env.reset(seed=seed)
    space, rng = env.action_space, np.random.default_rng(seed)
    opened = np.ones(space.shape)
    switching = np.geomspace(0.005, 0.5, env.num_envs)[
        :, None
    ]  # slow on some roads, fast on others
    unsafe, lowest = 0, math.inf
    for step in range(steps):
        if policy == "random":
            opened = rng.random(space.shape)
        elif policy == "bang-bang":
            opened = np.where(rng.random(space.shape) < switching, 1 - opened, opened)
        info = env.step(space.low + opened * (space.high - space.low))[4]
        if picky and not step and {"unrecoverable", "uncertain"} & set(info["shield_status"]):
            return None
        B = info.get("final_info", info)["B"]
        unsafe, lowest = unsafe + int((B < 0).sum()), min(lowest, B.min())
    return steps * env.num_envs, unsafe, lowest / env.scenario.u_bar**2


def total(tallies: Any) -> Tally:
    steps, unsafe, lowest = zip(*tallies, strict=True)
    return sum(steps), sum(unsafe), min(lowest)


def on_task(name: str, shield: str | None, steps: float) -> Tally | None:
    task, keywords = TASKS[name]
    if shield == "cbf" and task == "Corridor":
        return None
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


def cell(tally: Tally | None) -> str:
    return "" if tally is None else f"{tally[1] / tally[0]:.1%} ({tally[2]:.2g})"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "--steps", type=int, default=100_000_000, help="at least, on the tasks together"
    )
    steps = parser.parse_args().steps
    each = steps / (len(TASKS) - len(PAPER_TASKS))
    fewer = each / 20
    results: dict[str, list[Any]] = {}
    for name in TASKS:
        runs = [("predictive", each), ("cbf", fewer), (None, fewer)]
        results[name] = [on_task(name, *run) for run in runs]
        print(name, results[name], file=sys.stderr)
    results["**all tasks**"] = [total(filter(None, c)) for c in zip(*results.values(), strict=True)]
    corridors = on_random_corridors("predictive", steps / 10), on_random_corridors(None, fewer)
    results["random corridors"] = [corridors[0], None, corridors[1]]
    rows = [
        [name, f"{ours[0]:,}", f"{ours[1]:,} ({ours[2]:.2g})", *map(cell, others)]
        for name, (ours, *others) in results.items()
    ]
    header = ["steps with B < 0 (least B/ū²)", "steps", "`predictive`", "`cbf`", "no shield"]
    publish("shields.md", "safety", table(header, rows))
    if any(ours[1] for ours, *_ in results.values()):
        sys.exit("the predictive shield let B fall below 0")


if __name__ == "__main__":
    main()
