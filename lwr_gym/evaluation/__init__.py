"""Scoring policies on shared seeds, in four stages: resolving, playing, scoring, reports."""

from lwr_gym.evaluation.bound import lower_bound
from lwr_gym.evaluation.certificate import certify
from lwr_gym.evaluation.comparison import evaluate, rollout, tune
from lwr_gym.evaluation.stressing import stress

__all__ = ["certify", "evaluate", "lower_bound", "rollout", "stress", "tune"]
