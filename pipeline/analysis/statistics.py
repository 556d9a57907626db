"""The sign test, the Holm-Bonferroni correction and distribution-free intervals, on plain arrays.

They use only the order of the values, so they are exact for skewed and multimodal results, and a diverged
run takes part as an infinite value.
"""

import functools
import math
from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import bdtr, betaincinv  # the binomial distribution function, and the beta distribution's quantile


@dataclass(frozen=True)
class Estimate:
    """A value and the ends of its confidence interval. Any of them can be infinite."""

    value: float
    low: float
    high: float


@dataclass(frozen=True)
class TwoSampleTest(ABC):
    """A two-sided test of two samples, in which lower is better."""

    differences: tuple[float, ...]  # first minus second; 0 for a tie

    @functools.cached_property
    def wins(self) -> int:
        """The number of differences in which the first sample is lower."""
        return sum(difference < 0 for difference in self.differences)

    @functools.cached_property
    def losses(self) -> int:
        """The number of differences in which the first sample is higher."""
        return sum(difference > 0 for difference in self.differences)

    @property
    def ties(self) -> int:
        """The number of differences in which the samples tie."""
        return self.differences.count(0.0)

    @property
    @abstractmethod
    def p_value(self) -> float:
        """The exact two-sided p-value, under the null hypothesis that the samples have the same distribution."""

    @abstractmethod
    def win_probability(self, level: float) -> Estimate | None:
        """Return the chance that the first sample wins, with a 1 − `level` interval, or None if all values tie."""

    @abstractmethod
    def typical_difference(self, level: float) -> Estimate:
        """Return the median of first minus second, with a 1 − `level` interval."""


@dataclass(frozen=True)
class SignTest(TwoSampleTest):
    """The exact sign test, with one difference for each seed."""

    @property
    def p_value(self) -> float:
        if self.wins == self.losses:
            return 1.0
        one_sided = float(bdtr(min(self.wins, self.losses), self.wins + self.losses, 0.5))
        return min(1.0, 2 * one_sided)

    def win_probability(self, level: float) -> Estimate | None:
        """Return the chance of a win on a seed that does not tie, or None if all seeds tie.

        The Clopper-Pearson interval leaves out ½ exactly when `p_value` is below `level`.
        """
        wins = self.wins
        losses = self.losses
        if wins + losses == 0:
            return None
        low = float(betaincinv(wins, losses + 1, level / 2)) if wins else 0.0
        high = float(betaincinv(wins + 1, losses, 1 - level / 2)) if losses else 1.0
        return Estimate(wins / (wins + losses), low, high)

    def typical_difference(self, level: float) -> Estimate:
        return median_estimate(self.differences, level)


def difference_or_tie(first: float, second: float, resolution: float) -> float:
    """Return first minus second, or 0 if they differ by at most `resolution` times the larger magnitude."""
    return 0.0 if math.isclose(first, second, rel_tol=resolution) else first - second


def sign_test(first: ArrayLike, second: ArrayLike, resolution: float = 0.0) -> SignTest:
    """Test two samples that are paired by seed. Lower is better; None and NaN stand for a diverged run, the worst.

    Values tie if they differ by at most `resolution` times the larger magnitude, or if both diverged.
    """
    pairs = zip(_missing_as_infinite(first), _missing_as_infinite(second), strict=True)
    return SignTest(tuple(difference_or_tie(one, other, resolution) for one, other in pairs))


def _missing_as_infinite(sample: ArrayLike) -> list[float]:
    """Return the values as floats, with infinity in place of None and NaN."""
    return [math.inf if math.isnan(value) else value for value in np.asarray(sample, dtype=float).tolist()]


def holm_levels(p_values: Sequence[float], level: float) -> list[float]:
    """Return each test's Holm-Bonferroni threshold. A test is significant if its p-value is at most its threshold.

    The family-wise error rate is then at most `level`, however the tests depend on each other.
    """
    levels = [level] * len(p_values)
    remaining = len(p_values)
    for index in sorted(range(len(p_values)), key=p_values.__getitem__):
        levels[index] = level / remaining
        if p_values[index] <= levels[index]:
            remaining -= 1
    return levels


def seeds_needed(tests: int, level: float) -> int:
    """Return the fewest seeds with which a sign test can be significant, in a family of `tests` tests."""
    return math.ceil(math.log2(2 * max(tests, 1) / level))


def _left_out_of_interval(count: int, level: float) -> int:
    """Return how many of `count` sorted values lie below the median's 1 − `level` confidence interval.

    The same number lie above it. If the values are too few for that confidence, the interval spans them all.
    """
    misses_too_often = 2 * bdtr(np.arange(count), count, 0.5) > level
    return max(int(np.argmax(misses_too_often)) - 1, 0)


def interval_coverage(count: int, level: float) -> float:
    """Return how often the median's interval from `count` values holds the true median.

    That is below 1 − `level` if the values are too few.
    """
    return 1 - 2 * float(bdtr(_left_out_of_interval(count, level), count, 0.5))


def median_band(values: np.ndarray, level: float) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return the median along the first axis, and the low and high ends of its order-statistic interval."""
    ordered = np.sort(values, axis=0)
    count = len(ordered)
    left_out = _left_out_of_interval(count, level)
    return sorted_median(ordered), ordered[left_out], ordered[count - 1 - left_out]


def median_estimate(values: ArrayLike, level: float) -> Estimate:
    """Return the median of the values, with its distribution-free 1 − `level` interval."""
    value, low, high = median_band(np.asarray(values, dtype=float), level)
    return Estimate(float(value), float(low), float(high))


def sorted_median(ordered: np.ndarray) -> np.ndarray:
    """Return the median along the first axis, which must be sorted.

    Halfway between −∞ and +∞ is taken to be 0, which favours neither side.
    """
    with np.errstate(invalid="ignore"):
        value = ordered[(len(ordered) - 1) // 2] / 2 + ordered[len(ordered) // 2] / 2
    return np.where(np.isnan(value), 0.0, value)
