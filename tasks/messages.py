"""The parts of messages: remarks with a suggestion, and the formatting of numbers and users' values."""

import math
import re
import shlex
from collections.abc import Mapping
from typing import Any, Self

# Bare words that Hydra's override grammar reads as something other than text.
_HYDRA_KEYWORDS = ("null", "true", "false", "inf", "nan")


class Remark(str):
    """A sentence that knows its two parts, so that a caption for a paper can keep the finding and drop the suggestion.

    It is printed and stored like any string. Where there is nothing to suggest, a plain string will do.

    Args:
        finding: what is the case, such as "search.timeout cut every tuning to 8 of its 48 trials".
        suggestion: what the user can do about it, such as "run the same command again to continue".
        form: how the two are joined. It adds the full stop, which neither part has.
    """

    finding: str
    suggestion: str
    _form: str

    def __new__(cls, finding: str, suggestion: str, form: str = "{}; {}.") -> Self:
        remark = super().__new__(cls, form.format(finding, suggestion))
        remark.finding = finding
        remark.suggestion = suggestion
        remark._form = form
        return remark

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), (self.finding, self.suggestion, self._form)


def finding_of(sentence: str) -> str:
    """Return what a `Remark` states, as a whole sentence and without its suggestion to the user.

    A plain string has no suggestion, and is returned as it is.
    """
    return f"{sentence.finding}." if isinstance(sentence, Remark) else sentence


def counted(count: int, noun: str) -> str:
    """Return the count with its noun in the singular or plural, such as "1 row" or "2,000 passes"."""
    if count == 1:
        return f"{count:,} {noun}"
    ending = "es" if noun.endswith("s") else "s"
    return f"{count:,} {noun}{ending}"


def quoted(value: object) -> str:
    """Return a user's value in quotes, escaped and cut short enough for a one-line message."""
    text = str(value)
    return repr(text if len(text) <= 40 else text[:37] + "...")


def listed(values: Any, most: int = 8) -> str:
    """Join the first `most` values with commas, quoting strings, and say how many more there are."""
    values = list(values)
    shown = [quoted(value) if isinstance(value, str) else str(value) for value in values[:most]]
    return ", ".join(shown) + (f" and {len(values) - most:,} more" if len(values) > most else "")


def format_key_values(values: Mapping[str, Any]) -> str:
    """Return "name=value, name=value", with no value rounded or cut short."""
    return ", ".join(f"{name}={value}" for name, value in values.items())


def as_override(key: str, value: object) -> str:
    """Return the Hydra override KEY=VALUE, quoted so that it can be pasted into a shell."""
    if isinstance(value, list):
        items = [_quote_for_hydra(item) for item in value]
        value = items[0] if len(items) == 1 else f"[{','.join(items)}]"
    return shlex.quote(f"{key}={value}")


def _quote_for_hydra(text: str) -> str:
    """Return the text as Hydra's override grammar needs it: bare if it is a plain word, and else in quotes."""
    if re.fullmatch(r"[A-Za-z_]\w*", text, re.ASCII) and text.lower() not in _HYDRA_KEYWORDS:
        return text
    escaped = text.replace('"', '\\"').replace("${", "\\${")
    return f'"{escaped}"'


def format_rough_duration(seconds: float) -> str:
    """Return a duration in round numbers, such as "25 seconds" or "3 hours"."""
    if seconds < 10:
        return counted(math.ceil(seconds), "second")
    if seconds < 57:
        return counted(5 * round(seconds / 5), "second")
    if seconds < 7200:
        return counted(round(seconds / 60), "minute")
    return counted(round(seconds / 3600), "hour")
