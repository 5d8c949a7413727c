"""Train the leaderboard's agents into runs/leaderboard, and those of "trained" into the package.

Finished runs are skipped. The shipped seed is 0: fixed in advance, not picked by its score.
The PPO agents in baselines/agents were released and stay; their run.json has the recipe.
With the argument "ship", it trains the shipped agents anew, or those of the tasks that follow.
"""

import json
import os
import shlex
import shutil
import subprocess
import sys
from collections.abc import Iterable
from dataclasses import replace
from multiprocessing.pool import ThreadPool
from pathlib import Path

from benchmarks.publish import (
    LEARNING_TASKS,
    MOTORWAY_TASKS,
    PAPER_TASKS,
    ROOT,
    UNCERTAIN_TASKS,
    UNKNOWN_TASKS,
    env_id,
    publish,
)
from lwr_gym.envs.tasks import make_scenario
from lwr_gym.stored.run_folder import DESCRIPTION, POLICY, RESULT, RunFolder

RUNS = ROOT / "runs" / "leaderboard"
SEEDS = range(3)
SEVERAL_SEEDS = (*LEARNING_TASKS, "JamUncertain", "Corridor")
PPO_TASKS = (*LEARNING_TASKS, *UNCERTAIN_TASKS, "Corridor", *MOTORWAY_TASKS, *PAPER_TASKS)
# Runs that compare the shields during training.
SHIELDS, SHORT_STEPS = ("none", "cbf", "predictive"), 768_000
# The shipped agents' options, chosen on the validation seeds.
_DEEPER = "--hyper 'layers=[64,64,64]' --hyper learning_rate=1e-2"
RECIPES = {
    "Ramp": ["--steps 3840000 --hyper episode_clip=4", _DEEPER],
    "Jam": ["--steps 5120000 --hyper episode_clip=4", _DEEPER],
    "Exit": ["--steps 3840000 --hyper episode_clip=4 --set violation_weight=30", _DEEPER],
    "Corridor": [
        "--steps 7200000 --hyper episode_clip=100",
        "--hyper first_action=0 --hyper caution=0 --hyper tightening=0",
        _DEEPER,
    ],
    "Merge": ["--steps 3456000"],
    "Beltway": ["--steps 3038194"],
    "Interchange": ["--steps 2581120"],
    "CorridorUncertain": ["--steps 5760000 --hyper learning_rate=0.015 --hyper harm=0"],
    "MergeUncertain": ["--steps 6912000 --hyper learning_rate=0.015 --hyper harm=0"],
    "RampTight": ["--steps 2560000 --set violation_weight=30"],
    "MergeTight": ["--steps 2304000 --set violation_weight=10"],
    "BeltwayTight": ["--steps 4032000 --set violation_weight=12"],
}
# Further runs of apg: Merge with one of its controls, and agents that know nothing of the bound.
_UNMETERED = replace(make_scenario(env_id("Merge")).on_ramps[0], metered=False, min_rate=0.0)
_HEEDLESS = "--shield none --set violation_weight=0"
VARIANTS = {
    ("Merge", "meter"): "--set speed_limits=[]",
    # With no meter to fall back on, the shield leaves the sign dark, and all rounds would tie.
    ("Merge", "sign"): f"--shield none --set {shlex.quote(f'ramps=[{_UNMETERED!r}]')}",
    ("Beltway", "heedless"): _HEEDLESS,
    ("Interchange", "heedless"): _HEEDLESS,
}


def run_folders(task: str, algo: str = "ppo") -> list[Path]:
    """Of the runs with the defaults."""
    several = task in SEVERAL_SEEDS or (task in MOTORWAY_TASKS and algo == "ppo")
    seeds = SEEDS if several else range(1)
    return [RUNS / f"{task.lower()}-{algo}-{seed}" for seed in seeds]


def short_run(task: str, shield: str) -> Path:
    return RUNS / "short" / f"{task.lower()}-ppo-{shield}-0"


def variant(task: str, name: str) -> Path:
    return RUNS / f"{task.lower()}-apg-{name}"


def trained(task: str) -> Path:
    """The agent behind the policy "trained"."""
    return ROOT / "lwr_gym" / "policies" / "trained" / task.lower()


def train_timed(jobs: Iterable[tuple[Path, str]]) -> None:
    """Run `lwr-gym train` with each job's flags into its folder, and keep what the process used."""

    def train(folder: Path, flags: str) -> None:
        if _usage_file(folder).exists():
            return
        shutil.rmtree(folder, ignore_errors=True)  # a resumed run would seem quicker
        command = [sys.executable, "-m", "lwr_gym", "train", "--out", str(folder)]
        process = subprocess.Popen([*command, *shlex.split(flags)], stdout=subprocess.DEVNULL)
        _, status, used = os.wait4(process.pid, 0)
        process.returncode = os.waitstatus_to_exitcode(status)
        if process.returncode:
            raise subprocess.CalledProcessError(process.returncode, process.args)
        figures = {"seconds": used.ru_utime + used.ru_stime, "megabytes": used.ru_maxrss / 1024}
        _usage_file(folder).write_text(json.dumps(figures))

    with ThreadPool() as pool:
        pool.starmap(train, jobs, chunksize=1)


def train_defaults(tasks: Iterable[str], algo: str = "ppo") -> None:
    train_timed(
        (folder, f"--env {env_id(task)} --algo {algo} --seed {seed}")
        for task in tasks
        for seed, folder in enumerate(run_folders(task, algo))
    )


def train_variants() -> None:
    train_timed(
        (variant(task, name), f"--env {env_id(task)} --algo apg {flags}")
        for (task, name), flags in VARIANTS.items()
    )


def usage(folder: Path) -> dict[str, float]:
    """The CPU "seconds" and peak "megabytes" of a whole command, from its imports to its table."""
    return json.loads(_usage_file(folder).read_text())


def _usage_file(folder: Path) -> Path:
    return folder.with_name(f"{folder.name}.json")


def sweep(out: Path, tasks: tuple[str, ...], seeds: range, options: str) -> None:
    command = [sys.executable, "-m", "lwr_gym", "sweep", "--out", str(out), *shlex.split(options)]
    command += ["--env", ",".join(map(env_id, tasks)), "--seed", f"{seeds[0]}-{seeds[-1]}"]
    subprocess.run(command, check=True)


def ship(task: str) -> None:
    source = RunFolder(RUNS / "shipped" / task.lower())
    train_timed([(source.path, " ".join([f"--algo apg --env {env_id(task)}", *RECIPES[task]]))])
    trained(task).mkdir(exist_ok=True)
    for name in (DESCRIPTION, POLICY):
        shutil.copy(source.path / name, trained(task))
    result = source.read_json(RESULT)  # shipped without its rounds and its baselines' rows
    result["results"] = [row for row in result["results"] if row["policy"] == "apg"]
    seconds = sum(past["cpu_seconds"] for past in result["rounds"])
    RunFolder(trained(task)).write_json(RESULT, result | {"rounds": [], "cpu_seconds": seconds})


def main() -> None:
    if sys.argv[1:2] == ["ship"]:
        for task in sys.argv[2:] or RECIPES:
            ship(task)
    else:
        train_defaults((*PPO_TASKS, *UNKNOWN_TASKS))
        train_defaults((*LEARNING_TASKS, "Corridor"), "apg")
        train_variants()
        options = f"--steps {SHORT_STEPS} --shield {','.join(SHIELDS)}"
        sweep(RUNS / "short", LEARNING_TASKS, range(1), options)
    publish_commands()


def publish_commands() -> None:
    commands = [
        " \\\n    ".join([f"lwr-gym train --algo apg --env {env_id(task)} --seed 0", *recipe])
        for task, recipe in RECIPES.items()
    ]
    publish("explanations/results.md", "commands", "\n".join(["```bash", *commands, "```"]))


if __name__ == "__main__":
    main()
