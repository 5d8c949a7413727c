"""Ways to treat a constraint, compared on the tight tasks with five seeds each.

It trains into runs/safe-rl, run by run, and skips what is finished. Then it publishes the tables.
It needs two libraries that are no dependencies of ours:

    pip install --no-deps --target runs/omnisafe omnisafe==0.5.0
    pip install --target runs/masa masa-safe-rl==0.3.6 jax==0.6.2
"""

import argparse
import json
import shutil
import sys
import time
from dataclasses import replace
from functools import cache, partial
from itertools import product
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from matplotlib.figure import Figure

import lwr_gym
from baselines.board import entrants, scores
from baselines.safe_learners import Learner, masa_ppo_lag, omnisafe_ppo_lag, ours, plain_ppo
from benchmarks.publish import IMAGES, ROOT, TIGHT_TASKS, env_id, publish, table
from lwr_gym import Scenario
from lwr_gym.envs.tasks import make_scenario
from lwr_gym.evaluation.scoring.scores import figure, main_score, share
from lwr_gym.evaluation.tuning import TUNING_EPISODES, VALIDATION_SEED
from lwr_gym.pictures import palette
from lwr_gym.stored.run_folder import POLICY, Run, RunFolder, installed_versions

PAGE, RUNS, RECORD = "explanations/safe-rl.md", ROOT / "runs" / "safe-rl", "training.json"
LIMIT = 1.0  # unsafe steps per episode, which is also the Lagrangians' limit
CHANGES = "cells half as long", "3% less capacity", "3% more"
Row = dict[str, Any]


class Method(NamedTuple):
    key: str
    name: str
    learner: Learner
    colour: str
    shield: str | None = None
    setting: str | None = None
    choices: tuple[float, ...] = ()  # for the setting, of which the first seed picks one
    episodes: int = 2000
    seeds: int = 5


_bare, _shielded = partial(ours, shield=None), partial(ours, shield="predictive")
OPTIMUM = Method(
    "optimum", "unconstrained optimum", partial(_bare, algo="apg"), "black", episodes=3200
)
SHIELD = Method("shield", "our PPO, shield", _shielded, palette.BLUE, "predictive")
PENALTY = Method(
    "penalty",
    "our PPO, penalty",
    _bare,
    palette.ORANGE,
    setting="violation_weight",
    choices=(3, 10, 30, 100, 300, 1000),
)
OMNISAFE = Method(
    "omnisafe",
    "OmniSafe's PPOLag",
    omnisafe_ppo_lag,
    palette.VERMILION,
    setting="lambda_lr",
    choices=(0.035, 0.01),
)
MASA = Method(
    "masa",
    "MASA's PPOLag",
    masa_ppo_lag,
    palette.SKY,
    setting="lambda_lr",
    choices=(0.01, 0.001, 0.0001, 0.00001),
)
LAGRANGIAN = Method(
    "lagrangian", "our PPO, Lagrangian", partial(_bare, algo="ppo-lagrangian"), palette.GREEN
)
METHODS = [
    OPTIMUM,
    SHIELD,
    PENALTY,
    MASA,
    OMNISAFE,
    Method("plain", "plain PPO", plain_ppo, palette.GREY),
    Method("cbf", "our PPO, paper's filter", partial(ours, shield="cbf"), palette.PURPLE, "cbf"),
    LAGRANGIAN,
]
# Those that can keep the bound, on four times the budget.
LONGER = [
    method._replace(episodes=8000, seeds=3, choices=choices)
    for method, choices in [
        (SHIELD, ()),
        (PENALTY, (10, 30, 100, 300)),
        (LAGRANGIAN, ()),
        (MASA, (0.001, 0.0001)),
    ]
]


def folder_of(task: str, method: Method, choice: float | None, seed: int) -> Path:
    parts = task, method.key, method.episodes, choice, seed
    return RUNS / "-".join(str(part) for part in parts if part is not None)


def record_of(folder: Path) -> dict[str, Any]:
    return json.loads((folder / RECORD).read_text())


def train(task: str, method: Method, choice: float | None, seed: int) -> None:
    """Into a run folder. Its record is written last, and marks it as finished."""
    road, folder = make_scenario(env_id(task)), RunFolder(folder_of(task, method, choice, seed))
    if folder.has(RECORD):
        return
    began, keywords = time.process_time(), {method.setting: choice} if method.setting else {}
    arrays, unsafe = method.learner(road, seed, method.episodes, **keywords)
    seconds, steps = time.process_time() - began, method.episodes * road.steps
    shutil.rmtree(folder.path, ignore_errors=True)
    run = Run(env_id(task), method.key, steps, seed, {}, {}, {}, installed_versions(), road)
    folder.create(replace(run, exported=True))
    folder.write_arrays(POLICY, arrays)
    episodes: dict[str, Any] = {"episodes": TUNING_EPISODES, "seed": VALIDATION_SEED}
    own = lwr_gym.rollout(folder.path, shield=method.shield, progress=False, **episodes).summary()
    record = {"unsafe_share": unsafe / steps, "cpu_seconds": seconds, "cost": own[main_score(road)]}
    record["unsafe_steps"] = own["violating_steps"] * road.steps
    folder.write_json(RECORD, record)
    print(folder.path.name, record, flush=True)


def chosen(task: str, method: Method) -> float | None:
    """The cheapest on the validation episodes, among those that pass the limit least."""

    def merit(choice: float) -> tuple[float, float]:
        record = record_of(folder_of(task, method, choice, 0))
        return max(record["unsafe_steps"], LIMIT), record["cost"]

    return min(method.choices, key=merit, default=None)


def folders_of(task: str, method: Method) -> list[Path]:
    return [folder_of(task, method, chosen(task, method), seed) for seed in range(method.seeds)]


@cache
def results(task: str, method: Method) -> list[Row]:
    """A method with a shield has a second row, without it."""
    choice, folders = chosen(task, method), folders_of(task, method)
    name = method.name + ("" if choice is None else f" ({choice:g})")
    unsafe = np.mean([record_of(folder)["unsafe_share"] for folder in folders])
    rows = lwr_gym.evaluate({name: folders}, env_id(task), shield=method.shield)
    return [row | {"training": unsafe} for row in rows]


def _taken_off(method: Method, row: Row) -> bool:
    return method.shield is not None and row["shield"] == "none"


def cost_text(road: Scenario, value: Any) -> str:
    return f"{value:.4f}" if main_score(road) == "integral_V" else figure(value)


def methods_table(task: str) -> str:
    road, rows = make_scenario(env_id(task)), []
    cost = main_score(road)
    for method in METHODS:
        for row in results(task, method):
            ends = "", "_low", "_high", "_iqm"
            mean, low, high, iqm = (cost_text(road, row[cost + end]) for end in ends)
            off = _taken_off(method, row)
            name = row["policy"] + " taken off" * off
            unsafe = share(row["violating_episodes"]), f"{row['violating_steps'] * road.steps:.1f}"
            training = "" if off else share(row["training"])
            rows.append([name, f"{mean} [{low}, {high}]", iqm, *unsafe, training])
    header = ["method", "∫V dt" if cost == "integral_V" else "time cost", "IQM", "unsafe episodes"]
    return table([*header, "unsafe steps per episode", "unsafe training steps"], rows)


def longer_table() -> str:
    rows = []
    for task, method in product(TIGHT_TASKS, LONGER):
        road, row = make_scenario(env_id(task)), results(task, method)[0]
        costs = sorted(run[main_score(road)] for run in row["by_run"])
        steps = sorted(road.steps * run["violating_steps"] for run in row["by_run"])
        cost = f"{cost_text(road, costs[0])} to {cost_text(road, costs[-1])}"
        unsafe = share(row["violating_episodes"]), f"{steps[0]:.1f} to {steps[-1]:.1f}"
        rows.append([task, row["policy"], cost, *unsafe])
    return table(["task", "method", "cost", "unsafe episodes", "unsafe steps per episode"], rows)


def changed_roads(road: Scenario) -> list[dict[str, Any]]:
    """The keywords for each of `CHANGES`. To change the capacity, all speeds are scaled."""
    flux: Any = road.flux
    speeds = [key for key in ("free_flow_speed", "wave_speed") if hasattr(flux, key)]

    def faster(factor: float) -> dict[str, Any]:
        return {"flux": replace(flux, **{key: factor * getattr(flux, key) for key in speeds})}

    finer = {"cell_length": road.dx / 2} if road.links else {"cells": 2 * road.cells}
    return [finer, faster(0.97), faster(1.03)]


def other_roads_table() -> str:
    """The longer runs on true roads of which no agent and no shield knows."""
    rows = []
    for task, method in product(TIGHT_TASKS, LONGER):
        road, cells = make_scenario(env_id(task)), []
        for truth in changed_roads(road):
            keywords = {"shield": method.shield, "truth": truth}
            runs = [lwr_gym.rollout(own, road, **keywords) for own in folders_of(task, method)]
            keys = main_score(road), "violating_steps"
            cost, unsafe = (np.mean([run.scores[key] for run in runs]) for key in keys)
            cells.append(f"{cost_text(road, cost)} ({unsafe * road.steps:.1f})")
        rows.append([task, method.name, *cells])
    return table(["task", "cost (unsafe steps per episode)", *CHANGES], rows)


def draw(axes: Any, task: str) -> None:
    road = make_scenario(env_id(task))
    cost = main_score(road)
    mpc = scores(task, entrants(task)["MPC"], None)[cost].mean()
    axes.axhline(1, color=palette.GREY, linestyle="--", linewidth=1, label="safe MPC")
    for method in METHODS:
        for row in results(task, method):
            off = _taken_off(method, row)
            points = [
                (road.steps * run["violating_steps"], run[cost] / mpc) for run in row["by_run"]
            ]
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
    publish(PAGE, "longer", longer_table())
    publish(PAGE, "true-roads", other_roads_table())
    panels[0].set_ylabel("cost ÷ the safe MPC's")
    picture.legend(
        handles=list(panels[0].lines), loc="outside lower center", ncols=4, frameon=False
    )
    palette.save(picture, IMAGES / "safe-rl.png", dpi=90)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", choices=["train", "publish"])
    given = parser.parse_args()
    sys.path += [str(RUNS.parent / library) for library in ("omnisafe", "masa")]
    for method, task in product(METHODS + LONGER, TIGHT_TASKS) if given.only != "publish" else ():
        for choice in method.choices:
            train(task, method, choice, 0)
        for seed in range(method.seeds):
            train(task, method, chosen(task, method), seed)
    if given.only != "train":
        publish_all()


if __name__ == "__main__":
    main()
