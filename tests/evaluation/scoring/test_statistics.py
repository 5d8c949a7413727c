import numpy as np
import pytest
from scipy import stats

from lwr_gym.evaluation.scoring import statistics
from lwr_gym.evaluation.scoring.statistics import estimate


@pytest.mark.parametrize("count", [2, 5, 100])
def test_a_mean_has_about_students_interval(count):
    values = np.random.default_rng(count).normal(100, 1, count)
    mean, low, high = estimate(values)
    expected = stats.ttest_1samp(values, 0).confidence_interval()
    assert mean == pytest.approx(values.mean())
    assert high - low == pytest.approx(expected.high - expected.low, rel=0.1)


def test_repeats_do_not_narrow_an_interval():
    values = np.random.default_rng(0).normal(10, 1, 8)
    repeated = estimate(np.tile(values, 50), groups=np.tile(np.arange(8), 50))
    assert repeated == pytest.approx(estimate(values))
    assert estimate([1.0, 2.0, 3.0], groups=[7, 7, 7]) == (2.0, None, None)


def test_a_ratio_is_paired():
    rng = np.random.default_rng(0)
    rival = rng.uniform(1, 10, 50)
    mean, low, high = estimate(2 * rival + rng.normal(0, 0.01, 50), rival)
    assert 1.998 < low < mean < high < 2.002
    assert estimate(rival, rival) == (1, 1, 1)


def test_intervals_over_seeds_and_episodes_cover_the_truth(monkeypatch):
    monkeypatch.setattr(statistics, "_RESAMPLES", 400)
    rng, covered = np.random.default_rng(0), []
    for _ in range(300):
        seeds, episodes = rng.normal(0, 1, (4, 1)), rng.normal(0, 1, 20)
        _, low, high = estimate(50 + seeds + episodes + rng.normal(0, 0.3, (4, 20)))
        covered.append(low < 50 < high)
    assert 0.92 < np.mean(covered) < 0.99
