"""What acts, with Stable-Baselines3's `predict`. `loading/` finds it from what a user gives."""

from lwr_gym.policies.loading.resolve import load_policy

__all__ = ["load_policy"]
