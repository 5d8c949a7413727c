"""Train the leaderboard's agents into runs/leaderboard, and the shipped ones into baselines/agents.

Finished runs are skipped. The shipped seed is 0: fixed in advance, not picked by its score.
"""

import shlex
import shutil
import subprocess
import sys
from multiprocessing.pool import ThreadPool
from pathlib import Path

from publish import LEARNING_TASKS, PAPER_TASKS, ROOT, env_id, publish

RUNS = ROOT / "runs" / "leaderboard"
STEPS = 1_024_000
SHIELDS = ("none", "cbf", "predictive")
SEEDS, EXAMPLE_SEEDS = range(5), range(3)
# The shipped agents' options, chosen on the validation seeds.
_LONGER = "--steps 3072000 --hyper num_envs=128 --hyper batch_size=1600 --hyper gamma=0.99"
RECIPES = {
    "Ramp": [f"--steps {STEPS}"],
    "Jam": [
        _LONGER,
        "--hyper 'layers=[64,64,64,64]' --hyper gae_lambda=0.97 --hyper learning_rate=1e-3",
        "--hyper log_std_init=-1.5",
    ],
    "Exit": [
        _LONGER,
        "--hyper 'layers=[64,64,64]' --hyper gae_lambda=0.92 --hyper learning_rate=1.5e-3",
        "--set shield_penalty=0.3",
    ],
}


def run_folders(task: str, shield: str = "predictive") -> list[Path]:
    seeds = SEEDS if task in LEARNING_TASKS else EXAMPLE_SEEDS
    return [RUNS / f"{task.lower()}-ppo-{shield}-{seed}" for seed in seeds]


def shipped(task: str) -> Path:
    return ROOT / "baselines" / "agents" / task.lower()


def sweep(out: Path, tasks: tuple[str, ...], seeds: range, options: str) -> None:
    command = [sys.executable, "-m", "lwr_gym", "sweep", "--out", str(out), *shlex.split(options)]
    command += ["--env", ",".join(map(env_id, tasks)), "--seed", f"{seeds[0]}-{seeds[-1]}"]
    subprocess.run(command, check=True)


def ship(task: str) -> None:
    sweep(RUNS / "shipped", (task,), range(1), " ".join(RECIPES[task]))
    trained = RUNS / "shipped" / run_folders(task)[0].name
    logs = shutil.ignore_patterns("tensorboard")
    shutil.copytree(trained, shipped(task), ignore=logs, dirs_exist_ok=True)


def main() -> None:
    sweep(RUNS, LEARNING_TASKS, SEEDS, f"--steps {STEPS} --shield {','.join(SHIELDS)}")
    # Here the control interval is a tenth as long, and the best policy rides the shield's limit.
    sweep(RUNS, PAPER_TASKS, EXAMPLE_SEEDS, "--hyper gamma=0.995 --set shield_penalty=0.05")
    with ThreadPool() as pool:
        pool.map(ship, reversed(RECIPES))
    commands = [
        " \\\n    ".join([f"lwr-gym train --env {env_id(task)} --seed 0", *recipe])
        for task, recipe in RECIPES.items()
    ]
    publish("results.md", "commands", "\n".join(["```bash", *commands, "```"]))


if __name__ == "__main__":
    main()
