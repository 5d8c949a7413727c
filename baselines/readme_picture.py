"""Draw the README's picture: the shipped agent beside the paper's controller on Ramp."""

from publish import IMAGES, ROOT

from lwr_gym import palette
from lwr_gym.evaluation.comparison import prepare
from lwr_gym.plots.comparison import comparison_figure

if __name__ == "__main__":
    policies = {
        "PPO agent": ROOT / "baselines" / "agents" / "ramp",
        "the paper's controller, tuned": "paper:tuned=true",
    }
    recordings = prepare(policies, "LWR/Ramp-v0", 1, 0, {}).first_episodes()
    palette.save(comparison_figure(recordings, ["density", "V"]), IMAGES / "ramp.png", dpi=90)
