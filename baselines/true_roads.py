"""Write what the methods save on roads that differ from their model. Arguments name sections.

It needs the tuned options, the shipped agents, and the runs of PPO that agents.py trains.
"""

import sys
from typing import Any

import numpy as np

from baselines.agents import trained
from baselines.board import AGENT, SHIELD, TOLD, Entrant, entrants, scores
from baselines.leaderboard import PAGE, interval, page_of, task_table
from baselines.motorways import RULES
from benchmarks.publish import UNKNOWN_TASKS, env_id, publish, table
from lwr_gym import Uncertainty, checks
from lwr_gym.envs.tasks import make_scenario
from lwr_gym.policies.loading.baselines import tuning

REFINEMENTS, GRID_EPISODES = (1, 2, 4, 8), 16
BEST_RULES = {"Corridor": "HERO", "Merge": "ALINEA + MTFC"}  # on the nominal roads
OPEN = Entrant("open")


def cost(task: str, entrant: Entrant, shield: str | None = SHIELD, **keywords: Any) -> np.ndarray:
    return scores(task, entrant, shield, **keywords)["time_cost"]


def grids() -> None:
    rows = []
    for task, rule in BEST_RULES.items():
        names = ("open", AGENT, "MPC", rule, "ALINEA")
        means = np.empty((len(names), len(REFINEMENTS)))
        for row, column in np.ndindex(means.shape):
            finer = Uncertainty(refine=REFINEMENTS[column]) if column else None
            entrant = entrants(task)[names[row]]
            own = cost(task, entrant, None, episodes=GRID_EPISODES, uncertainty=finer)
            means[row, column] = own.mean()
        rows.append([task, "open, in veh·h", *(f"{mean:,.0f}" for mean in means[0])])
        for name, ratios in zip(names[1:], means[1:] / means[0], strict=True):
            rows.append(["", f"{name} ÷ open", *(f"{ratio:.3f}" for ratio in ratios)])
    header = ["task", "time cost", *(f"{500 / refine:g} m cells" for refine in REFINEMENTS)]
    publish(PAGE, "grids", table(header, rows))


def gallery() -> None:
    for task in UNKNOWN_TASKS:
        publish(page_of(task), task.lower(), task_table(task))


def _as_on_the_model(task: str, name: str) -> Entrant:
    """With the weights or the options that it has on a nominal task."""
    source = entrants(task)[name].source
    if name == AGENT:
        return Entrant(trained(task))
    return Entrant(source, tuning(str(source), make_scenario(env_id(task)), {})[0])


def headline() -> None:
    columns = []
    for known, rule in BEST_RULES.items():
        task, names = f"{known}Uncertain", (AGENT, "MPC", rule)
        nominal = [cost(known, entrants(known)[name]) for name in names]
        # An agent without memory does better on the shield's estimate than on raw readings.
        kept = [cost(task, _as_on_the_model(known, AGENT), observe_readings=False)]
        kept += [cost(task, _as_on_the_model(known, name)) for name in names[1:]]
        fitted = [cost(task, entrants(task)[name]) for name in names]
        for own, road in ((nominal, known), (kept, task), (fitted, task)):
            today = cost(road, OPEN, None).mean()
            columns.append([f"{each.mean() / today:.3f}" for each in own])
    header = ["task", "method", "on the model", "on roads that differ", "and made for those"]
    rows = [
        [known * (row == 0), name, *(own[row] for own in columns[3 * index : 3 * index + 3])]
        for index, (known, rule) in enumerate(BEST_RULES.items())
        for row, name in enumerate(("agent", "MPC", rule))
    ]
    publish(PAGE, "differing", table(header, rows))


def rivals() -> None:
    columns = []
    for task in UNKNOWN_TASKS:
        known = task.removesuffix("Uncertain")
        own = {name: cost(task, entrant) for name, entrant in entrants(task).items()}
        rule = min((name for name in RULES if name in own), key=lambda name: own[name].mean())
        cells = {"open, shield off": interval(own[AGENT], cost(task, OPEN, None))}
        cells["the best rule"] = f"{interval(own[AGENT], own[rule])}, {rule}"
        cells |= {n: interval(own[AGENT], own[n]) for n in ("MPC", "adaptive MPC", TOLD, "PPO")}
        at_home = (cost(known, Entrant(trained(each))) for each in (task, known))
        cells["the nominal agent, both on the nominal road"] = interval(*at_home)
        columns.append(cells)
    rows = [[name, *(cells[name] for cells in columns)] for name in columns[0]]
    publish(PAGE, "rivals", table(["the shipped agent ÷", *UNKNOWN_TASKS], rows))


SECTIONS = {section.__name__: section for section in (grids, gallery, headline, rivals)}

if __name__ == "__main__":
    for section in [checks.choice("section", s, SECTIONS) for s in sys.argv[1:]] or SECTIONS:
        SECTIONS[section]()
