"""Means, interquartile means and paired ratios, with 95% intervals over episodes and runs."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from lwr_gym.arrays import Floats, Integers

_RESAMPLES, _FEWEST_RESAMPLES = 10_000, 1_000
_DRAWS, _DRAWS_AT_ONCE = 50_000_000, 2_000_000
_EPISODES = 1  # their place among the samples; that order fixes the random draws


class Estimate(NamedTuple):
    """`low` and `high` are None when there is one observation only."""

    mean: float
    low: float | None
    high: float | None


def mean_of(values: Floats) -> Floats:
    means: Floats = values.mean(axis=-1)
    return means


def iqm_of(values: Floats) -> Floats:
    """Along the last axis, without the lowest and the highest quarter, rounded down."""
    cut = values.shape[-1] // 4
    return mean_of(np.sort(values)[..., cut : values.shape[-1] - cut])


def estimate(
    values: Any,
    relative_to: Any = None,
    groups: Any = None,
    signed: bool = False,
    centre: Callable[[Floats], Floats] = mean_of,
) -> Estimate:
    """The mean of `values`, which has one entry per episode, or one such row per run.

    With `relative_to`, which has either shape too, it is the ratio of the two means, paired by
    episode. `signed` values, such as differences, may have a mean of either sign, whatever the
    sample shows. `centre` makes one figure of the runs' means. `groups` are as for `resampled`.
    """
    table = np.atleast_2d(np.asarray(values, dtype=np.float64))
    if relative_to is None:
        mean, low, high = resampled(centre, [table], groups)
    else:
        other = np.atleast_2d(np.asarray(relative_to, dtype=np.float64))
        if not _sums(other, _numbered(groups, other)).all():  # a resample might divide by 0
            return Estimate(float(centre(mean_of(table)) / centre(mean_of(other))), None, None)
        mean, low, high = resampled(lambda a, b: centre(a) / centre(b), [table, other], groups)
    if signed or low is None or high is None:
        return Estimate(mean, low, high)
    # A score that never changes its sign in the sample is taken to have that sign.
    if (table >= 0).all():
        low = max(low, 0.0)
    elif (table <= 0).all() and relative_to is None:
        high = min(high, 0.0)
    return Estimate(mean, low, high)


def resampled(
    statistic: Callable[..., Floats], tables: Sequence[Floats], groups: Any = None
) -> Estimate:
    """A statistic of the runs' means, with a percentile bootstrap widened for small samples.

    Each table ends in an axis of runs and one of episodes. `statistic` gets each one's means over
    the episodes, with a first axis of resamples. The tables share their episodes, but not their
    runs. Episodes with equal `groups` are repeats of one another, and are resampled as one.
    """
    from scipy.stats import bootstrap

    group = _numbered(groups, tables[0])
    sums, repeats = [_sums(table, group) for table in tables], np.bincount(group)
    pooled = [0, *(n for n in range(1, len(tables)) if tables[n].shape[-2] > 1)]
    sizes = [tables[n].shape[-2] for n in pooled]
    sizes.insert(_EPISODES, len(repeats))

    def of(drawn: dict[int, Integers]) -> Floats:
        """`drawn` has rows of indices for some of the samples. The others stay whole."""
        count = max(map(len, drawn.values()), default=1)
        picks = [
            drawn[n] if n in drawn and size > 1 else np.arange(size)[None]
            for n, size in enumerate(sizes)
        ]
        times = _counts(picks.pop(_EPISODES))
        shares = np.broadcast_to(times / (times @ repeats)[:, None], (count, len(repeats)))
        means = [np.moveaxis(own @ shares.T, -1, 0) for own in sums]
        for n, runs in zip(pooled, picks, strict=True):
            shape = len(runs), *[1] * (means[n].ndim - 2), -1
            means[n] = np.take_along_axis(means[n], runs.reshape(shape), axis=-1)
        return statistic(*means)

    def resample(samples: Sequence[int], count: int) -> Any:
        # SciPy wants two observations of each sample, and `of` leaves a single one whole.
        return bootstrap(
            [np.arange(max(sizes[n], 2)) for n in samples],
            lambda *drawn, axis: of(
                {n: np.atleast_2d(own).astype(int) for n, own in zip(samples, drawn, strict=True)}
            ),
            n_resamples=count,
            batch=max(1, _DRAWS_AT_ONCE // sums[0].size),
            vectorized=True,
            method="percentile",
            random_state=np.random.default_rng(0),
        )

    mean = float(statistic(*(mean_of(table)[None] for table in tables))[0])
    if not (varied := [n for n, size in enumerate(sizes) if size > 1]):
        return Estimate(mean, None, None)
    count = min(_RESAMPLES, max(_FEWEST_RESAMPLES, _DRAWS // sums[0].size))
    low, high = resample(range(len(sizes)), count).confidence_interval
    if high - low <= 1e-12 * abs(mean):
        return Estimate(mean, mean, mean)
    # Each sample has its own factor, which counts by its share of the variance.
    variances = [1.0]
    if len(varied) > 1:
        variances = [resample([n], _FEWEST_RESAMPLES).standard_error ** 2 for n in varied]
    squares = [_widening(sizes[n]) ** 2 for n in varied]
    factor = np.sqrt(np.average(squares, weights=variances if any(variances) else None))
    return Estimate(mean, float(mean - factor * (mean - low)), float(mean + factor * (high - mean)))


def _widening(size: int) -> float:
    """From the bootstrap's width to Student's: 1.02 for 100 observations, 1.58 for 5."""
    from scipy.special import ndtri, stdtrit

    # Two observations resample to no more than their range, ±√2 standard errors.
    reach = np.sqrt(2) if size == 2 else ndtri(0.975)
    return float(stdtrit(size - 1, 0.975) / reach * np.sqrt(size / (size - 1)))


def _numbered(groups: Any, table: Floats) -> Integers:
    every = np.arange(table.shape[-1])
    return every if groups is None else np.unique(groups, return_inverse=True)[1]


def _sums(table: Floats, group: Integers) -> Floats:
    return np.apply_along_axis(lambda row: np.bincount(group, row), -1, table)


def _counts(drawn: Integers) -> Integers:
    """How often each row holds each index."""
    rows, size = drawn.shape
    places = drawn + size * np.arange(rows)[:, None]
    return np.bincount(places.ravel(), minlength=drawn.size).reshape(rows, size)
