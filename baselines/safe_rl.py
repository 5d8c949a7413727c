"""Return and violations during training, under four ways of treating the constraint.

Trains into runs/leaderboard/short, where finished runs are skipped.
"""

from typing import Any

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import EngFormatter

import lwr_gym
from baselines.agents import RUNS, SEEDS, SHORT_STEPS, short_run, sweep
from benchmarks.publish import IMAGES, env_id, publish, table
from lwr_gym.envs.tasks import make_scenario
from lwr_gym.evaluation.scoring.statistics import estimate
from lwr_gym.pictures import palette
from lwr_gym.stored.run_folder import RESULT, RunFolder

TASK, STEPS = "Exit", SHORT_STEPS
METHODS = {
    "fixed penalty": ("ppo", "none"),
    "Lagrangian": ("ppo-lagrangian", "none"),
    "paper's filter": ("ppo", "cbf"),
    "predictive shield": ("ppo", "predictive"),
}
SCENARIO = make_scenario(env_id(TASK))


def folders(algo: str, shield: str) -> list[RunFolder]:
    return [RunFolder(short_run(TASK, shield, algo, seed)) for seed in SEEDS]


def draw(axes: Any, name: str, colour: str) -> None:
    runs = [folder.read_json(RESULT)["rounds"] for folder in folders(*METHODS[name])]
    steps = [past["step"] for past in runs[0]]
    V, violations = (
        np.array([[past["training"][key] for past in rounds] for rounds in runs])
        for key in ("V", "violations")
    )
    # The return without any penalty, so that all four are measured alike.
    curves = -100 * V / SCENARIO.reference_V, violations / np.diff([0, *steps]) * SCENARIO.steps
    for panel, values in zip(axes, curves, strict=True):
        panel.plot(steps, values.mean(axis=0), color=colour, label=name)
        panel.fill_between(steps, values.min(axis=0), values.max(axis=0), color=colour, alpha=0.2)


def row(name: str) -> list[str]:
    algo, shield = METHODS[name]
    runs = folders(algo, shield)
    tests = [lwr_gym.rollout(run.path, shield=shield, progress=False).scores for run in runs]
    scores = {key: np.array([test[key] for test in tests]) for key in tests[0]}
    return [
        name,
        f"`--algo {algo} --shield {shield}`",
        f"{np.mean([run.read_json(RESULT)['training_violations'] for run in runs]):,.0f}",
        "{:.3f} [{:.3f}, {:.3f}]".format(*estimate(scores["integral_V"])),
        f"{scores['violating_steps'].mean() * SCENARIO.steps:.1f}",
        f"{scores['violating_episodes'].mean():.0%}",
    ]


def main() -> None:
    for algo, shield in METHODS.values():
        sweep(RUNS / "short", (TASK,), SEEDS, f"--algo {algo} --shield {shield} --steps {STEPS}")
    figure = Figure(figsize=(9, 3.6), layout="constrained")
    axes = figure.subplots(1, 2, sharex=True)
    for name, colour in zip(METHODS, palette.LINES, strict=False):
        draw(axes, name, colour)
    limit = folders(*METHODS["Lagrangian"])[0].read_run().hyperparameters["cost_limit"]
    axes[1].axhline(limit, color=palette.GREY, linestyle="--", label="the Lagrangian's limit")
    axes[1].set_yscale("symlog", linthresh=1)
    axes[1].set_yticks([0, 1, 10, 100], ["0", "1", "10", "100"])
    axes[0].set(xlabel="training steps", ylabel="return, without penalties", xlim=(0, STEPS))
    axes[1].set(xlabel="training steps", ylabel="unsafe steps per episode", ylim=(-0.2, 200))
    axes[0].xaxis.set_major_formatter(EngFormatter(sep=""))
    figure.legend(*axes[1].get_legend_handles_labels(), loc="outside upper center", ncols=5)
    palette.save(figure, IMAGES / "safe-rl.png", dpi=90)
    header = ["method", "flags", "unsafe training steps", "test ∫V dt"]
    header += ["unsafe steps per test episode", "unsafe test episodes"]
    publish("explanations/results.md", "methods", table(header, map(row, METHODS)))


if __name__ == "__main__":
    main()
