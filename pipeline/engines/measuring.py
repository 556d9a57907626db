"""The computing of a run's metrics at its evaluation points."""

import dataclasses

import numpy as np

from pipeline.engines.class_metrics import class_metrics
from pipeline.engines.derived import once_per_object
from pipeline.engines.engine import Engine, EngineKind
from pipeline.engines.jobs import Job
from pipeline.engines.metric_names import CLASS_METRICS
from pipeline.methods.method import Method
from tasks.problem import Problem, Split

PointMetrics = dict[str, np.ndarray]  # the metrics at one evaluation point, by name, with an entry for each lane
_POINTS_AT_ONCE = 8  # that `_BatchingEvaluator` evaluates in one sweep over the data
_SUSPECT_WEIGHT = 1e6  # a weight of this size suggests that the run has diverged
# A row costs about a third as much to measure as to train on, so a sample takes about a twentieth of a run's time.
_TRAINED_PER_MEASURED = 6
_MIN_SAMPLE_ROWS = 32
_MAX_SAMPLE_ROWS = 1000


def objective_sample_size(problem: Problem, job: Job) -> int | None:
    """Return the number of training rows on which the objective is evaluated, or None if it is all of them.

    With objective_rows="auto", the size is chosen so that all evaluations together cost a small share of the training.
    """
    size = job.objective_rows
    if size == "auto":
        budget = job.budget(problem)
        # Measure one row for every few that are trained on, spread over all evaluation points.
        affordable = budget.evaluations // (_TRAINED_PER_MEASURED * len(budget.evaluation_points))
        size = min(max(affordable, _MIN_SAMPLE_ROWS), _MAX_SAMPLE_ROWS)
    return size if size and size < problem.rows else None


@once_per_object
def _sample_cache(problem: Problem) -> dict[int, Split]:
    """Return the problem's cache of `fixed_sample`, by size."""
    return {}


def fixed_sample(problem: Problem, size: int) -> Split:
    """Return a random sample of the training rows, which is the same for every optimizer and run seed."""
    cache = _sample_cache(problem)
    if size not in cache:
        train = problem.data.train
        rows = np.sort(np.random.default_rng(problem.spec.seed).permutation(problem.rows)[:size])
        weights = None if train.weights is None else train.weights[rows]
        # A split has `shares` if its loss is not a plain mean over rows. The sample is then evaluated in one piece.
        shares = (1.0,) if train.shares else train.shares
        cache[size] = Split(train.features[rows], train.labels[rows], shares, weights)
    return cache[size]


class Evaluator:
    """The evaluator of a job's metrics, which evaluates each point as soon as the run reaches it."""

    def __init__(self, engine: Engine, problem: Problem, job: Job) -> None:
        self._engine = engine
        self._problem = problem
        self._job = job
        self._wants_grad_norm = (job.detailed and job.grad_norm) or "grad_norm_sq" in job.requested_metrics
        data = problem.data
        size = objective_sample_size(problem, job)
        self._sample = fixed_sample(problem, size) if size else None
        self._test = data.test if job.detailed else None
        self._validation = data.validation if job.detailed or job.validation_curves else None

    def add(self) -> list[PointMetrics]:
        """Evaluate the engine's current weights, and return a list of just their metrics.

        It is a list because a subclass may put evaluations off, and return none or several at a time.
        """
        return [self._evaluate(self._engine)]

    def flush(self) -> list[PointMetrics]:
        """Return the metrics of any evaluations that were put off. This class puts none off."""
        return []

    def _evaluate(self, engine: Engine) -> PointMetrics:
        """Return all of the job's metrics at this engine's weights."""
        metrics = self._training_metrics(engine)
        for name, split in (("test", self._test), ("validation", self._validation)):
            if split is not None:
                metrics[f"{name}_loss"], accuracy = engine.scores(split)
                if accuracy is not None:
                    metrics[f"{name}_accuracy"] = accuracy
                metrics |= self._class_metrics(engine, name, split)
        return metrics

    def _class_metrics(self, engine: Engine, split_name: str, split: Split) -> PointMetrics:
        """Return the AUC and the balanced accuracy on a split, as far as the job asks for them.

        They are computed from the weights, as the logged model would predict, and so work alike on every engine.
        """
        wanted = [name for name in CLASS_METRICS if f"{split_name}_{name}" in self._job.requested_metrics]
        if not wanted:
            return {}
        by_lane = [class_metrics(self._problem, split, weights) for weights in engine.get_weights()]
        measured = [name for name in wanted if name in by_lane[0]]
        return {f"{split_name}_{name}": np.array([lane[name] for lane in by_lane]) for name in measured}

    def _training_metrics(self, engine: Engine) -> PointMetrics:
        """Return the objective, and the squared gradient norm if the job records it."""
        if self._sample is not None:
            metrics = {"objective": engine.scores(self._sample).loss + engine.penalty()}
            if self._wants_grad_norm:
                metrics["grad_norm_sq"] = engine.grad_norm_sq()
            return metrics
        if self._wants_grad_norm:
            objective, grad_norm_sq = engine.objective_and_grad_norm_sq()
            return {"objective": objective, "grad_norm_sq": grad_norm_sq}
        return {"objective": engine.objective()}


class _BatchingEvaluator(Evaluator):
    """An evaluator that collects several points of a single trial, and evaluates them in the lanes of a second engine.

    One sweep over the data then serves many points, and gives the same bits as evaluating each alone.
    """

    def __init__(self, engine: Engine, problem: Problem, job: Job, wide_engine: Engine) -> None:
        super().__init__(engine, problem, job)
        self._wide_engine = wide_engine
        self._queued_weights = wide_engine.get_weights()  # the queue of weights to evaluate, as [lane, parameter]
        self._count = 0  # how many are in the queue

    def add(self) -> list[PointMetrics]:
        """Queue the engine's current weights, and evaluate the queue if it is full or the run may have diverged."""
        weights = self._engine.get_weights()[0]
        self._queued_weights[self._count] = weights
        self._count += 1
        # A diverged run should be stopped at once, as its steps are slow and wasted. The `not` also catches NaN.
        may_have_diverged = not np.abs(weights).max(initial=0) < _SUSPECT_WEIGHT
        if may_have_diverged or self._count == len(self._queued_weights):
            return self.flush()
        return []

    def flush(self) -> list[PointMetrics]:
        """Evaluate all queued weights at once, each in one SIMD lane, and return their metrics in order."""
        count = self._count
        self._count = 0
        if not count:
            return []
        self._wide_engine.set_weights(self._queued_weights)
        metrics = self._evaluate(self._wide_engine)
        return [{name: values[lane : lane + 1] for name, values in metrics.items()} for lane in range(count)]


def make_evaluator(kind: EngineKind, engine: Engine, problem: Problem, job: Job) -> Evaluator:
    """Return the fastest evaluator for the job.

    An engine with SIMD lanes can evaluate several moments of one trial at once, by putting evaluations off. That is
    done only if no metric is needed promptly: the job has one trial, no pruning, no gradient tolerance (`until`), no
    solver, and need not keep the weights of its best point.
    """
    is_needed_promptly = any(job.pruning_thresholds) or job.until >= 0 or job.method.solver or job.keeps_best_weights
    can_wait = len(job.lanes) == 1 and not is_needed_promptly
    if kind.has_lanes and can_wait:
        evaluation_job = dataclasses.replace(job, method=Method(), lanes=job.lanes * _POINTS_AT_ONCE)
        if type(engine).lanes_at_once(problem, evaluation_job) >= _POINTS_AT_ONCE:
            return _BatchingEvaluator(engine, problem, job, type(engine)(problem, evaluation_job))
    return Evaluator(engine, problem, job)
