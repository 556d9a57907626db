"""The range of one hyperparameter, in concrete numbers for one problem."""

import bisect
import contextlib
import functools
import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, Literal

from pipeline.analysis.outcomes import Edge
from pipeline.config.parsing import parse
from pipeline.config.ranges import Range, TextRange
from pipeline.config.sweeps import sweep_text
from tasks.errors import InputError
from tasks.options.trial_values import TASK_PREFIX
from tasks.problem import Problem

# Trials that run side by side use the same sampled rows, and so must agree on these hyperparameters.
SHARED_IN_BUNDLE = ("batch_size", "epoch_length", "restart_every")
DEFAULT_DIGITS = 4  # the significant digits to which a searched value is rounded
_FEWEST_VALUES = 8  # a range gets more digits if rounding would leave it fewer values than this
_EDGE_SHARE = 0.03  # a value within this share of a range's length from an end is at the edge


@dataclass(frozen=True)
class Axis:
    """One searched hyperparameter, with its bounds and its default for one problem."""

    name: str
    range: Range  # as configured, perhaps in units of the problem's smoothness
    low: float  # in plain numbers; both bounds are 0 if the range is a list of choices
    high: float
    default: Any
    value_type: Any = float  # the values that the hyperparameter accepts, as a type for pydantic
    # What a value goes into. One job has one task and one method, but each of its trials has its own options.
    part: Literal["options", "method", "task"] = "options"

    @property
    def is_shared(self) -> bool:
        """Whether trials must agree on it to run side by side."""
        return self.name in SHARED_IN_BUNDLE or self.part != "options"

    @property
    def is_listed(self) -> bool:
        """Whether the config spells out its values, as choices or by a step."""
        return bool(self.range.choices or self.range.step)

    @property
    def is_integer(self) -> bool:
        return bool(self.range.integer) or self.name in ("batch_size", "restart_every")

    @property
    def is_log(self) -> bool:
        """Whether it is searched on a log scale."""
        return self.range.log or (self.name in SHARED_IN_BUNDLE and not self.range.step)

    @property
    def is_real(self) -> bool:
        """Whether it takes real numbers, and not integers, steps or choices."""
        return not (self.is_integer or self.is_listed)

    @property
    def digits(self) -> int:
        """The significant digits to which values are rounded.

        Four digits tune as well as sixteen, and keep a printed command readable. If a range is so narrow that four
        would leave it only a few distinct values, it gets enough digits for a thousand values.
        """
        if self.low >= self.high or not self.is_real:
            return DEFAULT_DIGITS
        magnitude = math.floor(math.log10(max(-self.low, self.high)))
        last_digit = 10.0 ** (magnitude + 1 - DEFAULT_DIGITS)
        value_count = (self.high - self.low) / last_digit
        if value_count >= _FEWEST_VALUES:
            return DEFAULT_DIGITS
        return DEFAULT_DIGITS + math.ceil(math.log10(1000 / value_count))

    @property
    def config_key(self) -> str:
        """The config key that holds the range."""
        if self.part == "task":
            return f"task.space.{self.name.removeprefix(TASK_PREFIX)}"
        return "search.l2" if self.name == "l2" else f"optimizer.space.{self.name}"

    @property
    def range_in_words(self) -> str:
        """The range as the end of a sentence, after "the optimizer searches"."""
        if self.range.choices:
            return f"only {', '.join(map(str, self.range.choices))}"
        steps = f" in steps of {self.range.step:g}" if self.range.step else ""
        return f"{'whole numbers' if self.is_integer else 'it'} from {self.low:g} to {self.high:g}{steps}"

    @functools.cached_property
    def values(self) -> Sequence[Any] | None:
        """All of its values, or None if they are real numbers."""
        if self.is_integer and not self.range.choices:
            return range(int(self.low), int(self.high) + 1, int(self.range.step or 1))
        return self.range.values

    def contains(self, value: Any) -> bool:
        """Return whether the search could propose this value, which includes having the right type."""
        if self.range.choices:
            return value in self.range.choices
        allowed_types = (int,) if self.is_integer else (int, float)
        is_inside = type(value) in allowed_types and self.low <= value <= self.high
        return is_inside and (self.values is None or value in self.values)

    def at(self, position: float) -> Any:
        """Return the rounded value at a position in the range, from 0 at its low end to 1 at its high end."""
        if self.range.choices or (self.range.step and not self.is_log):
            values = self.values or ()
            return values[min(int(position * len(values)), len(values) - 1)]
        if self.is_log:
            return self.rounded(self.low * (self.high / self.low) ** position)
        return self.rounded(self.low + (self.high - self.low) * position)

    def rounded(self, value: Any) -> Any:
        """Round a value to a step, an integer or the axis's digits, inside the range. A choice stays as it is."""
        if self.range.choices:
            return value
        if self.range.step and self.values:
            return self.values[min(bisect.bisect(self.values, value - self.range.step / 2), len(self.values) - 1)]
        if self.is_integer:
            return round(value)
        return min(max(_round_to_digits(value, self.digits), self.low), self.high)

    def edge(self, value: Any) -> Edge | None:
        """Return the config override that widens the range if `value` lies at one of its ends, or else None.

        The result is also None if that end cannot be moved, as when the config marks it as `bounded`.
        """
        if self.range.choices:
            return None
        scale = math.log if self.is_log else float
        position = (scale(value) - scale(self.low)) / (scale(self.high) - scale(self.low))
        if position <= _EDGE_SHARE:
            side = "low"
        elif position >= 1 - _EDGE_SHARE:
            side = "high"
        else:
            return None
        if side == self.range.bounded:
            return None
        new_end = self._wider_end(side)
        if new_end is None:
            return None
        return Edge(self.name, side, self._override_of_end(side, new_end), self.range.unit)

    def _override_of_end(self, side: str, end: float) -> str:
        """Return the override that gives the range this "low" or "high" end."""
        if not isinstance(self.range, TextRange):
            return f"{self.config_key}.{side}={end:.12g}"
        low, high = (end, self.high) if side == "low" else (self.low, end)
        # In quotes it means the same to a shell and to Hydra.
        return f"{self.config_key}='{sweep_text(low, high, self.range.step, self.range.log, bool(self.range.integer))}'"

    def _wider_end(self, side: str) -> float | None:
        """Return a new "low" or "high" end for the configured range, or None if there is no valid one."""
        end: float = getattr(self.range, side)
        if self.is_integer and self.is_log:
            # Widening does not help if the data overrode this end, as when the rows cap a batch size, or if it is 1.
            if end != getattr(self, side) or (side == "low" and end == 1):
                return None
            return max(1, end // 4) if side == "low" else end * 4
        candidates = self._lower_ends(end) if side == "low" else self._higher_ends(end)
        if step := self.range.step:  # the end moves by whole steps, so that the values so far stay in the range
            last = getattr(self, side)
            moves = [math.trunc(round((candidate - last) / step, 6)) for candidate in candidates]
            candidates = [last + move * step for move in moves if move]
        return next((candidate for candidate in candidates if self._accepts(candidate)), None)

    def _lower_ends(self, end: float) -> list[float]:
        """Return a list of at most one lower value to replace `end`, the low end of the range."""
        if self.is_log:
            return [end / self._widening_factor]
        length = self.high - self.low
        if self.low < 0:
            return [end - length]
        least = 1 if self.is_integer else 0  # a range that is not negative stays so
        if end <= least:
            return []
        return [0 if self._is_within_unit_interval else max(least, end - length)]

    def _higher_ends(self, end: float) -> list[float]:
        """Return the candidates to replace the high `end`, the preferred one first."""
        halfway_to_one = [(1 + end) / 2] if end < 1 else []
        if self.is_log:
            return [end * self._widening_factor, *halfway_to_one]
        if self._is_within_unit_interval and not self.is_integer:
            return halfway_to_one
        return [end + (self.high - self.low)]

    @property
    def _widening_factor(self) -> int:
        """The factor by which an end of a log scale is moved."""
        return 4 if self.name in SHARED_IN_BUNDLE else 100

    @property
    def _is_within_unit_interval(self) -> bool:
        """Whether the range lies between 0 and 1, as that of β or a momentum does."""
        return self.low >= 0 and self.high <= 1

    def _accepts(self, value: float) -> bool:
        """Return whether the optimizer accepts this value for the hyperparameter, inside the range or not."""
        with contextlib.suppress(InputError):
            parse(self.value_type, round(value) if self.is_integer else float(value))
            return True
        return False


def make_axis(name: str, configured: Range, problem: Problem, smoothness: float, reads_task_data: bool = True) -> Axis:
    """Turn a configured range into plain numbers, given the smoothness L to which its unit may refer.

    If the engine `reads_task_data`, which a user's loop does not, a batch size is capped at the number of rows. A
    missing default is the first choice, the smallest batch size, or else the centre of the range.
    """
    unit = {"1": 1, "1/L": 1 / smoothness, "1/sqrt(L)": smoothness**-0.5}[configured.unit]
    default = configured.default_for(problem.spec.is_linear)
    if configured.choices:
        return Axis(name, configured, low=0, high=0, default=configured.choices[0] if default is None else default)
    unrounded = Axis(
        name, configured, low=(configured.low or 0) * unit, high=(configured.high or 0) * unit, default=None
    )
    digits = unrounded.digits

    if name == "batch_size" and reads_task_data:
        low = min(configured.low or 1, problem.rows)
        high = min(configured.high or 1, problem.rows)
        return _ending_on_a_step(Axis(name, configured, low, high, default=int(min(default or low, problem.rows))))
    if configured.step:
        axis = _ending_on_a_step(unrounded)
        return replace(axis, default=axis.at(0.5) if default is None else default)
    if unrounded.is_integer:
        axis = replace(unrounded, low=configured.ends[0], high=configured.ends[1])
        return replace(axis, default=axis.at(0.5) if default is None else round(default))

    def to_plain_number(value: float) -> float:
        """Apply the unit and round. A number without a unit stays as the user wrote it."""
        return float(value) if configured.unit == "1" else _round_to_digits(value * unit, digits)

    axis = replace(unrounded, low=to_plain_number(configured.low or 0), high=to_plain_number(configured.high or 0))
    return replace(axis, default=axis.at(0.5) if default is None else to_plain_number(default))


def _ending_on_a_step(axis: Axis) -> Axis:
    """Return the axis with its high end lowered to its last step, if it has steps."""
    return replace(axis, high=axis.values[-1]) if axis.range.step and axis.values else axis


def _round_to_digits(value: float, digits: int) -> float:
    return float(f"{value:.{digits}g}")
