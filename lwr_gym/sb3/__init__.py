"""Helpers for training with your own Stable-Baselines3 code. Needs the `train` extra."""

# ruff: noqa: E402
from lwr_gym.extras import require

require("train")

from lwr_gym.sb3.exporting import export
from lwr_gym.sb3.grouped import Grouped
from lwr_gym.sb3.vec_env import LWRVecEnv

__all__ = ["Grouped", "LWRVecEnv", "export"]
