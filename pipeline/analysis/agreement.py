"""The distance between two computations of the same run, used to check that a stored result still reproduces."""

import math
from collections.abc import Mapping
from typing import NamedTuple

CurvePoints = Mapping[str, Mapping[int, float]]  # {metric: {step: value}}
REPRODUCIBLE_METRICS = (
    "objective",
    "grad_norm_sq",
    "test_accuracy",
    "validation_accuracy",
    "test_loss",
    "validation_loss",
)
_BORDERLINE_ROWS = 2  # rounding alone may change the predicted class of this many rows


class Distance(NamedTuple):
    """The largest difference between two computations of a run."""

    size: float = 0.0  # relative to the value, or to the curve's first value if that is larger
    description: str = ""  # where the difference is, as the rest of a sentence about the run


def curve_distance(stored: CurvePoints, recomputed: CurvePoints, scored_rows: int, unit: str = "pass") -> Distance:
    """Return the largest relative difference between two sets of curves, over the metrics that both have.

    Args:
        stored: the curves of the earlier computation.
        recomputed: the curves of the later one.
        scored_rows: the size of the smallest split on which an accuracy is measured.
        unit: what the curves' steps count, for the description.
    """
    distances = [Distance()]
    for name in REPRODUCIBLE_METRICS:
        if name not in stored or name not in recomputed:
            continue
        old_curve = stored[name]
        new_curve = recomputed[name]
        if old_curve.keys() != new_curve.keys():
            return Distance(math.inf, f"had {len(old_curve)} values of {name}, and now has {len(new_curve)}")
        start = abs(old_curve.get(0, 0.0))
        tolerance = _BORDERLINE_ROWS / scored_rows if name.endswith("accuracy") else 0.0
        for step, old in old_curve.items():
            new = new_curve[step]
            excess = abs(new - old) - tolerance
            if excess > 0:
                description = f"had {name} {old:.10g} at {unit} {step}, and now has {new:.10g}"
                distances.append(Distance(excess / max(abs(old), abs(new), start), description))
    return max(distances)
