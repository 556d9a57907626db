"""What a loop reports, as curves."""

import math
import re
import time
from collections.abc import Mapping
from typing import Any

import numpy as np

from pipeline.engines.jobs import DIVERGENCE_FACTOR, VALIDATION, WORST_LOSS, Job, State, sign_of
from tasks.errors import InputError

_NAME = re.compile(r"\w[\w\-. ]*(/\w[\w\-. ]*)*")  # as MLflow takes it
_LONGEST_NAME = 200
_MOST_POINTS = 1_000_000
_TAKEN = ("passes", "steps", "gap", "weights", "about", "file", "allow_pickle")  # by records, for other things


class Reports:
    """A point is a step at which anything was reported. A measure is NaN at the points that lack it."""

    def __init__(self, job: Job) -> None:
        self._job = job
        self._started = time.perf_counter()
        self._points: list[dict[str, float]] = []
        self._first: float | None = None
        self._best = math.inf
        self.state: State = "complete"

    def add(self, step: Any, measures: Mapping[str, Any]) -> None:
        step = self._step(step)
        values = {_name(name): _number(name, value) for name, value in measures.items()}
        if self._has_diverged(values):
            self.state = "diverged"
            return
        if not self._points or step > self._points[-1]["steps"]:
            self._points.append({"steps": step, "seconds": time.perf_counter() - self._started})
        self._points[-1] |= {name: value for name, value in values.items() if math.isfinite(value)}
        if not math.isfinite(values.get("test_loss", 0)):
            self._points[-1]["test_loss"] = WORST_LOSS
        if any(self._job.cutoffs) and self._job.pruned_by in values:
            self._best = min(self._best, sign_of(self._job.pruned_by) * values[self._job.pruned_by])
            if self._best > self._job.cutoffs[0].get(len(self._points) - 1, math.inf):
                self.state = "pruned"

    def curves(self) -> dict[str, np.ndarray]:
        names = dict.fromkeys(["objective", "steps", "seconds", *(name for point in self._points for name in point)])
        return {name: np.array([point.get(name, np.nan) for point in self._points]) for name in names}

    def _step(self, given: Any) -> float:
        step = _number("the step", given)
        last = self._points[-1]["steps"] if self._points else 0
        if not (last <= step < 2**53 and step.is_integer()):
            raise InputError(f"run.report got the step {step:g} after {last:g}; count in whole numbers that never fall")
        if len(self._points) >= _MOST_POINTS:
            raise InputError(f"The loop has reported {_MOST_POINTS:,} steps; report less often, and see that it ends")
        return step

    def _has_diverged(self, values: Mapping[str, float]) -> bool:
        """No test measure has a say in that, as it decides among settings."""
        if self._first is None:
            self._first = values.get("objective")
        ceiling = DIVERGENCE_FACTOR * max(1, abs(self._first or 0))
        watched = (values.get(name, 0) for name in ("objective", *VALIDATION))
        return not all(map(math.isfinite, watched)) or values.get("objective", 0) > ceiling


def _name(name: str) -> str:
    if not _NAME.fullmatch(name) or len(name) > _LONGEST_NAME:
        raise InputError(f"run.report got a measure called {name!r}; use letters, digits and _ - . /")
    return f"reported_{name}" if name in _TAKEN else name


def _number(name: str, value: Any) -> float:
    try:
        number = float(value.item() if hasattr(value, "item") else value)
    except (TypeError, ValueError, RuntimeError):
        raise InputError(f"run.report got a {type(value).__name__} for {name}; give one number") from None
    if name in ("validation_accuracy", "test_accuracy") and math.isfinite(number) and not 0 <= number <= 1:
        raise InputError(f"run.report got {name}={number:g}; give an accuracy as a share from 0 to 1")
    return number
