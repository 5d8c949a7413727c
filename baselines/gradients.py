"""Analytic policy gradients beside MPC, and every algorithm's cost against its training time.

Run agents.py first. This adds one run of each other algorithm on Ramp and on Corridor.
"""

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import ScalarFormatter

import lwr_gym
from baselines import board
from baselines.agents import SEEDS, run_folders, train_timed, usage
from baselines.leaderboard import cost
from benchmarks.publish import IMAGES, LEARNING_TASKS, env_id, publish, table
from lwr_gym.arrays import Floats
from lwr_gym.evaluation.scoring.statistics import estimate
from lwr_gym.pictures import palette
from lwr_gym.stored.run_folder import RESULT, RunFolder

TASK, COMPARED = "Ramp", ("Ramp", "Corridor")
ALGORITHMS = ("apg", "ppo", "sac", "td3", "ppo-lagrangian")
DEFAULT_RUNS = {algo: RunFolder(run_folders(TASK, algo)[0]) for algo in ALGORITHMS}


def validated_mpc() -> float:
    """MPC's mean ∫V dt on the validation episodes."""
    seeds = DEFAULT_RUNS["apg"].read_run().validation_seeds
    first, count = seeds["first"], seeds["count"]
    played = lwr_gym.rollout("mpc", env_id(TASK), seed=first, episodes=count, shield="predictive")
    return played.summary()["integral_V"]


def cpu_seconds(folder: RunFolder) -> Floats:
    """Since the start, after each round."""
    return np.cumsum([past["cpu_seconds"] for past in folder.read_json(RESULT)["rounds"]])


def gradient_row(task: str) -> list[str]:
    folders = [RunFolder(path) for path in run_folders(task, "apg")]
    tests = [lwr_gym.rollout(folder.path, shield="predictive").scores for folder in folders]
    scores = {key: np.array([test[key] for test in tests]) for key in tests[0]}
    results = [folder.read_json(RESULT) for folder in folders]
    ours = np.array([cost(task, test) for test in tests])
    reference = cost(task, board.scores(task, board.Entrant("mpc")))
    return [
        task,
        "{:.3f} [{:.3f}, {:.3f}]".format(*estimate(ours, reference)),
        f"{ours.mean(axis=1).max() / reference.mean():.3f}",
        f"{max(usage(folder.path)['seconds'] for folder in folders):.0f} s",
        f"{np.mean([result['training_violations'] / result['steps'] for result in results]):.1%}",
        f"{scores['violating_episodes'].sum():.0f} of {scores['violating_episodes'].size}",
        f"{scores['intervention_rate'].mean():.1%}",
        f"{scores['action_change'].mean():.1%}",
    ]


def default_row(algo: str) -> list[str]:
    """Behind the predictive shield, also for the algorithm that trains without it."""
    row = [f"`{algo}`"]
    for task in COMPARED:
        folder = run_folders(task, algo)[0]
        ours, mpc = (cost(task, board.scores(task, board.Entrant(p))) for p in (folder, "mpc"))
        steps = RunFolder(folder).read_run().steps
        row += [f"{ours.mean() / mpc.mean():.3f}", f"{steps:,}", f"{usage(folder)['seconds']:.0f}"]
    return row


def draw() -> None:
    figure = Figure(figsize=(7.6, 4), layout="constrained")
    axes = figure.subplots()
    for (algo, folder), colour in zip(DEFAULT_RUNS.items(), palette.LINES, strict=False):
        scores = [past["validation"]["integral_V"] for past in folder.read_json(RESULT)["rounds"]]
        name = algo + ", no shield" * (folder.read_run().scenario.shield is None)
        axes.plot(cpu_seconds(folder), scores, "o-", markersize=2.5, color=colour, label=name)
    reference = validated_mpc()
    axes.axhline(reference, color="black", linestyle="--", linewidth=1, label="MPC")
    axes.set(xlabel="training time (CPU seconds)", ylabel="validation ∫V dt", title=env_id(TASK))
    axes.set(xlim=(0, None), yscale="log")
    axes.yaxis.set_major_formatter(ScalarFormatter())
    axes.yaxis.set_minor_formatter(ScalarFormatter())
    axes.legend(frameon=False)
    palette.save(figure, IMAGES / "training-time.png", dpi=90)


def main() -> None:
    train_timed(
        (run_folders(task, algo)[0], f"--env {env_id(task)} --algo {algo}")
        for task in COMPARED
        for algo in ALGORITHMS
    )
    draw()
    header = ["algorithm"]
    for task in COMPARED:
        header += [f"{task}: cost ÷ MPC's", "steps", "CPU seconds"]
    publish("explanations/results.md", "defaults", table(header, map(default_row, DEFAULT_RUNS)))
    header = ["task", "cost ÷ MPC's", f"worst of {len(SEEDS)} seeds", "CPU time"]
    header += ["unsafe training steps", "unsafe test episodes", "shield acts", "action change"]
    publish(
        "explanations/results.md",
        "results",
        table(header, map(gradient_row, (*LEARNING_TASKS, "Corridor"))),
    )


if __name__ == "__main__":
    main()
