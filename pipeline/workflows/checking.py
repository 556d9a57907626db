"""Checking that stored results are still valid, by computing a few of their runs again. These are the check runs.

A study's key cannot do this alone: its hashes see no environment variable, no library and not this package's code.
Results are out of date only on evidence: a run must differ by more than rounding, and by more than its own noise.
"""

import dataclasses
import itertools
import math
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Future
from pathlib import Path
from typing import Any, Literal, NamedTuple

from pipeline.analysis.agreement import Distance, differences
from pipeline.analysis.noise import Computation, Finding, Rounding, judge_difference
from pipeline.analysis.outcomes import RunResult
from pipeline.config.specs import RunSpec
from pipeline.engines.jobs import Failure, Job, Trajectory
from pipeline.engines.trajectories import engine_kind, steps_in_python
from pipeline.releases import records
from pipeline.search.ranking import rank
from pipeline.workflows.check_runs import CheckRun, CheckRuns, Stop, duration, prepare_check_runs
from pipeline.workflows.check_time import Booking, check_time
from pipeline.workflows.planning import StudyPlan
from pipeline.workflows.saved_runs import find_saved_run
from pipeline.workflows.session import Session
from tasks.errors import InputError
from tasks.problem import Problem

_ROUNDING_FACTOR = 10  # a difference of up to this many times the problem's resolution is rounding
_NEGLIGIBLE_SECONDS = 2.0  # no effort is made to save so little time
_TIMEOUT_FACTOR = 1.5  # a user's loop is ended once it has taken this many times the command's whole time for checks
_MOST_FAILURES = 10  # of a study's check runs, after which none is repeated
_RECOMPUTE_HINT = "recompute=true computes all anew"


class CheckResult(NamedTuple):
    """What the check of stored results has found."""

    state: Literal["agrees", "changed", "unknown"]
    # If they have changed, the evidence. Otherwise any line that the user should see when they are reused.
    message: str = ""


def choose_check_runs(plan: StudyPlan, trials: Sequence[RunResult], folder: Path, is_thorough: bool) -> CheckRuns:
    """Choose the runs of a stored study that are computed again, to see whether the study is still valid.

    They are:
    - a run saved in `folder`, which has every metric, or else the best trial;
    - a stable trial: one with a short step length (`alpha`), which does not amplify rounding errors, and short epochs;
    - for each categorical hyperparameter, a trial with each of its values;
    - if `is_thorough`, the trials with the lowest and the highest value of each other hyperparameter but `alpha`.
    """
    best_first = rank(trials, plan.spec.search, plan.problem.resolution)
    complete = [number for number in best_first if trials[number].trajectory.state == "complete"]
    candidates = complete or [number for number in best_first if not trials[number].trajectory.failure] or best_first
    saved = find_saved_run([trials[number].params for number in best_first], folder)

    shorter_steps = sorted(candidates, key=_by_hyperparameter(trials, "alpha"))[: (len(candidates) + 1) // 2]
    stable = min(shorter_steps, key=_by_hyperparameter(trials, "epoch_length"))
    numbers = [stable] if saved else [best_first[0], stable]
    for axis in plan.space.axes:
        if axis.range.choices:
            # The last trial with each value wins, so one that is already chosen is preferred, and adds no run.
            trial_by_value = {repr(trials[number].params.get(axis.name)): number for number in [*candidates, *numbers]}
            numbers += trial_by_value.values()
        elif is_thorough and axis.name != "alpha":
            by_value = _by_hyperparameter(trials, axis.name)
            numbers += [min(candidates, key=by_value), max(candidates, key=by_value)]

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
    job_changes["other_metrics"] = tuple(name for name in spec.other_metrics if name in trajectory.curves)
    if not (has_validation_curves or spec.engine_kind.always_detailed):
        job_changes["pruning_metric"] = "objective"
    job = spec.job([run.params], seed=run.seed, **job_changes)
    if trajectory.state == "pruned":
        return job.stopped_at(len(trajectory.curves["objective"]) - 1)
    return job


def why_outdated(session: Session, problem: Problem, check_runs: CheckRuns) -> str | None:
    """Compute some stored runs again, and return the evidence that they are out of date, or None if there is none.

    If they can be reused, the user is shown any caveat on what the check may have missed.
    """
    result = check(session, problem, check_runs)
    if result.state == "changed":
        return result.message
    if result.message:
        session.progress.say(result.message)
    return None


def check(
    session: Session, problem: Problem, check_runs: CheckRuns, same_rounding: bool = True, is_sole_study: bool = False
) -> CheckResult:
    """Compute the check runs again, as far as `verify` allows, and compare them with the stored ones.

    Args:
        session: the command's session.
        problem: the task with its data.
        check_runs: the stored runs to compute again, each with its job.
        same_rounding: false if the runs come from another processor or other library versions. A run that differs is
            then repeated with changes the size of rounding errors, so that the effect of rounding counts as noise.
        is_sole_study: whether this is the command's only study, so that no time is kept back for checking others.
    """
    if not session.options.verify:
        return CheckResult("unknown")
    return _Check(session, problem, same_rounding).run(prepare_check_runs(problem, check_runs), is_sole_study)


def smallest_held_out_size(problem: Problem) -> int | None:
    """Return the number of rows in the smaller of the test and validation splits, or None if there is neither."""
    return min((len(split) for split in (problem.data.test, problem.data.validation) if split), default=None)


class _Recomputed(NamedTuple):
    """The first new computation of a check run."""

    run: CheckRun
    stop: Stop
    trajectory: Trajectory


class _Check:
    """The check of one study's stored runs."""

    def __init__(self, session: Session, problem: Problem, same_rounding: bool) -> None:
        self._session = session
        self._problem = problem
        self._same_rounding = same_rounding
        # A difference of up to a few times the problem's resolution is put down to rounding.
        self._rounding = Rounding(_ROUNDING_FACTOR * problem.resolution, smallest_held_out_size(problem))
        self._time_budget = check_time(session)
        self._seconds_spent = 0.0  # by this check alone, whereas the budget is shared by all of a command's checks
        self._failures: list[Failure] = []

    def run(self, runs: Sequence[CheckRun], is_sole_study: bool) -> CheckResult:
        """Compute each stored run again, and return whether the results show that something has changed.

        A run that differs from its stored result is then repeated, largest difference first, to find out whether its
        own noise explains the difference. The first run that noise cannot explain ends the check.
        """
        recomputed = self._compute_each_once(self._time_budget.book(runs, is_sole_study))
        differing = [
            (largest, recomputation)
            for recomputation in recomputed
            if (largest := self._largest_difference(recomputation)).size
        ]
        findings = []
        for largest, recomputation in sorted(differing, key=lambda pair: -pair[0].size):
            with self._time_budget.turn_to_repeat:
                findings.append(self._judge(recomputation, largest))
                if findings[-1] == "changed":
                    # Refund this check's time. It is small next to computing the study again, and other studies may
                    # have changed too, and need the time for their checks.
                    self._time_budget.spend(-self._seconds_spent)
                    cause = "Some code, library, file or variable has changed"
                    return CheckResult("changed", f"{recomputation.run.name} {largest.description}. {cause}")
        is_partial = len(recomputed) + len(self._failures) < len(runs)
        is_partial |= any(recomputation.stop.point is not None for recomputation in recomputed)
        return self._result_without_change(len(recomputed), findings, is_partial)

    def _result_without_change(self, compared_count: int, findings: Sequence[Finding], is_partial: bool) -> CheckResult:
        """Return the result of a check that found no change, with a message on what it may have missed.

        The message names no study, so that it is shown only once for a whole comparison. `compared_count` runs were
        computed again, and `findings` has an entry for each one that differed from its stored result, largest
        difference first. `is_partial` says that some runs were left out or stopped early to save time.
        """
        reused = "A stored result is reused"
        hints = f"verify=true checks in full, and {_RECOMPUTE_HINT}"
        unexplained = not compared_count or (findings and findings[0] == "undecided")
        if unexplained and self._failures:
            failure = self._failures[0]
            cause = f"it ran for over {failure.timeout:g} seconds" if failure.timeout else failure.cause.rstrip(".")
            message = f"{reused}, though it could not be checked, as a check run failed ({cause}); {_RECOMPUTE_HINT}"
            return CheckResult("unknown", message)
        if not compared_count:
            return CheckResult("unknown", f"{reused}, though it could not be checked in the time allowed; {hints}")

        cause = "its runs do not repeat exactly"
        if not self._same_rounding:
            cause = "its runs differ here, as noise or rounding on another machine would make them"
        if unexplained:
            return CheckResult("unknown", f"{reused}, though {cause}, and time ran out to tell why; {hints}")
        # Warn about noise only if every run differed. A single run that repeats exactly would reveal a small change.
        if len(findings) == compared_count:
            unnoticed = "that is smaller than that noise" + (", or late in a run," if is_partial else "")
            advice = hints if is_partial else _RECOMPUTE_HINT
            return CheckResult("agrees", f"{reused}, though {cause}. A change {unnoticed} would go unnoticed; {advice}")
        if is_partial:
            return CheckResult("agrees", f"{reused}, and was checked only in part to save time; {hints}")
        return CheckResult("agrees")

    def _compute_each_once(self, bookings: Sequence[Booking]) -> list[_Recomputed]:
        """Compute the booked runs in parallel, each up to its stop, and return those that did not fail.

        A run that turns out to be over twice as fast as expected is computed again up to a later stop, if its time
        allows.
        """
        self._seconds_spent += sum(booking.stop.seconds for booking in bookings)
        futures = [self._submit(booking.run.job_until(booking.stop)) for booking in bookings]
        recomputed = []
        for (run, stop, most_seconds), future in zip(bookings, futures, strict=True):
            trajectory = self._wait(future, run, stop)
            if not trajectory:
                continue
            # The stored times may be from a slower machine, or only a guess.
            speedup = stop.seconds / (duration(trajectory) or math.inf)
            further = run.furthest_stop(speedup * most_seconds)
            is_worth_it = speedup > 2 and further.last_step > stop.last_step
            if is_worth_it and (longer := self._compute(run, further, run.job_until(further))):
                recomputed.append(_Recomputed(run, further, longer))
            else:
                recomputed.append(_Recomputed(run, stop, trajectory))
        return recomputed

    def _differences(self, recomputation: _Recomputed) -> list[Distance]:
        """Return the differences beyond rounding between a stored run and a new computation of it."""
        run, stop, trajectory = recomputation
        stored = run.computation(run.stored, stop)
        new = run.computation(trajectory, stop)
        if stored.has_diverged != new.has_diverged:
            description = "did not diverge, and now does" if new.has_diverged else "diverged, and now does not"
            return [Distance(math.inf, description)]
        unit = run.job.budget(self._problem).metric_unit
        distances = differences(stored.curves, new.curves, self._rounding.scored_rows, unit)
        return [distance for distance in distances if distance.size > self._rounding.relative]

    def _largest_difference(self, recomputation: _Recomputed) -> Distance:
        return max(self._differences(recomputation), default=Distance())

    def _judge(self, recomputation: _Recomputed, largest: Distance) -> Finding:
        """Decide whether noise explains why a run differs from its stored result, by repeating the run.

        The repeats show how much the current code differs from itself. `largest` is the largest difference that the
        first new computation showed.
        """
        run = recomputation.run
        stop = self._stop_for_repeats(recomputation, largest)
        spent_before = self._seconds_spent
        is_compiled = not steps_in_python(self._problem, run.job)

        def may_end_early() -> bool:
            """Return whether a change may be declared early, as the run is compiled or its repeats are slow."""
            return is_compiled or self._seconds_spent - spent_before > _NEGLIGIBLE_SECONDS

        computations = itertools.chain([run.computation(recomputation.trajectory, stop)], self._repeats(run, stop))
        return judge_difference(run.computation(run.stored, stop), computations, self._rounding, may_end_early)

    def _stop_for_repeats(self, recomputation: _Recomputed, largest: Distance) -> Stop:
        """Return where to stop the repeats of a run that differs from its stored result.

        To save time, that is the earliest stop by which a difference at least half the size of the `largest` appears. A
        run that is fast anyway goes as far as it did the first time.
        """
        if recomputation.stop.seconds <= _NEGLIGIBLE_SECONDS:
            return recomputation.stop
        step = min(distance.step for distance in self._differences(recomputation) if distance.size >= largest.size / 2)
        return next(stop for stop in recomputation.run.stops if stop.last_step >= step or stop == recomputation.stop)

    def _repeats(self, run: CheckRun, stop: Stop) -> Iterator[Computation]:
        """Yield further computations of a run for as long as there is time. Those that fail are left out."""
        job = run.job_until(stop)
        # The first repeat may overrun the time budget, since a difference cannot be judged without one. Each later
        # repeat is expected to take as long as the one before.
        expected_seconds = 0.0
        for number in itertools.count(1):
            if not self._time_budget.has_time_for(expected_seconds) or len(self._failures) >= _MOST_FAILURES:
                return
            spent_before = self._seconds_spent
            repeat_job = job if self._same_rounding else _perturbed(self._problem, job, number)
            trajectory = self._compute(run, stop, repeat_job)
            expected_seconds = self._seconds_spent - spent_before
            if trajectory:
                yield run.computation(trajectory, stop)

    def _compute(self, run: CheckRun, stop: Stop, job: Job) -> Trajectory | None:
        """Charge a job's expected time to the budget, run it, and return its trajectory, or None if it fails."""
        self._spend(stop.seconds)
        return self._wait(self._submit(job), run, stop)

    def _submit(self, job: Job) -> Future[list[Trajectory]]:
        """Start a job, with a timeout if it runs a user's training loop.

        Such a loop can be stopped only when it reports, and after a change it may never report at the planned stop.
        """
        timeout = _TIMEOUT_FACTOR * self._time_budget.limit
        if not engine_kind(self._problem, job).enforces_budget and timeout < (job.timeout or math.inf):
            job = dataclasses.replace(job, timeout=timeout)
        return self._session.executor.submit(self._problem, job)

    def _wait(self, future: Future[list[Trajectory]], run: CheckRun, stop: Stop) -> Trajectory | None:
        """Wait for a job and return its trajectory, or None if it failed.

        The time budget was charged the expected `stop.seconds` in advance, and is now corrected to the real time.
        """
        try:
            (trajectory,) = future.result()
        except InputError as error:
            trajectory = Trajectory.from_failure(Failure(str(error)))
        failure = trajectory.failure
        seconds = duration(trajectory) or (failure and failure.timeout) or stop.seconds
        if not steps_in_python(self._problem, run.job):
            seconds = min(seconds, stop.seconds)  # compiling the kernels is not part of the check
        self._spend(seconds - stop.seconds)
        if failure:
            self._failures.append(failure)
            return None
        return trajectory

    def _spend(self, seconds: float) -> None:
        """Count time as spent, both by this check and in the budget that all of the command's checks share."""
        self._seconds_spent += seconds
        self._time_budget.spend(seconds)


def _perturbed(problem: Problem, job: Job, repeat: int) -> Job:
    """Return a job of one run with its step length and λ changed by about the size of a rounding error.

    The change alternates in sign and grows with the number of the `repeat`, so that no two repeats are the same.
    """
    (params,) = job.lanes
    factor = 1 + (-1) ** repeat * repeat * problem.resolution
    options = params.options
    if "alpha" in options:
        options = options | {"alpha": options["alpha"] * factor}
    params = dataclasses.replace(params, alpha=params.alpha * factor, l2=params.l2 * factor, options=options)
    return dataclasses.replace(job, lanes=(params,))
