"""Ways to treat a constraint, compared on the tight tasks with five seeds each.

It trains into runs/safe-rl, run by run, and skips what is finished. Then it publishes each method
whose five runs are there. It needs OmniSafe, which is no dependency of ours:

    pip install --no-deps --target runs/omnisafe omnisafe==0.5.0
"""

import argparse
import json
import shutil
import sys
import time
from dataclasses import replace
from functools import cache, partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from matplotlib.figure import Figure

import lwr_gym
from baselines.board import entrants, scores
from baselines.safe_learners import Learner, omnisafe_ppo_lag, ours, plain_ppo
from benchmarks.publish import IMAGES, ROOT, TIGHT_TASKS, env_id, publish, table
from lwr_gym.envs.tasks import make_scenario
from lwr_gym.evaluation.scoring.scores import figure, main_score, share
from lwr_gym.evaluation.tuning import TUNING_EPISODES, VALIDATION_SEED
from lwr_gym.pictures import palette
from lwr_gym.stored.run_folder import POLICY, Run, RunFolder, installed_versions

PAGE, RUNS, RECORD = "explanations/safe-rl.md", ROOT / "runs" / "safe-rl", "training.json"
SEEDS, EPISODES = range(5), 2000
LIMIT = 1.0  # unsafe steps per episode, which is also the Lagrangians' limit
Row = dict[str, Any]


class Method(NamedTuple):
    name: str
    learner: Learner
    colour: str
    shield: str | None = None
    choices: tuple[dict[str, float], ...] = ({},)  # of which the first seed picks one
    episodes: int = EPISODES


_bare = partial(ours, shield=None)
METHODS = {
    "optimum": Method("unconstrained optimum", partial(_bare, algo="apg"), "black", episodes=3200),
    "shield": Method(
        "our PPO, shield", partial(ours, shield="predictive"), palette.BLUE, "predictive"
    ),
    "penalty": Method(
        "our PPO, penalty",
        _bare,
        palette.ORANGE,
        choices=tuple({"violation_weight": weight} for weight in (10, 100, 1000)),
    ),
    "omnisafe": Method(
        "OmniSafe's PPOLag",
        omnisafe_ppo_lag,
        palette.VERMILION,
        choices=tuple({"lambda_lr": rate} for rate in (0.035, 0.01)),
    ),
    "plain": Method("plain PPO", plain_ppo, palette.GREY),
    "cbf": Method("our PPO, paper's filter", partial(ours, shield="cbf"), palette.PURPLE, "cbf"),
    "lagrangian": Method(
        "our PPO, Lagrangian", partial(_bare, algo="ppo-lagrangian"), palette.GREEN
    ),
}


def folder_of(task: str, key: str, choice: dict[str, float], seed: int) -> Path:
    return RUNS / "-".join(map(str, [task, key, METHODS[key].episodes, *choice.values(), seed]))


def record_of(folder: Path) -> dict[str, Any]:
    return json.loads((folder / RECORD).read_text())


def train(task: str, key: str, choice: dict[str, float], seed: int) -> None:
    """Into a run folder. Its record is written last, and marks it as finished."""
    method, road = METHODS[key], make_scenario(env_id(task))
    folder = RunFolder(folder_of(task, key, choice, seed))
    if folder.has(RECORD):
        return
    began = time.process_time()
    arrays, unsafe = method.learner(road, seed, method.episodes, **choice)
    seconds, steps = time.process_time() - began, method.episodes * road.steps
    shutil.rmtree(folder.path, ignore_errors=True)
    run = Run(env_id(task), key, steps, seed, {}, {}, {}, installed_versions(), road)
    folder.create(replace(run, exported=True))
    folder.write_arrays(POLICY, arrays)
    episodes: dict[str, Any] = {"episodes": TUNING_EPISODES, "seed": VALIDATION_SEED}
    own = lwr_gym.rollout(folder.path, shield=method.shield, progress=False, **episodes).summary()
    record = {"unsafe_share": unsafe / steps, "cpu_seconds": seconds, "cost": own[main_score(road)]}
    record["unsafe_steps"] = own["violating_steps"] * road.steps
    folder.write_json(RECORD, record)
    print(folder.path.name, record, flush=True)


def chosen(task: str, key: str) -> dict[str, float]:
    """The cheapest on the validation episodes, among those that pass the limit least."""

    def merit(choice: dict[str, float]) -> tuple[float, float]:
        record = record_of(folder_of(task, key, choice, SEEDS[0]))
        return max(record["unsafe_steps"], LIMIT), record["cost"]

    return min(METHODS[key].choices, key=merit)


def finished(task: str, key: str) -> list[Path]:
    """All of a method's runs, or none."""
    try:
        folders = [folder_of(task, key, chosen(task, key), seed) for seed in SEEDS]
    except FileNotFoundError:
        return []
    return folders * all((folder / RECORD).exists() for folder in folders)


@cache
def results(task: str) -> list[tuple[Method, Row]]:
    """A method with a shield has a second row, without it."""
    found = []
    for key, method in METHODS.items():
        if folders := finished(task, key):
            name = method.name + "".join(f" ({value:g})" for value in chosen(task, key).values())
            unsafe = np.mean([record_of(folder)["unsafe_share"] for folder in folders])
            for row in lwr_gym.evaluate({name: folders}, env_id(task), shield=method.shield):
                found.append((method, row | {"training": unsafe}))
    return found


def _taken_off(method: Method, row: Row) -> bool:
    return method.shield is not None and row["shield"] == "none"


def methods_table(task: str) -> str:
    road, rows = make_scenario(env_id(task)), []
    cost = main_score(road)
    show = "{:.4f}".format if cost == "integral_V" else figure
    for method, row in results(task):
        mean, low, high, iqm = (show(row[cost + end]) for end in ("", "_low", "_high", "_iqm"))
        off = _taken_off(method, row)
        name = row["policy"] + " taken off" * off
        unsafe = share(row["violating_episodes"]), f"{row['violating_steps'] * road.steps:.1f}"
        training = "" if off else share(row["training"])
        rows.append([name, f"{mean} [{low}, {high}]", iqm, *unsafe, training])
    header = ["method", "∫V dt" if cost == "integral_V" else "time cost", "IQM", "unsafe episodes"]
    text = table([*header, "unsafe steps per episode", "unsafe training steps"], rows)
    missing = [method.name for key, method in METHODS.items() if not finished(task, key)]
    return text + f"\n\nNot trained yet: {'; '.join(missing)}." * bool(missing)


def draw(axes: Any, task: str) -> None:
    road = make_scenario(env_id(task))
    cost = main_score(road)
    mpc = scores(task, entrants(task)["MPC"], None)[cost].mean()
    axes.axhline(1, color=palette.GREY, linestyle="--", linewidth=1, label="safe MPC")
    for method, row in results(task):
        off = _taken_off(method, row)
        points = [(road.steps * run["violating_steps"], run[cost] / mpc) for run in row["by_run"]]
        style = {"color": method.colour, "markerfacecolor": "none" if off else method.colour}
        label = method.name + " taken off" * off
        axes.plot(*np.transpose(points), "o", markersize=6, alpha=0.75, label=label, **style)
    axes.set_xscale("symlog", linthresh=1, linscale=0.5)
    axes.set_xticks([0, 1, 10, 100], ["0", "1", "10", "100"])
    axes.set(title=task, xlabel="unsafe steps per episode", xlim=(-0.2, 400))
    axes.set_yscale("log")
    low, high = axes.get_ylim()
    ticks = [t for t in (0.7, 0.8, 0.9, 1, 1.2, 1.5, 2, 3, 5, 10) if low <= t <= high]
    axes.set_yticks(ticks, [f"{tick:g}" for tick in ticks])
    axes.set_yticks([], minor=True)


def publish_all() -> None:
    picture = Figure(figsize=(10, 4.6), layout="constrained")
    panels = picture.subplots(1, len(TIGHT_TASKS))
    for axes, task in zip(panels, TIGHT_TASKS, strict=True):
        publish(PAGE, task.lower(), methods_table(task))
        draw(axes, task)
    panels[0].set_ylabel("cost ÷ the safe MPC's")
    fullest = max(panels, key=lambda axes: len(axes.lines))
    picture.legend(handles=list(fullest.lines), loc="outside lower center", ncols=4, frameon=False)
    palette.save(picture, IMAGES / "safe-rl.png", dpi=90)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--tasks", choices=TIGHT_TASKS, nargs="+", default=TIGHT_TASKS)
    parser.add_argument("--methods", choices=METHODS, nargs="+", default=METHODS)
    parser.add_argument("--only", choices=["train", "publish"])
    given = parser.parse_args()
    sys.path.append(str(RUNS.parent / "omnisafe"))
    for task in given.tasks if given.only != "publish" else ():
        for key in given.methods:
            for choice in METHODS[key].choices:
                train(task, key, choice, SEEDS[0])
            for seed in SEEDS[1:]:
                train(task, key, chosen(task, key), seed)
    if given.only != "train":
        publish_all()


if __name__ == "__main__":
    main()
