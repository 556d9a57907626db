"""The curves that the report and the dashboard both draw."""

from collections.abc import Sequence

import numpy as np

from pipeline.analysis import measures
from pipeline.analysis.outcomes import Comparison, RunResult
from pipeline.engines.budget import Budget

# A run can be huge before it overflows, and an axis cannot span that.
CEILING = 1e30


class Gaps:
    """Objectives as distances above the best value seen at the same λ, fit for a log scale."""

    def __init__(self, comparison: Comparison) -> None:
        self._best = measures.best_seen(comparison)
        self._floors = measures.gap_floors(comparison)

    def __call__(self, run: RunResult, objective: np.ndarray | float) -> np.ndarray:
        l2 = run.params.get("l2")
        return np.maximum(objective - self._best[l2], self._floors[l2])

    def curves(self, samples: Sequence[measures.Sample], metric: str, budget: Budget) -> np.ndarray:
        """[sample, point], of "gap" or of one of the runs' own curves."""

        def read(run: RunResult, curve: np.ndarray) -> np.ndarray:
            return np.minimum(self(run, curve) if metric == "gap" else curve, CEILING)

        return measures.curves(samples, "objective" if metric == "gap" else metric, budget, read)


def drawn_curve(comparison: Comparison) -> str:
    """The one that decides the verdict, or that leads up to that. The gap stands for the objective."""
    return "gap" if (curve := measures.followed_curve(comparison)) == "objective" else curve
