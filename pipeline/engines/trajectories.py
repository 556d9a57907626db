"""Run a job: pick its engine, drive the run loop, measure, and stop the lanes that are lost."""

import dataclasses
import threading
from collections import defaultdict
from concurrent.futures import CancelledError

import numpy as np

from pipeline.engines.catalogue import choose_engine
from pipeline.engines.engine import Engine, EngineKind
from pipeline.engines.jobs import Job, State, Trajectory
from pipeline.engines.run_loop import checkpoints
from pipeline.engines.sampling import Sampler
from tasks.errors import InputError
from tasks.models.prediction import predicts_one_class
from tasks.problem import Problem

# Generous, because a decaying step can come back from a very bad start.
_DIVERGENCE_FACTOR = 1e6


def run(problem: Problem, job: Job, cancelled: threading.Event | None = None) -> list[Trajectory]:
    """One trajectory per lane. The same arguments give the same objectives, bit for bit, on one machine."""
    if job.method.sampling == "smoothness" and not problem.spec.is_linear:
        raise InputError("optimizer.sampling=smoothness needs a linear task; use optimizer.sampling=uniform")
    with np.errstate(all="ignore"):
        return [trajectory for part in split(problem, job) for trajectory in _follow(problem, part, cancelled)]


def engine_kind(problem: Problem, job: Job) -> EngineKind:
    return choose_engine(problem.spec, job.method, job.engine)


def new_engine(problem: Problem, job: Job) -> Engine:
    return engine_kind(problem, job).load()(problem, job)


def split(problem: Problem, job: Job) -> list[Job]:
    """Jobs that each fit one engine, and together give the same trajectories as `job`."""
    kind = engine_kind(problem, job)
    size = kind.load().lanes_at_once(problem, job) if kind.has_lanes and not job.detailed else 1
    return [
        dataclasses.replace(job, lanes=job.lanes[start : start + size], cutoffs=job.cutoffs[start : start + size])
        for start in range(0, len(job.lanes), size)
    ]


def _follow(problem: Problem, job: Job, cancelled: threading.Event | None) -> list[Trajectory]:
    engine, test = new_engine(problem, job), problem.data.test
    curves: dict[str, list[np.ndarray]] = defaultdict(list)
    ends: dict[int, tuple[State, int]] = {}  # lane: why it stopped, and the length of its curves
    measured: dict[str, np.ndarray] = {}
    best = np.full(len(job.lanes), np.inf)
    accuracies = engine.accuracy_curve(test) if job.detailed and test is not None else None
    moves = []
    if job.detailed:
        _warm_up(problem, job)
    seconds, resumed = 0.0, engine.clock()
    for passes, moved in enumerate(checkpoints(engine, problem, job, job.marks)):
        seconds += engine.clock() - resumed if passes else 0.0
        if cancelled and cancelled.is_set():
            raise CancelledError
        moves.append(moved)
        if moved:
            measured = _measure(engine, job)
            if accuracies:
                accuracies.add()
        if job.detailed:
            measured["seconds"] = np.full(len(job.lanes), seconds)
        for metric, values in measured.items():
            curves[metric].append(values)
        best = np.minimum(best, measured["objective"])
        ends = _endings(job, passes, measured, curves["objective"][0], best) | ends
        if len(ends) == len(job.lanes):
            break
        if ends:
            engine.retire(list(ends))
        resumed = engine.clock()
    stacked = {name: np.array(rows) for name, rows in curves.items()}
    if accuracies:
        stacked["test_accuracy"] = np.array(accuracies.values())[np.cumsum(moves) - 1, np.newaxis]
        if len(lost := np.flatnonzero(np.isnan(stacked["test_accuracy"]))):
            ends[0] = ("diverged", int(lost[0]))
    trajectories = _trajectories(engine, problem, job, stacked, ends)
    return [dataclasses.replace(each, one_class=_is_one_class(problem, each)) for each in trajectories]


def _is_one_class(problem: Problem, trajectory: Trajectory) -> bool:
    """On the test rows, or without any on the training rows."""
    data, weights = problem.data, trajectory.weights
    if weights is None:
        return False
    if data.test is None:
        # Without a test set, a user's own module need not give scores for classes at all.
        return problem.spec.module is None and predicts_one_class(problem, data.train, weights)
    is_suspect = trajectory.curves["test_accuracy"][-1] <= data.largest_class_share
    return bool(is_suspect) and predicts_one_class(problem, data.test, weights)


def _endings(
    job: Job, passes: int, measured: dict[str, np.ndarray], start: np.ndarray, best: np.ndarray
) -> dict[int, tuple[State, int]]:
    """The lanes that have a reason to stop at this pass."""
    sound = np.isfinite(list(measured.values())).all(axis=0)
    sound &= measured["objective"] <= _DIVERGENCE_FACTOR * np.maximum(1, np.abs(start))
    ends: dict[int, tuple[State, int]] = {int(lane): ("diverged", passes) for lane in np.flatnonzero(~sound)}
    for lane, cutoffs in enumerate(job.cutoffs):
        if best[lane] > cutoffs.get(passes, np.inf):
            ends.setdefault(lane, ("pruned", passes + 1))
    if job.detailed and measured["grad_norm_sq"][0] <= job.until:
        ends.setdefault(0, ("complete", passes + 1))
    return ends


def _warm_up(problem: Problem, job: Job) -> None:
    """Touch every kernel on a spare engine, so that `seconds` includes no compiling or loading."""
    spare, estimator = new_engine(problem, job), job.method.estimator
    if estimator.takes_snapshots:
        spare.snapshot()
    batch = Sampler(problem, job.method.sampling, np.random.SeedSequence(0)).draw(1, job.plan(problem).batch_size)
    spare.step(batch, 0, None)
    if estimator.has_tail:
        spare.step(batch, 1, np.ones(1))
        spare.restart_from_tail()


def _measure(engine: Engine, job: Job) -> dict[str, np.ndarray]:
    measured = {"objective": engine.objective()}
    if job.detailed:
        measured["grad_norm_sq"] = engine.grad_norm_sq()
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
