"""The cost side of a nightly sweep: how many gradients a run really computes, and how fast an engine is.

Machines differ in speed, so each time is divided by that of a fixed calibration workload.
"""

import functools
import math
import statistics
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse
from threadpoolctl import threadpool_info, threadpool_limits

from pipeline.config.specs import StudySpec
from pipeline.engines.jobs import Job
from pipeline.engines.sampling import Sampler
from pipeline.engines.trajectories import new_engine, run_method
from pipeline.search.space import space_for
from tasks.problem import Problem

_ROUNDS = 7  # an operation's time is the median over this many rounds
_TRIES_PER_ROUND = 3  # of which the fastest counts
_ROWS_IN_TIMED_STEPS = 8000
_LANES = 8  # trials that run side by side in one job, where the engine can do that
_MAX_REMEASUREMENTS = 2
_MAX_CALIBRATION_SPREAD = 2  # a calibration is unsteady if its median time is this many times its fastest
Operation = Callable[[], object]


class Timings(NamedTuple):
    """The times of a case's operations, and whether they can be trusted."""

    relative_seconds: dict[str, float]  # by operation, in units of the calibration workload
    doubt: str  # why the calibration may have been too slow, which makes the times too short; empty if it was sound


class _GradientCounter:
    """A wrapper of an engine that counts the per-row gradients of steps and snapshots, and skips computing them."""

    def __init__(self, problem: Problem, job: Job) -> None:
        self.gradients = 0
        self._rows = problem.rows
        self._engine = new_engine(problem, job)
        # An SVRG step needs each row's gradient at the snapshot too. A linear model has stored those, but a net must
        # compute them again, which `cost="paper"` does not charge for. A recursive estimator always needs two.
        needs_two_gradients = job.method.estimator.is_recursive or (not problem.spec.is_linear and job.cost == "real")
        self._per_sample = 1
        self._per_sample_after_snapshot = 2 if needs_two_gradients else 1

    def snapshot(self) -> None:
        """Count a full gradient. The steps after it are variance-reduced, which may cost more."""
        self.gradients += self._rows
        self._per_sample = self._per_sample_after_snapshot

    def step(self, batches: np.ndarray, *_: object) -> None:
        """Count the gradients of one step on each batch of row numbers."""
        self.gradients += self._per_sample * batches.size

    def gradient_on(self, rows: np.ndarray | None) -> np.ndarray:
        """Count and compute the gradient on these rows, or on all rows if `rows` is None.

        Unlike steps, this cannot be skipped, because a solver such as L-BFGS decides what to do next from the value.
        """
        self.gradients += self._rows if rows is None else len(rows)
        return self._engine.gradient_on(rows)

    def __getattr__(self, name: str) -> Any:
        return getattr(self._engine, name)


def budget_used(problem: Problem, job: Job) -> float:
    """Return the number of per-row gradients that a job really requests, as a fraction of its budget.

    The nightly sweep checks that this is at most 1, because an optimizer that overspent would seem to have improved.
    """
    counter: Any = _GradientCounter(problem, job)
    run_method(counter, problem, job, lambda _: True)
    return counter.gradients / job.budget(problem).evaluations


def time_operations(problem: Problem, specs: dict[str, StudySpec], limits: dict[str, float]) -> Timings:
    """Time the basic operations of training with these optimizers, such as steps and full gradients.

    Each time is divided by that of a fixed calibration workload, so that machines can be compared. An operation whose
    time reaches its entry in `limits` is timed again and its best time kept, because a real slowdown persists and a
    moment of load on the machine does not.
    """
    times, doubt = _time_against_calibration(_operations_to_time(problem, specs))
    for _ in range(_MAX_REMEASUREMENTS):
        slow = [name for name, value in times.items() if value >= limits.get(name, math.inf)]
        if not slow:
            break
        time.sleep(1)
        slow_operations = {name: work for name, work in _operations_to_time(problem, specs).items() if name in slow}
        again = _time_against_calibration(slow_operations)
        for name, value in again.relative_seconds.items():
            times[name] = min(times[name], value)
        doubt = doubt or again.doubt
    return Timings(times, doubt)


def _time_against_calibration(operations: dict[str, Operation]) -> Timings:
    """Return each operation's time relative to a fixed calibration workload, as the median of several rounds.

    The workload is timed just before each operation, so that both see the same load on the machine.
    """
    ratios: dict[str, list[float]] = {name: [] for name in operations}
    calibration_times = []
    with threadpool_limits(1), np.errstate(all="ignore"):
        for _ in range(_ROUNDS):
            for name, work in operations.items():
                calibration_seconds = statistics.geometric_mean(map(_fastest_time, _calibration_workload()))
                calibration_times.append(calibration_seconds)
                ratios[name].append(_fastest_time(work) / calibration_seconds)
        doubt = _doubt_about_calibration(calibration_times) if operations else ""
    medians = {name: float(f"{statistics.median(values):.3g}") for name, values in ratios.items()}
    return Timings(medians, doubt)


def _doubt_about_calibration(seconds: list[float]) -> str:
    """Return why these timings of the calibration workload may not reflect the machine's speed, or "" if they do."""
    # On a busy machine, a multithreaded matrix product waits until all of its threads have had a core. The operations
    # that it is compared with use one thread, so they would seem too fast.
    if any(library["user_api"] == "blas" and library["num_threads"] > 1 for library in threadpool_info()):
        return "BLAS could not be limited to one thread"
    if statistics.median(seconds) >= _MAX_CALIBRATION_SPREAD * min(seconds):
        return "the machine was too busy for a steady calibration"
    return ""


def _operations_to_time(problem: Problem, specs: dict[str, StudySpec]) -> dict[str, Operation]:
    """Return the calls whose speed the nightly sweep checks, by name: the objective, the full gradient, and steps.

    They use the default hyperparameters, so that tuning does not affect the times. An engine (the code that trains)
    that can run several trials side by side, in "lanes", is timed both with one trial and with several. The answer is
    empty for a user's own training loop.
    """
    if not all(spec.run.engine_kind.enforces_budget for spec in specs.values()):
        return {}
    operations: dict[str, Operation] = {}
    for name, spec in specs.items():
        params = space_for(problem, spec.run, spec.search).complete({})
        if spec.run.optimizer.method.solver:  # an optimizer that runs its own loop, such as L-BFGS
            engine = new_engine(problem, spec.run.job([params]))
            operations.setdefault("a solver's full gradient", functools.partial(engine.gradient_on, None))
            continue
        lane_counts = (1, _LANES) if spec.run.engine_kind.has_lanes else (1,)
        for lanes in lane_counts:
            job = spec.run.job([params] * lanes)
            suffix = f", {lanes} lanes" if lanes > 1 else ""
            engine = new_engine(problem, job)
            batch_size = job.plan(problem).batch_size
            operations.setdefault(f"objective{suffix}", engine.objective)
            if job.method.estimator.takes_snapshots:
                engine.snapshot()
                operations.setdefault(f"full gradient{suffix}", new_engine(problem, job).snapshot)
            if batch_size:
                sampler = Sampler(problem, job.method.sampling, np.random.SeedSequence(0))
                batches = sampler.draw(max(1, _ROWS_IN_TIMED_STEPS // batch_size), batch_size)
                operations[f"{name} steps{suffix}"] = functools.partial(engine.step, batches, 0, None)
    return operations


@functools.cache
def _calibration_workload() -> tuple[Operation, Operation]:
    """Return two fixed operations by which to measure the machine's speed: a sparse product and a dense one.

    They run in SciPy and BLAS, so no change to this project can slow them. One is scalar code and the other is
    vectorized, because the compiled training code that is compared with them has both kinds.
    """
    random = np.random.default_rng(0)
    rows = sparse.csr_array(random.random((4000, 200)) * (random.random((4000, 200)) < 0.1))
    x = random.random(200)
    block = random.random((192, 192), dtype=np.float32)
    return lambda: rows.T @ (rows @ x), lambda: block @ block


def _fastest_time(work: Operation) -> float:
    """Call `work` a few times, and return the shortest duration in seconds, not counting time spent waiting for a core.

    Interruptions can only add time, so the fastest call is the most accurate. On a busy machine every long call is
    interrupted, so the wait is subtracted too, though never to below the CPU time.
    """
    times = []
    for _ in range(_TRIES_PER_ROUND):
        queued_at_start = _seconds_queued()
        cpu_at_start = time.thread_time()
        started = time.perf_counter()
        work()
        elapsed = time.perf_counter() - started
        cpu_seconds = time.thread_time() - cpu_at_start
        queued = _seconds_queued() - queued_at_start
        times.append(min(elapsed, max(cpu_seconds, elapsed - queued)))
    return min(times)


def _seconds_queued() -> float:
    """Return how long this thread has waited for a core so far, or 0 if the system does not say."""
    try:
        return int(Path("/proc/thread-self/schedstat").read_bytes().split()[1]) / 1e9
    except OSError:
        return 0.0
