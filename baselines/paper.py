"""Redraw the paper's figures with its Rusanov scheme, and tabulate what they show."""

from collections import Counter

import numpy as np

from benchmarks.publish import IMAGES, PAPER_TASKS, env_id, publish, table
from lwr_gym import BoundaryController
from lwr_gym.control.controller import STATUSES
from lwr_gym.envs.tasks import make_scenario
from lwr_gym.evaluation.episodes import Rollout, run_episodes
from lwr_gym.pictures import palette
from lwr_gym.pictures.episodes import comparison_figure

SIDES: dict[str | None, str] = {"left": "left only", "right": "right only", "both": "two inputs"}


def run(task: str, side: str | None, scheme: str) -> Rollout:
    scenario = make_scenario(env_id(task), side=side, scheme=scheme, action_mode="density")
    return run_episodes("paper", scenario, [0], record=True)


def status_shares(episode: Rollout) -> str:
    """How often each status came up, over the controlled ends and all steps after the first."""
    scenario, counts = episode.scenario, Counter[str]()
    density, V, B = (episode.traces[key][0, :-1] for key in ("density", "V", "B"))
    for end in scenario.controlled:
        controller = BoundaryController(scenario.flux, scenario.u_star, ("left", "right")[end])
        traces = density[:, 0 if end else -1]
        counts.update(controller.solve(*state).status for state in zip(traces, V, B, strict=True))
    return " / ".join(f"{counts[status] / counts.total():.0%}" for status in STATUSES)


def row(number: int, task: str, episode: Rollout) -> list[object]:
    scenario, scores = episode.scenario, episode.summary()
    godunov = run(task, scenario.side, "godunov").summary()
    floor = scenario.length / 2 * (scenario.u_star - scenario.u_bar / np.sqrt(scenario.length)) ** 2
    return [
        f"{number}, {SIDES[scenario.side]}",
        f"{scores['integral_V']:.4f} ({godunov['integral_V']:.4f})",
        f"{scores['final_V']:.5f}",
        f"{floor:.5f}",
        f"{episode.traces['density'][0, -1].mean():.3f}",
        " ".join(
            form.format(run["min_B"] / scenario.u_bar**2)
            for form, run in (("{:+.4f}", scores), ("({:+.4f})", godunov))
        ),
        status_shares(episode),
    ]


def main() -> None:
    rows = []
    for number, task in enumerate(PAPER_TASKS, start=1):
        sides: list[str | None] = list(SIDES) if number == 1 else ["left", "right"]
        recordings = [(SIDES[side], run(task, side, "rusanov")) for side in sides]
        palette.save(comparison_figure(recordings), IMAGES / f"example-{number}.png", dpi=80)
        rows += [row(number, task, episode) for _, episode in recordings]
    header = ["example", "∫V dt", "V(15)", "floor of V", "mean density at 15", "min B/ū²"]
    publish(
        "explanations/paper.md", "figures", table([*header, "optimal / relaxed / infeasible"], rows)
    )


if __name__ == "__main__":
    main()
