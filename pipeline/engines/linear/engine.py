"""The state of a bundle of linear trials, and the calls into the kernels."""

import functools
from collections.abc import Sequence

import numpy as np

from pipeline.engines import sampling
from pipeline.engines.engine import Engine, Scores
from pipeline.engines.jobs import Job
from pipeline.engines.linear import steps, sweeps
from pipeline.engines.linear.lanes import WIDTHS, LaneLayout
from pipeline.engines.linear.sparse_rows import SUM_BLOCK, rows_of
from pipeline.engines.simd import aligned_zeros, width_of
from pipeline.methods.estimators import ESTIMATORS
from pipeline.methods.hyperparameters import Hyperparameters
from tasks.problem import Problem, Split

_MOST_BYTES = 1 << 28  # of state per bundle
_LONE_SHARE = 0.25  # of a wide bundle's time, which a lone trial takes
_NONE = np.empty(0)


class LinearEngine(Engine):
    def __init__(self, problem: Problem, job: Job) -> None:
        self._problem = problem
        self._layout = LaneLayout.of(problem, len(job.lanes))
        lanes = self._layout.width
        by_lane = self._layout.by_lane
        self._width = width_of(lanes)
        self._flat = width_of(max(lanes, len(sweeps.DENSE)))
        self._rows = rows_of(problem.data.train)
        self._features = problem.data.train.features.shape[1]
        self._loss = problem.loss
        self._parameter = problem.loss_parameter
        self._importance = sampling.importance(problem) if job.method.way_of_sampling.follows_smoothness else _NONE
        self._method = job.method
        self._rule = job.method.step_rule
        self._plan = job.plan(problem)
        self._estimator = ESTIMATORS["minibatch"]  # until the first snapshot
        # A detailed run is timed, and its snapshots must not hide in its measurements.
        self._may_share_sweeps = not job.detailed
        self._is_snapshot_due = False
        self._has_swept = False

        # Spare lanes have α = 0 and stay at the origin.
        settings = np.zeros((3, lanes))
        settings[:, : self._layout.used] = by_lane(
            np.transpose([(each.alpha, each.beta, each.l2) for each in job.lanes])
        )
        self._l2 = settings[steps.L2]
        self._half_l2 = np.array([lane.l2 for lane in job.lanes]) / 2
        shape = (_padded(self._features), lanes)
        self._lanes = steps.Lanes(
            settings=_repeated(settings, lanes if self._rule.is_plain else len(self._flat)),
            weights=aligned_zeros(shape),
            references=self._per_row() if job.method.estimator.takes_snapshots else aligned_zeros((0, lanes)),
            mean_gradient=aligned_zeros(shape),
            tail_sum=aligned_zeros(shape),
            previous=aligned_zeros(shape if job.method.estimator.is_recursive else (0, lanes)),
            corrections=aligned_zeros((job.lanes[0].batch_size, lanes)),
            slopes=aligned_zeros((job.lanes[0].batch_size, lanes)),
        )
        self._block = aligned_zeros((SUM_BLOCK, lanes))
        if not self._rule.is_plain:
            coefficients = np.transpose([self._rule.coefficients(lane.options) for lane in job.lanes])
            self._coefficients = tuple(_repeated(coefficients, len(self._flat)))
            self._memory = tuple(aligned_zeros(shape) for _ in self._rule.memory)
            self._batch_gradient = aligned_zeros(shape)

    @classmethod
    def lanes_at_once(cls, problem: Problem, job: Job) -> int:
        """A dense step costs a spare lane as much as a used one, so a few such trials are faster one by one."""
        is_wasteful = not job.method.step_rule.is_plain and len(job.lanes) < WIDTHS[1] / 2
        return 1 if is_wasteful else cls.most_lanes(problem)

    @classmethod
    def holds_up_others(cls, problem: Problem, job: Job, lane: Hyperparameters) -> bool:
        """A large αλ forces frequent rescaling, which sweeps the features of all lanes."""
        if job.method.solver or not job.method.step_rule.is_plain or not job.method.estimator.draws_rows:
            return False
        budget = job.budget(problem).passes
        rate = lane.alpha * float(job.method.step_schedule.factor(budget / 2, 0.5, lane.beta))
        shrink = abs(1 - rate * lane.l2)
        rows = problem.data.train.features
        passes = min(1, budget) if shrink > 1 else budget  # it would diverge in its first
        rescalings = steps.rescalings(shrink, passes * problem.rows / lane.batch_size)
        return bool(rescalings * rows.shape[1] > _LONE_SHARE * budget * rows.nnz)

    @classmethod
    def most_lanes(cls, problem: Problem) -> int:
        if problem.scores_per_row > 1:
            return 1
        rows, features = problem.data.train.features.shape
        bytes_per_lane = 8 * (rows + 5 * features)
        return max(width for width in WIDTHS if width == 1 or width * bytes_per_lane <= _MOST_BYTES)

    def expect_snapshot(self) -> None:
        self._is_snapshot_due = self._may_share_sweeps

    def snapshot(self) -> None:
        if not self._has_swept:
            self._loss_gradient(self._lanes.references, self._lanes.mean_gradient)
        self._estimator = self._method.estimator
        self._is_snapshot_due = False
        self._has_swept = False

    def step(self, batches: np.ndarray, first_step: int, tail: np.ndarray | None) -> None:
        weights = _NONE if tail is None else tail
        timing = first_step, len(batches), self._plan.batch_size / self._problem.rows, self._plan.timetable
        stretch = steps.Stretch(batches.ravel(), *timing, weights, self._importance, self._parameter)
        common = self._estimator, self._method.step_schedule, self._loss, self._rows, stretch, self._lanes, self._width
        if not self._rule.is_plain:
            steps.dense_steps(*common, self._rule, self._memory, self._coefficients, self._batch_gradient, self._flat)
        elif self._estimator.is_recursive:
            steps.lazy_recursive_steps(*common)
        else:
            steps.lazy_steps(*common)

    def restart_from_tail(self) -> None:
        self._lanes = self._lanes._replace(weights=self._lanes.tail_sum, tail_sum=self._x)
        self._lanes.tail_sum[:] = 0

    def retire(self, lanes: Sequence[int]) -> None:
        """They become spare lanes. A diverging one would force a dense rescaling every few steps."""
        self._lanes.settings[:, lanes] = self._x[:, lanes] = 0

    def objective(self) -> np.ndarray:
        loss = np.empty(len(self._width))
        if self._is_snapshot_due:
            self._loss_gradient(self._lanes.references, self._lanes.mean_gradient, loss)
            self._has_swept = True
        else:
            sweeps.mean_loss(self._rows, self._loss, self._parameter, self._x, self._block, loss, self._width)
        return self._with_penalty(loss)

    def penalty(self) -> np.ndarray:
        return self._half_l2 * self._squared_norm(self._x)

    def grad_norm_sq(self) -> np.ndarray:
        return self.objective_and_grad_norm_sq()[1]

    def objective_and_grad_norm_sq(self) -> tuple[np.ndarray, np.ndarray]:
        gradient = aligned_zeros(self._x.shape)
        loss = np.empty(len(self._width))
        self._loss_gradient(self._spare_slopes, gradient, loss)
        return self._with_penalty(loss), self._squared_norm(gradient + self._l2 * self._x)

    def value_on(self, rows: np.ndarray | None) -> float:
        if rows is None:
            return float(self.objective()[0])
        loss = np.empty(len(self._width))
        sweeps.batch_loss(self._rows, self._loss, self._parameter, self._x, rows, loss, self._width)
        return float(self._with_penalty(loss)[0])

    def gradient_on(self, rows: np.ndarray | None) -> np.ndarray:
        gradient = np.zeros(self._x.shape)
        if rows is None:
            self._loss_gradient(self._spare_slopes, gradient)
        else:
            sweeps.add_batch_gradient(self._rows, self._loss, self._parameter, self._x, rows, gradient, self._width)
        return self._layout.flattened((gradient + self._l2 * self._x)[: self._features])[0]

    def snapshot_grad_norm_sq(self) -> np.ndarray:
        """`grad_norm_sq` for free, while x is still the snapshot."""
        return self._squared_norm(self._lanes.mean_gradient + self._l2 * self._x)

    def scores(self, split: Split) -> Scores:
        loss = np.empty(len(self._width))
        accuracy = np.empty(len(self._width))
        summed = self._layout.summed
        sweeps.score(rows_of(split), self._loss, self._parameter, self._x, loss, accuracy, self._width)
        return Scores(summed(loss), summed(accuracy) if self._problem.data.classes else None)

    def get_weights(self) -> np.ndarray:
        return self._layout.flattened(self._x[: self._features])

    def set_weights(self, weights: np.ndarray) -> None:
        self._x[: self._features, : self._layout.used] = self._layout.unflattened(weights)
        self._has_swept = False

    @property
    def _x(self) -> np.ndarray:
        return self._lanes.weights

    def _loss_gradient(self, slopes: np.ndarray, gradient: np.ndarray, loss: np.ndarray = _NONE) -> None:
        common = self._rows, self._loss, self._parameter, self._x
        sweeps.loss_gradient(*common, slopes, gradient, self._block, loss, self._width)

    def _with_penalty(self, loss: np.ndarray) -> np.ndarray:
        return self._layout.summed(loss) + self.penalty()

    def _squared_norm(self, weights: np.ndarray) -> np.ndarray:
        norm = np.empty(len(self._width))
        sweeps.squared_norm(weights, norm, self._width)
        return self._layout.summed(norm)

    @functools.cached_property
    def _spare_slopes(self) -> np.ndarray:
        return self._per_row()

    def _per_row(self) -> np.ndarray:
        return aligned_zeros((_padded(len(self._rows.labels)), len(self._width)))


def _padded(count: int) -> int:
    return count + -count % len(sweeps.DENSE)


def _repeated(by_lane: np.ndarray, width: int) -> np.ndarray:
    """[number, lane], with the lanes over and over up to `width`."""
    repeated = aligned_zeros((len(by_lane), width))
    repeated[:] = by_lane[:, np.arange(width) % by_lane.shape[1]]
    return repeated
