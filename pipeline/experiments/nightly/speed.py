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
_MAX_CALIBRATION_SPREAD = 2  # its median time over its fastest; a slowdown of this size could hide behind more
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
        # A linear model keeps the snapshot's derivatives, and a net has to compute them again.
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
        """Count and compute the gradient on these rows, or on all if None, since a solver's course depends on it."""
        self.gradients += self._rows if rows is None else len(rows)
        return self._engine.gradient_on(rows)

    def __getattr__(self, name: str) -> Any:
        return getattr(self._engine, name)


def budget_used(problem: Problem, job: Job) -> float:
    """Return the gradients that a job asks its engine for, as a share of its budget.

    The sweep checks this because work that is not charged to the budget would look like an improvement.
    """
    counter: Any = _GradientCounter(problem, job)
    run_method(counter, problem, job, lambda _: True)
    return counter.gradients / job.budget(problem).evaluations


def time_operations(problem: Problem, specs: dict[str, StudySpec], limits: dict[str, float]) -> Timings:
    """Return the time of each engine operation of these optimizers, in units of the calibration workload.

    An operation that reaches its entry in `limits` is timed again, since a slow kernel lasts and a bad moment does not.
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
    """Return each operation's time over that of the calibration just before it, as the median of several rounds."""
    ratios: dict[str, list[float]] = {name: [] for name in operations}
    units = []
    with threadpool_limits(1), np.errstate(all="ignore"):
        for _ in range(_ROUNDS):
            for name, work in operations.items():
                unit = statistics.geometric_mean(map(_fastest_time, _calibration_workload()))
                units.append(unit)
                ratios[name].append(_fastest_time(work) / unit)
        doubt = _doubt_about_calibration(units) if operations else ""
    medians = {name: float(f"{statistics.median(values):.3g}") for name, values in ratios.items()}
    return Timings(medians, doubt)


def _doubt_about_calibration(seconds: list[float]) -> str:
    """Return why these times of the calibration workload are no measure of the machine's speed, or "" if they are."""
    # On a busy machine, a product on several threads waits for the last of them to get a core. Our kernels do not.
    if any(library["user_api"] == "blas" and library["num_threads"] > 1 for library in threadpool_info()):
        return "BLAS could not be limited to one thread"
    if statistics.median(seconds) >= _MAX_CALIBRATION_SPREAD * min(seconds):
        return "the machine was too busy for a steady calibration"
    return ""


def _operations_to_time(problem: Problem, specs: dict[str, StudySpec]) -> dict[str, Operation]:
    """Return by name the engine's calls to time: the objective, the full gradient, and each optimizer's steps.

    They use the default hyperparameters, so that tuning has no part in the time. A user's loop has no such calls.
    """
    if not all(spec.run.engine_kind.enforces_budget for spec in specs.values()):
        return {}
    operations: dict[str, Operation] = {}
    for name, spec in specs.items():
        params = space_for(problem, spec.run, spec.search).complete({})
        if spec.run.optimizer.method.solver:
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

    They run in SciPy and BLAS, which no change here can slow. Like our kernels, one is scalar and one vectorized.
    """
    random = np.random.default_rng(0)
    rows = sparse.csr_array(random.random((4000, 200)) * (random.random((4000, 200)) < 0.1))
    x = random.random(200)
    block = random.random((192, 192), dtype=np.float32)
    return lambda: rows.T @ (rows @ x), lambda: block @ block


def _fastest_time(work: Operation) -> float:
    """Return the seconds of the fastest of a few calls, not counting the wait for a core.

    An interruption can only add time. On a crowded machine a long call never escapes one, so the wait is subtracted.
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
