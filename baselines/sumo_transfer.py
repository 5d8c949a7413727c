"""Train an agent on SumoJam's twin, and run it and the baselines on both plants.

The agent is trained only if none is shipped. Its seed is 0: fixed in advance, not picked.
"""

import shutil
import tempfile
from pathlib import Path

from matplotlib.figure import Figure

import lwr_gym
from benchmarks.publish import IMAGES, ROOT, publish, table
from lwr_gym.evaluation.episodes import Rollout
from lwr_gym.evaluation.scoring.statistics import Estimate, estimate
from lwr_gym.pictures import palette
from lwr_gym.stored.run_folder import DESCRIPTION

TASK = "LWR/SumoJam-v0"
AGENT = ROOT / "lwr_gym" / "policies" / "trained" / "sumojam"
POLICIES = {
    "agent trained on the twin": "trained",
    "MPC": "mpc",
    "ALINEA": "alinea",
    "the paper's controller": "paper:tuned=True",
    "best constant": "constant",
}
PLANTS = {"lwr": "the twin", "sumo": "SUMO"}


def train() -> None:
    with tempfile.TemporaryDirectory() as scratch:
        run = lwr_gym.train(TASK, algo="apg", plant="lwr", sensors=None, out=Path(scratch, "run"))
        AGENT.mkdir()
        for name in (DESCRIPTION, "policy.npz"):
            shutil.copy(run / name, AGENT)


def interval(found: Estimate, style: str) -> str:
    return f"{found.mean:{style}} [{found.low:{style}}, {found.high:{style}}]"


def row(name: str, twin: Rollout, sumo: Rollout, agent: Rollout) -> list[str]:
    cost, scores = sumo.scores["integral_V"], sumo.summary()
    ratio = estimate(cost, agent.scores["integral_V"])
    return [
        name,
        interval(estimate(twin.scores["integral_V"]), ".1f"),
        interval(estimate(cost), ".1f"),
        "" if sumo is agent else interval(ratio, ".3f"),
        interval(estimate(sumo.traces["inflow"].mean(axis=1)), ",.0f"),
        f"{scores['intervention_rate']:.0%}",
        f"{sumo.scores['violating_episodes'].sum():.0f}",
    ]


def draw(plants: dict[str, Rollout]) -> None:
    """The first test episode."""
    figure = Figure(figsize=(9.5, 5.6), layout="constrained")
    grid = figure.subplots(3, 2, sharex=True, sharey="row", height_ratios=[2.2, 1, 1])
    densest = max(episodes.traces["density"][0].max() for episodes in plants.values())
    for (road, inlet, barrier), (plant, episodes) in zip(grid.T, plants.items(), strict=True):
        scenario, trace = episodes.scenario, {k: v[0] for k, v in episodes.traces.items()}
        minutes = [60 * scenario.control_interval * step for step in range(scenario.steps + 1)]
        image = road.imshow(
            trace["density"].T,
            origin="lower",
            aspect="auto",
            extent=(0, minutes[-1], *scenario.domain),
            cmap=palette.DENSITY_MAP,
            vmin=0,
            vmax=densest,
        )
        road.set_title(f"on {PLANTS[plant]}")
        for key, colour, width in (("proposed", palette.ORANGE, 2.5), ("applied", palette.BLUE, 1)):
            flow = scenario.flux(trace[key][:, 0])
            inlet.stairs(flow, minutes, baseline=None, color=colour, linewidth=width, label=key)
        barrier.plot(minutes[1:], trace["B"] / scenario.u_bar**2, color=palette.BLUE)
        barrier.axhline(scenario.shield_margin, color=palette.GREY, linestyle=":", label="margin")
        barrier.axhline(0, color=palette.VERMILION, linestyle="--", label="B = 0")
        barrier.set_xlabel("time (min)")
    for axes, label in zip(grid[:, 0], ("position (km)", "meter (veh/h)", "B/ū²"), strict=True):
        axes.set_ylabel(label)
    figure.colorbar(image, cax=grid[0, 1].inset_axes((1.03, 0, 0.04, 1)), label="density (veh/km)")
    for axes in grid[1:, 1]:
        axes.legend(loc="center left", bbox_to_anchor=(1, 0.5), frameon=False, fontsize="small")
    figure.align_ylabels()
    palette.save(figure, IMAGES / "sumo.png")


if __name__ == "__main__":
    if not AGENT.exists():
        train()
    played = {
        name: {plant: lwr_gym.rollout(policy, TASK, plant=plant, record=True) for plant in PLANTS}
        for name, policy in POLICIES.items()
    }
    agent = next(iter(played.values()))
    header = ["policy", "∫V dt on the twin", "∫V dt on SUMO", "÷ the agent's"]
    header += ["inflow (veh/h)", "shield acts", "unsafe episodes"]
    rows = [row(name, both["lwr"], both["sumo"], agent["sumo"]) for name, both in played.items()]
    publish("tasks/sumo-jam.md", "transfer", table(header, rows))
    draw(agent)
