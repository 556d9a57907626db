"""The last iterates of an epoch, from which Algorithm 2 makes the next snapshot."""

import math

import numpy as np


def default_tail_length(epoch_steps: int) -> int:
    """m₀ = ⌈m^(2/3)⌉, exact at perfect cubes too."""
    length = math.floor(epoch_steps ** (2 / 3))
    return length if length**3 >= epoch_steps**2 else length + 1


def tail_weights(length: int) -> np.ndarray:
    """The weights of Algorithm 2, line 10, oldest iterate first. They add up to 1."""
    betas = (1 + 1 / length) ** -np.arange(length - 1, -1, -1.0)
    newest_first = np.concatenate([betas[:1], 10 / 9 * np.cumsum(betas[:-1])])
    return np.ascontiguousarray(newest_first[::-1] / newest_first.sum())
