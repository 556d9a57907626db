"""A range of a search."""

from typing import Any, Literal

from tasks.options.checking import checked_dataclass


@checked_dataclass
class Range:
    """Where one setting is searched: from `low` to `high`, or among `choices`."""

    low: float | None = None
    high: float | None = None
    choices: tuple[Any, ...] = ()
    log: bool = False
    integer: bool | None = None  # None: as a torch optimizer declares it, and else not
    unit: Literal["1", "1/L", "1/sqrt(L)"] = "1"
    default: Any = None
    net_default: Any = None
    bounded: Literal["low", "high"] | None = None  # the end that defines the method, and is not an edge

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
        return self.default if is_linear or self.net_default is None else self.net_default

    @property
    def ends(self) -> tuple[Any, ...]:
        kind = int if self.integer else float
        return self.choices or (kind(self.low or 0), kind(self.high or 0))
