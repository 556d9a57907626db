"""Comparisons at several budgets on simulated scores, where the truth is known, for measuring error rates."""

import math

import numpy as np

from pipeline.analysis.pairs import Rules, decide_pairs, interim_schedule
from pipeline.analysis.rank_sum import usual_tunings
from pipeline.analysis.speedups import ABOVE, BELOW, IntervalRules, speedup
from pipeline.config.comparison import CompareOptions
from pipeline.config.several_budgets import share_of_level
from tests.support.simulated_verdicts import LEVEL, MOST_TUNINGS, SHAPES, tuned_on

BUDGETS = (5, 10, 20, 40, 80)
# The median gap to the optimum after a budget.
CURVES = {
    "power law": lambda budget: 1 / budget,
    "exponential": lambda budget: np.exp(-budget / 10),
    "nearly flat": lambda budget: budget**-0.02,
}
# The standard deviation of the gap's logarithm, for the baseline and for the other optimizer.
SPREADS = {
    "little noise": (0.01, 0.01),
    "much noise": (0.5, 0.5),
    "noisy baseline": (0.5, 0.05),
    "noisy rival": (0.05, 0.5),
}


def planned(optimizers):
    """Return the level and the number of tunings that the command gives each of the budgets by default."""
    options = share_of_level(CompareOptions(level=LEVEL), len(BUDGETS))
    return options.level, usual_tunings(math.comb(optimizers, 2), options.level)


def false_winner_rate(shape, optimizers, is_auto, verdicts):
    """Return the share of verdicts in which one of some equal optimizers wins at any budget, in any analysis."""
    rng = np.random.default_rng([list(SHAPES).index(shape), optimizers, is_auto])
    level, tunings = planned(optimizers)

    def has_winner():
        scores = {str(name): SHAPES[shape](rng, MOST_TUNINGS if is_auto else tunings) for name in range(optimizers)}
        if is_auto:
            decisions, _ = tuned_on(scores, level=level, first=tunings)
        else:
            decisions = decide_pairs(scores, Rules(level))
        return any(decision.outcome == "better" for decision in decisions)

    return np.mean([any(has_winner() for _ in BUDGETS) for _ in range(verdicts)])


def coverage(curve, spread, true_ratio, is_auto, repeats, diverging=0.0):
    """Return the share of intervals that hold the true speed-up, over all budgets.

    The rival's median at a budget is the baseline's at `true_ratio` times that budget. A share `diverging` of all
    tunings have no result. Where the truth lies beyond the measured budgets, the interval must reach beyond them.
    """
    rng = np.random.default_rng([list(CURVES).index(curve), list(SPREADS).index(spread), round(10 * true_ratio)])
    level, tunings = planned(2)

    def draw(budget, deviation):
        scores = 0.1 + CURVES[curve](budget) * rng.lognormal(0, deviation, MOST_TUNINGS)
        return np.where(rng.random(MOST_TUNINGS) < diverging, np.inf, scores)

    covered = []
    for _ in range(repeats):
        baseline = {}
        rival = {}
        for budget in BUDGETS:
            scores = {
                "baseline": draw(budget, SPREADS[spread][0]),
                "rival": draw(true_ratio * budget, SPREADS[spread][1]),
            }
            counts = tuned_on(scores, level=level, first=tunings)[1] if is_auto else dict.fromkeys(scores, tunings)
            baseline[budget] = scores["baseline"][: counts["baseline"]]
            rival[budget] = scores["rival"][: counts["rival"]]
        analyses = interim_schedule(tunings, MOST_TUNINGS).index(max(map(len, baseline.values()))) + 1
        for budget in BUDGETS:
            if found := speedup(rival[budget], budget, baseline, IntervalRules(LEVEL, analyses=analyses)):
                truth = BELOW if true_ratio < found.least else ABOVE if true_ratio > found.most else true_ratio
                covered.append(found.ratio.low <= truth <= found.ratio.high)
    return np.mean(covered)
