"""A text as rows: each is a window of characters, and its targets are the characters that follow them."""

import numpy as np

from tasks.datasets.catalogue import CATALOGUE
from tasks.datasets.locate import Locator
from tasks.errors import InputError
from tasks.preprocessing import encoding
from tasks.preprocessing.item_encoding import layout_of
from tasks.problem import Dataset, Split, fingerprint
from tasks.spec import TaskSpec

_TEST_SHARE = 0.1


def load_text(spec: TaskSpec, data_dir: str | None) -> Dataset:
    """The text is cut before windows are made, so that no character is in two splits. Its end is for testing."""
    if spec.model != "custom":
        raise InputError(f"{spec.data} is a text, which needs task.model=custom: start from task=shakespeare")
    locator = Locator(CATALOGUE[spec.data], data_dir)
    text = np.unique(np.fromfile(locator.train()[0], np.uint8), return_inverse=True)[1].astype(np.int64)
    tested = int(len(text) * (1 - _TEST_SHARE))
    validated = int(tested * (1 - spec.validation))
    train, test = (_windows(part, spec.context) for part in (text[:validated], text[tested:]))
    validation = _windows(text[validated:tested], spec.context) if spec.validation else None
    held = f"the {tested - validated:,} before them for validation" if validation else "none for validation"
    return Dataset(
        train=train,
        validation=validation,
        test=test,
        fingerprint=fingerprint([train, validation, test]),
        source=locator.published.title,
        classes=(),
        notes=(f"A row is {spec.context} characters. The last {len(text) - tested:,} are for testing, and {held}.",),
        encoding={"version": encoding.VERSION, "form": "items", "layout": layout_of(train.features)},
    )


def _windows(text: np.ndarray, context: int) -> Split:
    if not (rows := (len(text) - 1) // context):
        raise InputError(f"A split has {len(text):,} characters: lower task.context, or change task.validation")
    return Split(text[: rows * context].reshape(rows, context), text[1 : rows * context + 1].reshape(rows, context))
