"""One verdict on several tasks, by tests that pool their tunings and never set one task's values against another's."""

import dataclasses
import itertools
import math
from collections.abc import Mapping, Sequence

import numpy as np

from pipeline.analysis import measures
from pipeline.analysis.outcomes import Comparison
from pipeline.analysis.pairs import Scores
from pipeline.analysis.rank_sum import pooled, rank_sum_test
from pipeline.analysis.statistics import PairedTest, TwoSampleTest, holm_levels, paired_test
from pipeline.analysis.verdict import Overall, PooledPair, Verdict

_CAUTION = 1.0  # with less, tasks that share half of their luck get more false winners than the level


def judge_tasks(comparisons: Sequence[Comparison], verdicts: Sequence[Verdict]) -> Overall:
    """Of a comparison that went on until it was clear, only the first look counts, as the others depend on it."""
    judged = {
        each.task: (each, verdict) for each, verdict in zip(comparisons, verdicts, strict=True) if verdict.measure
    }
    is_paired = all(each.scope == "settings" for each in comparisons)
    tasks = {task: _scores(each, is_paired) for task, (each, _) in judged.items()}
    resolutions = {task: each.resolution for task, (each, _) in judged.items()}
    names = list(dict.fromkeys(name for each in comparisons for name in each.contestants))
    everywhere = [name for name in names if tasks and all(name in scores for scores in tasks.values())]
    ranks = {task: _ranks({name: tasks[task][name] for name in everywhere}, resolutions[task]) for task in tasks}
    mean_ranks = {name: float(np.mean([each[name] for each in ranks.values()])) for name in everywhere}
    ranked = sorted(everywhere, key=mean_ranks.__getitem__)

    level = comparisons[0].level
    pairs = decide_across(
        [{name: tasks[task][name] for name in ranked} for task in tasks], level, is_paired, [*resolutions.values()]
    )
    pairs = [dataclasses.replace(pair, reversed_on=_reversals(pair, judged)) for pair in pairs]
    ahead = [pair.first for pair in pairs if pair.outcome == "better"]
    best = next((name for name in ahead if ahead.count(name) == len(ranked) - 1), None)
    is_useless = all(best in verdict.learned_nothing for _, verdict in judged.values())
    return Overall(
        scope="settings" if is_paired else "optimizers",
        level=level,
        tasks=tuple(tasks),
        ranking=(*sorted(ranked, key=lambda name: name != best), *(name for name in names if name not in ranked)),
        best=None if is_useless else best,
        pairs=tuple(pairs),
        mean_ranks=mean_ranks,
        shared_luck=0.0 if is_paired else shared_luck(list(tasks.values())),
    )


def decide_across(
    tasks: Sequence[Scores], level: float, is_paired: bool = False, resolutions: Sequence[float] = ()
) -> list[PooledPair]:
    """By the rank-sum test stratified by task (van Elteren, 1960) or a sign test over all seeds, after Holm."""
    inflation = 1 + (len(tasks) - 1) * (0 if is_paired else shared_luck(tasks, _CAUTION))

    def test(first: str, second: str) -> TwoSampleTest:
        sides = [
            (each[first], each[second], at)
            for each, at in zip(tasks, resolutions or itertools.repeat(0.0), strict=False)
        ]
        if is_paired:
            return PairedTest(tuple(itertools.chain(*(paired_test(*each).differences for each in sides))))
        return dataclasses.replace(pooled([rank_sum_test(*each) for each in sides]), inflation=inflation)

    tests = {names: test(*names) for names in itertools.combinations(tasks[0] if tasks else (), 2)}
    pairs = []
    levels = holm_levels([each.p_value for each in tests.values()], level)
    for (names, found), at in zip(tests.items(), levels, strict=True):
        if (is_clear := found.p_value <= at) and found.losses > found.wins:
            names, found = names[::-1], test(*names[::-1])
        outcome = "better" if is_clear else "unclear"
        pairs.append(PooledPair(*names, outcome, found.wins, found.losses, found.ties, found.p_value, at))
    return pairs


def shared_luck(tasks: Sequence[Scores], caution: float = 0.0) -> float:
    """How much a tuning that is lucky on one task is lucky on another, from 0 to 1, plus `caution` standard errors.

    Tasks share their seeds, so like tasks can be one piece of evidence several times. This is the mean correlation of
    the ranks of an optimizer's own tunings, which says nothing of who is ahead.
    """
    correlations = []
    precision = 0
    for one, other in itertools.combinations(tasks, 2):
        for name in one.keys() & other.keys():
            count = min(len(one[name]), len(other[name]))
            first, second = (
                (each[:count, None] > each[:count]).sum(1) - (each[:count, None] < each[:count]).sum(1)
                for each in (one[name], other[name])
            )
            if size := math.sqrt((first @ first) * (second @ second)):
                correlations.append(first @ second / size)
                precision += count - 1
    if not correlations:
        return 0.0
    return float(np.clip(math.fsum(correlations) / len(correlations) + caution / math.sqrt(precision), 0, 1))


def _scores(comparison: Comparison, is_paired: bool) -> dict[str, np.ndarray]:
    """An optimizer that found no setting has the worst there are."""
    measure = measures.shown_measure(comparison)
    seeds = max(1, measures.sample_count(comparison))
    scores = {}
    for name, contestant in comparison.contestants.items():
        tunings = contestant.tunings[: comparison.looks[0] if comparison.looks else None]
        by_seed: list[measures.Sample] = [(run,) for run in contestant.reruns] or [()] * seeds
        scores[name] = measure.sign * measure.of_samples(by_seed if is_paired else [each.reruns for each in tunings])
    return scores


def _ranks(scores: Scores, resolution: float) -> dict[str, float]:
    """Of the medians, from 1. Those that tie share their ranks."""
    medians = np.array([np.median(each) for each in scores.values()])
    ties = np.isclose(medians[:, None], medians, rtol=resolution, atol=0)
    ahead = ((medians[:, None] > medians) & ~ties).sum(1)
    return dict(zip(scores, (ahead + (ties.sum(1) + 1) / 2).tolist(), strict=True))


def _reversals(pair: PooledPair, judged: Mapping[str, tuple[Comparison, Verdict]]) -> tuple[str, ...]:
    """The tasks whose own verdict has the second clearly ahead."""
    return tuple(
        task
        for task, (_, verdict) in judged.items()
        if any(each.is_clear and (each.first, each.second) == (pair.second, pair.first) for each in verdict.pairs)
    )
