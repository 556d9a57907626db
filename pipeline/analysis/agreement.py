"""How far two computations of one run are apart."""

import math
from collections.abc import Mapping
from typing import NamedTuple

Points = Mapping[str, Mapping[int, float]]  # by measure and step
REPRODUCIBLE = ("objective", "grad_norm_sq", "test_accuracy", "validation_accuracy", "test_loss", "validation_loss")
_ROWS_ON_THE_BORDER = 2  # whose class may turn on rounding


class Distance(NamedTuple):
    size: float = 0.0  # as a share of the value, or of the curve's start if that is larger
    words: str = ""  # where it is largest


def distance(then: Points, now: Points, scored_rows: int, where: str = "pass") -> Distance:
    """On the measures that both have. `scored_rows` are those of the smallest split with an accuracy."""
    found = [Distance()]
    for name in (name for name in REPRODUCIBLE if name in then and name in now):
        if then[name].keys() != now[name].keys():
            return Distance(math.inf, f"had {len(then[name])} values of {name}, and now has {len(now[name])}")
        start = abs(then[name].get(0, 0.0))
        slack = _ROWS_ON_THE_BORDER / scored_rows if name.endswith("accuracy") else 0.0
        for step, old in then[name].items():
            if (size := abs((new := now[name][step]) - old) - slack) > 0:
                words = f"had {name} {old:.10g} at {where} {step}, and now has {new:.10g}"
                found.append(Distance(size / max(abs(old), abs(new), start), words))
    return max(found)
