"""Ranges in Hydra's sweep syntax, such as `tag(log, interval(1e-4, 0.1))`, which Hydra's own parser reads."""

import math
from decimal import Decimal
from typing import Any

from hydra.core.override_parser.overrides_parser import OverridesParser
from hydra.core.override_parser.types import ChoiceSweep, IntervalSweep, QuotedString, RangeSweep, Sweep
from hydra.errors import HydraException

NOT_A_RANGE = "is not a range; write one like {low: 1, high: 9}, interval(1, 9), range(1, 9, 2) or choice(a, b)"


def parse_sweep(text: str) -> Sweep | None:
    """Return the sweep that Hydra reads in the VALUE of KEY=VALUE, or None if that is no sweep or cannot be read."""
    try:
        value = OverridesParser.create().parse_override(f"key={text.strip()}").value()
    except HydraException:
        return None
    return value if isinstance(value, Sweep) else None


def range_keys_of(text: str) -> dict[str, Any]:
    """Return the keys of the range that a text in the sweep syntax stands for, or raise ValueError."""
    sweep = parse_sweep(text)
    keys: dict[str, Any]
    if isinstance(sweep, ChoiceSweep):
        keys = {"choices": _unquoted(sweep.list)}
    elif isinstance(sweep, IntervalSweep):
        keys = {"low": sweep.start, "high": sweep.end}
        if isinstance(sweep.start, int):  # only the cast int(interval(…)) leaves integers
            keys["integer"] = True
    elif isinstance(sweep, RangeSweep):
        keys = _stepped_range(sweep)
    elif "null" in text:
        raise ValueError("is not a range: Hydra's choice() takes no null, so write {choices: [null, …]}")
    else:
        raise ValueError(NOT_A_RANGE)
    if unknown := sweep.tags - {"log"}:
        raise ValueError(f"has the tag {min(unknown)}, and the only tag of a range is log")
    return keys | {"log": True} if sweep.tags else keys


def sweep_text(low: float, high: float, step: float | None, is_log: bool, is_integer: bool) -> str:
    """Return the range from `low` to `high`, both included, in the sweep syntax."""
    numbers = (low, high + step, step) if step else (low, high)
    number_type = int if is_integer else float
    arguments = ",".join(str(number_type(float(f"{number:.12g}"))) for number in numbers)
    text = f"range({arguments})" if step else f"interval({arguments})"
    if is_integer and not step:
        text = f"int({text})"
    return f"tag(log,{text})" if is_log else text


def _stepped_range(sweep: RangeSweep) -> dict[str, Any]:
    """Return `low`, `high` and `step` for range(START, STOP, STEP), which ends before STOP, as it does in Python."""
    numbers = (sweep.start, sweep.stop, sweep.step)
    # Decimals count exactly: in floating point, range(0, 0.9, 0.3) would have a fourth value just below 0.9.
    start, stop, step = (Decimal(str(number)) for number in numbers)
    if not (step and all(number.is_finite() for number in (start, stop, step))):
        raise ValueError("needs finite numbers, and a step that is not 0")
    count = math.ceil((stop - start) / step)
    if count < 1:
        raise ValueError("has no values, as range(START, STOP, STEP) ends before STOP")
    number_type = int if all(isinstance(number, int) for number in numbers) else float
    low, high = sorted([start, start + (count - 1) * step])
    return {"low": number_type(low), "high": number_type(high), "step": number_type(abs(step))}


def _unquoted(value: Any) -> Any:
    """Return a value from Hydra's parser with plain strings in place of its `QuotedString` objects."""
    if isinstance(value, list):
        return [_unquoted(item) for item in value]
    if isinstance(value, dict):
        return {key: _unquoted(item) for key, item in value.items()}
    return value.text if isinstance(value, QuotedString) else value
