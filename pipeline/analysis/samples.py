"""A comparison's fresh runs, grouped into the independent samples that tests and figures use.

A fresh run uses selected hyperparameters on a seed that had no part in selecting them. A sample is the fresh runs of
one tuning. If each optimizer was tuned only once, every fresh run is a sample of its own.
"""

import itertools
import math
from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np

from pipeline.analysis.metrics import Metric, Sample, compared_metric
from pipeline.analysis.outcomes import Comparison, RunResult
from pipeline.analysis.statistics import sorted_median
from pipeline.engines.budget import Budget
from pipeline.engines.metric_names import Goal


def samples_by_optimizer(comparison: Comparison) -> dict[str, list[Sample]]:
    """Return the independent observations ("samples") of each optimizer that has a result.

    A sample is one tuning's runs on fresh seeds (`reruns`). If each optimizer was tuned only once, which is the
    scope "settings", every such run is a sample of its own.
    """
    contestants = {name: contestant for name, contestant in comparison.contestants.items() if contestant.has_result}
    if comparison.scope == "settings":
        return {name: [(run,) for run in contestant.reruns] for name, contestant in contestants.items()}
    return {name: [tuning.reruns for tuning in contestant.tunings] for name, contestant in contestants.items()}


def runs_by_optimizer(comparison: Comparison) -> dict[str, tuple[RunResult, ...]]:
    """Return the runs on fresh seeds that the verdict rests on, for each optimizer that has a result."""
    return {name: tuple(itertools.chain(*samples)) for name, samples in samples_by_optimizer(comparison).items()}


def sampled_runs(comparison: Comparison) -> list[RunResult]:
    """Return the runs on fresh seeds that the verdict rests on, for all optimizers in one list."""
    return [run for runs in runs_by_optimizer(comparison).values() for run in runs]


def sample_count(comparison: Comparison) -> int:
    """Return the most independent observations that any optimizer has: its tunings, or its seeds if tuned once."""
    return max(map(len, samples_by_optimizer(comparison).values()), default=0)


def median_result(comparison: Comparison, metric: Metric, optimizer: str) -> float:
    """Return an optimizer's median of `metric` over its tunings, or over its fresh seeds if it was tuned once."""
    return float(np.median(metric.sample_medians(samples_by_optimizer(comparison)[optimizer])))


def best_medians(comparison: Comparison, metric: Metric) -> list[str]:
    """Return the optimizers whose median of `metric` is the best, up to rounding, or none if no median is finite."""
    scores = {name: metric.sign * median_result(comparison, metric, name) for name in samples_by_optimizer(comparison)}
    best = min(scores.values(), default=math.inf)
    if math.isinf(best):
        return []
    return [name for name, score in scores.items() if math.isclose(score, best, rel_tol=comparison.resolution)]


def sample_curves(
    samples: Sequence[Sample],
    metric: Metric,
    budget: Budget,
    transform: Callable[[RunResult, np.ndarray], np.ndarray] | None = None,
) -> np.ndarray:
    """Return each sample's median of a metric's curve at the budget's evaluation points, as [sample, point].

    A sample is a group of runs that counts as one observation, such as the runs of one tuning. A run counts as
    having the worst possible value from the point at which it diverged or failed. `transform` is applied to each
    run's measured values before the median is taken.
    """
    medians = []
    for runs in samples:
        stack = np.full((max(1, len(runs)), len(budget.evaluation_points)), metric.worst)
        for row, run in zip(stack, runs, strict=False):
            values = run.trajectory.values_at(metric.curve, budget.positions, budget.axis)
            if run.trajectory.is_unsuccessful:
                values[-1] = np.nan  # it has no final value, even if it ran to the end
            is_known = ~np.isnan(values)
            if is_known.any():
                row[is_known] = transform(run, values[is_known]) if transform else values[is_known]
        medians.append(sorted_median(np.sort(stack, axis=0)))
    return np.array(medians)


def median_curves(comparison: Comparison, curve: str) -> dict[str, np.ndarray]:
    """Return each optimizer's median of `curve` over its tunings or seeds, at every evaluation point.

    Runs that are read at their best point count with the value that they would have if they ended at each point.
    """
    metric = compared_metric(comparison, curve)
    by_optimizer = samples_by_optimizer(comparison)
    goal = comparison.search.goal
    if goal.reduce == "best":
        by_optimizer = {
            name: [tuple(_at_best_so_far(run, curve, goal) for run in runs) for runs in samples]
            for name, samples in by_optimizer.items()
        }
    return {
        name: sorted_median(np.sort(sample_curves(samples, metric, comparison.budget), axis=0))
        for name, samples in by_optimizer.items()
    }


def _at_best_so_far(run: RunResult, curve: str, goal: Goal) -> RunResult:
    """Return a copy of a run in which `curve` has, at each point, its value at the run's best point so far."""
    trajectory = run.trajectory
    if trajectory.best_point is None or curve not in trajectory.curves:
        return run
    scores = np.nan_to_num(goal.sign * trajectory.curves[goal.curve], nan=np.inf)
    if not trajectory.is_reported:
        scores[0] = np.inf  # the untrained model
    best_before = np.minimum.accumulate(np.append(np.inf, scores[:-1]))
    best_points = np.maximum.accumulate(np.where(scores < best_before, np.arange(len(scores)), 0))
    values = trajectory.values_at(curve, trajectory.positions()[best_points])
    return replace(run, trajectory=replace(trajectory, curves=trajectory.curves | {curve: values}))


def has_curve(comparison: Comparison, curve: str) -> bool:
    """Return whether the fresh runs measured `curve`.

    Runs that diverged or failed may lack it, since they may have ended before it was first measured.
    """
    trajectories = [run.trajectory for run in sampled_runs(comparison)]
    lacking = [trajectory for trajectory in trajectories if not len(trajectory.measured_values(curve))]
    return len(lacking) < len(trajectories) and all(trajectory.is_unsuccessful for trajectory in lacking)


def minimizes_objective(comparison: Comparison) -> bool:
    """Return whether a lower objective is better, as it is unless a user's loop is tuned to maximize its own."""
    return not compared_metric(comparison, "objective").higher_is_better


def has_gap(comparison: Comparison) -> bool:
    """Return whether the fresh runs have an objective that falls, and so a gap above the lowest that was seen."""
    return has_curve(comparison, "objective") and minimizes_objective(comparison)


def share_objective(comparison: Comparison) -> bool:
    """Return whether all fresh runs minimise the same function, which they do not if their L2 penalties λ differ."""
    return len({run.params.get("l2") for run in sampled_runs(comparison)}) <= 1
