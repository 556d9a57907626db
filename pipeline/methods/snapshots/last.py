"""The last iterate as the snapshot."""

import itertools
from collections.abc import Iterable

import numpy as np

from pipeline.methods.snapshots.base import SnapshotRule


class Last(SnapshotRule):
    """The last iterate: an epoch starts where the one before ended (Allen-Zhu and Hazan, 2016, Algorithm 1)."""

    name = "last"
    reads_tail = False

    def tails(self, length: int, epochs: int, random: np.random.Generator) -> Iterable[np.ndarray]:
        # Return an empty array of averaging weights for each epoch, so that the next starts where it ended.
        return itertools.repeat(np.empty(0), epochs)
