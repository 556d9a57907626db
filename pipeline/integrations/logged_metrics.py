"""Turning what a framework has logged into the metrics that `run.report` takes."""

import re
from collections.abc import Mapping
from typing import Any

# The usual names of the metrics that tuning and comparison use by default. The first pattern with a match is taken.
_USUAL_NAMES = {
    "objective": (r"train(ing)?[_/]loss", r"loss"),
    "validation_loss": (r"(val|valid|validation|eval)[_/]loss",),
    "validation_accuracy": (r"(val|valid|validation|eval)[_/]acc(uracy)?",),
    "test_loss": (r"test[_/]loss",),
    "test_accuracy": (r"test[_/]acc(uracy)?",),
}


def reportable(logged: Mapping[str, Any]) -> dict[str, float]:
    """Return the logged values that are single numbers, with those of a usual name also under the pipeline's name.

    For example, `val/loss` is returned both as itself and as `validation_loss`.
    """
    numbers = {name: number for name, value in logged.items() if (number := _number(value)) is not None}
    standard = {}
    for standard_name, patterns in _USUAL_NAMES.items():
        matches = [number for pattern in patterns for name, number in numbers.items() if re.fullmatch(pattern, name)]
        is_percentage = standard_name.endswith("accuracy") and any(number > 1 for number in matches)
        if matches and not is_percentage:
            standard[standard_name] = matches[0]
    return standard | numbers


def _number(value: Any) -> float | None:
    """Return a number or a one-element tensor as a float, and None for anything else, such as a confusion matrix."""
    if isinstance(value, str):
        return None
    try:
        return float(value.item() if hasattr(value, "item") else value)
    except (TypeError, ValueError, RuntimeError):
        return None
