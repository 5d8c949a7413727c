"""`train --robust` on random corridors, scored on true roads that differ from its model.

The corridors are drawn as in unseen_roads.py, without a bound. Arguments are other seeds, whose
rows are only printed: choose a default on those from 100 on.
What is finished is kept in runs/robust.
"""

import json
import shlex
import sys
import warnings
from itertools import starmap
from typing import Any

import numpy as np

import lwr_gym
from baselines.agents import train_timed, usage
from baselines.random_corridors import draw_corridor
from baselines.told import told, truth_of
from baselines.unseen_roads import describe
from benchmarks.publish import ROOT, publish, table
from lwr_gym.stored.run_folder import RunFolder

RUNS = ROOT / "runs" / "robust"
SEEDS = range(24, 36)  # the earlier ones had a say in the defaults
TRUE_ROADS, REFINE = 6, 2
SPEED, CAPACITY, DROP = (0.9, 1.1), (0.92, 1.08), (0.5, 1.3)  # as factors on the model's
KEPT = 2  # the column of the saving that the agent keeps


def true_roads(model: Any, seed: int) -> list[dict[str, Any]]:
    least, most = np.transpose([SPEED, CAPACITY, DROP])
    factors = np.random.default_rng([seed, 32]).uniform(least, most, (TRUE_ROADS, 3))
    drop = model.bottlenecks[0].drop
    return [truth_of(model, REFINE, s, capacity / s, d * drop) for s, capacity, d in factors]


def cost(policy: Any, model: Any, truth: Any, episode: int, shield: str | None) -> float:
    run = lwr_gym.rollout(
        policy, model, episodes=1, seed=episode, progress=False, truth=truth, shield=shield
    )
    return run.summary()["time_cost"]


def costs(seed: int) -> np.ndarray:
    """By true road: open meters, the told MPC, the agent with the shield and without, and open
    meters with it."""
    folder, road = RUNS / f"corridor-{seed}", RUNS / f"corridor-{seed}.toml"
    road.write_text(draw_corridor(seed, bounded=False))
    train_timed([(folder, f"--robust --env {shlex.quote(str(road))}")])
    stored = RUNS / f"costs-{seed}.json"
    if not stored.exists():
        model, rows = RunFolder(folder).read_run().scenario, []
        plays = ("open", None), (folder, model.shield), (folder, None), ("open", model.shield)
        for episode, truth in enumerate(true_roads(model, seed)):
            today, *others = (cost(one, model, truth, episode, shield) for one, shield in plays)
            planned = told(model.override(shield=None), truth, episode, {})["time_cost"][0]
            rows.append([today, planned, *others])
        stored.write_text(json.dumps(rows))
    return np.array(json.loads(stored.read_text()))


def figures(seed: int) -> list[float]:
    """Where MPC saves nothing, the share that is kept is NaN."""
    own = costs(seed)
    planned, shielded, bare, opened = own[:, 1:].sum(axis=0) / own[:, 0].sum()
    kept = (1 - shielded) / (1 - planned) if planned < 1 else np.nan
    return [planned, shielded, kept, (own[:, 2] / own[:, 0]).max(), bare, opened]


def show(column: int, value: float) -> str:
    return "" if np.isnan(value) else f"{value:.0%}" if column == KEPT else f"{value:.3f}"


def main() -> None:
    warnings.filterwarnings("ignore", "The grid moves")  # the ramps lie anywhere, on purpose
    RUNS.mkdir(parents=True, exist_ok=True)
    for seed in map(int, sys.argv[1:]):
        print(seed, *(f"{x:.3f}" for x in figures(seed)), flush=True)
    if sys.argv[1:]:
        return
    found = np.array([figures(seed) for seed in SEEDS])
    worst = np.nanmax(found, axis=0)
    worst[KEPT] = np.nanmin(found[:, KEPT])
    names = [*(describe(seed)[0] for seed in SEEDS), "**median**", "**worst**"]
    rows = [
        [name, *starmap(show, enumerate(own))]
        for name, own in zip(names, [*found, np.nanmedian(found, axis=0), worst], strict=True)
    ]
    header = ["seed, length, demand", "told MPC", "agent", "share of MPC's saving"]
    header += ["agent, on its worst true road", "agent, shield off", "open, shield on"]
    used = [usage(RUNS / f"corridor-{seed}") for seed in SEEDS]
    print({key: max(one[key] for one in used) for key in used[0]})
    publish("explanations/results.md", "robust", table(header, rows))


if __name__ == "__main__":
    main()
