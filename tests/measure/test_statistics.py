import math

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

from testbed.measure.statistics import Sample, correlation_time, trials_to_show
from tests.results.records import autoregressive

values = st.lists(st.floats(0, 1e4) | st.just(math.inf), min_size=1, max_size=150)
percents = st.sampled_from([50, 90, 95, 99])


@given(values, percents)
def test_percentiles_are_numpys_nearest_rank(values, percent):
    expected = np.percentile(np.minimum(values, 1e9), percent, method="inverted_cdf")
    assert Sample(values).percentile(percent) == (None if expected == 1e9 else expected)


@given(values, percents, st.booleans())
def test_an_interval_holds_its_percentile(values, percent, independent):
    sample = Sample(values, independent)
    (low, high), value = sample.interval(percent), sample.percentile(percent)
    assert 0 < sample.worth(percent) <= len(values)
    assert low is None or value is None or low <= value
    assert high is None or value <= high


@pytest.mark.parametrize("n", [6, 20, 59, 100, 1000, 20_000])
@pytest.mark.parametrize("percent", [50, 95, 99])
def test_intervals_of_independent_trials_have_their_confidence_exactly(n, percent):
    low, high = Sample(range(1, n + 1), independent=True).interval(percent)
    below = stats.binom(n, percent / 100).cdf
    assert below((high or n + 1) - 1) - below((low or 0) - 1) >= 0.95


def test_no_trials_give_no_figures():
    assert (Sample([]).percentile(50), Sample([]).interval(50)) == (None, (None, None))
    assert not Sample([]).is_surely_under(95, 300)


@pytest.mark.parametrize(("percent", "needed"), [(95, 59), (99, 299)])
def test_the_fewest_trials_that_show_a_limit(percent, needed):
    assert trials_to_show(percent) == needed
    assert Sample([1] * needed).is_surely_under(percent, 1)
    assert not Sample([1] * (needed - 1)).is_surely_under(percent, 1)


def test_a_burst_of_slow_trials_leaves_more_doubt_than_scattered_ones():
    burst = [1.0] * 150 + [9.0] * 8 + [1.0] * 150
    assert Sample(np.random.default_rng(1).permutation(burst)).is_surely_under(95, 5)
    assert not Sample(burst).is_surely_under(95, 5)


@pytest.mark.parametrize("correlation", [0, 0.5, 0.9])
def test_correlation_time_of_a_known_process(correlation):
    series = autoregressive(np.random.default_rng(2), 40_000, correlation)
    assert correlation_time(series) == pytest.approx((1 + correlation) / (1 - correlation), rel=0.15)


def test_intervals_hold_on_correlated_series_where_plain_ones_do_not():
    rng = np.random.default_rng(3)
    series = [autoregressive(rng, 200, 0.8) for _ in range(300)]

    def coverage(independent):
        intervals = (Sample(own, independent).interval(50) for own in series)
        return np.mean([(low or -9) <= 0 <= (high or 9) for low, high in intervals])

    assert coverage(independent=True) < 0.7
    assert 0.91 < coverage(independent=False) < 0.99
