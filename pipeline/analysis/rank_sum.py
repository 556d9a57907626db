"""The exact Wilcoxon-Mann-Whitney rank-sum test, for one value per tuning.

It uses only the order of the values, so a diverged run takes part as an infinite one. Unlike SciPy's exact method,
it stays exact where values tie. Tests of independent strata can be combined into one.
"""

import functools
import itertools
import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from pipeline.analysis.statistics import Estimate, TwoSampleTest, difference_or_tie, sorted_median

_USUAL_TUNINGS = 6  # the default; docs/evidence.md has the measurement behind it
# The null distribution needs whole weights, so van Elteren's are scaled by at most this and then rounded. The test is
# exact for any weights.
_LARGEST_WEIGHT_SCALE = 5000


class Stratum(NamedTuple):
    """A group of values that are ranked together, as far as the null distribution depends on it."""

    net_wins: tuple[int, ...]  # for each value of both samples, how many it beats minus how many beat it; sorted
    first_size: int  # how many of the values belong to the first sample
    weight: int = 1  # the factor on its wins and losses


class PooledResult(NamedTuple):
    """A two-sided test of two samples over several strata."""

    wins: int  # of the first sample
    losses: int
    ties: int
    lead: int  # the weighted wins minus the weighted losses, which is positive if the first sample is ahead
    p_value: float


@dataclass(frozen=True)
class RankSumTest(TwoSampleTest):
    """A two-sided rank-sum test, whose statistic is the first sample's wins minus its losses.

    `differences` has every value of the first sample minus every value of the second in the same stratum.
    """

    strata: tuple[Stratum, ...]

    @property
    def p_value(self) -> float:
        return float(_tail_probabilities(self.strata)[abs(self.wins - self.losses)])

    def size_at(self, level: float) -> float:
        """Return the test's true false-positive rate at a nominal `level`, which a discrete test rarely uses up."""
        tail = _tail_probabilities(self.strata)
        return float(np.max(tail, where=tail <= level, initial=0.0))

    def win_probability(self, level: float) -> Estimate | None:
        """Return the probability of superiority (Vargha and Delaney's A), or None if all values tie.

        That is the chance that a value of the first sample is lower than one of the second, with a tie counted as
        half. The interval's half-width comes from the largest lead (wins minus losses) that is not significant, so
        the interval excludes ½ exactly when `p_value` is at most `level`.
        """
        pairs = len(self.differences)
        if self.ties == pairs:
            return None

        def probability(lead: int) -> float:
            return min(max(pairs + lead, 0), 2 * pairs) / (2 * pairs)

        lead = self.wins - self.losses
        half_width = self._largest_insignificant_lead(level)
        return Estimate(probability(lead), probability(lead - half_width), probability(lead + half_width))

    def typical_difference(self, level: float) -> Estimate:
        """Return the Hodges-Lehmann estimate of the shift, with the interval of the shifts that the test accepts."""
        ordered = np.sort(self.differences)
        left_out = max(0, (len(ordered) - self._largest_insignificant_lead(level)) // 2 - 1)
        return Estimate(float(sorted_median(ordered)), float(ordered[left_out]), float(ordered[-1 - left_out]))

    def _largest_insignificant_lead(self, level: float) -> int:
        """Return the largest value of |wins − losses| whose p-value is above `level`."""
        return int(np.count_nonzero(_tail_probabilities(self.strata) > level)) - 1


def rank_sum_test(first: ArrayLike, second: ArrayLike, resolution: float = 0.0) -> RankSumTest:
    """Test two independent samples, in which lower is better.

    Values tie if they differ by at most `resolution` times the larger magnitude.
    """
    first_values = tuple(np.asarray(first, dtype=float).tolist())
    second_values = tuple(np.asarray(second, dtype=float).tolist())
    return _cached_test(first_values, second_values, resolution)


@functools.lru_cache(maxsize=1024)
def _cached_test(first: tuple[float, ...], second: tuple[float, ...], resolution: float) -> RankSumTest:
    """Do the work of `rank_sum_test`, on tuples so that the result can be cached."""
    values = first + second
    differences = np.array([[difference_or_tie(one, other, resolution) for other in values] for one in values])
    net_wins = (-np.sign(differences).sum(axis=1)).astype(int).tolist()
    first_minus_second = differences[: len(first), len(first) :]
    stratum = Stratum(tuple(sorted(net_wins)), len(first))
    return RankSumTest(tuple(first_minus_second.ravel().tolist()), (stratum,))


def stratified_test(tests: Sequence[RankSumTest]) -> RankSumTest:
    """Combine tests of independent strata into one, in which values are compared only within their stratum."""
    differences = tuple(itertools.chain(*(test.differences for test in tests)))
    return RankSumTest(differences, tuple(stratum for test in tests for stratum in test.strata))


def van_elteren_test(tests: Sequence[RankSumTest], variance_inflation: float = 1.0) -> PooledResult:
    """Combine the tests of several strata with van Elteren's weights (1960), exactly.

    A stratum of N values has the weight 1/(N + 1), as its wins grow with the square of N and would otherwise swamp
    the wins of smaller strata. `variance_inflation` is above 1 where the strata are correlated.
    """
    strata = [stratum for test in tests for stratum in test.strata]
    divisors = [len(stratum.net_wins) + 1 for stratum in strata]
    # The exact distribution needs whole weights. Rounding them under a capped scale keeps the test exact.
    scale = min(math.lcm(*divisors), _LARGEST_WEIGHT_SCALE)
    weights = [round(scale / divisor) for divisor in divisors]
    lead = sum(weight * (test.wins - test.losses) for test, weight in zip(tests, weights, strict=True))
    weighted = tuple(stratum._replace(weight=weight) for stratum, weight in zip(strata, weights, strict=True))
    p_value = _tail_probabilities(weighted)[int(abs(lead) / math.sqrt(variance_inflation))]
    return PooledResult(
        wins=sum(test.wins for test in tests),
        losses=sum(test.losses for test in tests),
        ties=sum(test.ties for test in tests),
        lead=lead,
        p_value=float(p_value),
    )


def tunings_needed(tests: int, level: float) -> int:
    """Return the fewest tunings per optimizer with which a pair can be significant, in a family of `tests` pairs.

    The smallest p-value comes when every tuning of one optimizer beats every tuning of the other.
    """
    return next(n for n in itertools.count(1) if 2 / math.comb(2 * n, n) <= level / max(tests, 1))


def usual_tunings(tests: int, level: float) -> int:
    """Return the default number of tunings per optimizer, which is raised if a family of `tests` pairs needs more."""
    return max(_USUAL_TUNINGS, tunings_needed(tests, level))


@functools.lru_cache(maxsize=1024)
def _tail_probabilities(strata: tuple[Stratum, ...]) -> np.ndarray:
    """Return the rank-sum test's exact two-sided p-value for every value that its statistic can take.

    Entry k is the chance under the null hypothesis that |wins − losses| ≥ k, summed over the weighted strata.
    """
    counts = functools.reduce(_add_stratum, strata, np.ones(1))
    index_of_zero = len(counts) // 2
    by_absolute_lead = counts[index_of_zero:].copy()
    by_absolute_lead[1:] += counts[:index_of_zero][::-1]
    return np.minimum(np.cumsum(by_absolute_lead[::-1])[::-1] / by_absolute_lead.sum(), 1.0)


def _add_stratum(counts: np.ndarray, stratum: Stratum) -> np.ndarray:
    """Return the null distribution of the rank-sum statistic after one more stratum is added to it.

    The statistic is the weighted sum of wins − losses. `counts` has the relative frequency of each of its values so
    far, from lowest to highest. The stratum's own values lie `weight` apart, so the convolution is done separately
    for each remainder modulo the weight.
    """
    ways = _permutation_counts(stratum)
    step = stratum.weight
    total = np.zeros(len(counts) + step * (len(ways) - 1))
    for offset in range(min(step, len(counts))):
        total[offset::step] = np.convolve(counts[offset::step], ways)
    return total


@functools.lru_cache(maxsize=4096)
def _permutation_counts(stratum: Stratum) -> np.ndarray:
    """Return in how many ways the first sample can be drawn from a stratum, for each value of wins − losses.

    This is the rank-sum test's null distribution, unnormalised. The array runs from the lowest value to the highest,
    and is scaled by a power of two. A value's net wins are how many others it beats minus how many beat it. Wins
    within a sample cancel, so the first sample's net wins add up to its wins minus its losses against the second.
    """
    net_wins, size, _ = stratum
    largest_lead = size * (len(net_wins) - size)
    ways = np.zeros((size + 1, len(net_wins) ** 2 // 2 + 1))  # [values drawn, their sum]; negative sums wrap around
    ways[0, 0] = 1
    for value in net_wins:
        ways[1:] += np.roll(ways[:-1], value, axis=1)
    counts = np.roll(ways[size], largest_lead)[: 2 * largest_lead + 1]
    # A power of two scales exactly, and keeps the product of many strata from overflowing.
    return counts / 2.0 ** math.floor(math.log2(counts.sum()))
