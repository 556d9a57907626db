"""The averaged snapshot."""

import itertools
from collections.abc import Iterable

import numpy as np

from pipeline.methods.snapshots.base import SnapshotRule


class Average(SnapshotRule):
    """The mean of the tail under the weights of line 10 (Allen-Zhu and Hazan, 2016, section 6: SVRG-2)."""

    name = "average"

    def tails(self, length: int, epochs: int, random: np.random.Generator) -> Iterable[np.ndarray]:
        return itertools.repeat(tail_weights(length), epochs)


def tail_weights(length: int) -> np.ndarray:
    """The weights of Algorithm 2, line 10, oldest iterate first. They add up to 1."""
    # NumPy's power of an array is rounded otherwise with AVX-512, and long steps amplify that.
    betas = np.array([(1 + 1 / length) ** -age for age in range(length - 1, -1, -1)])
    newest_first = np.concatenate([betas[:1], 10 / 9 * np.cumsum(betas[:-1])])
    return np.ascontiguousarray(newest_first[::-1] / newest_first.sum())
