"""The linear engine against scikit-learn, cyanure and Snap ML: logistic loss, λ = 1e-4, no intercept, one core."""

import functools
import warnings
from collections.abc import Callable
from typing import Any

import numpy as np
import snapml
from cyanure.estimators import Classifier
from scipy import optimize, sparse
from scipy.special import expit
from sklearn.linear_model import LogisticRegression, SGDClassifier
from threadpoolctl import threadpool_limits

from benchmarks.harness import L2, Bench, Table, label, seconds, versus
from pipeline import SVRGClassifier
from pipeline.engines.jobs import Job
from pipeline.engines.linear.engine import LinearEngine
from pipeline.engines.run_loop import checkpoints
from pipeline.engines.sampling import row_smoothness
from pipeline.methods.hyperparameters import Hyperparameters
from pipeline.methods.method import Method
from tasks.problem import Problem

GAP = 1e-8
_DATA = ("w8a", "a9a", "rcv1")
_EPOCHS = 20
_MOST_ITERATIONS = 1024


def _arrays(problem: Problem) -> tuple[Any, np.ndarray]:
    return sparse.csr_matrix(problem.data.train.features), problem.data.train.labels


def _cyanure(solver: str, iterations: int, check_every: int = 10**6) -> Any:
    """By default it never stops to compute its duality gap."""
    return Classifier(
        loss="logistic",
        lambda_1=L2,
        solver=solver,
        max_iter=iterations,
        duality_gap_interval=min(check_every, iterations),
        tol=1e-16,
        fit_intercept=False,
        n_threads=1,
        verbose=False,
        safe=False,
    )


def _scikit(solver: str, rows: int, iterations: int) -> Any:
    return LogisticRegression(
        C=1 / (L2 * rows), solver=solver, max_iter=iterations, tol=1e-16, fit_intercept=False, random_state=0
    )


def _snap(rows: int, is_dual: bool, iterations: int) -> Any:
    """It sums the loss over the rows."""
    return snapml.LogisticRegression(
        regularizer=L2 * rows, dual=is_dual, max_iter=iterations, tol=1e-16, fit_intercept=False, n_jobs=1
    )


def _drive(problem: Problem, job: Job) -> float:
    """Seconds for a run with its sampling and snapshots. Like the peers, it evaluates nothing on the way."""
    return seconds(lambda: list(checkpoints(LinearEngine(problem, job), problem, job)))


def _per_sample(bench: Bench, problem: Problem) -> Table:
    """An epoch is a snapshot and n steps, as in cyanure. Its time is divided by n."""
    (X, y), samples = _arrays(problem), _EPOCHS * problem.rows
    lane = Hyperparameters(0.25 / row_smoothness(problem).max(), L2, epoch_length=1)
    job = Job(Method(gradient="variance_reduced", snapshot="average"), (lane,), 0, 2 * _EPOCHS)
    contestants = {
        "ours": lambda: _drive(problem, job) / samples,
        "cyanure SVRG": lambda: seconds(lambda: _cyanure("svrg", _EPOCHS).fit(X, y)) / samples,
        "scikit-learn SAGA": lambda: seconds(lambda: _scikit("saga", len(y), _EPOCHS).fit(X, y)) / samples,
    }
    return versus(f"one SVRG run, per sample, {label(problem)}", bench.medians(contestants))


def _to_optimum(bench: Bench, problem: Problem) -> Table:
    """Each peer is told the fewest iterations that get within GAP. Ours has to find out when to stop."""
    X, y = _arrays(problem)

    def objective(x: np.ndarray) -> tuple[float, np.ndarray]:
        margins = y * (X @ x)
        value = np.logaddexp(0, -margins).mean() + L2 / 2 * x @ x
        return value, X.T @ (-y * expit(-margins)) / len(y) + L2 * x

    options = {"ftol": 0, "gtol": 1e-10, "maxiter": 5000}
    lowest = optimize.minimize(objective, np.zeros(X.shape[1]), jac=True, method="L-BFGS-B", options=options).fun

    def arrives(model: Any) -> bool:
        return objective(np.ravel(model.fit(X, y).coef_))[0] - lowest <= GAP

    def timed(make: Callable[[], Any]) -> Callable[[], float]:
        return lambda: seconds(lambda: make().fit(X, y))

    # This tolerance is the loosest that guarantees the gap.
    ours = functools.partial(
        SVRGClassifier, "logistic", l2=L2, fit_intercept=False, scale=False, tol=(2 * L2 * GAP) ** 0.5
    )
    if not arrives(ours()):
        raise RuntimeError(f"SVRGClassifier stopped short of the optimum on {label(problem)}")
    peers: dict[str, Callable[[int], Any]] = {
        "cyanure SVRG": functools.partial(_cyanure, "svrg"),
        "scikit-learn SAGA": functools.partial(_scikit, "saga", len(y)),
        "liblinear": functools.partial(_scikit, "liblinear", len(y)),
        "liblinear, dual": lambda count: _scikit("liblinear", len(y), count).set_params(dual=True),
        "L-BFGS": functools.partial(_scikit, "lbfgs", len(y)),
        "cyanure's default": functools.partial(_cyanure, "auto"),
        "Snap ML": functools.partial(_snap, len(y), False),
        "Snap ML, dual": functools.partial(_snap, len(y), True),
    }
    contestants = {"ours": timed(ours)}
    for name, make in peers.items():
        if count := _fewest(lambda count, make=make: arrives(make(count))):  # type: ignore[misc]
            contestants[name] = timed(functools.partial(make, count))
        else:
            print(f"{name} is not within {GAP} on {label(problem)} after {_MOST_ITERATIONS} iterations")
    return versus(f"to within 1e-8, {label(problem)}", bench.medians(contestants))


def _fewest(enough: Callable[[int], bool]) -> int | None:
    high = 8
    while not enough(high):
        if (high := 2 * high) > _MOST_ITERATIONS:
            return None
    low = high // 2 if high > 8 else 0
    while high - low > 1:
        middle = (low + high) // 2
        low, high = (low, middle) if enough(middle) else (middle, high)
    return high


def _lanes(bench: Bench, problem: Problem) -> Table:
    (X, y), lanes = _arrays(problem), LinearEngine.most_lanes(problem)
    job = Job(Method(), tuple(Hyperparameters(a, L2, 0.5) for a in np.geomspace(1e-3, 1, lanes)), 0, _EPOCHS)
    peer = SGDClassifier(
        "log_loss",
        alpha=L2,
        fit_intercept=False,
        max_iter=_EPOCHS,
        tol=None,
        learning_rate="constant",
        eta0=0.03,
    )
    contestants = {
        "ours": lambda: _drive(problem, job) / lanes / _EPOCHS,
        "SGDClassifier": lambda: seconds(lambda: peer.fit(X, y)) / _EPOCHS,
    }
    return versus(f"SGD in {lanes} lanes, per trial and pass, {label(problem)}", bench.medians(contestants))


def measure(bench: Bench) -> Table:
    problems = [bench.problem(data, loss="logistic") for data in _DATA]
    dense = bench.problem("mnist", positive="1", loss="logistic")
    with threadpool_limits(1), warnings.catch_warnings():
        warnings.simplefilter("ignore")
        return [
            *(row for problem in [*problems, dense] for row in _per_sample(bench, problem)),
            *(row for problem in problems for row in _to_optimum(bench, problem)),
            *_lanes(bench, problems[0]),
        ]
