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

from lwr_gym import Scenario
from lwr_gym.envs.tasks import make_scenario
from lwr_gym.evaluation.episodes import run_episodes
from lwr_gym.files import json_bytes, write_atomically
from lwr_gym.training.request import VALIDATION_SEED

Options = dict[str, Any]
EPISODES, SCREENING_EPISODES, MPC_EPISODES = 48, 16, 8


def scorer(scenario: Scenario, policy: str, episodes: int) -> Callable[[Options], float]:
    seeds = range(VALIDATION_SEED, VALIDATION_SEED + (episodes if scenario.varying else 1))

    def score(options: Options) -> float:
        played = run_episodes(policy, scenario, seeds, options | {"tuned": False})
        return played.summary()["integral_V"]

    return score


def tune_alinea(scenario: Scenario) -> Options:
    """The score is sharp in the detector's place, so each place gets a search of its own."""

    def search(position: float, episodes: int, generations: int) -> tuple[float, Options]:
        def options(point: np.ndarray) -> Options:
            values = {"kp": 10 ** point[0], "ki": 10 ** point[1], "setpoint": point[2]}
            return {k: float(f"{v:.3g}") for k, v in (values | {"position": position}).items()}

        score = scorer(scenario, "alinea", episodes)
        found = differential_evolution(
            lambda point: score(options(point)),
            [(-2.5, 0.5), (-4, 0), (scenario.u_star - 0.2, scenario.u_star + 0.2)],
            popsize=5,
            maxiter=generations,
            tol=1e-4,
            polish=False,
            seed=0,
        )
        return found.fun, options(found.x)

    places = [
        scenario.domain[0] + share * scenario.length
        for share in (0.005, 0.105, 0.505, 0.895, 0.995)
    ]
    places += [ramp.position + n * scenario.dx for ramp in scenario.ramps for n in (-0.5, 0.5)]
    best = min(places, key=lambda place: search(place, SCREENING_EPISODES, 8)[0])
    return search(best, EPISODES, 20)[1]


def tune(task: str) -> dict[str, Options]:
    scenario = make_scenario(env_id(task), shield="predictive")
    densities = np.linspace(*scenario.effective_range(scenario.controlled[0]), 101).round(4)
    constants = [{"density": density} for density in densities.tolist()]
    gains = [0.01, 0.03, 0.1, 0.3, 0.5, 1, 2, 4, 8, 16, 64, 256]
    pairs = [{"alpha": alpha, "beta": beta} for alpha, beta in itertools.product(gains, gains)]
    plans = [
        {"lookahead": round(crossings * scenario.crossing_steps), "penalty": penalty}
        for crossings, penalty in itertools.product([1.5, 3, 4.5], [1e3, 3e4])
    ]
    tuned = {
        "constant": min(constants, key=scorer(scenario, "constant", EPISODES)),
        "paper": min(pairs, key=scorer(scenario, "paper", EPISODES)),
        "alinea": tune_alinea(scenario),
        "mpc": min(plans, key=scorer(scenario, "mpc", MPC_EPISODES)),
    }
    print(task, tuned, flush=True)
    return tuned


if __name__ == "__main__":
    tasks = (*LEARNING_TASKS, *PAPER_TASKS)
    with ProcessPoolExecutor() as pool:
        results = dict(zip(map(env_id, tasks), pool.map(tune, tasks), strict=True))
    write_atomically(ROOT / "lwr_gym" / "policies" / "tuned.json", json_bytes(results))
