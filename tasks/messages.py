"""Formatting of numbers and users' values for messages."""

import math
import re
import shlex
from collections.abc import Mapping
from typing import Any

# Bare words that Hydra's override grammar reads as something other than text.
_HYDRA_KEYWORDS = ("null", "true", "false", "inf", "nan")


def counted(count: int, noun: str) -> str:
    """Return the count with its noun in the right number, such as "1 row" or "2,000 passes"."""
    if count == 1:
        return f"{count:,} {noun}"
    ending = "es" if noun.endswith("s") else "s"
    return f"{count:,} {noun}{ending}"


def quoted(value: object) -> str:
    """Return a user's value in quotes, escaped and cut short enough for a one-line message."""
    text = str(value)
    return repr(text if len(text) <= 40 else text[:37] + "...")


def listed(values: Any, most: int = 8) -> str:
    """Return the first `most` values with commas between them and texts in quotes, and say how many are left out."""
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
