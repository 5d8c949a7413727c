"""Training Stable-Baselines3 agents into run folders. Torch loads only when a run starts."""

from lwr_gym.training.runs import resume, train

__all__ = ["resume", "train"]
