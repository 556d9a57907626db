"""The course of a solver's run. Its oracle charges the budget, and pauses at the checkpoints."""

import contextlib
from collections.abc import Callable
from typing import Any

import numpy as np

from pipeline.engines.engine import Engine
from pipeline.engines.jobs import Job
from pipeline.engines.sampling import Sampler
from pipeline.methods.solvers import Solver
from tasks.errors import InputError
from tasks.problem import Problem
from tasks.user_code import target_configs
from tasks.user_code.random_stream import RandomStream
from tasks.user_code.threads import one_blas_thread

Pause = Callable[[bool], bool]  # told whether x moved since the last one, it says whether to go on
_MOST_FREE_REPORTS = 100_000  # in a row, after which a solver is taken to be in an endless loop


class _Ended(BaseException):
    """It passes through a solver's `except Exception`, and carries an error of ours that is not the solver's."""


def solve(solver: Solver, engine: Engine, problem: Problem, job: Job, pause: Pause) -> None:
    """Like the run loop's, the pauses are at the budget's marks."""
    oracle = CountingOracle(engine, problem, job, pause)
    try:
        with one_blas_thread(), RandomStream(job.seed).active() if solver.delegates else contextlib.nullcontext():
            with target_configs.blamed(f"The solver {job.method.solver} failed", "check its code and its settings"):
                try:
                    solver.solve(oracle, oracle.answer.copy(), job.lanes[0].options)
                except (ArithmeticError, ValueError):
                    if not oracle.has_overflowed:
                        raise
                    oracle.report(np.full_like(oracle.answer, np.nan))
            oracle.finish()
    except _Ended as ended:
        if ended.args:
            raise ended.args[0] from None


class CountingOracle:
    """The `Oracle` of pipeline.methods.solvers.base, on any engine."""

    def __init__(self, engine: Engine, problem: Problem, job: Job, pause: Pause) -> None:
        self.rows = problem.rows
        self.random = np.random.default_rng(job.streams.course)
        self.answer = engine.get_weights()[0].astype(np.float64)
        self.has_overflowed = False
        self._engine = engine
        self._pause = pause
        self._name = job.method.solver
        self._sampler = Sampler(problem, job.method.sampling, job.streams.samples)
        self._marks = job.budget(problem).marks
        self._spent = self._next_mark = self._free_reports = 0
        self._moved = True
        self._replaces = job.method.way_of_sampling.replaces

    def sample(self, size: int) -> np.ndarray:
        if size > self.rows and not self._replaces:
            raise InputError(f"The solver {self._name} asked for {size} rows of an epoch that has {self.rows}")
        return self._sampler.draw(1, size)[0]

    def value(self, x: np.ndarray, rows: np.ndarray | None = None) -> float:
        return self._noted(self._engine.value_on(self._paid_for(x, rows)))

    def gradient(self, x: np.ndarray, rows: np.ndarray | None = None) -> np.ndarray:
        return self._noted(self._engine.gradient_on(self._paid_for(x, rows)))

    def value_and_gradient(self, x: np.ndarray, rows: np.ndarray | None = None) -> tuple[float, np.ndarray]:
        rows = self._paid_for(x, rows)
        return self._noted(self._engine.value_on(rows)), self._noted(self._engine.gradient_on(rows))

    def report(self, x: np.ndarray) -> None:
        self._free_reports += 1
        if self._free_reports > _MOST_FREE_REPORTS:
            raise InputError(f"The solver {self._name} goes on without calling its oracle, so no budget can end it")
        self.answer = self._point(x).copy()
        self._moved = True

    def finish(self) -> None:
        """A solver that stops early keeps its answer for the rest of the budget."""
        self._pause_before(self._marks[-1] + 1)

    def _paid_for(self, x: np.ndarray, rows: Any) -> np.ndarray | None:
        """Charge a call, move the engine to x, and return the rows as it takes them."""
        point = self._point(x)
        rows = None if rows is None else self._row_numbers(rows)
        cost = self.rows if rows is None else len(rows)
        self._pause_before(cost)
        self._spent = self._spent + cost
        self._free_reports = 0
        self._engine.set_weights(point[np.newaxis])
        return rows

    def _pause_before(self, cost: int) -> None:
        while self._next_mark < len(self._marks) and self._marks[self._next_mark] < self._spent + cost:
            self._engine.set_weights(self.answer[np.newaxis])
            try:
                goes_on = self._pause(self._moved)
            except Exception as error:
                raise _Ended(error) from None
            self._next_mark = self._next_mark + 1 if goes_on else len(self._marks)
            self._moved = False
        if self._next_mark == len(self._marks):
            raise _Ended

    def _noted(self, result: Any) -> Any:
        self.has_overflowed |= not np.isfinite(result).all()
        return result

    def _point(self, x: Any) -> np.ndarray:
        point = np.asarray(x)
        if point.shape != self.answer.shape or point.dtype.kind not in "fiu":
            given = f"the shape {point.shape}" if point.dtype.kind in "fiu" else f"a {type(x).__name__}"
            raise InputError(f"The solver {self._name} gave {given} for x, which is {len(self.answer)} numbers")
        return point.astype(np.float64, copy=False)

    def _row_numbers(self, given: Any) -> np.ndarray:
        """The kernels check no bounds."""
        rows = np.atleast_1d(given)
        if rows.ndim != 1 or rows.dtype.kind not in "iu" or not len(rows) or rows.min() < 0 or rows.max() >= self.rows:
            raise InputError(f"The solver {self._name} must give rows as whole numbers from 0 to {self.rows - 1}")
        return np.array(rows, np.int64)
