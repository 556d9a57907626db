"""The running of a job: choosing its engine, training, evaluating, and stopping trials that diverge or are pruned."""

import dataclasses
import pkgutil
import threading
import time
from collections import deque
from collections.abc import Callable
from concurrent.futures import CancelledError

import numpy as np

from pipeline.engines.catalogue import choose_engine
from pipeline.engines.clock import thread_seconds
from pipeline.engines.engine import Engine, EngineKind, Scores
from pipeline.engines.final_metrics import with_final_metrics
from pipeline.engines.jobs import DIVERGENCE_FACTOR, WORST_LOSS, Job, RunState, Timing, Trajectory
from pipeline.engines.live_points import LivePoints
from pipeline.engines.measuring import PointMetrics, make_evaluator
from pipeline.engines.run_loop import checkpoints
from pipeline.engines.sampling import Sampler
from pipeline.engines.solving import Pause, solve
from tasks.errors import InputError
from tasks.problem import Problem

_SECONDS_BETWEEN_FLUSHES = 1.0  # for a run that is being followed, the longest that a point's evaluation is put off
EarlyStops = dict[int, tuple[RunState, int]]  # for each lane that stopped early: its state, and its curves' length


def run(problem: Problem, job: Job, cancelled: threading.Event | None = None) -> list[Trajectory]:
    """Run the job and return one trajectory for each of its trials.

    The same arguments give the same objectives, bit for bit, on one machine. Setting `cancelled` raises CancelledError
    at the next evaluation point, except in a user's loop.
    """
    runner = pkgutil.resolve_name(engine_kind(problem, job).runner)
    started = time.time()
    trajectories = runner(problem.for_trial(job.task_values), job, cancelled)
    timing = Timing(started, time.time())
    timed = [dataclasses.replace(trajectory, timing=trajectory.timing or timing) for trajectory in trajectories]
    return [trajectory.read_for(job.goal) for trajectory in timed]


def run_on_engine(problem: Problem, job: Job, cancelled: threading.Event | None) -> list[Trajectory]:
    """Run a job on the fastest built-in `Engine` that supports it, and return a trajectory for each trial."""
    if job.method.way_of_sampling.follows_smoothness and not problem.spec.is_linear:
        raise InputError("optimizer.sampling=smoothness needs a linear task; use optimizer.sampling=uniform")
    with np.errstate(all="ignore"), engine_kind(problem, job).load().thread_context():
        trajectories = []
        for part in split_job(problem, job):
            trajectories += _run_in_groups(problem, part, cancelled)
        return trajectories


def engine_kind(problem: Problem, job: Job) -> EngineKind:
    """Return the description of the engine that runs this job."""
    return choose_engine(problem.spec, job.method, job.engine, job.device)


def steps_in_python(problem: Problem, job: Job) -> bool:
    """Return whether the job's steps run Python code, and so hold the GIL.

    That is so if the engine is not compiled, or if the step is left (delegated) to a torch optimizer or a user's code.
    """
    return job.method.update_rule.delegates or not engine_kind(problem, job).is_compiled


def new_engine(problem: Problem, job: Job) -> Engine:
    """Create the engine for a job, at its initial weights."""
    return engine_kind(problem, job).load()(problem, job)


def split_job(problem: Problem, job: Job) -> list[Job]:
    """Split a job into jobs that each fit one engine, and together give the same trajectories.

    Trials share an engine only if it has SIMD lanes for them. A detailed job, which is timed, and a solver's job run
    one trial at a time.
    """
    kind = engine_kind(problem, job)
    is_one_by_one = job.detailed or job.method.solver or not kind.has_lanes
    size = 1 if is_one_by_one else kind.load().lanes_at_once(problem, job)
    indices = range(len(job.lanes))
    return [job.with_lanes(indices[start : start + size]) for start in indices[::size]]


def run_method(engine: Engine, problem: Problem, job: Job, pause: Pause) -> None:
    """Run the job's method until its budget is spent, or `pause` returns False at an evaluation point."""
    if solver := job.method.resolved_solver:
        solve(solver, engine, problem, job, pause)
        return
    for moved in checkpoints(engine, problem, job):
        if not pause(moved):
            break


def _run_in_groups(problem: Problem, job: Job, cancelled: threading.Event | None) -> list[Trajectory]:
    """Run the job's trials together, except that each trial that would slow down the others runs by itself."""
    engine_class = engine_kind(problem, job).load()
    indices = range(len(job.lanes))
    alone = [index for index in indices if engine_class.slows_other_lanes(problem, job, job.lanes[index])]
    together = [index for index in indices if index not in alone]
    groups = [together] if together else []
    groups += [[index] for index in alone]
    by_index: dict[int, Trajectory] = {}
    for group in groups:
        trajectories = _run_on_one_engine(problem, job.with_lanes(group), cancelled)
        by_index.update(zip(group, trajectories, strict=True))
    return [by_index[index] for index in indices]


def _run_on_one_engine(problem: Problem, job: Job, cancelled: threading.Event | None) -> list[Trajectory]:
    """Train and evaluate all of the job's trials on one new engine."""
    with LivePoints(job, job.budget(problem)) as live_points:
        engine = new_engine(problem, job)
        if job.detailed:
            _warm_up(problem, job)
        observer = _Observer(engine, problem, job, cancelled, live_points)
        run_method(engine, problem, job, observer.pause)
        curves, stops = observer.curves_and_stops()
    trajectories = _build_trajectories(engine, problem, job, curves, stops, observer.final_weights())
    return [with_final_metrics(problem, trajectory.read_for(job.goal)) for trajectory in trajectories]


class _Observer:
    """The recorder of a run's metrics and training time at each evaluation point, which also decides when trials stop.

    The clock is stopped during evaluations. The evaluator may return a point's metrics some points later.
    """

    def __init__(
        self, engine: Engine, problem: Problem, job: Job, cancelled: threading.Event | None, live_points: LivePoints
    ) -> None:
        self._engine = engine
        self._live_points = live_points
        self._last_flush = time.monotonic()
        self._job = job
        self._cancelled = cancelled
        self._evaluator = make_evaluator(engine_kind(problem, job), engine, problem, job)
        self._history: list[PointMetrics] = []  # the metrics of each point so far
        self._pending_points: deque[bool] = deque()  # for each later point that awaits its metrics: whether x had moved
        self._stops: EarlyStops = {}
        self._best = np.full(len(job.lanes), np.inf)  # of the pruning metric, signed so that lower is better
        self._best_weights: np.ndarray | None = None  # those of the best point so far, if the job keeps them
        self._score_of_best_weights = np.inf
        self._ceiling = np.full(len(job.lanes), np.inf)  # the objective above which a lane has diverged
        self._clock = _clock_for(engine, job)
        self._seconds: list[float] = []  # the training time up to each point
        self._clock_at_resume = 0.0  # the clock's reading at the end of the last pause

    def pause(self, moved: bool) -> bool:
        """Record the time and the metrics at an evaluation point, and return whether any trial should go on.

        `moved` says whether the weights changed since the previous point. If they did not, its metrics are reused. The
        evaluator may put evaluations off to do several at once, but not for long while the run is shown live.
        """
        if self._seconds:
            self._seconds.append(self._seconds[-1] + self._clock() - self._clock_at_resume)
        else:
            self._seconds.append(0.0)
        if self._cancelled and self._cancelled.is_set():
            raise CancelledError
        self._pending_points.append(moved)
        self._record(self._evaluator.add() if moved else [])
        if self._live_points.is_writing and time.monotonic() - self._last_flush > _SECONDS_BETWEEN_FLUSHES:
            self._record(self._evaluator.flush())
            self._last_flush = time.monotonic()
        if self._all_stopped:
            return False
        if self._stops:
            self._engine.retire(list(self._stops))
        self._clock_at_resume = self._clock()
        return True

    def curves_and_stops(self) -> tuple[dict[str, np.ndarray], EarlyStops]:
        """Finish the pending evaluations, and return each metric's values as [point, trial], and the early stops.

        The early stops map each trial that ended before the budget to its final state and the length of its curves.
        """
        self._record(self._evaluator.flush())
        curves = {name: np.array([metrics[name] for metrics in self._history]) for name in self._history[0]}
        if self._job.detailed:
            curves["seconds"] = np.array(self._seconds[: len(self._history)])[:, np.newaxis]
        for name in curves:
            if name.endswith("_loss"):
                curves[name] = _replace_overflow(curves[name])
        return curves, self._stops

    def final_weights(self) -> np.ndarray | None:
        """Return the weights of a detailed run's model, as [trial, parameter]: those of its best or its last point."""
        if not self._job.detailed:
            return None
        return self._engine.get_weights() if self._best_weights is None else self._best_weights

    @property
    def _all_stopped(self) -> bool:
        return len(self._stops) == len(self._job.lanes)

    def _record(self, evaluated: list[PointMetrics]) -> None:
        """Add newly evaluated metrics to the history, and note which trials stop at each point.

        `_pending_points` has an entry for each evaluation point that still lacks metrics, which says whether the
        weights had moved. A point at which they had moved takes the next item of `evaluated`. Any other repeats the
        metrics of the point before it.
        """
        while self._pending_points and not self._all_stopped:
            has_moved = self._pending_points[0]
            if has_moved and not evaluated:
                break
            self._pending_points.popleft()
            metrics = evaluated.pop(0) if has_moved else self._history[-1]
            point = len(self._history)
            # The right side of `|` wins, so a trial keeps its earliest stop.
            self._stops = self._new_stops(point, metrics) | self._stops
            ended = [lane for lane, (_, length) in self._stops.items() if length <= point]
            self._live_points.add(point, metrics, ended)
            self._history.append(metrics)
            if point and self._job.keeps_best_weights:
                self._keep_weights_if_best(metrics)

    def _keep_weights_if_best(self, metrics: PointMetrics) -> None:
        """Copy the engine's weights if `metrics`, which were just measured on them, are the best so far."""
        goal = self._job.goal
        score = goal.sign * float(_replace_overflow(metrics[goal.curve])[0])
        if score < self._score_of_best_weights:
            self._score_of_best_weights = score
            self._best_weights = self._engine.get_weights()

    def _new_stops(self, point: int, metrics: PointMetrics) -> EarlyStops:
        """Return the trials that diverge, are pruned or reach the gradient tolerance `job.until` at this point.

        Each trial's index (lane) maps to its final state and the length of its curves. A diverged trial's curves end
        before this evaluation point, and the others' include it.
        """
        job = self._job
        objective = metrics["objective"]
        if not point:
            self._ceiling = DIVERGENCE_FACTOR * np.maximum(1, np.abs(objective))
        healthy = np.isfinite(objective) & (objective <= self._ceiling)
        for name in metrics.keys() & {"grad_norm_sq", "test_accuracy"}:
            healthy &= np.isfinite(metrics[name])
        stops: EarlyStops = {
            lane: ("diverged", point) for lane, is_healthy in enumerate(healthy.tolist()) if not is_healthy
        }
        if any(job.pruning_thresholds):
            signed = job.goal.sign * np.nan_to_num(metrics[job.pruning_metric], nan=WORST_LOSS)
            self._best = np.minimum(self._best, signed)
        for lane, thresholds in enumerate(job.pruning_thresholds):
            if self._best[lane] > thresholds.get(point, np.inf):
                stops.setdefault(lane, ("pruned", point + 1))
        if job.until >= 0 and metrics["grad_norm_sq"][0] <= job.until:
            stops.setdefault(0, ("complete", point + 1))
        return stops


def _clock_for(engine: Engine, job: Job) -> Callable[[], float]:
    """Return the clock that times the job's training."""
    if not job.detailed:
        return lambda: 0.0  # reading a thread's clock is slow, and only a detailed job records its time
    if job.method.solver:
        return thread_seconds  # a solver also works outside the engine
    return engine.clock


def _replace_overflow(losses: np.ndarray) -> np.ndarray:
    """Return the losses with WORST_LOSS in place of each that is not finite."""
    return np.where(np.isfinite(losses), losses, WORST_LOSS)


def _warm_up(problem: Problem, job: Job) -> None:
    """Call each compiled function of the job once on a spare engine, so that compiling is not timed as training."""
    spare = new_engine(problem, job)
    estimator = job.method.estimator
    batch = Sampler(problem, job.method.sampling, np.random.SeedSequence(0)).draw(1, job.plan(problem).batch_size)
    if job.method.solver:
        for rows in (None, batch[0]):
            spare.value_on(rows)
            spare.gradient_on(rows)
        return
    if job.method.sgd_passes:  # steps before the first snapshot are compiled separately
        spare.step(batch, 0, None)
    if estimator.takes_snapshots and engine_kind(problem, job).is_compiled:
        spare.snapshot()
    spare.step(batch, 0, None)
    if estimator.has_tail:
        spare.step(batch, 1, np.ones(1))
        spare.restart_from_tail()


def _build_trajectories(
    engine: Engine,
    problem: Problem,
    job: Job,
    curves: dict[str, np.ndarray],
    stops: EarlyStops,
    weights: np.ndarray | None,
) -> list[Trajectory]:
    """Return each trial's trajectory after a run, from curves that are laid out [evaluation point, trial].

    `stops` maps each trial (lane) that ended early to its final state and the length of its curves.
    """
    axes = job.budget(problem).axes
    validation = _final_validation_scores(engine, problem, curves)
    if not job.validation_curves:
        curves.pop("validation_accuracy", None)
    trajectories = []
    for lane in range(len(job.lanes)):
        state, length = stops.get(lane, ("complete", len(curves["objective"])))
        is_complete = state == "complete"
        loss, accuracy = validation if is_complete and validation else (None, None)
        lane_curves = {name: values[:length, lane].astype(np.float64) for name, values in curves.items()}
        lane_curves |= {name: positions[:length] for name, positions in axes.items()}
        trajectories.append(
            Trajectory(
                state=state,
                curves=lane_curves,
                validation_accuracy=None if accuracy is None else float(accuracy[lane]),
                weights=weights[lane] if is_complete and weights is not None else None,
                validation_loss=None if loss is None else float(_replace_overflow(loss)[lane]),
            )
        )
    return trajectories


def _final_validation_scores(engine: Engine, problem: Problem, curves: dict[str, np.ndarray]) -> Scores | None:
    """Return the validation scores at the end of a run, from its curves if it has them. None without such data."""
    if "validation_loss" in curves:
        accuracies = curves.get("validation_accuracy")
        return Scores(curves["validation_loss"][-1], None if accuracies is None else accuracies[-1])
    if problem.data.validation is not None:
        return engine.scores(problem.data.validation)
    return None
