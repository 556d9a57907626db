"""SVRG-2 with settings that need no tuning, run until the gradient is small."""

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
_LEAST_STEPS = 2000  # in an epoch: on a small data set, shorter ones would be all overhead


@dataclass(frozen=True, eq=False)
class Solution:
    weights: np.ndarray
    epochs: int
    converged: bool


def solve(problem: Problem, l2: float, start: np.ndarray, epochs: int, tol: float, seed: int) -> Solution:
    """Stop once ‖∇f‖ ≤ tol. An epoch that raises the objective is undone, and the step is halved."""
    alpha = _first_step(problem, l2)
    length = max(1, -(-_LEAST_STEPS // problem.rows))
    best = start
    lowest = np.inf
    done = 0
    while done < epochs:
        lane = Hyperparameters(alpha, l2, epoch_length=length)
        job = Job(_METHOD, (lane,), seed + done, (epochs - done) * (1 + length) + 1)
        engine = LinearEngine(problem, job)
        engine.set_weights(best[np.newaxis])
        for passes, _ in enumerate(checkpoints(engine, problem, job)):
            if passes % (1 + length) != 1:  # not just after a snapshot
                continue
            if passes > 1:
                done += 1
            objective = engine.objective()[0]
            if not objective <= lowest * (1 + 1e-12):
                break
            best = engine.get_weights()[0]
            lowest = objective
            if done < epochs and engine.snapshot_grad_norm_sq()[0] <= tol**2:
                return Solution(best, done, True)
        else:
            break
        if not np.isfinite(lowest):
            raise ValueError("the features are too large to square; scale them")
        alpha /= 2
    return Solution(best, done, False)


def _first_step(problem: Problem, l2: float) -> float:
    """In units of 1/L, the best step grows slowly with the condition number per row, L/(nλ)."""
    smoothness = float(row_smoothness(problem).mean()) + l2 or 1.0
    longest = problem.loss.longest_step
    share = 0.7 * (smoothness / (problem.rows * l2)) ** (1 / 3) if l2 else longest
    return min(max(share, 0.25), longest) / smoothness
