"""Reckless policies on every task, without a shield, behind "cbf" and behind "predictive"."""

import argparse
import itertools
import math
import sys
from concurrent.futures import ProcessPoolExecutor

import gymnasium as gym
import numpy as np
from publish import LEARNING_TASKS, PAPER_TASKS, env_id, publish, table

import lwr_gym  # noqa: F401

TASKS = (*PAPER_TASKS, *LEARNING_TASKS)
POLICIES = ("full throttle", "bang-bang", "random")
SHIELDS = (None, "cbf", "predictive")
EPISODE_STEPS = 1000  # a whole number of episodes on every task


def drive(case: tuple[str, str, str | None, int]) -> tuple[int, float]:
    """The number of steps with B < 0, and the least B/ū²."""
    task, policy, shield, roads = case
    env = gym.make_vec(env_id(task), roads, shield=shield, autoreset_mode="SameStep")
    env.reset(seed=0)
    rng, actions = np.random.default_rng(0), np.ones((roads, 1))
    switching = np.geomspace(0.005, 0.5, roads)[:, None]  # slow on some roads, fast on others
    unsafe, lowest = 0, math.inf
    for _ in range(EPISODE_STEPS):
        if policy == "random":
            actions = rng.uniform(-1, 1, actions.shape)
        elif policy == "bang-bang":
            actions = np.where(rng.random(actions.shape) < switching, -actions, actions)
        info = env.step(actions)[4]
        B = info.get("final_info", info)["B"]
        unsafe, lowest = unsafe + int((B < 0).sum()), min(lowest, B.min())
    return unsafe, lowest / env.unwrapped.scenario.u_bar**2  # type: ignore[attr-defined]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--steps", type=int, default=10_000_000, help="per shield")
    share = EPISODE_STEPS * len(TASKS) * len(POLICIES)
    roads = math.ceil(parser.parse_args().steps / share)
    cases = list(itertools.product(TASKS, POLICIES, SHIELDS, [roads]))
    with ProcessPoolExecutor() as pool:
        results = np.reshape(list(pool.map(drive, cases)), (len(TASKS), len(POLICIES), -1, 2))

    def cells(block: np.ndarray) -> list[str]:
        """One cell per shield, over all the runs in a block."""
        runs = block.reshape(-1, len(SHIELDS), 2).transpose(1, 2, 0)
        return [f"{unsafe.sum():,.0f} ({lowest.min():.2g})" for unsafe, lowest in runs]

    rows = [[task, *cells(block)] for task, block in zip(TASKS, results, strict=True)]
    rows += [[f"all tasks, {name}", *cells(results[:, i])] for i, name in enumerate(POLICIES)]
    rows.append([f"**all {roads * share:,} steps**", *cells(results)])
    header = ["steps with B < 0 (least B/ū²)", "no shield", "`cbf`", "`predictive`"]
    publish("shields.md", "safety", table(header, rows))
    if results[:, :, -1, 0].any():
        sys.exit("the predictive shield let B fall below 0")


if __name__ == "__main__":
    main()
