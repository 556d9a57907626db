"""A user's map-style torch data set, read once into memory."""

from typing import Any

import numpy as np

from tasks.datasets.items import read_items
from tasks.errors import InputError
from tasks.limits import MAX_CATEGORIES
from tasks.models import nets
from tasks.options.inapplicable_keys import reject_keys
from tasks.preprocessing import encoding
from tasks.preprocessing.item_encoding import layout_of
from tasks.preprocessing.splits import Part, split_and_flip
from tasks.problem import Dataset, Split, fingerprint
from tasks.spec import TaskSpec
from tasks.user_code import recipes


def load_torch_dataset(spec: TaskSpec) -> Dataset:
    """Each item is read once, so the objective is a fixed sum even if the data set augments at random.

    Whole numbers from 0 are taken for classes, until the module's outputs show whether they are.
    """
    reject_keys(spec, ["positive", "intercept", "scale", "class_weight"], "to a torch data set")
    recipes.require_torch()
    from tasks.user_code.random_stream import RandomStream

    assert spec.dataset is not None
    with RandomStream(spec.seed).active():
        whole, notes = _read(spec.dataset, "task.dataset", spec)
        test = _read(spec.test_dataset, "task.test_dataset", spec)[0] if spec.test_dataset else None
    if test is not None and (_form(test.features), _form(test.labels)) != (_form(whole.features), _form(whole.labels)):
        raise InputError("task.test_dataset and task.dataset hold different items: give both one shape and type")
    if test is None:
        notes.insert(0, "There is no task.test_dataset, so there is no test accuracy or loss.")

    classes = _class_count([whole] if test is None else [whole, test])
    if classes < 2 and spec.flip:
        raise InputError("Flips need targets that are classes 0, 1, ...: leave task.flip out")
    strata = whole.labels if classes else np.zeros(len(whole), np.int64)
    kept, aside, said = split_and_flip(Part(np.arange(len(whole)), strata), classes, spec)

    def rows_of(part: Part) -> Split:
        features = whole.features if len(part.rows) == len(whole) else whole.features[part.rows]
        return Split(features, part.classes if classes else whole.labels[part.rows])

    train, validation = rows_of(kept), rows_of(aside) if aside else None
    return Dataset(
        train=train,
        validation=validation,
        test=test,
        fingerprint=fingerprint([train, validation, test]),
        source=spec.dataset["_target_"],
        classes=tuple(range(classes)),
        pixel_max=255.0 if nets.is_images(train.features) else 1.0,
        notes=(*notes, *said),
        encoding={"version": encoding.VERSION, "form": "items", "layout": layout_of(train.features)},
    )


def _read(recipe: dict[str, Any], key: str, spec: TaskSpec) -> tuple[Split, list[str]]:
    dataset = recipes.build(recipe)
    with recipes.blamed(f"Cannot read {key}", "it needs a length, and items of finite numbers, padded to one shape"):
        return read_items(dataset, spec)


def _form(rows: np.ndarray) -> Any:
    if rows.dtype.names:
        return [(name, _form(rows[name])) for name in rows.dtype.names]
    return rows.shape[1:], rows.dtype.kind


def _class_count(splits: list[Split]) -> int:
    """0 for targets that are not classes, such as those of a regression."""
    labels = np.concatenate([split.labels for split in splits])
    are_classes = labels.ndim == 1 and labels.dtype.kind == "i" and labels.min() >= 0
    return int(labels.max()) + 1 if are_classes and labels.max() < MAX_CATEGORIES else 0
