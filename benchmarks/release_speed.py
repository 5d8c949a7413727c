"""Whether a change has cost speed: prints today's rates, first use and `apg` beside 1.2's.

Needs an idle machine, and the git history.
"""

import json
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

RELEASE = "f0f7a62"
ROADS, ROUNDS = 256, 11
TRAINED_ON, TRAINING_SEEDS = "LWR/Corridor-v0", range(3)
# The task, its policy, its shield, and the number of roads; 0 is a single env.
Case = tuple[str, str, str | None, int]
SHIELDED: list[Case] = [
    (task, policy, "predictive", ROADS)
    for task in ("Ramp", "Jam", "Exit", "Corridor", "Merge", "Beltway", "Interchange")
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
        "Merge",
        "Beltway",
        "Interchange",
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
    header = ["first shielded step on Ramp, empty cache", "lwr-gym", "release 1.2", "ratio"]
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
    header = [f"steps a second, {ROADS} roads", "lwr-gym", "release 1.2", "ratio"]
    print(table(header, [*rows, ["geometric mean", "", "", spread]]))

    cells = [f"{today[i]:,.0f}k ({ratios[i]:.2f})" for i in range(count, len(CASES))]
    rows = [[case[0], *cells[2 * i : 2 * i + 2]] for i, case in enumerate(UNSHIELDED[::2])]
    header = ["steps a second (ratio to release 1.2)", f"{ROADS} roads", "one env"]
    print(table(header, rows))


def _train(tree: Path, flags: list[str]) -> list[float]:
    """The whole command's CPU seconds, wall seconds and peak MB, and its agent's time cost."""
    command = [sys.executable, "-m", "lwr_gym", "train", "--env", TRAINED_ON, "--algo", "apg"]
    with tempfile.TemporaryDirectory() as folder:
        began, quiet = time.perf_counter(), subprocess.DEVNULL
        command += ["--out", folder, *flags]
        process = subprocess.Popen(command, cwd=tree, stdout=quiet, stderr=quiet)
        _, status, used = os.wait4(process.pid, 0)
        process.returncode = os.waitstatus_to_exitcode(status)
        if process.returncode:
            raise subprocess.CalledProcessError(process.returncode, command)
        wall = time.perf_counter() - began
        cost = json.loads(Path(folder, "result.json").read_text())["results"][0]["time_cost"]
    return [used.ru_utime + used.ru_stime, wall, used.ru_maxrss / 1024, cost]


def training(checkout: Path | None) -> None:
    import lwr_gym
    from benchmarks.publish import ROOT, table

    with nullcontext(checkout.resolve()) if checkout else released_tree(ROOT) as tree:
        cases = [(tree, []), (ROOT, []), (ROOT, ["--robust"])]
        for root, flags in cases:  # compiles
            _train(root, [*flags, "--steps", "1"])
        runs = [[_train(root, [*f, "--seed", str(s)]) for root, f in cases] for s in TRAINING_SEEDS]
    figures, costs = np.median(runs, axis=0)[:, :3], np.max(runs, axis=0)[:2, 3]
    costs /= lwr_gym.rollout("mpc", TRAINED_ON, progress=False).summary()["time_cost"]
    names, ratios = ("release 1.2", "lwr-gym", "lwr-gym, `--robust`"), map("{:.3f}".format, costs)
    rows = [
        [name, f"{cpu:.1f}", f"{cpu / figures[0, 0]:.2f}", f"{wall:.1f}", f"{memory:.0f}", ratio]
        for name, (cpu, wall, memory), ratio in zip(names, figures, [*ratios, ""], strict=True)
    ]
    header = ["`train --algo apg` on Corridor", "CPU seconds", "ratio", "wall seconds", "peak MB"]
    print(table([*header, "worst seed's cost ÷ MPC's"], rows))


def main() -> None:
    from benchmarks.publish import parser_of  # not above: a release's `serve` may lack its imports

    parser = parser_of(__doc__, ["rates", "first-use", "apg"])
    parser.add_argument("--checkout", type=Path, help="of release 1.2; saves compiling it")
    arguments = parser.parse_args()
    if "rates" in arguments.only:
        stepping(arguments.checkout)
    if "first-use" in arguments.only:
        first_use()
    if "apg" in arguments.only:
        training(arguments.checkout)


if __name__ == "__main__":
    serve() if sys.argv[1:] == ["--serve"] else main()
