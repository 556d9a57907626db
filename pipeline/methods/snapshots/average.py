"""The averaged snapshot."""

import itertools
from collections.abc import Iterable

import numpy as np

from pipeline.methods.snapshots.base import SnapshotRule


class Average(SnapshotRule):
    """A weighted mean of the epoch's last m₀ iterates (Allen-Zhu and Hazan, 2016, section 6: SVRG-2).

    `tail_weights` gives the weights.
    """

    name = "average"

    def tails(self, length: int, epochs: int, random: np.random.Generator) -> Iterable[np.ndarray]:
        # Return for each epoch the same averaging weights of its last `length` iterates.
        return itertools.repeat(tail_weights(length), epochs)


def tail_weights(length: int) -> np.ndarray:
    """Return the weights of an epoch's last `length` iterates, oldest first. They add up to 1.

    They are those of Allen-Zhu and Hazan (2016), Algorithm 2, line 10. With m₀ = `length` and βₖ = (1 + 1/m₀)^(−k),
    they are in proportion to, from the newest iterate to the oldest,

        β_{m₀−1},    10/9·β_{m₀−1},    10/9·(β_{m₀−1} + β_{m₀−2}),    ...,    10/9·(β_{m₀−1} + ... + β₁).
    """
    # Python's power is used since NumPy's rounds differently with AVX-512, and long steps amplify the difference.
    betas = np.array([(1 + 1 / length) ** -age for age in range(length - 1, -1, -1)])
    newest_first = np.concatenate([betas[:1], 10 / 9 * np.cumsum(betas[:-1])])
    return np.ascontiguousarray(newest_first[::-1] / newest_first.sum())
