"""Which metric decides a comparison, which curves go with it, and which target the optimizers are timed to."""

import math

import numpy as np

from pipeline.analysis import metrics
from pipeline.analysis.metrics import Metric, Target, compared_metric
from pipeline.analysis.outcomes import Comparison, all_unsuccessful
from pipeline.analysis.samples import has_curve, minimizes_objective, runs_by_optimizer, sampled_runs, share_objective
from pipeline.engines.metric_names import counterpart_on_test, is_test_metric

# How far short of the best result a target may be, as shares of the whole improvement from the start. The tightest
# that most optimizers reach is taken.
_TARGET_SHARES = (1e-6, 1e-5, 1e-4, 1e-3, 1e-2, 1e-1)


def deciding_metric(comparison: Comparison) -> Metric | None:
    """Return the metric that the verdict is about, or None if the optimizers have none in common.

    Unless `judge_by` names one, optimizers are judged on what they were tuned for. Where that is a validation metric,
    its counterpart on the test rows is preferred, if every finished run has it. Optimizers that selected different L2
    penalties λ minimise different objectives, and so are judged on accuracy if they were tuned on the objective.
    """
    runs = sampled_runs(comparison)
    if requested := requested_metric(comparison):
        is_available = _is_available(comparison, requested) or all_unsuccessful(runs)
        return requested if is_available and is_comparable(comparison, requested) else None

    tuned_on = metrics.ranking_metric(comparison.search, comparison.budget.axis)
    if not is_comparable(comparison, tuned_on):
        tuned_on = metrics.VALIDATION_ACCURACY
    counterpart = counterpart_on_test(tuned_on.name)
    if counterpart is None:
        return tuned_on
    for metric in (compared_metric(comparison, counterpart), tuned_on):
        if _is_available(comparison, metric):
            return metric
    return compared_metric(comparison, "objective") if share_objective(comparison) else None


def requested_metric(comparison: Comparison) -> Metric | None:
    """Return the metric that `judge_by` names, or None if that key is not set."""
    if comparison.judge_by == "mean_objective":
        return metrics.mean_objective_metric(comparison.search.goal)
    if comparison.judge_by == "passes_to_target" and (target := _configured_target(comparison)):
        return target.cost(comparison.budget.axis)
    return compared_metric(comparison, comparison.judge_by) if comparison.judge_by else None


def is_comparable(comparison: Comparison, metric: Metric) -> bool:
    """Return whether a metric means the same for all optimizers. One of the objective does only if they share that."""
    return metric.curve not in ("objective", "grad_norm_sq") or share_objective(comparison)


def _is_available(comparison: Comparison, metric: Metric) -> bool:
    """Return whether every fresh run that finished has the metric."""
    return has_curve(comparison, metric.curve) or metrics.is_measured(metric, sampled_runs(comparison))


def shown_metric(comparison: Comparison) -> Metric:
    """Return the metric to show where there is room for only one: the verdict's, or else the one that was tuned on."""
    if metric := deciding_metric(comparison):
        return metric
    return metrics.metric_tuned_for(comparison.search) if comparison.judge_by else metrics.OBJECTIVE


def shown_test_metrics(comparison: Comparison) -> list[Metric]:
    """Return the test metrics to show: the accuracy, or the loss if there is no accuracy, and the verdict's metric."""
    measured = [metric for metric in metrics.TEST_METRICS if has_curve(comparison, metric.name)]
    names = [metric.name for metric in measured[:1]]
    if is_test_metric(deciding_curve(comparison)):
        names.append(deciding_curve(comparison))
    return [compared_metric(comparison, name) for name in dict.fromkeys(names)]


def objective_decides(comparison: Comparison) -> bool:
    """Return whether the verdict's metric is computed from an objective that is minimized."""
    return shown_metric(comparison).curve == "objective" and minimizes_objective(comparison)


def deciding_curve(comparison: Comparison) -> str:
    """Return the name of the curve from which the verdict's metric is computed.

    If there is none, the curve that was tuned on stands in, or else the objective.
    """
    candidates = (shown_metric(comparison).curve, comparison.search.metric_name)
    return next((curve for curve in candidates if has_curve(comparison, curve)), "objective")


def progress_curve(comparison: Comparison) -> str:
    """Return the name of the curve that shows progress over the budget.

    That is the curve behind the verdict's metric, if every optimizer measured it more than once. A user's training
    loop may measure the test rows only at its end, and then the curve that was tuned on, or the objective, stands
    in.
    """
    by_optimizer = runs_by_optimizer(comparison).values()
    finishers = [runs for runs in by_optimizer if not all_unsuccessful(runs)]
    candidates = [deciding_curve(comparison), comparison.search.metric_name, "objective"]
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
    metric = compared_metric(comparison, curve)
    finals = []
    for runs in runs_by_optimizer(comparison).values():
        best_first = np.sort(metric.sign * metric.values(runs))
        finals.append(float(best_first[len(runs) // 2]))
    return sorted(finals)


def median_start(comparison: Comparison, curve: str = "objective") -> float:
    """Return the median of `curve` before the first step, over all fresh runs."""
    curves = [run.trajectory.measured_values(curve) for run in sampled_runs(comparison)]
    return float(np.median([values[0] for values in curves if len(values)]))


def _configured_target(comparison: Comparison) -> Target | None:
    """Return the target that `search.target` sets, or None.

    If a user's loop reports no objective, the target is by default a value of the metric that was tuned on.
    """
    search = comparison.search
    if search.target is None:
        return None
    lacks_objective = search.target_measure == "objective" and not has_curve(comparison, "objective")
    name = search.metric_name if lacks_objective else search.target_measure
    return Target(search.target, compared_metric(comparison, name))


def choose_target(comparison: Comparison) -> tuple[Target | None, str]:
    """Return the user's target or one that most optimizers reach, and a sentence on where it comes from.

    A target is a value of a curve, and optimizers are timed on how soon they reach it. An automatic target falls
    short of the best optimizer's typical final value by a share of the improvement since the start: the smallest
    share with which the median optimizer reaches it too. If there can be no target, the sentence says why.
    """
    if target := _configured_target(comparison):
        return target, "It was set in the command."
    target_measure = comparison.search.target_measure
    curve = progress_curve(comparison) if target_measure == "objective" else target_measure
    metric = compared_metric(comparison, curve)
    if not is_comparable(comparison, metric):
        return None, "The optimizers selected different values of λ, so their objectives have no common target."
    finals = typical_finals(comparison, curve)
    if not finals or math.isinf(finals[0]):
        return None, "No optimizer finished on most seeds, so there is no target."

    sign = metric.sign
    best_final = finals[0]
    median_final = finals[len(finals) // 2]
    improvement = max(sign * median_start(comparison, curve) - best_final, 0.0)
    reached_shares = [share for share in _TARGET_SHARES if median_final <= best_final + share * improvement]
    share = reached_shares[0] if reached_shares else _TARGET_SHARES[-1]
    origin = (
        f"That is {100 * (1 - share):g}% of the way from the start to the best final {metric.short_label} that an "
        "optimizer reaches on most seeds."
    )
    return Target(sign * (best_final + share * improvement), metric), origin
