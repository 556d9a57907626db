"""The base class of the ways of sampling, and the source of row numbers that they draw from."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Protocol

import numpy as np

from tasks.parts import Part

# `draw(steps, batch_size)` returns the row numbers of that many batches, one batch after another in a flat array.
Draw = Callable[[int, int], np.ndarray]


class RowSource(Protocol):
    """A source of training row numbers, seeded by the run."""

    count: int  # n

    def uniformly(self, size: int) -> np.ndarray:
        """Return `size` row numbers, drawn uniformly with replacement."""

    def by_smoothness(self, size: int) -> np.ndarray:
        """Return `size` row numbers, drawn with replacement in proportion to each row's smoothness Lᵢ."""

    def shuffled(self) -> np.ndarray:
        """Return all row numbers in a new random order."""


class Sampling(Part, ABC):
    """A way to choose the rows of each batch."""

    description: str  # for reports
    replaces = True  # whether a batch can hold a row twice
    follows_smoothness = False  # then each row's gradient is reweighted, which only a linear task can do

    @abstractmethod
    def start(self, rows: RowSource) -> Draw:
        """Return the function that draws the batches of one run.

        What it draws must not depend on how many steps are asked for at a time.
        """
