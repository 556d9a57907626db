"""The exact rank-sum test of Wilcoxon, Mann and Whitney, for one value per tuning.

It uses only the order of the values, so a diverged run takes part as an infinite one. Unlike SciPy's exact method,
it stays exact where values tie.
"""

import functools
import itertools
import math
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from pipeline.analysis.statistics import Estimate, TwoSampleTest, difference, middle

_USUAL_TUNINGS = 6  # docs/comparing.md has the measurement


@dataclass(frozen=True)
class RankSumTest(TwoSampleTest):
    """Two-sided. The differences are those of every value of the first sample with every one of the second."""

    scores: tuple[int, ...]  # of all values, sorted: how many each beats, less how many beat it
    first_size: int

    @property
    def p_value(self) -> float:
        return float(_tail(self.scores, self.first_size)[abs(self.wins - self.losses)])

    def win_probability(self, level: float) -> Estimate | None:
        """The chance that a value of the first is lower than one of the second, with a tie as half.

        The interval reaches as far as the lead of one of two equal samples can go unremarked. So it leaves out ½
        exactly when `p_value` is at most `level`.
        """
        pairs = len(self.differences)
        if self.ties == pairs:
            return None
        lead, reach = self.wins - self.losses, self._largest_chance_lead(level)
        low, high = (min(max(pairs + lead + by, 0), 2 * pairs) / (2 * pairs) for by in (-reach, reach))
        return Estimate((pairs + lead) / (2 * pairs), low, high)

    def typical_difference(self, level: float) -> Estimate:
        """Hodges and Lehmann's estimate, with the interval of the shifts that the test would not notice."""
        ordered = np.sort(self.differences)
        outside = max(0, (len(ordered) - self._largest_chance_lead(level)) // 2 - 1)
        return Estimate(float(middle(ordered)), float(ordered[outside]), float(ordered[-1 - outside]))

    def _largest_chance_lead(self, level: float) -> int:
        return int(np.count_nonzero(_tail(self.scores, self.first_size) > level)) - 1


def rank_sum_test(first: ArrayLike, second: ArrayLike, resolution: float = 0.0) -> RankSumTest:
    """Lower is better. Values tie if they differ by at most `resolution` times the larger magnitude."""
    ours, theirs = (np.asarray(sample, dtype=float).tolist() for sample in (first, second))
    pooled = ours + theirs
    scores = sorted(int(np.sign([difference(other, one, resolution) for other in pooled]).sum()) for one in pooled)
    differences = tuple(difference(one, other, resolution) for one in ours for other in theirs)
    return RankSumTest(differences, tuple(scores), len(ours))


def tunings_needed(tests: int, level: float) -> int:
    """The fewest with which all of one optimizer's beating all of another's is significant in a family of `tests`."""
    return next(n for n in itertools.count(1) if 2 / math.comb(2 * n, n) <= level / max(tests, 1))


def usual_tunings(tests: int, level: float) -> int:
    return max(_USUAL_TUNINGS, tunings_needed(tests, level))


@functools.lru_cache(maxsize=256)
def _tail(scores: tuple[int, ...], size: int) -> np.ndarray:
    """Entry k is the chance that `size` scores drawn at random add up to k or more, or to −k or less.

    The scores within a sample cancel, so their sum is its wins less its losses against the other sample.
    """
    most = size * (len(scores) - size)
    ways = np.zeros((size + 1, len(scores) ** 2 // 2 + 1))  # [drawn, sum], with negative sums at the end
    ways[0, 0] = 1
    for score in scores:
        ways[1:] += np.roll(ways[:-1], score, axis=1)
    by_size = ways[size, : most + 1].copy()
    by_size[1:] += ways[size, : -most - 1 : -1]
    return np.minimum(np.cumsum(by_size[::-1])[::-1] / by_size.sum(), 1.0)
