"""From raw data to a `Dataset`: code the labels, set rows aside, flip labels, encode the features."""

import hashlib
from collections.abc import Iterable
from typing import Any, Literal, NamedTuple

import numpy as np
from scipy import sparse

from tasks import encoding, limits
from tasks.errors import InputError
from tasks.labels import code_labels
from tasks.problem import Dataset, Split
from tasks.rows import RawData, counted, listed, quoted
from tasks.sampling import flipped, generator, stratified_share
from tasks.spec import TaskSpec
from tasks.unused import OWN_DATA, reject_keys


class _Part(NamedTuple):
    rows: Any
    classes: np.ndarray


def prepare(spec: TaskSpec, raw: RawData) -> Dataset:
    """Takes over the arrays of `raw`, and may change them."""
    _check(spec, raw)
    form = raw.train.form
    labels = code_labels(spec, raw.train, raw.test)
    notes = [*raw.notes, *raw.train.notes, *(raw.test.notes if raw.test else ())]

    train, validation = _Part(raw.train.features, labels.train), None
    test = _Part(raw.test.features, labels.test) if raw.test and labels.test is not None else None
    if test is None and spec.data in OWN_DATA:
        if spec.holdout:
            train, test = _set_aside(train, spec, "holdout")
            notes.append(f"Held out {counted(len(test.classes), 'row')} for testing (task.holdout).")
        else:
            notes.append("No rows are held out, so there is no test accuracy.")
    if spec.validation:
        train, validation = _set_aside(train, spec, "validation")
        notes.append(f"Set aside {counted(len(validation.classes), 'training row')} for validation.")
    if spec.flip:
        train = _flip(train, len(labels.classes), spec, "train flips")
        validation = validation and _flip(validation, len(labels.classes), spec, "validation flips")
        notes.append(f"Flipped {100 * spec.flip:g}% of the labels, except the test labels.")

    fitted = encoding.fit(
        train.rows,
        form,
        scale=form == "table" if spec.scale is None else spec.scale,
        intercept=(form == "table" and spec.is_linear) if spec.intercept is None else spec.intercept,
        fill=spec.missing == "fill",
        pixel_max=raw.pixel_max if spec.is_linear else None,
    )

    def finish(part: _Part) -> Split:
        targets = 2.0 * part.classes - 1.0 if spec.is_linear else part.classes
        return Split(encoding.apply(fitted, part.rows), targets)

    train_split = finish(train)
    validation_split, test_split = (finish(part) if part else None for part in (validation, test))
    if spec.data in OWN_DATA:
        notes.insert(0, _summary(raw, labels.classes, train_split, fitted))
        if form != "images" and spec.scale is None:
            notes += _scale_warning(train_split.features)
    if form == "table":
        from tasks.tables import category_notes

        notes += category_notes(fitted["columns"], len(train_split), [part.rows for part in (validation, test) if part])
    return Dataset(
        train=train_split,
        validation=validation_split,
        test=test_split,
        fingerprint=fingerprint([train_split, validation_split, test_split]),
        source=raw.source,
        classes=labels.classes,
        pixel_max=raw.pixel_max if form == "images" and not spec.is_linear else 1.0,
        notes=tuple(notes),
        encoding=fitted,
    )


def fingerprint(splits: Iterable[Split | None]) -> str:
    digest = hashlib.sha256()
    for split in splits:
        digest.update(repr(None if split is None else tuple(map(int, split.features.shape))).encode())
        if split is not None:
            rows = split.features
            for array in [rows.indptr, rows.indices, rows.data] if sparse.issparse(rows) else [rows]:
                digest.update(np.ascontiguousarray(array).data)
            digest.update(np.ascontiguousarray(split.labels).data)
    return digest.hexdigest()


def _check(spec: TaskSpec, raw: RawData) -> None:
    train, test = raw.train, raw.test
    if 0 in train.features.shape[1:]:
        raise InputError(f"{train.name} has labels but no features. Check that it is the right data.")
    if test and (test.form, test.features.shape[1:]) != (train.form, train.features.shape[1:]):
        raise InputError(
            f"{test.name} holds {test.form} rows of shape {test.features.shape[1:]}, but {train.name} holds "
            f"{train.form} rows of shape {train.features.shape[1:]}. Give both the same features."
        )
    if train.form == "sparse" and spec.data != "synthetic":
        width, values = train.features.shape[1], train.features.nnz
        if width > max(limits.FREE_FEATURES, limits.MAX_FEATURES_PER_VALUE * values):
            raise InputError(
                f"{raw.source} reaches feature {width:,} with only {values:,} training values, which is past "
                "the limit. Look for a wrong index, or number the features from 1."
            )
    if test:
        reject_keys(spec, ["holdout"], "when there is test data")
    if train.form != "table":
        reject_keys(spec, ["label", "ignore", "categorical"], "to data without named columns")
    if train.form == "images":
        reject_keys(spec, ["scale", "missing"], "to images")
    elif spec.model == "blocks":
        raise InputError(f"task.model=blocks needs images, and {train.name} has none. Use task.model=mlp.")
    if not spec.is_linear and spec.intercept:
        reject_keys(spec, ["intercept"], "to a net, which has its own biases")


def _set_aside(part: _Part, spec: TaskSpec, key: Literal["holdout", "validation"]) -> tuple[_Part, _Part]:
    share = getattr(spec, key)
    chosen = stratified_share(part.classes, share, generator(spec.seed, key))
    if not chosen.any():
        raise InputError(f"task.{key}={share:g} sets aside none of {len(chosen)} rows. Raise it, or set it to 0.")
    kept, aside = np.flatnonzero(~chosen), np.flatnonzero(chosen)
    rows = part.rows
    if sparse.issparse(rows):
        kept_rows, aside_rows = rows[kept], rows[aside]
    elif isinstance(rows, np.ndarray):
        aside_rows, kept_rows = rows[aside], rows[: len(kept)]
        # Closing the gaps in place spares a second copy of the images.
        for start in range(0, len(kept), 1000):
            kept_rows[start : start + 1000] = rows[kept[start : start + 1000]]
    else:
        kept_rows, aside_rows = rows.take(kept), rows.take(aside)
    return _Part(kept_rows, part.classes[kept]), _Part(aside_rows, part.classes[aside])


def _flip(part: _Part, class_count: int, spec: TaskSpec, purpose: Literal["train flips", "validation flips"]) -> _Part:
    return _Part(part.rows, flipped(part.classes, class_count, spec.flip, generator(spec.seed, purpose)))


def _scale_warning(rows: sparse.csr_array) -> list[str]:
    sizes = np.sqrt(np.bincount(rows.indices, rows.data**2) / np.maximum(1, np.bincount(rows.indices)))
    ratio = sizes.max() / np.median(sizes[sizes > 0]) if sizes.any() else 1
    warning = f"Feature {sizes.argmax() + 1} is {ratio:.0e} times the usual size" if ratio > 1000 else None
    return [f"{warning} and will drown the others. Consider task.scale=true."] if warning else []


def _summary(raw: RawData, classes: tuple[Any, ...], train: Split, fitted: encoding.Encoding) -> str:
    rows = counted(len(raw.train.labels), "row")
    if raw.test:
        rows += f" and {counted(len(raw.test.labels), 'test row')}"
    features = counted(int(np.prod(train.features.shape[1:])) - fitted["intercept"], "feature")
    features += " (scaled)" * (fitted["divisor"] is not None) + " and an intercept" * fitted["intercept"]
    column = f"label column {quoted(raw.train.label_column)}, " if raw.train.label_column else ""
    if len(classes) == 2:
        labels = f"positive class {listed(classes[1:])} against {listed(classes[:1])}"
    else:
        labels = f"{len(classes):,} classes ({listed(classes)})"
    return f"Read {rows}: {features}; {column}{labels}."
