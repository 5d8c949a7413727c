"""Whether a change has cost speed: prints today's rates and first use beside release 1.1's.

Needs an idle machine, and the git history.
"""

import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, nullcontext
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

RELEASE = "812c5e1"
ROADS, ROUNDS = 256, 11
# The task, its policy, its shield, and the number of roads; 0 is a single env.
Case = tuple[str, str, str | None, int]
SHIELDED: list[Case] = [
    (task, policy, "predictive", ROADS)
    for task in ("Ramp", "Jam", "Exit", "Corridor")
    for policy in ("random", "full throttle")
]
UNSHIELDED: list[Case] = [
    (task, "random", None, roads)
    for task in (
        "Ramp",
        "Jam",
        "Exit",
        "JamUncertain",
        "Corridor",
        "Greenshields",
        "Sextic",
        "Greenberg",
    )
    for roads in (ROADS, 0)
]
CASES = SHIELDED + UNSHIELDED


def serve() -> None:
    """For each line that numbers a case, print its rate over a reset and a whole episode."""
    import gymnasium as gym

    import lwr_gym  # noqa: F401

    if hasattr(os, "sched_setaffinity"):  # a virtual machine's cores differ in speed
        os.sched_setaffinity(0, {min(os.sched_getaffinity(0))})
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
    with tempfile.TemporaryDirectory() as folder:
        archive = subprocess.check_output(["git", "archive", RELEASE], cwd=root)
        subprocess.run(["tar", "-x", "-C", folder], input=archive, check=True)
        yield Path(folder)


def measure(*trees: Path) -> np.ndarray:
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
            for tree in trees
        ]
        rates = np.empty((ROUNDS + 1, len(CASES), len(workers)))
        for turn, index, version in np.ndindex(rates.shape):
            print(index, file=workers[version].stdin, flush=True)
            rates[turn, index, version] = float(workers[version].stdout.readline())
    return rates[1:]  # the first round warms up


def first_use() -> None:
    from benchmarks.publish import ROOT, table
    from benchmarks.timing import first_step

    with released_tree(ROOT) as tree:
        times = np.median([[first_step(ROOT), first_step(tree)] for _ in range(3)], axis=0)
    rows = [
        [clock, f"{today:.1f} s", f"{released:.1f} s", f"{today / released:.2f}"]
        for clock, (today, released) in zip(("wall time", "CPU time"), times.T, strict=True)
    ]
    header = ["first shielded step on Ramp, empty cache", "lwr-gym", "release 1.1", "ratio"]
    print(table(header, rows))


def stepping(checkout: Path | None) -> None:
    from benchmarks.publish import ROOT, table

    with nullcontext(checkout.resolve()) if checkout else released_tree(ROOT) as tree:
        rates = measure(ROOT, tree)
    today, released = np.median(rates, axis=0).T / 1e3
    by_round = rates[..., 0] / rates[..., 1]
    ratios, count = np.median(by_round, axis=0), len(SHIELDED)
    rows = [
        [f"{task}, {policy}", f"{today[i]:,.0f}k", f"{released[i]:,.0f}k", f"{ratios[i]:.2f}"]
        for i, (task, policy, _, _) in enumerate(SHIELDED)
    ]
    means = np.exp(np.log(by_round[:, :count]).mean(axis=1))
    spread = f"**{np.median(means):.2f}** (rounds: {means.min():.2f} to {means.max():.2f})"
    header = [f"steps a second, {ROADS} roads", "lwr-gym", "release 1.1", "ratio"]
    print(table(header, [*rows, ["geometric mean", "", "", spread]]))

    cells = [f"{today[i]:,.0f}k ({ratios[i]:.2f})" for i in range(count, len(CASES))]
    rows = [[case[0], *cells[2 * i : 2 * i + 2]] for i, case in enumerate(UNSHIELDED[::2])]
    header = ["steps a second (ratio to release 1.1)", f"{ROADS} roads", "one env"]
    print(table(header, rows))


def main() -> None:
    from benchmarks.publish import parser_of  # not above: a release's `serve` may lack its imports

    parser = parser_of(__doc__, ["rates", "first-use"])
    parser.add_argument("--checkout", type=Path, help="of release 1.1; saves compiling it")
    arguments = parser.parse_args()
    if "rates" in arguments.only:
        stepping(arguments.checkout)
    if "first-use" in arguments.only:
        first_use()


if __name__ == "__main__":
    serve() if sys.argv[1:] == ["--serve"] else main()
