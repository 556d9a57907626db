"""A task with its data loaded."""

import copy
import functools
import hashlib
from collections.abc import Iterable
from dataclasses import dataclass, field
from typing import Any, Literal

import numpy as np
from scipy import sparse

from tasks.losses import LOSSES, Loss
from tasks.spec import TaskSpec


class _SharedByThreads:
    def __getstate__(self) -> dict[str, Any]:
        """A snapshot: while one thread pickles it, another may cache a property in it or in a sparse array of it."""
        return {name: copy.copy(each) if sparse.issparse(each) else each for name, each in vars(self).copy().items()}


@dataclass(frozen=True, eq=False)
class Split(_SharedByThreads):
    """Rows and their labels.

    Linear models: a CSR array (float64 values, sorted int32 columns, no duplicates) and float64 labels, which are
    ±1, classes from 0 or the targets, as the loss takes them.
    Nets: uint8 images [row, channel, y, x], or a CSR array as above, and int64 classes from 0.
    A torch data set: arrays as its items have them, with a field for each member of a dict or tuple.
    """

    features: Any
    labels: np.ndarray
    # Where the loss is no plain mean over rows: the rows fall into this many equal runs, which weigh this much in it.
    shares: tuple[float, ...] | None = None
    weights: np.ndarray | None = None  # each row's factor in the loss; their mean is 1

    def __len__(self) -> int:
        return len(self.labels)

    @property
    def largest_class_share(self) -> float:
        return float(np.unique(self.labels, return_counts=True)[1].max() / len(self))

    @functools.cached_property
    def classes(self) -> np.ndarray:
        """Counted from 0, if the labels are classes in any of their forms."""
        return np.maximum(self.labels.ravel(), 0).astype(np.intp)


@dataclass(frozen=True)
class Wiring:
    """How rows go into a user's module, and how its outputs meet the targets. It is found by trying them."""

    call: Literal["whole", "members", "keywords"] = "whole"
    squeezes_outputs: bool = False  # of a last dimension of 1
    squeezes_targets: bool = False
    casts_targets: bool = False  # to the outputs' type
    threshold: float = 0.0  # a lone output above it means the second class
    drops_rows: bool = False  # of the test and validation data, whose label the loss ignores


@dataclass(frozen=True, eq=False)
class Dataset(_SharedByThreads):
    train: Split
    validation: Split | None
    test: Split | None
    fingerprint: str  # SHA-256 of the arrays of all splits, as prepared
    source: str  # what reports call the data: a data set's name only if it is that data set, else the files
    classes: tuple[Any, ...]  # the labels as the user wrote them; for a linear model (negative, positive); or none
    pixel_max: float = 1.0  # images are divided by this
    notes: tuple[str, ...] = ()  # what the user is told about the data, a line each
    encoding: dict[str, Any] = field(default_factory=dict)  # plain JSON: how raw rows become features
    has_plain_names: bool = False  # whether any program that reads this table gives its columns our names
    wiring: Wiring = Wiring()
    random_items: np.ndarray | None = None  # where a torch data set augments at random, each training row's item

    @functools.cached_property
    def largest_class_share(self) -> float | None:
        """Of the test rows. It is the accuracy that a model gets by giving every row one label."""
        return None if self.test is None or not self.classes else self.test.largest_class_share


@dataclass(frozen=True, eq=False)
class Problem:
    """Everything about an objective but λ, which can differ from trial to trial."""

    spec: TaskSpec
    data: Dataset

    @property
    def rows(self) -> int:
        return len(self.data.train)

    @property
    def loss(self) -> Loss:
        """Of a linear task. In a problem's spec it is the one that suits the data, whatever the config had."""
        return LOSSES[self.spec.loss]

    @property
    def loss_parameter(self) -> float:
        return self.loss.parameter_for(self.spec.smoothing, len(self.data.classes))

    @property
    def scores_per_row(self) -> int:
        return len(self.data.classes) if self.loss.targets == "classes" else 1

    @property
    def resolution(self) -> float:
        """The relative difference below which two objectives are equal to rounding, in float64 or in float32."""
        return 1e-12 if self.spec.is_linear else 1e-6


def fingerprint(splits: Iterable[Split | None]) -> str:
    digest = hashlib.sha256()
    for split in splits:
        digest.update(repr(None if split is None else tuple(map(int, split.features.shape))).encode())
        if split is not None:
            rows = split.features
            arrays = [rows.indptr, rows.indices, rows.data] if sparse.issparse(rows) else [rows]
            for array in [*arrays, split.labels]:
                digest.update(repr(array.dtype.descr).encode() if array.dtype.names else b"")
                digest.update(np.ascontiguousarray(array).data)
    return digest.hexdigest()
