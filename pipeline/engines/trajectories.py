"""Run a job: pick its engine, drive the run loop, measure, and stop the lanes that are lost."""

import dataclasses
import threading
import time
from collections import defaultdict
from collections.abc import Sequence
from concurrent.futures import CancelledError

import numpy as np

from pipeline.engines.catalogue import choose_engine
from pipeline.engines.engine import Engine, EngineKind
from pipeline.engines.jobs import Job, State, Trajectory
from pipeline.engines.outcome import with_outcome
from pipeline.engines.run_loop import checkpoints
from pipeline.engines.sampling import Sampler
from pipeline.engines.solving import Pause, solve
from tasks.errors import InputError
from tasks.problem import Problem

# Generous, because a decaying step can come back from a very bad start.
_DIVERGENCE_FACTOR = 1e6
_WORST_LOSS = float(np.finfo(np.float32).max)  # stands for one that overflowed on rows that the run never saw

Ends = dict[int, tuple[State, int]]  # by lane: why it stopped, and the length of its curves


def run(problem: Problem, job: Job, cancelled: threading.Event | None = None) -> list[Trajectory]:
    """One trajectory per lane. The same arguments give the same objectives, bit for bit, on one machine."""
    if job.method.sampling == "smoothness" and not problem.spec.is_linear:
        raise InputError("optimizer.sampling=smoothness needs a linear task; use optimizer.sampling=uniform")
    with np.errstate(all="ignore"), engine_kind(problem, job).load().conditions():
        return [trajectory for part in split(problem, job) for trajectory in _follow(problem, part, cancelled)]


def engine_kind(problem: Problem, job: Job) -> EngineKind:
    return choose_engine(problem.spec, job.method, job.engine)


def new_engine(problem: Problem, job: Job) -> Engine:
    return engine_kind(problem, job).load()(problem, job)


def corrections_felt(problem: Problem, job: Job, since: int) -> Sequence[str]:
    """Those that were made to the job's engine after the revision `since`, and may have altered its results."""
    kind = engine_kind(problem, job)
    if not (later := kind.corrections[since - 1 :]):
        return ()
    with np.errstate(all="ignore"), kind.load().conditions():
        return kind.load().corrections_felt(problem, job, later)


def split(problem: Problem, job: Job) -> list[Job]:
    """Jobs that each fit one engine, and together give the same trajectories as `job`."""
    kind = engine_kind(problem, job)
    is_alone = job.detailed or job.method.solver or not kind.has_lanes
    size = 1 if is_alone else kind.load().lanes_at_once(problem, job)
    return [
        dataclasses.replace(job, lanes=job.lanes[start : start + size], cutoffs=job.cutoffs[start : start + size])
        for start in range(0, len(job.lanes), size)
    ]


def drive(engine: Engine, problem: Problem, job: Job, pause: Pause) -> None:
    """Run the job's method, until its budget is spent or a pause ends it."""
    if solver := job.method.own_loop:
        solve(solver, engine, problem, job, pause)
    else:
        all(map(pause, checkpoints(engine, problem, job, job.marks)))


def _follow(problem: Problem, job: Job, cancelled: threading.Event | None) -> list[Trajectory]:
    engine = new_engine(problem, job)
    if job.detailed:
        _warm_up(problem, job)
    observer = _Observer(engine, problem, job, cancelled)
    drive(engine, problem, job, observer.pause)
    trajectories = _trajectories(engine, problem, job, *observer.curves_and_ends())
    return [with_outcome(problem, each) for each in trajectories]


class _Observer:
    """Measures at each checkpoint, with the clock stopped."""

    def __init__(self, engine: Engine, problem: Problem, job: Job, cancelled: threading.Event | None) -> None:
        self._engine, self._job, self._cancelled = engine, job, cancelled
        splits = {"test": problem.data.test, "validation": problem.data.validation} if job.detailed else {}
        self._scored = {name: engine.score_curves(split) for name, split in splits.items() if split is not None}
        self._curves: dict[str, list[np.ndarray]] = defaultdict(list)
        self._ends: Ends = {}
        self._measured: dict[str, np.ndarray] = {}
        self._best = np.full(len(job.lanes), np.inf)
        self._moves: list[bool] = []
        self._clock = time.thread_time if job.method.solver else engine.clock  # a solver works outside the engine
        self._seconds = self._resumed = 0.0

    def pause(self, moved: bool) -> bool:
        engine, job, passes = self._engine, self._job, len(self._moves)
        self._seconds += self._clock() - self._resumed if passes else 0.0
        if self._cancelled and self._cancelled.is_set():
            raise CancelledError
        self._moves.append(moved)
        if moved:
            self._measured = _measure(engine, job)
            for curves in self._scored.values():
                curves.add()
        if job.detailed:
            self._measured["seconds"] = np.full(len(job.lanes), self._seconds)
        for metric, values in self._measured.items():
            self._curves[metric].append(values)
        self._best = np.minimum(self._best, self._measured["objective"])
        self._ends = _endings(job, passes, self._measured, self._curves["objective"][0], self._best) | self._ends
        if len(self._ends) == len(job.lanes):
            return False
        if self._ends:
            engine.retire(list(self._ends))
        self._resumed = self._clock()
        return True

    def curves_and_ends(self) -> tuple[dict[str, np.ndarray], Ends]:
        stacked, ends = {name: np.array(rows) for name, rows in self._curves.items()}, self._ends
        points = np.cumsum(self._moves)[:, np.newaxis] - 1
        for name, curves in self._scored.items():
            loss, accuracy = curves.values()
            if name == "test" and accuracy is not None:
                stacked["test_accuracy"] = accuracy[points]
                if len(lost := np.flatnonzero(np.isnan(accuracy[points]))):
                    ends = ends | {0: ("diverged", int(lost[0]))}
            stacked[f"{name}_loss"] = _finite(loss)[points]
        return stacked, ends


def _finite(losses: np.ndarray) -> np.ndarray:
    return np.where(np.isfinite(losses), losses, _WORST_LOSS)


def _endings(job: Job, passes: int, measured: dict[str, np.ndarray], start: np.ndarray, best: np.ndarray) -> Ends:
    """The lanes that have a reason to stop at this pass."""
    sound = np.isfinite(list(measured.values())).all(axis=0)
    sound &= measured["objective"] <= _DIVERGENCE_FACTOR * np.maximum(1, np.abs(start))
    ends: Ends = {int(lane): ("diverged", passes) for lane in np.flatnonzero(~sound)}
    for lane, cutoffs in enumerate(job.cutoffs):
        if best[lane] > cutoffs.get(passes, np.inf):
            ends.setdefault(lane, ("pruned", passes + 1))
    if job.detailed and measured["grad_norm_sq"][0] <= job.until:
        ends.setdefault(0, ("complete", passes + 1))
    return ends


def _warm_up(problem: Problem, job: Job) -> None:
    """Touch every kernel on a spare engine, so that `seconds` includes no compiling or loading."""
    spare, estimator = new_engine(problem, job), job.method.estimator
    batch = Sampler(problem, job.method.sampling, np.random.SeedSequence(0)).draw(1, job.plan(problem).batch_size)
    if job.method.solver:
        for rows in (None, batch[0]):
            spare.value_on(rows)
            spare.gradient_on(rows)
        return
    if job.method.sgd_passes:
        spare.step(batch, 0, None)
    if estimator.takes_snapshots:
        spare.snapshot()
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
    ends: Ends,
) -> list[Trajectory]:
    validation = None if problem.data.validation is None else engine.scores(problem.data.validation)
    weights = engine.get_weights() if job.detailed else None
    trajectories = []
    for lane in range(len(job.lanes)):
        state, length = ends.get(lane, ("complete", len(curves["objective"])))
        complete = state == "complete"
        loss, accuracy = validation if complete and validation else (None, None)
        trajectories.append(
            Trajectory(
                state,
                {name: values[:length, lane].astype(np.float64) for name, values in curves.items()},
                None if accuracy is None else float(accuracy[lane]),
                weights[lane] if complete and weights is not None else None,
                validation_loss=None if loss is None else float(_finite(loss)[lane]),
            )
        )
    return trajectories
