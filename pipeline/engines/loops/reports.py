"""The checking and collecting of what a user's loop passes to `run.report`."""

import math
import time
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from pipeline.engines.jobs import DIVERGENCE_FACTOR, VALIDATION_METRICS, WORST_LOSS, Job, RunState
from pipeline.engines.metric_names import (
    MAX_NAME_LENGTH,
    curve_name,
    is_test_metric,
    is_valid_name,
    is_validation_metric,
)
from pipeline.engines.run_files import Point
from tasks.errors import CodeFailed
from tasks.messages import listed

_MAX_POINTS = 1_000_000


class Reports:
    """The metrics that one run of a user's loop has reported so far.

    Each step at which anything was reported is an evaluation point. `state` is "complete" until a report shows that the
    run has diverged or must be pruned.

    Args:
        job: a job of one trial.
        earlier_points: an interrupted attempt's metrics, by step. Those before the first new step are kept.
        on_point: is called with a step and all of its metrics so far, after each report.
    """

    def __init__(
        self,
        job: Job,
        earlier_points: Mapping[int, Point] | None = None,
        on_point: Callable[[int, Point], None] = lambda step, point: None,
    ) -> None:
        self._job = job
        self._on_point = on_point
        self._started = time.perf_counter()
        self._points: list[Point] = list((earlier_points or {}).values())
        self._has_reported = False
        self._first_objective: float | None = None
        self._best = math.inf  # of the pruning metric, signed so that lower is better
        self.state: RunState = "complete"
        self.divergence = ""  # why the state is "diverged"

    def add(self, step: Any, metrics: Mapping[str, Any]) -> None:
        """Record the metrics that the user's loop reports at a step, and mark the run if it diverged or is pruned.

        A point is the dict of all metrics at one step, so several reports at the same step are merged. The pruning
        thresholds are keyed by the point's index.
        """
        if not self._has_reported:
            self._has_reported = True
            self._resume_from(_checked_number("the step", step))
        step = self._checked_step(step)
        values = {_curve_name(name): _checked_number(name, value) for name, value in metrics.items()}
        if diverged_metric := self._diverged_metric(values):
            self.state = "diverged"
            self.divergence = f"{diverged_metric} was {values[diverged_metric]:g} at step {step:.0f}"
            return
        if not self._points or step > self._points[-1]["steps"]:
            self._points.append({"steps": step, "seconds": time.perf_counter() - self._started})
        self._points[-1] |= {name: value for name, value in values.items() if math.isfinite(value)}
        if not math.isfinite(values.get("test_loss", 0)):
            self._points[-1]["test_loss"] = WORST_LOSS
        self._on_point(int(step), self._points[-1])
        self._update_best(values)
        if any(self._job.pruning_thresholds) and self._job.pruning_metric in values:
            threshold = self._job.pruning_thresholds[0].get(len(self._points) - 1, math.inf)
            if self._best > threshold:
                self.state = "pruned"

    def _resume_from(self, first_step: float) -> None:
        """Keep the metrics that an interrupted attempt reported before `first_step`, and drop its later ones.

        The best value, the first objective and the clock are set as if the kept metrics had just been reported.
        """
        self._points = [point for point in self._points if point["steps"] < first_step]
        for point in self._points:
            self._update_best(point)
            if self._first_objective is None:
                self._first_objective = point.get("objective")
        if self._points:
            self._started -= self._points[-1]["seconds"]

    def _update_best(self, values: Mapping[str, float]) -> None:
        """Keep the best value so far of the metric by which the run may be pruned."""
        metric = self._job.pruning_metric
        if metric in values:
            self._best = min(self._best, self._job.goal.sign * values[metric])

    def curves(self) -> dict[str, np.ndarray]:
        """Return a curve for each reported metric, with NaN at the points that lack the metric."""
        names = dict.fromkeys(["objective", "steps", "seconds", *(name for point in self._points for name in point)])
        return {name: np.array([point.get(name, np.nan) for point in self._points]) for name in names}

    def _checked_step(self, reported: Any) -> float:
        """Return a reported step as a float.

        Raises CodeFailed if the step is below the previous one or is not a whole number, or if the loop has already
        reported too many steps.
        """
        step = _checked_number("the step", reported)
        last = self._points[-1]["steps"] if self._points else 0
        if not (last <= step < 2**53 and step.is_integer()):
            raise CodeFailed(f"run.report got the step {step:g} after {last:g}; count in whole numbers that never fall")
        if len(self._points) >= _MAX_POINTS:
            raise CodeFailed(f"The loop has reported {_MAX_POINTS:,} steps; report less often, and see that it ends")
        return step

    def _diverged_metric(self, values: Mapping[str, float]) -> str | None:
        """Return the name of the metric that shows that the run has diverged, or None if none does.

        A run has diverged if its objective, its validation loss or accuracy, or the metric that is tuned on is not
        finite, or if an objective that is minimized is far above its first value. Test metrics are ignored, because
        they must not affect which hyperparameters are selected.
        """
        if self._first_objective is None:
            self._first_objective = values.get("objective")
        ceiling = DIVERGENCE_FACTOR * max(1, abs(self._first_objective or 0))
        for name in ("objective", *VALIDATION_METRICS, self._job.goal.curve):
            if not math.isfinite(values.get(name, 0)):
                return name
        is_minimized = self._job.goal.direction_of("objective") == "minimize"
        return "objective" if is_minimized and values.get("objective", 0) > ceiling else None


def missing_metric_message(loop: str, wanted: str, curves: Mapping[str, np.ndarray]) -> str:
    """Return the error text for a loop that never reported the metric `wanted`, with those that it did report."""
    call = f"{wanted}=..." if wanted.isidentifier() else f"**{{{wanted!r}: ...}}"
    message = f"The loop {loop} reported no {wanted}: call run.report(step, {call})"
    reported = [name for name, curve in curves.items() if np.isfinite(curve).any()]
    tunable = [name for name in reported if name not in ("steps", "seconds") and not is_test_metric(name)]
    if not tunable:
        return message
    suggested = next(filter(is_validation_metric, tunable), tunable[0])
    key = "criterion" if suggested in ("objective", *VALIDATION_METRICS) and wanted == "objective" else "metric"
    return f"{message}, or set search.{key}={suggested}. It reported {listed(tunable)}"


def _curve_name(name: str) -> str:
    """Validate a reported metric's name and return its curve's name, which has a prefix if the name is reserved."""
    if not is_valid_name(name):
        raise CodeFailed(
            f"run.report got a metric called {name!r}; use at most {MAX_NAME_LENGTH} printable characters, and no path"
        )
    return curve_name(name)


def _checked_number(name: str, value: Any) -> float:
    """Return a reported number or one-element tensor as a float. An accuracy must lie between 0 and 1."""
    try:
        number = float(value.item() if hasattr(value, "item") else value)
    except (TypeError, ValueError, RuntimeError):
        raise CodeFailed(f"run.report got a {type(value).__name__} for {name}; give one number") from None
    if name in ("validation_accuracy", "test_accuracy") and math.isfinite(number) and not 0 <= number <= 1:
        raise CodeFailed(f"run.report got {name}={number:g}; give an accuracy as a share from 0 to 1")
    return number
