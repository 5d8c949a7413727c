"""Train the leaderboard's agents into runs/leaderboard, and ship seed 0 of each task.

Finished runs are skipped. The shipped seed is fixed in advance, not picked by its score.
"""

import shutil
import subprocess
import sys
from pathlib import Path

from publish import LEARNING_TASKS, PAPER_TASKS, ROOT, env_id

RUNS = ROOT / "runs" / "leaderboard"
STEPS = 1_024_000
SHIELDS = ("none", "cbf", "predictive")
SEEDS, EXAMPLE_SEEDS = range(5), range(3)


def run_folders(task: str, shield: str = "predictive") -> list[Path]:
    seeds = SEEDS if task in LEARNING_TASKS else EXAMPLE_SEEDS
    return [RUNS / f"{task.lower()}-ppo-{shield}-{seed}" for seed in seeds]


def sweep(tasks: tuple[str, ...], shield: str, seeds: range, *options: str) -> None:
    command = [sys.executable, "-m", "lwr_gym", "sweep", "--out", str(RUNS), "--shield", shield]
    command += ["--env", ",".join(map(env_id, tasks)), "--seed", f"{seeds[0]}-{seeds[-1]}"]
    subprocess.run([*command, *options], check=True)


def main() -> None:
    for shield in reversed(SHIELDS):
        sweep(LEARNING_TASKS, shield, SEEDS, "--steps", str(STEPS))
    # Here the control interval is a tenth as long, and the best policy rides the shield's limit.
    options = ("--hyper", "gamma=0.995", "--set", "shield_penalty=0.05")
    sweep(PAPER_TASKS, "predictive", EXAMPLE_SEEDS, *options)
    for task in LEARNING_TASKS:
        shutil.copytree(
            run_folders(task)[0],
            ROOT / "baselines" / "agents" / task.lower(),
            ignore=shutil.ignore_patterns("tensorboard"),
            dirs_exist_ok=True,
        )


if __name__ == "__main__":
    main()
