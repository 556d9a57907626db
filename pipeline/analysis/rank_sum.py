"""The exact rank-sum test of Wilcoxon, Mann and Whitney, for one value per tuning.

It uses only the order of the values, so a diverged run takes part as an infinite one. Unlike SciPy's exact method,
it stays exact where values tie. Tests of independent strata can be pooled into one.
"""

import functools
import itertools
import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from pipeline.analysis.statistics import Estimate, TwoSampleTest, difference, middle

_USUAL_TUNINGS = 6  # docs/evidence.md has the measurement


class Stratum(NamedTuple):
    scores: tuple[int, ...]  # of all its values, sorted: how many each beats, less how many beat it
    first_size: int


@dataclass(frozen=True)
class RankSumTest(TwoSampleTest):
    """Two-sided. The differences set every value of the first sample against every one of the second in its stratum."""

    strata: tuple[Stratum, ...]
    inflation: float = 1.0  # of the variance, where the strata are not independent after all

    @property
    def p_value(self) -> float:
        return float(_tail(self.strata)[int(abs(self.wins - self.losses) / math.sqrt(self.inflation))])

    def size_at(self, level: float) -> float:
        """The chance that equal samples with these ties reach `level`, which is less than that."""
        tail = _tail(self.strata)
        return float(np.max(tail, where=tail <= level, initial=0.0))

    def win_probability(self, level: float) -> Estimate | None:
        """The chance that a value of the first is lower than one of the second, with a tie as half.

        The interval reaches as far as the lead of one of two equal samples can go unremarked. So it leaves out ½
        exactly when `p_value` is at most `level`.
        """
        pairs = len(self.differences)
        if self.ties == pairs:
            return None
        lead = self.wins - self.losses
        reach = self._largest_chance_lead(level)
        low, high = (min(max(pairs + lead + by, 0), 2 * pairs) / (2 * pairs) for by in (-reach, reach))
        return Estimate((pairs + lead) / (2 * pairs), low, high)

    def typical_difference(self, level: float) -> Estimate:
        """Hodges and Lehmann's estimate, with the interval of the shifts that the test would not notice."""
        ordered = np.sort(self.differences)
        outside = max(0, (len(ordered) - self._largest_chance_lead(level)) // 2 - 1)
        return Estimate(float(middle(ordered)), float(ordered[outside]), float(ordered[-1 - outside]))

    def _largest_chance_lead(self, level: float) -> int:
        return int(np.count_nonzero(_tail(self.strata) > level)) - 1


def rank_sum_test(first: ArrayLike, second: ArrayLike, resolution: float = 0.0) -> RankSumTest:
    """Lower is better. Values tie if they differ by at most `resolution` times the larger magnitude."""
    ours, theirs = (tuple(np.asarray(sample, dtype=float).tolist()) for sample in (first, second))
    return _test(ours, theirs, resolution)


def pooled(tests: Sequence[RankSumTest]) -> RankSumTest:
    """Values are set only against those of their own stratum."""
    differences = tuple(itertools.chain(*(test.differences for test in tests)))
    return RankSumTest(differences, tuple(stratum for test in tests for stratum in test.strata))


@functools.lru_cache(maxsize=1024)
def _test(ours: tuple[float, ...], theirs: tuple[float, ...], resolution: float) -> RankSumTest:
    both = ours + theirs
    table = np.array([[difference(one, other, resolution) for other in both] for one in both])
    scores = tuple(sorted((-np.sign(table).sum(axis=1)).astype(int).tolist()))
    return RankSumTest(tuple(table[: len(ours), len(ours) :].ravel().tolist()), (Stratum(scores, len(ours)),))


def tunings_needed(tests: int, level: float) -> int:
    """The fewest with which all of one optimizer's beating all of another's is significant in a family of `tests`."""
    return next(n for n in itertools.count(1) if 2 / math.comb(2 * n, n) <= level / max(tests, 1))


def usual_tunings(tests: int, level: float) -> int:
    return max(_USUAL_TUNINGS, tunings_needed(tests, level))


@functools.lru_cache(maxsize=4096)
def _tail(strata: tuple[Stratum, ...]) -> np.ndarray:
    """Entry k is the chance that wins and losses differ by k or more, if the samples are equal."""
    ways = functools.reduce(np.convolve, map(_ways, strata))
    by_size = ways[len(ways) // 2 :].copy()
    by_size[1:] += ways[: len(ways) // 2][::-1]
    return np.minimum(np.cumsum(by_size[::-1])[::-1] / by_size.sum(), 1.0)


@functools.lru_cache(maxsize=4096)
def _ways(stratum: Stratum) -> np.ndarray:
    """From the lowest sum to the highest, in how many ways the first sample's scores can add up to it.

    The scores within a sample cancel, so their sum is its wins less its losses against the other sample.
    """
    scores, size = stratum
    most = size * (len(scores) - size)
    ways = np.zeros((size + 1, len(scores) ** 2 // 2 + 1))  # [drawn, sum], with negative sums at the end
    ways[0, 0] = 1
    for score in scores:
        ways[1:] += np.roll(ways[:-1], score, axis=1)
    found = np.roll(ways[size], most)[: 2 * most + 1]
    return found / 2.0 ** math.floor(math.log2(found.sum()))  # exactly, so that many strata do not overflow
