"""Budgets and speed-ups as text."""

import math
from collections.abc import Sequence

from pipeline.analysis.speedups import ABOVE, BELOW, Speedup
from pipeline.report.wording import join_names

_SINGULARS = {"passes": "pass", "batches": "batch"}


def format_amount(budget: float) -> str:
    """Return a budget as a bare number, as the user gave it."""
    return f"{budget:.10g}"


def with_unit(amounts: str, unit: str) -> str:
    """Return one or more budgets with their unit, such as "5 and 10 passes".

    The unit may be the name of a loop's argument. One that is no plural gives "max_iter=5 and 10".
    """
    if not (unit.isalpha() and unit.endswith("s")):
        return f"{unit}={amounts}"
    if amounts == "1":
        return f"1 {_SINGULARS.get(unit, unit[:-1])}"
    return f"{amounts} {unit}"


def format_budget(budget: float, unit: str) -> str:
    """Return a budget with its unit, such as "10 passes"."""
    return with_unit(format_amount(budget), unit)


def format_budgets(budgets: Sequence[float], unit: str) -> str:
    """Return a list of budgets with their unit, such as "5, 10 and 20 passes"."""
    return with_unit(join_names([format_amount(budget) for budget in budgets]), unit)


def round_to_digits(value: float, digits: int) -> float:
    return float(f"{value:.{digits}g}")


def format_factor(factor: float) -> str:
    """Return an estimated ratio with about as many digits as it deserves: 0.48, 1.04, 3.0 or 12."""
    rounded = round_to_digits(factor, 2)
    if 1 <= rounded < 2:  # here a few percent decide whether anything is gained
        return f"{factor:.2f}"
    return f"{rounded:.0f}" if rounded >= 10 else f"{rounded:#.2g}"


def format_ratio(speedup: Speedup, ratio: float, is_short: bool = False) -> str:
    """Return a speed-up's estimate or an end of its interval, such as "3.0", or "more than 4" (for short, ">4")."""
    if ratio == ABOVE:
        return f"{'>' if is_short else 'more than '}{_format_bound(speedup.most)}"
    if ratio == BELOW:
        return f"{'<' if is_short else 'less than '}{_format_bound(speedup.least)}"
    return format_factor(ratio)


def _format_bound(bound: float) -> str:
    """Return a bound on a speed-up in full if it is short, as 0.125 is, and otherwise to two digits."""
    is_short = math.isclose(round_to_digits(bound, 3), bound)
    return f"{round_to_digits(bound, 3 if is_short else 2):g}"


def format_interval(speedup: Speedup, is_short: bool = False) -> str:
    """Return a speed-up's interval as "0.96 to more than 4" (for short, "[0.96, >4]"), or "" if its ends are alike."""
    low = format_ratio(speedup, speedup.ratio.low, is_short)
    high = format_ratio(speedup, speedup.ratio.high, is_short)
    if low == high:
        return ""
    return f"[{low}, {high}]" if is_short else f"{low} to {high}"


def format_coverage(coverage: float) -> str:
    """Return the share of intervals that hold the truth in whole percent, rounded down."""
    return f"{math.floor(round(100 * coverage, 6))}%"
