"""Check runs, which are stored runs that are computed again: where one can be stopped, and what that costs."""

import dataclasses
import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from pipeline.analysis.agreement import reproducible_metrics
from pipeline.analysis.noise import Computation
from pipeline.engines.jobs import Job, Trajectory
from pipeline.engines.trajectories import steps_in_python
from pipeline.tracking.entries import mlflow_name, trajectory_metrics
from tasks.problem import Problem

# For each run, by the name that a message gives it: the job that computes it again, and its stored trajectory.
CheckRuns = Mapping[str, tuple[Job, Trajectory]]

_WITH_EVALUATIONS = 2  # an engine's `seconds` count only the training; a whole run takes about this many times as long
_SLOWEST_TRIAL = 10  # a compiled trial is assumed to take at most this many times as long as a run with every metric
_GUESSED_SECONDS_PER_POINT = 10.0  # for steps in Python that were never timed; the first point then shows their pace


class Stop(NamedTuple):
    """A place at which a check run can end."""

    seconds: float  # that the run is expected to take up to here
    point: int | None = None  # the evaluation point at which it is stopped; None: it runs to its end
    last_step: float = math.inf  # the last step at which the run's curves are compared


@dataclass(frozen=True, eq=False)
class CheckRun:
    """A stored run, with the job that computes it again and the places at which that job can end."""

    name: str  # for messages
    problem: Problem
    job: Job
    stored: Trajectory
    stops: tuple[Stop, ...]  # in order; the last is the run's end

    def furthest_stop(self, seconds: float) -> Stop:
        """Return the latest place to stop this run that can be reached within `seconds`, or else the earliest."""
        return next((stop for stop in reversed(self.stops) if stop.seconds <= seconds), self.stops[0])

    def job_until(self, stop: Stop) -> Job:
        """Return the job that computes the run up to a stop."""
        if stop.point is None:
            return self.job
        # The run is stopped by pruning it, which needs a metric that has a value at that evaluation point.
        metric = _metrics_at(self.job, self.stored, stop.point)[0]
        return dataclasses.replace(self.job, pruning_metric=metric).stopped_at(stop.point)

    def computation(self, trajectory: Trajectory, stop: Stop) -> Computation:
        """Return the part of a stored or new trajectory of this run that is compared if the run ends at `stop`.

        That is its reproducible curves up to the stop, and whether it diverged before the stop.
        """
        budget = self.job.budget(self.problem)
        compared = {mlflow_name(name) for name in _compared_metrics(self.job)}
        curves = {
            name: {step: value for step, value in curve.items() if step <= stop.last_step}
            for name, curve in trajectory_metrics(trajectory, budget).items()
            if name in compared
        }
        curves = {name: curve for name, curve in curves.items() if curve}
        steps = _point_steps(self.problem, self.job, trajectory)
        # A run is also "diverged" if it ran to its end but finished above its starting objective. That does not count
        # here, since such a run has all of its values, and those are compared.
        was_stopped = trajectory.state == "diverged" and (budget.is_reported or len(steps) <= budget.last_point)
        return Computation(curves, has_diverged=was_stopped and max(steps, default=-1) < stop.last_step)


def prepare_check_runs(problem: Problem, runs: CheckRuns) -> list[CheckRun]:
    """Work out where each stored run can be stopped when it is computed again, and how long that will take.

    Failed runs are left out, because it would prove nothing about the code if one of them now succeeded.
    """
    detailed = [stored.curves["seconds"] for _, stored in runs.values() if len(stored.curves.get("seconds", ()))]
    # A run's "seconds" count only its training, so they are scaled up to include evaluating its metrics.
    detailed_seconds = max((_WITH_EVALUATIONS * float(seconds[-1]) for seconds in detailed), default=None)
    return [
        CheckRun(name, problem, job, stored, tuple(_stops(problem, job, stored, detailed_seconds)))
        for name, (job, stored) in runs.items()
        if not stored.failure
    ]


def duration(trajectory: Trajectory) -> float | None:
    """Return the seconds from a run's start to its end, or None if they were not recorded."""
    return trajectory.timing.ended - trajectory.timing.started if trajectory.timing else None


def _stops(problem: Problem, job: Job, stored: Trajectory, detailed_seconds: float | None) -> Iterator[Stop]:
    """Yield the places at which a stored run can be stopped with something to compare, and last of all its end.

    Each has an estimate of the seconds up to it. `detailed_seconds` is the length of a run of the same study that
    measured its own time, if there is one.
    """
    steps = _point_steps(problem, job, stored)
    if stored.is_reported:
        yield from _reported_stops(job, stored, steps)
        return
    total_seconds = _engine_seconds(problem, job, stored, detailed_seconds)
    for point in range(1, len(steps) - 1):  # point 0 is the start
        yield Stop(total_seconds * steps[point] / max(steps[-1], 1), point, steps[point])
    yield Stop(total_seconds)


def _reported_stops(job: Job, stored: Trajectory, steps: list[int]) -> Iterator[Stop]:
    """Yield the places at which a user's training loop can be stopped, and last of all its end.

    Their times come from the loop's reports, as the time from its start to its end may include an interruption.

    A loop is stopped at its first report for a step. It might have gone on to report other values for that step, so the
    comparison ends at the step before. The exception is a loop that reports only when a step ends: its first report is
    final, so it can be stopped right there.
    """
    seconds = np.maximum.accumulate(stored.curves.get("seconds", np.zeros(len(steps)))).tolist()
    points = [point for point in range(len(steps)) if _metrics_at(job, stored, point)]
    for point in points[1:]:
        if point == 1 and _reports_when_a_step_ends(stored, seconds):
            yield Stop(seconds[0], 0, steps[0])
        elif point < len(steps) - 1:
            yield Stop(seconds[point], point, steps[point - 1])
    yield Stop(max(seconds, default=0.0))


def _reports_when_a_step_ends(stored: Trajectory, seconds: list[float]) -> bool:
    """Return whether a user's loop seems to report once a step's work is done, rather than during the step.

    `seconds` has the time of each report. Such a loop works for over half a step before its first report, and for less
    than half a step after its last.
    """
    step_seconds = seconds[1] - seconds[0]
    after_last_report = (duration(stored) or 0.0) - seconds[-1]
    return after_last_report < step_seconds / 2 < seconds[0]


def _engine_seconds(problem: Problem, job: Job, stored: Trajectory, detailed_seconds: float | None) -> float:
    """Estimate how long a built-in engine takes to compute a stored run again, up to its end.

    `detailed_seconds` is the length of a run of the same study that measured its own time, if there is one. It is used
    if the stored run was not timed, and caps the estimate for a compiled run.
    """
    seconds = duration(stored)
    if seconds is None:
        seconds = detailed_seconds
    if steps_in_python(problem, job):
        return _GUESSED_SECONDS_PER_POINT * len(stored.curves["objective"]) if seconds is None else seconds
    # A compiled run's duration may include the compiling of its kernels.
    return min(seconds or 0.0, math.inf if detailed_seconds is None else _SLOWEST_TRIAL * detailed_seconds)


def _point_steps(problem: Problem, job: Job, trajectory: Trajectory) -> list[int]:
    """Return the step, as `trajectory_metrics` counts them, of each evaluation point that a run reached."""
    budget = job.budget(problem)
    if budget.is_reported:
        return trajectory.positions("steps").astype(int).tolist()
    return budget.metric_steps[: len(trajectory.curves["objective"])]


def _compared_metrics(job: Job) -> tuple[str, ...]:
    """Return the metrics that a recomputed run must reproduce, unlike others that a loop may report, such as speed."""
    return (*reproducible_metrics(job.goal), *(name for name in job.other_metrics if name != "seconds"))


def _metrics_at(job: Job, stored: Trajectory, point: int) -> list[str]:
    """Return the compared metrics that a stored run has at an evaluation point."""
    curves = stored.curves
    return [name for name in _compared_metrics(job) if name in curves and math.isfinite(curves[name][point])]
