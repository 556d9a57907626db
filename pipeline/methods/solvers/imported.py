"""A solver in a user's own file."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from pipeline.methods.solvers.base import Oracle, Solver
from tasks.user_code import target_configs


@dataclass(frozen=True)
class ImportedSolver(Solver):
    """`function(oracle, x, **settings)` yields its iterates, or reports them, or returns its answer."""

    path: str
    delegates = True

    def solve(self, oracle: Oracle, x: np.ndarray, settings: Mapping[str, Any]) -> None:
        result = target_configs.resolve(self.path)(oracle, x, **settings)
        if isinstance(result, Iterator):
            for point in result:
                oracle.report(point)
        elif result is not None:
            oracle.report(result)
