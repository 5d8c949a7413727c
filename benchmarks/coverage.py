"""How often the 95% intervals over runs and episodes hold the true value, on made-up scores.

Needs nothing else.
"""

import numpy as np
from scipy import stats

from lwr_gym.evaluation.scoring.statistics import estimate, iqm_of

TRIALS, EPISODES, RUNS = 1000, 30, (3, 5, 10)
# The factor by which a run scales its method's cost.
NORMAL = stats.norm(1, 0.1)
SKEWED = stats.lognorm(0.75, loc=1, scale=0.05)
CLOSE = stats.norm(1, 0.005)
FAILING = stats.rv_histogram(([4, 0, 1], [0.98, 1.02, 1.48, 1.52]), density=False)


def factors(rng: np.random.Generator, shape: int | tuple[int, int], spread: float) -> np.ndarray:
    """Skewed as costs are, and with a mean of 1."""
    return rng.lognormal(-(spread**2) / 2, spread, shape)


def coverage(runs: int, law: stats.rv_continuous, what: str, trials: int = TRIALS) -> float:
    """A cost is the product of a run's factor, an episode's, and one of their own."""
    rng, held = np.random.default_rng(runs), 0
    quartiles = law.ppf(np.linspace(0.25, 0.75, 1001)).mean()
    for _ in range(trials):
        episodes = factors(rng, EPISODES, 0.25)
        mine, other = (
            law.rvs((runs, 1), random_state=rng) * episodes * factors(rng, (runs, EPISODES), 0.05)
            for _ in range(2)
        )
        baseline = episodes * factors(rng, EPISODES, 0.05)
        found, truth = {
            "mean": ((mine,), law.mean()),
            "IQM": ((mine, None, None, False, iqm_of), quartiles),
            "÷ a baseline": ((mine, baseline), law.mean()),
            "÷ another method": ((mine, other), 1.0),
        }[what]
        _, low, high = estimate(*found)
        held += low <= truth <= high
    return held / trials
