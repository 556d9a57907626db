"""A text as data for next-character prediction.

Each row is a window of characters, and its targets are the characters that follow each of them.
"""

import numpy as np

from tasks.datasets.catalogue import CATALOGUE
from tasks.datasets.locate import FileLocator
from tasks.errors import InputError
from tasks.preprocessing import encoding
from tasks.preprocessing.item_encoding import layout_of
from tasks.problem import Dataset, Split, fingerprint
from tasks.spec import TaskSpec

_TEST_SHARE = 0.1


def load_text(spec: TaskSpec, data_dir: str | None) -> Dataset:
    """Load a published text, split in order into training, validation and test parts.

    The text is split before it is cut into windows, so that no character is in two splits.
    """
    if spec.model != "custom":
        raise InputError(f"{spec.data} is a text, which needs task.model=custom: start from task=shakespeare")
    locator = FileLocator(CATALOGUE[spec.data], data_dir)
    characters = np.fromfile(locator.training_paths()[0], np.uint8)
    _, tokens = np.unique(characters, return_inverse=True)  # each character's rank in the text's alphabet
    tokens = tokens.astype(np.int64)

    test_start = int(len(tokens) * (1 - _TEST_SHARE))
    validation_start = int(test_start * (1 - spec.validation))
    train = _cut_into_windows(tokens[:validation_start], spec.context)
    test = _cut_into_windows(tokens[test_start:], spec.context)
    if spec.validation:
        validation = _cut_into_windows(tokens[validation_start:test_start], spec.context)
        validation_part = f"the {test_start - validation_start:,} before them for validation"
    else:
        validation = None
        validation_part = "none for validation"
    test_length = len(tokens) - test_start
    note = f"A row is {spec.context} characters. The last {test_length:,} are for testing, and {validation_part}."
    return Dataset(
        train=train,
        validation=validation,
        test=test,
        fingerprint=fingerprint([train, validation, test]),
        source=locator.published.title,
        classes=(),
        notes=(note,),
        encoding={"version": encoding.VERSION, "form": "items", "layout": layout_of(train.features)},
    )


def _cut_into_windows(tokens: np.ndarray, context: int) -> Split:
    """Cut the tokens into rows of `context` tokens each, in which every token's target is the token after it."""
    rows = (len(tokens) - 1) // context
    if not rows:
        raise InputError(f"A split has {len(tokens):,} characters: lower task.context, or change task.validation")
    inputs = tokens[: rows * context].reshape(rows, context)
    targets = tokens[1 : rows * context + 1].reshape(rows, context)
    return Split(inputs, targets)
