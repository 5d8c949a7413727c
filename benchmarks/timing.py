"""Timing rival pieces of work. They take turns, so that drift of the machine hits all alike."""

import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

Work = Callable[[], Any]


def timed(work: Work) -> float:
    began = time.perf_counter()
    work()
    return time.perf_counter() - began


def seconds(*works: Work, rounds: int = 15) -> list[float]:
    """The median time of each, after a round that warms up."""
    times = [[timed(work) for work in works] for _ in range(rounds + 1)]
    return np.median(times[1:], axis=0).tolist()


def seconds_over_seeds(*makers: Callable[[int], Work], seeds: range) -> list[float]:
    """For each, the mean over seeds of the median time of the work that it makes for a seed."""
    for make in makers:
        make(seeds[0])()
    times = [[[timed(make(seed)) for make in makers] for seed in seeds] for _ in range(3)]
    return np.median(times, axis=0).mean(axis=0).tolist()


FIRST_STEP = """
import gymnasium, lwr_gym
env = gymnasium.make("LWR/Ramp-v0", shield="predictive")
env.reset(seed=0)
env.step([1.0])
"""


def first_step(tree: Path) -> tuple[float, float]:
    """The wall and CPU seconds of a process that takes one shielded step on an empty cache."""
    with tempfile.TemporaryDirectory() as cache:
        environment = os.environ | {"PYTHONPATH": str(tree), "NUMBA_CACHE_DIR": cache}
        before = os.times()
        subprocess.run([sys.executable, "-P", "-c", FIRST_STEP], env=environment, check=True)
        spent = np.subtract(os.times(), before)
    return spent[4], spent[2] + spent[3]
