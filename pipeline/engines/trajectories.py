"""Run a job: pick its engine, drive the run loop, measure, and stop the lanes that are lost."""

import threading
from collections import deque
from concurrent.futures import CancelledError

import numpy as np

from pipeline.engines.catalogue import choose_engine
from pipeline.engines.clock import own_seconds
from pipeline.engines.engine import Engine, EngineKind, Scores
from pipeline.engines.final_measures import with_final_measures
from pipeline.engines.jobs import DIVERGENCE_FACTOR, WORST_LOSS, Job, State, Trajectory, sign_of
from pipeline.engines.loops.running import call_loop
from pipeline.engines.measuring import Measured, meter_for
from pipeline.engines.run_loop import checkpoints
from pipeline.engines.sampling import Sampler
from pipeline.engines.solving import Pause, solve
from tasks.errors import InputError
from tasks.problem import Problem

Ends = dict[int, tuple[State, int]]  # by lane: why it stopped, and the length of its curves


def run(problem: Problem, job: Job, cancelled: threading.Event | None = None) -> list[Trajectory]:
    """One trajectory per lane. The same arguments give the same objectives, bit for bit, on one machine."""
    if problem.spec.loop:
        return [call_loop(problem, part) for part in split(problem, job)]
    if job.method.way_of_sampling.follows_smoothness and not problem.spec.is_linear:
        raise InputError("optimizer.sampling=smoothness needs a linear task; use optimizer.sampling=uniform")
    with np.errstate(all="ignore"), engine_kind(problem, job).load().conditions():
        return [trajectory for part in split(problem, job) for trajectory in _in_groups(problem, part, cancelled)]


def engine_kind(problem: Problem, job: Job) -> EngineKind:
    return choose_engine(problem.spec, job.method, job.engine, job.device)


def steps_in_python(problem: Problem, job: Job) -> bool:
    return job.method.update_rule.delegates or not engine_kind(problem, job).is_compiled


def new_engine(problem: Problem, job: Job) -> Engine:
    return engine_kind(problem, job).load()(problem, job)


def split(problem: Problem, job: Job) -> list[Job]:
    """Jobs that each fit one engine, and together give the same trajectories as `job`."""
    kind = engine_kind(problem, job)
    is_alone = job.detailed or job.method.solver or not kind.has_lanes
    size = 1 if is_alone else kind.load().lanes_at_once(problem, job)
    places = range(len(job.lanes))
    return [job.with_lanes(places[start : start + size]) for start in places[::size]]


def drive(engine: Engine, problem: Problem, job: Job, pause: Pause) -> None:
    """Run the job's method, until its budget is spent or a pause ends it."""
    if solver := job.method.own_loop:
        solve(solver, engine, problem, job, pause)
    else:
        all(map(pause, checkpoints(engine, problem, job)))


def _in_groups(problem: Problem, job: Job, cancelled: threading.Event | None) -> list[Trajectory]:
    """A lane that would hold up the others runs by itself."""
    engine = engine_kind(problem, job).load()
    places = range(len(job.lanes))
    alone = [at for at in places if engine.holds_up_others(problem, job, job.lanes[at])]
    found: dict[int, Trajectory] = {}
    for group in filter(None, [[at for at in places if at not in alone], *([at] for at in alone)]):
        found.update(zip(group, _follow(problem, job.with_lanes(group), cancelled), strict=True))
    return [found[at] for at in places]


def _follow(problem: Problem, job: Job, cancelled: threading.Event | None) -> list[Trajectory]:
    engine = new_engine(problem, job)
    if job.detailed:
        _warm_up(problem, job)
    observer = _Observer(engine, problem, job, cancelled)
    drive(engine, problem, job, observer.pause)
    trajectories = _trajectories(engine, problem, job, *observer.curves_and_ends())
    return [with_final_measures(problem, each) for each in trajectories]


class _Observer:
    """Measures at each checkpoint, with the clock stopped."""

    def __init__(self, engine: Engine, problem: Problem, job: Job, cancelled: threading.Event | None) -> None:
        self._engine = engine
        self._job = job
        self._cancelled = cancelled
        self._meter = meter_for(engine_kind(problem, job), engine, problem, job)
        self._rows: list[Measured] = []  # one for each checkpoint
        self._unmeasured: deque[bool] = deque()  # the checkpoints after those: whether x had moved
        self._ends: Ends = {}
        self._best = self._ceiling = np.full(len(job.lanes), np.inf)
        # A solver works outside the engine. Reading a thread's clock is slow, so only those who need it do.
        self._clock = (own_seconds if job.method.solver else engine.clock) if job.detailed else lambda: 0.0
        self._seconds: list[float] = []
        self._resumed = 0.0

    def pause(self, moved: bool) -> bool:
        self._seconds.append(self._seconds[-1] + self._clock() - self._resumed if self._seconds else 0.0)
        if self._cancelled and self._cancelled.is_set():
            raise CancelledError
        self._unmeasured.append(moved)
        self._take(self._meter.add() if moved else [])
        if self._is_over:
            return False
        if self._ends:
            self._engine.retire(list(self._ends))
        self._resumed = self._clock()
        return True

    def curves_and_ends(self) -> tuple[dict[str, np.ndarray], Ends]:
        self._take(self._meter.flush())
        curves = {name: np.array([row[name] for row in self._rows]) for name in self._rows[0]}
        if self._job.detailed:
            curves["seconds"] = np.array(self._seconds[: len(self._rows)])[:, np.newaxis]
        return {name: _finite(each) if name.endswith("_loss") else each for name, each in curves.items()}, self._ends

    @property
    def _is_over(self) -> bool:
        return len(self._ends) == len(self._job.lanes)

    def _take(self, points: list[Measured]) -> None:
        while self._unmeasured and (points or not self._unmeasured[0]) and not self._is_over:
            measured = points.pop(0) if self._unmeasured.popleft() else self._rows[-1]
            self._ends = self._endings(len(self._rows), measured) | self._ends
            self._rows.append(measured)

    def _endings(self, point: int, measured: Measured) -> Ends:
        """The lanes that have a reason to stop at this point."""
        job = self._job
        objective = measured["objective"]
        if not point:
            self._ceiling = DIVERGENCE_FACTOR * np.maximum(1, np.abs(objective))
        sound = np.isfinite(objective) & (objective <= self._ceiling)
        for name in measured.keys() & {"grad_norm_sq", "test_accuracy"}:
            sound &= np.isfinite(measured[name])
        ends: Ends = {lane: ("diverged", point) for lane, is_sound in enumerate(sound.tolist()) if not is_sound}
        if any(job.cutoffs):
            self._best = np.minimum(
                self._best, sign_of(job.pruned_by) * np.nan_to_num(measured[job.pruned_by], nan=WORST_LOSS)
            )
        for lane, cutoffs in enumerate(job.cutoffs):
            if self._best[lane] > cutoffs.get(point, np.inf):
                ends.setdefault(lane, ("pruned", point + 1))
        if job.until >= 0 and measured["grad_norm_sq"][0] <= job.until:
            ends.setdefault(0, ("complete", point + 1))
        return ends


def _finite(losses: np.ndarray) -> np.ndarray:
    return np.where(np.isfinite(losses), losses, WORST_LOSS)


def _warm_up(problem: Problem, job: Job) -> None:
    """Touch every kernel on a spare engine, so that `seconds` includes no compiling or loading."""
    spare = new_engine(problem, job)
    estimator = job.method.estimator
    batch = Sampler(problem, job.method.sampling, np.random.SeedSequence(0)).draw(1, job.plan(problem).batch_size)
    if job.method.solver:
        for rows in (None, batch[0]):
            spare.value_on(rows)
            spare.gradient_on(rows)
        return
    if job.method.sgd_passes:
        spare.step(batch, 0, None)
    if estimator.takes_snapshots and engine_kind(problem, job).is_compiled:
        spare.snapshot()
    spare.step(batch, 0, None)
    if estimator.has_tail:
        spare.step(batch, 1, np.ones(1))
        spare.restart_from_tail()


def _trajectories(engine: Engine, problem: Problem, job: Job, curves: Measured, ends: Ends) -> list[Trajectory]:
    validation = None
    axes = job.budget(problem).axes
    if "validation_loss" in curves:
        accuracies = (
            curves.get("validation_accuracy") if job.validation_curves else curves.pop("validation_accuracy", None)
        )
        validation = Scores(curves["validation_loss"][-1], None if accuracies is None else accuracies[-1])
    elif problem.data.validation is not None:
        validation = engine.scores(problem.data.validation)
    weights = engine.get_weights() if job.detailed else None
    trajectories = []
    for lane in range(len(job.lanes)):
        state, length = ends.get(lane, ("complete", len(curves["objective"])))
        complete = state == "complete"
        loss, accuracy = validation if complete and validation else (None, None)
        trajectories.append(
            Trajectory(
                state,
                {name: values[:length, lane].astype(np.float64) for name, values in curves.items()}
                | {name: positions[:length] for name, positions in axes.items()},
                None if accuracy is None else float(accuracy[lane]),
                weights[lane] if complete and weights is not None else None,
                validation_loss=None if loss is None else float(_finite(loss)[lane]),
            )
        )
    return trajectories
