"""How much each class and each row counts in a loss."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from scipy import sparse

from tasks.errors import InputError
from tasks.messages import listed
from tasks.readers.spelling import canonical, named_label

_HEAVIEST = 1e100  # so that the sum over any number of rows is finite


def balanced(codes: np.ndarray, classes: int, counts: np.ndarray | None = None) -> np.ndarray:
    """By class, so that all of them weigh the same in sum. A row stands for `counts` rows."""
    sizes = np.bincount(codes, counts, classes)
    return sizes.sum() / (np.count_nonzero(sizes) * np.where(sizes > 0, sizes, sizes.sum()))


def by_class(
    given: str | Mapping[Any, float], classes: Sequence[Any], codes: np.ndarray, counts: np.ndarray | None = None
) -> np.ndarray:
    """A class that a map leaves out has the weight 1."""
    if isinstance(given, str):
        return balanced(codes, len(classes), counts)
    place_of = {canonical(label): place for place, label in enumerate(classes)}
    weights = np.ones(len(classes))
    for label, weight in given.items():
        if named_label(label, place_of) not in place_of:
            raise InputError(f"class_weight has {listed([label])}, and the classes are {listed(classes)}.")
        if not 0 <= weight <= _HEAVIEST:
            raise InputError(f"class_weight gives {listed([label])} the weight {weight}. Give 0 to {_HEAVIEST:g}.")
        weights[place_of[named_label(label, place_of)]] = weight
    return weights


def merged(rows: sparse.csr_array, codes: np.ndarray, weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """One of each different row, in an order that depends on their content alone, and the sums of their weights."""
    content = _hashes(rows)
    order = np.lexsort((content, codes))
    is_new = np.r_[True, (np.diff(content[order]) != 0) | (np.diff(codes[order]) != 0)]
    alike = np.flatnonzero(~is_new)
    is_new[alike] = np.diff((rows[order[alike]] != rows[order[alike - 1]]).indptr) > 0
    return order[is_new], np.bincount(np.cumsum(is_new) - 1, weights[order])


def is_mostly_repeats(rows: sparse.csr_array) -> bool:
    return 2 * len(np.unique(_hashes(rows))) <= rows.shape[0]


def _hashes(rows: sparse.csr_array) -> np.ndarray:
    return rows @ np.random.default_rng(0).uniform(0.5, 1, rows.shape[1])
