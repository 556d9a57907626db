"""The verdict on one task: which optimizer is best, and how sure that is."""

import dataclasses
import math
from collections.abc import Sequence
from itertools import combinations

import numpy as np

from pipeline.analysis import metrics
from pipeline.analysis.deciding import deciding_metric, is_comparable, objective_decides, progress_curve
from pipeline.analysis.metrics import Metric, compared_metric, mostly_learned_nothing
from pipeline.analysis.outcomes import Comparison
from pipeline.analysis.pairs import (
    Decision,
    Rules,
    beats_all_others,
    decide_pairs,
    unbeaten_first,
    undecided_against,
)
from pipeline.analysis.rank_sum import tunings_needed
from pipeline.analysis.samples import (
    has_curve,
    has_gap,
    median_curves,
    runs_by_optimizer,
    sample_count,
    sampled_runs,
    samples_by_optimizer,
)
from pipeline.analysis.seeding import fresh_repeats, seeds_changed_nothing, self_seeded_generators
from pipeline.analysis.statistics import Estimate, TwoSampleTest, holm_levels, seeds_needed
from pipeline.analysis.verdict import Pair, Verdict

_NOTICEABLE_LOSS_SHARE = 0.01  # a test loss that is lower by this share is reported even if that is not significant


def judge(comparison: Comparison) -> Verdict:
    """Test every pair of optimizers and return the verdict. The family-wise error rate is `comparison.level`.

    A "fresh" run uses the selected hyperparameters on a seed that had no part in selecting them. Nothing is tested
    if a user's training loop sets its own seed, since its fresh runs then only repeat one random outcome.
    """
    metric = deciding_metric(comparison)
    runs = runs_by_optimizer(comparison)
    learned_nothing = [name for name in runs if mostly_learned_nothing(runs[name], comparison.largest_class_share)]

    self_seeded = _self_seeded(comparison)
    result_curves = (*comparison.search.goal.curves, *([metric.curve] if metric else []))
    identical = [
        name for name in runs if seeds_changed_nothing(fresh_repeats(comparison.contestants[name]), result_curves)
    ]

    ranked = _rank_by_median(comparison, metric) if metric else list(runs)
    pairs = []
    if metric and not self_seeded:
        decisions = _decide(comparison, metric, ranked, learned_nothing)
        pairs = [_with_estimates(comparison, metric, decision) for decision in decisions]
        if comparison.looks:  # the numbers of tunings at the interim analyses of tunings=auto
            ranked = unbeaten_first(ranked, decisions)

    best = beats_all_others([pair.first for pair in pairs if pair.is_clear], len(ranked))
    if best:
        ranked.sort(key=lambda name: name != best)
    outcomes = {(pair.first, pair.second): pair.outcome for pair in pairs}
    undecided = undecided_against(ranked[0], outcomes) if pairs else ()
    without_result = [name for name in comparison.contestants if name not in ranked]
    return Verdict(
        scope=comparison.scope,
        measure=metric.name if metric else None,
        level=comparison.level,
        seeds=max(len(contestant.reruns) for contestant in comparison.contestants.values()),
        seeds_needed=seeds_needed(len(pairs), comparison.level),
        tunings=comparison.tunings,
        tunings_needed=tunings_needed(len(pairs), comparison.level),
        ranking=(*ranked, *without_result),
        best=None if best in learned_nothing else best,
        pairs=tuple(pairs),
        learned_nothing=tuple(learned_nothing),
        accuracy_differs=None if self_seeded else _accuracy_differs(comparison, ranked),
        leaders=_leaders(comparison, ranked),
        points=tuple(comparison.budget.positions[1:].tolist()),
        sampling=comparison.sampling,
        lower_test_loss=_beaten_with_lower_test_loss(comparison, ranked, pairs),
        margin=comparison.margin,
        looks=comparison.looks,
        in_the_running=tuple(name for name in ranked if name in undecided),
        self_seeded=self_seeded,
        identical_runs=tuple(identical),
        has_error_rate=not self_seeded and _has_error_rate(comparison, identical),
    )


def _self_seeded(comparison: Comparison) -> tuple[str, ...]:
    """Return the global random generators, such as "numpy", to which a user's training loop gave a seed of its own."""
    generators: set[str] = set()
    for contestant in comparison.contestants.values():
        generators.update(self_seeded_generators(contestant.tunings, contestant.reruns))
    return tuple(sorted(generators))


def _has_error_rate(comparison: Comparison, identical: Sequence[str]) -> bool:
    """Return whether the significance level still bounds the chance of naming a false winner.

    `identical` lists the optimizers that gave the same run on every seed. Testing a deterministic method against a
    noisy one is valid, so some optimizer must be noisy. But a user's training loop (`budget.is_reported`) may only
    look deterministic, because it gives a private generator a fixed seed, and that one seed may be a lucky one.
    """
    if not identical:
        return True
    return not comparison.budget.is_reported and len(identical) < len(runs_by_optimizer(comparison))


def _scores(comparison: Comparison, metric: Metric, optimizer: str) -> np.ndarray:
    """Return an optimizer's value of `metric` in each of its samples, signed so that lower is better.

    A sample is one independent observation: the runs of one tuning, or one seed's run if there was only one tuning.
    A deterministic method is run only once, and its one value is repeated for every seed.
    """
    scores = metric.sign * metric.sample_medians(samples_by_optimizer(comparison)[optimizer])
    return np.broadcast_to(scores, sample_count(comparison)) if len(scores) == 1 else scores


def _median_score(comparison: Comparison, metric: Metric, optimizer: str) -> float:
    """Return an optimizer's median of `metric` over its tunings or seeds, signed so that lower is better."""
    return float(np.median(_scores(comparison, metric, optimizer)))


def _rank_by_median(comparison: Comparison, metric: Metric) -> list[str]:
    """Return the optimizers that have a result, best median first.

    Among medians that are equal up to rounding, the optimizer that reaches its final objective sooner comes first.
    """
    names = list(samples_by_optimizer(comparison))
    tie_breaker = metrics.passes_to_settle(comparison.resolution) if has_gap(comparison) else metric
    medians = {name: _median_score(comparison, metric, name) for name in names}
    all_medians = np.array(list(medians.values()))

    def sort_key(name: str) -> tuple[float, float]:
        is_tied = np.isclose(all_medians, medians[name], rtol=comparison.resolution, atol=0)
        return min(all_medians[is_tied]), _median_score(comparison, tie_breaker, name)

    return sorted(names, key=sort_key)


def _rules(comparison: Comparison) -> Rules:
    """Return the rules by which this comparison's pairs of optimizers are tested.

    Several tunings of each optimizer are independent samples. With only one tuning (the scope "settings"), the
    optimizers' runs are paired by seed.
    """
    return Rules(
        level=comparison.level,
        resolution=comparison.resolution,
        margin=comparison.margin,
        analyses=comparison.looks,
        is_paired=comparison.scope == "settings",
    )


def _test_secondary_metric(comparison: Comparison, metric: Metric, first: str, second: str) -> TwoSampleTest:
    """Test two optimizers on a metric other than the verdict's, using all their results and no interim analyses."""
    rules = dataclasses.replace(_rules(comparison), analyses=())
    return rules.test(_scores(comparison, metric, first), _scores(comparison, metric, second))


def _decide(
    comparison: Comparison, metric: Metric, ranked: list[str], learned_nothing: Sequence[str]
) -> list[Decision]:
    """Test every pair of optimizers on `metric`, and return the outcome for each pair.

    Pairs that always reach the same final objective are tested on how soon they reach it. No winner is named between
    two optimizers that are both in `learned_nothing`.
    """
    scores = {name: _scores(comparison, metric, name) for name in ranked}
    speeds = None
    if metric is metrics.OBJECTIVE:
        speed = metrics.passes_to_settle(comparison.resolution)
        speeds = {name: _scores(comparison, speed, name) for name in ranked}
    return decide_pairs(scores, _rules(comparison), speeds, learned_nothing)


def _with_estimates(comparison: Comparison, metric: Metric, decision: Decision) -> Pair:
    """Return the verdict's record of one pair of optimizers: their test, with its effect sizes added.

    The effect sizes are the win probability, and the typical difference in the metric's own unit.
    """
    test = decision.test
    tested_metric = metrics.passes_to_settle(comparison.resolution) if decision.is_on_speed else metric
    signed_difference = test.typical_difference(decision.level)
    # Undo the sign that made lower better. Adding 0.0 turns -0.0 into 0.0.
    value = tested_metric.sign * signed_difference.value + 0.0
    ends = [tested_metric.sign * end + 0.0 for end in (signed_difference.low, signed_difference.high)]
    return Pair(
        first=decision.first,
        second=decision.second,
        outcome=decision.outcome,
        tested=tested_metric.name,
        wins=test.wins,
        losses=test.losses,
        ties=test.ties,
        p_value=test.p_value,
        level=decision.level,
        win_probability=test.win_probability(decision.level),
        difference=Estimate(value, min(ends), max(ends)),
    )


def _accuracy_differs(comparison: Comparison, ranked: list[str]) -> bool | None:
    """Return whether some pair's test accuracy differs significantly, and by more than its binomial standard error.

    The answer is None if there is no test accuracy.
    """
    if not has_curve(comparison, "test_accuracy"):
        return None
    accuracy = metrics.TEST_ACCURACY
    tests = [_test_secondary_metric(comparison, accuracy, *pair) for pair in combinations(ranked, 2)]
    levels = holm_levels([test.p_value for test in tests], comparison.level)
    highest = max(0.0, *(-_median_score(comparison, accuracy, name) for name in ranked))
    # All runs share the test rows, so they can all agree on a lead of a single row. Significance alone is not enough.
    standard_error = math.sqrt(highest * (1 - highest) / comparison.test_rows) if comparison.test_rows else 0.0
    return any(
        test.p_value <= level and abs(test.typical_difference(level).value) > standard_error
        for test, level in zip(tests, levels, strict=True)
    )


def _beaten_with_lower_test_loss(comparison: Comparison, ranked: list[str], pairs: Sequence[Pair]) -> str | None:
    """Return an optimizer that the leader clearly beats on the objective but that has a lower test loss, if any.

    The leader is `ranked[0]`. The other optimizer's test loss must be significantly lower (with Bonferroni's
    correction), or lower by enough to notice.
    """
    if not objective_decides(comparison) or not has_curve(comparison, "test_loss"):
        return None
    leader = ranked[0]
    beaten = [pair.second for pair in pairs if pair.first == leader and pair.is_clear]
    medians = {name: _median_score(comparison, metrics.TEST_LOSS, name) for name in ranked}
    for name in sorted(beaten, key=medians.__getitem__):
        test = _test_secondary_metric(comparison, metrics.TEST_LOSS, name, leader)
        lead = medians[leader] - medians[name]
        is_significant = test.wins > test.losses and test.p_value <= comparison.level / len(pairs)
        is_noticeable = lead > _NOTICEABLE_LOSS_SHARE * abs(medians[name])
        if lead > 0 and (is_significant or is_noticeable):
            return name
    return None


def _leaders(comparison: Comparison, ranked: list[str]) -> tuple[str | None, ...]:
    """Return the optimizer with the best median at each evaluation point after the start.

    Nobody leads where the best medians are equal up to rounding or not finite, nor before every optimizer has been
    measured. The result is empty if the curves cannot be compared.
    """
    curve = progress_curve(comparison)
    metric = compared_metric(comparison, curve)
    if not ranked or not is_comparable(comparison, metric):
        return ()
    medians = median_curves(comparison, curve)
    scores_by_point = np.array([metric.sign * medians[name] for name in ranked]).T
    start = _first_common_position(comparison, curve)
    leaders = []
    for position, scores in zip(comparison.budget.positions[1:], scores_by_point[1:], strict=True):
        is_best = np.isclose(scores, scores.min(), rtol=comparison.resolution, atol=0) & np.isfinite(scores)
        leaders.append(ranked[is_best.argmax()] if is_best.sum() == 1 and position >= start else None)
    return tuple(leaders)


def _first_common_position(comparison: Comparison, curve: str) -> float:
    """Return the earliest pass or step by which every fresh run that has `curve` has measured it.

    That is later than the start if a user's training loop begins to report the curve late.
    """
    firsts = []
    for run in sampled_runs(comparison):
        measured = np.flatnonzero(~np.isnan(run.trajectory.curves.get(curve, np.empty(0))))
        firsts += run.trajectory.positions(comparison.budget.axis)[measured[:1]].tolist()
    return max(firsts, default=0.0)
