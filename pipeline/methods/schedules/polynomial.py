"""A step length that decays like a power."""

import math
from typing import Any

from pipeline.methods.schedules.base import Schedule
from tasks.arithmetic import Values, exp_minus, fma

_SPAN = 5e-4  # up to this u, the cubic Taylor series of (1 + u)^(−β) is within 6e-14 of it


class Polynomial(Schedule):
    """Polynomial decay, as in section 6 of Allen-Zhu and Hazan (2016).

        η = α(1 + passes)^(−β)

    Hyperparameters:
        alpha: α, the length of the first step.
        beta: β, how fast the length decays. With 0 it is constant.
    """

    name = "polynomial"
    uses_beta = True

    def factor(self, passes: Values, progress: Values, beta: Values) -> Values:
        return (1 + passes) ** -beta

    def start(self, zero: Values) -> Any:
        # Return the initial state of `length`, whose anchor of 0 makes the first call compute the power exactly.
        return 0.0, zero, zero, zero, zero

    def length(self, state: Any, passes: float, progress: float, alpha: Values, beta: Values) -> tuple[Values, Any]:
        """Return α(1 + passes)^(−β) by a cubic Taylor series, as a power costs more than a step on a sparse row.

        The state holds the last time at which the power was computed exactly (the anchor), its value there, and the
        three coefficients of the series. It is renewed when the time has moved too far from the anchor.
        """
        anchor, exact, linear, square, cube = state
        time = 1 + passes
        if time > anchor * (1 + _SPAN):
            anchor = time
            exact = alpha * exp_minus(beta * math.log(time))
            linear = exact * beta * (-1 / anchor)
            square = linear * (beta + 1.0) * (-1 / (2 * anchor))
            cube = square * (beta + 2.0) * (-1 / (3 * anchor))
        since = time - anchor
        return fma(fma(fma(cube, since, square), since, linear), since, exact), (anchor, exact, linear, square, cube)
