"""Single numbers that are read off one curve."""

import math

import numpy as np


def mean_height(curve: np.ndarray) -> float:
    """The area under the curve, per pass."""
    return float(((curve[1:] + curve[:-1]) / 2).sum()) / max(1, len(curve) - 1)


def first_pass_within(curve: np.ndarray, bound: float) -> float:
    """Infinite if the curve never comes down to the bound."""
    within = curve <= bound
    return float(within.argmax()) if within.any() else math.inf
