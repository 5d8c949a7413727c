"""Draw the pictures of the README and the gallery, and measure what their captions say."""

import contextlib
import tempfile
from collections.abc import Sequence
from typing import Any

import gymnasium as gym
import numpy as np
from matplotlib.figure import Figure
from matplotlib.image import imsave

from baselines.agents import trained
from baselines.snippets import snippets
from benchmarks.publish import IMAGES, ROOT, TIGHT_TASKS, env_id, parser_of, publish
from lwr_gym import flux, load_policy, rollout
from lwr_gym.envs.tasks import make_scenario
from lwr_gym.evaluation.comparison import prepare
from lwr_gym.overview import PLAYED_EPISODES
from lwr_gym.overview.report import describe, fullest_moment
from lwr_gym.pictures import palette
from lwr_gym.pictures.episodes import PANELS, comparison_figure
from lwr_gym.pictures.screen import moment_figure

PAPER = "paper:tuned=true"
STANDSTILL = 0.99  # of the jam density
SHIELDS = (None, "predictive")


def _against_the_paper(task: str, file: str) -> None:
    policies = {"the shipped agent": "trained", "the paper's controller, tuned": PAPER}
    recordings = prepare(policies, env_id(task), 1, 0, {}).first_episodes()
    figure = comparison_figure(recordings, ("disturbance", "density", "action", "B"))
    palette.save(figure, IMAGES / file, dpi=90)


def _against_no_control(
    task: str, policies: dict[str, str], file: str, panels: Sequence[str] = PANELS
) -> None:
    shown = [
        (label, rollout(policy, env_id(task), episodes=1, record=True, shield=shield))
        for (label, policy), shield in zip(policies.items(), SHIELDS, strict=True)
    ]
    palette.save(comparison_figure(shown, panels), IMAGES / file, dpi=90)


def headline() -> None:
    policies = {"no control": "open", "the trained agent": "trained"}
    _against_no_control("Merge", policies, "headline.png", ("density", "V"))


def fluxes() -> None:
    figure = Figure(figsize=(6.4, 3.2), layout="constrained")
    axes, u = figure.subplots(), np.linspace(0, 120, 121)
    triangle, parabola = flux.Triangular(100, 120, 20), flux.Greenshields(50, 120)
    axes.plot(u, triangle(u), color=palette.BLUE, label="triangular, as on the motorway tasks")
    axes.plot(u, parabola(u), color=palette.ORANGE, label="Greenshields' parabola")
    peak = triangle.critical_density, triangle.capacity
    axes.plot([0, peak[0], peak[0]], [peak[1], peak[1], 0], ":", color=palette.BLUE)
    axes.set_xticks([0, peak[0], 60, 120], ["0", "20\ncritical density", "60", "120\njam density"])
    axes.set_yticks([0, 1000, peak[1]], ["0", "1,000", "2,000\ncapacity"])
    axes.set(xlabel="density (veh/km)", ylabel="flow (veh/h)", xlim=(0, 125), ylim=(0, 2400))
    axes.legend(frameon=False)
    palette.save(figure, IMAGES / "flux.png", dpi=90)


def ramp() -> None:
    _against_the_paper("Ramp", "ramp.png")
    paper = rollout(PAPER, env_id("Ramp"), record=True)
    proposed = paper.traces["proposed"]
    usual = float(np.median(proposed))
    constant = rollout(f"constant:density={usual}", env_id("Ramp"))
    scores = [f"{run.summary()['integral_V']:.4f}" for run in (paper, constant)]
    text = (
        f"On Ramp, behind the shield, the tuned paper controller proposes {usual:.4g} on "
        f"{np.isclose(proposed, usual, atol=1e-6).mean():.2%} of steps. It scores {scores[0]},\n"
        f"and that constant scores {scores[1]}."
    )
    publish("tasks/ramp.md", "constant", text)


def jams() -> None:
    _against_the_paper("Jam", "jam.png")
    _against_the_paper("JamUncertain", "jam-uncertain.png")
    _against_the_paper("Exit", "exit.png")


def corridor() -> None:
    _against_no_control("Corridor", {"open meters": "open", "HERO": "hero"}, "corridor.png")
    env = gym.make(env_id("Corridor"), shield="predictive", render_mode="rgb_array")
    policy, (seen, _) = load_policy("open", env), env.reset(seed=0)
    for _ in range(140):
        seen = env.step(policy.predict(seen)[0])[0]
    imsave(IMAGES / "corridor-frame.png", np.asarray(env.render()))


def gridlock() -> None:
    road = make_scenario(env_id("Beltway"))
    runs = [rollout("open", road, record=True, shield=shield) for shield in SHIELDS]
    ends = [run.traces["density"][:, -1].mean(axis=1) for run in runs]
    locked = [end > STANDSTILL * road.flux.u_max for end in ends]
    jammed = [(end > road.flux.critical_density).sum() for end in ends]
    seed = int(locked[0].argmax())
    shown = [
        ("open meters", rollout("open", road, episodes=1, seed=seed, record=True, shield=shield))
        for shield in SHIELDS
    ]
    figure = comparison_figure(shown, ("density", "V", "action", "queues"))
    palette.save(figure, IMAGES / "gridlock.png", dpi=90)
    text = (
        f"With open meters, Beltway ends in gridlock in {locked[0].sum()} of the {len(ends[0])} "
        f"test episodes without the shield, and in {locked[1].sum()} behind it.\n"
        f"Gridlock here is a mean density above {STANDSTILL:.0%} of the jam density at the last "
        "step. Counting all that end above the\n"
        f"critical density gives {jammed[0]} and {jammed[1]}. The picture shows seed {seed}, the "
        "first that locks."
    )
    publish("tasks/beltway.md", "gridlock", text)


def interchange() -> None:
    road = make_scenario(env_id("Interchange"))
    palette.save(moment_figure(road, fullest_moment(road)), IMAGES / "interchange.png", dpi=100)


def merge() -> None:
    panels = ("density", "speed", "V", "action", "queues")
    _against_no_control("Merge", {"no control": "open", "MPC": "mpc"}, "merge.png", panels)


def unknown() -> None:
    """On the first test episode whose road carries at least 5% less than its model."""
    for task in ("Corridor", "Merge"):
        road = env_id(f"{task}Uncertain")
        seed = int(np.argmax(rollout("open", road, shield=None).draws["capacity"] < 0.95))
        shown = []
        for agent in (task, f"{task}Uncertain"):
            as_trained = make_scenario(road, observe_readings=agent != task)
            run = rollout(trained(agent), as_trained, episodes=1, seed=seed, record=True)
            shown.append((f"{agent}'s agent", run))
        print(task, seed, shown[0][1].draws, [run.scores["time_cost"] for _, run in shown])
        figure = comparison_figure(shown, ("density", "V", "action", "queues"))
        palette.save(figure, IMAGES / f"{task.lower()}-uncertain.png", dpi=90)


def tight() -> None:
    for task in TIGHT_TASKS:
        policies = {"MPC that ignores the bound": "mpc:penalty=0", "the shipped agent": "trained"}
        panels = ("density", "action", "disturbance" if task == "RampTight" else "queues", "B")
        _against_no_control(
            task, policies, f"{task.lower().replace('tight', '-tight')}.png", panels
        )


def suite() -> None:
    """What the program of the how-to page draws."""
    names: dict[str, Any] = {}
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        exec(next(iter(snippets(ROOT / "docs" / "how-to/paper.md"))).code, names)
    palette.save(names["scores"].plot(), IMAGES / "suite.png", dpi=100)


def show() -> None:
    task = env_id("Merge")
    lines = describe(task, make_scenario(task), PLAYED_EPISODES, everything=False)
    publish("how-to/look-at-a-road.md", "show", "\n".join(["```text", *lines, "```"]))


PARTS = {
    part.__name__: part
    for part in (
        headline,
        fluxes,
        ramp,
        jams,
        corridor,
        merge,
        gridlock,
        interchange,
        unknown,
        tight,
        suite,
        show,
    )
}

if __name__ == "__main__":
    for name in parser_of(__doc__, PARTS).parse_args().only:
        PARTS[name]()
