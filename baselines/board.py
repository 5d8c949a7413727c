"""The leaderboard's per-episode scores, each computed once and kept in runs/leaderboard/scores.

A stored entry is used again while the scenario, the tuned options and an agent's weights are the
same. After a change to the code, remove that folder.
"""

import hashlib
import io
import json
import statistics
from collections.abc import Callable, Sequence
from functools import cache
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from baselines.agents import run_folders
from baselines.corridor_bound import stored_bounds
from baselines.told import told_the_draws
from benchmarks.publish import MOTORWAY_TASKS, PAPER_TASKS, ROOT, TIGHT_TASKS, UNKNOWN_TASKS, env_id
from lwr_gym import Scenario, lower_bound
from lwr_gym.envs.tasks import make_scenario
from lwr_gym.evaluation.comparison import TEST_EPISODES
from lwr_gym.evaluation.episodes import run_episodes
from lwr_gym.files import write_atomically
from lwr_gym.policies.loading.agents import trained_agent
from lwr_gym.policies.loading.baselines import tuning
from lwr_gym.stored.values import to_json

STORE = ROOT / "runs" / "leaderboard" / "scores"
AGENT, SHIELD = "shipped agent", "predictive"
TOLD = "MPC, told the draw"
TIMED_TASKS = ("Corridor", *MOTORWAY_TASKS)  # whose cost is the time cost
TIGHT_MOTORWAYS = [task for task in TIGHT_TASKS if task.removesuffix("Tight") in TIMED_TASKS]
Scores = dict[str, np.ndarray]  # each over the episodes


class Entrant(NamedTuple):
    source: str | Path
    options: dict[str, Any] = {}  # noqa: RUF012


def entrants(task: str) -> dict[str, Entrant]:
    rows = {
        AGENT: Entrant("trained"),
        "MPC": Entrant("mpc"),
        "ALINEA": Entrant("alinea"),
        "constant": Entrant("constant"),
        "paper, tuned": Entrant("paper", {"tuned": True}),
        "paper": Entrant("paper"),
        "random": Entrant("random"),
        "PPO": Entrant(run_folders(task)[0]),
    }
    if task in UNKNOWN_TASKS:
        rows = entrants(known := task.removesuffix("Uncertain")) | {"PPO": rows["PPO"]}
        rows.pop("paper", None)
        options = tuning("mpc", make_scenario(env_id(known)), {})[0]
        adaptive = Entrant("mpc", {"adaptive": True})
        return rows | {"adaptive MPC": adaptive, TOLD: Entrant(TOLD, options)}
    if task in TIGHT_TASKS:  # safe_rl.py has their PPO
        rows = entrants(task.removesuffix("Tight"))
        rows["open"] = Entrant("open")  # the suite's zero
        return {name: row for name, row in rows.items() if name not in ("PPO", "paper")}
    if task in PAPER_TASKS:
        del rows[AGENT]
    if task in TIMED_TASKS:
        rows |= {"HERO": Entrant("hero"), "open": Entrant("open")}
    if task in MOTORWAY_TASKS:
        del rows["paper"]
    if task == "Merge":  # with one ramp, HERO has nothing to coordinate
        del rows["HERO"]
        rows |= {"MTFC": Entrant("mtfc"), "ALINEA + MTFC": Entrant("alinea+mtfc")}
    return rows


def seeds(task: str) -> range:
    return range(1 if task in PAPER_TASKS else TEST_EPISODES)  # an example has no randomness


def _identity(entrant: Entrant, scenario: Scenario) -> list[Any]:
    source, options = entrant
    if source == "trained":
        source = trained_agent(scenario)[1]
    if isinstance(source, Path):
        return [hashlib.sha256((source / "policy.npz").read_bytes()).hexdigest()]
    if source == TOLD:
        return [source, options]
    return [source, (tuning(source, scenario, options)[0] or {}) | options, "tuned" in options]


def _stored(task: str, key: list[Any], compute: Callable[[], Scores]) -> Scores:
    path = STORE / f"{task}-{hashlib.sha256(json.dumps(key).encode()).hexdigest()[:16]}.npz"
    if not path.exists():
        content = io.BytesIO()
        np.savez_compressed(content, allow_pickle=False, **compute())
        write_atomically(path, content.getvalue())
    with np.load(path) as arrays:
        return dict(arrays)


def scores(
    task: str,
    entrant: Entrant,
    shield: str | None = SHIELD,
    *,
    episodes: int | None = None,
    **keywords: Any,
) -> Scores:
    scenario = make_scenario(env_id(task), shield=shield, **keywords)

    def play(chosen: Sequence[int]) -> Scores:
        print("scoring", task, *entrant, shield, flush=True)
        if entrant.source == TOLD:
            return told_the_draws(scenario, chosen, entrant.options)
        return run_episodes(entrant.source, scenario, chosen, entrant.options).scores

    def compute() -> Scores:
        if shield or entrant.source not in ("mpc", TOLD) or scenario.shield_margin or episodes:
            return play(seeds(task)[:episodes])
        # MPC is slow, and an episode in which the shield never acted is the same without it.
        own = scores(task, entrant, **keywords)
        if changed := np.flatnonzero(own["intervention_rate"]).tolist():
            for key, values in play(changed).items():
                own[key][changed] = values
        return own

    return _stored(task, [to_json(scenario), _identity(entrant, scenario), episodes], compute)


@cache
def bounds(task: str) -> np.ndarray:
    """The lower bound on each episode's time cost. On a tight task, on that of a safe one."""
    if task == "Corridor":
        return stored_bounds()
    scenario = make_scenario(env_id(task))
    key, safe = ["bound", to_json(scenario)], task in TIGHT_TASKS
    return _stored(task, key, lambda: {"time_cost": lower_bound(scenario, safe=safe)})["time_cost"]


def latency(task: str, entrant: Entrant) -> float:
    """Seconds per decision for one road, which is what a controller in the field would see."""
    scenario = make_scenario(env_id(task), shield=SHIELD)

    def compute() -> Scores:
        runs = (
            run_episodes(entrant.source, scenario, [s], entrant.options) for s in seeds(task)[:3]
        )
        seconds = statistics.median(run.summary()["seconds_per_decision"] for run in runs)
        return {"seconds": np.array(seconds)}

    key = ["latency", to_json(scenario), _identity(entrant, scenario)]
    return float(_stored(task, key, compute)["seconds"])
