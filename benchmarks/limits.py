"""Each inner loop beside the simplest loop that moves the same bytes or does the same arithmetic."""

from collections.abc import Callable

import numpy as np
from threadpoolctl import threadpool_limits

from benchmarks.harness import L2, Bench, Table, duration, seconds
from pipeline.engines.jobs import Job
from pipeline.engines.simd import aligned_zeros, kernel, vectors, width_of
from pipeline.engines.trajectories import new_engine
from pipeline.methods.hyperparameters import Hyperparameters
from pipeline.methods.method import Method
from tasks.arithmetic import fma
from tasks.models.nets import UNITS
from tasks.problem import Problem


@kernel
def _read_then_update(weights: np.ndarray, rounds: int, out: np.ndarray, width: tuple[int, ...]) -> None:
    """What a step does to each weight that it touches, in order and with no rows, losses or branches."""
    x, total = vectors(weights, width), vectors(out, width)[0]
    for _ in range(rounds):
        for feature in range(len(weights)):
            total += x[feature]
        for feature in range(len(weights)):
            x[feature] = fma(x[feature], 0.5, 1.0)
    vectors(out, width)[0] = total


def _steps(problem: Problem, lanes: int, batch_size: int, gradient: str = "minibatch") -> Callable[[], object]:
    job = Job(Method(gradient=gradient), (Hyperparameters(1e-3, L2, 0, batch_size),) * lanes, 0, 1)
    engine = new_engine(problem, job)
    if gradient != "minibatch":
        engine.snapshot()
    batches = np.random.default_rng(0).integers(problem.rows, size=(problem.rows // batch_size, batch_size))
    return lambda: engine.step(batches, problem.rows, None)


def measure(bench: Bench) -> Table:
    web, adult, dense = bench.problem("w8a"), bench.problem("a9a"), bench.problem("mnist", positive="1")
    net, pixels = bench.problem("mnist", model="blocks"), dense.data.train.features
    weights, rounds = aligned_zeros((300, 32)), web.data.train.features.nnz // 300
    objective = new_engine(dense, Job(Method(), (Hyperparameters(1, L2),), 0, 1)).objective
    # Per sample: 25 inputs to each unit, forward at two points and back once; 10 outputs, three products at two.
    side = round((net.rows * UNITS * (3 * 25 + 6 * 10)) ** (1 / 3))
    square = np.ones((side, side), np.float32)
    cases: dict[tuple[str, str], tuple[Callable[[], object], Callable[[], object]]] = {
        ("SGD pass in 32 lanes, w8a", "reading and updating as many weights, in order"): (
            _steps(web, 32, 1),
            lambda: _read_then_update(weights, rounds, np.zeros(32), width_of(32)),
        ),
        ("SVRG steps of one trial, a9a", "the same steps at batch 64, where none waits for the last"): (
            _steps(adult, 1, 1, "variance_reduced"),
            _steps(adult, 1, 64, "variance_reduced"),
        ),
        ("objective of one trial, mnist1", "reading the rows from memory"): (
            objective,
            lambda: (pixels.data.max(), pixels.indices.max()),
        ),
        ("SVRG steps, MNIST net, batch 100", "as many multiply-adds in one BLAS product"): (
            _steps(net, 1, 100, "variance_reduced"),
            lambda: square @ square,
        ),
    }
    table = []
    with threadpool_limits(1):
        for (loop, limit), (ours, plain) in cases.items():
            times = bench.medians({"ours": lambda: seconds(ours), "limit": lambda: seconds(plain)})  # noqa: B023
            row = {
                "loop": loop,
                "limit": limit,
                "ours": duration(times["ours"]),
                "at the limit": duration(times["limit"]),
            }
            table.append(row | {"share of the limit": f"{times['limit'] / times['ours']:.0%}"})
    return table
