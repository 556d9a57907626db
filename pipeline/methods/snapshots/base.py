"""The base class of snapshot rules."""

import math
from abc import ABC, abstractmethod
from collections.abc import Iterable

import numpy as np

from tasks.parts import Part


class SnapshotRule(Part, ABC):
    """A rule for where SVRG's next epoch starts: at a weighted sum of this epoch's tail.

    The tail of an epoch is its last m₀ iterates. `Method.tail_length` sets m₀.
    """

    reads_tail = True  # whether it uses any iterate but the last

    @abstractmethod
    def tails(self, length: int, epochs: int, random: np.random.Generator) -> Iterable[np.ndarray]:
        """Return, for each of `epochs` epochs, the weights of its last `length` iterates, oldest first.

        An empty array means that the next epoch starts where this one ended.
        """


def tail_length(epoch_steps: int, configured: int | None = None) -> int:
    """Return how many of an epoch's last iterates (its tail) can go into SVRG's next snapshot.

    For an epoch of m steps, that is `configured`, or else ⌈m^(2/3)⌉, and at most m. The ceiling is taken in integers,
    so that it is exact at perfect cubes too.
    """
    length = math.floor(epoch_steps ** (2 / 3))
    if length**3 < epoch_steps**2:
        length += 1
    return min(epoch_steps, configured or length)
