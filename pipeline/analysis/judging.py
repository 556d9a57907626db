"""Which optimizer is best, and how sure that is."""

from itertools import combinations

import numpy as np

from pipeline.analysis import measures
from pipeline.analysis.measures import Measure
from pipeline.analysis.outcomes import Comparison
from pipeline.analysis.statistics import PairedTest, holm_levels, median, paired_test, seeds_needed
from pipeline.analysis.verdict import Outcome, Pair, Verdict


def judge(comparison: Comparison) -> Verdict:
    """Test every pair of optimizers on the fresh seeds, with one chance of `level` for any false alarm."""
    measure = measures.deciding_measure(comparison)
    ranked = _rank(comparison, measure) if measure else list(measures.reruns(comparison))
    pairs = _judge_pairs(comparison, measure, ranked) if measure else []
    ahead = [pair.first for pair in pairs if pair.is_clear]
    best = next((name for name in ahead if ahead.count(name) == len(ranked) - 1), None)
    if best:
        ranked.sort(key=lambda name: name != best)
    return Verdict(
        measure=measure.name if measure else None,
        level=comparison.level,
        seeds=measures.seed_count(comparison),
        seeds_needed=seeds_needed(len(pairs), comparison.level),
        ranking=(*ranked, *(name for name in comparison.contenders if name not in ranked)),
        best=best,
        pairs=tuple(pairs),
    )


def _scores(comparison: Comparison, measure: Measure, name: str) -> np.ndarray:
    """One value per seed, lower better. A single run of a deterministic method stands for every seed."""
    values = measure.sign * measure.values(comparison.contenders[name].reruns)
    return np.broadcast_to(values, measures.seed_count(comparison))


def _rank(comparison: Comparison, measure: Measure) -> list[str]:
    """By median; medians that are equal to rounding go by who got there first."""
    names = list(measures.reruns(comparison))
    settling = measures.passes_to_settle(comparison.resolution)
    medians = {name: float(np.median(_scores(comparison, measure, name))) for name in names}

    def key(name: str) -> tuple[float, float]:
        equal = np.isclose(list(medians.values()), medians[name], rtol=comparison.resolution, atol=0)
        return min(np.array(list(medians.values()))[equal]), np.median(_scores(comparison, settling, name))

    return sorted(names, key=key)


def _test(comparison: Comparison, measure: Measure, names: tuple[str, str]) -> tuple[Measure, PairedTest, bool]:
    """The pair's one test, what it measures, and whether the two end equal on every seed.

    Speed is tested in place of an objective that always ties. That choice does not depend on which
    optimizer is which, so the test stays exact and speed needs no share of the level for itself.
    """
    first, second = (_scores(comparison, measure, name) for name in names)
    test = paired_test(first, second, comparison.resolution)
    equal = test.ties == len(first) and bool(np.isfinite(first).all())
    if equal and measure is measures.OBJECTIVE:
        measure = measures.passes_to_settle(comparison.resolution)
        first, second = (_scores(comparison, measure, name) for name in names)
        test = paired_test(first, second)
    return measure, test, equal


def _judge_pairs(comparison: Comparison, measure: Measure, ranked: list[str]) -> list[Pair]:
    tests = {names: _test(comparison, measure, names) for names in combinations(ranked, 2)}
    levels = holm_levels([test.p_value for _, test, _ in tests.values()], comparison.level)
    pairs = []
    for ((first, second), (tested, test, equal)), level in zip(tests.items(), levels, strict=True):
        outcome: Outcome = "tie" if equal else "unclear"
        if test.p_value <= level:
            outcome = "faster" if equal else "better"
            if test.losses > test.wins:
                first, second, test = second, first, PairedTest(tuple(0.0 - d for d in test.differences))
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
                difference=median(tested.sign * np.array(test.differences) + 0.0, level),
            )
        )
    return pairs
