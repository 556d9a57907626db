"""A task with its data loaded."""

import copy
import functools
import hashlib
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from typing import Any, Literal

import numpy as np
from scipy import sparse

from tasks.encoding_types import Encoding
from tasks.losses import LOSSES, Loss
from tasks.options.trial_values import with_values
from tasks.spec import TaskSpec


class _SharedByThreads:
    """A base class for objects that one thread may pickle while another uses them."""

    def __getstate__(self) -> dict[str, Any]:
        """Return a copy of the attributes, with shallow copies of the sparse arrays.

        While one thread pickles the object, another may cache a property in it or in one of its sparse arrays. Without
        the copies, that would change a dict while pickle is iterating over it.
        """
        state = vars(self).copy()
        return {name: copy.copy(value) if sparse.issparse(value) else value for name, value in state.items()}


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
    # For a loss that is no plain mean over rows: the split is cut into `len(shares)` equal chunks, and these are the
    # chunks' weights in the loss. `tasks.models.pooling` finds them.
    shares: tuple[float, ...] | None = None
    weights: np.ndarray | None = None  # each row's factor in the loss; their mean is 1

    def __len__(self) -> int:
        return len(self.labels)

    @property
    def largest_class_share(self) -> float:
        """The share of the rows that have the most common label."""
        return float(np.unique(self.labels, return_counts=True)[1].max() / len(self))

    @functools.cached_property
    def classes(self) -> np.ndarray:
        """Each row's class, counted from 0, whether the labels are ±1 or class numbers."""
        return np.maximum(self.labels.ravel(), 0).astype(np.intp)


@dataclass(frozen=True)
class Wiring:
    """How rows go into a user's module, and how its outputs and the targets go into the loss.

    `tasks.models.examining` finds it by trying the module and the loss on some rows.
    """

    call: Literal["whole", "members", "keywords"] = "whole"  # module(inputs), module(*inputs) or module(**inputs)
    squeezes_outputs: bool = False  # whether the outputs lose a last dimension of size 1
    squeezes_targets: bool = False  # whether the targets do
    casts_targets: bool = False  # whether the targets are cast to the outputs' type
    threshold: float = 0.0  # with one output for each row, a value above this means the second class
    drops_rows: bool = False  # whether test or validation rows were left out because the loss ignores their label


@dataclass(frozen=True, eq=False)
class Dataset(_SharedByThreads):
    """A task's prepared splits, with what reports and logged models need to know about them."""

    train: Split
    validation: Split | None
    test: Split | None
    fingerprint: str  # SHA-256 of the arrays of all splits, as prepared
    source: str  # what reports call the data: a data set's name only if it is that data set, else the files
    classes: tuple[Any, ...]  # the labels as the user wrote them; for a linear model (negative, positive); or none
    pixel_max: float = 1.0  # images are divided by this
    notes: tuple[str, ...] = ()  # what the user is told about the data, a line each
    encoding: Encoding = field(default_factory=Encoding)  # how raw rows become features
    has_plain_names: bool = False  # whether any program that reads this table gives its columns our names
    wiring: Wiring = Wiring()
    random_items: np.ndarray | None = None  # where a torch data set augments at random, each training row's item
    # Where the user finds the largest training row, such as "cars.csv, line 7", if it may throw a linear model off.
    largest_row_location: str = ""

    @functools.cached_property
    def largest_class_share(self) -> float | None:
        """The test accuracy of always predicting the most common test label.

        It is None without classes or test rows.
        """
        return None if self.test is None or not self.classes else self.test.largest_class_share


@dataclass(frozen=True, eq=False)
class Problem:
    """A task with its data: everything about an objective but λ, which can differ from trial to trial."""

    spec: TaskSpec
    data: Dataset
    origin: "Problem | None" = None  # if this is one trial's version of a problem, that problem

    def for_trial(self, values: Mapping[str, Any]) -> "Problem":
        """Return the problem with a trial's values for keys of the task, such as {"module.width": 64}.

        It has the same data, which is not copied.
        """
        return Problem(with_values(self.spec, values), self.data, self.origin or self) if values else self

    @property
    def rows(self) -> int:
        """The number of training rows, n."""
        return len(self.data.train)

    @property
    def loss(self) -> Loss:
        """The loss of a linear task. It is the one that suits the labels, which may not be the config's."""
        return LOSSES[self.spec.loss]

    @property
    def loss_parameter(self) -> float:
        """The number that shapes the loss: `task.smoothing`, or for softmax the number of classes."""
        return self.loss.parameter_for(self.spec.smoothing, len(self.data.classes))

    @property
    def scores_per_row(self) -> int:
        """The number of a linear model's outputs: one for each class with softmax, and else one."""
        return len(self.data.classes) if self.loss.targets == "classes" else 1

    @property
    def resolution(self) -> float:
        """The relative difference below which two objective values differ only by rounding.

        Linear models compute in float64, and nets in float32.
        """
        return 1e-12 if self.spec.is_linear else 1e-6


def fingerprint(splits: Iterable[Split | None]) -> str:
    """Return the SHA-256 of the splits' shapes, features and labels. It is part of the keys of stored studies."""
    digest = hashlib.sha256()
    for split in splits:
        if split is None:
            digest.update(b"None")
            continue
        features = split.features
        digest.update(repr(tuple(map(int, features.shape))).encode())
        arrays = [features.indptr, features.indices, features.data] if sparse.issparse(features) else [features]
        for array in [*arrays, split.labels]:
            if array.dtype.names:
                digest.update(repr(array.dtype.descr).encode())
            digest.update(np.ascontiguousarray(array).data)
    return digest.hexdigest()
