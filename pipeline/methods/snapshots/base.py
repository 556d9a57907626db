"""What a snapshot rule provides."""

import math
from abc import ABC, abstractmethod
from collections.abc import Iterable

import numpy as np

from tasks.parts import Part


class SnapshotRule(Part, ABC):
    """The next epoch starts at a weighted sum of this one's tail, which is its last m₀ iterates."""

    reads_tail = True

    @abstractmethod
    def tails(self, length: int, epochs: int, random: np.random.Generator) -> Iterable[np.ndarray]:
        """For each epoch, the weights of its tail, oldest first. With none, the next starts where it ended."""


def tail_length(epoch_steps: int, given: int | None = None) -> int:
    """m₀: as given, or ⌈m^(2/3)⌉, which is exact at perfect cubes too."""
    length = math.floor(epoch_steps ** (2 / 3))
    if length**3 < epoch_steps**2:
        length += 1
    return min(epoch_steps, given or length)
