"""The speed-up of an optimizer over a baseline, with its confidence interval, on plain arrays.

The speed-up at a budget is the budget that the baseline needs for the same result, divided by this one. It is
interpolated between the baseline's measured budgets, and never extrapolated.

The interval inverts the verdict's test. At each of the baseline's budgets, that test gives an interval for how far the
baseline is behind. The speed-up's interval begins where the baseline stops being clearly behind, and ends where it has
clearly caught up. Between two budgets the baseline's curve is unknown, so the lower end assumes one that falls early,
and the upper end one that falls late.
"""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np
from scipy.special import ndtr, ndtri  # the normal distribution function, and its inverse

from pipeline.analysis.rank_sum import rank_sum_test
from pipeline.analysis.statistics import Estimate, interval_coverage, sign_test, sorted_median

# The values of a ratio for which the baseline's budget lies outside the measured ones.
BELOW = 0.0
ABOVE = math.inf

Curve = Mapping[float, np.ndarray]  # by ascending budget, a value for each tuning or seed


@dataclass(frozen=True)
class Speedup:
    """An optimizer's speed-up at one budget, with its confidence interval, in `ratio`.

    The baseline's budgets limit which speed-ups can be measured. An estimate or an end of the interval that lies
    outside those limits is BELOW or ABOVE.
    """

    ratio: Estimate
    least: float  # the smallest measurable speed-up, at the baseline's smallest budget
    most: float  # the largest measurable one


@dataclass(frozen=True)
class IntervalRules:
    """How intervals are made from two samples."""

    level: float  # the chance that an interval misses the truth
    is_paired: bool = False  # whether the samples are on shared seeds, as opposed to independent tunings
    # How often tunings=auto tested whether to stop. Each test is another chance of error, so they share `level`.
    analyses: int = 1

    def difference(self, first: np.ndarray, second: np.ndarray) -> Estimate:
        """Return the difference of the medians, first minus second, with the interval of the shift between them."""
        if self.is_paired and len(first) == len(second):
            shift = sign_test(first, second).typical_difference(self.level)
        else:
            level = _level_for_unequal_spreads(self.level / self.analyses)
            shift = rank_sum_test(first, second).typical_difference(level)
        return Estimate(_median(first) - _median(second), shift.low, shift.high)

    def coverage(self, samples: int) -> float:
        """Return how often an interval holds the truth, which is below 1 − `level` if the samples are too few."""
        return min(1 - self.level, interval_coverage(samples, self.level))


def _level_for_unequal_spreads(level: float) -> float:
    """Return the stricter level at which the rank-sum test keeps to `level` even if one sample varies far more.

    The variance of its statistic is then up to 1.5 times what the test assumes.
    """
    return float(2 * ndtr(math.sqrt(1.5) * ndtri(level / 2)))


def speedup(
    scores: np.ndarray, budget: float, baseline: Curve, rules: IntervalRules, resolution: float = 0.0
) -> Speedup | None:
    """Return the speed-up of an optimizer that has these scores at `budget`. Lower scores are better.

    The baseline needs the smallest budget at which its median is as good, even if a larger one is worse again. If the
    two medians tie at `budget`, as they do once both have converged, the speed-up is 1.

    Args:
        scores: a score for each tuning or seed, which is infinite for one that diverged.
        budget: the budget at which they were reached.
        baseline: the baseline's scores at each budget.
        rules: how the interval is made.
        resolution: scores that differ by at most this share tie.

    Returns:
        None if the optimizer has no finite median, or the baseline has none at any budget.
    """
    if math.isinf(_median(scores)) or all(math.isinf(_median(values)) for values in baseline.values()):
        return None
    budgets = list(baseline)
    scores, *curve = _with_ties_made_exact([scores, *baseline.values()], resolution)
    lags = [rules.difference(values, scores) for values in curve]  # positive where the baseline is behind

    is_tied = budget in baseline and lags[budgets.index(budget)].value == 0
    needed = budget if is_tied else _first_crossing(budgets, [lag.value for lag in lags])
    earliest = _earliest_budget(budgets, curve, scores, rules)
    latest = _latest_budget(budgets, [lag.high for lag in lags], budget)
    # The test is on ranks and the estimate on medians, so the estimate can lie just outside the test's interval.
    ratio = Estimate(needed / budget, min(earliest, needed) / budget, max(latest, needed) / budget)
    return Speedup(ratio, budgets[0] / budget, budgets[-1] / budget)


def in_seconds(
    in_budget: Speedup, seconds: np.ndarray, budget: float, baseline: Curve, rules: IntervalRules
) -> Speedup:
    """Convert a speed-up to the ratio of the two optimizers' seconds. Its interval widens by that of the timings.

    Args:
        in_budget: the optimizer's speed-up at `budget`.
        seconds: how long its runs took there.
        budget: the budget of those runs.
        baseline: how long the baseline's runs took at each budget. All times must be positive and finite.
        rules: how the interval is made.
    """
    # The time for a unit of the budget varies with the budget, since the selected batch size does.
    log_costs = [rules.difference(np.log(times / each), np.log(seconds / budget)) for each, times in baseline.items()]

    def convert(ratio: float, log_factors: list[float]) -> float:
        if ratio in (BELOW, ABOVE):
            return ratio
        return ratio * math.exp(np.interp(math.log(ratio * budget), np.log(list(baseline)), log_factors))

    typical = [cost.value for cost in log_costs]
    value = convert(in_budget.ratio.value, typical)
    low = convert(in_budget.ratio.low, [cost.low for cost in log_costs])
    high = convert(in_budget.ratio.high, [cost.high for cost in log_costs])
    least = convert(in_budget.least, typical)
    most = convert(in_budget.most, typical)
    # Where a larger budget took less time, an end can change places with the estimate.
    return Speedup(Estimate(value, min(low, value), max(high, value)), least, most)


def _first_crossing(budgets: Sequence[float], lags: Sequence[float], is_log_scale: bool = True) -> float:
    """Return the budget at which `lags` first falls to 0, or BELOW or ABOVE if that is outside `budgets`.

    It is interpolated linearly, in the budget's logarithm if `is_log_scale`. After an infinite lag there is nothing to
    interpolate, so the next measured budget is returned.
    """
    index = next((index for index, lag in enumerate(lags) if lag <= 0), None)
    if index is None:
        return ABOVE
    if lags[index] == 0:
        return budgets[index]
    if index == 0:
        return BELOW
    share = _share_until_zero(lags[index - 1], lags[index])
    smaller, larger = budgets[index - 1], budgets[index]
    return smaller * (larger / smaller) ** share if is_log_scale else smaller + share * (larger - smaller)


def _earliest_budget(
    budgets: Sequence[float], curve: Sequence[np.ndarray], scores: np.ndarray, rules: IntervalRules
) -> float:
    """Return the budget up to which the baseline is clearly behind, which is the lower end of the interval.

    The baseline's gap to the best score is taken to fall like a power of the budget. A power law or an exponential
    decay towards any lower limit falls no sooner than that.
    """
    best_sample = min([scores, *curve], key=np.min)
    best = float(best_sample.min())
    spread = _median(best_sample[np.isfinite(best_sample)]) - best
    least_gap = max(spread, float(np.spacing(abs(best))))  # so that the best score has a logarithm

    def log_gaps(values: np.ndarray) -> np.ndarray:
        return np.log(values - best + least_gap)

    lags = [rules.difference(log_gaps(values), log_gaps(scores)).low for values in curve]
    index = next((index for index, lag in enumerate(lags) if lag <= 0), None)
    if index == 0:
        return BELOW
    # If both have converged to the best score, the baseline may have got there at any time since the last budget.
    if index and (math.isinf(lags[index - 1]) or _median(curve[index]) == _median(scores) == best):
        return budgets[index - 1]
    return _first_crossing(budgets, lags)


def _latest_budget(budgets: Sequence[float], lags: Sequence[float], own_budget: float) -> float:
    """Return the budget by which the baseline has clearly caught up, which is the upper end of the interval.

    `lags` has the most by which the baseline may be behind at each budget. It is taken to fall in a straight line, and
    a curve with diminishing returns falls no later than that.
    """
    # On a flat curve, each smaller budget would be another chance of a false finding. So those count only if the
    # baseline has also caught up at all budgets from there to the optimizer's own.
    behind = [index for index, lag in enumerate(lags) if lag > 0 and budgets[index] <= own_budget]
    start = max(behind, default=0)
    return _first_crossing(budgets[start:], lags[start:], is_log_scale=False)


def _share_until_zero(before: float, after: float) -> float:
    """Return how far along a straight line from a positive value to a negative one it crosses 0, from 0 to 1."""
    return 1.0 if math.isinf(before) else before / (before - after)


def _with_ties_made_exact(samples: Sequence[np.ndarray], resolution: float) -> list[np.ndarray]:
    """Return the samples with all values that differ only by rounding replaced by the lowest of them."""
    replacements = {}
    lowest = math.nan
    for value in np.unique(np.concatenate(samples)).tolist():
        if not math.isclose(value, lowest, rel_tol=resolution):
            lowest = value
        replacements[value] = lowest
    return [np.array([replacements[value] for value in sample.tolist()]) for sample in samples]


def _median(values: np.ndarray) -> float:
    return float(sorted_median(np.sort(values)))
