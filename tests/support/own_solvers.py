"""Solvers as users write them, rightly and wrongly."""

import numpy as np
from scipy.optimize import minimize


def sgd(oracle, x, alpha, batch_size):
    while True:
        x -= alpha * oracle.gradient(x, oracle.sample(batch_size))  # in place, as many do
        yield x


def by_callback(oracle, x):
    minimize(oracle.value, x, jac=oracle.gradient, method="CG", callback=oracle.report)


def two_steps(oracle, x):
    x = x - oracle.gradient(x)
    return x - oracle.gradient(x)


def careless(oracle, x):
    """It draws from NumPy's global generator, and swallows errors."""
    while True:
        try:
            x = x - 0.1 * oracle.gradient(x, np.random.randint(oracle.rows, size=5))
        except Exception:
            continue
        yield x


def overflowing(oracle, x):
    while True:
        x = x - 1e200 * np.asarray_chkfinite(oracle.gradient(x, [1]))


def wrong(oracle, x, how):
    while how == "idle":
        yield x
    yield {
        "shape": lambda: x[1:],
        "nothing": lambda: None,
        "rows": lambda: oracle.gradient(x, [oracle.rows]),
        "mask": lambda: oracle.gradient(x, np.ones(oracle.rows, bool)),
        "bug": lambda: x.no_such_thing,
    }[how]()
