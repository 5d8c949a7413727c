"""Tune each baseline for each task, behind the predictive shield, into lwr_gym/policies/tuned.json.

The seeds are those that validate training, apart from the test seeds.
"""

import itertools
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from typing import Any

import numpy as np
from publish import LEARNING_TASKS, PAPER_TASKS, ROOT, env_id
from scipy.optimize import differential_evolution

from lwr_gym.envs.tasks import make_scenario
from lwr_gym.evaluation.episodes import run_episodes
from lwr_gym.files import json_bytes, write_atomically
from lwr_gym.training.request import VALIDATION_SEED

Options = dict[str, Any]
EPISODES, MPC_EPISODES = 48, 8


def tune(task: str) -> dict[str, Options]:
    scenario = make_scenario(env_id(task), shield="predictive")

    def scorer(policy: str, episodes: int) -> Callable[[Options], float]:
        seeds = range(VALIDATION_SEED, VALIDATION_SEED + (episodes if scenario.varying else 1))
        return lambda options: run_episodes(
            policy, scenario, seeds, options | {"tuned": False}
        ).summary()["integral_V"]

    densities = np.linspace(*scenario.effective_range(scenario.controlled[0]), 101).round(4)
    gains = [0.03, 0.1, 0.3, 0.5, 1, 2, 4, 8, 16, 64, 256]
    pairs = [{"alpha": alpha, "beta": beta} for alpha, beta in itertools.product(gains, gains)]
    plans = [
        {"lookahead": round(crossings * scenario.crossing_steps), "penalty": penalty}
        for crossings, penalty in itertools.product([1.5, 3, 4.5], [1e3, 3e4])
    ]

    def alinea(point: np.ndarray) -> Options:
        values = [10 ** point[0], 10 ** point[1], point[2], point[3]]
        rounded = [float(f"{value:.3g}") for value in values]
        return dict(zip(("kp", "ki", "setpoint", "position"), rounded, strict=True))

    score_alinea = scorer("alinea", EPISODES)
    search = differential_evolution(
        lambda point: score_alinea(alinea(point)),
        [(-2, 1), (-3, 0), (scenario.u_star - 0.2, scenario.u_star + 0.2), scenario.domain],
        popsize=5,
        maxiter=16,
        tol=1e-4,
        polish=False,
        seed=0,
    )
    tuned = {
        "constant": min(
            ({"density": float(d)} for d in densities), key=scorer("constant", EPISODES)
        ),
        "paper": min(pairs, key=scorer("paper", EPISODES)),
        "alinea": alinea(search.x),
        "mpc": min(plans, key=scorer("mpc", MPC_EPISODES)),
    }
    print(task, tuned, flush=True)
    return tuned


if __name__ == "__main__":
    tasks = (*LEARNING_TASKS, *PAPER_TASKS)
    with ProcessPoolExecutor() as pool:
        results = dict(zip(map(env_id, tasks), pool.map(tune, tasks), strict=True))
    write_atomically(ROOT / "lwr_gym" / "policies" / "tuned.json", json_bytes(results))
