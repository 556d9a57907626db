"""Which optimizer is best, and how sure that is."""

import math
from collections.abc import Sequence
from itertools import combinations

import numpy as np

from pipeline.analysis import measures
from pipeline.analysis.failures import mostly_learned_nothing
from pipeline.analysis.measures import Measure
from pipeline.analysis.outcomes import Comparison
from pipeline.analysis.rank_sum import rank_sum_test, tunings_needed
from pipeline.analysis.statistics import Estimate, TwoSampleTest, holm_levels, paired_test, seeds_needed
from pipeline.analysis.verdict import Outcome, Pair, Verdict
from pipeline.engines.jobs import sign_of

_NOTICEABLE = 0.01  # of a test loss


def judge(comparison: Comparison) -> Verdict:
    """Test every pair of optimizers, with one chance of `level` for any false alarm."""
    measure, runs = measures.deciding_measure(comparison), measures.reruns(comparison)
    useless = [name for name in runs if mostly_learned_nothing(runs[name], comparison.largest_class_share)]
    ranked = _rank(comparison, measure) if measure else list(runs)
    pairs = _judge_pairs(comparison, measure, ranked, useless) if measure else []
    ahead = [pair.first for pair in pairs if pair.is_clear]
    best = next((name for name in ahead if ahead.count(name) == len(ranked) - 1), None)
    if best:
        ranked.sort(key=lambda name: name != best)
    return Verdict(
        scope=comparison.scope,
        measure=measure.name if measure else None,
        level=comparison.level,
        seeds=max(len(contender.reruns) for contender in comparison.contenders.values()),
        seeds_needed=seeds_needed(len(pairs), comparison.level),
        tunings=comparison.tunings,
        tunings_needed=tunings_needed(len(pairs), comparison.level),
        ranking=(*ranked, *(name for name in comparison.contenders if name not in ranked)),
        best=None if best in useless else best,
        pairs=tuple(pairs),
        learned_nothing=tuple(useless),
        accuracy_differs=_accuracy_differs(comparison, ranked),
        leaders=_leaders(comparison, ranked),
        points=tuple(comparison.budget.positions[1:].tolist()),
        sampling=comparison.sampling,
        lower_test_loss=_lower_test_loss(comparison, ranked, pairs),
    )


def _scores(comparison: Comparison, measure: Measure, name: str) -> np.ndarray:
    """One value per sample, lower better. A single run of a deterministic method stands for every seed."""
    values = measure.sign * measure.of_samples(measures.samples(comparison)[name])
    return np.broadcast_to(values, measures.sample_count(comparison))


def _rank(comparison: Comparison, measure: Measure) -> list[str]:
    """By median; medians that are equal to rounding go by who got there first."""
    names = list(measures.samples(comparison))
    settling = (
        measures.passes_to_settle(comparison.resolution) if measures.has_curve(comparison, "objective") else measure
    )
    medians = {name: float(np.median(_scores(comparison, measure, name))) for name in names}

    def key(name: str) -> tuple[float, float]:
        equal = np.isclose(list(medians.values()), medians[name], rtol=comparison.resolution, atol=0)
        return min(np.array(list(medians.values()))[equal]), np.median(_scores(comparison, settling, name))

    return sorted(names, key=key)


def _test(comparison: Comparison, measure: Measure, first: str, second: str) -> TwoSampleTest:
    """Tunings are independent of each other. A single tuning's runs are compared on the seeds that they share."""
    test = rank_sum_test if comparison.scope == "optimizers" else paired_test
    return test(_scores(comparison, measure, first), _scores(comparison, measure, second), comparison.resolution)


def _what_to_test(comparison: Comparison, measure: Measure, first: str, second: str) -> tuple[Measure, bool]:
    """The measure of the pair's one test, and whether the two always end equal.

    Speed is tested in place of an objective that always ties. That choice does not depend on which
    optimizer is which, so the test stays exact and speed needs no share of the level for itself.
    """
    test = _test(comparison, measure, first, second)
    equal = test.ties == len(test.differences) and bool(np.isfinite(_scores(comparison, measure, first)).all())
    if equal and measure is measures.OBJECTIVE:
        return measures.passes_to_settle(comparison.resolution), True
    return measure, equal


def _judge_pairs(comparison: Comparison, measure: Measure, ranked: list[str], useless: Sequence[str]) -> list[Pair]:
    subjects = {names: _what_to_test(comparison, measure, *names) for names in combinations(ranked, 2)}
    tests = [_test(comparison, tested, *names) for names, (tested, _) in subjects.items()]
    levels = holm_levels([test.p_value for test in tests], comparison.level)
    pairs = []
    for ((first, second), (tested, equal)), test, level in zip(subjects.items(), tests, levels, strict=True):
        outcome: Outcome = "tie" if equal else "unclear"
        if test.p_value <= level and not (first in useless and second in useless):
            outcome = "faster" if equal else "better"
            if test.losses > test.wins:
                first, second, test = second, first, _test(comparison, tested, second, first)
        lower = test.typical_difference(level)
        value, *ends = (tested.sign * each + 0.0 for each in (lower.value, lower.low, lower.high))
        pairs.append(
            Pair(
                first=first,
                second=second,
                outcome=outcome,
                tested=tested.name,
                wins=test.wins,
                losses=test.losses,
                ties=test.ties,
                p_value=test.p_value,
                level=level,
                win_probability=test.win_probability(level),
                difference=Estimate(value, min(ends), max(ends)),
            )
        )
    return pairs


def _accuracy_differs(comparison: Comparison, ranked: list[str]) -> bool | None:
    """Whether some pair differs clearly, and by more than the noise of a test set this size."""
    if not measures.has_curve(comparison, "test_accuracy"):
        return None
    tests = [_test(comparison, measures.TEST_ACCURACY, *names) for names in combinations(ranked, 2)]
    levels = holm_levels([test.p_value for test in tests], comparison.level)
    best = max(0.0, *(-float(np.median(_scores(comparison, measures.TEST_ACCURACY, name))) for name in ranked))
    # All runs share the test rows, so they can agree on a lead of a single one.
    noise = math.sqrt(best * (1 - best) / comparison.test_rows) if comparison.test_rows else 0.0
    return any(
        test.p_value <= level and abs(test.typical_difference(level).value) > noise
        for test, level in zip(tests, levels, strict=True)
    )


def _lower_test_loss(comparison: Comparison, ranked: list[str], pairs: Sequence[Pair]) -> str | None:
    """It must be lower clearly, or by enough to notice."""
    beaten = [pair.second for pair in pairs if pair.first == ranked[0] and pair.is_clear]
    if measures.deciding_curve(comparison) != "objective" or not measures.has_curve(comparison, "test_loss"):
        return None
    medians = {name: float(np.median(_scores(comparison, measures.TEST_LOSS, name))) for name in ranked}
    for name in sorted(beaten, key=medians.__getitem__):
        test, lead = _test(comparison, measures.TEST_LOSS, name, ranked[0]), medians[ranked[0]] - medians[name]
        is_clear = test.wins > test.losses and test.p_value <= comparison.level / len(pairs)
        if lead > 0 and (is_clear or lead > _NOTICEABLE * abs(medians[name])):
            return name
    return None


def _leaders(comparison: Comparison, ranked: list[str]) -> tuple[str | None, ...]:
    """Among those equal to rounding, the first in the ranking leads."""
    curve = measures.followed_curve(comparison)
    if not ranked or (curve == "objective" and not measures.share_objective(comparison)):
        return ()
    medians = {name: sign_of(curve) * each for name, each in measures.median_curves(comparison, curve).items()}
    leaders = []
    for values in np.array([medians[name] for name in ranked]).T[1:]:
        is_lowest = np.isclose(values, values.min(), rtol=comparison.resolution, atol=0) & np.isfinite(values)
        leaders.append(ranked[is_lowest.argmax()] if is_lowest.any() else None)
    return tuple(leaders)
