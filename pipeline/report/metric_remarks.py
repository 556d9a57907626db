"""The remarks that say which metric a verdict is about, why, and at which point of a run it is read."""

import math
from collections.abc import Iterator

from pipeline.analysis import metrics
from pipeline.analysis.deciding import deciding_metric, is_comparable, requested_metric
from pipeline.analysis.metrics import Metric
from pipeline.analysis.outcomes import Comparison
from pipeline.analysis.samples import runs_by_optimizer, sampled_runs, share_objective
from pipeline.engines.jobs import Trajectory
from pipeline.engines.metric_names import counterpart_on_test
from pipeline.report.wording import describe_goal, join_names
from tasks.messages import listed


def metric_remarks(comparison: Comparison) -> Iterator[str]:
    """Yield the remarks on the verdict's metric. The final objective needs none."""
    metric = deciding_metric(comparison)
    if metric is None:
        return
    yield from _why_this_metric(comparison, metric)
    yield from _assumed_direction(comparison, metric)
    if comparison.search.reduce == "best":
        yield _describe_best_point(comparison, metric)


def why_no_metric(comparison: Comparison) -> str:
    """Return a clause that says why the optimizers have no metric on which they could be compared."""
    requested = requested_metric(comparison)
    if requested is None:
        return "the objectives differ in λ and cannot be compared, and there is no test or validation data"
    if not is_comparable(comparison, requested):
        return f"the optimizers minimize different objectives, so their {requested.short_label} cannot be compared"
    reported = dict.fromkeys(name for run in sampled_runs(comparison) for name in run.trajectory.last_values())
    lacking = join_names(_who_lacks(comparison, requested))
    return f"{lacking} did not report {comparison.judge_by}, and judge_by can be any of {listed(reported)}"


def _why_this_metric(comparison: Comparison, metric: Metric) -> Iterator[str]:
    """Yield why the verdict is about `metric`, and a warning if that metric also selected the hyperparameters."""
    search = comparison.search
    tuned_for = describe_goal(metrics.ranking_metric(search, comparison.budget.axis))
    if comparison.judge_by:
        yield f"The optimizers were tuned for {tuned_for}, and are judged by {metric.label}, as judge_by asks."
    elif metric is metrics.OBJECTIVE:
        return
    elif metric == metrics.metric_tuned_for(search) and share_objective(comparison):
        yield f"The optimizers were tuned for {tuned_for}, and are judged by it."
    elif metric.source_curve or share_objective(comparison):
        yield f"The optimizers were tuned for {tuned_for}, so they are judged by {metric.label}."
    else:
        yield (
            "The optimizers selected different values of λ and their objectives are not comparable, "
            f"so they are judged by {metric.label}."
        )
    counterpart = counterpart_on_test(metric.name)
    if counterpart and search.uses_validation:
        warning = "The validation data also selected the hyperparameters, so these results are optimistic."
        yield warning if comparison.judge_by else f"{_why_not_test_metric(comparison, counterpart)} {warning}"


def _why_not_test_metric(comparison: Comparison, name: str) -> str:
    """Return a sentence that says why a validation metric decides, and not the test metric `name`."""
    test_metric = metrics.compared_metric(comparison, name)
    if all(test_metric.read(run) is None for run in sampled_runs(comparison)):
        if comparison.budget.is_reported:
            return f"No {test_metric.label} was reported."
        return f"The test rows have no {test_metric.label}." if comparison.test_rows else "There is no test data."
    lacking = join_names(_who_lacks(comparison, test_metric))
    return f"The {test_metric.label} is not used, because {lacking} did not report it."


def _who_lacks(comparison: Comparison, metric: Metric) -> list[str]:
    """Return the optimizers with finished runs that lack a metric, each as "NAME" or as "some runs of NAME"."""
    lacking = []
    for name, runs in runs_by_optimizer(comparison).items():
        values = [metric.read(run) for run in runs if not run.trajectory.is_unsuccessful]
        if None in values:
            lacking.append(name if set(values) == {None} else f"some runs of {name}")
    return lacking


def _assumed_direction(comparison: Comparison, metric: Metric) -> Iterator[str]:
    """Yield a remark if nothing says which values of the `judge_by` metric are better."""
    goal = comparison.search.goal
    if not comparison.judge_by or comparison.judge_direction or goal.direction_of(metric.curve):
        return
    better, opposite = ("higher", "minimize") if metric.higher_is_better else ("lower", "maximize")
    assumption = f"A {better} {metric.label} is taken to be better, as for {goal.curve}."
    yield f"{assumption} If that is wrong, add judge_direction={opposite}."


def _describe_best_point(comparison: Comparison, metric: Metric) -> str:
    """Return the remark that runs are read at their best points, and whether the verdict's metric is known there."""
    tuned_on = metrics.metric_tuned_for(comparison.search)
    remark = (
        f"Each run is read at the point where its {tuned_on.label} is best, and a lead during the runs goes by the "
        "best points so far. The figures show the whole curves."
    )
    if any(_is_missing_at_best_point(run.trajectory, metric) for run in sampled_runs(comparison)):
        remark += (
            f" Where the loop reported no {metric.label} at that point, its next or else its last value is used, "
            "which is right if the loop tests its best checkpoint."
        )
    return remark


def _is_missing_at_best_point(trajectory: Trajectory, metric: Metric) -> bool:
    """Return whether a run has a curve of the metric, but no value of it at its best point."""
    curve = trajectory.curves.get(metric.name)
    return curve is not None and trajectory.best_point is not None and math.isnan(curve[trajectory.best_point])
