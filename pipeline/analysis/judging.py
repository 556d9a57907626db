"""Which optimizer is best, and how sure that is."""

import dataclasses
import math
from collections.abc import Sequence
from itertools import combinations

import numpy as np

from pipeline.analysis import measures
from pipeline.analysis.failures import mostly_learned_nothing
from pipeline.analysis.measures import Measure
from pipeline.analysis.outcomes import Comparison
from pipeline.analysis.pairs import Decision, Rules, decide, in_the_running, unbeaten_first
from pipeline.analysis.rank_sum import tunings_needed
from pipeline.analysis.statistics import Estimate, TwoSampleTest, holm_levels, seeds_needed
from pipeline.analysis.verdict import Pair, Verdict
from pipeline.engines.jobs import sign_of

_NOTICEABLE = 0.01  # of a test loss


def judge(comparison: Comparison) -> Verdict:
    """Test every pair of optimizers, with one chance of `level` for any false alarm."""
    measure = measures.deciding_measure(comparison)
    runs = measures.reruns(comparison)
    useless = [name for name in runs if mostly_learned_nothing(runs[name], comparison.largest_class_share)]
    ranked = _rank(comparison, measure) if measure else list(runs)
    decisions = _decisions(comparison, measure, ranked, useless) if measure else []
    pairs = [_pair(comparison, measure, each) for each in decisions] if measure else []
    ranked = unbeaten_first(ranked, decisions) if comparison.looks else ranked
    ahead = [pair.first for pair in pairs if pair.is_clear]
    best = next((name for name in ahead if ahead.count(name) == len(ranked) - 1), None)
    if best:
        ranked.sort(key=lambda name: name != best)
    running = in_the_running(ranked[0], {(pair.first, pair.second): pair.outcome for pair in pairs}) if pairs else ()
    return Verdict(
        scope=comparison.scope,
        measure=measure.name if measure else None,
        level=comparison.level,
        seeds=max(len(contestant.reruns) for contestant in comparison.contestants.values()),
        seeds_needed=seeds_needed(len(pairs), comparison.level),
        tunings=comparison.tunings,
        tunings_needed=tunings_needed(len(pairs), comparison.level),
        ranking=(*ranked, *(name for name in comparison.contestants if name not in ranked)),
        best=None if best in useless else best,
        pairs=tuple(pairs),
        learned_nothing=tuple(useless),
        accuracy_differs=_accuracy_differs(comparison, ranked),
        leaders=_leaders(comparison, ranked),
        points=tuple(comparison.budget.positions[1:].tolist()),
        sampling=comparison.sampling,
        lower_test_loss=_lower_test_loss(comparison, ranked, pairs),
        margin=comparison.margin,
        looks=comparison.looks,
        in_the_running=tuple(name for name in ranked if name in running),
    )


def _scores(comparison: Comparison, measure: Measure, name: str) -> np.ndarray:
    """One value per sample, lower better. A single run of a deterministic method stands for every seed."""
    values = measure.sign * measure.of_samples(measures.samples(comparison)[name])
    return np.broadcast_to(values, measures.sample_count(comparison)) if len(values) == 1 else values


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


def _rules(comparison: Comparison) -> Rules:
    """Tunings are independent of each other. A single tuning's runs are compared on the seeds that they share."""
    is_paired = comparison.scope == "settings"
    return Rules(comparison.level, comparison.resolution, comparison.margin, comparison.looks, is_paired)


def _test(comparison: Comparison, measure: Measure, first: str, second: str) -> TwoSampleTest:
    """Of a measure that does not decide, on all that there is."""
    rules = dataclasses.replace(_rules(comparison), looks=())
    return rules.test(_scores(comparison, measure, first), _scores(comparison, measure, second))


def _decisions(comparison: Comparison, measure: Measure, ranked: list[str], useless: Sequence[str]) -> list[Decision]:
    def scores(of: Measure) -> dict[str, np.ndarray]:
        return {name: _scores(comparison, of, name) for name in ranked}

    speeds = scores(measures.passes_to_settle(comparison.resolution)) if measure is measures.OBJECTIVE else None
    return decide(scores(measure), _rules(comparison), speeds, useless)


def _pair(comparison: Comparison, measure: Measure, decision: Decision) -> Pair:
    first, second, outcome, test, level, is_of_speed = decision
    tested = measures.passes_to_settle(comparison.resolution) if is_of_speed else measure
    lower = test.typical_difference(level)
    value, *ends = (tested.sign * each + 0.0 for each in (lower.value, lower.low, lower.high))
    counts = (test.wins, test.losses, test.ties)
    difference = Estimate(value, min(ends), max(ends))
    return Pair(
        first, second, outcome, tested.name, *counts, test.p_value, level, test.win_probability(level), difference
    )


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
        test = _test(comparison, measures.TEST_LOSS, name, ranked[0])
        lead = medians[ranked[0]] - medians[name]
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
