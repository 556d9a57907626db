"""The verdict over several budgets: who is best at each, where the order turns, and the speed-ups over a baseline.

Each budget has an ordinary comparison, tested at its share of the significance level. Nothing is tested again here.
"""

import itertools
from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from pipeline.analysis import metrics, speedups
from pipeline.analysis.deciding import deciding_metric
from pipeline.analysis.metrics import Metric
from pipeline.analysis.outcomes import Comparison
from pipeline.analysis.samples import sample_count, samples_by_optimizer
from pipeline.analysis.speedups import Curve, IntervalRules, Speedup
from pipeline.analysis.verdict import Verdict

Comparisons = Mapping[float, Comparison]  # by ascending budget
Speedups = dict[str, dict[float, Speedup | None]]  # by optimizer and budget; None where there is no result to match


@dataclass(frozen=True)
class Turn:
    """A change in the order of two optimizers, each of which is clearly ahead of the other at some budget."""

    early: str  # is clearly ahead at the budget `after`
    late: str  # is clearly ahead at the budget `before`
    after: float
    before: float
    median_ahead_from: float  # the budget from which `late` has the better median; at most `before`


@dataclass(frozen=True)
class BudgetVerdict:
    """What a comparison at several budgets found."""

    level: float  # the family-wise error rate over all budgets and pairs
    baseline: str
    metric: Metric | None  # of the speed-ups; None if the budgets have no deciding metric in common
    # By budget, the winner, or else the optimizers that may yet be the best. It is empty where there is no verdict.
    contenders: dict[float, tuple[str, ...]]
    turns: tuple[Turn, ...]
    speedups: Speedups  # of every optimizer but the baseline; empty if results cannot be matched across budgets
    speedups_in_seconds: Speedups  # empty too if seconds are not comparable
    coverage: float  # how often a speed-up's interval holds the truth; 0 if no such claim can be made
    # For each optimizer that is clearly worse at some budget than at a smaller one, the first such pair of budgets.
    setbacks: dict[str, tuple[float, float]]


def judge_budgets(
    comparisons: Comparisons, verdicts: Mapping[float, Verdict], baseline: str, level: float
) -> BudgetVerdict:
    """Return the verdict over several budgets, given each budget's comparison and its verdict.

    `level` is the error rate over all budgets. Each interval misses the truth with that chance too.
    """
    metric = _common_metric(comparisons)
    rules = IntervalRules(
        level,
        is_paired=all(verdict.scope == "settings" for verdict in verdicts.values()),
        analyses=max(len(verdict.looks) for verdict in verdicts.values()) or 1,
    )
    resolution = max(comparison.resolution for comparison in comparisons.values())
    scores = _curves(comparisons, metric) if metric else {}

    in_budget: Speedups = {}
    in_seconds: Speedups = {}
    # A cost of reaching a target is no result that a larger budget would improve.
    if metric and baseline in scores and not metric.is_cost_of_target:
        in_budget = _speedups(comparisons, scores, baseline, rules, resolution)
        if all(comparison.seconds_are_comparable for comparison in comparisons.values()):
            in_seconds = _speedups_in_seconds(comparisons, in_budget, baseline, rules)

    fewest_samples = min((len(values) for curve in scores.values() for values in curve.values()), default=0)
    has_error_rate = all(verdict.has_error_rate for verdict in verdicts.values())
    coverage = rules.coverage(fewest_samples) if fewest_samples and has_error_rate else 0.0
    return BudgetVerdict(
        level=level,
        baseline=baseline,
        metric=metric,
        contenders={budget: _contenders(verdict) for budget, verdict in verdicts.items()},
        turns=_turns(verdicts),
        speedups=in_budget,
        speedups_in_seconds=in_seconds,
        coverage=coverage,
        setbacks=_setbacks(scores, rules, resolution),
    )


def _common_metric(comparisons: Comparisons) -> Metric | None:
    """Return the metric that decides at every budget with a result, or None if there is no single one."""
    found = [deciding_metric(comparison) for comparison in comparisons.values() if samples_by_optimizer(comparison)]
    names = {metric.name if metric else None for metric in found}
    return found[-1] if len(names) == 1 else None


def _curves(comparisons: Comparisons, metric: Metric) -> dict[str, Curve]:
    """Return each optimizer's values of `metric` at each budget with a result, signed so that lower is better."""
    curves: dict[str, dict[float, np.ndarray]] = {}
    for budget, comparison in comparisons.items():
        for name, samples in samples_by_optimizer(comparison).items():
            values = metric.sign * metric.sample_medians(samples)
            if len(values) == 1:  # a deterministic method is run once, and its value holds for every seed
                values = np.repeat(values, sample_count(comparison))
            curves.setdefault(name, {})[budget] = values
    return dict(curves)


def _speedups(
    comparisons: Comparisons, scores: Mapping[str, Curve], baseline: str, rules: IntervalRules, resolution: float
) -> Speedups:
    """Return the speed-up of every optimizer but the baseline, at every budget."""
    by_name: Speedups = {}
    for name in next(iter(comparisons.values())).contestants:
        if name == baseline:
            continue
        by_name[name] = dict.fromkeys(comparisons)
        for budget, values in scores.get(name, {}).items():
            by_name[name][budget] = speedups.speedup(values, budget, scores[baseline], rules, resolution)
    return by_name


def _speedups_in_seconds(
    comparisons: Comparisons, in_budget: Speedups, baseline: str, rules: IntervalRules
) -> Speedups:
    """Return the speed-ups as ratios of seconds, from the times of the runs that finished."""
    timings: dict[str, Curve] = {}
    for name, curve in _curves(comparisons, metrics.SECONDS).items():
        usable = {budget: seconds[np.isfinite(seconds) & (seconds > 0)] for budget, seconds in curve.items()}
        timings[name] = {budget: seconds for budget, seconds in usable.items() if len(seconds)}
    if not timings[baseline]:
        return {}
    by_name: Speedups = {name: dict.fromkeys(comparisons) for name in in_budget}
    for name, by_budget in in_budget.items():
        for budget, seconds in timings.get(name, {}).items():
            if speedup := by_budget[budget]:
                by_name[name][budget] = speedups.in_seconds(speedup, seconds, budget, timings[baseline], rules)
    return by_name


def _contenders(verdict: Verdict) -> tuple[str, ...]:
    """Return the winner at one budget, or else the optimizers that may be the best there, in the order of their ranks.

    These are the ones that no other clearly beats. If that leaves only one, it is joined by those that it does not
    clearly beat itself.
    """
    if verdict.best:
        return (verdict.best,)
    if not verdict.pairs or verdict.ranking[0] in verdict.learned_nothing:
        return ()
    tested = [name for name in verdict.ranking if any(name in (pair.first, pair.second) for pair in verdict.pairs)]
    clear = [pair for pair in verdict.pairs if pair.is_clear]
    unbeaten = [name for name in tested if all(pair.second != name for pair in clear)]
    if len(unbeaten) != 1:
        return tuple(unbeaten)
    beaten_by_it = {pair.second for pair in clear if pair.first == unbeaten[0]}
    return tuple(name for name in tested if name not in beaten_by_it)


def _turns(verdicts: Mapping[float, Verdict]) -> tuple[Turn, ...]:
    """Return every change in which of two optimizers is clearly better, in the order of the budgets."""
    latest_win: dict[frozenset[str], tuple[str, float]] = {}  # by pair, its last winner and the budget of that win
    turns = []
    for budget, verdict in verdicts.items():
        for pair in verdict.pairs:
            if pair.outcome != "better":
                continue
            names = frozenset((pair.first, pair.second))
            earlier_winner, earlier_budget = latest_win.get(names, (pair.first, budget))
            if earlier_winner != pair.first:
                first_lead = _first_lead(verdicts, pair.second, pair.first, earlier_budget, budget)
                turns.append(Turn(pair.second, pair.first, earlier_budget, budget, first_lead))
            latest_win[names] = (pair.first, budget)
    return tuple(turns)


def _first_lead(verdicts: Mapping[float, Verdict], early: str, late: str, after: float, before: float) -> float:
    """Return the budget from which `late` ranks ahead of `early` at all budgets up to `before`."""
    first = before
    for budget in reversed([budget for budget in verdicts if after < budget < before]):
        ranking = verdicts[budget].ranking
        if ranking.index(early) < ranking.index(late):
            break
        first = budget
    return first


def _setbacks(scores: Mapping[str, Curve], rules: IntervalRules, resolution: float) -> dict[str, tuple[float, float]]:
    """Return the first pair of budgets of which the larger gave clearly worse results, for each optimizer with one."""
    setbacks = {}
    for name, curve in scores.items():
        for smaller, larger in itertools.combinations(curve, 2):
            rounding = resolution * float(np.max(np.abs(curve[smaller]), where=np.isfinite(curve[smaller]), initial=0))
            if rules.difference(curve[larger], curve[smaller]).low > rounding:
                setbacks[name] = (smaller, larger)
                break
    return setbacks
