"""Means and paired ratios, with 95% intervals over episodes and training seeds."""

from typing import Any, NamedTuple

import numpy as np

from lwr_gym.arrays import Floats

_RESAMPLES, _FEWEST_RESAMPLES = 10_000, 1_000
_DRAWS, _DRAWS_AT_ONCE = 50_000_000, 2_000_000


class Estimate(NamedTuple):
    """`low` and `high` are None when there is one observation only."""

    mean: float
    low: float | None
    high: float | None


def estimate(
    values: Any, relative_to: Any = None, groups: Any = None, signed: bool = False
) -> Estimate:
    """The mean of `values`, which has one entry per episode, or one such row per training seed.

    With `relative_to`, one entry per episode, it is the ratio of the two means, paired by episode.
    Episodes with equal `groups` are repeats of one another, and are resampled as one. `signed`
    values, such as differences, may have a mean of either sign, whatever the sample shows.

    The interval is a percentile bootstrap over seeds and episodes, widened for small samples.
    """
    from scipy.stats import bootstrap

    table = np.atleast_2d(np.asarray(values, dtype=np.float64))
    count = table.shape[1]
    group = np.arange(count) if groups is None else np.unique(groups, return_inverse=True)[1]
    above = np.array([np.bincount(group, row) for row in table])
    below = np.bincount(group, np.ones(count) if relative_to is None else relative_to)
    mean = float(above.mean(axis=0).sum() / below.sum())
    if above.size == 1 or not below.all():
        return Estimate(mean, None, None)
    residuals = above - mean * below
    if np.abs(residuals).max() <= 1e-12 * np.abs(above).max():
        return Estimate(mean, mean, mean)

    def ratio(seeds: np.ndarray, episodes: np.ndarray, axis: int) -> Floats:
        seeds, episodes = seeds.astype(int) % len(above), episodes.astype(int) % len(below)
        sums = above[seeds[..., None], episodes[..., None, :]].sum(axis=axis).mean(axis=axis)
        return sums / below[episodes].sum(axis=axis)

    # SciPy wants two observations of each sample. One that is listed twice resamples to itself.
    low, high = bootstrap(
        [np.arange(max(size, 2)) for size in above.shape],
        ratio,
        n_resamples=min(_RESAMPLES, max(_FEWEST_RESAMPLES, _DRAWS // above.size)),
        batch=max(1, _DRAWS_AT_ONCE // above.size),
        vectorized=True,
        method="percentile",
        random_state=np.random.default_rng(0),
    ).confidence_interval
    factor = _widening(residuals)
    low, high = mean - factor * (mean - low), mean + factor * (high - mean)
    if signed:
        return Estimate(mean, float(low), float(high))
    # A score that never changes its sign in the sample is taken to have that sign.
    if (table >= 0).all():
        low = max(low, 0.0)
    elif (table <= 0).all() and relative_to is None:
        high = min(high, 0.0)
    return Estimate(mean, float(low), float(high))


def _widening(residuals: Floats) -> float:
    """From the bootstrap's width to Student's: 1.02 for 100 observations, 1.58 for 5.

    Seeds and episodes each have their factor, weighted by their share of the mean's variance.
    """
    from scipy.stats import norm, t

    squares, variances = [], []
    for means in (residuals.mean(axis=1), residuals.mean(axis=0)):
        if (n := len(means)) > 1:
            # Two observations resample to no more than their range, ±√2 standard errors.
            reach = np.sqrt(2) if n == 2 else norm.ppf(0.975)
            squares.append((t.ppf(0.975, n - 1) / reach) ** 2 * n / (n - 1))
            variances.append(means.var() / n)
    return float(np.sqrt(np.average(squares, weights=variances if any(variances) else None)))
