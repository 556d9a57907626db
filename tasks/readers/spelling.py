"""The rules by which two spellings of a column name, a label or a category count as the same."""

import re
import unicodedata
from collections.abc import Container

LABEL_NAMES = ("label", "target", "class", "y")  # the usual names of a label column
HOW_TO_NAME_LABEL = "task.label=COLUMN names another"
LABEL_GUESS = f"a guess; {HOW_TO_NAME_LABEL}"  # for messages about a label column that was guessed
_PLAIN_NUMBER = re.compile(r"[-+]?([0-9]{1,99}(\.[0-9]*)?|\.[0-9]+)(e[-+][0-9]{1,2})?")


def normalize_spelling(text: str) -> str:
    """Return the text in the form in which names are compared, so that neither letter case nor spacing counts."""
    return " ".join(unicodedata.normalize("NFKC", text).casefold().split())


def resolve_label(name: object, labels: Container[object]) -> int | float | str:
    """Return the canonical form (see `canonical_value`) of the label that a config value names.

    `labels` are the data's labels in that form. A file may write its labels in single quotes, which a command line
    strips from the config value, so the quoted spelling is tried too.
    """
    plain = canonical_value(name)
    in_quotes = canonical_value(f"'{name}'")
    if plain not in labels and in_quotes in labels:
        return in_quotes
    return plain


def canonical_value(value: object) -> int | float | str:
    """Return one value for all spellings of a label or category: 1 for +1 and 1.0, or "yes" for Yes and YES."""
    text = normalize_spelling(str(value)).replace("−", "-")
    if not _PLAIN_NUMBER.fullmatch(text):
        return text
    if text.lstrip("+-").isdecimal():
        return int(text)  # exact, however long an identifier is
    number = float(text)
    return int(number) if number.is_integer() else number
