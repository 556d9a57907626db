"""The optimality gap that the report and the dashboard draw: a run's objective minus the best that any run reached."""

import math
from collections import defaultdict
from collections.abc import Iterator, Sequence

import numpy as np

from pipeline.analysis.deciding import progress_curve
from pipeline.analysis.metrics import Sample, compared_metric
from pipeline.analysis.outcomes import Comparison, RunResult
from pipeline.analysis.samples import minimizes_objective, sample_curves
from pipeline.engines.budget import Budget

# Drawn values are clipped to this. A run can be huge before it overflows, and an axis cannot span that.
CEILING = 1e30


class Gaps:
    """A converter from objectives to their gaps above the best value seen at the same λ, fit for a log scale."""

    def __init__(self, comparison: Comparison) -> None:
        self._comparison = comparison
        self._best = best_objectives(comparison)
        self._floors = _gap_floors(comparison)

    def __call__(self, run: RunResult, objective: np.ndarray | float) -> np.ndarray:
        """Return how far `objective` is above the best value that any run reached with the same L2 penalty λ as `run`.

        The result is raised to a small positive floor, so that it can be drawn on a log scale.
        """
        l2 = run.params.get("l2")
        return np.maximum(objective - self._best[l2], self._floors[l2])

    def curves(self, samples: Sequence[Sample], curve: str, budget: Budget) -> np.ndarray:
        """Return each sample's median curve, ready to draw, as an array [sample, evaluation point].

        A sample is a group of runs that counts as one observation. `curve` is the name of any curve of the runs, or
        "gap" for the objective minus the best objective seen.
        """
        is_gap = curve == "gap"

        def drawable(run: RunResult, values: np.ndarray) -> np.ndarray:
            return np.clip(self(run, values) if is_gap else values, -CEILING, CEILING)

        metric = compared_metric(self._comparison, "objective" if is_gap else curve)
        return sample_curves(samples, metric, budget, drawable)


def drawn_curve(comparison: Comparison) -> str:
    """Return the name of the curve in the report's main figure.

    The objective is drawn as "gap", which is its distance above the best objective that any run reached.
    """
    return as_drawn(comparison, progress_curve(comparison))


def as_drawn(comparison: Comparison, curve: str) -> str:
    """Return "gap" for an objective that is minimized, and any other curve's name as it is."""
    return "gap" if curve == "objective" and minimizes_objective(comparison) else curve


def best_objectives(comparison: Comparison) -> dict[float | None, float]:
    """Return, for each L2 penalty λ, the lowest objective that any run of the comparison had at any time."""
    best: dict[float | None, float] = {}
    for run in _every_run(comparison):
        lowest = float(np.min(run.trajectory.measured_values(), initial=math.inf))
        l2 = run.params.get("l2")
        best[l2] = min(best.get(l2, math.inf), lowest)
    return best


def _gap_floors(comparison: Comparison) -> dict[float | None, float]:
    """Return, for each L2 penalty λ, the smallest gap above the best objective that is drawn.

    The run that set the best value has a gap of zero, which a log scale cannot show. That run is drawn at a tenth of
    the runner-up's gap, but not below rounding error.
    """
    finals = defaultdict[float | None, list[float]](list)
    for run in _every_run(comparison):
        if run.trajectory.state == "complete":
            finals[run.params.get("l2")] += run.trajectory.measured_values()[-1:].tolist()
    rounding = max(comparison.resolution, float(np.finfo(float).eps))
    floors = {}
    for l2, best in best_objectives(comparison).items():
        floor = rounding * (abs(best) or 1.0)
        if len(finals[l2]) > 1:
            runner_up = sorted(finals[l2])[1]
            floor = max(floor, (runner_up - best) / 10)
        floors[l2] = floor
    return floors


def _every_run(comparison: Comparison) -> Iterator[RunResult]:
    """Yield all trials, fresh runs and runs at the default hyperparameters."""
    for contestant in comparison.contestants.values():
        yield from contestant.trials
        yield from contestant.fresh_runs
        yield from contestant.at_defaults
