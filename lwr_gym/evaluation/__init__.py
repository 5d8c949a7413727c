"""Scoring policies on shared seeds."""

from lwr_gym.evaluation.comparison import evaluate

__all__ = ["evaluate"]
