"""Single numbers that are read off one curve."""

import math

import numpy as np

from pipeline.engines.jobs import Trajectory, sign_of


def mean_height(trajectory: Trajectory) -> float:
    """The area under the objective's curve, per pass."""
    is_known = ~np.isnan(trajectory.curves["objective"])
    curve = trajectory.curves["objective"][is_known]
    positions = trajectory.positions()[is_known]
    if len(curve) < 2:
        return float(curve.sum())
    return float(((curve[1:] + curve[:-1]) / 2 * np.diff(positions)).sum()) / float(positions[-1] - positions[0])


def first_reached(trajectory: Trajectory, curve: str, bound: float, axis: str = "passes") -> float:
    """Where on `axis`, which may be the seconds, the curve is first as good as the bound. Infinite if it never is."""
    within = sign_of(curve) * trajectory.curves.get(curve, np.empty(0)) <= sign_of(curve) * bound
    return float(trajectory.positions(axis)[within.argmax()]) if within.any() else math.inf
