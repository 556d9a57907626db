"""The base class of solvers, and the oracle that gives them values and gradients."""

from abc import ABC, abstractmethod
from collections.abc import Mapping
from typing import Any, ClassVar, Protocol

import numpy as np

from pipeline.methods.hyperparameters import Option
from tasks.parts import Part


class Oracle(Protocol):
    """A task's objective, λ included, on flat float64 weights.

    A call costs one evaluation for each of `rows`, or n without them. The first call that the budget cannot pay
    for ends the run, so a solver needs no rule for stopping.
    """

    rows: int  # n
    random: np.random.Generator  # seeded by the run

    def sample(self, size: int) -> np.ndarray:
        """Return `size` row numbers, drawn as `optimizer.sampling` says.

        With the same seed, these are the rows that a built-in method would draw.
        """

    def value(self, x: np.ndarray, rows: np.ndarray | None = None) -> float:
        """Return the objective at x, over `rows` or else over all rows."""

    def gradient(self, x: np.ndarray, rows: np.ndarray | None = None) -> np.ndarray:
        """Return the objective's gradient at x, over `rows` or else over all rows."""

    def value_and_gradient(self, x: np.ndarray, rows: np.ndarray | None = None) -> tuple[float, np.ndarray]:
        """Return the objective and its gradient at x, at the cost of one call."""

    def report(self, x: np.ndarray) -> None:
        """Record the weights x as the solver's answer so far.

        Whenever the run's metrics are computed, they are computed on the latest answer that the solver had reported
        within that much of the budget.
        """


class Solver(Part, ABC):
    """A method that runs its own loop, and asks an oracle for values and gradients."""

    settings: ClassVar[Mapping[str, Option]] = {}  # its hyperparameters; a config can search or pin them
    delegates = False  # whether a user's code does the work, and takes hyperparameters of any name
    draws_rows = True  # whether it samples batches

    @abstractmethod
    def solve(self, oracle: Oracle, x: np.ndarray, hyperparameters: Mapping[str, Any]) -> None:
        """Minimize the oracle's objective from x, and report each iterate to the oracle.

        The oracle gives the objective's values and gradients, and ends the run by raising when the budget is spent.
        """
