"""Play the baselines on the suites, and store their scores in the package. Arguments name suites;
the default is all.

Raise VERSION if that changes a released score: every normalised score moves with it.
"""

import json
import sys
from typing import Any

import numpy as np

from benchmarks.publish import publish, table
from lwr_gym import checks, rollout
from lwr_gym.evaluation.scoring.scores import figure, main_score, share
from lwr_gym.evaluation.suites import definitions
from lwr_gym.evaluation.suites.definitions import DEFINITIONS, SHIELD, STORED, Task
from lwr_gym.files import write_atomically
from lwr_gym.text import significant

VERSION = 1
# For the roads with a sign. The others have "alinea".
RULES = {"MergeTight": "alinea+mtfc", "MergeUncertain": "alinea+mtfc"}


def policies(suite: str, task: Task) -> dict[str, str]:
    """Every task of a suite has the same labels."""
    return ({} if suite == "paper" else {"shipped agent": "trained"}) | {
        "MPC": "mpc:adaptive=true" if task.truth else "mpc",
        "feedback rule": RULES.get(task.name, "alinea"),
        "paper, tuned": "paper:tuned=true",
        "constant": "constant",
        "open": "open",
    }


def play(policy: str, task: Task, episodes: int) -> dict[str, Any]:
    print("scoring", task.name, policy, flush=True)
    run = rollout(policy, task.env, episodes=episodes, shield=SHIELD, **task.keywords)
    for said in run.notes:
        elsewhere = said["kind"] == "other_scenario" and "u_bar" in said["keywords"]
        if said["kind"] == "untuned" or elsewhere:
            raise RuntimeError(f"{policy} on {task.name}: {said['text']}")
    return {
        "policy": policy,
        "costs": [significant(cost, 7) for cost in run.scores[main_score(run.scenario)]],
        "unsafe_seeds": np.flatnonzero(run.scores["violating_episodes"]).tolist(),
    }


def store(task: Task, scores: dict[str, Any]) -> None:
    """With a line for each baseline."""
    tasks = json.loads(STORED.read_text("utf-8"))["tasks"] if STORED.exists() else {}
    blocks = (
        f'  "{name}": {{\n'
        + ",\n".join(f'   "{label}": {json.dumps(own)}' for label, own in each.items())
        + "\n  }"
        for name, each in (tasks | {task.name: scores}).items()
    )
    text = f'{{\n "version": {VERSION},\n "tasks": {{\n' + ",\n".join(blocks) + "\n }\n}\n"
    write_atomically(STORED, text.encode())


def publish_scales() -> None:
    rows = []
    for name, suite in DEFINITIONS.items():
        for task in (task for task in suite.tasks if task.name in definitions.stored()["tasks"]):
            each = definitions.baselines_on(task)
            best = definitions.best_of(each)
            ends = (
                f"{figure(each[label].costs.mean())} ({share(each[label].unsafe.mean())})"
                for label in ("open", best)
            )
            rows.append([name, task.name, *ends, f"`{each[best].runs[0]}`"])
    header = ["suite", "task", "cost at 0 (unsafe)", "cost at 1 (unsafe)", "the best baseline"]
    publish("reference/suites.md", "scales", table(header, rows))


if __name__ == "__main__":
    for name in [checks.choice("suite", word, DEFINITIONS) for word in sys.argv[1:]] or DEFINITIONS:
        episodes, tasks = DEFINITIONS[name]
        for task in tasks:
            each = policies(name, task).items()
            store(task, {label: play(policy, task, episodes) for label, policy in each})
    publish_scales()
