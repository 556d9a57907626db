"""What AdaGrad's dense steps cost on sparse data, against SGD's lazy ones, on one core."""

import functools

from benchmarks.harness import L2, Bench, Table, label, seconds, versus
from pipeline.engines.jobs import Job
from pipeline.engines.trajectories import run
from pipeline.methods.hyperparameters import Hyperparameters
from pipeline.methods.method import Method
from tasks.problem import Problem

_METHODS = {"ours": Method(), "AdaGrad": Method(step="adagrad")}
_PASSES = 6


def _against_sgd(bench: Bench, problem: Problem, batch: int, lanes: int) -> Table:
    """Whole trials, with the objective at every pass."""
    settings = (Hyperparameters(0.1, L2, batch_size=batch),) * lanes
    trials = {
        name: functools.partial(seconds, functools.partial(run, problem, Job(method, settings, 0, _PASSES)))
        for name, method in _METHODS.items()
    }
    return versus(f"SGD at batch {batch}, {lanes} side by side, {label(problem)}", bench.medians(trials))


def measure(bench: Bench) -> Table:
    problems = {1: bench.problem("w8a"), 16: bench.problem("rcv1")}
    return [row for batch in problems for lanes in (1, 8) for row in _against_sgd(bench, problems[batch], batch, lanes)]
