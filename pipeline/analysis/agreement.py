"""The distance between two computations of the same run, used to check that a stored result still reproduces."""

import math
from collections.abc import Iterator, Mapping
from typing import NamedTuple

from pipeline.engines.metric_names import ACCURACIES, Goal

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
    """A difference between two computations of a run."""

    size: float = 0.0  # relative to the value, or to the curve's first value if that is larger
    description: str = ""  # where the difference is, as the rest of a sentence about the run
    step: float = math.inf  # how far a run must go before the difference shows


def reproducible_metrics(goal: Goal) -> tuple[str, ...]:
    """Return the metrics that a run must reproduce: the built-in ones, and those that it is tuned for and tested on.

    Anything else that a user's loop reports may vary between equal runs, as a speed does.
    """
    return tuple(name for name in dict.fromkeys((*REPRODUCIBLE_METRICS, *goal.curves)) if name != "seconds")


def absolute_tolerance(metric: str, scored_rows: int | None) -> float:
    """Return how far rounding alone can make a metric jump, which is 0 for all but an accuracy or an AUC.

    Rounding can flip the predicted class of a borderline row, which moves an accuracy by 1/`scored_rows`.
    `scored_rows` is the size of the smallest split on which an accuracy is measured. If it is unknown, no jump is
    put down to rounding.
    """
    moves_in_jumps = metric in (*ACCURACIES, "validation_auc", "test_auc")
    return _BORDERLINE_ROWS / scored_rows if scored_rows and moves_in_jumps else 0.0


def differences(
    stored: CurvePoints, recomputed: CurvePoints, scored_rows: int | None, unit: str = "pass"
) -> Iterator[Distance]:
    """Yield each relative difference between two sets of curves, over the metrics that both have.

    Args:
        stored: the curves of the earlier computation.
        recomputed: the curves of the later one.
        scored_rows: the size of the smallest split on which an accuracy is measured, or None if it is unknown.
        unit: what the curves' steps count, for the descriptions.
    """
    for name, old_curve in stored.items():
        if name not in recomputed:
            continue
        new_curve = recomputed[name]
        if len(old_curve) != len(new_curve):
            yield Distance(math.inf, f"had {len(old_curve)} values of {name}, and now has {len(new_curve)}")
            continue
        if lost_steps := old_curve.keys() - new_curve.keys():
            yield Distance(math.inf, f"had a value of {name} at {unit} {min(lost_steps)}, and now has none")
            continue
        starting_magnitude = abs(old_curve.get(0, 0.0))
        tolerance = absolute_tolerance(name, scored_rows)
        for step, old in old_curve.items():
            new = new_curve[step]
            excess = abs(new - old) - tolerance
            if excess > 0:
                description = f"had {name} {old:.10g} at {unit} {step}, and now has {new:.10g}"
                yield Distance(excess / max(abs(old), abs(new), starting_magnitude), description, step)


def curve_distance(
    stored: CurvePoints, recomputed: CurvePoints, scored_rows: int | None, unit: str = "pass"
) -> Distance:
    """Return the largest relative difference between two computations of a run. Its size is 0 if they agree.

    The arguments are those of `differences`.
    """
    return max(differences(stored, recomputed, scored_rows, unit), default=Distance())
