"""Run a job: pick its engine, follow the schedule, measure, and stop the lanes that are lost."""

import dataclasses
import threading
from collections import defaultdict
from collections.abc import Callable
from concurrent.futures import CancelledError

import numpy as np

from pipeline.optim.engine import Engine
from pipeline.optim.linear.accuracy import AccuracyCurve
from pipeline.optim.linear.engine import LinearEngine, most_lanes
from pipeline.optim.method import Job, State, Trajectory
from pipeline.optim.sampling import Sampler
from pipeline.optim.schedule import checkpoints
from tasks.errors import InputError
from tasks.problem import Problem, Split

# Generous, because a decaying step can come back from a very bad start.
_DIVERGENCE_FACTOR = 1e6
_ACCURACY_LANES = 16


def run(problem: Problem, job: Job, cancelled: threading.Event | None = None) -> list[Trajectory]:
    """One trajectory per lane. The same arguments give the same objectives, bit for bit, on one machine."""
    if job.method.sampling == "smoothness" and not problem.spec.is_linear:
        raise InputError("optimizer.sampling=smoothness needs a linear task; use optimizer.sampling=uniform")
    with np.errstate(all="ignore"):
        return [
            trajectory
            for part in split(problem, job)
            for trajectory in _follow(engine_for(problem, part), problem, part, cancelled)
        ]


def has_lanes(problem: Problem, job: Job) -> bool:
    """Whether this job's engine runs trials side by side."""
    return problem.spec.is_linear and _is_compiled(problem, job)


def engine_for(problem: Problem, job: Job) -> Engine:
    return _engine_class(problem, job)(problem, job)


def split(problem: Problem, job: Job) -> list[Job]:
    """Jobs that each fit one engine, and together give the same trajectories as `job`."""
    size = most_lanes(problem) if has_lanes(problem, job) and not job.detailed else 1
    return [
        dataclasses.replace(job, lanes=job.lanes[start : start + size], cutoffs=job.cutoffs[start : start + size])
        for start in range(0, len(job.lanes), size)
    ]


def resolution(problem: Problem) -> float:
    """The relative difference below which two objectives are equal to rounding."""
    return 1e-12 if problem.spec.is_linear else 1e-6


def _is_compiled(problem: Problem, job: Job) -> bool:
    return job.engine == "auto" and job.method.step != "torch" and problem.spec.model in ("linear", "blocks")


def _engine_class(problem: Problem, job: Job) -> Callable[[Problem, Job], Engine]:
    if has_lanes(problem, job):
        return LinearEngine
    if _is_compiled(problem, job):
        from pipeline.optim.blocks.engine import BlockEngine

        return BlockEngine
    from pipeline.optim.autograd.engine import TorchEngine

    return TorchEngine


def _follow(engine: Engine, problem: Problem, job: Job, cancelled: threading.Event | None) -> list[Trajectory]:
    curves: dict[str, list[np.ndarray]] = defaultdict(list)
    ends: dict[int, tuple[State, int]] = {}  # lane: why it stopped, and the length of its curves
    measured: dict[str, np.ndarray] = {}
    best = np.full(len(job.lanes), np.inf)
    test, deferred = problem.data.test, None
    if job.detailed and test is not None and isinstance(engine, LinearEngine):
        deferred = AccuracyCurve(test, min(_ACCURACY_LANES, most_lanes(problem)))
    if job.detailed:
        _compile(type(engine), problem, job)
    seconds, resumed = 0.0, engine.clock()
    for passes, moved in enumerate(checkpoints(engine, problem, job, job.marks)):
        seconds += engine.clock() - resumed if passes else 0.0
        if cancelled and cancelled.is_set():
            raise CancelledError
        if moved:
            measured = _measure(engine, job, None if deferred else test)
        if deferred:
            deferred.add(engine.get_weights()[0])
        if job.detailed:
            measured["seconds"] = np.full(len(job.lanes), seconds)
        for metric, values in measured.items():
            curves[metric].append(values)
        objective = measured["objective"]
        best = np.minimum(best, objective)
        sound = np.isfinite(list(measured.values())).all(axis=0)
        sound &= objective <= _DIVERGENCE_FACTOR * np.maximum(1, np.abs(curves["objective"][0]))
        for lane in np.flatnonzero(~sound):
            ends.setdefault(int(lane), ("diverged", passes))
        for index, cutoffs in enumerate(job.cutoffs):
            if best[index] > cutoffs.get(passes, np.inf):
                ends.setdefault(index, ("pruned", passes + 1))
        if job.detailed and measured["grad_norm_sq"][0] <= job.until:
            ends.setdefault(0, ("complete", passes + 1))
        if len(ends) == len(job.lanes):
            break
        if ends and isinstance(engine, LinearEngine):
            engine.retire(list(ends))
        resumed = engine.clock()
    if deferred:
        curves["test_accuracy"] = [np.array([value]) for value in deferred.values()]
    return _trajectories(engine, problem, job, {name: np.array(rows) for name, rows in curves.items()}, ends)


def _compile(engine_class: Callable[[Problem, Job], Engine], problem: Problem, job: Job) -> None:
    """Touch every kernel on a spare engine, so that `seconds` includes no compiling or loading."""
    spare = engine_class(problem, job)
    if job.method.gradient != "minibatch":
        spare.snapshot()
    size = 0 if job.method.gradient == "full" else job.lanes[0].batch_size
    batch = Sampler(problem, job.method.sampling, np.random.SeedSequence(0)).draw(1, size)
    spare.step(batch, 0, None)
    if job.method.gradient == "variance_reduced" and job.method.snapshot != "last":
        spare.step(batch, 1, np.ones(1))
        spare.restart_from_tail()


def _measure(engine: Engine, job: Job, test: Split | None) -> dict[str, np.ndarray]:
    measured = {"objective": engine.objective()}
    if job.detailed:
        measured["grad_norm_sq"] = engine.grad_norm_sq()
        if test is not None:
            measured["test_accuracy"] = engine.accuracy(test)
    return measured


def _trajectories(
    engine: Engine,
    problem: Problem,
    job: Job,
    curves: dict[str, np.ndarray],
    ends: dict[int, tuple[State, int]],
) -> list[Trajectory]:
    validation = None if problem.data.validation is None else engine.accuracy(problem.data.validation)
    weights = engine.get_weights() if job.detailed else None
    trajectories = []
    for lane in range(len(job.lanes)):
        state, length = ends.get(lane, ("complete", len(curves["objective"])))
        complete = state == "complete"
        trajectories.append(
            Trajectory(
                state,
                {name: values[:length, lane].astype(np.float64) for name, values in curves.items()},
                float(validation[lane]) if complete and validation is not None else None,
                weights[lane] if complete and weights is not None else None,
            )
        )
    return trajectories
