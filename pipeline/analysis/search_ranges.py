"""The range in which a hyperparameter was searched, as figures and loaded studies need it."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import Any

_LOG_SCALE_RATIO = 20  # without a configured range, positive values that span more than this factor get a log scale


@dataclass(frozen=True)
class SearchRange:
    """An interval of numbers, or a list of choices."""

    low: float = 0.0  # both ends are 0 for choices
    high: float = 0.0
    is_log: bool = False
    is_integer: bool = False
    choices: tuple[Any, ...] = ()

    @classmethod
    def spanning(cls, trials: Iterable[Mapping[str, Any]], name: str) -> "SearchRange":
        """Return the smallest range that holds a hyperparameter's values, for when the configured one is not known."""
        values = [params[name] for params in trials if name in params]
        if not values or not are_numbers(values):
            return cls(choices=tuple({repr(value): value for value in values}.values()))
        low = min(values)
        high = max(values)
        is_log = 0 < _LOG_SCALE_RATIO * low < high
        return cls(low, high, is_log, is_integer=all(isinstance(value, int) for value in values))


def are_numbers(values: Iterable[Any]) -> bool:
    """Return whether all values are integers or real numbers. Booleans do not count."""
    return all(isinstance(value, int | float) and not isinstance(value, bool) for value in values)
