"""What is measured at the points of a run."""

import dataclasses

import numpy as np

from pipeline.engines.derived import once_per_object
from pipeline.engines.engine import Engine, EngineKind
from pipeline.engines.jobs import Job
from pipeline.methods.method import Method
from tasks.problem import Problem, Split

Measured = dict[str, np.ndarray]  # by the curve's name, with an entry for each lane
_POINTS_AT_ONCE = 8
_SUSPECT_WEIGHT = 1e6
# A row costs about a third as much to measure as to train on, so a sample takes about a twentieth of a run's time.
_TRAINED_PER_MEASURED = 6
_FEWEST_ROWS = 32
_MOST_ROWS = 1000


def sample_size(problem: Problem, job: Job) -> int | None:
    """The training rows on which the objective is measured, or None if those are all."""
    size = job.objective_rows
    if size == "auto":
        budget = job.budget(problem)
        size = min(max(budget.evaluations // (_TRAINED_PER_MEASURED * len(budget.marks)), _FEWEST_ROWS), _MOST_ROWS)
    return size if size and size < problem.rows else None


@once_per_object
def _samples(problem: Problem) -> dict[int, Split]:
    return {}


def fixed_sample(problem: Problem, size: int) -> Split:
    """The same for every optimizer and seed."""
    if size not in (known := _samples(problem)):
        train = problem.data.train
        rows = np.sort(np.random.default_rng(problem.spec.seed).permutation(problem.rows)[:size])
        weights = None if train.weights is None else train.weights[rows]
        known[size] = Split(train.features[rows], train.labels[rows], train.shares and (1.0,), weights)
    return known[size]


class Meter:
    """Measures each point as it comes."""

    def __init__(self, engine: Engine, problem: Problem, job: Job) -> None:
        self._engine = engine
        self._job = job
        data = problem.data
        self._sample = fixed_sample(problem, size) if (size := sample_size(problem, job)) else None
        self._test = data.test if job.detailed else None
        self._validation = data.validation if job.detailed or job.validation_curves else None

    def add(self) -> list[Measured]:
        """The engine's x is the next point. Returns the points that have been measured since the last call."""
        return [self._measure(self._engine)]

    def flush(self) -> list[Measured]:
        return []

    def _measure(self, engine: Engine) -> Measured:
        measured = self._on_training_rows(engine)
        for name, split in (("test", self._test), ("validation", self._validation)):
            if split is not None:
                measured[f"{name}_loss"], accuracy = engine.scores(split)
                if accuracy is not None:
                    measured[f"{name}_accuracy"] = accuracy
        return measured

    def _on_training_rows(self, engine: Engine) -> Measured:
        has_gradient = self._job.detailed and self._job.grad_norm
        if self._sample is not None:
            objective = {"objective": engine.scores(self._sample).loss + engine.penalty()}
            return objective | ({"grad_norm_sq": engine.grad_norm_sq()} if has_gradient else {})
        if has_gradient:
            return dict(zip(("objective", "grad_norm_sq"), engine.objective_and_grad_norm_sq(), strict=True))
        return {"objective": engine.objective()}


class _MeterInLanes(Meter):
    """Measures several points of a lone trial side by side. That is one sweep for many, and gives the same bits."""

    def __init__(self, engine: Engine, problem: Problem, job: Job, lanes: Engine) -> None:
        super().__init__(engine, problem, job)
        self._lanes = lanes
        self._points = lanes.get_weights()
        self._count = 0

    def add(self) -> list[Measured]:
        self._points[self._count] = point = self._engine.get_weights()[0]
        self._count += 1
        may_be_lost = not np.abs(point).max(initial=0) < _SUSPECT_WEIGHT  # and then its steps are slow and wasted
        return self.flush() if may_be_lost or self._count == len(self._points) else []

    def flush(self) -> list[Measured]:
        count = self._count
        self._count = 0
        if not count:
            return []
        self._lanes.set_weights(self._points)
        measured = self._measure(self._lanes)
        return [{name: values[at : at + 1] for name, values in measured.items()} for at in range(count)]


def meter_for(kind: EngineKind, engine: Engine, problem: Problem, job: Job) -> Meter:
    """Measuring is put off only where nothing but divergence could end the run."""
    can_wait = len(job.lanes) == 1 and not (any(job.cutoffs) or job.until >= 0 or job.method.solver)
    if kind.has_lanes and can_wait:
        still = dataclasses.replace(job, method=Method(), lanes=job.lanes * _POINTS_AT_ONCE)
        if type(engine).lanes_at_once(problem, still) >= _POINTS_AT_ONCE:
            return _MeterInLanes(engine, problem, job, type(engine)(problem, still))
    return Meter(engine, problem, job)
