"""Numbers and users' values inside messages."""

import math
import re
import shlex
from collections.abc import Mapping
from typing import Any


def counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}" + ("" if count == 1 else "es" if noun.endswith("s") else "s")


def quoted(value: object) -> str:
    """A user's value, safe and short enough for a one-line message."""
    text = str(value)
    return repr(text if len(text) <= 40 else text[:37] + "...")


def listed(values: Any, most: int = 8) -> str:
    values = list(values)
    shown = [quoted(value) if isinstance(value, str) else str(value) for value in values[:most]]
    return ", ".join(shown) + (f" and {len(values) - most:,} more" if len(values) > most else "")


def in_full(settings: Mapping[str, Any]) -> str:
    return ", ".join(f"{name}={value}" for name, value in settings.items())


def as_override(key: str, value: object) -> str:
    """KEY=VALUE as it can be pasted into a shell."""

    def item(text: str) -> str:
        is_plain = re.fullmatch(r"[A-Za-z_]\w*", text, re.ASCII) and text.lower() not in (
            "null",
            "true",
            "false",
            "inf",
            "nan",
        )
        return text if is_plain else '"' + text.replace('"', '\\"').replace("${", "\\${") + '"'

    if isinstance(value, list):
        value = item(value[0]) if len(value) == 1 else f"[{','.join(map(item, value))}]"
    return shlex.quote(f"{key}={value}")


def roughly(seconds: float) -> str:
    if seconds < 57:
        return counted(math.ceil(seconds) if seconds < 10 else 5 * round(seconds / 5), "second")
    return counted(round(seconds / 60), "minute") if seconds < 7200 else counted(round(seconds / 3600), "hour")
