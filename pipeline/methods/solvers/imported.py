"""A solver in a user's own file."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from pipeline.methods.solvers.base import Oracle, Solver
from tasks.user_code import target_configs


@dataclass(frozen=True)
class ImportedSolver(Solver):
    """A solver that calls a user's `function(oracle, x, **hyperparameters)`.

    The function may yield its iterates, report them to the oracle, or return its answer.
    """

    path: str  # the function's dotted path
    delegates = True

    def solve(self, oracle: Oracle, x: np.ndarray, hyperparameters: Mapping[str, Any]) -> None:
        # Call the user's function, and report the iterates that it yields or the weights that it returns.
        result = target_configs.resolve(self.path)(oracle, x, **hyperparameters)
        if isinstance(result, Iterator):
            for point in result:
                oracle.report(point)
        elif result is not None:
            oracle.report(result)
