"""Policies with Stable-Baselines3's `predict`, for one road or a batch."""

from lwr_gym.policies.loading import load_policy

__all__ = ["load_policy"]
