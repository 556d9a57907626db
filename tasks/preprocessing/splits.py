"""The random choices made in preparing data: which rows are set aside, and which labels are flipped."""

from typing import Any, Literal, NamedTuple, get_args

import numpy as np
from scipy import sparse

from tasks.errors import InputError
from tasks.messages import Remark, counted
from tasks.options.data import DataOptions

# A purpose's position seeds its random stream, so a new one goes at the end.
Purpose = Literal["holdout", "validation", "train flips", "validation flips", "synthetic", "subset"]


def generator(seed: int, purpose: Purpose) -> np.random.Generator:
    """Return the random generator for one purpose.

    Each purpose, such as choosing the validation rows, gets an independent sequence of random numbers. Turning one
    random choice on therefore leaves the others as they were.
    """
    return np.random.default_rng([seed, get_args(Purpose).index(purpose)])


class LabelledRows(NamedTuple):
    """Rows that are not yet encoded, with their coded labels."""

    rows: Any  # a sparse array, a NumPy array or an Arrow table
    classes: np.ndarray  # or the real numbers of a regression
    indices: np.ndarray  # of the rows, before any were set aside

    @classmethod
    def whole(cls, rows: Any, classes: np.ndarray) -> "LabelledRows":
        """Wrap all rows of a data set, numbering them from 0 so that they can be traced after later splits."""
        return cls(rows, classes, np.arange(len(classes)))


def split_and_flip(
    train: LabelledRows, class_count: int, options: DataOptions
) -> tuple[LabelledRows, LabelledRows | None, list[str]]:
    """Set validation rows aside, subsample the remaining rows, and add label noise, as the task's config asks.

    The keys are `task.validation`, `task.subset` and `task.flip`, and they are applied in that order.

    Returns:
        The training rows, the validation rows if there are any, and notes that tell the user what was done.
    """

    def flip(part: LabelledRows, purpose: Purpose) -> LabelledRows:
        rng = generator(options.seed, purpose)
        return part._replace(classes=flip_labels(part.classes, class_count, options.flip, rng))

    validation = None
    notes = []
    if options.validation:
        train, validation = set_aside(train, options, "validation")
        notes.append(f"Set aside {counted(len(validation.classes), 'training row')} for validation.")
    rows = len(train.classes)
    if options.subset and options.subset < rows:
        _, train = _stratified_split(train, options.subset / rows, generator(options.seed, "subset"))
        finding = f"Kept {len(train.classes):,} of the {rows:,} training rows"
        notes.append(Remark(finding, "task.subset", form="{} ({})."))
    if options.flip:
        train = flip(train, "train flips")
        validation = flip(validation, "validation flips") if validation else None
        notes.append(f"Flipped {100 * options.flip:g}% of the labels, except the test labels.")
    return train, validation, notes


def set_aside(
    part: LabelledRows, options: DataOptions, key: Literal["holdout", "validation"]
) -> tuple[LabelledRows, LabelledRows]:
    """Split off the share of rows that the task's `key` asks for, and return (the rest, those rows).

    The arrays of `part` may be changed in place.
    """
    share = getattr(options, key)
    kept, aside = _stratified_split(part, share, generator(options.seed, key))
    if not len(aside.classes):
        raise InputError(f"task.{key}={share:g} sets aside none of {len(kept.classes)} rows. Raise it, or set it to 0.")
    return kept, aside


def _stratified_split(part: LabelledRows, share: float, rng: np.random.Generator) -> tuple[LabelledRows, LabelledRows]:
    """Draw `share` of the rows, from each class in proportion, and return (the rest, the drawn rows).

    If the rows are a NumPy array, that array is overwritten. In a regression, all rows count as one class.
    """
    strata = part.classes if part.classes.dtype.kind == "i" else np.zeros(len(part.classes), np.int64)
    chosen = draw_stratified_mask(strata, share, rng)
    kept = np.flatnonzero(~chosen)
    aside = np.flatnonzero(chosen)
    rows = part.rows
    if sparse.issparse(rows):
        kept_rows = rows[kept]
        aside_rows = rows[aside]
    elif isinstance(rows, np.ndarray):
        aside_rows = rows[aside]
        kept_rows = rows[: len(kept)]
        # Move the kept rows to the front of the array, a block at a time, to avoid a second copy of the images.
        for start in range(0, len(kept), 1000):
            kept_rows[start : start + 1000] = rows[kept[start : start + 1000]]
    else:
        kept_rows = rows.take(kept)
        aside_rows = rows.take(aside)
    return (
        LabelledRows(kept_rows, part.classes[kept], part.indices[kept]),
        LabelledRows(aside_rows, part.classes[aside], part.indices[aside]),
    )


def draw_stratified_mask(classes: np.ndarray, share: float, rng: np.random.Generator) -> np.ndarray:
    """Return a mask of round(share·n) random rows, with each class in proportion.

    Every class keeps at least one row outside the mask.
    """
    sizes = np.bincount(classes)
    max_quotas = np.maximum(sizes - 1, 0)
    quotas = np.floor(share * sizes).astype(np.int64)
    # The rows that rounding down left over go to the classes with the largest remainders.
    leftover = max(0, round(share * len(classes)) - quotas.sum())
    by_remainder = np.argsort(quotas - share * sizes, kind="stable")
    by_remainder = by_remainder[quotas[by_remainder] < max_quotas[by_remainder]]
    quotas[by_remainder[:leftover]] += 1

    # Sort the rows by class, in random order within each class, and choose the first rows of each up to its quota.
    shuffled = rng.permutation(len(classes))
    by_class = shuffled[np.argsort(classes[shuffled], kind="stable")]
    rank_in_class = np.arange(len(classes)) - np.repeat(np.cumsum(sizes) - sizes, sizes)
    chosen = np.zeros(len(classes), bool)
    chosen[by_class[rank_in_class < np.repeat(quotas, sizes)]] = True
    return chosen


def flip_labels(classes: np.ndarray, class_count: int, share: float, rng: np.random.Generator) -> np.ndarray:
    """Return a copy of the rows' classes in which exactly round(share·n) are changed to a random other class."""
    rows = rng.permutation(len(classes))[: round(share * len(classes))]
    result = classes.copy()
    result[rows] = (classes[rows] + rng.integers(1, class_count, len(rows))) % class_count
    return result
