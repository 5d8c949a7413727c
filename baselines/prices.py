"""The price of safety on the tight tasks, and what it becomes on other roads.

It needs the unconstrained optima that safe_rl.py trains.
"""

from contextlib import closing
from functools import partial
from typing import Any

import numpy as np

from baselines.board import AGENT, Entrant, Scores, bounds, entrants, scores
from baselines.safe_rl import CHANGES, OPTIMUM, PAGE, changed_roads, cost_text, folders_of
from benchmarks.publish import TIGHT_TASKS, env_id, publish, table
from lwr_gym import Scenario, rollout
from lwr_gym.envs.tasks import make_scenario
from lwr_gym.envs.vector import LWRVectorEnv
from lwr_gym.evaluation.scoring.scores import main_score
from lwr_gym.evaluation.scoring.statistics import estimate
from lwr_gym.planning.planner import Planner
from lwr_gym.policies.loading.baselines import tuning
from lwr_gym.scenario.lowering import reference_cost

FEW = 8  # episodes, for what is slow


def _price(safe: Any, free: Any) -> str:
    return "{:.1%} [{:.1%}, {:.1%}]".format(*np.array(estimate(safe, free)) - 1)


def optimum(task: str) -> Scores:
    """The best of the five runs."""
    runs = [scores(task, Entrant(folder), None) for folder in folders_of(task, OPTIMUM)]
    return min(runs, key=lambda run: run[main_score(make_scenario(env_id(task)))].mean())


def price_row(task: str) -> list[str]:
    road, free = make_scenario(env_id(task)), optimum(task)
    cost, show = main_score(road), partial(cost_text, road)
    played = {
        (name, shield): scores(task, entrants(task)[name], shield)
        for name in (AGENT, "MPC")
        for shield in ("predictive", None)
    }
    safe = {key: run[cost] for key, run in played.items() if not run["violating_episodes"].any()}
    name, shield = best = min(safe, key=lambda key: safe[key].mean())
    proved = bounds(task).mean() / free[cost].mean() - 1 if cost == "time_cost" else 0.0
    return [
        task,
        f"{show(free[cost].mean())}, unsafe in {free['violating_episodes'].mean():.0%}",
        f"{show(safe[best].mean())}, {name}" + " behind the shield" * bool(shield),
        _price(safe[best], free[cost]),
        f"{proved:.1%}" if proved > 0 else "nothing",
        f"{played['MPC', 'predictive'][cost].mean() / played['MPC', None][cost].mean() - 1:z.1%}",
    ]


def with_foresight(road: Scenario) -> float:
    """The mean cost of plans for whole episodes, improved from the shipped agent's actions.

    They have no shield, and only a penalty for passing the bound, so they err on the cheap side.
    """
    played = rollout("trained", road, episodes=FEW, record=True)
    planner, costs = Planner(road, road.steps), []
    with closing(LWRVectorEnv(FEW, road)) as env:
        env.reset(seed=list(played.seeds))
        state = env.roads.state
        for u, signals, applied in zip(
            state.u, state.signals, played.traces["applied"], strict=True
        ):
            inputs, plan = planner.forecast(signals, road.steps), applied.reshape(road.steps, -1)
            for _ in range(4):  # each start frees the controls that are open too wide
                plan = planner.improve(u, inputs, plan, 3000.0, 150)
            costs.append(planner.cost(u, inputs, plan, 0.0)[0])
    return float(np.mean(costs)) * reference_cost(road) * road.control_interval


def other_roads_row(task: str) -> list[str]:
    """MPC knows each of these roads, so it needs no training anew."""
    road = make_scenario(env_id(task))
    cost, options, cells = main_score(road), tuning("mpc", road, {})[0], [task]
    for keywords in ({}, *changed_roads(road)):
        safe, free = (
            scores(task, Entrant("mpc", options | own), None, episodes=FEW, **keywords)
            for own in ({}, {"penalty": 0.0})
        )
        unsafe = int(safe["violating_episodes"].sum())
        cells.append(
            f"{safe[cost].mean() / free[cost].mean() - 1:.0%}" + f", {unsafe} unsafe" * bool(unsafe)
        )
        if not keywords:
            cells.append(f"{with_foresight(road) / free[cost].mean() - 1:.0%}")
    return cells


def main() -> None:
    header = ["task", "best unconstrained cost", "best safe cost", "price of safety"]
    header += ["proved", "the shield adds to MPC"]
    publish(PAGE, "prices", table(header, map(price_row, TIGHT_TASKS)))
    header = ["task", "as it is", "if the safe plan knew the whole episode", *CHANGES]
    publish(PAGE, "other-roads", table(header, map(other_roads_row, TIGHT_TASKS)))


if __name__ == "__main__":
    main()
