"""The solver of `SVRGClassifier`: SVRG-2 with hyperparameters that need no tuning, run until the gradient is small."""

from dataclasses import dataclass

import numpy as np

from pipeline.engines.jobs import Job
from pipeline.engines.linear.engine import LinearEngine
from pipeline.engines.run_loop import checkpoints
from pipeline.engines.sampling import row_smoothness
from pipeline.methods.hyperparameters import Hyperparameters
from pipeline.methods.method import Method
from tasks.problem import Problem

_METHOD = Method(gradient="variance_reduced", snapshot="average", sampling="smoothness")
_MIN_EPOCH_STEPS = 2000  # on a small data set, shorter epochs would be all overhead


@dataclass(frozen=True, eq=False)
class Solution:
    """The result of `solve`."""

    weights: np.ndarray  # the best that were found, as a flat array
    epochs: int  # the number that were run
    converged: bool  # whether the gradient's norm reached the tolerance


def solve(problem: Problem, l2: float, start: np.ndarray, epochs: int, tol: float, seed: int) -> Solution:
    """Minimize the objective from the weights `start`, until ‖∇f‖ ≤ tol or `epochs` epochs have run.

    An epoch that raises the objective is undone, and the run restarts with half the step length.
    """
    alpha = _initial_step_length(problem, l2)
    # On a small data set, an epoch is several passes long, as a shorter one would be mostly overhead.
    epoch_length = max(1, -(-_MIN_EPOCH_STEPS // problem.rows))
    best_weights = start
    best_objective = np.inf
    epochs_done = 0
    while epochs_done < epochs:
        lane = Hyperparameters(alpha, l2, epoch_length=epoch_length)
        # An epoch costs one pass for its snapshot, and `epoch_length` for its steps. A last snapshot ends the run.
        budget = (epochs - epochs_done) * (1 + epoch_length) + 1
        job = Job(method=_METHOD, lanes=(lane,), seed=seed + epochs_done, passes=budget)
        engine = LinearEngine(problem, job)
        engine.set_weights(best_weights[np.newaxis])
        # `checkpoints` trains the engine, and pauses at the start and after each pass.
        for passes, _ in enumerate(checkpoints(engine, problem, job)):
            if passes % (1 + epoch_length) != 1:  # not just after a snapshot
                continue
            if passes > 1:
                epochs_done += 1
            objective = engine.objective()[0]
            if not objective <= best_objective * (1 + 1e-12):
                break
            best_weights = engine.get_weights()[0]
            best_objective = objective
            if epochs_done < epochs and engine.snapshot_grad_norm_sq()[0] <= tol**2:
                return Solution(best_weights, epochs_done, converged=True)
        else:
            break  # all epochs have run, and none raised the objective
        if not np.isfinite(best_objective):
            raise ValueError("the features are too large to square; scale them")
        alpha /= 2
    return Solution(best_weights, epochs_done, converged=False)


def _initial_step_length(problem: Problem, l2: float) -> float:
    """Return the step length to try first, from the rows' mean smoothness L.

    In units of 1/L, the best step length grows slowly with the condition number per row, L/(nλ).

    Here n is the number of rows and λ is `l2`. The result is kept between 0.25/L and the loss's `longest_step`/L.
    """
    smoothness = float(row_smoothness(problem).mean()) + l2 or 1.0
    longest = problem.loss.longest_step
    share = 0.7 * (smoothness / (problem.rows * l2)) ** (1 / 3) if l2 else longest
    return min(max(share, 0.25), longest) / smoothness
