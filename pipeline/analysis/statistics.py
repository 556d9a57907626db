"""Tests and intervals over plain arrays with one value per seed.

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
from scipy.special import bdtr, betaincinv


@dataclass(frozen=True)
class Estimate:
    """A value and the ends of its interval. Any of them can be infinite."""

    value: float
    low: float
    high: float


@dataclass(frozen=True)
class TwoSampleTest(ABC):
    """A two-sided test of two samples. A win is a difference in which the first is lower."""

    differences: tuple[float, ...]  # first minus second; 0 for a tie

    @functools.cached_property
    def wins(self) -> int:
        return sum(difference < 0 for difference in self.differences)

    @functools.cached_property
    def losses(self) -> int:
        return sum(difference > 0 for difference in self.differences)

    @property
    def ties(self) -> int:
        return self.differences.count(0.0)

    @property
    @abstractmethod
    def p_value(self) -> float: ...

    @abstractmethod
    def win_probability(self, level: float) -> Estimate | None: ...

    @abstractmethod
    def typical_difference(self, level: float) -> Estimate: ...


@dataclass(frozen=True)
class PairedTest(TwoSampleTest):
    """The sign test, with a difference for each seed."""

    @property
    def p_value(self) -> float:
        if self.wins == self.losses:
            return 1.0
        return min(1.0, 2 * float(bdtr(min(self.wins, self.losses), self.wins + self.losses, 0.5)))

    def win_probability(self, level: float) -> Estimate | None:
        """The chance of a win where there is no tie, or None if all seeds tie.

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
        return median(self.differences, level)


def difference(first: float, second: float, resolution: float) -> float:
    return 0.0 if math.isclose(first, second, rel_tol=resolution) else first - second


def paired_test(first: ArrayLike, second: ArrayLike, resolution: float = 0.0) -> PairedTest:
    """Compare two samples seed by seed. Lower is better; None and NaN stand for a diverged run, the worst.

    Values tie if they differ by at most `resolution` times the larger magnitude, or if both diverged.
    """
    ours, theirs = (
        [math.inf if math.isnan(value) else value for value in np.asarray(sample, dtype=float).tolist()]
        for sample in (first, second)
    )
    return PairedTest(tuple(difference(a, b, resolution) for a, b in zip(ours, theirs, strict=True)))


def holm_levels(p_values: Sequence[float], level: float) -> list[float]:
    """The level at which Holm's procedure holds each test: it is significant if its p-value is at most that.

    The chance of any false alarm is then at most `level`, however the tests depend on each other.
    """
    levels = [level] * len(p_values)
    remaining = len(p_values)
    for index in sorted(range(len(p_values)), key=p_values.__getitem__):
        levels[index] = level / remaining
        if p_values[index] <= levels[index]:
            remaining -= 1
    return levels


def seeds_needed(tests: int, level: float) -> int:
    """The fewest seeds with which winning on all of them is significant in a family of `tests`."""
    return math.ceil(math.log2(2 * max(tests, 1) / level))


def interval_rank(count: int, level: float) -> int:
    """How many sorted values the median's interval leaves out at each end."""
    too_likely = 2 * bdtr(np.arange(count), count, 0.5) > level
    return max(int(np.argmax(too_likely)) - 1, 0)


def interval_coverage(count: int, level: float) -> float:
    """How often that interval holds the true median. It is below 1 − `level` if the seeds are too few."""
    return 1 - 2 * float(bdtr(interval_rank(count, level), count, 0.5))


def median_band(values: np.ndarray, level: float) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The median along the first axis and the ends of its distribution-free interval."""
    ordered = np.sort(values, axis=0)
    count = len(ordered)
    rank = interval_rank(len(ordered), level)
    return middle(ordered), ordered[rank], ordered[count - 1 - rank]


def middle(ordered: np.ndarray) -> np.ndarray:
    """The median along the first axis, which is sorted. Halfway between −∞ and +∞ favours neither side."""
    with np.errstate(invalid="ignore"):
        value = ordered[(len(ordered) - 1) // 2] / 2 + ordered[len(ordered) // 2] / 2
    return np.where(np.isnan(value), 0.0, value)


def median(values: ArrayLike, level: float) -> Estimate:
    return Estimate(*map(float, median_band(np.asarray(values, dtype=float), level)))
