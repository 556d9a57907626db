"""The drawing of each step's training rows, and the smoothness by which rows can be importance-sampled."""

import numpy as np

from pipeline.engines.derived import once_per_object
from pipeline.engines.simd import kernel
from pipeline.methods.samplings import SAMPLINGS
from tasks.problem import Problem


@once_per_object
def row_smoothness(problem: Problem) -> np.ndarray:
    """Return the smoothness constant Lᵢ of each training row's loss on a linear task, without λ."""
    rows = problem.data.train.features
    norms = np.zeros(problem.rows)
    _add_squares(rows.indptr, rows.data, norms)
    weights = problem.data.train.weights
    return problem.loss.smoothness(problem.loss_parameter) * (norms if weights is None else norms * weights)


@once_per_object
def importance(problem: Problem) -> np.ndarray:
    """Return each row's importance weight 1/(n·pᵢ) for sampling in proportion to its smoothness Lᵢ.

    These weights keep the gradient estimate unbiased. Empty rows are never drawn, and get 0.
    """
    smoothness = row_smoothness(problem)
    return np.divide(smoothness.mean(), smoothness, out=np.zeros_like(smoothness), where=smoothness > 0)


class Sampler:
    """The stream of a run's mini-batches, in the way of sampling that `optimizer.sampling` names."""

    def __init__(self, problem: Problem, sampling: str, seed: np.random.SeedSequence) -> None:
        self._draw = SAMPLINGS[sampling].start(_RowSource(problem, np.random.default_rng(seed)))

    def draw(self, steps: int, batch_size: int) -> np.ndarray:
        """Return the indices of the next batches' training rows, as [step, sample]."""
        return self._draw(steps, batch_size).reshape(steps, batch_size)


class _RowSource:
    """The random draws of row indices on which the ways of sampling in `pipeline.methods.samplings` build.

    Each row uses up exactly one random number, so the stream does not depend on how many rows each call asks for.
    """

    def __init__(self, problem: Problem, random: np.random.Generator) -> None:
        self.count = problem.rows
        self._problem = problem
        self._random = random

    def uniformly(self, size: int) -> np.ndarray:
        """Draw `size` rows uniformly, with replacement."""
        return np.multiply(self._random.random(size), self.count, out=np.empty(size, np.int64), casting="unsafe")

    def by_smoothness(self, size: int) -> np.ndarray:
        """Draw `size` rows with replacement, each with a probability in proportion to its smoothness."""
        positions = self._random.random(size) * self.count
        rows = positions.astype(np.int64)
        _apply_aliases(positions, *_alias_table(self._problem), rows)
        return rows

    def shuffled(self) -> np.ndarray:
        """Return a random permutation of all rows."""
        order = np.empty(self.count, np.int64)
        _shuffle(self._random.random(self.count), order)
        return order


@once_per_object
def _alias_table(problem: Problem) -> tuple[np.ndarray, np.ndarray]:
    """Return Walker's alias table, for drawing rows in proportion to their smoothness in constant time.

    The table has a slot for each row. A draw picks a slot i uniformly, and gives row i with probability `share[i]`, and
    otherwise row `alias[i]`.
    """
    smoothness = row_smoothness(problem)
    share = smoothness / smoothness.mean() if smoothness.any() else np.ones(problem.rows)
    alias = np.full(problem.rows, share.argmax())
    _build_alias_table(share, alias)
    return share, alias


@kernel
def _shuffle(uniforms: np.ndarray, order: np.ndarray) -> None:
    """Fill `order` with a permutation by the Fisher-Yates shuffle, from uniform numbers in [0, 1).

    NumPy's own shuffle is slower, and would add a sixth to the training time of a linear model on sparse rows.
    """
    for row in range(len(order)):
        place = np.uint64(uniforms[row] * (row + 1))
        order[row] = order[place]
        order[place] = row


@kernel
def _add_squares(starts: np.ndarray, values: np.ndarray, norms: np.ndarray) -> None:
    """Add each row's squared norm to `norms`, given a CSR matrix's `indptr` and `data`."""
    for row in range(len(norms)):
        for entry in range(starts[row], starts[row + 1]):
            norms[row] += values[entry] ** 2


@kernel
def _build_alias_table(share: np.ndarray, alias: np.ndarray) -> None:
    """Build Walker's alias table in place, so that slot i gives row i with probability share[i], else row alias[i].

    On entry, `share` is proportional to the rows' probabilities and has mean 1. Each slot below 1 is filled up from a
    donor, which is a slot with at least 1.
    """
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
def _apply_aliases(positions: np.ndarray, share: np.ndarray, alias: np.ndarray, rows: np.ndarray) -> None:
    """Turn uniformly drawn slots of Walker's alias table into rows, in place.

    `positions` are uniform in [0, number of rows), and `rows` holds their whole parts, which are the slots. A slot is
    replaced by its alias if the fractional part is at least the slot's `share`.
    """
    for index, slot in enumerate(rows):
        # Arithmetic in place of a branch, which would be mispredicted half of the time.
        rows[index] += (positions[index] - slot >= share[slot]) * (alias[slot] - slot)
