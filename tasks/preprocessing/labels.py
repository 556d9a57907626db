"""From labels as people write them to classes counted from 0, or to the numbers of a regression."""

import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from tasks import limits
from tasks.errors import InputError
from tasks.losses import LOSSES
from tasks.messages import counted, listed, quoted
from tasks.readers.raw_data import RawSplit
from tasks.readers.spelling import LABEL_GUESS, canonical, named_label
from tasks.spec import TaskSpec


@dataclass(frozen=True, eq=False)
class CodedLabels:
    classes: tuple[Any, ...]  # none for a regression
    train: np.ndarray
    test: np.ndarray | None
    loss: str  # the task's own, unless that does not suit these labels
    notes: tuple[str, ...] = ()


def code_labels(spec: TaskSpec, train: RawSplit, test: RawSplit | None) -> CodedLabels:
    """Classes are sorted, numbers before text; with `task.positive` they are (the rest, that label)."""
    if _is_regression(spec, train):
        return _as_numbers(spec, train, test)
    written, places = _distinct(train.labels)
    spellings: dict[Any, Any] = {}
    for label in written:
        key = canonical(label)
        spellings.setdefault(key, label.strip() if isinstance(key, str) and isinstance(label, str) else label)
    keys = sorted(spellings, key=lambda key: (isinstance(key, str), key))
    labels = [spellings[key] if isinstance(key, str) else key for key in keys]
    _check_classes(spec, train, labels)

    classes = list(labels)
    code_of = {key: code for code, key in enumerate(keys)}
    if spec.positive is not None:
        positive = named_label(spec.positive, code_of)
        if positive not in code_of:
            raise InputError(
                f"task.positive={spec.positive} is not a label of {_subject(train)}. Use one of {listed(labels)}."
            )
        chosen = classes.pop(code_of[positive])
        classes = [classes[0] if len(classes) == 1 else f"not {chosen}", chosen]
        code_of = {key: int(key == positive) for key in keys}
    train_codes = np.array([code_of[canonical(label)] for label in written], np.int64)[places]
    coded = CodedLabels(tuple(classes), train_codes, None, spec.loss)
    if spec.is_linear and len(classes) > 2 and spec.loss != "softmax":
        other = "" if isinstance(keys[-1], str) else ", and task.loss=least_squares fits them as numbers"
        note = (
            f"Assumed softmax regression on the {len(classes):,} classes; task.positive=LABEL sets one against the rest"
        )
        coded = replace(coded, loss="softmax", notes=(f"{note}{other}.",))
    return _with_test_labels(coded, test, train.name, labels, code_of) if test else coded


def _with_test_labels(
    coded: CodedLabels, test: RawSplit, trained_on: str, labels: list[Any], code_of: dict[Any, int]
) -> CodedLabels:
    written, places = _distinct(test.labels)
    keys = [canonical(label) for label in written]
    notes = list(coded.notes)
    undotted = [canonical(str(key)[:-1]) for key in keys if str(key).endswith(".") and key not in code_of]
    if len(undotted) == len(keys) and any(key in code_of for key in undotted):
        keys = undotted
        notes.append(f"{test.name}: its labels {listed(written)} end in a dot, and are read without it.")
    if unseen := [label for label, key in zip(written, keys, strict=True) if key not in code_of]:
        found = f"{test.name} has the label{'s' if len(unseen) > 1 else ''} {listed(unseen)}"
        is_one_against_the_rest = len(labels) > len(coded.classes)
        if not (is_one_against_the_rest and any(code_of.get(key) for key in keys)):
            raise InputError(f"{found}, but {trained_on} has only {listed(labels)}. Use the same labels in both.")
        notes.append(f"{found}, which no training row has. They count as {listed(coded.classes[:1])}.")
    codes = np.array([code_of.get(key, 0) for key in keys], np.int64)[places]
    return replace(coded, test=codes, notes=tuple(notes))


def _is_regression(spec: TaskSpec, train: RawSplit) -> bool:
    """As the loss says, or else if the labels are numbers that are not whole, or too many for classes."""
    targets = LOSSES[spec.loss].targets if spec.is_linear else None
    if targets in ("numbers", "classes") or (values := _numbers(train.labels)) is None:
        return targets == "numbers"
    distinct = np.unique(values)
    if len(distinct) <= 2:
        return False
    if targets and spec.positive is None and (spec.loss == "squared" or len(distinct) > limits.MAX_SOFTMAX_CLASSES):
        return True
    return bool((distinct % 1).any()) or _are_too_many(len(distinct), len(values))


def _are_too_many(classes: int, rows: int) -> bool:
    return classes > max(30, 2 * math.sqrt(rows))


def _as_numbers(spec: TaskSpec, train: RawSplit, test: RawSplit | None) -> CodedLabels:
    is_asked_for = spec.is_linear and LOSSES[spec.loss].targets == "numbers"
    found = f"{_subject(train)} holds the target of a regression"
    for key in ("positive", "flip", "class_weight"):
        if getattr(spec, key) not in (None, 0):
            raise InputError(f"{found}, and task.{key} needs classes. Leave it out, or turn the labels into classes.")
    if not spec.is_linear and not (spec.module and spec.loss_module):
        raise InputError(f"{found}. That needs task.model=linear, or a module and a loss of your own.")
    targets = []
    for part in filter(None, (train, test)):
        if (values := _numbers(part.labels)) is None:
            word = next(label for label in _distinct(part.labels)[0] if _numbers(np.array([label], object)) is None)
            raise InputError(f"{_subject(part)} has {quoted(word)}, and a regression needs numbers.")
        targets.append(values)
    if targets[0].min() == targets[0].max():
        raise _one_label(train, [canonical(targets[0][0])])
    coded = CodedLabels((), targets[0], targets[1] if test else None, spec.loss)
    if is_asked_for or not spec.is_linear:
        return coded
    note = "Assumed least squares on amounts; task.loss=huber resists outliers, and task.loss=softmax sees classes."
    return replace(coded, loss="least_squares", notes=(note,))


def _numbers(labels: np.ndarray) -> np.ndarray | None:
    if labels.dtype.kind in "biuf":
        return labels.astype(np.float64)
    written, places = _distinct(labels)
    try:
        values = np.array([float(label) for label in written if "_" not in str(label)])
    except (TypeError, ValueError):
        return None
    return values[places] if len(values) == len(written) and np.isfinite(values).all() else None


def _distinct(labels: np.ndarray) -> tuple[list[Any], np.ndarray]:
    seen: dict[Any, int] = {}
    places = np.array([seen.setdefault(label, len(seen)) for label in labels.tolist()], np.intp)
    return list(seen), places


def _subject(part: RawSplit) -> str:
    if not part.label_column:
        return part.name
    guess = f" ({LABEL_GUESS})" if part.table.label_is_a_guess else ""
    return f"{part.name}, column {quoted(part.label_column)}{guess},"


def _one_label(train: RawSplit, classes: list[Any]) -> InputError:
    dropped = f" after {counted(train.dropped, 'row')} with missing values were dropped" if train.dropped else ""
    advice = "Use task.missing=fill, or give two classes" if train.dropped else "Give two classes"
    return InputError(f"{_subject(train)} has only the label {listed(classes)}{dropped}. {advice}.")


def _check_classes(spec: TaskSpec, train: RawSplit, classes: list[Any]) -> None:
    if len(classes) < 2:
        raise _one_label(train, classes)
    if len(classes) == 2 or not spec.is_linear or spec.positive is not None:
        return
    found = f"{_subject(train)} has {len(classes):,} different labels ({listed(classes, 6)})"
    is_unasked = spec.loss != "softmax" and _are_too_many(len(classes), len(train.labels))
    if len(classes) > limits.MAX_SOFTMAX_CLASSES or is_unasked:
        raise InputError(
            f"{found}, too many for classes. Set one against the rest with task.positive=LABEL, or if they really are "
            f"classes use task.loss=softmax, for up to {limits.MAX_SOFTMAX_CLASSES}, or task.model=mlp."
        )
    if spec.loss not in ("sigmoid", "logistic", "softmax"):
        raise InputError(f"{found}, and the {spec.loss} loss takes two. Use task.loss=softmax or task.positive=LABEL.")
