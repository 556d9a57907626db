"""The search range of one hyperparameter."""

from typing import Any, Literal

from tasks.options.checking import checked_dataclass


@checked_dataclass
class Range:
    """The values over which one hyperparameter is searched: from `low` to `high`, or among `choices`."""

    low: float | None = None
    high: float | None = None
    choices: tuple[Any, ...] = ()
    log: bool = False  # whether to search on a log scale
    integer: bool | None = None  # None: only if a torch optimizer declares the argument an int
    unit: Literal["1", "1/L", "1/sqrt(L)"] = "1"  # what the numbers are multiplied by; L is the task's smoothness
    default: Any = None  # the value when the hyperparameter is neither searched nor pinned
    net_default: Any = None  # replaces `default` on a neural net
    bounded: Literal["low", "high"] | None = None  # an end that defines the method, so widening it is never suggested

    def __post_init__(self) -> None:
        if self.choices:
            return
        if self.low is None or self.high is None or self.low > self.high:
            raise ValueError("needs low ≤ high, or choices")
        if self.log and self.low <= 0:
            raise ValueError("needs low > 0, as it is searched on a log scale")
        if self.integer and (self.low % 1 or self.high % 1 or self.unit != "1"):
            raise ValueError("needs whole numbers for low and high, and no unit, as it is an integer")

    def default_for(self, is_linear: bool) -> Any:
        """Return the default value for a linear task, or else for a neural net."""
        return self.default if is_linear or self.net_default is None else self.net_default

    @property
    def ends(self) -> tuple[Any, ...]:
        """The pair (low, high), or all of the choices if the range has choices."""
        number = int if self.integer else float
        return self.choices or (number(self.low or 0), number(self.high or 0))
