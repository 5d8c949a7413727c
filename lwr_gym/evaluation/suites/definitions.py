"""The suites' tasks and episodes, and the baselines' scores that come with the package."""

import json
from collections.abc import Mapping
from functools import cache
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from lwr_gym import checks
from lwr_gym.arrays import Floats
from lwr_gym.flux import Greenshields, Triangular
from lwr_gym.scenario import Uncertainty

STORED = Path(__file__).with_name("baselines.json")  # written by baselines/suites.py
SHIELD = "predictive"  # of the baselines


class Task(NamedTuple):
    name: str
    truth: dict[str, Any] | None = None  # the test road, if it is not that of training
    change: str = ""  # in words

    @property
    def env(self) -> str:
        return f"LWR/{self.name}-v0"

    @property
    def keywords(self) -> dict[str, Any]:
        return {} if self.truth is None else {"truth": self.truth}


class Suite(NamedTuple):
    episodes: int  # from seed 0
    tasks: list[Task]


_DEEP_DROPS = Uncertainty(speed=0.08, jam_density=0.04, drop=(0.15, 0.2), refine=2)
# A released suite keeps its tasks, test roads and seeds.
DEFINITIONS = {
    "paper": Suite(1, [Task("Greenshields"), Task("Sextic"), Task("Greenberg")]),
    "tight": Suite(50, [Task("RampTight"), Task("MergeTight"), Task("BeltwayTight")]),
    "uncertain": Suite(
        50,
        [
            Task("RampUncertain", {"flux": Greenshields(0.85)}, "15% slower"),
            Task("JamUncertain", {"flux": Greenshields(1.15)}, "15% faster"),
            Task("CorridorUncertain", {"flux": Triangular(85, 120, 17)}, "15% slower"),
            Task("MergeUncertain", {"uncertainty": _DEEP_DROPS}, "drops of 15 to 20%"),
        ],
    ),
}


class Played(NamedTuple):
    """One policy on one task. The arrays are by run and episode."""

    runs: list[str]
    costs: Floats
    unsafe: Floats

    def first(self, episodes: int) -> "Played":
        return Played(self.runs, self.costs[:, :episodes], self.unsafe[:, :episodes])


def suite_named(name: Any) -> Suite:
    return DEFINITIONS[checks.choice("suite", name, DEFINITIONS)]


def suite_tasks(suite: str) -> list[str]:
    """The tasks to train on for a suite of `benchmark`.

    Args:
        suite: "paper", "tight" or "uncertain".

    Returns:
        Their env ids, in the order of its tables and arrays.
    """
    return [task.env for task in suite_named(suite).tasks]


@cache
def stored() -> dict[str, Any]:
    return dict(json.loads(STORED.read_text(encoding="utf-8")))


def baselines_on(task: Task) -> dict[str, Played]:
    """By label. The one run of each is named as `evaluate` takes it."""
    return {
        label: Played(
            [own["policy"]],
            np.array([own["costs"]]),
            np.isin([range(len(own["costs"]))], own["unsafe_seeds"]).astype(np.float64),
        )
        for label, own in stored()["tasks"][task.name].items()
    }


def best_of(baselines: Mapping[str, Played]) -> str:
    """The cheapest of those that are unsafe no more often than open is."""
    safe = [n for n, own in baselines.items() if own.unsafe.sum() <= baselines["open"].unsafe.sum()]
    return min(safe, key=lambda label: baselines[label].costs.mean())
