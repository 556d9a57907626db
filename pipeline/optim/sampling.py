"""Which rows a step sees, and the smoothness of each row."""

import numpy as np

from pipeline.optim.shared import once_per_object
from pipeline.optim.simd import kernel
from tasks import losses
from tasks.problem import Problem


@once_per_object
def row_smoothness(problem: Problem) -> np.ndarray:
    """Lᵢ of each training row's loss on a linear task, without λ."""
    rows = problem.data.train.features
    return losses.smoothness(problem.spec.loss, problem.spec.smoothing) * _squared_norms(rows.indptr, rows.data)


@once_per_object
def importance(problem: Problem) -> np.ndarray:
    """1/(n·pᵢ) for pᵢ ∝ Lᵢ, which keeps the estimate unbiased. Empty rows are never drawn and get 0."""
    smoothness = row_smoothness(problem)
    return np.divide(smoothness.mean(), smoothness, out=np.zeros_like(smoothness), where=smoothness > 0)


class Sampler:
    """Rows drawn with replacement. One random number per row, so the stream does not depend on how it is cut."""

    def __init__(self, problem: Problem, sampling: str, seed: np.random.SeedSequence) -> None:
        self._random = np.random.default_rng(seed)
        self._rows = problem.rows
        self._table = _alias_table(problem) if sampling == "smoothness" else None

    def draw(self, steps: int, batch_size: int) -> np.ndarray:
        positions = self._random.random(steps * batch_size)
        positions *= self._rows
        rows = positions.astype(np.int64) if self._table is None else _look_up(positions, *self._table)
        return rows.reshape(steps, batch_size)


@once_per_object
def _alias_table(problem: Problem) -> tuple[np.ndarray, np.ndarray]:
    smoothness = row_smoothness(problem)
    return _build_alias_table(smoothness / smoothness.mean() if smoothness.any() else np.ones(problem.rows))


@kernel
def _squared_norms(starts: np.ndarray, values: np.ndarray) -> np.ndarray:
    norms = np.zeros(len(starts) - 1)
    for row in range(len(norms)):
        for entry in range(starts[row], starts[row + 1]):
            norms[row] += values[entry] ** 2
    return norms


@kernel
def _build_alias_table(share: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Walker's method: slot i yields row i with probability share[i], else alias[i]. `share` has mean 1."""
    alias = np.full(len(share), share.argmax())
    donor = 0
    for first in range(len(share)):
        slot = first
        while share[slot] < 1:
            while donor < len(share) and share[donor] < 1:
                donor += 1
            if donor == len(share):
                return share, alias
            alias[slot] = donor
            share[donor] -= 1 - share[slot]
            # A drained donor that the outer loop has passed must be topped up now.
            if donor > first:
                break
            slot = donor
    return share, alias


@kernel
def _look_up(positions: np.ndarray, share: np.ndarray, alias: np.ndarray) -> np.ndarray:
    rows = np.empty(len(positions), np.int64)
    for index, position in enumerate(positions):
        slot = int(position)
        other = alias[slot]
        rows[index] = slot if position - slot < share[slot] else other
    return rows
