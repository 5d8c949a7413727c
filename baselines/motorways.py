"""Write the comparisons on Merge, Beltway and Interchange. Run agents.py first."""

import numpy as np

import lwr_gym
from baselines.agents import trained, variant
from baselines.board import AGENT, SHIELD, Entrant, Scores, bounds, entrants, scores
from baselines.leaderboard import PAGE, cost, costs, interval, page_of
from benchmarks.publish import MOTORWAY_TASKS, publish, table
from lwr_gym.stored.run_folder import RunFolder

RULES = ("ALINEA", "HERO", "MTFC", "ALINEA + MTFC")


def ratios() -> None:
    rows = []
    for task in MOTORWAY_TASKS:
        on = costs(task)
        rule = min((name for name in RULES if name in on), key=lambda name: on[name].mean())
        today = cost(task, scores(task, Entrant("open"), None))
        rivals = (today, on["open"], on[rule], on["MPC"], bounds(task))
        cells = [interval(on[AGENT], rival) for rival in rivals]
        cells[2] += f", {rule}"
        rows.append([task, *cells])
    header = ["task", "÷ open, shield off", "÷ open", "÷ the best rule", "÷ MPC", "÷ lower bound"]
    publish(PAGE, "motorway-ratios", table(header, rows))


def merge_controls() -> None:
    """Each agent plays on the road that it was trained on, which lacks the other control."""
    task, rows = "Merge", []
    for name, folder, rule in (
        ("the meter alone", variant(task, "meter"), "ALINEA"),
        ("the sign alone", variant(task, "sign"), "MTFC"),
        ("both", trained(task), "ALINEA + MTFC"),
    ):
        road = RunFolder(folder).read_run().scenario
        if not np.allclose(lwr_gym.lower_bound(road, episodes=2), bounds(task)[:2], rtol=1e-3):
            raise RuntimeError(f"{name} has another lower bound than the task")
        on, off = (lwr_gym.rollout(folder, shield=shield).scores for shield in (SHIELD, None))
        ruled = scores(task, entrants(task)[rule], None)
        rows.append([name, *_scored(task, on), *_scored(task, off)])
        rows[-1] += [interval(off["time_cost"], bounds(task)), rule, *_scored(task, ruled)]
    header = ["controls", "`apg`, shield on", "unsafe episodes", "shield off", "unsafe episodes"]
    header += ["shield off ÷ lower bound", "rule", "shield off", "unsafe episodes"]
    publish(page_of(task), "merge-controls", table(header, rows))


def shield_price() -> None:
    rows = []
    for task in ("Beltway", "Interchange"):
        policies = {name: entrants(task)[name] for name in ("MPC", AGENT)}
        policies["`apg` that ignores B"] = Entrant(variant(task, "heedless"))
        for name, entrant in policies.items():
            on, off = scores(task, entrant), scores(task, entrant, None)
            price = interval(cost(task, on), cost(task, off))
            rows.append([task, name, *_scored(task, off), price])
    header = ["task", "policy", "time cost, shield off", "unsafe episodes", "shield on ÷ off"]
    publish(PAGE, "shield-price", table(header, rows))


def _scored(task: str, row: Scores) -> list[str]:
    return [f"{cost(task, row).mean():,.0f}", f"{row['violating_episodes'].mean():.0%}"]


if __name__ == "__main__":
    ratios()
    merge_controls()
    shield_price()
