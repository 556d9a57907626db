"""When two names, labels or categories are the same."""

import re
import unicodedata
from collections.abc import Container

LABEL_NAMES = ("label", "target", "class", "y")
LABEL_GUESS = "a guess; task.label=COLUMN names another"
_PLAIN_NUMBER = re.compile(r"[-+]?([0-9]{1,99}(\.[0-9]*)?|\.[0-9]+)(e[-+][0-9]{1,2})?")


def folded(text: str) -> str:
    """What names, labels and categories are compared by: neither letter case nor spacing counts."""
    return " ".join(unicodedata.normalize("NFKC", text).casefold().split())


def named_label(name: object, labels: Container[object]) -> int | float | str:
    """The canonical label that a key means. A file may have it in single quotes, which a command line loses."""
    plain = canonical(name)
    in_quotes = canonical(f"'{name}'")
    return in_quotes if plain not in labels and in_quotes in labels else plain


def canonical(value: object) -> int | float | str:
    """Equal for all spellings of a label or category: 1, +1 and 1.0, or Yes and yes."""
    text = folded(str(value)).replace("−", "-")
    if not _PLAIN_NUMBER.fullmatch(text):
        return text
    if text.lstrip("+-").isdecimal():
        return int(text)  # exact, however long an identifier is
    number = float(text)
    return int(number) if number.is_integer() else number
