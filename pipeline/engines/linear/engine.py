"""The linear engine: the arrays of a bundle of trials, and the calls into the kernels that work on them."""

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

_MAX_STATE_BYTES = 1 << 28  # for the arrays of one bundle
_LONE_SHARE = 0.25  # the time of a single trial, as a share of the time of a wide bundle
_EMPTY = np.empty(0)


class LinearEngine(Engine):
    """The compiled engine for linear models, with one trial in each SIMD lane."""

    def __init__(self, problem: Problem, job: Job) -> None:
        self._problem = problem
        self._layout = LaneLayout.for_problem(problem, len(job.lanes))
        lanes = self._layout.width
        by_lane = self._layout.by_lane
        self._width = width_of(lanes)
        self._dense_width = width_of(max(lanes, len(sweeps.DENSE)))
        self._rows = rows_of(problem.data.train)
        self._features = problem.data.train.features.shape[1]
        self._loss = problem.loss
        self._loss_parameter = problem.loss_parameter
        self._importance = sampling.importance(problem) if job.method.way_of_sampling.follows_smoothness else _EMPTY
        self._method = job.method
        self._rule = job.method.step_rule
        self._plan = job.plan(problem)
        self._estimator = ESTIMATORS["minibatch"]  # until the first snapshot
        # An evaluation just before a snapshot can compute the snapshot in the same sweep over the data. A detailed
        # run must not do that, because it is timed and its evaluations are not.
        self._may_share_sweeps = not job.detailed
        self._is_snapshot_due = False
        self._is_snapshot_computed = False

        # Spare lanes have α = 0 and stay at the origin.
        hyperparameters = np.zeros((3, lanes))
        by_trial = np.transpose([(lane.alpha, lane.beta, lane.l2) for lane in job.lanes])
        hyperparameters[:, : self._layout.used] = by_lane(by_trial)
        self._l2 = hyperparameters[steps.L2]
        self._half_l2 = np.array([lane.l2 for lane in job.lanes]) / 2
        shape = (_padded_length(self._features), lanes)
        self._lanes = steps.Lanes(
            hyperparameters=_repeat_lanes(hyperparameters, lanes if self._rule.is_plain else len(self._dense_width)),
            weights=aligned_zeros(shape),
            references=self._new_row_array() if job.method.estimator.takes_snapshots else aligned_zeros((0, lanes)),
            mean_gradient=aligned_zeros(shape),
            tail_sum=aligned_zeros(shape),
            previous=aligned_zeros(shape if job.method.estimator.is_recursive else (0, lanes)),
            corrections=aligned_zeros((job.lanes[0].batch_size, lanes)),
            slopes=aligned_zeros((job.lanes[0].batch_size, lanes)),
        )
        self._block = aligned_zeros((SUM_BLOCK, lanes))
        if not self._rule.is_plain:
            coefficients = np.transpose([self._rule.coefficients(lane.options) for lane in job.lanes])
            self._coefficients = tuple(_repeat_lanes(coefficients, len(self._dense_width)))
            self._memory = tuple(aligned_zeros(shape) for _ in self._rule.memory)
            self._batch_gradient = aligned_zeros(shape)

    @classmethod
    def lanes_at_once(cls, problem: Problem, job: Job) -> int:
        """Return how many of the job's trials one engine should run side by side.

        A step rule like Adam updates every weight, which costs as much in an unused SIMD lane as in a used one. If such
        trials would fill less than half of the narrowest vector, they run one by one.
        """
        is_wasteful = not job.method.step_rule.is_plain and len(job.lanes) < WIDTHS[1] / 2
        return 1 if is_wasteful else cls.most_lanes(problem)

    @classmethod
    def slows_other_lanes(cls, problem: Problem, job: Job, lane: Hyperparameters) -> bool:
        """Return whether a trial's step length α times its L2 coefficient λ is so large that it should run by itself.

        `steps.lazy_steps` keeps the weights as a scale times a vector, and each step multiplies the scale by 1 − αλ.
        Whenever the scale gets extreme, the weights of all trials in the engine are rewritten. The trial runs alone if
        those rescalings would cost more than a separate run.
        """
        if job.method.solver or not job.method.step_rule.is_plain or not job.method.estimator.draws_rows:
            return False
        budget = job.budget(problem).passes
        rate = lane.alpha * float(job.method.step_schedule.factor(budget / 2, 0.5, lane.beta))
        shrink = abs(1 - rate * lane.l2)
        rows = problem.data.train.features
        passes = min(1, budget) if shrink > 1 else budget  # growing weights diverge within the first pass
        rescalings = steps.rescalings(shrink, passes * problem.rows / lane.batch_size)
        # Both sides count the numbers touched. A separate run costs _LONE_SHARE of the time of a wide bundle.
        return bool(rescalings * rows.shape[1] > _LONE_SHARE * budget * rows.nnz)

    @classmethod
    def most_lanes(cls, problem: Problem) -> int:
        """Return the most trials that can run side by side within the memory limit.

        That is 1 for a multiclass model, whose classes take up the SIMD lanes.
        """
        if problem.scores_per_row > 1:
            return 1
        rows, features = problem.data.train.features.shape
        bytes_per_lane = 8 * (rows + 5 * features)
        return max(width for width in WIDTHS if width == 1 or width * bytes_per_lane <= _MAX_STATE_BYTES)

    def expect_snapshot(self) -> None:
        # Let the next `objective` call also compute the coming snapshot's full gradient, unless the run is timed.
        self._is_snapshot_due = self._may_share_sweeps

    def snapshot(self) -> None:
        # Make the current weights the snapshot, and compute the full gradient unless `objective` just did so. Steps use
        # plain mini-batch gradients until the first snapshot, and the method's own estimator from then on.
        if not self._is_snapshot_computed:
            self._loss_gradient(self._lanes.references, self._lanes.mean_gradient)
        self._estimator = self._method.estimator
        self._is_snapshot_due = False
        self._is_snapshot_computed = False

    def step(self, batches: np.ndarray, first_step: int, tail: np.ndarray | None) -> None:
        # Take one step on each batch, with the fastest kernel that fits the step rule and the gradient estimator. The
        # lazy kernels touch only the features that a batch has, which is possible only for plain gradient steps. `tail`
        # holds each new iterate's weight in the average from which SVRG starts its next epoch.
        tail_weights = _EMPTY if tail is None else tail
        step_range = steps.StepRange(
            samples=batches.ravel(),
            first=first_step,
            steps=len(batches),
            passes_per_step=self._plan.batch_size / self._problem.rows,
            timetable=self._plan.timetable,
            tail=tail_weights,
            importance=self._importance,
            parameter=self._loss_parameter,
        )
        common = (
            self._estimator,
            self._method.step_schedule,
            self._loss,
            self._rows,
            step_range,
            self._lanes,
            self._width,
        )
        if not self._rule.is_plain:
            steps.dense_steps(
                *common, self._rule, self._memory, self._coefficients, self._batch_gradient, self._dense_width
            )
        elif self._estimator.is_recursive:
            steps.lazy_recursive_steps(*common)
        else:
            steps.lazy_steps(*common)

    def restart_from_tail(self) -> None:
        # Move to the weighted average of the epoch's last iterates, and reuse the old weights' array for the next.
        self._lanes = self._lanes._replace(weights=self._lanes.tail_sum, tail_sum=self._x)
        self._lanes.tail_sum[:] = 0

    def retire(self, lanes: Sequence[int]) -> None:
        """Zero the weights and hyperparameters of these ended trials, so that their SIMD lanes stay idle.

        Otherwise a diverging trial would force the weights of all lanes to be rescaled every few steps.
        """
        self._lanes.hyperparameters[:, lanes] = self._x[:, lanes] = 0

    def objective(self) -> np.ndarray:
        # Return each trial's objective. If a snapshot comes next, compute its full gradient in the same sweep.
        loss = np.empty(len(self._width))
        if self._is_snapshot_due:
            self._loss_gradient(self._lanes.references, self._lanes.mean_gradient, loss)
            self._is_snapshot_computed = True
        else:
            sweeps.mean_loss(self._rows, self._loss, self._loss_parameter, self._x, self._block, loss, self._width)
        return self._with_penalty(loss)

    def penalty(self) -> np.ndarray:
        return self._half_l2 * self._squared_norm(self._x)

    def grad_norm_sq(self) -> np.ndarray:
        return self.objective_and_grad_norm_sq()[1]

    def objective_and_grad_norm_sq(self) -> tuple[np.ndarray, np.ndarray]:
        # Return each trial's objective and squared gradient norm, from one sweep over the data.
        gradient = aligned_zeros(self._x.shape)
        loss = np.empty(len(self._width))
        self._loss_gradient(self._spare_slopes, gradient, loss)
        return self._with_penalty(loss), self._squared_norm(gradient + self._l2 * self._x)

    def value_on(self, rows: np.ndarray | None) -> float:
        # Return the first trial's objective on these training rows, or on all for None.
        if rows is None:
            return float(self.objective()[0])
        loss = np.empty(len(self._width))
        sweeps.batch_loss(self._rows, self._loss, self._loss_parameter, self._x, rows, loss, self._width)
        return float(self._with_penalty(loss)[0])

    def gradient_on(self, rows: np.ndarray | None) -> np.ndarray:
        # Return the first trial's gradient on these training rows, or on all for None, as a flat array.
        gradient = np.zeros(self._x.shape)
        if rows is None:
            self._loss_gradient(self._spare_slopes, gradient)
        else:
            sweeps.add_batch_gradient(
                self._rows, self._loss, self._loss_parameter, self._x, rows, gradient, self._width
            )
        return self._layout.to_flat_weights((gradient + self._l2 * self._x)[: self._features])[0]

    def snapshot_grad_norm_sq(self) -> np.ndarray:
        """Return `grad_norm_sq` without a sweep over the data. It is valid only while x is still the snapshot."""
        return self._squared_norm(self._lanes.mean_gradient + self._l2 * self._x)

    def scores(self, split: Split) -> Scores:
        # Return each trial's loss and accuracy on a split. A multiclass trial's are summed over its SIMD lanes.
        loss = np.empty(len(self._width))
        accuracy = np.empty(len(self._width))
        sum_per_trial = self._layout.sum_per_trial
        sweeps.score(rows_of(split), self._loss, self._loss_parameter, self._x, loss, accuracy, self._width)
        return Scores(sum_per_trial(loss), sum_per_trial(accuracy) if self._problem.data.classes else None)

    def get_weights(self) -> np.ndarray:
        return self._layout.to_flat_weights(self._x[: self._features])

    def set_weights(self, weights: np.ndarray) -> None:
        # Set the weights from an array [trial, parameter], which makes a full gradient computed in advance stale.
        self._x[: self._features, : self._layout.used] = self._layout.from_flat_weights(weights)
        self._is_snapshot_computed = False

    @property
    def _x(self) -> np.ndarray:
        """The current weights, as [feature, lane]."""
        return self._lanes.weights

    def _loss_gradient(self, slopes: np.ndarray, gradient: np.ndarray, loss: np.ndarray = _EMPTY) -> None:
        """Sweep over all rows to fill `slopes`, the mean loss's `gradient` and, unless it is empty, the mean `loss`.

        A row's slope is the derivative of its loss by its score, so the row's gradient is the slope times the row.
        """
        common = self._rows, self._loss, self._loss_parameter, self._x
        sweeps.loss_gradient(*common, slopes, gradient, self._block, loss, self._width)

    def _with_penalty(self, loss: np.ndarray) -> np.ndarray:
        """Return each trial's objective, given each lane's mean loss.

        A lane is one position of a SIMD vector, and holds one trial, or one class of a multiclass trial.
        """
        return self._layout.sum_per_trial(loss) + self.penalty()

    def _squared_norm(self, weights: np.ndarray) -> np.ndarray:
        """Return each trial's squared norm of an array [feature, lane]."""
        norm = np.empty(len(self._width))
        sweeps.squared_norm(weights, norm, self._width)
        return self._layout.sum_per_trial(norm)

    @functools.cached_property
    def _spare_slopes(self) -> np.ndarray:
        """Scratch space for the rows' slopes, so that an evaluation does not overwrite those of the snapshot.

        A row's slope is the derivative of its loss by its score.
        """
        return self._new_row_array()

    def _new_row_array(self) -> np.ndarray:
        """Return zeros with an entry for each training row and SIMD lane, with the rows padded to whole vectors."""
        return aligned_zeros((_padded_length(len(self._rows.labels)), len(self._width)))


def _padded_length(count: int) -> int:
    """Round a count up to a multiple of the vector width with which kernels loop over a whole array."""
    return count + -count % len(sweeps.DENSE)


def _repeat_lanes(by_lane: np.ndarray, width: int) -> np.ndarray:
    """Return an aligned copy of an array [quantity, lane], with its lanes repeated until there are `width`."""
    repeated = aligned_zeros((len(by_lane), width))
    repeated[:] = by_lane[:, np.arange(width) % by_lane.shape[1]]
    return repeated
