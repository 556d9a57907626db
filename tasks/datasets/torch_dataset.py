"""Loading of a user's map-style torch data set.

It is read into memory once. If its items are random, as with data augmentation, training reads them again at each use.
"""

from typing import Any, NamedTuple

import numpy as np

from tasks.datasets.items import ItemReader
from tasks.errors import InputError
from tasks.limits import MAX_CATEGORIES
from tasks.messages import Remark
from tasks.models import nets
from tasks.options.inapplicable_keys import reject_keys
from tasks.preprocessing import encoding
from tasks.preprocessing.item_encoding import layout_of
from tasks.preprocessing.splits import LabelledRows, split_and_flip
from tasks.problem import Dataset, Problem, Split, fingerprint
from tasks.spec import TaskSpec
from tasks.user_code import generators, objects, target_configs
from tasks.user_code.random_stream import RandomStream

_RECHECK_BATCH = 64  # how many items are read again at a time, to see whether they change
_REQUIREMENTS = "it needs a length, and items of finite numbers, padded to one shape"


class _LoadedItems(NamedTuple):
    """All items of a torch data set, from one reading."""

    rows: Split
    notes: list[str]  # what to tell the user
    is_random: bool  # whether items change between readings, through generators that a run can seed


class RandomItems:
    """The training rows of a data set that augments at random, which are drawn anew each time they are read."""

    def __init__(self, problem: Problem) -> None:
        """Build the user's data set again, so that training can fetch newly augmented items from it."""
        spec = problem.spec
        data = problem.data
        assert data.random_items is not None
        # For each training row, the index of its item in the user's data set.
        self._item_of_row = data.random_items
        self._flipped_labels = data.train.labels if spec.flip else None
        with RandomStream(spec.seed).active():
            dataset = target_configs.build(spec.dataset)
            self._reader = ItemReader(dataset, spec)
            self.generators = generators.held_by(dataset)  # the data set's own random generators, for a run to seed

    def read(self, rows: np.ndarray) -> Split:
        """Fetch these training rows from the user's data set again, with new random augmentation.

        If `task.flip` has added label noise, the rows keep their noisy labels instead of the data set's own.
        """
        with target_configs.blame_user_code("Cannot read task.dataset", _REQUIREMENTS):
            fetched = self._reader.read(self._item_of_row[rows].tolist())
        if self._flipped_labels is None:
            return fetched
        return Split(fetched.features, self._flipped_labels[rows])


def load_torch_dataset(spec: TaskSpec) -> Dataset:
    """Build and read `task.dataset` and any `task.test_dataset`, and set the validation rows aside.

    Integer targets that count from 0 are assumed to be classes. `tasks.models.examining` checks that assumption later,
    against the module's outputs.
    """
    reject_keys(spec, ["positive", "intercept", "scale", "class_weight"], "to a torch data set")
    target_configs.require_torch()
    import torch  # noqa: F401 (a RandomStream has a state for torch only once that is imported)

    assert spec.dataset is not None
    stream = RandomStream(spec.seed)
    all_rows, notes, is_random = _load_items(spec.dataset, "task.dataset", spec, stream)
    if is_random:
        what_stays_fixed = "The objective and the validation rows keep" if spec.validation else "The objective keeps"
        notes.append(
            f"task.dataset is random, so training draws an item afresh at each use. {what_stays_fixed} one draw."
        )
    if spec.test_dataset:
        test, _, is_test_random = _load_items(spec.test_dataset, "task.test_dataset", spec, stream)
        if is_test_random:
            notes.append("task.test_dataset is random, and all runs are tested on one draw of it.")
        _check_same_structure(all_rows, test)
    else:
        test = None
        notes.insert(0, "There is no task.test_dataset, so there is no test accuracy or loss.")

    class_count = _count_classes([all_rows] if test is None else [all_rows, test])
    if class_count < 2 and spec.flip:
        raise InputError("Flips need targets that are classes 0, 1, ...: leave task.flip out")
    strata = all_rows.labels if class_count else np.zeros(len(all_rows), np.int64)
    all_indices = LabelledRows.whole(np.arange(len(all_rows)), strata)
    train_part, validation_part, split_notes = split_and_flip(all_indices, class_count, spec)

    def select_rows(part: LabelledRows) -> Split:
        """Return the rows of one part of the split. If that is all of them, the features are not copied."""
        features = all_rows.features if len(part.rows) == len(all_rows) else all_rows.features[part.rows]
        return Split(features, part.classes if class_count else all_rows.labels[part.rows])

    train = select_rows(train_part)
    validation = select_rows(validation_part) if validation_part else None
    return Dataset(
        train=train,
        validation=validation,
        test=test,
        fingerprint=fingerprint([train, validation, test]),
        source=objects.path_for_display(spec.dataset["_target_"]),
        classes=tuple(range(class_count)),
        pixel_max=255.0 if nets.is_images(train.features) else 1.0,
        notes=(*notes, *split_notes),
        encoding={"version": encoding.VERSION, "form": "items", "layout": layout_of(train.features)},
        random_items=train_part.rows if is_random else None,
    )


def _load_items(target_config: dict[str, Any], key: str, spec: TaskSpec, stream: RandomStream) -> _LoadedItems:
    """Build a data set from its `_target_` config, read all its items, and find out whether they are random.

    `key` is the config key, for messages. The user's code draws its random numbers from `stream`.
    """
    with stream.active():
        dataset = target_configs.build(target_config)
    dataset_generators = generators.held_by(dataset)
    if dataset_generators:
        stream = RandomStream(spec.seed, others=dataset_generators)
    state_before = stream.fingerprint()
    with target_configs.blame_user_code(f"Cannot read {key}", _REQUIREMENTS):
        with stream.active():
            reader = ItemReader(dataset, spec)
            rows = reader.read(range(len(dataset)))
        drew_random_numbers = stream.fingerprint() != state_before

        # A data set that uses random numbers may seed each item and never change, or may change only a few items.
        # It is therefore read again until a change shows. If it used no random numbers, one batch is enough.
        order = np.random.default_rng(0).permutation(len(rows))
        batches = np.split(order, range(_RECHECK_BATCH, len(rows), _RECHECK_BATCH))
        if not drew_random_numbers:
            batches = batches[:1]
        with RandomStream(spec.seed + 1, others=dataset_generators).active():
            items_change = any(_has_changed(reader, rows, batch) for batch in batches)
    if items_change and not drew_random_numbers:
        finding = (
            f"The items of {key} change in a way that no seed controls, so one reading of them is kept for all of "
            "training"
        )
        suggestion = "For fresh augmentation, draw from the generators of torch, NumPy or `random`"
        reader.notes.append(Remark(finding, suggestion, form="{}. {}."))
    return _LoadedItems(rows, reader.notes, is_random=items_change and drew_random_numbers)


def _has_changed(reader: ItemReader, first_reading: Split, indices: np.ndarray) -> bool:
    """Read the items at these indices again, and return whether any of them differs from the first reading."""
    second_reading = reader.read(indices.tolist())
    return not (
        np.array_equal(second_reading.features, first_reading.features[indices])
        and np.array_equal(second_reading.labels, first_reading.labels[indices])
    )


def _check_same_structure(train: Split, test: Split) -> None:
    """Raise an InputError unless the training and test items have the same members, shapes and kinds of number."""
    same_inputs = _row_structure(test.features) == _row_structure(train.features)
    same_targets = _row_structure(test.labels) == _row_structure(train.labels)
    if not (same_inputs and same_targets):
        raise InputError("task.test_dataset and task.dataset hold different items: give both one shape and type")


def _row_structure(rows: np.ndarray) -> Any:
    """Return a comparable description of one row: its shape and kind of number, or those of each of its members."""
    if rows.dtype.names:
        return [(name, _row_structure(rows[name])) for name in rows.dtype.names]
    return rows.shape[1:], rows.dtype.kind


def _count_classes(splits: list[Split]) -> int:
    """Return the number of classes, or 0 if the targets are not class indices, as in a regression."""
    labels = np.concatenate([split.labels for split in splits])
    are_classes = labels.ndim == 1 and labels.dtype.kind == "i" and labels.min() >= 0 and labels.max() < MAX_CATEGORIES
    return int(labels.max()) + 1 if are_classes else 0
