"""What the epoch loop asks of an engine."""

from typing import Protocol

import numpy as np

from tasks.problem import Split

# AdaGrad divides by √(sum of squares) + this, as torch.optim.Adagrad does.
ADAGRAD_EPSILON = 1e-10


class Engine(Protocol):
    """Holds the current point x of every lane of one job. Arrays that come back have one entry per lane.

    An engine is built as `Engine(problem, job)` and used by one thread, while other engines run in other
    threads. A lane's numbers depend on nothing but the problem, the job's seed and the lane's settings.
    The objective and all gradients include λ/2‖x‖².
    """

    def snapshot(self) -> None:
        """Make x the snapshot and compute its full gradient."""

    def step(self, batches: np.ndarray, first_step: int, tail: np.ndarray | None) -> None:
        """Take one step for each row of `batches`, an int64 array [step, sample] of training rows.

        Steps are numbered from `first_step`, across epochs; polynomial step k is α(1 + k·b/n)^(−β).
        After a snapshot, steps use the variance-reduced estimate. With no samples in a batch that is the
        snapshot's full gradient, which is how gradient descent runs.
        With `tail`, the iterate after step i is added to a running sum with the weight `tail[i]`.
        """

    def restart_from_tail(self) -> None:
        """Move x to the running sum, whose weights add up to 1, and clear the sum."""

    def objective(self) -> np.ndarray: ...

    def grad_norm_sq(self) -> np.ndarray:
        """‖∇f(x)‖². Like the other measurements, it changes nothing that later steps depend on."""

    def accuracy(self, split: Split) -> np.ndarray: ...

    def get_weights(self) -> np.ndarray:
        """A copy of x as [lane, parameter]."""

    def set_weights(self, weights: np.ndarray) -> None: ...

    def clock(self) -> float:
        """Seconds from an arbitrary start, on the clock that measures this engine's own work best."""
