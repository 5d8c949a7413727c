"""`train --robust` on random corridors, scored on true roads that differ from its model.

The corridors are those of unseen_roads.py. Arguments are other seeds, whose rows are only printed:
choose a default on those from 100 on. What is finished is kept in runs/robust.
"""

import json
import shlex
import sys
import warnings
from typing import Any

import numpy as np

import lwr_gym
from baselines.agents import train_timed, usage
from baselines.told import told, truth_of
from baselines.unseen_roads import ROADS, describe, drawn
from benchmarks.publish import ROOT, publish, table
from lwr_gym.stored.run_folder import RunFolder

RUNS = ROOT / "runs" / "robust"
TRUE_ROADS, REFINE = 6, 2
SPEED, CAPACITY, DROP = (0.9, 1.1), (0.92, 1.08), (0.5, 1.3)  # as factors on the model's


def costs(seed: int) -> np.ndarray:
    """By true road: of open meters, the told MPC, and the agent behind the shield and without."""
    folder = RUNS / f"corridor-{seed}"
    train_timed([(folder, f"--robust --env {shlex.quote(str(drawn(seed)))}")])
    stored = RUNS / f"costs-{seed}.json"
    if not stored.exists():
        model, rows = RunFolder(folder).read_run().scenario, []
        least, most = np.transpose([SPEED, CAPACITY, DROP])
        factors = np.random.default_rng([seed, 32]).uniform(least, most, (TRUE_ROADS, 3))
        for episode, (speed, capacity, drop) in enumerate(factors):
            truth = truth_of(
                model, REFINE, speed, capacity / speed, drop * model.bottlenecks[0].drop
            )
            same: dict[str, Any] = {"episodes": 1, "seed": episode, "progress": False}
            opened, shielded, bare = (
                lwr_gym.rollout(policy, model, truth=truth, shield=shield, **same).scores
                for policy, shield in (("open", None), (folder, "predictive"), (folder, None))
            )
            planned = told(model.override(shield=None), truth, episode, {})
            rows.append([own["time_cost"][0] for own in (opened, planned, shielded, bare)])
        stored.write_text(json.dumps(rows))
    return np.array(json.loads(stored.read_text()))


def figures(seed: int) -> list[float]:
    own = costs(seed)
    planned, shielded, bare = own[:, 1:].sum(axis=0) / own[:, 0].sum()
    worst = (own[:, 2] / own[:, 0]).max()
    return [planned, shielded, (1 - shielded) / (1 - planned), worst, bare]


def main() -> None:
    warnings.filterwarnings("ignore", "The grid moves")  # the ramps lie anywhere, on purpose
    RUNS.mkdir(parents=True, exist_ok=True)
    for seed in map(int, sys.argv[1:]):
        print(seed, *(f"{x:.3f}" for x in figures(seed)), flush=True)
    if sys.argv[1:]:
        return
    found = np.array([figures(seed) for seed in range(ROADS)])
    worst = np.where(np.arange(found.shape[1]) == 2, found.min(axis=0), found.max(axis=0))
    names = [*(describe(seed)[0] for seed in range(ROADS)), "**median**", "**worst**"]
    rows = [
        [name, *(f"{x:.0%}" if at == 2 else f"{x:.3f}" for at, x in enumerate(own))]
        for name, own in zip(names, [*found, np.median(found, axis=0), worst], strict=True)
    ]
    header = ["seed, length, demand", "told MPC ÷ open", "agent ÷ open", "saving kept"]
    header += ["agent ÷ open, on its worst true road", "agent without the shield ÷ open"]
    used = [usage(RUNS / f"corridor-{seed}") for seed in range(ROADS)]
    print({key: max(one[key] for one in used) for key in used[0]})
    publish("explanations/results.md", "robust", table(header, rows))


if __name__ == "__main__":
    main()
