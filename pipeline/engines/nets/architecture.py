"""What the shared kernels ask of a kind of net."""

from abc import ABC, abstractmethod
from typing import Any

import numpy as np

from pipeline.engines.simd import width_of
from tasks.parts import Part
from tasks.problem import Problem, Split

LINE = 64  # weights
ACROSS_LINE = width_of(LINE)


class Architecture(Part, ABC):
    """A net is a named tuple of float32 arrays, in a layout of its own.

    Among them are `points` as [x or the snapshot, line, weight], and `gradient` as [line, weight].
    """

    @abstractmethod
    def new_net(self, problem: Problem) -> tuple[Any, slice | np.ndarray]:
        """The net, and the places of the flat weights in one of its points."""

    @abstractmethod
    def inputs(self, problem: Problem, split: Split) -> Any:
        """The split as its kernels read it."""

    @abstractmethod
    def add_gradients(self, net: Any, inputs: Any, rows: np.ndarray, start: int, stop: int, points: int) -> None:
        """Add to `net.gradient` those of rows[start:stop] at x; with two points, less those at the snapshot.

        Kernels call this one.
        """

    @abstractmethod
    def evaluate(self, net: Any, inputs: Any, rows: np.ndarray, classify: bool) -> tuple[float, int]:
        """The summed loss of `rows` at x and, with `classify`, how many of them get the right class."""
