"""Controllers on Corridor under an agency's rules, and the default agent trained under them.

Arguments are scenario files with rules, whose delays are only printed. What is finished is kept
in runs/ruled.
"""

import shlex
import sys
from dataclasses import replace
from pathlib import Path
from typing import Any

import lwr_gym
from baselines.agents import train_timed
from baselines.told import truth_of
from benchmarks.publish import ROOT, env_id, publish, table
from lwr_gym.envs.tasks import make_scenario

RUNS = ROOT / "runs" / "ruled"
EPISODES, FEWER = 50, 12  # the second on true roads that differ from the model
WAIT: dict[str, Any] = {"max_wait": 4 / 60}
RULES = {"4 min": WAIT, "all rules": WAIT | {"max_queue": 100, "min_rate": 240, "max_rate": 900}}


def ratios(policies: list[Any], road: Any, episodes: int, **keywords: Any) -> list[float]:
    today, *costs = (
        lwr_gym.rollout(policy, road, episodes=episodes, shield=None, **keywords).summary()
        for policy in ("open", *policies)
    )
    return [cost["time_cost"] / today["time_cost"] for cost in costs]


def rows_under(name: str) -> list[list[str]]:
    plain = make_scenario(env_id("Corridor"))
    ramps = [replace(ramp, **RULES[name]) for ramp in plain.on_ramps] + plain.off_ramps
    road, folder = plain.override(ramps=ramps), RUNS / name.replace(" ", "-")
    train_timed([(folder, f"--env {env_id('Corridor')} --set {shlex.quote(f'ramps={ramps!r}')}")])
    options = lwr_gym.tune("alinea", road, shield=None)
    alinea = "alinea:" + ",".join(f"{key}={value}" for key, value in options.items())
    # A max_rate gives the shipped agent's actions another meaning.
    policies = [folder, "mpc", alinea, *["trained"] * ("max_rate" not in RULES[name])]
    truths = {
        "its model": None,
        "cells four times as fine": {"cells": 4 * road.cells},
        "5% less capacity": truth_of(road, 1, 1.0, 0.95, road.bottlenecks[0].drop),
    }
    rows = []
    for case, truth in truths.items():
        found = ratios(policies, road, FEWER if truth else EPISODES, truth=truth)
        rows.append([name, case, *(f"{ratio:.3f}" for ratio in found), ""][:6])
    return rows


def main() -> None:
    RUNS.mkdir(parents=True, exist_ok=True)
    for file in sys.argv[1:]:
        folder = RUNS / Path(file).stem
        train_timed([(folder, f"--env {shlex.quote(file)}")])
        print(lwr_gym.evaluate([folder, "mpc", "open"], file, episodes=FEWER, shield=None))
    if not sys.argv[1:]:
        header = ["rules", "true road", "default agent", "MPC", "tuned ALINEA"]
        rows = [row for name in RULES for row in rows_under(name)]
        text = f"{EPISODES} test episodes on the model, and {FEWER} on the others."
        text = f"{table([*header, 'agent trained without rules'], rows)}\n\n{text}"
        publish("explanations/rules.md", "controllers", text)


if __name__ == "__main__":
    main()
