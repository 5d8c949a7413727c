import numpy as np
import pytest
from scipy import stats

from benchmarks import intervals
from lwr_gym.evaluation.scoring.statistics import estimate, iqm_of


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


@pytest.mark.parametrize("count", [1, 3, 4, 5, 8, 15])
def test_the_iqm_is_the_trimmed_mean_of_the_runs(count):
    table = np.random.default_rng(count).lognormal(0, 1, (count, 3))
    found = estimate(table, centre=iqm_of).mean
    assert found == pytest.approx(stats.trim_mean(table.mean(axis=1), 0.25))


@pytest.mark.parametrize(
    ("name", "least", "most"),
    [(intervals.PLAIN, 0.6, 0.88), ("mean", 0.9, 0.99), ("÷ another method", 0.93, 1)],
)
def test_intervals_over_three_runs_hold_their_level(name, least, most, monkeypatch):
    monkeypatch.setattr(intervals, "RESAMPLES", 300)
    assert least <= intervals.coverage(name, intervals.LAWS["normal"], 3, trials=120) <= most
