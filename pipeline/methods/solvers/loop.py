"""The placeholder for an optimizer that a user's training loop makes itself."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from pipeline.methods.solvers.base import Oracle, Solver
from tasks.errors import InputError


class InTheLoop(Solver):
    """The solver of an optimizer config that has no `method`.

    It never runs: the user's loop (`task.loop`) makes the optimizer from its name and its hyperparameters.
    """

    name = "loop"
    delegates = True
    draws_rows = False

    def solve(self, oracle: Oracle, x: np.ndarray, hyperparameters: Mapping[str, Any]) -> None:
        # Raise an InputError, because this solver only stands in for an optimizer that a user's loop makes itself.
        raise InputError("an optimizer with the solver `loop` needs task.loop")
