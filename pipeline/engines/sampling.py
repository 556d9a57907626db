"""Which rows a step sees, and the smoothness of each row."""

import numpy as np

from pipeline.engines.derived import once_per_object
from pipeline.engines.simd import kernel
from pipeline.methods.samplings import SAMPLINGS
from tasks.problem import Problem


@once_per_object
def row_smoothness(problem: Problem) -> np.ndarray:
    """Lᵢ of each training row's loss on a linear task, without λ."""
    rows = problem.data.train.features
    norms = np.zeros(problem.rows)
    _add_squares(rows.indptr, rows.data, norms)
    weights = problem.data.train.weights
    return problem.loss.smoothness(problem.loss_parameter) * (norms if weights is None else norms * weights)


@once_per_object
def importance(problem: Problem) -> np.ndarray:
    """1/(n·pᵢ) for pᵢ ∝ Lᵢ, which keeps the estimate unbiased. Empty rows are never drawn and get 0."""
    smoothness = row_smoothness(problem)
    return np.divide(smoothness.mean(), smoothness, out=np.zeros_like(smoothness), where=smoothness > 0)


class Sampler:
    def __init__(self, problem: Problem, sampling: str, seed: np.random.SeedSequence) -> None:
        self._draw = SAMPLINGS[sampling].start(_Rows(problem, np.random.default_rng(seed)))

    def draw(self, steps: int, batch_size: int) -> np.ndarray:
        return self._draw(steps, batch_size).reshape(steps, batch_size)


class _Rows:
    """One random number for each row, so that the stream does not depend on how it is cut."""

    def __init__(self, problem: Problem, random: np.random.Generator) -> None:
        self.count = problem.rows
        self._problem = problem
        self._random = random

    def uniformly(self, size: int) -> np.ndarray:
        return np.multiply(self._random.random(size), self.count, out=np.empty(size, np.int64), casting="unsafe")

    def by_smoothness(self, size: int) -> np.ndarray:
        positions = self._random.random(size) * self.count
        rows = positions.astype(np.int64)
        _look_up(positions, *_alias_table(self._problem), rows)
        return rows

    def shuffled(self) -> np.ndarray:
        order = np.empty(self.count, np.int64)
        _shuffle(self._random.random(self.count), order)
        return order


@once_per_object
def _alias_table(problem: Problem) -> tuple[np.ndarray, np.ndarray]:
    smoothness = row_smoothness(problem)
    share = smoothness / smoothness.mean() if smoothness.any() else np.ones(problem.rows)
    alias = np.full(problem.rows, share.argmax())
    _build_alias_table(share, alias)
    return share, alias


@kernel
def _shuffle(positions: np.ndarray, order: np.ndarray) -> None:
    """Fisher and Yates's. NumPy's would add a sixth to the time of a bundle on sparse rows."""
    for row in range(len(order)):
        place = np.uint64(positions[row] * (row + 1))
        order[row] = order[place]
        order[place] = row


@kernel
def _add_squares(starts: np.ndarray, values: np.ndarray, norms: np.ndarray) -> None:
    for row in range(len(norms)):
        for entry in range(starts[row], starts[row + 1]):
            norms[row] += values[entry] ** 2


@kernel
def _build_alias_table(share: np.ndarray, alias: np.ndarray) -> None:
    """Walker's method: slot i yields row i with probability share[i], else alias[i]. `share` has mean 1."""
    donor = 0
    for first in range(len(share)):
        slot = first
        while share[slot] < 1:
            while donor < len(share) and share[donor] < 1:
                donor += 1
            if donor == len(share):
                return
            alias[slot] = donor
            share[donor] -= 1 - share[slot]
            # A drained donor that the outer loop has passed must be topped up now.
            if donor > first:
                break
            slot = donor


@kernel
def _look_up(positions: np.ndarray, share: np.ndarray, alias: np.ndarray, rows: np.ndarray) -> None:
    for index, slot in enumerate(rows):
        # Arithmetic in place of a branch, which would be guessed wrong half of the time.
        rows[index] += (positions[index] - slot >= share[slot]) * (alias[slot] - slot)
