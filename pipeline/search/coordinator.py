"""Hand out bundles of trials and give back their results in trial order."""

import itertools
from collections import deque
from collections.abc import Callable, Iterator
from concurrent.futures import Future

from pipeline.analysis.outcomes import Run
from pipeline.config.optimizer import Params
from pipeline.config.specs import StudySpec
from pipeline.engines.jobs import Job, Trajectory
from pipeline.engines.trajectories import split
from pipeline.search.proposals import Proposer, total_trials
from pipeline.search.pruning import cutoffs
from pipeline.search.ranking import rank
from pipeline.search.space import SHARED, Space
from tasks.problem import Problem

# The sampler sees the best and the latest trials only, so that a trial costs the same in a study of any length.
_BEST_REMEMBERED = 32
_LATEST_REMEMBERED = 128

RunJob = Callable[[Problem, Job], Future[list[Trajectory]]]
_Submitted = list[tuple[dict[int, Params], Future[list[Trajectory]]]]


def missing_trials(
    problem: Problem, spec: StudySpec, space: Space, stored: list[Run], run_job: RunJob
) -> Iterator[Run]:
    """The trials that follow `stored`. They are the same wherever an earlier run stopped, and on any executor."""
    total = total_trials(spec, space)
    proposer = Proposer(spec, space)
    finished = dict(enumerate(stored))
    next_number = len(stored)
    best: list[int] = []
    latest: deque[int] = deque(maxlen=_LATEST_REMEMBERED)
    in_flight: deque[tuple[list[int], _Submitted]] = deque()

    def ranked(numbers: set[int]) -> list[int]:
        ordered = sorted(numbers)
        return [ordered[at] for at in rank([finished[n] for n in ordered], spec.search, problem.resolution)]

    def submit(bundle: int, numbers: list[int]) -> _Submitted:
        if all(number in finished for number in numbers):
            return []
        known = [finished[number] for number in ranked({*best, *latest})]
        proposed = zip(numbers, proposer.propose(bundle, known), strict=False)
        wanted = {number: params for number, params in proposed if number not in finished}
        return _submit(problem, spec, wanted, [finished[number] for number in latest], run_job)

    for bundle in itertools.count():
        if next_number >= total:
            return
        numbers = [number for number in proposer.numbers(bundle) if number < total]
        in_flight.append((numbers, submit(bundle, numbers)))
        if len(in_flight) < proposer.in_flight:
            continue
        numbers, submitted = in_flight.popleft()
        for trials, future in submitted:
            for (number, params), trajectory in zip(trials.items(), future.result(), strict=True):
                finished[number] = Run(params, spec.run.seed, trajectory)
        if proposer.learns:
            best = ranked({*best, *numbers})[:_BEST_REMEMBERED]
            latest.extend(numbers)
        while next_number in finished:
            yield finished[next_number]
            next_number += 1


def _submit(
    problem: Problem, spec: StudySpec, trials: dict[int, Params], earlier: list[Run], run_job: RunJob
) -> _Submitted:
    submitted: _Submitted = []
    for _, group in itertools.groupby(trials, lambda number: [trials[number].get(name) for name in SHARED]):
        numbers = list(group)
        pruner, passes = spec.search.pruner, spec.run.passes
        bounds = () if pruner == "none" else tuple(cutoffs(pruner, n, earlier, passes) for n in numbers)
        remaining = iter(numbers)
        for job in split(problem, spec.run.job([trials[number] for number in numbers], cutoffs=bounds)):
            part = {number: trials[number] for number in itertools.islice(remaining, len(job.lanes))}
            submitted.append((part, run_job(problem, job)))
    return submitted
