"""What a way of sampling provides, and what it gets."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Protocol

import numpy as np

from tasks.parts import Part

Draw = Callable[[int, int], np.ndarray]  # from a number of steps and a batch size to their rows, one after another


class Rows(Protocol):
    """The training rows, and what can be drawn from them with the run's seed."""

    count: int

    def uniformly(self, size: int) -> np.ndarray: ...

    def by_smoothness(self, size: int) -> np.ndarray: ...

    def shuffled(self) -> np.ndarray:
        """All of them, in a new order."""


class Sampling(Part, ABC):
    description: str  # for reports
    replaces = True  # whether a batch can hold a row twice
    follows_smoothness = False  # then each row's gradient is reweighted, which only a linear task can do

    @abstractmethod
    def start(self, rows: Rows) -> Draw:
        """What it draws must not depend on how many steps are asked for at a time."""
