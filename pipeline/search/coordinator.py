"""Hand out bundles of trials and give back their results in trial order."""

import dataclasses
import itertools
import math
import time
from collections import deque
from collections.abc import Callable, Iterator
from concurrent.futures import Future
from threading import TIMEOUT_MAX

from pipeline.analysis.outcomes import RunResult
from pipeline.config.optimizer import Params
from pipeline.config.specs import RunSpec, StudySpec
from pipeline.engines.jobs import Job, Trajectory
from pipeline.engines.trajectories import split
from pipeline.search.proposals import Proposer, setting_key
from pipeline.search.pruning import cutoffs
from pipeline.search.ranking import rank
from pipeline.search.space import SHARED, Space
from tasks.errors import InputError
from tasks.messages import counted, in_full
from tasks.problem import Problem

# The sampler sees the best and the latest trials only, so that a trial costs the same in a study of any length.
_BEST_REMEMBERED = 32
_LATEST_REMEMBERED = 128
_MOST_FIRST_FAILURES = 8  # so many in a row at the start are a bug, and no bad setting

RunJob = Callable[[Problem, Job], Future[list[Trajectory]]]
_Submitted = list[tuple[dict[int, Params], Future[list[Trajectory]]]]


def missing_trials(
    problem: Problem,
    spec: StudySpec,
    space: Space,
    stored: list[RunResult],
    run_job: RunJob,
    deadline: float = math.inf,
) -> Iterator[list[RunResult]]:
    """The trials that follow `stored`, as many at a time as are ready.

    They are the same wherever an earlier run stopped, and on any executor.
    After the `deadline`, on the monotonic clock, none starts but a study's very first.
    """
    held: list[RunResult] = []
    for ready in _trials(problem, spec, space, stored, run_job, deadline):
        held += ready
        if stored or any(trial.trajectory.state != "failed" for trial in held[:_MOST_FIRST_FAILURES]):
            yield held
            stored = stored or held
            held = []
        elif len(held) >= _MOST_FIRST_FAILURES:
            break
    if held:  # none is stored, so that they are tried again once the fault is mended
        count = counted(min(len(held), _MOST_FIRST_FAILURES), "trial")
        raise failure_error(f"The first {count} of {spec.run.optimizer.name} failed", held[0])


def failure_error(what: str, run: RunResult) -> InputError:
    """It has the user's traceback as a note."""
    failure = run.trajectory.failure
    assert failure
    error = InputError(f"{what}. With {in_full(run.params) or 'no settings'}: {failure.cause}")
    if failure.traceback:
        error.add_note(failure.traceback)
    return error


def _trials(
    problem: Problem, spec: StudySpec, space: Space, stored: list[RunResult], run_job: RunJob, deadline: float
) -> Iterator[list[RunResult]]:
    proposer = Proposer(spec, space, stored)
    total = proposer.total
    finished = dict(enumerate(stored))
    first_with = {setting_key(trial.params): number for number, trial in reversed(finished.items())}
    repeats: dict[int, int] = {}  # a trial whose setting an earlier one has takes that one's result
    next_number = len(stored)
    best: list[int] = []
    latest: deque[int] = deque(maxlen=_LATEST_REMEMBERED)
    in_flight: deque[tuple[list[int], _Submitted]] = deque()

    def ranked(numbers: set[int]) -> list[int]:
        ordered = sorted(numbers)
        return [ordered[at] for at in rank([finished[n] for n in ordered], spec.search, problem.resolution)]

    def submit(bundle: int, numbers: list[int]) -> _Submitted:
        if not (wanted := set(numbers) - finished.keys()):
            return []
        known = [finished[n] for n in ranked({*best, *latest})]
        earlier = [finished[n] for n in latest]
        proposed = zip(numbers, proposer.propose(bundle, known), strict=False)
        new = {number: params for number, params in proposed if number in wanted}
        firsts = {number: first_with.setdefault(setting_key(params), number) for number, params in new.items()}
        repeats.update({number: first for number, first in firsts.items() if first != number})
        return _submit(problem, spec, {n: params for n, params in new.items() if n not in repeats}, earlier, run_job)

    def collect(submitted: _Submitted) -> None:
        for trials, future in submitted:
            if not future.cancelled():
                for (number, params), trajectory in zip(trials.items(), future.result(), strict=True):
                    finished[number] = RunResult(params, spec.run.seed, trajectory)
        finished.update(
            {n: dataclasses.replace(finished[at]) for n, at in repeats.items() if at in finished and n not in finished}
        )

    def ready() -> list[RunResult]:
        return [finished[n] for n in itertools.takewhile(finished.__contains__, itertools.count(next_number))]

    for bundle in itertools.count():
        if next_number >= total:
            return
        if time.monotonic() >= deadline and (stored or bundle):
            break
        numbers = [number for number in proposer.numbers(bundle) if number < total]
        in_flight.append((numbers, submit(bundle, numbers)))
        if len(in_flight) < proposer.in_flight:
            continue
        numbers, submitted = in_flight[0]
        if not _is_done_by(submitted, deadline):
            break
        collect(in_flight.popleft()[1])
        if proposer.learns:
            best = ranked({*best, *numbers})[:_BEST_REMEMBERED]
            latest.extend(numbers)
        if found := ready():
            yield found
            next_number += len(found)

    # Time is up. What has started is waited for, and what follows a gap is dropped, so that the study is a prefix.
    under_way = [each for _, submitted in in_flight for each in submitted]
    for trials, future in reversed(under_way):
        if 0 not in trials:
            future.cancel()
    collect(under_way)
    yield ready()


def _is_done_by(submitted: _Submitted, deadline: float) -> bool:
    try:
        for _, future in submitted:
            future.result(None if math.isinf(deadline) else min(max(0.0, deadline - time.monotonic()), TIMEOUT_MAX))
    except TimeoutError:
        return False
    return True


def _submit(
    problem: Problem, spec: StudySpec, trials: dict[int, Params], earlier: list[RunResult], run_job: RunJob
) -> _Submitted:
    pruner = spec.search.pruner
    curve = spec.search.tuned_curve
    points = spec.run.budget(problem).last_point
    bounds = {} if pruner == "none" else {number: cutoffs(pruner, number, earlier, points, curve) for number in trials}
    return [(part, run_job(problem, job)) for part, job in bundled(problem, spec.run, trials, bounds)]


def bundled(
    problem: Problem, run: RunSpec, trials: dict[int, Params], bounds: dict[int, dict[int, float]]
) -> Iterator[tuple[dict[int, Params], Job]]:
    """Jobs that each fit one engine, with the trials in them. Those that can share their samples do."""
    groups: dict[tuple[object, ...], list[int]] = {}
    for number, params in trials.items():
        groups.setdefault(tuple(params.get(name) for name in SHARED), []).append(number)
    for numbers in groups.values():
        whole = run.job([trials[n] for n in numbers], cutoffs=tuple(bounds[n] for n in numbers) if bounds else ())
        remaining = iter(numbers)
        for job in split(problem, whole):
            yield {number: trials[number] for number in itertools.islice(remaining, len(job.lanes))}, job
