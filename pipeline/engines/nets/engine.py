"""The engine that the compiled nets share."""

from typing import ClassVar

import numpy as np

from pipeline.engines.engine import Engine, Scores
from pipeline.engines.jobs import Job
from pipeline.engines.nets import kernels
from pipeline.engines.nets.architecture import Architecture
from pipeline.engines.simd import aligned_zeros
from tasks.models import nets
from tasks.problem import Problem, Split


class NetEngine(Engine):
    """The engine for one trial of a float32 net, with the forward pass, backward pass and update in one kernel.

    A subclass only sets `architecture`.
    """

    architecture: ClassVar[Architecture]

    def __init__(self, problem: Problem, job: Job) -> None:
        (self._hyperparameters,) = job.lanes
        self._problem = problem
        self._method = job.method
        self._plan = job.plan(problem)
        self._coefficients = job.method.step_rule.coefficients(self._hyperparameters.options)
        self._net, self._weight_indices = self.architecture.new_net(problem)
        self._train = self.architecture.inputs(problem, problem.data.train)
        self._all_rows = np.arange(problem.rows)
        shape = self._net.gradient.shape
        self._memory = kernels.OptimizerState(
            full_gradient=aligned_zeros(shape, np.float32),
            tail=aligned_zeros(shape),
            rule_memory=tuple(aligned_zeros(shape, np.float32) for _ in job.method.step_rule.memory),
        )
        self._points = 1  # at which a step takes gradients: x, and after the first snapshot also the snapshot
        self.set_weights(nets.initial_weights(nets.problem_layers(problem), job.seed)[np.newaxis])

    def snapshot(self) -> None:
        # Copy the current weights (point 0) to the snapshot (point 1), and compute the full gradient there.
        self._net.points[1] = self._net.points[0]
        self._memory.full_gradient[:] = self._data_gradient(self._all_rows)
        self._points = 2  # from now on, a step takes its batch's gradient at both points

    def step(self, batches: np.ndarray, first_step: int, tail: np.ndarray | None) -> None:
        # Take one step on each batch, all in one call of the compiled kernel. `tail` holds each new iterate's weight in
        # the average from which SVRG starts its next epoch. `_points` is 2 once there is a snapshot, at which each
        # batch's gradient is then taken as well.
        if not len(batches):
            return
        method = self._method
        hyperparameters = self._hyperparameters
        steps = np.arange(first_step, first_step + len(batches))
        passes = steps * self._plan.batch_size / self._problem.rows
        net_steps = kernels.NetSteps(
            rows=batches.ravel(),
            lengths=hyperparameters.alpha
            * method.step_schedule.at(self._plan.timetable, steps, passes, hyperparameters.beta),
            tail_weights=np.empty(0) if tail is None else np.ascontiguousarray(tail),
            points=self._points,
            is_recursive=method.estimator.is_recursive and self._points == 2,
            l2=float(hyperparameters.l2),
        )
        self._coefficients = kernels.take_steps(
            self.architecture, self._net, self._train, self._memory, net_steps, method.step_rule, self._coefficients
        )

    def restart_from_tail(self) -> None:
        # Move the current weights (point 0) to the weighted average of the epoch's last iterates, and clear it.
        self._net.points[0] = self._memory.tail
        self._memory.tail[:] = 0

    def objective(self) -> np.ndarray:
        return np.array([self.value_on(None)])

    def penalty(self) -> np.ndarray:
        return np.array([self._hyperparameters.l2 / 2 * np.square(self.get_weights()[0], dtype=float).sum()])

    def grad_norm_sq(self) -> np.ndarray:
        return np.array([np.square(self._gradient(self._all_rows)).sum()])

    def value_on(self, rows: np.ndarray | None) -> float:
        rows = self._all_rows if rows is None else rows
        loss, _ = self.architecture.evaluate(self._net, self._train, rows, False)
        return float(loss / len(rows) + self.penalty()[0])

    def gradient_on(self, rows: np.ndarray | None) -> np.ndarray:
        # Return the objective's gradient on these rows, or on all for None, as a flat array without padding.
        return self._gradient(self._all_rows if rows is None else rows).ravel()[self._weight_indices]

    def scores(self, split: Split) -> Scores:
        inputs = self.architecture.inputs(self._problem, split)
        loss, correct = self.architecture.evaluate(self._net, inputs, np.arange(len(split)), True)
        return Scores(np.array([loss / len(split)]), np.array([correct / len(split)]))

    def get_weights(self) -> np.ndarray:
        # Return a copy of the current weights (point 0) without their padding, as [1, parameter].
        return self._net.points[0].ravel()[self._weight_indices][np.newaxis].copy()

    def set_weights(self, weights: np.ndarray) -> None:
        # Set the current weights (point 0) from an array [1, parameter] that has no padding.
        self._net.points[0].ravel()[self._weight_indices] = weights[0]

    def _gradient(self, rows: np.ndarray) -> np.ndarray:
        """Return the objective's gradient on these rows, in the padded layout of `net.gradient`."""
        return self._data_gradient(rows) + self._hyperparameters.l2 * self._net.points[0]

    def _data_gradient(self, rows: np.ndarray) -> np.ndarray:
        """Return the gradient of the mean loss of these rows, without λx, in float64 and shaped like `net.gradient`."""
        summed = np.zeros(self._net.gradient.shape)
        kernels.sum_gradients(self.architecture, self._net, self._train, rows, summed)
        return summed / len(rows)
