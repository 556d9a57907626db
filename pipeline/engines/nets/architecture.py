"""The interface between the net engine's shared kernels and one kind of net."""

from abc import ABC, abstractmethod
from typing import Any

import numpy as np

from pipeline.engines.simd import width_of
from tasks.parts import Part
from tasks.problem import Problem, Split

LINE = 64  # weights are stored and updated in lines of this many, each of which is one vector
ACROSS_LINE = width_of(LINE)


class Architecture(Part, ABC):
    """The memory layout of one kind of net, and its forward and backward passes.

    A net is a named tuple of float32 arrays, in a layout that the architecture chooses. Two of them are required:
    `points`, as [point, line, weight], and `gradient`, as [line, weight]. Point 0 is the current weights x, and point 1
    is the snapshot.
    """

    @abstractmethod
    def new_net(self, problem: Problem) -> tuple[Any, slice | np.ndarray]:
        """Return a net's arrays filled with zeros, and where the model's weights lie in them.

        The arrays are padded. The second result indexes the flattened `points[0]`, and gives the model's flat weights.
        """

    @abstractmethod
    def inputs(self, problem: Problem, split: Split) -> Any:
        """Return a split of the data in the form that this architecture's kernels read."""

    @abstractmethod
    def add_gradients(self, net: Any, inputs: Any, rows: np.ndarray, start: int, stop: int, points: int) -> None:
        """Add the summed gradients of rows[start:stop] at x to `net.gradient`.

        `points` is the number of weight vectors at which gradients are taken. If it is 2, the rows' gradients at SVRG's
        snapshot are subtracted. Compiled kernels call this method, so Numba must be able to compile it.
        """

    @abstractmethod
    def evaluate(self, net: Any, inputs: Any, rows: np.ndarray, classify: bool) -> tuple[float, int]:
        """Return the summed loss of `rows` at x, and if `classify` is set, how many are classified correctly."""
