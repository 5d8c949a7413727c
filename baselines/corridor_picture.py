"""Draw the two pictures of docs/corridors.md."""

import gymnasium as gym
import numpy as np
from matplotlib.image import imsave

from benchmarks.publish import IMAGES, env_id
from lwr_gym import load_policy
from lwr_gym.evaluation.comparison import prepare
from lwr_gym.pictures import palette
from lwr_gym.pictures.episodes import comparison_figure

CORRIDOR, STEPS = env_id("Corridor"), 140


def frame() -> np.ndarray:
    env = gym.make(CORRIDOR, shield="predictive", render_mode="rgb_array")
    policy, (seen, _) = load_policy("open", env), env.reset(seed=0)
    for _ in range(STEPS):
        seen = env.step(policy.predict(seen)[0])[0]
    return np.asarray(env.render())


if __name__ == "__main__":
    recordings = prepare(["open", "hero"], CORRIDOR, 1, 0, {}).first_episodes()
    palette.save(comparison_figure(recordings), IMAGES / "corridor.png", dpi=90)
    imsave(IMAGES / "corridor-frame.png", frame())
