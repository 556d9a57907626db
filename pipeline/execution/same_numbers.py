"""The check that a worker computes what its parent would, although the parent may hold state that it lacks.

A program that calls the Python API may have set global variables that its code reads. A worker imports that code anew,
and so does not see them.
"""

import dataclasses
from collections.abc import Callable

import numpy as np

from pipeline.engines.devices import is_accelerator
from pipeline.engines.jobs import Job, Trajectory
from tasks.problem import Problem

RunJob = Callable[[Job], list[Trajectory]]

_STEPS = 4  # of the check run
_REPEATS = 3  # in each process, to measure the noise if the first two runs differ
_NOISE_FACTOR = 3  # a difference of up to this many times the spread within one process is noise
# cuDNN may choose other algorithms in each process, and TF32 keeps only three digits.
_ACCELERATOR_ROUNDING = 1e-3


def gives_same_numbers(problem: Problem, job: Job, run_in_worker: RunJob, run_here: RunJob) -> bool:
    """Run a job's first steps in a worker and in this process, and return whether the objectives agree.

    Code that repeats exactly on the CPU must agree to the last bit. Otherwise, a difference counts only if it is well
    beyond the code's own noise, and on an accelerator also beyond rounding.
    """
    check_job = _first_steps(problem, job)
    theirs = [_objectives(run_in_worker(check_job))]
    ours = [_objectives(run_here(check_job))]
    if theirs == ours:
        return True
    for _ in range(_REPEATS):
        theirs.append(_objectives(run_in_worker(check_job)))
        ours.append(_objectives(run_here(check_job)))
    if len({len(objectives) for objectives in theirs + ours}) > 1:  # some runs failed or diverged, and others did not
        return False
    rounding = _ACCELERATOR_ROUNDING if is_accelerator(job.device) else 0.0
    return _is_within_noise(np.array(theirs), np.array(ours), rounding)


def _is_within_noise(theirs: np.ndarray, ours: np.ndarray, rounding: float) -> bool:
    """Return whether two sets of curves, each of the shape [repeat, point], are close at every point."""
    gap = np.abs(theirs[:, np.newaxis] - ours).min(axis=(0, 1))
    spread = np.maximum(np.ptp(theirs, axis=0), np.ptp(ours, axis=0))
    return bool(np.all(gap <= _NOISE_FACTOR * spread + rounding * np.abs(ours).max(axis=0)))


def _first_steps(problem: Problem, job: Job) -> Job:
    """Return a job that stops after the first few steps of this one, and leaves no files."""
    all_evaluations = job.budget(problem).evaluations
    checked_evaluations = min(all_evaluations, _STEPS * job.lanes[0].batch_size)
    # Keep the full budget, so that the steps are the same as in the real job. `marks` are the counts of gradient
    # evaluations at which the objective is measured, and `stopped_at(1)` ends the run at the second of them.
    return dataclasses.replace(
        job,
        marks=(0, checked_evaluations, all_evaluations),
        detailed=False,
        files=(),
        validation_curves=False,
        pruning_metric="objective",
    ).stopped_at(1)


def _objectives(trajectories: list[Trajectory]) -> list[float]:
    """Return the objectives of all trials at all points as one list, which `==` compares exactly."""
    return [value for trajectory in trajectories for value in trajectory.curves["objective"].tolist()]
