"""Scoring policies on shared seeds, in four stages: resolving, playing, scoring, reports."""

from lwr_gym.evaluation.bound import lower_bound
from lwr_gym.evaluation.certificate import certify
from lwr_gym.evaluation.comparison import evaluate, rollout, tune
from lwr_gym.evaluation.stressing import stress
from lwr_gym.evaluation.suites.benchmarking import benchmark
from lwr_gym.evaluation.suites.definitions import suite_tasks

__all__ = [
    "benchmark",
    "certify",
    "evaluate",
    "lower_bound",
    "rollout",
    "stress",
    "suite_tasks",
    "tune",
]
