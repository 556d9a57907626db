"""A drawn iterate as the snapshot."""

from collections.abc import Iterable

import numpy as np

from pipeline.methods.snapshots.average import tail_weights
from pipeline.methods.snapshots.base import SnapshotRule


class Sample(SnapshotRule):
    """One of the epoch's last m₀ iterates, drawn at random (Allen-Zhu and Hazan, 2016, Algorithm 2).

    `tail_weights` gives the probabilities.
    """

    name = "sample"

    def tails(self, length: int, epochs: int, random: np.random.Generator) -> Iterable[np.ndarray]:
        # Return for each epoch a one-hot array, which picks one of its last `length` iterates at random.
        chosen = random.choice(length, epochs, p=tail_weights(length))
        return (np.eye(1, length, position)[0] for position in chosen)
