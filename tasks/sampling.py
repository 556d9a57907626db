"""The random choices made in preparing data."""

from typing import Literal, get_args

import numpy as np

Purpose = Literal["holdout", "validation", "train flips", "validation flips", "synthetic"]


def generator(seed: int, purpose: Purpose) -> np.random.Generator:
    """A stream per purpose, so that turning one choice on leaves the others as they were."""
    return np.random.default_rng([seed, get_args(Purpose).index(purpose)])


def stratified_share(classes: np.ndarray, share: float, rng: np.random.Generator) -> np.ndarray:
    """A mask of round(share·n) rows, each class in proportion. Every class keeps a row outside it."""
    sizes = np.bincount(classes)
    room = np.maximum(sizes - 1, 0)
    quotas = np.floor(share * sizes).astype(np.int64)
    neediest = np.argsort(quotas - share * sizes, kind="stable")
    neediest = neediest[quotas[neediest] < room[neediest]]
    quotas[neediest[: max(0, round(share * len(classes)) - quotas.sum())]] += 1

    shuffled = rng.permutation(len(classes))
    by_class = shuffled[np.argsort(classes[shuffled], kind="stable")]
    rank_in_class = np.arange(len(classes)) - np.repeat(np.cumsum(sizes) - sizes, sizes)
    chosen = np.zeros(len(classes), bool)
    chosen[by_class[rank_in_class < np.repeat(quotas, sizes)]] = True
    return chosen


def flipped(classes: np.ndarray, class_count: int, share: float, rng: np.random.Generator) -> np.ndarray:
    """A copy in which exactly round(share·n) rows have another class."""
    rows = rng.permutation(len(classes))[: round(share * len(classes))]
    result = classes.copy()
    result[rows] = (classes[rows] + rng.integers(1, class_count, len(rows))) % class_count
    return result
