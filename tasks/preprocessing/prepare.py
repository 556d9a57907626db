"""The preparation of raw data as a `Problem`: code the labels, set rows aside, flip labels, encode the features."""

from dataclasses import replace
from typing import Any

import numpy as np
from scipy import sparse

from tasks import limits
from tasks.encoding_types import Encoding, TargetScale
from tasks.errors import InputError
from tasks.losses import LOSSES
from tasks.messages import Remark, counted, listed, quoted
from tasks.options.inapplicable_keys import USER_DATA, reject_keys
from tasks.preprocessing import class_weights, encoding
from tasks.preprocessing.labels import code_labels
from tasks.preprocessing.large_rows import find_largest_row
from tasks.preprocessing.scaling import mean_and_std
from tasks.preprocessing.splits import LabelledRows, set_aside, split_and_flip
from tasks.problem import Dataset, Problem, Split, fingerprint
from tasks.readers.raw_data import RawData
from tasks.readers.spelling import HOW_TO_NAME_LABEL, LABEL_NAMES, normalize_spelling
from tasks.spec import TaskSpec

IMBALANCED_SHARE = 2 / 3  # two classes count as imbalanced if one has at least this share of the rows


def prepare(spec: TaskSpec, raw: RawData) -> Problem:
    """Turn raw data into a `Problem`: code the labels, split the rows, and encode the features.

    If the configured loss does not suit the labels, the problem's spec has one that does. The arrays of `raw` may be
    changed in place, so the caller must not use them afterwards.
    """
    _check_data_and_keys(spec, raw)
    form = raw.train.form
    labels = code_labels(spec, raw.train, raw.test)
    spec = replace(spec, loss=labels.loss)
    notes = [*raw.notes, *labels.notes, *raw.train.notes, *(raw.test.notes if raw.test else ())]

    train = LabelledRows.whole(raw.train.features, labels.train)
    test = LabelledRows.whole(raw.test.features, labels.test) if raw.test and labels.test is not None else None
    if test is None and spec.data in USER_DATA:
        if spec.holdout:
            train, test = set_aside(train, spec, "holdout")
            finding = f"Held out {counted(len(test.classes), 'row')} for testing"
            notes.append(Remark(finding, "task.holdout", form="{} ({})."))
        else:
            notes.append("No rows are held out, so there is no test accuracy or loss.")
    train, validation, split_notes = split_and_flip(train, len(labels.classes), spec)
    notes += split_notes

    fitted_encoding = _fit_encoding(spec, raw, train, is_regression=not labels.classes)
    weight_of_class = None
    if spec.class_weight:
        weight_of_class = class_weights.resolve_class_weights(spec.class_weight, labels.classes, train.classes)

    def encode_split(part: LabelledRows) -> Split:
        targets = _loss_targets(spec, part.classes, fitted_encoding)
        return Split(
            encoding.apply(fitted_encoding, part.rows), targets, weights=_row_weights(weight_of_class, part.classes)
        )

    train_split = encode_split(train)
    validation_split = encode_split(validation) if validation else None
    test_split = encode_split(test) if test else None
    if spec.data in USER_DATA:
        notes.insert(0, _summary_note(raw, labels.classes, train_split, fitted_encoding))
        if raw.train.table.label_is_a_guess:
            notes.insert(1, _label_guess_note(str(raw.train.label_column)))
        if _is_binary(spec) and spec.loss == "sigmoid" and train_split.largest_class_share >= IMBALANCED_SHARE:
            suggestion = "On such data, task.loss=logistic usually gives a higher AUC"
            notes.append(Remark("The classes are imbalanced", suggestion, form="{}. {}."))
        if form not in ("images", "items") and spec.scale is None:
            notes += _scale_warning(train_split.features)
    if form == "table":
        from tasks.preprocessing.table_encoding import category_notes

        notes += category_notes(fitted_encoding["columns"], [part.rows for part in (validation, test) if part])
    # If the loss's slope is unbounded, one huge row can make training diverge. Its location is kept for messages.
    is_sensitive_to_outliers = spec.is_linear and not LOSSES[spec.loss].has_bounded_slope
    largest_row = find_largest_row(train_split) if is_sensitive_to_outliers else None
    data = Dataset(
        train=train_split,
        validation=validation_split,
        test=test_split,
        fingerprint=fingerprint([train_split, validation_split, test_split]),
        source=f"{raw.source}, {len(train_split):,} training rows" if spec.subset else raw.source,
        classes=labels.classes,
        pixel_max=raw.pixel_max if form == "images" and not spec.is_linear else 1.0,
        notes=tuple(notes),
        encoding=fitted_encoding,
        has_plain_names=raw.train.has_plain_names,
        largest_row_location="" if largest_row is None else raw.train.locate_row(int(train.indices[largest_row])),
    )
    return Problem(spec, data)


def _is_binary(spec: TaskSpec) -> bool:
    """Return whether the task is a linear model whose loss takes the labels ±1."""
    return spec.is_linear and LOSSES[spec.loss].targets == "two classes"


def _fit_encoding(spec: TaskSpec, raw: RawData, train: LabelledRows, is_regression: bool) -> Encoding:
    """Fit the encoding to the training rows, with defaults for `task.scale` and `task.intercept` that suit the data."""
    form = raw.train.form
    scale = spec.scale
    if scale is None:
        scale = form == "table"
    intercept = spec.intercept
    if intercept is None:
        intercept = spec.is_linear and (form == "table" or not _is_binary(spec))
    has_missing_features = any(split.has_missing_features for split in (raw.train, raw.test) if split)
    fitted = encoding.fit(
        train.rows,
        form,
        scale=scale,
        intercept=intercept,
        fill=spec.missing == "fill" or bool(spec.missing_values) or has_missing_features,
        pixel_max=raw.pixel_max if spec.is_linear else None,
    )
    if raw.train.table.decimal_is_a_guess:
        fitted["decimal"] = raw.train.table.decimal
    if spec.missing_values:
        fitted["missing_values"] = list(spec.missing_values)
    if is_regression:
        fitted["target"] = _target_scale(spec, train.classes, intercept)
    return fitted


def _loss_targets(spec: TaskSpec, labels: np.ndarray, fitted: Encoding) -> np.ndarray:
    """Convert labels to what the loss takes: scaled regression targets, ±1 for two classes, or class indices."""
    # Only the encoding of a regression has this key.
    if "target" in fitted:
        return (labels - fitted["target"]["shift"]) / fitted["target"]["divisor"]
    if _is_binary(spec):
        return 2.0 * labels - 1.0
    return labels.astype(float if spec.is_linear else np.int64)


def _target_scale(spec: TaskSpec, targets: np.ndarray, has_intercept: bool) -> TargetScale:
    """Return the shift and divisor that standardise a regression's targets, unless `task.scale` is false.

    Standardising lets one search range for the step length and the L2 penalty suit targets of any size, from prices to
    percentages. A linear model without an intercept cannot undo a shift, so its targets are only divided.
    """
    mean, std = (0.0, 1.0) if spec.scale is False else map(float, mean_and_std(targets))
    return {"shift": mean if has_intercept or not spec.is_linear else 0.0, "divisor": std}


def _row_weights(weight_of_class: np.ndarray | None, classes: np.ndarray) -> np.ndarray | None:
    """Return each row's weight from that of its class, scaled to a mean of 1, or None without class weights."""
    if weight_of_class is None:
        return None
    weights = weight_of_class[classes]
    if not weights.any():
        raise InputError("task.class_weight gives no row any weight. Give some class more than 0.")
    return weights / weights.mean()


def _label_guess_note(column: str) -> str:
    """Return the note that tells which column was guessed to hold the labels."""
    if normalize_spelling(column) in LABEL_NAMES:
        description = f"column {quoted(column)}"
    else:
        description = f"last column that varies, {quoted(column)},"
    return Remark(f"Assumed that the {description} holds the labels. That is a guess", HOW_TO_NAME_LABEL)


def _check_data_and_keys(spec: TaskSpec, raw: RawData) -> None:
    """Raise InputError if the rows cannot be used, or a key is set that does not apply to them."""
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
    """Return a warning if one feature is over 1,000 times as large as the median feature, and else no note.

    A feature's size is the root mean square of its stored values.
    """
    sizes = np.sqrt(np.bincount(rows.indices, rows.data**2) / np.maximum(1, np.bincount(rows.indices)))
    ratio = sizes.max() / np.median(sizes[sizes > 0]) if sizes.any() else 1
    if ratio > 1000:
        finding = f"Feature {sizes.argmax() + 1} is {ratio:.0e} times the usual size and will drown the others"
        return [Remark(finding, "Consider task.scale=true", form="{}. {}.")]
    return []


def _summary_note(raw: RawData, classes: tuple[Any, ...], train: Split, fitted: Encoding) -> str:
    """Return the note that tells what was read: the rows, the features and the labels."""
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
