"""Deciding every pair of optimizers from their scores, at one look or at several.

The first look is Holm's procedure at the whole level. Its test is discrete, so it cannot spend all of that, and later
looks spend only what it has left. They test block by block, and so stay exact whatever ties the first block had.
"""

import functools
import itertools
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from pipeline.analysis.rank_sum import RankSumTest, pooled, rank_sum_test
from pipeline.analysis.statistics import TwoSampleTest, holm_levels, paired_test
from pipeline.analysis.verdict import Outcome

Scores = Mapping[str, np.ndarray]  # by optimizer, a value for each tuning or seed; lower is better
# Of what is left, for 2, 4, 8, … times the first look's tunings. No cap changes them, so a cap can be raised later.
_SHARES = (0.3, 0.55, 0.1, 0.03, 0.01, 0.01)


@dataclass(frozen=True)
class Rules:
    level: float
    resolution: float = 0.0
    margin: float | None = None
    looks: tuple[int, ...] = ()  # the tunings at each; none: one look, at all the scores
    is_paired: bool = False  # whether the scores are of shared seeds

    def test(self, first: np.ndarray, second: np.ndarray, look: int = 0) -> TwoSampleTest:
        if not self.looks:
            return (paired_test if self.is_paired else rank_sum_test)(first, second, self.resolution)
        size = self.looks[0]
        count = self.looks[look]
        blocks = (slice(start, min(start + size, count)) for start in range(0, count, size))
        return pooled([rank_sum_test(first[block], second[block], self.resolution) for block in blocks])


class Decision(NamedTuple):
    """Where one is clearly ahead, it is `first`."""

    first: str
    second: str
    outcome: Outcome
    test: TwoSampleTest
    level: float  # that its p-value had to reach
    is_of_speed: bool = False


def looks_up_to(first: int, most: int) -> tuple[int, ...]:
    doubled = itertools.takewhile(lambda count: count < most, (first * 2**look for look in range(len(_SHARES))))
    return (*doubled, most)


def decide(scores: Scores, rules: Rules, speeds: Scores | None = None, useless: Collection[str] = ()) -> list[Decision]:
    """A pair stays as the first look that settled it left it.

    `speeds` are tested in place of scores that always tie. That choice does not depend on which optimizer is which, so
    the test stays exact and speed needs no share of the level for itself.
    """
    pairs = list(itertools.combinations(scores, 2))
    first_tests = {pair: rules.test(scores[pair[0]], scores[pair[1]]) for pair in pairs}
    tied = {
        pair
        for pair, test in first_tests.items()
        if test.ties == len(test.differences) and np.isfinite(scores[pair[0]]).all()
    }
    tested = {pair: speeds if speeds and pair in tied else scores for pair in pairs}
    first_tests |= {pair: rules.test(tested[pair][pair[0]], tested[pair][pair[1]]) for pair in tied}
    decisions: dict[tuple[str, str], Decision] = {}
    differing: set[tuple[str, str]] = set()

    def settle(pair: tuple[str, str], test: TwoSampleTest, level: float, look: int) -> None:
        first, second = pair
        outcome: Outcome = "tie" if pair in tied else "unclear"
        if test.p_value <= level:
            differing.add(pair)
        if pair not in tied and _is_within_margin(scores[first], scores[second], rules, look, len(pairs)):
            outcome = "equivalent"
        elif pair in differing and not (first in useless and second in useless):
            outcome = "faster" if pair in tied else "better"
            if test.losses > test.wins:
                first, second, test = second, first, rules.test(tested[pair][second], tested[pair][first], look)
        decisions[pair] = Decision(first, second, outcome, test, level, tested[pair] is not scores)

    levels = holm_levels([test.p_value for test in first_tests.values()], rules.level)
    for (pair, test), level in zip(first_tests.items(), levels, strict=True):
        settle(pair, test, level, 0)
    for look, count in enumerate(rules.looks[1:], 1):
        going_on = [p for p in pairs if decisions[p].outcome == "unclear" and min(len(scores[n]) for n in p) >= count]
        tests = {pair: rules.test(scores[pair[0]], scores[pair[1]], look) for pair in going_on}
        known = -1
        while known < len(differing):  # each pair that differs leaves the others more
            known = len(differing)
            for pair in (pair for pair in going_on if pair not in differing):
                left = _unspent(first_tests[pair], rules.level, len(scores), len(pairs) - known)
                settle(pair, tests[pair], _SHARES[look - 1] * left, look)
    return list(decisions.values())


def unbeaten_first(ranked: Sequence[str], decisions: Sequence[Decision]) -> list[str]:
    """One that was beaten and tuned no further may be left with the best median."""
    beaten = {each.second for each in decisions if each.outcome in ("better", "faster")}
    return sorted(ranked, key=beaten.__contains__)


def in_the_running(leader: str, outcomes: Mapping[tuple[str, str], Outcome]) -> set[str]:
    """The leader and those that are not settled against it, or nobody if there are none."""
    return {name for pair, outcome in outcomes.items() if leader in pair and outcome == "unclear" for name in pair}


def next_look(counts: Mapping[str, int], looks: Sequence[int]) -> tuple[int, list[str]]:
    """Who of those in the running is tuned on, and how far. One that a new leader has not beaten must catch up."""
    count = next((look for look in looks if look > min(counts.values(), default=looks[-1])), 0)
    return count, [name for name, done in counts.items() if done < count]


def _is_within_margin(first: np.ndarray, second: np.ndarray, rules: Rules, look: int, pairs: int) -> bool:
    """By two one-sided tests. The first look has half of the level, whether or not others follow."""
    if rules.margin is None:
        return False
    twice_one_side = rules.level / pairs * (_SHARES[look - 1] if look else 1)
    lowered = rules.test(first - rules.margin, second, look)
    if not (lowered.wins > lowered.losses and lowered.p_value <= twice_one_side):
        return False
    raised = rules.test(first + rules.margin, second, look)
    return raised.losses > raised.wins and raised.p_value <= twice_one_side


def _unspent(first_look: TwoSampleTest, level: float, optimizers: int, open_pairs: int) -> float:
    """If m pairs are really equal, Holm's procedure errs only through one of them reaching level/m."""
    assert isinstance(first_look, RankSumTest)
    return min(level / m - first_look.size_at(level / m) for m in _equal_pairs(optimizers) if 0 < m <= open_pairs)


@functools.cache
def _equal_pairs(optimizers: int) -> frozenset[int]:
    """How many there can be, since equal optimizers come in groups (Shaffer, 1986)."""
    groups = range(1, optimizers + 1)
    return frozenset(
        {size * (size - 1) // 2 + rest for size in groups for rest in _equal_pairs(optimizers - size)} or {0}
    )
