import math

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.stats import PermutationMethod, mannwhitneyu

from pipeline.analysis.rank_sum import rank_sum_test, tunings_needed


@given(st.data(), st.integers(2, 6), st.sampled_from([0.05, 0.01]))
def test_it_is_scipys_permutation_test_where_values_tie(data, size, level):
    sample = st.lists(st.sampled_from([0.0, 1.0, 2.0, 3.0, 4.0, math.inf]), min_size=size, max_size=size)
    first, second = data.draw(sample), data.draw(sample)
    test = rank_sum_test(first, second)
    oracle = mannwhitneyu(*np.minimum([second, first], 9), method=PermutationMethod(np.inf))
    assert test.p_value == pytest.approx(oracle.pvalue)
    if chance := test.win_probability(level):
        assert chance.value == pytest.approx(oracle.statistic / size**2)
        assert (chance.low <= 0.5 <= chance.high) == (test.p_value > level)


@pytest.mark.parametrize("size", [4, 7, 12, 25])
def test_the_interval_holds_the_shifts_that_scipys_exact_test_accepts(size):
    first, second = np.random.default_rng(size).normal(size=(2, size))
    test = rank_sum_test(first, second)
    assert test.p_value == pytest.approx(mannwhitneyu(first, second, method="exact").pvalue)
    shift = test.typical_difference(0.05)
    assert shift.value == pytest.approx(np.median(first[:, None] - second))
    shifts = (shift.low - 1e-9, shift.low + 1e-9, shift.high - 1e-9, shift.high + 1e-9)
    accepted = [mannwhitneyu(first - by, second, method="exact").pvalue > 0.05 for by in shifts]
    assert accepted == [False, True, True, False]


def test_values_that_differ_by_rounding_tie():
    test = rank_sum_test(1 + 1e-14 * np.arange(7), 1 + 1e-14 * np.arange(7, 14), 1e-12)
    assert (test.ties, test.p_value, test.win_probability(0.05)) == (49, 1, None)


@pytest.mark.parametrize(("tests", "expected"), [(1, 4), (3, 5), (15, 6), (28, 7)])
def test_tunings_needed_is_the_fewest_that_can_be_significant(tests, expected):
    enough, fewer = (rank_sum_test(range(n), range(n, 2 * n)).p_value for n in (expected, expected - 1))
    assert tunings_needed(tests, 0.05) == expected
    assert enough <= 0.05 / tests < fewer
