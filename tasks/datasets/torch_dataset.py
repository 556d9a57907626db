"""A user's map-style torch data set, read once into memory."""

from typing import Any

import numpy as np

from tasks.errors import InputError
from tasks.limits import MAX_CATEGORIES
from tasks.models import nets
from tasks.options.inapplicable_keys import reject_keys
from tasks.preprocessing.splits import Part, split_and_flip
from tasks.problem import Dataset, Split, fingerprint
from tasks.spec import TaskSpec
from tasks.user_code import recipes


def load_torch_dataset(spec: TaskSpec) -> Dataset:
    """Each item is read once, so the objective is a fixed sum even if the data set augments at random."""
    reject_keys(spec, ["positive", "intercept", "scale"], "to a torch data set")
    recipes.require_torch()
    from tasks.user_code.random_stream import RandomStream

    assert spec.dataset is not None
    with RandomStream(spec.seed).active():
        train = _read(spec.dataset, "task.dataset")
        test = _read(spec.test_dataset, "task.test_dataset") if spec.test_dataset else None
    if test is not None and _item_form(test) != _item_form(train):
        raise InputError("task.test_dataset and task.dataset hold different items: give both one shape and type")

    classes = _class_count([train] if test is None else [train, test])
    if classes < 2 and (spec.flip or spec.validation or test is not None):
        raise InputError(
            "task.flip, task.validation and task.test_dataset need targets that are classes 0, 1, ...: leave them out"
        )
    kept, aside, notes = split_and_flip(Part(train.features, train.labels), classes, spec)
    train, validation = Split(*kept), Split(*aside) if aside else None
    if test is None:
        notes.insert(0, "There is no task.test_dataset, so there is no test accuracy.")
    return Dataset(
        train=train,
        validation=validation,
        test=test,
        fingerprint=fingerprint([train, validation, test]),
        source=spec.dataset["_target_"],
        classes=tuple(range(classes)),
        pixel_max=255.0 if nets.is_images(train.features) else 1.0,
        notes=tuple(notes),
    )


def _read(recipe: dict[str, Any], key: str) -> Split:
    dataset = recipes.build(recipe)
    cure = "it needs a length, and items (input, target) of finite numbers in one shape"
    with recipes.blamed(f"Cannot read {key}", cure):
        if not len(dataset):
            raise ValueError("it has no items")
        arrays = [np.empty((len(dataset), *part.shape), part.dtype) for part in _item(dataset, 0)]
        for row in range(len(dataset)):
            for array, part in zip(arrays, _item(dataset, row), strict=True):
                if part.shape != array.shape[1:]:
                    raise ValueError(f"item {row} has the shape {part.shape}, not {array.shape[1:]}")
                if not np.isfinite(part).all():
                    raise ValueError(f"item {row} is not finite")
                np.copyto(array[row : row + 1], part, casting="same_kind")
    features, targets = arrays
    return Split(features, targets if targets.dtype.kind == "f" else targets.astype(np.int64))


def _item(dataset: Any, row: int) -> list[np.ndarray]:
    item = dataset[row]
    if not isinstance(item, tuple | list) or len(item) != 2:
        raise TypeError(f"item {row} is not a pair")
    return [np.asarray(part.numpy(force=True) if hasattr(part, "numpy") else part) for part in item]


def _item_form(split: Split) -> tuple[Any, ...]:
    return (
        split.features.shape[1:],
        split.features.dtype.kind,
        split.labels.shape[1:],
        split.labels.dtype.kind,
    )


def _class_count(splits: list[Split]) -> int:
    """0 for targets that are not classes, such as those of a regression."""
    labels = np.concatenate([split.labels for split in splits])
    are_classes = labels.ndim == 1 and labels.dtype.kind == "i" and labels.min() >= 0
    return int(labels.max()) + 1 if are_classes and labels.max() < MAX_CATEGORIES else 0
