"""How often the 95% intervals over runs and episodes hold the true value, on made-up costs."""

from typing import Any
from unittest.mock import patch

import numpy as np
from scipy import stats

from benchmarks.publish import publish, table
from lwr_gym.arrays import Floats
from lwr_gym.evaluation.scoring import statistics
from lwr_gym.evaluation.scoring.statistics import Estimate, estimate, iqm_of
from lwr_gym.evaluation.suites.scale import aggregate

TRIALS, RESAMPLES, EPISODES, RUNS = 500, 1000, 30, (3, 5, 10)
# Of the factor by which a run scales its method's cost.
LAWS = {
    "normal": stats.norm(1, 0.1),
    "skewed": stats.lognorm(0.75, loc=0.9, scale=0.1),
    "one in five fails": stats.rv_histogram(([4, 0, 1], [0.98, 1.02, 1.48, 1.52]), density=False),
}
PLAIN = "mean, by a plain bootstrap"
FIGURES = (PLAIN, "mean", "IQM", "÷ a baseline", "÷ another method", "a suite's IQM")


def noise(rng: np.random.Generator, spread: float, *shape: int) -> Floats:
    """Skewed as costs are, and with a mean of 1."""
    return rng.lognormal(-(spread**2) / 2, spread, shape)


def trial(name: str, law: Any, runs: int, rng: np.random.Generator) -> Estimate:
    """A cost is the product of its run's factor, its episode's, and one of its own."""

    def method(episodes: Floats) -> Floats:
        factors = law.rvs(size=(runs, 1), random_state=rng)
        return factors * episodes * noise(rng, 0.05, runs, EPISODES)

    def baseline(episodes: Floats) -> Floats:
        return episodes * noise(rng, 0.05, 1, EPISODES)

    if name == "a suite's IQM":  # on which open costs twice as much as the best
        tasks = noise(rng, 0.25, 3, EPISODES)
        return aggregate([(method(own), 2 * baseline(own), baseline(own)) for own in tasks], iqm_of)
    episodes = noise(rng, 0.25, EPISODES)
    if name.startswith("÷"):
        rival = baseline if name == "÷ a baseline" else method
        return estimate(method(episodes), rival(episodes))
    if name == PLAIN:
        with patch.object(statistics, "_widening", lambda size: 1.0):
            return estimate(method(episodes))
    return estimate(method(episodes), centre=iqm_of if name == "IQM" else statistics.mean_of)


def coverage(name: str, law: Any, runs: int, trials: int = TRIALS) -> float:
    middle = law.ppf(np.linspace(0.25, 0.75, 1001)).mean()
    truth = {"IQM": middle, "a suite's IQM": 2 - middle, "÷ another method": 1}.get(
        name, law.mean()
    )
    rng = np.random.default_rng(runs)
    with patch.multiple(statistics, _RESAMPLES=RESAMPLES, _FEWEST_RESAMPLES=RESAMPLES // 5):
        found = [trial(name, law, runs, rng) for _ in range(trials)]
    return float(np.mean([low <= truth <= high for _, low, high in found]))


if __name__ == "__main__":
    rows = [
        [
            name,
            *(
                " / ".join(f"{100 * coverage(name, law, n):.0f}" for n in RUNS)
                for law in LAWS.values()
            ),
        ]
        for name in FIGURES
    ]
    publish("reference/scores.md", "coverage", table(["% with 3 / 5 / 10 runs", *LAWS], rows))
