"""Policies made on the model, on SUMO: their costs on Corridor and Merge, and the capacity and the
drop that the cars produce there, with the default drivers and with fitted ones.

Each episode is kept in runs/sumo_corridors, so that more seeds can be added. After a change to the
code, the tuning or an agent, remove that folder.

Needs the sumo extra.
"""

import io
from typing import Any

import numpy as np

import lwr_gym
from benchmarks.publish import ROOT, env_id, parser_of, publish, table
from lwr_gym.arrays import Floats
from lwr_gym.envs.tasks import make_scenario
from lwr_gym.evaluation.scoring.statistics import estimate
from lwr_gym.files import write_atomically
from lwr_gym.policies.loading.agents import trained_agent

STORE = ROOT / "runs" / "sumo_corridors"
SEEDS = {"Corridor": 4, "Merge": 3}
FITTED_SEEDS = 10  # from 1, since seed 0 served to check the drop on the whole road
NAMES = {"lwr": "the model", "sumo": "SUMO", "fitted": "fitted drivers"}
PLANTS: dict[str, dict[str, Any]] = {
    "lwr": {"plant": "lwr"},
    "sumo": {"plant": "sumo"},
    "fitted": {"plant": "sumo", "drivers": "fitted"},
}
OPEN, ROBUST = "open, no shield", "robust"  # the agent of the uncertain task, on its noisy sensors
POLICIES = {OPEN: "open", "ALINEA": "alinea", "MPC": "mpc", "shipped agent": "trained"}
TRACES = ("density", "queues", "outflow")
WINDOW = 10 / 60  # h, over which the highest flow is averaged
QUEUE_LENGTH, QUEUE_DENSITY = 1.5, 1.5  # km before the bottleneck, and a multiple of û
Episode = dict[str, Floats]
Played = dict[str, dict[str, list[Episode]]]  # by policy, plant and seed


def episode(task: str, policy: str, plant: str, seed: int) -> Episode:
    path = STORE / f"{task}-{policy}-{plant}-{seed}.npz"
    if not path.exists():
        print("playing", path.stem, flush=True)
        shield = None if policy == POLICIES[OPEN] else "predictive"
        keywords = PLANTS[plant] | {"shield": shield, "progress": False}
        if policy == ROBUST:
            task, keywords = f"{task}Uncertain", keywords | {"uncertainty": None}
            policy = str(trained_agent(make_scenario(env_id(task)))[1])
        run = lwr_gym.rollout(policy, env_id(task), episodes=1, seed=seed, record=True, **keywords)
        content = io.BytesIO()
        kept = run.scores | {name: run.traces[name] for name in TRACES}
        arrays = {name: values[0] for name, values in kept.items()}
        np.savez_compressed(content, allow_pickle=False, **arrays)
        write_atomically(path, content.getvalue())
    with np.load(path) as stored:
        return dict(stored)


def interval(values: Floats, style: str, relative_to: Floats | None = None) -> str:
    mean, low, high = estimate(values, relative_to)
    if low is None or f"{low:{style}}" == f"{high:{style}}":
        return f"{mean:{style}}"
    return f"{mean:{style}} [{low:{style}}, {high:{style}}]"


def costs(played: Played) -> str:
    def scores(name: str, plant: str, score: str = "time_cost") -> Floats:
        return np.array([each[score] for each in played[name][plant]])

    rows = []
    for name in played:
        row = [name]
        for plant in played[OPEN]:
            cost = scores(name, plant)
            ratio = "" if name == OPEN else interval(cost, ".2f", scores(OPEN, plant))
            row += [interval(cost, ",.0f"), ratio]
        unsafe = scores(name, "sumo", "violating_episodes")
        acts = "" if name == OPEN else f"{scores(name, 'sumo', 'intervention_rate').mean():.0%}"
        rows.append([*row, acts, f"{unsafe.sum():.0f} of {len(unsafe)}"])
    header = [text for on in ("the model", "SUMO") for text in (f"time cost on {on}", "÷ open")]
    return table(["policy", *header, "shield acts", "unsafe episodes"], rows)


def bottleneck(task: str, played: Played) -> str:
    """What passes the bottleneck is the outflow, since no ramp follows it."""
    scenario = make_scenario(env_id(task))
    before = scenario.on_axis(scenario.bottlenecks[0].position) - scenario.centres
    lanes = scenario.cell_lanes * ((before > 0) & (before < QUEUE_LENGTH))
    steps, rows = round(WINDOW / scenario.control_interval), []

    def highest(episode: Episode) -> float:
        return float(np.convolve(episode["outflow"], np.ones(steps) / steps, "valid").max())

    for plant in played[OPEN]:
        flows = []
        for seed, uncontrolled in enumerate(played[OPEN][plant]):
            density = np.average(uncontrolled["density"], axis=1, weights=lanes)
            queued = density > QUEUE_DENSITY * scenario.flux.critical_density
            if queued.sum() >= steps:
                capacity = max(highest(each[plant][seed]) for each in played.values())
                flows.append([capacity, uncontrolled["outflow"][queued].mean()])
        capacities, discharge = np.transpose(flows)
        found = interval(capacities, ",.0f"), interval(discharge, ",.0f")
        drop = interval(capacities - discharge, ".1%", capacities)
        rows.append([NAMES[plant], *found, drop, f"{len(flows)} of {len(played[OPEN][plant])}"])
    header = ["capacity (veh/h)", "out of a queue (veh/h)", "drop", "seeds with a queue"]
    return table(["the bottleneck on", *header], rows)


def robust_costs(played: Played) -> str:
    rows = []
    for plant in played[OPEN]:
        (uncontrolled, cost), unsafe, acts = (
            [np.array([each[score] for each in own[plant]]) for own in played.values()]
            for score in ("time_cost", "violating_episodes", "intervention_rate")
        )
        found = f"{uncontrolled.mean():,.0f}", f"{cost.mean():,.0f}"
        counts = " → ".join(f"{each.sum():.0f}" for each in unsafe)
        ratio = interval(cost, ".3f", uncontrolled)
        rows.append([NAMES[plant], len(cost), *found, ratio, f"{acts[1].mean():.0%}", counts])
    header = ["on", "seeds", "open, no shield", "robust agent", "÷ open", "shield acts"]
    return table([*header, "unsafe episodes: open → agent"], rows)


def play(task: str, policies: dict[str, str], cars: str, seeds: range) -> Played:
    return {
        name: {plant: [episode(task, policy, plant, k) for k in seeds] for plant in ("lwr", cars)}
        for name, policy in policies.items()
    }


if __name__ == "__main__":
    parser = parser_of(__doc__, ["fitted", "default"])
    parser.add_argument("--task", choices=SEEDS, help="only this one")
    parser.add_argument("--seeds", type=int, help="how many test seeds")
    arguments = parser.parse_args()
    for task in [arguments.task] if arguments.task else SEEDS:
        page, name = "explanations/sumo.md", task.lower()
        if "fitted" in arguments.only:
            seeds = range(1, 1 + (arguments.seeds or FITTED_SEEDS))
            played = play(task, {OPEN: "open", ROBUST: ROBUST}, "fitted", seeds)
            publish(page, f"{name}-robust", robust_costs(played))
            publish(page, f"{name}-fitted-bottleneck", bottleneck(task, played))
        if "default" in arguments.only:
            seeds = range(arguments.seeds or SEEDS[task])
            played = play(task, POLICIES, "sumo", seeds)
            publish(page, f"{name}-costs", costs(played))
            publish(page, f"{name}-bottleneck", bottleneck(task, played))
