"""The running of a solver, such as L-BFGS, which has its own loop and asks an oracle for values and gradients.

The oracle charges each call to the budget, and pauses at the evaluation points.
"""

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

# Called at each evaluation point with whether x moved since the last one. It returns whether the run should go on.
Pause = Callable[[bool], bool]
# A solver that reports this many answers without asking for a value or a gradient is assumed to loop for ever.
_MAX_REPORTS_WITHOUT_CALL = 100_000


class _StopSolver(BaseException):
    """The signal that stops a solver. It is a BaseException so that the solver's `except Exception` does not catch it.

    Its argument, if any, is an error that was raised in a pause, and must not be blamed on the solver.
    """


def solve(solver: Solver, engine: Engine, problem: Problem, job: Job, pause: Pause) -> None:
    """Run the solver until it returns, the budget is spent or `pause` ends the run.

    A solver, such as L-BFGS, runs its own loop, and gets values and gradients from an oracle that charges them to the
    budget. `pause` is called at each evaluation point to record the metrics, and returns whether to go on.
    """
    oracle = CountingOracle(engine, problem, job, pause)
    # A user's solver may draw from the global random generators, so they are seeded for it.
    seeded = RandomStream(job.seed).active() if solver.delegates else contextlib.nullcontext()
    try:
        with one_blas_thread(), seeded:
            with target_configs.blame_user_code(
                f"The solver {job.method.solver} failed", "check its code and its hyperparameters"
            ):
                try:
                    solver.solve(oracle, oracle.answer.copy(), job.lanes[0].options)
                except (ArithmeticError, ValueError):
                    if not oracle.has_overflowed:
                        raise
                    # The error came from an overflow, so the run has diverged rather than failed.
                    oracle.report(np.full_like(oracle.answer, np.nan))
            oracle.finish()
    except _StopSolver as stop:
        if stop.args:
            raise stop.args[0] from None


class CountingOracle:
    """The `Oracle` of `pipeline.methods.solvers.base` for any engine, which charges each call to the budget.

    Attributes:
        answer: the weights that the solver reported last. Evaluation points see these.
        has_overflowed: whether any value or gradient so far was not finite.
    """

    def __init__(self, engine: Engine, problem: Problem, job: Job, pause: Pause) -> None:
        self.rows = problem.rows
        self.random = np.random.default_rng(job.streams.algorithm)
        self.answer = engine.get_weights()[0].astype(np.float64)
        self.has_overflowed = False
        self._engine = engine
        self._pause = pause
        self._name = job.method.solver
        self._sampler = Sampler(problem, job.method.sampling, job.streams.samples)
        self._evaluation_points = job.budget(problem).evaluation_points
        self._spent = 0  # gradient evaluations
        self._next_point = 0
        self._reports_since_call = 0  # calls of `report` since the solver last asked for a value or a gradient
        self._moved = True  # whether `answer` has changed since the last evaluation point
        self._samples_with_replacement = job.method.way_of_sampling.replaces

    def sample(self, size: int) -> np.ndarray:
        """Return the indices of the next batch of `size` training rows."""
        if size > self.rows and not self._samples_with_replacement:
            raise InputError(f"The solver {self._name} asked for {size} rows of an epoch that has {self.rows}")
        return self._sampler.draw(1, size)[0]

    def value(self, x: np.ndarray, rows: np.ndarray | None = None) -> float:
        """Return the objective at x on these rows, or on all."""
        return self._note_overflow(self._engine.value_on(self._charge_and_move(x, rows)))

    def gradient(self, x: np.ndarray, rows: np.ndarray | None = None) -> np.ndarray:
        """Return the objective's gradient at x on these rows, or on all."""
        return self._note_overflow(self._engine.gradient_on(self._charge_and_move(x, rows)))

    def value_and_gradient(self, x: np.ndarray, rows: np.ndarray | None = None) -> tuple[float, np.ndarray]:
        """Return the objective and its gradient at x, for the cost of one of them."""
        rows = self._charge_and_move(x, rows)
        return self._note_overflow(self._engine.value_on(rows)), self._note_overflow(self._engine.gradient_on(rows))

    def report(self, x: np.ndarray) -> None:
        """Record the weights x as the solver's answer so far, on which the run's metrics are computed.

        The budget is spent only when the solver asks this object (its oracle) for a value or a gradient. A solver that
        keeps reporting without asking would never be stopped, so that raises an InputError.
        """
        self._reports_since_call += 1
        if self._reports_since_call > _MAX_REPORTS_WITHOUT_CALL:
            raise InputError(f"The solver {self._name} goes on without calling its oracle, so no budget can end it")
        self.answer = self._checked_weights(x).copy()
        self._moved = True

    def finish(self) -> None:
        """Record the solver's last answer at all remaining evaluation points, so that its curves span the budget."""
        self._pause_before(self._evaluation_points[-1] + 1)

    def _charge_and_move(self, x: np.ndarray, rows: Any) -> np.ndarray | None:
        """Charge a value or gradient on `rows` to the budget, set the engine's weights to x, and return the rows.

        The rows are returned as a validated array, or as None for all rows.
        """
        weights = self._checked_weights(x)
        rows = None if rows is None else self._checked_rows(rows)
        cost = self.rows if rows is None else len(rows)
        self._pause_before(cost)
        self._spent = self._spent + cost
        self._reports_since_call = 0
        self._engine.set_weights(weights[np.newaxis])
        return rows

    def _pause_before(self, cost: int) -> None:
        """Record the solver's answer at each evaluation point that comes before `cost` more gradients are spent.

        The `_pause` callback computes the metrics, and returns whether the run should go on. If it should not, or if
        the budget's last point has been recorded, _StopSolver ends the solver's loop.
        """
        points = self._evaluation_points
        while self._next_point < len(points) and points[self._next_point] < self._spent + cost:
            self._engine.set_weights(self.answer[np.newaxis])
            try:
                should_continue = self._pause(self._moved)
            except Exception as error:
                raise _StopSolver(error) from None
            self._next_point = self._next_point + 1 if should_continue else len(points)
            self._moved = False
        if self._next_point == len(points):
            raise _StopSolver

    def _note_overflow(self, result: Any) -> Any:
        """Return `result` unchanged, and note if it is not finite."""
        self.has_overflowed |= not np.isfinite(result).all()
        return result

    def _checked_weights(self, x: Any) -> np.ndarray:
        """Return the solver's x as a float64 array, or raise an InputError if it has the wrong shape or type."""
        weights = np.asarray(x)
        if weights.shape != self.answer.shape or weights.dtype.kind not in "fiu":
            description = f"the shape {weights.shape}" if weights.dtype.kind in "fiu" else f"a {type(x).__name__}"
            raise InputError(f"The solver {self._name} gave {description} for x, which is {len(self.answer)} numbers")
        return weights.astype(np.float64, copy=False)

    def _checked_rows(self, requested: Any) -> np.ndarray:
        """Validate the solver's row indices, as the kernels check no bounds, and return them as an int64 array."""
        rows = np.atleast_1d(requested)
        if rows.ndim != 1 or rows.dtype.kind not in "iu" or not len(rows) or rows.min() < 0 or rows.max() >= self.rows:
            raise InputError(f"The solver {self._name} must give rows as whole numbers from 0 to {self.rows - 1}")
        return np.array(rows, np.int64)
