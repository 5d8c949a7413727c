"""Write the tables of the gallery and of the results. Arguments name sections; the default is all.

It needs the runs that agents.py trains. "latency" times the policies and writes nothing: run it
first, on an idle machine.
"""

import re
import sys
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import NullLocator

from baselines.agents import PPO_TASKS, SHIELDS, run_folders, short_run, usage
from baselines.board import (
    AGENT,
    SHIELD,
    TIGHT_MOTORWAYS,
    TIMED_TASKS,
    Entrant,
    Scores,
    bounds,
    entrants,
    latency,
    scores,
)
from benchmarks.publish import (
    IMAGES,
    LEARNING_TASKS,
    MOTORWAY_TASKS,
    PAPER_TASKS,
    TIGHT_TASKS,
    UNCERTAIN_TASKS,
    UNKNOWN_TASKS,
    machine,
    publish,
    table,
)
from lwr_gym import checks
from lwr_gym.evaluation.scoring.scores import duration, figure, share
from lwr_gym.evaluation.scoring.statistics import estimate
from lwr_gym.pictures import palette
from lwr_gym.stored.run_folder import RESULT, RunFolder
from lwr_gym.training.runs import own_scores

PAGE = "explanations/results.md"
TASKS = (*LEARNING_TASKS, *UNCERTAIN_TASKS, *TIMED_TASKS, *PAPER_TASKS)
CLOCKED = [task for task in TASKS if task not in MOTORWAY_TASKS]  # with a time per decision
BOUNDED = (*TIMED_TASKS, *TIGHT_MOTORWAYS)
# The methods of the overview, with their colours and markers.
METHODS = {
    "constant": (palette.GREY, "s"),
    "paper, tuned": (palette.PURPLE, "v"),
    "ALINEA": (palette.ORANGE, "^"),
    "HERO": (palette.GREEN, "P"),
    "MPC": (palette.VERMILION, "D"),
    "PPO": (palette.SKY, "X"),
    AGENT: (palette.BLUE, "o"),
}


def cost(task: str, row: Scores) -> np.ndarray:
    """The main score of each episode."""
    if task in UNKNOWN_TASKS:
        return row["time_cost"]
    if task not in BOUNDED:
        return row["integral_V"]
    exempt = (row["violating_episodes"] > 0) & (task in TIGHT_TASKS)
    if (beaten := np.flatnonzero((row["time_cost"] < bounds(task)) & ~exempt)).size:
        raise RuntimeError(f"a policy beats the lower bound on the seeds {beaten.tolist()}")
    return row["time_cost"]


def costs(task: str, shield: str | None = SHIELD) -> dict[str, np.ndarray]:
    return {name: cost(task, scores(task, row, shield)) for name, row in entrants(task).items()}


def interval(values: Any, relative_to: Any = None) -> str:
    mean, low, high = estimate(values, relative_to)
    show = "{:.3f}".format if relative_to is not None else figure if mean > 1 else "{:.4f}".format
    return show(mean) + ("" if low is None or high is None else f" [{show(low)}, {show(high)}]")


def overview() -> None:
    picture = Figure(figsize=(8.5, 6.6), layout="constrained")
    axes, rows = picture.subplots(), []
    for level, task in enumerate(TASKS):
        own = {name: values for name, values in costs(task).items() if name in METHODS}
        best = min(own, key=lambda name: own[name].mean())
        ratios = {name: estimate(values, own[best]) for name, values in own.items()}
        cells = {name: f"{ratio.mean:.2f}" for name, ratio in ratios.items()}
        cells[best] = "**1**"
        rows.append([task, *(cells.get(name, "") for name in METHODS)])
        axes.axhspan(level - 0.5, level + 0.5, color="0.95" if level % 2 else "white", zorder=0)
        for lane, (name, (colour, marker)) in enumerate(METHODS.items()):
            if name in ratios:
                mean, low, high = ratios[name]
                height = level + 0.115 * (lane - 3)
                axes.plot([low or mean, high or mean], [height] * 2, color=colour)
                label = name if task == "Corridor" else None
                axes.plot(mean, height, marker, color=colour, markersize=6, label=label)
    times = [[latency(t, entrants(t)[n]) for t in CLOCKED if n in entrants(t)] for n in METHODS]
    rows.append(["time per decision, median", *(duration(float(np.median(t))) for t in times)])
    publish(PAGE, "overview", table(["task", *METHODS], rows))

    axes.set_xscale("log")
    ticks = [tick for tick in (1, 1.25, 1.5, 2, 3, 4, 6) if tick < axes.get_xlim()[1]]
    axes.set_xticks(ticks, [f"{tick:g}" for tick in ticks])
    axes.xaxis.set_minor_locator(NullLocator())
    axes.set_yticks(range(len(TASKS)), TASKS)
    axes.set_ylim(len(TASKS) - 0.5, -0.5)
    axes.set_xlabel("cost ÷ the best method's, behind the shield (lower is better)")
    axes.grid(axis="x", color=palette.SHADE)
    axes.legend(loc="lower right", framealpha=1)
    palette.save(picture, IMAGES / "methods.png", dpi=90)
    publish(PAGE, "machine", machine("stable-baselines3", "torch"))


def agents() -> None:
    rows = []
    for task in (*LEARNING_TASKS, *UNCERTAIN_TASKS):
        own = costs(task)
        simple = min(own["constant"], own["paper, tuned"], key=lambda values: values.mean())
        rivals = (simple, own["ALINEA"], own["MPC"])
        rows.append([task, *(interval(own[AGENT], rival) for rival in rivals)])
    header = ["task", "÷ best of tuned paper and constant", "÷ ALINEA", "÷ MPC"]
    publish(PAGE, "agents", table(header, rows))


def task_table(task: str) -> str:
    name_of_cost = "time cost" if task in (*BOUNDED, *UNKNOWN_TASKS) else "∫V dt"
    header = ["policy", f"{name_of_cost}, shield on", "unsafe episodes", "shield acts"]
    header += ["action change", f"{name_of_cost}, shield off", "unsafe episodes"]
    header += ["time per decision"] * (task in CLOCKED)
    rows = []
    if task in BOUNDED:
        name = "lower bound" + ", if safe" * (task in TIGHT_TASKS)
        rows.append([name, interval(bounds(task)), *[""] * (len(header) - 2)])
    means = {name: values.mean() for name, values in costs(task).items()}
    for name, entrant in sorted(entrants(task).items(), key=lambda item: means[item[0]]):
        on, off = scores(task, entrant), scores(task, entrant, None)
        shielded, bare = (
            [interval(cost(task, row)), f"{row['violating_episodes'].mean():.0%}"]
            for row in (on, off)
        )
        acting = [share(on[key].mean()) for key in ("intervention_rate", "action_change")]
        timing = [duration(latency(task, entrant))] if task in CLOCKED else []
        rows.append([name, *shielded, *acting, *bare, *timing])
    return table(header, rows)


def page_of(task: str) -> str:
    shared = dict.fromkeys(UNCERTAIN_TASKS, "uncertain") | dict.fromkeys(
        PAPER_TASKS, "paper-examples"
    )
    return f"tasks/{shared.get(task, re.sub('(?<=.)(?=[A-Z])', '-', task).lower())}.md"


def gallery(tasks: Sequence[str] = TASKS) -> None:
    for task in tasks:
        publish(page_of(task), task.lower(), task_table(task))


def corridor() -> None:
    on, off = costs("Corridor"), costs("Corridor", None)
    rivals = ("open", "ALINEA", "HERO", "MPC", "PPO")
    rows = [[name, *(interval(on[AGENT], own[name]) for own in (on, off))] for name in rivals]
    rows.append(["lower bound", "", interval(on[AGENT], bounds("Corridor"))])
    header = ["the shielded agent ÷", "behind the shield", "without it"]
    publish(page_of("Corridor"), "corridor-ratios", table(header, rows))


def ppo() -> None:
    rows = []
    for task in PPO_TASKS:
        folders, mpc = run_folders(task), cost(task, scores(task, entrants(task)["MPC"])).mean()
        ratios = [cost(task, scores(task, Entrant(path))).mean() / mpc for path in folders]
        used = [usage(path) for path in folders]
        most = (f"{max(one[key] for one in used):.0f}" for key in ("seconds", "megabytes"))
        steps = RunFolder(folders[0]).read_run().steps
        rows.append([task, ", ".join(f"{ratio:.3f}" for ratio in ratios), f"{steps:,}", *most])
    header = ["task", "cost ÷ MPC's, by training seed", "steps", "CPU seconds", "peak MB"]
    publish(PAGE, "ppo", table(header, rows))

    header, rows = ["task"], [[task] for task in LEARNING_TASKS]
    for shield in SHIELDS:
        header += [f"`{shield}`: unsafe training steps", "then ∫V dt, unsafe episodes"]
        for row in rows:
            folder = RunFolder(short_run(row[0], shield))
            result = folder.read_json(RESULT)
            unsafe, own = (
                result["training_violations"],
                own_scores(folder.read_run(), result["results"]),
            )
            row.append(f"{unsafe:,} ({unsafe / result['steps']:.1%})")
            row.append(f"{own['integral_V']:.4f}, {own['violating_episodes']:.0%}")
    publish(PAGE, "training", table(header, rows))


def latencies() -> None:
    for task in CLOCKED:
        for name, row in entrants(task).items():
            print(task, name, duration(latency(task, row)), flush=True)


SECTIONS: dict[str, Callable[[], None]] = {
    "latency": latencies,
    "gallery": gallery,
    "tight": lambda: gallery(TIGHT_TASKS),
    "corridor": corridor,
    "agents": agents,
    "overview": overview,
    "ppo": ppo,
}

if __name__ == "__main__":
    for section in [checks.choice("section", s, SECTIONS) for s in sys.argv[1:]] or SECTIONS:
        SECTIONS[section]()
