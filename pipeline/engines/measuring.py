"""What is measured at the points of a run."""

import dataclasses

import numpy as np

from pipeline.engines.engine import Engine, EngineKind
from pipeline.engines.jobs import Job
from pipeline.methods.method import Method
from tasks.problem import Problem

Measured = dict[str, np.ndarray]  # by the curve's name, with an entry for each lane
_POINTS_AT_ONCE = 8
_SUSPECT_WEIGHT = 1e6


class Meter:
    """Measures each point as it comes."""

    def __init__(self, engine: Engine, problem: Problem, job: Job) -> None:
        self._engine, self._is_detailed = engine, job.detailed
        splits = {"test": problem.data.test, "validation": problem.data.validation} if job.detailed else {}
        self._splits = {name: split for name, split in splits.items() if split is not None}

    def add(self) -> list[Measured]:
        """The engine's x is the next point. Returns the points that have been measured since the last call."""
        return [self._measure(self._engine)]

    def flush(self) -> list[Measured]:
        return []

    def _measure(self, engine: Engine) -> Measured:
        measured = {}
        if self._is_detailed:
            measured["objective"], measured["grad_norm_sq"] = engine.objective_and_grad_norm_sq()
        else:
            measured["objective"] = engine.objective()
        for name, split in self._splits.items():
            measured[f"{name}_loss"], accuracy = engine.scores(split)
            if name == "test" and accuracy is not None:
                measured["test_accuracy"] = accuracy
        return measured


class _MeterInLanes(Meter):
    """Measures several points of a lone trial side by side. That is one sweep for many, and gives the same bits."""

    def __init__(self, engine: Engine, problem: Problem, job: Job, lanes: Engine) -> None:
        super().__init__(engine, problem, job)
        self._lanes, self._points, self._count = lanes, lanes.get_weights(), 0

    def add(self) -> list[Measured]:
        self._points[self._count] = point = self._engine.get_weights()[0]
        self._count += 1
        may_be_lost = not np.abs(point).max(initial=0) < _SUSPECT_WEIGHT  # and then its steps are slow and wasted
        return self.flush() if may_be_lost or self._count == len(self._points) else []

    def flush(self) -> list[Measured]:
        count, self._count = self._count, 0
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
