"""Policies made on the model, on SUMO: their costs on Corridor and Merge, and the capacity and the
drop that the cars produce there.

Each episode is kept in runs/sumo_corridors, so that more seeds can be added. After a change to the
code, the tuning or an agent, remove that folder.

Needs the sumo extra.
"""

import argparse
import io
from typing import Any

import numpy as np

import lwr_gym
from benchmarks.publish import ROOT, env_id, publish, table
from lwr_gym.arrays import Floats
from lwr_gym.envs.tasks import make_scenario
from lwr_gym.evaluation.scoring.statistics import estimate
from lwr_gym.files import write_atomically

STORE = ROOT / "runs" / "sumo_corridors"
TASKS = ("Corridor", "Merge")
PLANTS = {"lwr": "the model", "sumo": "SUMO"}
OPEN = "open, no shield"
POLICIES = {OPEN: "open", "ALINEA": "alinea", "MPC": "mpc", "shipped agent": "trained"}
SEEDS = 3
WINDOW = 10 / 60  # h, over which the highest flow is averaged
QUEUE_LENGTH, QUEUE_DENSITY = 1.5, 1.5  # km before the bottleneck, and a multiple of û
Episode = dict[str, Floats]


def episode(task: str, policy: str, plant: str, seed: int) -> Episode:
    path = STORE / f"{task}-{policy}-{plant}-{seed}.npz"
    if not path.exists():
        print("playing", path.stem, flush=True)
        shield = None if policy == POLICIES[OPEN] else "predictive"
        keywords: dict[str, Any] = {"plant": plant, "shield": shield, "progress": False}
        run = lwr_gym.rollout(policy, env_id(task), episodes=1, seed=seed, record=True, **keywords)
        content = io.BytesIO()
        kept = run.scores | {name: run.traces[name] for name in ("density", "queues", "outflow")}
        arrays = {name: values[0] for name, values in kept.items()}
        np.savez_compressed(content, allow_pickle=False, **arrays)
        write_atomically(path, content.getvalue())
    with np.load(path) as stored:
        return dict(stored)


def interval(values: Floats, style: str, relative_to: Floats | None = None) -> str:
    mean, low, high = estimate(values, relative_to)
    return f"{mean:{style}}" + ("" if low is None else f" [{low:{style}}, {high:{style}}]")


def costs(played: dict[str, dict[str, list[Episode]]]) -> str:
    def scores(name: str, plant: str, score: str = "time_cost") -> Floats:
        return np.array([each[score] for each in played[name][plant]])

    rows = []
    for name in played:
        row = [name]
        for plant in PLANTS:
            cost = scores(name, plant)
            ratio = "" if name == OPEN else interval(cost, ".2f", scores(OPEN, plant))
            row += [interval(cost, ",.0f"), ratio]
        unsafe = scores(name, "sumo", "violating_episodes")
        acts = "" if name == OPEN else f"{scores(name, 'sumo', 'intervention_rate').mean():.0%}"
        rows.append([*row, acts, f"{unsafe.sum():.0f} of {len(unsafe)}"])
    header = [text for on in PLANTS.values() for text in (f"time cost on {on}", "÷ open")]
    return table(["policy", *header, "shield acts", "unsafe episodes"], rows)


def bottleneck(task: str, played: dict[str, list[Episode]]) -> str:
    """What passes the bottleneck is the outflow, since no ramp follows it."""
    scenario = make_scenario(env_id(task))
    before = scenario.on_axis(scenario.bottlenecks[0].position) - scenario.centres
    near = (before > 0) & (before < QUEUE_LENGTH)
    steps, rows = round(WINDOW / scenario.control_interval), []
    for plant, episodes in played.items():
        flows = []
        for each in episodes:
            density = np.average(
                each["density"][:, near], axis=1, weights=scenario.cell_lanes[near]
            )
            queued = density > QUEUE_DENSITY * scenario.flux.critical_density
            if queued.sum() >= steps:
                highest = np.convolve(each["outflow"], np.ones(steps) / steps, "valid").max()
                flows.append([highest, each["outflow"][queued].mean()])
        highest, discharge = np.transpose(flows)
        drop = interval(highest - discharge, ".1%", highest)
        found = interval(highest, ",.0f"), interval(discharge, ",.0f"), drop
        rows.append([PLANTS[plant], *found, f"{len(flows)} of {len(episodes)}"])
    header = ["highest flow (veh/h)", "out of a queue (veh/h)", "drop", "episodes with a queue"]
    return table(["open, on", *header], rows)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--task", choices=TASKS, help="only this one")
    parser.add_argument("--seeds", type=int, default=SEEDS, help="test seeds, from 0")
    arguments = parser.parse_args()
    for task in [arguments.task] if arguments.task else TASKS:
        played = {
            name: {
                plant: [episode(task, policy, plant, seed) for seed in range(arguments.seeds)]
                for plant in PLANTS
            }
            for name, policy in POLICIES.items()
        }
        publish("sumo.md", f"{task.lower()}-costs", costs(played))
        publish("sumo.md", f"{task.lower()}-bottleneck", bottleneck(task, played[OPEN]))
