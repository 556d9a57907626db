"""The random choices made in preparing data: which rows are set aside, and which labels are flipped."""

from typing import Any, Literal, NamedTuple, get_args

import numpy as np
from scipy import sparse

from tasks.errors import InputError
from tasks.messages import counted
from tasks.options.data import DataOptions

Purpose = Literal["holdout", "validation", "train flips", "validation flips", "synthetic", "subset"]


def generator(seed: int, purpose: Purpose) -> np.random.Generator:
    """A stream per purpose, so that turning one choice on leaves the others as they were."""
    return np.random.default_rng([seed, get_args(Purpose).index(purpose)])


class Labelled(NamedTuple):
    rows: Any
    classes: np.ndarray  # or the real numbers of a regression


def split_and_flip(
    train: Labelled, class_count: int, options: DataOptions
) -> tuple[Labelled, Labelled | None, list[str]]:
    """The training and validation rows that the keys `validation`, `subset` and `flip` make, and notes."""

    def flip(part: Labelled, purpose: Purpose) -> Labelled:
        return Labelled(part.rows, flipped(part.classes, class_count, options.flip, generator(options.seed, purpose)))

    validation = None
    notes = []
    if options.validation:
        train, validation = set_aside(train, options, "validation")
        notes.append(f"Set aside {counted(len(validation.classes), 'training row')} for validation.")
    if options.subset and options.subset < (rows := len(train.classes)):
        train = _parted(train, options.subset / rows, generator(options.seed, "subset"))[1]
        notes.append(f"Kept {len(train.classes):,} of the {rows:,} training rows (task.subset).")
    if options.flip:
        train = flip(train, "train flips")
        validation = flip(validation, "validation flips") if validation else None
        notes.append(f"Flipped {100 * options.flip:g}% of the labels, except the test labels.")
    return train, validation, notes


def set_aside(part: Labelled, options: DataOptions, key: Literal["holdout", "validation"]) -> tuple[Labelled, Labelled]:
    """The rows that stay and those set aside. It may change the arrays of `part`."""
    share = getattr(options, key)
    kept, aside = _parted(part, share, generator(options.seed, key))
    if not len(aside.classes):
        raise InputError(f"task.{key}={share:g} sets aside none of {len(kept.classes)} rows. Raise it, or set it to 0.")
    return kept, aside


def _parted(part: Labelled, share: float, rng: np.random.Generator) -> tuple[Labelled, Labelled]:
    strata = part.classes if part.classes.dtype.kind == "i" else np.zeros(len(part.classes), np.int64)
    chosen = stratified_share(strata, share, rng)
    kept = np.flatnonzero(~chosen)
    aside = np.flatnonzero(chosen)
    rows = part.rows
    if sparse.issparse(rows):
        kept_rows = rows[kept]
        aside_rows = rows[aside]
    elif isinstance(rows, np.ndarray):
        aside_rows = rows[aside]
        kept_rows = rows[: len(kept)]
        # Closing the gaps in place spares a second copy of the images.
        for start in range(0, len(kept), 1000):
            kept_rows[start : start + 1000] = rows[kept[start : start + 1000]]
    else:
        kept_rows = rows.take(kept)
        aside_rows = rows.take(aside)
    return Labelled(kept_rows, part.classes[kept]), Labelled(aside_rows, part.classes[aside])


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
