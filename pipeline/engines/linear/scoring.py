"""The loss and the accuracy on rows that are not trained on."""

import numpy as np

from pipeline.engines.engine import Engine, ScoreCurves, Scores
from pipeline.engines.linear import sweeps
from pipeline.engines.linear.sparse_rows import rows_of
from pipeline.engines.simd import aligned_zeros, width_of
from tasks.losses import LOSSES
from tasks.problem import Split
from tasks.spec import TaskSpec


def score(task: TaskSpec, split: Split, weights: np.ndarray, used: int) -> Scores:
    """Of the first `used` lanes of weights [feature, lane]."""
    width = width_of(weights.shape[1])
    loss, accuracy = np.empty(len(width)), np.empty(len(width))
    sweeps.score(rows_of(split), LOSSES[task.loss], float(task.smoothing), weights, loss, accuracy, width)
    return Scores(loss[:used], accuracy[:used])


class BundledScoreCurves(ScoreCurves):
    """Scores the passes side by side in lanes, since a test set can be far larger than the training set."""

    def __init__(self, engine: Engine, task: TaskSpec, split: Split, lanes: int) -> None:
        super().__init__(engine, split)
        self._task, self._waiting, self._count = task, aligned_zeros((split.features.shape[1], lanes)), 0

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
        self._parts.append(score(self._task, self._split, self._waiting, self._count))
        self._count = 0
