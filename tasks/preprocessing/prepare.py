"""From raw data to a `Problem`: code the labels, set rows aside, flip labels, encode the features."""

from dataclasses import replace
from typing import Any

import numpy as np
from scipy import sparse

from tasks import limits
from tasks.errors import InputError
from tasks.losses import LOSSES
from tasks.messages import counted, listed, quoted
from tasks.options.inapplicable_keys import OWN_DATA, reject_keys
from tasks.preprocessing import class_weights, encoding
from tasks.preprocessing.labels import code_labels
from tasks.preprocessing.scaling import mean_and_spread
from tasks.preprocessing.splits import Labelled, set_aside, split_and_flip
from tasks.problem import Dataset, Problem, Split, fingerprint
from tasks.readers.raw_data import RawData
from tasks.readers.spelling import LABEL_GUESS, LABEL_NAMES, folded
from tasks.spec import TaskSpec

UNEVEN = 2 / 3  # of the rows in one class


def prepare(spec: TaskSpec, raw: RawData) -> Problem:
    """Takes over the arrays of `raw`, and may change them. The problem's spec has the loss that suits the labels."""
    _check(spec, raw)
    form = raw.train.form
    reading = raw.train.table
    labels = code_labels(spec, raw.train, raw.test)
    spec = replace(spec, loss=labels.loss)
    notes = [*raw.notes, *labels.notes, *raw.train.notes, *(raw.test.notes if raw.test else ())]

    train = Labelled(raw.train.features, labels.train)
    test = Labelled(raw.test.features, labels.test) if raw.test and labels.test is not None else None
    if test is None and spec.data in OWN_DATA:
        if spec.holdout:
            train, test = set_aside(train, spec, "holdout")
            notes.append(f"Held out {counted(len(test.classes), 'row')} for testing (task.holdout).")
        else:
            notes.append("No rows are held out, so there is no test accuracy or loss.")
    train, validation, changes = split_and_flip(train, len(labels.classes), spec)
    notes += changes

    is_binary = spec.is_linear and LOSSES[spec.loss].targets == "two classes"
    fitted = encoding.fit(
        train.rows,
        form,
        scale=form == "table" if spec.scale is None else spec.scale,
        intercept=spec.is_linear and (form == "table" or not is_binary) if spec.intercept is None else spec.intercept,
        fill=spec.missing == "fill"
        or bool(spec.missing_values)
        or any(part.has_gaps for part in (raw.train, raw.test) if part),
        pixel_max=raw.pixel_max if spec.is_linear else None,
    )
    if reading.decimal_is_a_guess:
        fitted["decimal"] = reading.decimal
    if spec.missing_values:
        fitted["missing_values"] = list(spec.missing_values)
    if not labels.classes:
        fitted["target"] = _target_scale(spec, train.classes, fitted["intercept"])
    by_class = class_weights.by_class(spec.class_weight, labels.classes, train.classes) if spec.class_weight else None

    def finish(part: Labelled) -> Split:
        if not labels.classes:
            targets = (part.classes - fitted["target"]["shift"]) / fitted["target"]["divisor"]
        else:
            targets = (
                2.0 * part.classes - 1.0 if is_binary else part.classes.astype(float if spec.is_linear else np.int64)
            )
        return Split(encoding.apply(fitted, part.rows), targets, weights=_row_weights(by_class, part.classes))

    train_split = finish(train)
    validation_split, test_split = (finish(part) if part else None for part in (validation, test))
    if spec.data in OWN_DATA:
        notes.insert(0, _summary(raw, labels.classes, train_split, fitted))
        if reading.label_is_a_guess:
            notes.insert(1, _label_guess(str(raw.train.label_column)))
        if is_binary and spec.loss == "sigmoid" and train_split.largest_class_share >= UNEVEN:
            notes.append("The classes are uneven. There task.loss=logistic usually ranks the rows better, by AUC.")
        if form not in ("images", "items") and spec.scale is None:
            notes += _scale_warning(train_split.features)
    if form == "table":
        from tasks.preprocessing.table_encoding import category_notes

        notes += category_notes(fitted["columns"], [part.rows for part in (validation, test) if part])
    data = Dataset(
        train=train_split,
        validation=validation_split,
        test=test_split,
        fingerprint=fingerprint([train_split, validation_split, test_split]),
        source=f"{raw.source}, {len(train_split):,} training rows" if spec.subset else raw.source,
        classes=labels.classes,
        pixel_max=raw.pixel_max if form == "images" and not spec.is_linear else 1.0,
        notes=tuple(notes),
        encoding=fitted,
        has_plain_names=raw.train.has_plain_names,
    )
    return Problem(spec, data)


def _target_scale(spec: TaskSpec, targets: np.ndarray, has_intercept: bool) -> dict[str, float]:
    """In standard units, one range of steps and of λ suits prices and percentages alike."""
    mean, spread = (0.0, 1.0) if spec.scale is False else map(float, mean_and_spread(targets))
    return {"shift": mean if has_intercept or not spec.is_linear else 0.0, "divisor": spread}


def _row_weights(by_class: np.ndarray | None, classes: np.ndarray) -> np.ndarray | None:
    if by_class is None:
        return None
    if not (weights := by_class[classes]).any():
        raise InputError("task.class_weight gives no row any weight. Give some class more than 0.")
    return weights / weights.mean()


def _label_guess(column: str) -> str:
    which = (
        f"column {quoted(column)}" if folded(column) in LABEL_NAMES else f"last column that varies, {quoted(column)},"
    )
    return f"Assumed that the {which} holds the labels. That is {LABEL_GUESS}."


def _check(spec: TaskSpec, raw: RawData) -> None:
    train = raw.train
    test = raw.test
    if 0 in train.features.shape[1:]:
        raise InputError(f"{train.name} has labels but no features. Check that it is the right data.")
    if test and (test.form, test.features.shape[1:]) != (train.form, train.features.shape[1:]):
        raise InputError(
            f"{test.name} holds {test.form} rows of shape {test.features.shape[1:]}, but {train.name} holds "
            f"{train.form} rows of shape {train.features.shape[1:]}. Give both the same features."
        )
    if train.form == "sparse" and spec.data != "synthetic":
        width = train.features.shape[1]
        values = train.features.nnz
        if width > max(limits.FREE_FEATURES, limits.MAX_FEATURES_PER_VALUE * values):
            raise InputError(
                f"{raw.source} reaches feature {width:,} with only {values:,} training values, which is past "
                "the limit. Look for a wrong index, or number the features from 1."
            )
    if test:
        reject_keys(spec, ["holdout"], "when there is test data")
    if train.form != "table":
        reject_keys(spec, ["label", "ignore", "keep", "categorical", "missing_values"], "to data without named columns")
    if train.form in ("images", "items"):
        reject_keys(spec, ["scale", "missing"], "to images")
    elif spec.model == "blocks":
        raise InputError(
            f"task.model=blocks needs images of raw pixel values, and {train.name} has none. Use task.model=mlp."
        )
    if spec.loss_module:
        reject_keys(spec, ["class_weight"], "beside task.loss_module, which can have weights of its own")
    if not spec.is_linear and spec.intercept:
        reject_keys(spec, ["intercept"], "to a net, which has its own biases")


def _scale_warning(rows: sparse.csr_array) -> list[str]:
    sizes = np.sqrt(np.bincount(rows.indices, rows.data**2) / np.maximum(1, np.bincount(rows.indices)))
    ratio = sizes.max() / np.median(sizes[sizes > 0]) if sizes.any() else 1
    warning = f"Feature {sizes.argmax() + 1} is {ratio:.0e} times the usual size" if ratio > 1000 else None
    return [f"{warning} and will drown the others. Consider task.scale=true."] if warning else []


def _summary(raw: RawData, classes: tuple[Any, ...], train: Split, fitted: encoding.Encoding) -> str:
    rows = counted(len(raw.train.labels), "row")
    if raw.test:
        rows += f" and {counted(len(raw.test.labels), 'test row')}"
    features = counted(int(np.prod(train.features.shape[1:])) - int(fitted["intercept"]), "feature")
    if fitted["divisor"] is not None:
        features += " (scaled)"
    if fitted["intercept"]:
        features += " and an intercept"
    column = f"label column {quoted(raw.train.label_column)}, " if raw.train.label_column else ""
    if not classes:
        labels = f"numbers to fit (the loss takes them in units of {fitted['target']['divisor']:.6g})"
    elif len(classes) == 2:
        labels = f"positive class {listed(classes[1:])} against {listed(classes[:1])}"
    else:
        labels = f"{len(classes):,} classes ({listed(classes)})"
    return f"Read {rows}: {features}; {column}{labels}."
