"""From labels as people write them to classes counted from 0."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from tasks.errors import InputError
from tasks.messages import listed, quoted
from tasks.readers.raw_data import RawSplit
from tasks.readers.spelling import canonical
from tasks.spec import TaskSpec


@dataclass(frozen=True, eq=False)
class CodedLabels:
    classes: tuple[Any, ...]
    train: np.ndarray
    test: np.ndarray | None


def code_labels(spec: TaskSpec, train: RawSplit, test: RawSplit | None) -> CodedLabels:
    """Classes are sorted, numbers before text; with `task.positive` they are (the rest, that label)."""
    written, places = _distinct(train.labels)
    spellings: dict[Any, Any] = {}
    for label in written:
        key = canonical(label)
        spellings.setdefault(key, label.strip() if isinstance(key, str) and isinstance(label, str) else label)
    keys = sorted(spellings, key=lambda key: (isinstance(key, str), key))
    classes = [spellings[key] if isinstance(key, str) else key for key in keys]
    _check_classes(spec, train, classes)

    code_of = {key: code for code, key in enumerate(keys)}
    if spec.positive is not None:
        positive = canonical(spec.positive)
        if positive not in code_of:
            raise InputError(
                f"task.positive={spec.positive} is not a label of {train.name}. Use one of {listed(classes)}."
            )
        chosen = classes.pop(code_of[positive])
        classes = [classes[0] if len(classes) == 1 else f"not {chosen}", chosen]
        code_of = {key: int(key == positive) for key in keys}
    train_codes = np.array([code_of[canonical(label)] for label in written], np.int64)[places]
    if test is None:
        return CodedLabels(tuple(classes), train_codes, None)

    written, places = _distinct(test.labels)
    unseen = [label for label in written if canonical(label) not in code_of]
    if unseen and not (spec.positive is not None and len(keys) > 2):
        raise InputError(
            f"{test.name} has the label {quoted(unseen[0])}, but {train.name} has only {listed(keys)}. "
            "Use the same labels in both."
        )
    test_codes = np.array([code_of.get(canonical(label), 0) for label in written], np.int64)[places]
    return CodedLabels(tuple(classes), train_codes, test_codes)


def _distinct(labels: np.ndarray) -> tuple[list[Any], np.ndarray]:
    seen: dict[Any, int] = {}
    places = np.array([seen.setdefault(label, len(seen)) for label in labels.tolist()], np.intp)
    return list(seen), places


def _check_classes(spec: TaskSpec, train: RawSplit, classes: list[Any]) -> None:
    subject = train.name + (f", column {quoted(train.label_column)}," if train.label_column else "")
    other_column = ", or name another column with task.label=" if train.label_column else ""
    if len(classes) < 2:
        raise InputError(f"{subject} has only the label {listed(classes)}. Give two classes{other_column}.")
    if len(classes) == 2:
        return
    found = f"{subject} has {len(classes):,} different labels ({listed(classes, 6)})"
    fractions = any(isinstance(label, float) for label in classes)
    too_many = len(classes) > max(30, 2 * math.sqrt(len(train.labels)))
    if (fractions or too_many) and not any(isinstance(label, str) for label in classes):
        raise InputError(
            f"{found}: that looks like a regression target, and only classification is supported. "
            f"Turn it into classes{other_column}."
        )
    if spec.is_linear and spec.positive is None:
        raise InputError(
            f"{found}, and a linear model takes two. Choose one against the rest with task.positive=LABEL, "
            f"or use a net with task.model=mlp{other_column}."
        )
