"""What a decision costs with sensors and with an uncertain flux, against the plain shield's.

Needs an idle machine.
"""

import time
from typing import Any

import gymnasium as gym
import numpy as np

from benchmarks.mismatch import AGENTS, COARSE, RECKLESS, make_policy
from benchmarks.publish import LEARNING_TASKS, env_id, machine, publish, table
from lwr_gym import SafetyFilter, Uncertainty, rollout

ROADS, REPEATS = 32, 5
SHIELDS: dict[str, dict[str, Any]] = {
    "plain": {},
    "sensors": {"sensors": COARSE},
    "and four corners": {"sensors": COARSE, "uncertainty": Uncertainty(0.1, 0.05)},
    "and `narrow`": {"sensors": COARSE, "uncertainty": Uncertainty(0.1, 0.05, narrow=True)},
}


def step_seconds(task: str, policy: str, **keywords: Any) -> float:
    """Per road, without the policy. Each step counts with its fastest repeat."""
    env: Any = gym.make_vec(env_id(task), ROADS, **keywords)
    act, seconds = make_policy(policy, task, env), np.empty((REPEATS, env.scenario.steps))
    for repeat in seconds:
        seen, _ = env.reset(seed=0)
        for now in range(len(repeat)):
            actions, began = act(seen), time.perf_counter()
            seen = env.roads.step(actions)[0]
            repeat[now] = time.perf_counter() - began
    return seconds.min(axis=0).mean() / ROADS


def call_seconds(task: str) -> float:
    """One call of `SafetyFilter.filter` with the sensors, on a recorded episode."""
    guard, seconds = SafetyFilter(env_id(task), sensors=COARSE), []
    run = rollout("trained", env_id(task), episodes=1, record=True, sensors=COARSE)
    proposed, density, signals = (run.traces[key][0] for key in ("proposed", "density", "signals"))
    readings = [None, None, *density.reshape(len(density), COARSE.sections, -1).mean(axis=2)]
    for _ in range(REPEATS):
        guard.reset()
        began = time.perf_counter()
        for now, wanted in enumerate(proposed):
            guard.filter(wanted, readings[now], signals[now : now + run.scenario.preview].T)
        seconds.append((time.perf_counter() - began) / len(proposed))
    return min(seconds)


def main() -> None:
    rows = []
    for task in LEARNING_TASKS:
        for policy in (RECKLESS[0], AGENTS[0]):
            bare = step_seconds(task, policy)
            plain, *others = (
                step_seconds(task, policy, shield="predictive", **keywords) - bare
                for keywords in SHIELDS.values()
            )
            ratios = (f"{other * 1e6:.1f} µs ({other / plain:.1f}×)" for other in others)
            rows.append([task, policy, f"{plain * 1e6:.1f} µs", *ratios])
    calls = ", ".join(f"{call_seconds(task) * 1e6:.0f} µs on {task}" for task in LEARNING_TASKS)
    text = f"One call of `SafetyFilter.filter` with these sensors takes {calls}.\n{machine()}"
    publish(
        "explanations/speed.md", "sensors", f"{table(['task', 'policy', *SHIELDS], rows)}\n\n{text}"
    )


if __name__ == "__main__":
    main()
