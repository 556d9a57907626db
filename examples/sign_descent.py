"""A solver in plain NumPy. examples/optimizer/sign_descent.yaml names it, and it needs no torch."""

from collections.abc import Iterator
from typing import Any

import numpy as np


def solve(oracle: Any, x: np.ndarray, alpha: float, batch_size: int) -> Iterator[np.ndarray]:
    """Yield the iterates of signSGD (Bernstein and others, 2018), from the start `x`.

    The oracle draws the batches and computes their gradients. It also counts them, and ends the loop at the budget.
    """
    while True:
        x = x - alpha * np.sign(oracle.gradient(x, oracle.sample(batch_size)))
        yield x
