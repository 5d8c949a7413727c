"""Draw the README's picture, and measure what its caption says of the paper's controller."""

import numpy as np

from benchmarks.publish import IMAGES, publish
from lwr_gym import rollout
from lwr_gym.evaluation.comparison import prepare
from lwr_gym.pictures import palette
from lwr_gym.pictures.episodes import comparison_figure

TASK, PAPER = "LWR/Ramp-v0", "paper:tuned=true"
PANELS = ("disturbance", "density", "action", "B")


def paper_against_a_constant() -> str:
    paper = rollout(PAPER, TASK, record=True)
    proposed = paper.traces["proposed"]
    usual = float(np.median(proposed))
    constant = rollout(f"constant:density={usual}", TASK)
    scores = [f"{run.summary()['integral_V']:.4f}" for run in (paper, constant)]
    return (
        f"On Ramp, behind the shield, the tuned paper controller proposes {usual:.4g} on "
        f"{np.isclose(proposed, usual, atol=1e-6).mean():.2%} of steps. It scores {scores[0]},\n"
        f"and that constant scores {scores[1]}."
    )


if __name__ == "__main__":
    policies = {"the shipped agent": "trained", "the paper's controller, tuned": PAPER}
    recordings = prepare(policies, TASK, 1, 0, {}).first_episodes()
    palette.save(comparison_figure(recordings, PANELS), IMAGES / "ramp.png", dpi=90)
    publish("results.md", "constant", paper_against_a_constant())
