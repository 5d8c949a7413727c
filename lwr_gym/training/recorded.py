"""Learning from a few recorded days: from their busy hours, and without learning them by heart."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from lwr_gym.arrays import Floats
from lwr_gym.evaluation.cases import mapped_arrivals
from lwr_gym.evaluation.episodes import run_episodes
from lwr_gym.evaluation.tuning import VALIDATION_SEED
from lwr_gym.scenario import Scenario, Schedule

_MOST_SURVEYED = 512  # episodes


@dataclass(frozen=True, repr=False)
class _Varied(Schedule):
    """Each episode multiplies it by a factor, whose logarithm has this `spread`. With the given
    `chance`, it is read from any of the `starts` instead of the episode's own."""

    spread: float = 0.0
    chance: float = 0.0
    starts: Sequence[float] = ()

    def _sample(self, rng: np.random.Generator, start: float, dt: float, steps: int) -> Floats:
        if rng.random() < self.chance:
            start = self.starts[int(rng.integers(len(self.starts)))]
        return super()._sample(rng, start, dt, steps) * np.exp(self.spread * rng.normal())


def with_varied_flows(scenario: Scenario, variation: float) -> Scenario:
    """Days that might have been. No shield would expect them."""

    def varied(signal: Any, scaled: bool = True) -> Any:
        if not isinstance(signal, Schedule):
            return signal
        # A larger flow varies less from day to day.
        usual = signal._means(np.array(scenario.starts), scenario.horizon).mean()
        spread = scaled * variation / math.sqrt(1 + 4 * usual / scenario.flux.capacity)
        recorded = signal.times, signal.values, signal.upper_bound
        return _Varied(*recorded, spread, variation, scenario.starts)

    beyond = varied(scenario.downstream, scaled=False)
    return scenario.override(**mapped_arrivals(scenario, varied), downstream=beyond)


def with_busy_starts(scenario: Scenario, focus: float) -> Scenario:
    """Repeat starts by their delay under open meters, until repeats are the share `focus`.

    Most hours of a week have no jam, and teach only to leave the meters open.
    """
    count = len(scenario.starts)
    seeds = range(VALIDATION_SEED, VALIDATION_SEED + min(3 * count, _MOST_SURVEYED))
    survey = run_episodes("open", scenario.nominal, seeds)
    starts, first = np.unique(survey.starts, return_index=True)
    delays = survey.scores["delay"][first].clip(min=0)
    if not delays.any():
        return scenario
    repeats = np.round(count * focus / (1 - focus) * delays / delays.sum()).astype(int)
    return scenario.override(starts=sorted([*scenario.starts, *starts.repeat(repeats)]))
