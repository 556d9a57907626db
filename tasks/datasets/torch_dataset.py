"""A user's map-style torch data set, read once into memory, and for training again if its items are random."""

from typing import Any, NamedTuple

import numpy as np

from tasks.datasets.items import ItemReader
from tasks.errors import InputError
from tasks.limits import MAX_CATEGORIES
from tasks.models import nets
from tasks.options.inapplicable_keys import reject_keys
from tasks.preprocessing import encoding
from tasks.preprocessing.item_encoding import layout_of
from tasks.preprocessing.splits import Labelled, split_and_flip
from tasks.problem import Dataset, Problem, Split, fingerprint
from tasks.spec import TaskSpec
from tasks.user_code import generators, objects, target_configs
from tasks.user_code.random_stream import RandomStream

_READ_TWICE = 64  # items
_NEEDS = "it needs a length, and items of finite numbers, padded to one shape"


class _Read(NamedTuple):
    rows: Split
    notes: list[str]
    is_random: bool  # by generators that a run can seed


class RandomItems:
    """The training rows of a data set that augments at random, drawn anew at each reading."""

    def __init__(self, problem: Problem) -> None:
        spec = problem.spec
        data = problem.data
        assert data.random_items is not None
        self._items = data.random_items
        self._flipped = data.train.labels if spec.flip else None
        with RandomStream(spec.seed).active():
            dataset = target_configs.build(spec.dataset)
            self._reader = ItemReader(dataset, spec)
            self.generators = generators.held_by(dataset)

    def read(self, rows: np.ndarray) -> Split:
        with target_configs.blamed("Cannot read task.dataset", _NEEDS):
            drawn = self._reader.read(self._items[rows].tolist())
        return drawn if self._flipped is None else Split(drawn.features, self._flipped[rows])


def load_torch_dataset(spec: TaskSpec) -> Dataset:
    """Whole numbers from 0 are taken for classes, until the module's outputs show whether they are."""
    reject_keys(spec, ["positive", "intercept", "scale", "class_weight"], "to a torch data set")
    target_configs.require_torch()
    import torch  # noqa: F401 (a stream has a state for torch only once that is imported)

    assert spec.dataset is not None
    stream = RandomStream(spec.seed)
    whole, notes, is_random = _read(spec.dataset, "task.dataset", spec, stream)
    if is_random:
        fixed = "The objective and the validation rows keep" if spec.validation else "The objective keeps"
        notes.append(f"task.dataset is random, so training draws an item afresh at each use. {fixed} one draw.")
    test = None
    if spec.test_dataset:
        test, _, is_test_random = _read(spec.test_dataset, "task.test_dataset", spec, stream)
        if is_test_random:
            notes.append("task.test_dataset is random, and all runs are tested on one draw of it.")
    if test is not None and (_form(test.features), _form(test.labels)) != (_form(whole.features), _form(whole.labels)):
        raise InputError("task.test_dataset and task.dataset hold different items: give both one shape and type")
    if test is None:
        notes.insert(0, "There is no task.test_dataset, so there is no test accuracy or loss.")

    classes = _class_count([whole] if test is None else [whole, test])
    if classes < 2 and spec.flip:
        raise InputError("Flips need targets that are classes 0, 1, ...: leave task.flip out")
    strata = whole.labels if classes else np.zeros(len(whole), np.int64)
    kept, aside, said = split_and_flip(Labelled(np.arange(len(whole)), strata), classes, spec)

    def rows_of(part: Labelled) -> Split:
        features = whole.features if len(part.rows) == len(whole) else whole.features[part.rows]
        return Split(features, part.classes if classes else whole.labels[part.rows])

    train = rows_of(kept)
    validation = rows_of(aside) if aside else None
    return Dataset(
        train=train,
        validation=validation,
        test=test,
        fingerprint=fingerprint([train, validation, test]),
        source=objects.shown(spec.dataset["_target_"]),
        classes=tuple(range(classes)),
        pixel_max=255.0 if nets.is_images(train.features) else 1.0,
        notes=(*notes, *said),
        encoding={"version": encoding.VERSION, "form": "items", "layout": layout_of(train.features)},
        random_items=kept.rows if is_random else None,
    )


def _read(recipe: dict[str, Any], key: str, spec: TaskSpec, stream: RandomStream) -> _Read:
    with stream.active():
        dataset = target_configs.build(recipe)
    if own := generators.held_by(dataset):
        stream = RandomStream(spec.seed, others=own)
    before = stream.fingerprint()
    with target_configs.blamed(f"Cannot read {key}", _NEEDS):
        with stream.active():
            reader = ItemReader(dataset, spec)
            rows = reader.read(range(len(dataset)))
        has_drawn = stream.fingerprint() != before
        order = np.random.default_rng(0).permutation(len(rows))
        # One that draws numbers may still be fixed, by a seed for each item, or it may change only a few.
        chunks = np.split(order, range(_READ_TWICE, len(rows), _READ_TWICE))[: None if has_drawn else 1]
        with RandomStream(spec.seed + 1, others=own).active():
            varies = any(_differs(reader.read(some.tolist()), rows, some) for some in chunks)
    if varies and not has_drawn:
        reader.notes.append(
            f"The items of {key} change in a way that no seed controls, so one reading of them is kept for all of "
            "training. For fresh augmentation, draw from the generators of torch, NumPy or `random`."
        )
    return _Read(rows, reader.notes, varies and has_drawn)


def _differs(again: Split, first: Split, rows: np.ndarray) -> bool:
    return not (
        np.array_equal(again.features, first.features[rows]) and np.array_equal(again.labels, first.labels[rows])
    )


def _form(rows: np.ndarray) -> Any:
    if rows.dtype.names:
        return [(name, _form(rows[name])) for name in rows.dtype.names]
    return rows.shape[1:], rows.dtype.kind


def _class_count(splits: list[Split]) -> int:
    """0 for targets that are not classes, such as those of a regression."""
    labels = np.concatenate([split.labels for split in splits])
    are_classes = labels.ndim == 1 and labels.dtype.kind == "i" and labels.min() >= 0
    return int(labels.max()) + 1 if are_classes and labels.max() < MAX_CATEGORIES else 0
