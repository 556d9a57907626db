"""A solver in plain NumPy. It competes from examples/optimizer/sign_descent.yaml, and needs no torch."""

from collections.abc import Iterator
from typing import Any

import numpy as np


def solve(oracle: Any, x: np.ndarray, alpha: float, batch_size: int) -> Iterator[np.ndarray]:
    """signSGD (Bernstein and others, 2018). The oracle counts the gradients, and ends the loop at the budget."""
    while True:
        x = x - alpha * np.sign(oracle.gradient(x, oracle.sample(batch_size)))
        yield x
