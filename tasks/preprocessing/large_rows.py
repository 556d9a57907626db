"""The search for a training row that is far larger than the others, so that a message can say where it is."""

import numpy as np

from tasks.problem import Split

LARGE_ROW = 5  # a row is large if its squared norm, and so its smoothness, is more than this many times the mean


def find_largest_row(train: Split) -> int | None:
    """Return the index of the training row with the largest squared norm, or None if that row is not an outlier.

    An outlier exceeds LARGE_ROW times the mean. If rows have weights, each squared norm is multiplied by its weight.
    """
    with np.errstate(over="ignore"):
        sizes = train.features.power(2).sum(axis=1)
        if train.weights is not None:
            sizes = sizes * train.weights
        return int(sizes.argmax()) if sizes.max() > LARGE_ROW * sizes.mean() else None
