"""Numbers and users' values inside messages."""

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
    return ", ".join(shown) + (", ..." if len(values) > most else "")
