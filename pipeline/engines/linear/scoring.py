"""The loss and the accuracy on rows that are not trained on."""

import numpy as np

from pipeline.engines.engine import Engine, ScoreCurves, Scores
from pipeline.engines.linear import sweeps
from pipeline.engines.linear.lanes import LaneLayout
from pipeline.engines.linear.sparse_rows import rows_of
from pipeline.engines.simd import aligned_zeros, width_of
from tasks.problem import Problem, Split


def score(problem: Problem, split: Split, weights: np.ndarray, layout: LaneLayout) -> Scores:
    """Of weights [feature, lane]."""
    width = width_of(weights.shape[1])
    loss, accuracy = np.empty(len(width)), np.empty(len(width))
    sweeps.score(rows_of(split), problem.loss, problem.loss_parameter, weights, loss, accuracy, width)
    return Scores(layout.summed(loss), layout.summed(accuracy) if problem.data.classes else None)


class BundledScoreCurves(ScoreCurves):
    """Scores the passes side by side in lanes, since a test set can be far larger than the training set."""

    def __init__(self, engine: Engine, problem: Problem, split: Split, lanes: int) -> None:
        super().__init__(engine, split)
        self._problem, self._waiting, self._count = problem, aligned_zeros((split.features.shape[1], lanes)), 0

    def add(self) -> None:
        self._waiting[:, self._count] = self._engine.get_weights()[0]
        self._count += 1
        if self._count == self._waiting.shape[1]:
            self._score_waiting()

    def values(self) -> Scores:
        if self._count:
            self._score_waiting()
        return super().values()

    def _score_waiting(self) -> None:
        self._parts.append(score(self._problem, self._split, self._waiting, LaneLayout(self._count, 1)))
        self._count = 0
