"""Checking that stored results are still valid, by computing a few of their runs again. These are the check runs.

A study's key cannot do this alone: its hashes see no environment variable, no library and not this package's code.
"""

import dataclasses
import math
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any

from pipeline.analysis.agreement import Distance, curve_distance
from pipeline.analysis.outcomes import RunResult
from pipeline.config.specs import RunSpec
from pipeline.engines.jobs import Job, Trajectory
from pipeline.releases import records
from pipeline.search.ranking import rank
from pipeline.tracking.entries import trajectory_metrics
from pipeline.workflows.planning import StudyPlan
from pipeline.workflows.saved_runs import find_saved_run
from pipeline.workflows.session import Session
from tasks.problem import Problem

# For each run, by the name that a message gives it: the job that computes it again, and its stored trajectory.
CheckRuns = Mapping[str, tuple[Job, Trajectory]]

_ROUNDING_FACTOR = 10  # a difference of up to this many times the problem's resolution is rounding
# The distance between two runs of the same code is only one draw of their noise, so this many times it is allowed.
_NOISE_FACTOR = 10
# Nothing is reused if noise could hide a change larger than this share of a curve's height.
_LARGEST_HIDDEN_CHANGE = 0.05


def choose_check_runs(plan: StudyPlan, trials: Sequence[RunResult], folder: Path, is_thorough: bool) -> CheckRuns:
    """Choose the runs of a stored study to compute again.

    They are:
    - a run saved in `folder`, which has every metric, or else the best trial;
    - a trial with a short step, which amplifies no rounding, and with many epochs;
    - a trial for each value of a hyperparameter with choices;
    - if `is_thorough`, the trials nearest to each end of each range but that of the step length;
    - the first trial that failed other than by a timeout.
    """
    best_first = rank(trials, plan.spec.search, plan.problem.resolution)
    complete = [number for number in best_first if trials[number].trajectory.state == "complete"]
    candidates = complete or best_first
    saved = find_saved_run([trials[number].params for number in best_first], folder)

    shorter_steps = sorted(candidates, key=_by_hyperparameter(trials, "alpha"))[: (len(candidates) + 1) // 2]
    stable = min(shorter_steps, key=_by_hyperparameter(trials, "epoch_length"))
    numbers = [stable] if saved else [best_first[0], stable]
    for axis in plan.space.axes:
        if axis.range.choices:
            # Trials that are already chosen come last, so that they stand for their value and add no run.
            trial_by_value = {repr(trials[number].params[axis.name]): number for number in [*candidates, *numbers]}
            numbers += trial_by_value.values()
        elif is_thorough and axis.name != "alpha":
            by_value = _by_hyperparameter(trials, axis.name)
            numbers += [min(candidates, key=by_value), max(candidates, key=by_value)]
    for number, trial in enumerate(trials):
        if trial.trajectory.failure and not trial.trajectory.failure.timeout:
            numbers.append(number)
            break

    runs = {f"its run on seed {saved.seed}": saved} if saved else {}
    runs |= {f"trial {number}": trials[number] for number in numbers}
    return {name: (job_to_recompute(plan.spec.run, run), run.trajectory) for name, run in runs.items()}


def _by_hyperparameter(trials: Sequence[RunResult], name: str) -> Callable[[int], float]:
    """Return a sort key for trial numbers: the trial's value of `name`, or 0 if that is absent or not a number."""

    def sort_key(number: int) -> float:
        value = trials[number].params.get(name)
        return value if isinstance(value, int | float) else 0

    return sort_key


def job_to_recompute(spec: RunSpec, run: RunResult) -> Job:
    """Build the job that computes a stored run again, with the same metrics, and up to where it was pruned."""
    trajectory = run.trajectory
    has_validation_curves = spec.validation_curves and records.has_validation_curves(trajectory)
    job_changes: dict[str, Any] = {"detailed": trajectory.is_detailed, "validation_curves": has_validation_curves}
    if not (has_validation_curves or spec.engine_kind.always_detailed):
        job_changes["pruning_metric"] = "objective"
    job = spec.job([run.params], seed=run.seed, **job_changes)
    if trajectory.state == "pruned":
        return job.stopped_at(len(trajectory.curves["objective"]) - 1)
    return job


def why_outdated(session: Session, problem: Problem, check_runs: CheckRuns, same_rounding: bool = True) -> str | None:
    """Compute the check runs again, and return why the stored results cannot be reused, or None if they can.

    A run that differs from the stored one by more than rounding is computed once more, to see how far the same code
    can differ from itself. `same_rounding` is false if the stored runs come from another processor or other library
    versions. That second computation is then perturbed by as much as rounding would.
    """
    rounding = _ROUNDING_FACTOR * problem.resolution
    futures = {name: session.executor.submit(problem, job) for name, (job, _) in check_runs.items()}
    noise_levels = []
    for name, (job, stored) in check_runs.items():
        (recomputed,) = futures[name].result()
        difference = _distance_between(problem, job, stored, recomputed)
        noise = 0.0
        if difference.size > rounding:
            repeat_job = job if same_rounding else _perturbed(problem, job)
            (repeated,) = session.executor.submit(problem, repeat_job).result()
            noise = _distance_between(problem, job, recomputed, repeated).size
            if difference.size > rounding + _NOISE_FACTOR * noise:
                return f"{name} {difference.description}. Some code, library or variable has changed"
        noise_levels.append(noise)

    # The least noisy run is the most sensitive one, so it sets the size of a change that would go unnoticed.
    hidden_change = _NOISE_FACTOR * min(noise_levels, default=0.0)
    cause = (
        "its runs do not repeat exactly"
        if same_rounding
        else "its runs differ here, as rounding on another machine would make them"
    )
    if hidden_change > _LARGEST_HIDDEN_CHANGE:
        return f"{cause}, and differ too much to tell whether anything has changed"
    if hidden_change > rounding:
        session.progress.say(
            f"A stored result is reused, though {cause}. A change that is smaller than that noise would go "
            "unnoticed; recompute=true computes all anew"
        )
    return None


def smallest_held_out_size(problem: Problem) -> int:
    """Return the number of rows in the smaller of the test and validation splits, or 1 if there is neither."""
    return min((len(split) for split in (problem.data.test, problem.data.validation) if split), default=1)


def _distance_between(problem: Problem, job: Job, earlier: Trajectory, later: Trajectory) -> Distance:
    """Return how far apart two computations of one job are, which is infinitely far if they ended differently."""
    earlier = earlier.checked_for_divergence()
    later = later.checked_for_divergence()
    if earlier.state != later.state:
        return Distance(math.inf, f"was {earlier.state}, and is now {later.state}")
    budget = job.budget(problem)
    earlier_metrics = trajectory_metrics(earlier, budget)
    later_metrics = trajectory_metrics(later, budget)
    return curve_distance(earlier_metrics, later_metrics, smallest_held_out_size(problem), budget.metric_unit)


def _perturbed(problem: Problem, job: Job) -> Job:
    """Return a job of one run with its step length and λ changed by as much as a rounding error."""
    (params,) = job.lanes
    factor = 1 + problem.resolution
    options = params.options
    if "alpha" in options:
        options = options | {"alpha": options["alpha"] * factor}
    params = dataclasses.replace(params, alpha=params.alpha * factor, l2=params.l2 * factor, options=options)
    return dataclasses.replace(job, lanes=(params,))
