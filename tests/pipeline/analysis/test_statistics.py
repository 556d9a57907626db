import itertools
import math

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.stats import binomtest, quantile_test

from pipeline.analysis.statistics import holm_levels, interval_coverage, median_estimate, seeds_needed, sign_test


def record(wins, losses, ties=0):
    return sign_test([0] * wins + [2] * losses + [1] * ties, [1] * (wins + losses + ties))


@given(st.integers(0, 40), st.integers(1, 40), st.integers(0, 5), st.sampled_from([0.05, 0.05 / 15]))
def test_sign_test_and_its_interval_match_scipy_and_each_other(wins, losses, ties, level):
    test, oracle = record(wins, losses, ties), binomtest(wins, wins + losses)
    chance = test.win_probability(level)
    assert (test.wins, test.losses, test.ties) == (wins, losses, ties)
    assert test.p_value == pytest.approx(oracle.pvalue)
    assert (chance.low, chance.high) == pytest.approx(tuple(oracle.proportion_ci(1 - level)), abs=1e-9)
    assert (chance.low < 0.5 < chance.high) == (test.p_value > level)


def test_diverged_runs_lose_and_rounding_ties():
    test = sign_test([None, 1e300, math.nan, 1 + 1e-12, 1e-20], [1e300, math.inf, None, 1, 2e-20], 1e-9)
    assert np.sign(test.differences).tolist() == [1, -1, 0, 0, -1]


def test_samples_of_different_lengths_are_refused():
    with pytest.raises(ValueError, match="shorter"):
        sign_test([1, 2], [1])


@given(st.lists(st.floats(0, 0.08), min_size=1, max_size=6))
def test_holm_is_the_closure_of_bonferroni(p_values):
    levels, indices = holm_levels(p_values, 0.05), range(len(p_values))
    families = [family for size in indices for family in itertools.combinations(indices, size + 1)]
    for index in indices:
        closed = all(min(p_values[i] for i in f) <= 0.05 / len(f) for f in families if index in f)
        assert (p_values[index] <= levels[index]) == closed


@pytest.mark.parametrize("tests", [1, 3, 15, 28, 45])
def test_seeds_needed_is_the_fewest_that_can_be_significant(tests):
    seeds = seeds_needed(tests, 0.05)
    assert record(seeds, 0).p_value <= 0.05 / tests < record(seeds - 1, 0).p_value


@pytest.mark.parametrize("count", [6, 7, 10, 25, 100])
def test_median_interval_matches_scipy(count):
    values = np.random.default_rng(count).lognormal(size=count)
    estimate = median_estimate(values, 0.05)
    assert estimate.value == pytest.approx(np.median(values))
    assert (estimate.low, estimate.high) == tuple(quantile_test(values).confidence_interval(0.95))
    assert interval_coverage(count, 0.05) >= 0.95


def test_too_few_seeds_give_the_range_and_its_true_coverage():
    estimate = median_estimate([3, 1, math.inf], 0.05)
    assert (estimate.low, estimate.value, estimate.high) == (1, 3, math.inf)
    assert interval_coverage(3, 0.05) == pytest.approx(0.75)
