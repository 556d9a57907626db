"""The search loop: it hands bundles of trials to an executor, and gives their results back in trial order."""

import dataclasses
import itertools
import math
import time
from collections import deque
from collections.abc import Callable, Iterator
from concurrent.futures import Future
from threading import TIMEOUT_MAX
from typing import NamedTuple

from pipeline.analysis.outcomes import RunResult
from pipeline.config.optimizer import Params
from pipeline.config.specs import RunSpec, StudySpec
from pipeline.engines.jobs import Job, Trajectory
from pipeline.engines.trajectories import split_job
from pipeline.search.axes import SHARED_IN_BUNDLE
from pipeline.search.proposals import Proposer, params_key
from pipeline.search.pruning import pruning_bounds
from pipeline.search.ranking import rank
from pipeline.search.space import Space
from tasks.errors import InputError
from tasks.messages import counted, format_key_values
from tasks.problem import Problem

# The sampler sees only the best and the latest trials, so that a trial costs the same in a study of any length.
_BEST_REMEMBERED = 32
_LATEST_REMEMBERED = 128
# If so many trials in a row fail at the start, the cause is a bug and not their hyperparameters.
_MOST_FIRST_FAILURES = 8

# Starts a job. Its last argument has the hyperparameters of the job's trials, by their numbers.
RunJob = Callable[[Problem, Job, dict[int, Params]], Future[list[Trajectory]]]


def missing_trials(
    problem: Problem,
    spec: StudySpec,
    space: Space,
    stored: list[RunResult],
    run_job: RunJob,
    deadline: float = math.inf,
    goal: int | None = None,
) -> Iterator[list[RunResult]]:
    """Run the trials of a study that follow `stored`, and yield them in order, as many at a time as are ready.

    The trials are the same wherever an earlier command stopped, and on any executor.

    Args:
        problem: the task with its data.
        spec: the study's config.
        space: what is searched.
        stored: the trials that the study already has.
        run_job: starts a job on an executor.
        deadline: a time on the monotonic clock, after which no trial starts but the study's very first.
        goal: stop once the study has so many trials. Unlike a lower `search.trials`, this alters none of them.

    Raises:
        InputError: if all of a new study's first trials fail. They are not yielded, and so not stored, so that they
            are tried again once the fault is fixed.
    """
    has_working_trial = bool(stored)
    held_back: list[RunResult] = []  # finished trials that are not yielded until some trial has worked

    def new_trials() -> Iterator[list[RunResult]]:
        """Yield lists of new trials, going beyond `goal` if all trials up to it have failed."""
        yield from _TrialScheduler(problem, spec, space, stored, run_job, goal).run(deadline)
        if len(held_back) == goal:  # all have failed, but they are too few to blame a bug
            yield from _TrialScheduler(problem, spec, space, held_back, run_job, _MOST_FIRST_FAILURES).run(deadline)

    for ready in new_trials():
        held_back += ready
        if has_working_trial or any(trial.trajectory.state != "failed" for trial in held_back[:_MOST_FIRST_FAILURES]):
            yield held_back
            has_working_trial = True
            held_back = []
        elif len(held_back) >= _MOST_FIRST_FAILURES:
            # So many failures from the very first trial on point to a bug, and not to bad hyperparameters.
            break
    if held_back:
        count = counted(min(len(held_back), _MOST_FIRST_FAILURES), "trial")
        raise failure_error(f"The first {count} of {spec.run.optimizer.name} failed", held_back[0])


def failure_error(headline: str, run: RunResult) -> InputError:
    """Build the error for a failed run, with its hyperparameters, the cause, and the traceback as a note."""
    failure = run.trajectory.failure
    assert failure
    error = InputError(f"{headline}. With {format_key_values(run.params) or 'no hyperparameters'}: {failure.cause}")
    if failure.traceback:
        error.add_note(failure.traceback)
    return error


class _SubmittedJob(NamedTuple):
    """A job that the executor has been given."""

    params_by_number: dict[int, Params]  # its trials, in the order of its results
    future: Future[list[Trajectory]]


class _SubmittedBundle(NamedTuple):
    """A bundle whose results have not been collected yet."""

    trial_numbers: list[int]
    jobs: list[_SubmittedJob]  # for those of its trials that are neither stored nor duplicates


class _TrialScheduler:
    """The state of one search, which keeps a fixed number of bundles running.

    A bundle is a set of trials that are proposed together. Bundles are collected in the order in which they were
    submitted, no matter which finishes first. So what the sampler and the pruner know when a bundle is proposed never
    depends on timing. A resumed study goes through its stored bundles too, without running them, and so reaches the
    same state as one that was never stopped.
    """

    def __init__(
        self,
        problem: Problem,
        spec: StudySpec,
        space: Space,
        stored: list[RunResult],
        run_job: RunJob,
        goal: int | None,
    ) -> None:
        self._problem = problem
        self._spec = spec
        self._run_job = run_job
        self._proposer = Proposer(spec, space, stored)
        self._goal = self._proposer.total if goal is None else min(goal, self._proposer.total)
        self._is_new_study = not stored
        self._finished = dict(enumerate(stored))  # by trial number
        self._next_to_yield = len(stored)
        self._running: deque[_SubmittedBundle] = deque()  # oldest first
        # The numbers of the trials that the sampler learns from. The pruner uses the latest ones.
        self._best: list[int] = []
        self._latest: deque[int] = deque(maxlen=_LATEST_REMEMBERED)
        # A trial with the same hyperparameters as an earlier one is not run, and takes that one's result.
        self._first_with_params: dict[str, int] = {}
        self._original_of_duplicate: dict[int, int] = {}
        for number, trial in enumerate(stored):
            self._first_with_params.setdefault(params_key(trial.params), number)

    def run(self, deadline: float) -> Iterator[list[RunResult]]:
        """Yield the new trials in order, until the study is complete or the monotonic clock passes `deadline`.

        Trials are submitted in groups called bundles. Once `in_flight` bundles are running, the oldest is awaited, and
        the sampler learns from it, before the next is proposed.
        """
        for bundle in itertools.count():
            if self._next_to_yield >= self._goal:
                return
            is_very_first = self._is_new_study and bundle == 0
            if time.monotonic() >= deadline and not is_very_first:
                break
            self._submit_bundle(bundle)
            if len(self._running) < self._proposer.in_flight:
                continue
            if not _wait_until(deadline, self._running[0].jobs):
                break
            oldest = self._running.popleft()
            self._collect(oldest.jobs)
            self._learn_from(oldest.trial_numbers)
            if ready := self._take_ready():
                yield ready

        self._stop_early()
        # A trial that follows a cancelled one is dropped, so that the study is a prefix of the complete one.
        yield self._take_ready()

    def _submit_bundle(self, bundle: int) -> None:
        """Start the new trials of the bundle (group of trials) with this index, and queue it to be collected.

        A bundle whose trials are all stored is queued too, so that the sampler learns from it at the usual time.
        """
        numbers = [number for number in self._proposer.trial_numbers(bundle) if number < self._goal]
        jobs = []
        if any(number not in self._finished for number in numbers):
            jobs = self._start_jobs(self._propose_new_trials(bundle, numbers))
        self._running.append(_SubmittedBundle(numbers, jobs))

    def _propose_new_trials(self, bundle: int, numbers: list[int]) -> dict[int, Params]:
        """Return the hyperparameters of a bundle's trials by number, leaving out stored trials and duplicates.

        A bundle is a group of trials that are proposed together, and `numbers` are their trial numbers. The sampler
        sees only the best and the latest of the finished trials. A duplicate has the same hyperparameters as an earlier
        trial, and is noted so that it gets that trial's result later.
        """
        remembered = [self._finished[number] for number in self._best_first({*self._best, *self._latest})]
        new_trials = {}
        # The study may end inside this bundle, and then there are more proposals than numbers.
        for number, params in zip(numbers, self._proposer.propose(bundle, remembered), strict=False):
            if number in self._finished:
                continue
            original = self._first_with_params.setdefault(params_key(params), number)
            if original == number:
                new_trials[number] = params
            else:
                self._original_of_duplicate[number] = original
        return new_trials

    def _start_jobs(self, trials: dict[int, Params]) -> list[_SubmittedJob]:
        """Work out the values at which each of these trials is to be pruned, and submit the trials to the executor."""
        search = self._spec.search
        bounds = {}
        if search.pruner != "none":
            earlier = [self._finished[number] for number in self._latest]
            last_point = self._spec.run.budget(self._problem).last_point
            for number in trials:
                bounds[number] = pruning_bounds(search, number, earlier, last_point)
        return [
            _SubmittedJob(params_by_number, self._run_job(self._problem, job, params_by_number))
            for params_by_number, job in group_into_jobs(self._problem, self._spec.run, trials, bounds)
        ]

    def _collect(self, jobs: list[_SubmittedJob]) -> None:
        """Wait for the jobs that were not cancelled, and keep the results of their trials.

        A trial that was not run, because it duplicates the hyperparameters of a finished one, gets a copy of that
        result.
        """
        for params_by_number, future in jobs:
            if future.cancelled():
                continue
            for (number, params), trajectory in zip(params_by_number.items(), future.result(), strict=True):
                self._finished[number] = RunResult(params, self._spec.run.seed, trajectory)
        for duplicate, original in self._original_of_duplicate.items():
            if original in self._finished and duplicate not in self._finished:
                self._finished[duplicate] = dataclasses.replace(self._finished[original])

    def _learn_from(self, numbers: list[int]) -> None:
        """Let the sampler and the pruner see these finished trials from now on."""
        if self._proposer.learns:
            # Only the best and the latest trials are kept, so a proposal costs the same however long the study is.
            self._best = self._best_first({*self._best, *numbers})[:_BEST_REMEMBERED]
            self._latest.extend(numbers)

    def _take_ready(self) -> list[RunResult]:
        """Return the finished trials that directly follow those already returned, up to the first unfinished one."""
        ready = []
        while self._next_to_yield in self._finished:
            ready.append(self._finished[self._next_to_yield])
            self._next_to_yield += 1
        return ready

    def _stop_early(self) -> None:
        """Cancel the jobs that have not started, except for the study's first trial, and wait for the others."""
        jobs = [job for bundle in self._running for job in bundle.jobs]
        for params_by_number, future in reversed(jobs):
            if 0 not in params_by_number:
                future.cancel()
        self._collect(jobs)

    def _best_first(self, numbers: set[int]) -> list[int]:
        """Rank the numbers of finished trials by the study's criterion. Of equal trials, the earlier comes first."""
        in_order = sorted(numbers)
        trials = [self._finished[number] for number in in_order]
        return [in_order[index] for index in rank(trials, self._spec.search, self._problem.resolution)]


def _wait_until(deadline: float, jobs: list[_SubmittedJob]) -> bool:
    """Wait for the jobs, at most until `deadline` on the monotonic clock, and return whether all have finished."""
    try:
        for job in jobs:
            seconds_left = None if math.isinf(deadline) else min(max(0.0, deadline - time.monotonic()), TIMEOUT_MAX)
            job.future.result(seconds_left)
    except TimeoutError:
        return False
    return True


def group_into_jobs(
    problem: Problem, run: RunSpec, trials: dict[int, Params], bounds: dict[int, dict[int, float]]
) -> Iterator[tuple[dict[int, Params], Job]]:
    """Group trials into jobs, and yield pairs of a job's hyperparameters by trial number and the job itself.

    Trials that have the same task and method, and can use the same batches, go into the same job. That is split if its
    engine cannot run so many at once. `trials` has the hyperparameters by trial number. `bounds` has the pruning bounds
    by trial number, and is empty if no trial is to be pruned.
    """
    groups: dict[tuple[object, ...], list[int]] = {}
    for number, params in trials.items():
        task_and_method = (params_key(run.task_space.values_in(params)), run.optimizer.method_for(params))
        shared_values = (*task_and_method, *(params.get(name) for name in SHARED_IN_BUNDLE))
        groups.setdefault(shared_values, []).append(number)
    for numbers in groups.values():
        group_bounds = tuple(bounds[number] for number in numbers) if bounds else ()
        whole_job = run.job([trials[number] for number in numbers], pruning_thresholds=group_bounds)
        remaining = iter(numbers)
        for job in split_job(problem, whole_job):
            numbers_in_job = itertools.islice(remaining, len(job.lanes))
            yield {number: trials[number] for number in numbers_in_job}, job
