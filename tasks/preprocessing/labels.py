"""The coding of labels, as people write them, as classes counted from 0 or as the targets of a regression."""

import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from tasks import limits
from tasks.errors import InputError
from tasks.losses import LOSSES
from tasks.messages import Remark, counted, listed, quoted
from tasks.readers.raw_data import RawSplit
from tasks.readers.spelling import LABEL_GUESS, canonical_value, resolve_label
from tasks.spec import TaskSpec


@dataclass(frozen=True, eq=False)
class CodedLabels:
    """The labels of the training and test rows as numbers, and what those stand for."""

    classes: tuple[Any, ...]  # the label that each code stands for; empty for a regression
    train: np.ndarray  # each row's code, or its target
    test: np.ndarray | None
    loss: str  # the configured loss, unless that does not suit these labels
    notes: tuple[str, ...] = ()  # what the user is told about the assumptions that were made


def code_labels(spec: TaskSpec, train: RawSplit, test: RawSplit | None) -> CodedLabels:
    """Decide between classification and regression, and turn the labels into class codes or targets.

    A class's code is its index among the sorted classes, with numbers before text. If `task.positive` names a label,
    that label gets the code 1 and all others get 0.
    """
    if _is_regression(spec, train):
        return _code_regression(spec, train, test)
    distinct_labels, label_index_of_row = _distinct(train.labels)
    keys, labels = _sorted_classes(distinct_labels)
    _check_classes(spec, train, labels)

    classes = list(labels)
    code_of = {key: code for code, key in enumerate(keys)}
    if spec.positive is not None:
        positive = resolve_label(spec.positive, code_of)
        if positive not in code_of:
            raise InputError(
                f"task.positive={spec.positive} is not a label of {_label_source(train)}. Use one of {listed(labels)}."
            )
        positive_label = classes.pop(code_of[positive])
        negative_label = classes[0] if len(classes) == 1 else f"not {positive_label}"
        classes = [negative_label, positive_label]
        code_of = {key: int(key == positive) for key in keys}
    train_codes = np.array([code_of[canonical_value(label)] for label in distinct_labels], np.int64)[label_index_of_row]
    coded = CodedLabels(classes=tuple(classes), train=train_codes, test=None, loss=spec.loss)
    if spec.is_linear and len(classes) > 2 and spec.loss != "softmax":
        regression_hint = "" if isinstance(keys[-1], str) else ", and task.loss=least_squares fits them as numbers"
        note = Remark(
            f"Assumed softmax regression on the {len(classes):,} classes",
            f"task.positive=LABEL sets one against the rest{regression_hint}",
        )
        coded = replace(coded, loss="softmax", notes=(note,))
    return _with_test_labels(coded, test, train.name, labels, code_of) if test else coded


def _sorted_classes(written: list[Any]) -> tuple[list[Any], list[Any]]:
    """Return the canonical form of each class in sorted order, and the label to show for each.

    `written` are the labels as the data spells them. Spellings such as "Yes" and "yes", or 1 and "1.0", have the same
    canonical form and are one class. A text label is shown in its first spelling.
    """
    spellings: dict[Any, Any] = {}
    for label in written:
        key = canonical_value(label)
        is_text = isinstance(key, str) and isinstance(label, str)
        spellings.setdefault(key, label.strip() if is_text else label)
    keys = sorted(spellings, key=lambda key: (isinstance(key, str), key))
    labels = [spellings[key] if isinstance(key, str) else key for key in keys]
    return keys, labels


def _with_test_labels(
    coded: CodedLabels, test: RawSplit, train_name: str, labels: list[Any], code_of: dict[Any, int]
) -> CodedLabels:
    """Return `coded` with the codes of the test rows.

    A test label that no training row has is normally an error. The exception is when `task.positive` sets one class
    against several others, and that class occurs in the test rows. Unknown labels then count as negative.

    Args:
        coded: the coded training labels.
        test: the test rows.
        train_name: what messages call the training data.
        labels: all different training labels.
        code_of: the code of each training label, by its canonical form.
    """
    distinct_labels, label_index_of_row = _distinct(test.labels)
    keys = [canonical_value(label) for label in distinct_labels]
    notes = list(coded.notes)
    # Some test files, like that of the Adult data, end every label with a dot that the training file lacks.
    undotted = [canonical_value(str(key)[:-1]) for key in keys if str(key).endswith(".") and key not in code_of]
    if len(undotted) == len(keys) and any(key in code_of for key in undotted):
        keys = undotted
        notes.append(f"{test.name}: its labels {listed(distinct_labels)} end in a dot, and are read without it.")
    unseen = [label for label, key in zip(distinct_labels, keys, strict=True) if key not in code_of]
    if unseen:
        fact = f"{test.name} has the label{'s' if len(unseen) > 1 else ''} {listed(unseen)}"
        is_one_against_the_rest = len(labels) > len(coded.classes)
        if not (is_one_against_the_rest and any(code_of.get(key) for key in keys)):
            raise InputError(f"{fact}, but {train_name} has only {listed(labels)}. Use the same labels in both.")
        notes.append(f"{fact}, which no training row has. They count as {listed(coded.classes[:1])}.")
    codes = np.array([code_of.get(key, 0) for key in keys], np.int64)[label_index_of_row]
    return replace(coded, test=codes, notes=tuple(notes))


def _is_regression(spec: TaskSpec, train: RawSplit) -> bool:
    """Return whether the labels are the targets of a regression.

    A linear model's loss settles the question if it is a regression loss or softmax. Otherwise the labels must be
    numbers with more than two distinct values. They are then regression targets if some are fractional or there are too
    many to be classes, or if a linear model has the squared loss and no `task.positive`.
    """
    loss_takes = LOSSES[spec.loss].targets if spec.is_linear else None
    if loss_takes in ("numbers", "classes"):
        return loss_takes == "numbers"
    values = _parse_numbers(train.labels)
    if values is None:
        return False
    distinct = np.unique(values)
    if len(distinct) <= 2:
        return False
    if loss_takes and spec.positive is None and (spec.loss == "squared" or len(distinct) > limits.MAX_SOFTMAX_CLASSES):
        return True
    return bool((distinct % 1).any()) or _too_many_classes(len(distinct), len(values))


def _too_many_classes(classes: int, rows: int) -> bool:
    """Return whether so many different labels in so many rows are unlikely to be classes."""
    return classes > max(30, 2 * math.sqrt(rows))


def _code_regression(spec: TaskSpec, train: RawSplit, test: RawSplit | None) -> CodedLabels:
    """Return the labels as numeric regression targets, and reject config keys that make sense only for classes."""
    has_regression_loss = spec.is_linear and LOSSES[spec.loss].targets == "numbers"
    fact = f"{_label_source(train)} holds the target of a regression"
    for key in ("positive", "flip", "class_weight"):
        if getattr(spec, key) not in (None, 0):
            raise InputError(f"{fact}, and task.{key} needs classes. Leave it out, or turn the labels into classes.")
    if not spec.is_linear and not (spec.module and spec.loss_module):
        raise InputError(f"{fact}. That needs task.model=linear, or a module and a loss of your own.")
    targets = []
    for split in filter(None, (train, test)):
        values = _parse_numbers(split.labels)
        if values is None:
            written, _ = _distinct(split.labels)
            word = next(label for label in written if _parse_numbers(np.array([label], object)) is None)
            raise InputError(f"{_label_source(split)} has {quoted(word)}, and a regression needs numbers.")
        targets.append(values)
    if targets[0].min() == targets[0].max():
        raise _single_label_error(train, [canonical_value(targets[0][0])])
    coded = CodedLabels(classes=(), train=targets[0], test=targets[1] if test else None, loss=spec.loss)
    if has_regression_loss or not spec.is_linear:
        return coded
    note = Remark(
        "Assumed least squares regression, since the labels are numbers",
        "task.loss=huber resists outliers, and task.loss=softmax treats them as classes",
    )
    return replace(coded, loss="least_squares", notes=(note,))


def _parse_numbers(labels: np.ndarray) -> np.ndarray | None:
    """Return the labels as float64, or None if any text or object among them is not a finite number."""
    if labels.dtype.kind in "biuf":
        return labels.astype(np.float64)
    written, inverse = _distinct(labels)
    try:
        # Python would read "1_000" as a number.
        values = np.array([float(label) for label in written if "_" not in str(label)])
    except (TypeError, ValueError):
        return None
    return values[inverse] if len(values) == len(written) and np.isfinite(values).all() else None


def _distinct(labels: np.ndarray) -> tuple[list[Any], np.ndarray]:
    """Return the different labels in order of first appearance, and each row's index into them."""
    seen: dict[Any, int] = {}
    inverse = np.array([seen.setdefault(label, len(seen)) for label in labels.tolist()], np.intp)
    return list(seen), inverse


def _label_source(split: RawSplit) -> str:
    """Return where the labels came from, as the subject of a message: the data, and its column if it has one."""
    if not split.label_column:
        return split.name
    guess = f" ({LABEL_GUESS})" if split.table.label_is_a_guess else ""
    return f"{split.name}, column {quoted(split.label_column)}{guess},"


def _single_label_error(train: RawSplit, classes: list[Any]) -> InputError:
    """Return the error for training rows that all have the same label."""
    dropped = f" after {counted(train.dropped, 'row')} with missing values were dropped" if train.dropped else ""
    advice = "Use task.missing=fill, or give two classes" if train.dropped else "Give two classes"
    return InputError(f"{_label_source(train)} has only the label {listed(classes)}{dropped}. {advice}.")


def _check_classes(spec: TaskSpec, train: RawSplit, classes: list[Any]) -> None:
    """Raise InputError if there is only one class, or more than a linear model with this loss can take."""
    if len(classes) < 2:
        raise _single_label_error(train, classes)
    if len(classes) == 2 or not spec.is_linear or spec.positive is not None:
        return
    fact = f"{_label_source(train)} has {len(classes):,} different labels ({listed(classes, 6)})"
    is_implausible = spec.loss != "softmax" and _too_many_classes(len(classes), len(train.labels))
    if len(classes) > limits.MAX_SOFTMAX_CLASSES or is_implausible:
        raise InputError(
            f"{fact}, too many for classes. Set one against the rest with task.positive=LABEL, or if they really are "
            f"classes use task.loss=softmax, for up to {limits.MAX_SOFTMAX_CLASSES}, or task.model=mlp."
        )
    if spec.loss not in ("sigmoid", "logistic", "softmax"):
        raise InputError(f"{fact}, and the {spec.loss} loss takes two. Use task.loss=softmax or task.positive=LABEL.")
