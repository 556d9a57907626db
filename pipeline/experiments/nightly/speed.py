"""The work that a run really does, and how fast each of an engine's operations is."""

import functools
import math
import statistics
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
from scipy import sparse
from threadpoolctl import threadpool_limits

from pipeline.config.specs import StudySpec
from pipeline.engines.jobs import Job
from pipeline.engines.sampling import Sampler
from pipeline.engines.trajectories import drive, new_engine
from pipeline.search.space import space_for
from tasks.problem import Problem

_ROUNDS = 7
_TRIES = 3
_SAMPLES = 8000
_LANES = 8
_SECOND_OPINIONS = 2
Operation = Callable[[], object]


class _Tally:
    """Stands before an engine, and counts the gradients that it is asked for."""

    def __init__(self, problem: Problem, job: Job) -> None:
        self.gradients = 0
        self._rows = problem.rows
        self._engine = new_engine(problem, job)
        is_twice = job.method.estimator.is_recursive or (not problem.spec.is_linear and job.cost == "real")
        self._per_sample = 1
        self._per_corrected_sample = 2 if is_twice else 1

    def snapshot(self) -> None:
        self.gradients = self.gradients + self._rows
        self._per_sample = self._per_corrected_sample

    def step(self, batches: np.ndarray, *_: object) -> None:
        self.gradients += self._per_sample * batches.size

    def gradient_on(self, rows: np.ndarray | None) -> np.ndarray:
        self.gradients += self._rows if rows is None else len(rows)
        return self._engine.gradient_on(rows)

    def __getattr__(self, name: str) -> Any:
        return getattr(self._engine, name)


def budget_used(problem: Problem, job: Job) -> float:
    """Work that is not charged would otherwise look like an improvement."""
    tally: Any = _Tally(problem, job)
    drive(tally, problem, job, lambda _: True)
    return tally.gradients / job.budget(problem).evaluations


def relative_seconds(problem: Problem, specs: dict[str, StudySpec], limits: dict[str, float]) -> dict[str, float]:
    """What comes out above its limit is measured again, since a slow kernel lasts and a bad moment does not."""
    measured = _ratios(_operations(problem, specs))
    for _ in range(_SECOND_OPINIONS):
        if slow := [name for name, value in measured.items() if value >= limits.get(name, math.inf)]:
            time.sleep(1)
            again = _ratios({name: work for name, work in _operations(problem, specs).items() if name in slow})
            measured |= {name: min(measured[name], value) for name, value in again.items()}
    return measured


def _ratios(operations: dict[str, Operation]) -> dict[str, float]:
    """Each operation's time over that of the calibration just before it, as the median of several rounds."""
    ratios: dict[str, list[float]] = {name: [] for name in operations}
    with threadpool_limits(1), np.errstate(all="ignore"):
        for _ in range(_ROUNDS):
            for name, work in operations.items():
                unit = statistics.geometric_mean(map(_fastest, _calibration()))
                ratios[name].append(_fastest(work) / unit)
    return {name: float(f"{statistics.median(values):.3g}") for name, values in ratios.items()}


def _operations(problem: Problem, specs: dict[str, StudySpec]) -> dict[str, Operation]:
    """At the optimizers' default settings, so that tuning has no part in the time. A loop has no parts to time."""
    operations: dict[str, Operation] = {}
    for name, spec in () if problem.spec.loop else specs.items():
        params = space_for(problem, spec.run, spec.search).complete({})
        if spec.run.optimizer.method.solver:
            engine = new_engine(problem, spec.run.job([params]))
            operations.setdefault("a solver's full gradient", functools.partial(engine.gradient_on, None))
            continue
        for lanes in (1, _LANES) if spec.run.engine_kind.has_lanes else (1,):
            job = spec.run.job([params] * lanes)
            suffix = f", {lanes} lanes" if lanes > 1 else ""
            engine = new_engine(problem, job)
            size = job.plan(problem).batch_size
            operations.setdefault(f"objective{suffix}", engine.objective)
            if job.method.estimator.takes_snapshots:
                engine.snapshot()
                operations.setdefault(f"full gradient{suffix}", new_engine(problem, job).snapshot)
            if size:
                sampler = Sampler(problem, job.method.sampling, np.random.SeedSequence(0))
                batches = sampler.draw(max(1, _SAMPLES // size), size)
                operations[f"{name} steps{suffix}"] = functools.partial(engine.step, batches, 0, None)
    return operations


@functools.cache
def _calibration() -> tuple[Operation, Operation]:
    """Other libraries' code, scalar and sparse for one and in full vectors for the other, like our kernels."""
    random = np.random.default_rng(0)
    rows = sparse.csr_array(random.random((4000, 200)) * (random.random((4000, 200)) < 0.1))
    x = random.random(200)
    block = random.random((192, 192), dtype=np.float32)
    return lambda: rows.T @ (rows @ x), lambda: block @ block


def _fastest(work: Operation) -> float:
    """An interruption can only add time. On a crowded machine a long operation never escapes one."""
    times = []
    for _ in range(_TRIES):
        queued = _seconds_queued()
        computed = time.thread_time()
        started = time.perf_counter()
        work()
        elapsed = time.perf_counter() - started
        computed = time.thread_time() - computed
        times.append(min(elapsed, max(computed, elapsed - (_seconds_queued() - queued))))
    return min(times)


def _seconds_queued() -> float:
    """How long this thread has waited for a core, where the system tells."""
    try:
        return int(Path("/proc/thread-self/schedstat").read_bytes().split()[1]) / 1e9
    except OSError:
        return 0.0
