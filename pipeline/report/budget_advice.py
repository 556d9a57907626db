"""The budgets that a plain comparison suggests when the curves of its optimizers cross."""

import math

import numpy as np

from pipeline.engines.budget import Budget
from pipeline.report.budget_wording import format_amount, round_to_digits

_MOST_SMALLER_BUDGETS = 3


def budgets_around(budget: Budget, crossing: float) -> str:
    """Return a value for `budgets`, such as "[8,16,30,60]", that reaches from half of `crossing` to twice the budget.

    `crossing` is in the budget's unit. The budget itself is in the list, so that its studies are reused.
    """
    whole = float(budget.positions[-1])
    smallest = crossing / 2
    if budget.unit == "step":  # a run needs a step for each of its evaluation points
        smallest = max(smallest, budget.points or 1)
    count = min(math.ceil(math.log2(whole / smallest)), _MOST_SMALLER_BUDGETS)
    smaller = np.geomspace(smallest, whole, count, endpoint=False).tolist()
    rounded = {round(amount) if amount >= 1 else round_to_digits(amount, 1) for amount in smaller}
    amounts = sorted({*rounded, whole, 2 * whole})
    return f"[{','.join(map(format_amount, amounts))}]"
