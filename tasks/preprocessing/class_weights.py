"""How much each class and each row counts in a loss."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from scipy import sparse

from tasks.errors import InputError
from tasks.messages import listed
from tasks.readers.spelling import canonical_value, resolve_label

_MAX_WEIGHT = 1e100  # so that the sum over any number of rows is finite


def balanced_class_weights(codes: np.ndarray, classes: int, counts: np.ndarray | None = None) -> np.ndarray:
    """Return a weight for each class, such that all classes have the same total weight.

    Args:
        codes: each row's class, counted from 0.
        classes: the number of classes.
        counts: how many rows each row stands for. None means one.
    """
    sizes = np.bincount(codes, counts, classes)
    # The weight is total / (classes present × class size). An empty class divides by the total, to avoid dividing by 0.
    return sizes.sum() / (np.count_nonzero(sizes) * np.where(sizes > 0, sizes, sizes.sum()))


def resolve_class_weights(
    class_weight: str | Mapping[Any, float], classes: Sequence[Any], codes: np.ndarray, counts: np.ndarray | None = None
) -> np.ndarray:
    """Return a weight for each class, from the value of a `class_weight` key.

    Args:
        class_weight: "balanced", or a map from labels to weights. A class that it leaves out has the weight 1.
        classes: the labels, in the order of their codes.
        codes: each row's class, counted from 0.
        counts: how many rows each row stands for. None means one.
    """
    if isinstance(class_weight, str):
        return balanced_class_weights(codes, len(classes), counts)
    code_of = {canonical_value(label): code for code, label in enumerate(classes)}
    weights = np.ones(len(classes))
    for label, weight in class_weight.items():
        if resolve_label(label, code_of) not in code_of:
            raise InputError(f"class_weight has {listed([label])}, and the classes are {listed(classes)}.")
        # The upper limit keeps the sum of the weights over any number of rows finite.
        if not 0 <= weight <= _MAX_WEIGHT:
            raise InputError(f"class_weight gives {listed([label])} the weight {weight}. Give 0 to {_MAX_WEIGHT:g}.")
        weights[code_of[resolve_label(label, code_of)]] = weight
    return weights


def merge_duplicate_rows(
    rows: sparse.csr_array, codes: np.ndarray, weights: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Merge rows that have the same features and class.

    Returns:
        The index of one row from each group of equal rows, and the sum of each group's weights. The order depends on
            the rows' content alone.
    """
    hashes = _row_hashes(rows)
    order = np.lexsort((hashes, codes))
    is_new = np.r_[True, (np.diff(hashes[order]) != 0) | (np.diff(codes[order]) != 0)]
    # Different rows can share a hash, so each suspected repeat is compared with the row before it.
    suspects = np.flatnonzero(~is_new)
    differences = rows[order[suspects]] != rows[order[suspects - 1]]
    is_new[suspects] = np.diff(differences.indptr) > 0
    return order[is_new], np.bincount(np.cumsum(is_new) - 1, weights[order])


def is_mostly_repeats(rows: sparse.csr_array) -> bool:
    """Return whether at least half of the rows repeat an earlier one."""
    return 2 * len(np.unique(_row_hashes(rows))) <= rows.shape[0]


def _row_hashes(rows: sparse.csr_array) -> np.ndarray:
    """Return a hash of each row, which is its dot product with a fixed random vector."""
    return rows @ np.random.default_rng(0).uniform(0.5, 1, rows.shape[1])
