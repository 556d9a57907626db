"""The state of a bundle of linear trials, and the calls into the kernels."""

import time

import numpy as np

from pipeline.optim import sampling
from pipeline.optim.linear import kernels
from pipeline.optim.linear.functions import LOSS_CODES
from pipeline.optim.linear.rows import rows_of
from pipeline.optim.method import Job
from pipeline.optim.simd import aligned_zeros, width_of
from tasks.problem import Problem, Split

_WIDTHS = (1, 8, 16, 32)  # each is compiled on first use
_MOST_BYTES = 1 << 28  # of state per bundle
_NONE = np.empty(0)


def most_lanes(problem: Problem) -> int:
    rows, features = problem.data.train.features.shape
    bytes_per_lane = 8 * (rows + 5 * features)
    return max(width for width in _WIDTHS if width == 1 or width * bytes_per_lane <= _MOST_BYTES)


class LinearEngine:
    def __init__(self, problem: Problem, job: Job) -> None:
        self._used = len(job.lanes)
        lanes = min(width for width in _WIDTHS if width >= self._used)
        self._width = width_of(lanes)
        self._rows = rows_of(problem.data.train)
        self._loss = (LOSS_CODES[problem.spec.loss], float(problem.spec.smoothing))
        self._importance = sampling.importance(problem) if job.method.sampling == "smoothness" else _NONE
        self._adagrad = job.method.step == "adagrad"

        # Spare lanes have α = 0 and stay at the origin.
        self._settings = aligned_zeros((3, lanes))
        self._settings[:, : self._used] = np.transpose([(s.alpha, s.beta, s.l2) for s in job.lanes])
        self._features = problem.data.train.features.shape[1]
        shape = (_padded(self._features), lanes)
        self._x, self._full_gradient, self._tail_sum = (aligned_zeros(shape) for _ in range(3))
        self._block = aligned_zeros((kernels.SUM_BLOCK, lanes))
        self._slopes = aligned_zeros((0, lanes))  # empty until the first snapshot
        if self._adagrad:
            self._squares, self._estimate = aligned_zeros(shape), aligned_zeros(shape)
            self._settings_dense = np.tile(self._settings, max(1, len(kernels.DENSE) // lanes))
        else:
            self._scratch = aligned_zeros((job.lanes[0].batch_size, lanes))

    def snapshot(self) -> None:
        if not len(self._slopes):
            self._slopes = self._per_row()
        kernels.loss_gradient(self._rows, self._loss, self._x, self._slopes, self._full_gradient, self._width)

    def step(self, batches: np.ndarray, first_step: int, tail: np.ndarray | None) -> None:
        data = (self._rows, self._loss, self._importance, batches.ravel())
        state = (self._x, self._slopes, self._full_gradient, _NONE if tail is None else tail, self._tail_sum)
        if self._adagrad:
            sums = (self._squares, self._estimate)
            kernels.adagrad_steps(*data, len(batches), self._settings_dense, *state, *sums, self._width)
        else:
            steps = (first_step, len(batches))
            kernels.polynomial_steps(*data, steps, self._settings, *state, self._scratch, self._width)

    def restart_from_tail(self) -> None:
        self._x, self._tail_sum = self._tail_sum, self._x
        self._tail_sum[:] = 0

    def retire(self, lanes: list[int]) -> None:
        """Make lanes that have ended spare ones. A diverging one would force a dense rescaling every few steps."""
        self._settings[:, lanes] = self._x[:, lanes] = 0

    def objective(self) -> np.ndarray:
        loss = np.empty(len(self._width))
        kernels.mean_loss(self._rows, self._loss, self._x, self._block, loss, self._width)
        return loss[: self._used] + self._settings[kernels.L2, : self._used] / 2 * self._squared_norm(self._x)

    def grad_norm_sq(self) -> np.ndarray:
        gradient = aligned_zeros(self._x.shape)
        kernels.loss_gradient(self._rows, self._loss, self._x, self._per_row(), gradient, self._width)
        return self._squared_norm(gradient + self._settings[kernels.L2] * self._x)

    def snapshot_grad_norm_sq(self) -> np.ndarray:
        """`grad_norm_sq` for free, while x is still the snapshot."""
        return self._squared_norm(self._full_gradient + self._settings[kernels.L2] * self._x)

    def accuracy(self, split: Split) -> np.ndarray:
        share = np.empty(len(self._width))
        kernels.accuracy(rows_of(split), self._x, share, self._width)
        return share[: self._used]

    def get_weights(self) -> np.ndarray:
        return self._x[: self._features, : self._used].T.copy()

    def set_weights(self, weights: np.ndarray) -> None:
        self._x[: self._features, : self._used] = weights.T

    def clock(self) -> float:
        return time.thread_time()

    def _squared_norm(self, weights: np.ndarray) -> np.ndarray:
        norm = np.empty(len(self._width))
        kernels.squared_norm(weights, norm, self._width)
        return norm[: self._used]

    def _per_row(self) -> np.ndarray:
        return aligned_zeros((_padded(len(self._rows.labels)), len(self._width)))


def _padded(count: int) -> int:
    return count + -count % len(kernels.DENSE)
