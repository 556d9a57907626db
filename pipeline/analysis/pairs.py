"""Decisions on every pair of optimizers from their scores, in one analysis or in a group sequential design.

The first analysis is the Holm-Bonferroni procedure at the whole significance level. Its test is discrete, so it cannot
spend all of that level, and later interim analyses spend only what it leaves (alpha spending). They stratify the
tunings into blocks of the first analysis's size, and so stay exact whatever ties the first block had.
"""

import functools
import itertools
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from pipeline.analysis.rank_sum import RankSumTest, rank_sum_test, stratified_test
from pipeline.analysis.statistics import TwoSampleTest, holm_levels, sign_test
from pipeline.analysis.verdict import Outcome

Scores = Mapping[str, np.ndarray]  # by optimizer, a value for each tuning or seed; lower is better
_Names = tuple[str, str]  # a pair of optimizers

# The shares of the unspent level for the analyses at 2, 4, 8, … times the tunings of the first. They do not depend on
# max_tunings, so that it can be raised later.
_SPENDING_SHARES = (0.3, 0.55, 0.1, 0.03, 0.01, 0.01)


@dataclass(frozen=True)
class Rules:
    """The rules by which pairs of optimizers are tested."""

    level: float  # the family-wise error rate
    resolution: float = 0.0  # scores that differ by at most this share tie
    margin: float | None = None  # the equivalence margin, if equivalence is to be tested
    analyses: tuple[int, ...] = ()  # the number of tunings at each interim analysis; empty for one, of all the scores
    is_paired: bool = False  # whether the scores are on shared seeds

    def test(self, first: np.ndarray, second: np.ndarray, analysis: int = 0) -> TwoSampleTest:
        """Test two optimizers' scores, using those that are known at the interim analysis with the index `analysis`.

        Without interim analyses, all scores go into one test. With them, the tunings are split into blocks of the
        first analysis's size, and scores are compared only within a block.
        """
        if not self.analyses:
            test = sign_test if self.is_paired else rank_sum_test
            return test(first, second, self.resolution)
        block_size = self.analyses[0]
        count = self.analyses[analysis]
        blocks = [slice(start, min(start + block_size, count)) for start in range(0, count, block_size)]
        return stratified_test([rank_sum_test(first[block], second[block], self.resolution) for block in blocks])


class Decision(NamedTuple):
    """The outcome for one pair of optimizers. If one is clearly ahead, it is `first`."""

    first: str
    second: str
    outcome: Outcome
    test: TwoSampleTest
    level: float  # the threshold that the test's p-value had to reach
    is_on_speed: bool = False  # whether speed was tested, because the scores always tie


def decide_pairs(
    scores: Scores, rules: Rules, speeds: Scores | None = None, learned_nothing: Collection[str] = ()
) -> list[Decision]:
    """Return a decision for every pair of optimizers. The first analysis that decides a pair is final for it.

    Args:
        scores: the values to compare.
        rules: the significance level and the design.
        speeds: values that are tested in place of scores that always tie. That choice does not depend on which
            optimizer is which, so the test stays exact and speed needs no share of the level.
        learned_nothing: optimizers whose models do not beat the baseline. No winner is named between two of them.
    """
    procedure = _SequentialProcedure(scores, rules, speeds, learned_nothing)
    procedure.run_first_analysis()
    for analysis in range(1, len(rules.analyses)):
        procedure.run_later_analysis(analysis)
    return list(procedure.decisions.values())


class _SequentialProcedure:
    """The state of `decide_pairs` from one interim analysis to the next."""

    def __init__(self, scores: Scores, rules: Rules, speeds: Scores | None, learned_nothing: Collection[str]) -> None:
        self._scores = scores
        self._rules = rules
        self._speeds = speeds
        self._learned_nothing = learned_nothing
        self._pairs = list(itertools.combinations(scores, 2))
        self._first_tests: dict[_Names, TwoSampleTest] = {}
        self._tied: set[_Names] = set()  # the pairs whose scores are finite and always tie
        self._significant: set[_Names] = set()  # the pairs whose test has reached its threshold
        self.decisions: dict[_Names, Decision] = {}

    def run_first_analysis(self) -> None:
        """Decide every pair by the Holm-Bonferroni procedure.

        A pair whose scores are finite and all tie is tested on speed instead, if speeds were given.
        """
        for pair in self._pairs:
            test = self._test(self._scores, pair)
            if test.ties == len(test.differences) and np.isfinite(self._scores[pair[0]]).all():
                self._tied.add(pair)
                test = self._test(self._speeds or self._scores, pair)
            self._first_tests[pair] = test
        levels = holm_levels([test.p_value for test in self._first_tests.values()], self._rules.level)
        for (pair, test), level in zip(self._first_tests.items(), levels, strict=True):
            self._decide(pair, test, level, analysis=0)

    def run_later_analysis(self, analysis: int) -> None:
        """Test the undecided pairs again, at the interim analysis with this index, if they have enough tunings.

        The first analysis uses a discrete test, and so leaves part of the significance level unspent. Each later
        analysis spends a fixed share of that part.
        """
        tests = {}
        for pair in self._pairs:
            tunings = min(len(self._scores[name]) for name in pair)
            if self.decisions[pair].outcome == "unclear" and tunings >= self._rules.analyses[analysis]:
                tests[pair] = self._test(self._scores, pair, analysis)
        # Each significant pair leaves the others more of the level, so repeat until no further pair is significant.
        while True:
            significant_before = len(self._significant)
            open_pairs = len(self._pairs) - significant_before
            for pair, test in tests.items():
                if pair not in self._significant:
                    unspent = _unspent_level(self._first_tests[pair], self._rules.level, len(self._scores), open_pairs)
                    self._decide(pair, test, _SPENDING_SHARES[analysis - 1] * unspent, analysis)
            if len(self._significant) == significant_before:
                return

    def _test(self, values: Scores, pair: _Names, analysis: int = 0) -> TwoSampleTest:
        """Test the pair's first optimizer against its second, on scores or on speeds."""
        return self._rules.test(values[pair[0]], values[pair[1]], analysis)

    def _decide(self, pair: _Names, test: TwoSampleTest, level: float, analysis: int) -> None:
        """Record the pair's outcome, given its test and the threshold for the p-value.

        For a pair whose scores always tie (`_tied`), the test is one of speed. A significant pair is recorded with
        its winner first.
        """
        first, second = pair
        is_tied = pair in self._tied
        tested = self._speeds if self._speeds and is_tied else self._scores
        if test.p_value <= level:
            self._significant.add(pair)
        neither_learned = first in self._learned_nothing and second in self._learned_nothing

        outcome: Outcome
        if not is_tied and self._is_equivalent(pair, analysis):
            outcome = "equivalent"
        elif pair in self._significant and not neither_learned:
            outcome = "faster" if is_tied else "better"
            if test.losses > test.wins:
                first, second = second, first
                test = self._test(tested, (first, second), analysis)
        else:
            outcome = "tie" if is_tied else "unclear"
        self.decisions[pair] = Decision(first, second, outcome, test, level, is_on_speed=tested is not self._scores)

    def _is_equivalent(self, pair: _Names, analysis: int) -> bool:
        """Return whether two one-sided tests (TOST) show that the pair differs by less than the margin.

        The level is divided among the pairs (Bonferroni). The first analysis gets half of it, whether or not others
        follow.
        """
        rules = self._rules
        if rules.margin is None:
            return False
        first = self._scores[pair[0]]
        second = self._scores[pair[1]]
        # The p-values are two-sided, so each one-sided test runs at half of this.
        threshold = rules.level / len(self._pairs) * (_SPENDING_SHARES[analysis - 1] if analysis else 1)
        lowered = rules.test(first - rules.margin, second, analysis)
        if not (lowered.wins > lowered.losses and lowered.p_value <= threshold):
            return False
        raised = rules.test(first + rules.margin, second, analysis)
        return raised.losses > raised.wins and raised.p_value <= threshold


def _unspent_level(first_test: TwoSampleTest, level: float, optimizers: int, open_pairs: int) -> float:
    """Return the part of the significance level that the first interim analysis left unspent for one pair.

    If m pairs of optimizers are really equal, Holm's procedure errs only if the p-value of one of them reaches
    level/m. A discrete test does so with a chance below level/m, and the rest is unspent. Since m is unknown, the
    worst case is taken. It is at most `open_pairs`, the number of pairs that are not yet significant.
    """
    assert isinstance(first_test, RankSumTest)
    counts = [m for m in _possible_equal_pairs(optimizers) if 0 < m <= open_pairs]
    return min(level / m - first_test.size_at(level / m) for m in counts)


@functools.cache
def _possible_equal_pairs(optimizers: int) -> frozenset[int]:
    """Return every number of pairs that can be truly equal at once among this many optimizers (Shaffer, 1986).

    Equality is transitive, so equal optimizers form groups. Among three, for example, 0, 1 or 3 pairs can be equal.
    """
    if not optimizers:
        return frozenset({0})
    counts = set()
    for group_size in range(1, optimizers + 1):
        within_group = group_size * (group_size - 1) // 2
        for among_rest in _possible_equal_pairs(optimizers - group_size):
            counts.add(within_group + among_rest)
    return frozenset(counts)


def beats_all_others(winners: Sequence[str], optimizers: int) -> str | None:
    """Return the optimizer that won all of its pairs, or None. `winners` has the winner of each decided pair."""
    return next((name for name in winners if winners.count(name) == optimizers - 1), None)


def unbeaten_first(ranked: Sequence[str], decisions: Sequence[Decision]) -> list[str]:
    """Return the ranking with the beaten optimizers moved behind the unbeaten ones.

    An optimizer that loses at an interim analysis is tuned no further. Its median then rests on fewer tunings, and
    may end up the best by chance.
    """
    beaten = {decision.second for decision in decisions if decision.outcome in ("better", "faster")}
    return sorted(ranked, key=lambda name: name in beaten)


def undecided_against(leader: str, outcomes: Mapping[_Names, Outcome]) -> set[str]:
    """Return the optimizers with no clear difference from the leader, and the leader too if there are any."""
    undecided: set[str] = set()
    for pair, outcome in outcomes.items():
        if leader in pair and outcome == "unclear":
            undecided.update(pair)
    return undecided


def interim_schedule(first: int, most: int) -> tuple[int, ...]:
    """Return the number of tunings at each interim analysis: `first`, doubled again and again, and finally `most`."""
    doubled = [first * 2**analysis for analysis in range(len(_SPENDING_SHARES))]
    return (*(count for count in doubled if count < most), most)


def next_interim_analysis(tunings_done: Mapping[str, int], schedule: Sequence[int]) -> tuple[int, list[str]]:
    """Return the number of tunings at the next interim analysis, and the optimizers that must be tuned up to it.

    `tunings_done` gives the number of tunings so far for each optimizer that is still undecided, and `schedule` the
    number at each analysis. The optimizer with the fewest tunings sets the pace. It may lag because it was dropped
    after losing to an earlier leader, and is undecided against the new one. The result is (0, []) if no analysis is
    left.
    """
    fewest = min(tunings_done.values(), default=schedule[-1])
    count = next((size for size in schedule if size > fewest), 0)
    return count, [name for name, done in tunings_done.items() if done < count]
