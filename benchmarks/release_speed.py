"""The speed of today's envs beside those of release 1.0, taking turns in one run.

Needs an idle machine, and the git history.
"""

import argparse
import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

RELEASE = "0cf1165"
ROADS, ROUNDS = 256, 7
# The task, its policy, its shield, and the number of roads; 0 is a single env.
Case = tuple[str, str, str | None, int]
SHIELDED: list[Case] = [
    (task, policy, "predictive", ROADS)
    for task in ("Ramp", "Jam", "Exit")
    for policy in ("random", "full throttle")
]
UNSHIELDED: list[Case] = [
    (task, "random", None, roads)
    for task in ("Ramp", "Jam", "Exit", "Greenshields", "Sextic", "Greenberg")
    for roads in (ROADS, 0)
]
CASES = SHIELDED + UNSHIELDED


def serve() -> None:
    """For each line that numbers a case, print its rate over a reset and a whole episode."""
    import gymnasium as gym

    import lwr_gym  # noqa: F401

    envs: dict[int, Any] = {}
    for index in map(int, sys.stdin):
        task, policy, shield, roads = CASES[index]
        if index not in envs:
            make: Any = partial(gym.make_vec, num_envs=roads) if roads else gym.make
            envs[index] = make(f"LWR/{task}-v0", shield=shield)
        env, episodes = envs[index], 1 if roads else 10
        shape = (env.unwrapped.scenario.steps, *env.action_space.shape)
        actions = np.random.default_rng(0).uniform(-1 if policy == "random" else 1, 1, shape)
        env.reset(seed=0)
        began = time.perf_counter()
        for _ in range(episodes):
            env.reset()
            for action in actions:
                env.step(action)
        print(episodes * len(actions) * max(roads, 1) / (time.perf_counter() - began), flush=True)


@contextmanager
def released_tree(root: Path) -> Iterator[Path]:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--checkout", type=Path, help="of the release; saves compiling it")
    if checkout := parser.parse_args().checkout:
        yield checkout.resolve()
        return
    with tempfile.TemporaryDirectory() as folder:
        archive = subprocess.check_output(["git", "archive", RELEASE, "lwr_gym"], cwd=root)
        subprocess.run(["tar", "-x", "-C", folder], input=archive, check=True)
        yield Path(folder)


def measure(root: Path) -> np.ndarray:
    """Steps a second, by round, case and version: today's first."""
    with ExitStack() as stack:
        workers: list[Any] = [
            stack.enter_context(
                subprocess.Popen(
                    [sys.executable, __file__, "--serve"],
                    stdin=subprocess.PIPE,
                    stdout=subprocess.PIPE,
                    text=True,
                    env=os.environ | {"PYTHONPATH": str(tree)},
                )
            )
            for tree in (root, stack.enter_context(released_tree(root)))
        ]
        rates = np.empty((ROUNDS + 1, len(CASES), len(workers)))
        for turn, index, version in np.ndindex(rates.shape):
            print(index, file=workers[version].stdin, flush=True)
            rates[turn, index, version] = float(workers[version].stdout.readline())
    return rates[1:]  # the first round warms up


def main() -> None:
    from benchmarks.publish import ROOT, machine, publish, table

    rates = measure(ROOT)
    today, released = np.median(rates, axis=0).T / 1e3
    by_round = rates[..., 0] / rates[..., 1]
    ratios, count = np.median(by_round, axis=0), len(SHIELDED)
    rows = [
        [f"{task}, {policy}", f"{today[i]:,.0f}k", f"{released[i]:,.0f}k", f"{ratios[i]:.2f}"]
        for i, (task, policy, _, _) in enumerate(SHIELDED)
    ]
    means = np.exp(np.log(by_round[:, :count]).mean(axis=1))
    spread = f"**{np.median(means):.2f}** (rounds: {means.min():.2f} to {means.max():.2f})"
    header = [f"steps a second, {ROADS} roads", "lwr-gym", "release 1.0", "ratio"]
    shielded = table(header, [*rows, ["geometric mean", "", "", spread]])
    publish("speed.md", "shielded", f"{shielded}\n\n{machine('numpy')}")

    cells = [f"{today[i]:,.0f}k ({ratios[i]:.2f})" for i in range(count, len(CASES))]
    rows = [[case[0], *cells[2 * i : 2 * i + 2]] for i, case in enumerate(UNSHIELDED[::2])]
    header = ["steps a second (ratio to release 1.0)", f"{ROADS} roads", "one env"]
    publish("speed.md", "unshielded", table(header, rows))


if __name__ == "__main__":
    serve() if sys.argv[1:] == ["--serve"] else main()
