"""The accuracy of one trial at many passes."""

import numpy as np

from pipeline.engines.engine import AccuracyCurve, Engine
from pipeline.engines.linear import sweeps
from pipeline.engines.linear.sparse_rows import rows_of
from pipeline.engines.simd import aligned_zeros, width_of
from tasks.problem import Split


class BundledAccuracyCurve(AccuracyCurve):
    """Scores the passes side by side in lanes, since a test set can be far larger than the training set."""

    def __init__(self, engine: Engine, split: Split, lanes: int) -> None:
        super().__init__(engine, split)
        self._rows, self._width = rows_of(split), width_of(lanes)
        self._waiting = aligned_zeros((split.features.shape[1], lanes))
        self._count = 0

    def add(self) -> None:
        self._waiting[:, self._count] = self._engine.get_weights()[0]
        self._count += 1
        if self._count == len(self._width):
            self.values()

    def values(self) -> list[float]:
        if self._count:
            shares = np.empty(len(self._width))
            sweeps.accuracy(self._rows, self._waiting, shares, self._width)
            self._values += shares[: self._count].tolist()
            self._count = 0
        return self._values
