"""What a solver provides, and what it gets."""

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
        """Row numbers, drawn as `optimizer.sampling` says. A built-in method gets the same with this seed."""

    def value(self, x: np.ndarray, rows: np.ndarray | None = None) -> float: ...

    def gradient(self, x: np.ndarray, rows: np.ndarray | None = None) -> np.ndarray: ...

    def value_and_gradient(self, x: np.ndarray, rows: np.ndarray | None = None) -> tuple[float, np.ndarray]:
        """Both for the price of one."""

    def report(self, x: np.ndarray) -> None:
        """x is the solver's answer so far. A curve shows the latest answer that its passes have paid for."""


class Solver(Part, ABC):
    settings: ClassVar[Mapping[str, Option]] = {}  # its own; a config can search or pin them
    delegates = False  # whether a user's code does the work, and takes any settings
    draws_rows = True

    @abstractmethod
    def solve(self, oracle: Oracle, x: np.ndarray, settings: Mapping[str, Any]) -> None:
        """Start from x, and report each iterate."""
