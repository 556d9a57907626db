"""The named numbers in one line of a program's output."""

import contextlib
import json
import re
from collections.abc import Iterator
from decimal import Decimal
from typing import Any

# The names under which programs count their progress, the finest first.
COUNTERS = ("global_step", "step", "iteration", "iter", "epoch")
_MAX_NAME_LENGTH = 100
_LOG_LEVELS = ("debug", "info", "warn", "warning", "error", "critical")

_NUMBER = r"(?:[-+]?(?:\d{1,3}(?:,\d{3})+(?![\d.])|(?:\d+(?:\.\d+)?|\.\d+)(?:e[-+]?\d{1,3})?|nan|inf(?:inity)?))"
_VALUE = re.compile(rf"(?P<number>(?>{_NUMBER}))(?:\s?(?P<percent>%)|/(?P<total>\d+))?", re.IGNORECASE)
_PAIR = re.compile(
    rf"""
    (?<![\w./@-])
    (?:(?P<qualifier>train(?:ing)?|val(?:id(?:ation)?)?|dev|eval|test|best)\ )?  # as in "val loss"
    (?P<name>[^\W\d][\w./@-]*+)['"]?
    (?P<separator>\ *[:=][\ \t]*)
    (?:['"]|(?:tensor|array|Array|np\.\w+)\(\[?)?                                # as in "tensor(0.3)"
    (?P<value>(?>{_VALUE.pattern}))
    (?!\w|[.,:/-]\d)                                                             # not a time, a date or "12ms"
    """,
    re.IGNORECASE | re.VERBOSE,
)
# A counter needs no colon: "Epoch 3/10", "epoch [3/10]", "step #200". "Seconds per epoch: 12" is no counter.
_COUNTER = re.compile(
    rf"(?<![\w./-])(?<!per )(?P<name>{'|'.join(COUNTERS)})[ :=]*+[\[#]? *+(?P<value>(?>{_NUMBER}))(?![a-z]|:\d)",
    re.IGNORECASE,
)


def numbers_in(line: str) -> dict[str, float]:
    """Return the numbers that a line gives as `name: value`, `name=value` or JSON, and its counters.

    Examples:
        >>> numbers_in("INFO Epoch 3/10 - loss: 0.25, val acc=91.5%")
        {'epoch': 3.0, 'loss': 0.25, 'val_acc': 0.915}
    """
    if "Namespace(" in line:  # the program's arguments, as argparse prints them
        return {}
    text, in_json = _split_off_json(line)
    numbers = {counter["name"].lower(): _as_float(counter["value"]) for counter in _COUNTER.finditer(text)}
    for pair in _PAIR.finditer(text):
        name = pair["name"]
        # A whole number straight after a colon is mostly something else, as in cuda:0, train.py:12 or INFO:root:5.
        is_address = pair["separator"] == ":" and pair["value"].isdecimal() and _is_address(name, text[: pair.start()])
        is_log_level = name.isupper() and name.lower() in _LOG_LEVELS
        if is_address or is_log_level or name.lower() in COUNTERS:
            continue
        if pair["qualifier"]:
            name = f"{pair['qualifier']}_{name}".lower()
        if (value := parse_number(pair["value"])) is not None:
            numbers[metric_name(name)] = value
    return numbers | in_json


def numbers_matching(pattern: re.Pattern[str], line: str) -> dict[str, float]:
    """Return the numbers that the named groups of `task.pattern` find in a line."""
    numbers = {}
    for match in pattern.finditer(line):
        for name, text in match.groupdict("").items():
            if (value := parse_number(text.strip().rstrip(".,;"))) is not None:
                numbers[name] = value
    return numbers


def parse_number(text: str) -> float | None:
    """Return the value of a text such as "1e-3", "nan", "91.5%" or "45/50", or None if it is no number."""
    match = _VALUE.fullmatch(text)
    if not match:
        return None
    if match["percent"]:
        return float(Decimal(match["number"].replace(",", "")) / 100)  # dividing a float would add a rounding error
    total = float(match["total"] or 1)
    return _as_float(match["number"]) / total if total else None


def metric_name(printed: str) -> str:
    """Return a printed name as that of a metric: not too long, without spaces, and not spelling a path."""
    parts = [re.sub(r"[^\w.@-]+", "_", part).lstrip(".-") for part in printed[:_MAX_NAME_LENGTH].split("/")]
    return "/".join(filter(None, parts)) or "_"


def _as_float(number: str) -> float:
    return float(number.replace(",", ""))


def _is_address(name: str, text_before: str) -> bool:
    """Return whether NAME:DIGITS is a device, a port, a line of a file or a logger's message, and so no metric."""
    is_logger = text_before.lower().endswith(tuple(f"{level}:" for level in _LOG_LEVELS))
    return is_logger or "." in name or name in ("cuda", "cpu", "mps", "localhost")


def _split_off_json(line: str) -> tuple[str, dict[str, float]]:
    """Return a line without its JSON object, if it has one, and the numbers in that object."""
    start = line.find("{")
    if start >= 0:
        with contextlib.suppress(ValueError, RecursionError):
            parsed, end = json.JSONDecoder(parse_int=float).raw_decode(line, start)
            return f"{line[:start]} {line[end:]}", dict(_json_numbers(parsed))
    # A Python dict, as transformers' Trainer prints it, is read as pairs. Its quotes would hide its counters.
    return re.sub(rf"""['"]({"|".join(COUNTERS)})['"]: ['"]?""", r"\1: ", line), {}


def _json_numbers(parsed: dict[str, Any], prefix: str = "") -> Iterator[tuple[str, float]]:
    """Yield the names and numbers in a JSON object. Those of a nested object get dotted names."""
    for key, value in parsed.items():
        if isinstance(value, dict):
            yield from _json_numbers(value, f"{prefix}{key}.")
            continue
        number = parse_number(value) if isinstance(value, str) else value
        if isinstance(number, float):
            yield key.lower() if key.lower() in COUNTERS else metric_name(prefix + key), number
