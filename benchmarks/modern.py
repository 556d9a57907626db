"""Adam compiled against Adam on the autograd engine, and SAGA against scikit-learn's, on one core."""

import dataclasses
import functools
import warnings

import numpy as np
from scipy import sparse
from sklearn.linear_model import LogisticRegression
from threadpoolctl import threadpool_limits

from benchmarks.harness import L2, Bench, Table, label, seconds, versus
from pipeline.engines.jobs import Job
from pipeline.engines.linear.engine import LinearEngine
from pipeline.engines.run_loop import checkpoints
from pipeline.engines.sampling import row_smoothness
from pipeline.engines.trajectories import run
from pipeline.methods.hyperparameters import Hyperparameters
from pipeline.methods.method import Method
from tasks.problem import Problem

_TORCH_ADAM = Method(step="torch", torch_class="torch.optim.Adam")
_SAGA_EPOCHS = 20


def _per_trial_and_pass(problem: Problem, job: Job) -> float:
    return seconds(lambda: run(problem, job)) / len(job.lanes) / job.passes


def _adam(bench: Bench, work: str, problem: Problem, batch: int, lanes: int = 1, passes: int = 2) -> Table:
    """Whole trials, with the objective at every pass."""
    settings = tuple(Hyperparameters(alpha, L2, batch_size=batch) for alpha in np.geomspace(1e-3, 1e-2, lanes))
    ours = Job(Method(step="adam"), settings, 0, passes)
    theirs = dataclasses.replace(ours, method=_TORCH_ADAM, lanes=settings[:1], engine="torch")
    jobs = {"ours": ours, "the autograd engine": theirs}
    times = bench.medians({name: functools.partial(_per_trial_and_pass, problem, job) for name, job in jobs.items()})
    return versus(f"Adam at batch {batch}, per trial and pass: {work}", times)


def _saga(bench: Bench, problem: Problem) -> Table:
    """Both take the same number of steps, and evaluate nothing. Ours also fills its table first."""
    X, y = sparse.csr_matrix(problem.data.train.features), problem.data.train.labels
    job = Job(
        Method(gradient="saga"), (Hyperparameters(1 / (3 * row_smoothness(problem).max()), L2),), 0, _SAGA_EPOCHS + 1
    )
    peer = LogisticRegression(C=1 / (L2 * len(y)), solver="saga", max_iter=_SAGA_EPOCHS, tol=1e-16, fit_intercept=False)
    steps = _SAGA_EPOCHS * len(y)
    contestants = {
        "ours": lambda: seconds(lambda: list(checkpoints(LinearEngine(problem, job), problem, job))) / steps,
        "scikit-learn SAGA": lambda: seconds(lambda: peer.fit(X, y)) / steps,
    }
    return versus(f"SAGA, per step, {label(problem)}", bench.medians(contestants))


def measure(bench: Bench) -> Table:
    linear = [bench.problem(data, loss="logistic") for data in ("w8a", "a9a", "rcv1")]
    mnist = functools.partial(bench.problem, "mnist")
    with threadpool_limits(1), warnings.catch_warnings():
        warnings.simplefilter("ignore")
        return [
            *_adam(bench, "w8a, in 8 lanes", linear[0], 32, lanes=8),
            *_adam(bench, "w8a, alone", linear[0], 32),
            *_adam(bench, "the MNIST block net", mnist(model="blocks"), 100),
            *_adam(bench, "the digits' mlp", bench.problem("digits", model="mlp"), 32, passes=30),
            *_adam(bench, "MNIST's mlp", mnist(model="mlp"), 32),
            *_adam(bench, "MNIST's mlp of width 512", mnist(model="mlp", width=512), 256, passes=1),
            *(row for problem in linear for row in _saga(bench, problem)),
        ]
