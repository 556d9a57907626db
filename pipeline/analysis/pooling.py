"""One verdict on several tasks, by stratified tests that never compare one task's values with another's."""

import dataclasses
import itertools
import math
from collections.abc import Mapping, Sequence

import numpy as np

from pipeline.analysis.deciding import shown_metric
from pipeline.analysis.metrics import Sample
from pipeline.analysis.outcomes import Comparison
from pipeline.analysis.pairs import Scores, beats_all_others
from pipeline.analysis.rank_sum import PooledResult, rank_sum_test, van_elteren_test
from pipeline.analysis.samples import sample_count, sampled_runs, samples_by_optimizer
from pipeline.analysis.statistics import SignTest, holm_levels, seeds_needed, sign_test
from pipeline.analysis.verdict import Exclusion, Overall, PooledPair, Verdict

# The standard errors that are added to the correlation between tasks before a test allows for it. With fewer, tasks
# on which half of the tunings have the same result get more false winners than the level allows.
_CORRELATION_STANDARD_ERRORS = 1.0


def judge_tasks(comparisons: Sequence[Comparison], verdicts: Sequence[Verdict]) -> Overall:
    """Return the verdict across tasks, from each task's comparison and verdict.

    Tasks that say nothing about the optimizers' order are left out. An optimizer is ranked only if it has a result
    on all of the remaining tasks.
    """
    # The scope "settings" means that each optimizer was tuned once, and then runs are paired by seed.
    is_paired = all(comparison.scope == "settings" for comparison in comparisons)
    level = comparisons[0].level
    scores = {}
    resolutions = {}
    task_verdicts = {}
    left_out = {}
    for comparison, verdict in zip(comparisons, verdicts, strict=True):
        if reason := _exclusion(comparison, verdict):
            left_out[comparison.task] = reason
        else:
            scores[comparison.task] = _task_scores(comparison, is_paired)
            resolutions[comparison.task] = comparison.resolution
            task_verdicts[comparison.task] = verdict

    names = list(dict.fromkeys(name for comparison in comparisons for name in comparison.contestants))
    mean_ranks = _mean_ranks(names, scores, resolutions)
    ranked = sorted(mean_ranks, key=mean_ranks.__getitem__)
    unranked = [name for name in names if name not in ranked]

    ranked_scores = [{name: task_scores[name] for name in ranked} for task_scores in scores.values()]
    pairs = decide_across(ranked_scores, level, is_paired, list(resolutions.values()))
    pairs = [dataclasses.replace(pair, reversed_on=_reversing_tasks(pair, task_verdicts)) for pair in pairs]
    best = beats_all_others([pair.first for pair in pairs if pair.outcome == "better"], len(ranked))
    best_learned_nothing = all(best in verdict.learned_nothing for verdict in task_verdicts.values())
    is_undecided = bool(pairs) and all(pair.outcome == "unclear" for pair in pairs)
    return Overall(
        scope="settings" if is_paired else "optimizers",
        level=level,
        tasks=tuple(scores),
        ranking=(*sorted(ranked, key=lambda name: name != best), *unranked),
        best=None if best_learned_nothing else best,
        pairs=tuple(pairs),
        mean_ranks=mean_ranks,
        shared_luck=0.0 if is_paired else correlation_between_tasks(list(scores.values())),
        left_out=left_out,
        samples_needed=_samples_needed(ranked_scores, level, is_paired) if is_undecided else None,
        identical_runs=tuple(task for task, verdict in task_verdicts.items() if verdict.identical_runs),
        has_error_rate=all(verdict.has_error_rate for verdict in task_verdicts.values()),
    )


def _exclusion(comparison: Comparison, verdict: Verdict) -> Exclusion | None:
    """Return why a task must be left out of the verdict across tasks, or None if it can be included."""
    if not verdict.measure:
        return "no_metric"
    if verdict.self_seeded:
        return "self_seeded"
    metric = shown_metric(comparison)
    if not np.isfinite(metric.values(sampled_runs(comparison))).any():
        return "no_result"
    finishers = [
        name
        for name, samples in samples_by_optimizer(comparison).items()
        if np.isfinite(metric.sample_medians(samples)).any()
    ]
    if finishers and set(finishers) <= set(verdict.learned_nothing):
        return "learned_nothing"
    return None


def _samples_needed(tasks: Sequence[Scores], level: float, is_paired: bool) -> int | None:
    """Return how many tunings (or seeds, if `is_paired`) each task needs before any pair can be significant.

    The result is None if the tasks have enough already. The number suffices for an optimizer that wins every time,
    however strongly the tasks turn out to be correlated.
    """
    pairs = math.comb(len(tasks[0]), 2)
    sizes = [max(map(len, scores.values())) for scores in tasks]
    if is_paired:
        total = seeds_needed(pairs, level)
        return math.ceil(total / len(tasks)) if sum(sizes) < total else None

    def can_be_significant(tunings: Sequence[int], design_effect: float) -> bool:
        """Return whether an optimizer that always wins is significantly ahead, with these tunings on each task."""
        clean_sweeps = [rank_sum_test(range(count), range(count, 2 * count)) for count in tunings]
        return van_elteren_test(clean_sweeps, design_effect).p_value <= level / pairs

    if can_be_significant(sizes, _design_effect(tasks)):
        return None
    counts = itertools.count(min(sizes) + 1)
    return next(count for count in counts if can_be_significant([count] * len(tasks), design_effect=len(tasks)))


def _design_effect(tasks: Sequence[Scores]) -> float:
    """Return the factor by which the correlation between tasks inflates the variance of a pooled test."""
    # The correlation is raised by a standard error, since an underestimate would allow too many false winners.
    return 1 + (len(tasks) - 1) * correlation_between_tasks(tasks, _CORRELATION_STANDARD_ERRORS)


def decide_across(
    tasks: Sequence[Scores], level: float, is_paired: bool = False, resolutions: Sequence[float] = ()
) -> list[PooledPair]:
    """Decide every pair of optimizers over all tasks, with the Holm-Bonferroni correction.

    Tunings get van Elteren's test (1960), the rank-sum test stratified by task. Its variance is inflated by the design
    effect of the correlation between tasks. Scores that are paired by seed get one sign test over all tasks' seeds.
    """
    design_effect = 1.0 if is_paired else _design_effect(tasks)
    resolutions = resolutions or [0.0] * len(tasks)

    def pooled_test(first: str, second: str) -> PooledResult:
        """Test two optimizers within each task, and combine the tests."""
        strata = [
            (scores[first], scores[second], resolution) for scores, resolution in zip(tasks, resolutions, strict=False)
        ]
        if is_paired:
            differences = itertools.chain(*(sign_test(*stratum).differences for stratum in strata))
            test = SignTest(tuple(differences))
            return PooledResult(test.wins, test.losses, test.ties, test.wins - test.losses, test.p_value)
        return van_elteren_test([rank_sum_test(*stratum) for stratum in strata], design_effect)

    optimizers = list(tasks[0]) if tasks else []
    tests = {pair: pooled_test(*pair) for pair in itertools.combinations(optimizers, 2)}
    thresholds = holm_levels([test.p_value for test in tests.values()], level)
    pairs = []
    for ((first, second), test), threshold in zip(tests.items(), thresholds, strict=True):
        is_significant = test.p_value <= threshold
        if is_significant and test.lead < 0:
            first, second = second, first
            test = pooled_test(first, second)
        pairs.append(
            PooledPair(
                first=first,
                second=second,
                outcome="better" if is_significant else "unclear",
                wins=test.wins,
                losses=test.losses,
                ties=test.ties,
                p_value=test.p_value,
                level=threshold,
            )
        )
    return pairs


def correlation_between_tasks(tasks: Sequence[Scores], standard_errors: float = 0.0) -> float:
    """Return how much a tuning that does well on one task does well on another, clipped to [0, 1].

    Tasks share their seeds, so similar tasks can repeat the same evidence. The result is the mean of Spearman's rank
    correlation over all optimizers and pairs of tasks, raised by `standard_errors` times its standard error. Each
    optimizer's tunings are ranked only among themselves, so this says nothing about which optimizer is ahead.
    """
    correlations = []
    precision = 0  # the inverse of the mean's variance, if the tasks are independent
    for one_task, other_task in itertools.combinations(tasks, 2):
        for name in one_task.keys() & other_task.keys():
            count = min(len(one_task[name]), len(other_task[name]))
            first = _centred_ranks(one_task[name][:count])
            second = _centred_ranks(other_task[name][:count])
            norm = math.sqrt((first @ first) * (second @ second))
            if norm:
                correlations.append(first @ second / norm)
                precision += count - 1
    if not correlations:
        return 0.0
    mean = math.fsum(correlations) / len(correlations)
    return float(np.clip(mean + standard_errors / math.sqrt(precision), 0, 1))


def _centred_ranks(values: np.ndarray) -> np.ndarray:
    """Return, for each value, how many are smaller minus how many are larger: twice its centred midrank."""
    return (values[:, None] > values).sum(1) - (values[:, None] < values).sum(1)


def _task_scores(comparison: Comparison, is_paired: bool) -> dict[str, np.ndarray]:
    """Return each optimizer's scores on one task, by seed if `is_paired` and otherwise by tuning. Lower is better.

    An optimizer that selected no hyperparameters gets the worst possible scores. An optimizer whose runs on fresh
    seeds (`reruns`) all raised errors is left out. With tunings=auto, only the tunings of the first interim analysis
    (`looks[0]`) count, since their results decided whether more were added.
    """
    metric = shown_metric(comparison)
    seeds = max(1, sample_count(comparison))
    counted_tunings = comparison.looks[0] if comparison.looks else None
    scores = {}
    for name, contestant in comparison.contestants.items():
        if contestant.reruns and not contestant.has_result:
            continue
        samples: list[Sample]
        if not is_paired:
            samples = [tuning.reruns for tuning in contestant.tunings[:counted_tunings]]
        elif contestant.reruns:
            samples = [(run,) for run in contestant.reruns]
        else:
            samples = [()] * seeds
        scores[name] = metric.sign * metric.sample_medians(samples)
    return scores


def _mean_ranks(
    names: Sequence[str], scores_by_task: Mapping[str, Scores], resolutions: Mapping[str, float]
) -> dict[str, float]:
    """Return the mean rank over the tasks of each optimizer that has scores on all of them."""
    if not scores_by_task:
        return {}
    on_all_tasks = [name for name in names if all(name in scores for scores in scores_by_task.values())]
    task_ranks = [
        _rank_medians({name: scores[name] for name in on_all_tasks}, resolutions[task])
        for task, scores in scores_by_task.items()
    ]
    return {name: float(np.mean([ranks[name] for ranks in task_ranks])) for name in on_all_tasks}


def _rank_medians(scores: Scores, resolution: float) -> dict[str, float]:
    """Return each optimizer's rank by median score, from 1. Those that tie get the mean of their ranks."""
    medians = np.array([np.median(values) for values in scores.values()])
    is_tied = np.isclose(medians[:, None], medians, rtol=resolution, atol=0)
    ahead = ((medians[:, None] > medians) & ~is_tied).sum(1)
    ranks = ahead + (is_tied.sum(1) + 1) / 2
    return dict(zip(scores, ranks.tolist(), strict=True))


def _reversing_tasks(pooled: PooledPair, verdicts: Mapping[str, Verdict]) -> tuple[str, ...]:
    """Return the tasks whose verdict has the pair's second optimizer clearly ahead of its first."""
    tasks = []
    for task, verdict in verdicts.items():
        clear_pairs = [(pair.first, pair.second) for pair in verdict.pairs if pair.is_clear]
        if (pooled.second, pooled.first) in clear_pairs:
            tasks.append(task)
    return tuple(tasks)
