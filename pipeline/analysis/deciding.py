"""Which metric decides a comparison, which curves go with it, and which target the optimizers are timed to."""

import math

import numpy as np

from pipeline.analysis import metrics
from pipeline.analysis.metrics import Metric, Target
from pipeline.analysis.outcomes import Comparison, all_unsuccessful
from pipeline.analysis.samples import has_curve, runs_by_optimizer, sampled_runs, share_objective
from pipeline.engines.jobs import metric_sign

# How far short of the best result a target may be, as shares of the whole improvement from the start. The tightest
# that most optimizers reach is taken.
_TARGET_SHARES = (1e-6, 1e-5, 1e-4, 1e-3, 1e-2, 1e-1)


def deciding_metric(comparison: Comparison) -> Metric | None:
    """Return the metric that the verdict is about, or None if the optimizers have none in common.

    Optimizers are judged on what they were tuned for. Where that is a validation metric, its counterpart on the test
    rows is preferred, if every finished run has it. Optimizers that selected different L2 penalties λ minimise
    different objectives, and so are judged on accuracy instead. ("auc" is the stored name of the mean objective.)
    """
    has_one_objective = share_objective(comparison)
    target_is_comparable = comparison.target_measure != "objective" or has_one_objective
    if comparison.criterion == "passes_to_target" and comparison.target is not None and target_is_comparable:
        return Target(comparison.target or 0.0, comparison.target_measure).cost(comparison.budget.axis)

    tuned_on = metrics.validation_metric(comparison.criterion)
    if tuned_on is None and has_one_objective:
        return metrics.MEAN_OBJECTIVE if comparison.criterion == "auc" else metrics.OBJECTIVE

    is_loss = tuned_on is metrics.VALIDATION_LOSS
    validation = metrics.VALIDATION_LOSS if is_loss else metrics.VALIDATION_ACCURACY
    runs = sampled_runs(comparison)
    for metric in (metrics.TEST_COUNTERPARTS[validation], validation):
        if has_curve(comparison, metric.name) or metrics.is_measured(metric, runs):
            return metric
    return metrics.OBJECTIVE if has_one_objective else None


def shown_metric(comparison: Comparison) -> Metric:
    """Return the metric to show where there is room for only one: the verdict's metric, or else the objective."""
    return deciding_metric(comparison) or metrics.OBJECTIVE


def shown_test_metrics(comparison: Comparison) -> list[Metric]:
    """Return the test metrics to show: the accuracy, and the loss if the verdict is on it or there is no accuracy."""
    measured = [metric for metric in metrics.TEST_METRICS if has_curve(comparison, metric.name)]
    return measured if deciding_metric(comparison) is metrics.TEST_LOSS else measured[:1]


def deciding_curve(comparison: Comparison) -> str:
    """Return the name of the curve from which the verdict's metric is computed, or "objective" if there is none."""
    metric = deciding_metric(comparison)
    if metric is None:
        return "objective"
    curve = metric.source_curve or metric.name
    return curve if has_curve(comparison, curve) else "objective"


def progress_curve(comparison: Comparison) -> str:
    """Return the name of the curve that shows progress over the budget.

    That is the curve behind the verdict's metric, if every optimizer measured it more than once. A user's training
    loop may measure the test rows only at its end, and then the curve that was tuned on, or the objective, stands
    in.
    """
    by_optimizer = runs_by_optimizer(comparison).values()
    finishers = [runs for runs in by_optimizer if not all_unsuccessful(runs)]
    candidates = [deciding_curve(comparison), comparison.criterion, "objective"]
    for curve in candidates:
        most_points = [max(len(run.trajectory.measured_values(curve)) for run in runs) for runs in finishers]
        if min(most_points, default=0) > 1:
            return curve
    return candidates[0]


def typical_finals(comparison: Comparison, curve: str = "objective") -> list[float]:
    """Return, best first, the final value of `curve` that each optimizer reaches on more than half of its seeds.

    For an even number of runs, that is the worse of the two middle values. The values are negated for a curve on
    which higher is better, so that lower is always better.
    """
    metric = metrics.final_value(curve, label=curve)
    finals = []
    for runs in runs_by_optimizer(comparison).values():
        best_first = np.sort(metric.sign * metric.values(runs))
        finals.append(float(best_first[len(runs) // 2]))
    return sorted(finals)


def median_start(comparison: Comparison, curve: str = "objective") -> float:
    """Return the median of `curve` before the first step, over all fresh runs."""
    curves = [run.trajectory.measured_values(curve) for run in sampled_runs(comparison)]
    return float(np.median([values[0] for values in curves if len(values)]))


def choose_target(comparison: Comparison) -> tuple[Target | None, str]:
    """Return the user's target or one that most optimizers reach, and a sentence on where it comes from.

    A target is a value of a curve, and optimizers are timed on how soon they reach it. An automatic target falls
    short of the best optimizer's typical final value by a share of the improvement since the start: the smallest
    share with which the median optimizer reaches it too. If there can be no target, the sentence says why.
    """
    if comparison.target is not None:
        return Target(comparison.target, comparison.target_measure), "It was set in the command."
    curve = progress_curve(comparison) if comparison.target_measure == "objective" else comparison.target_measure
    if curve == "objective" and not share_objective(comparison):
        return None, "The optimizers selected different values of λ, so their objectives have no common target."
    finals = typical_finals(comparison, curve)
    if not finals or math.isinf(finals[0]):
        return None, "No optimizer finished on most seeds, so there is no target."

    sign = metric_sign(curve)
    best_final = finals[0]
    median_final = finals[len(finals) // 2]
    improvement = max(sign * median_start(comparison, curve) - best_final, 0.0)
    reached_shares = [share for share in _TARGET_SHARES if median_final <= best_final + share * improvement]
    share = reached_shares[0] if reached_shares else _TARGET_SHARES[-1]
    origin = (
        f"That is {100 * (1 - share):g}% of the way from the start to the best final {curve.replace('_', ' ')} that an "
        "optimizer reaches on most seeds."
    )
    return Target(sign * (best_final + share * improvement), curve), origin
