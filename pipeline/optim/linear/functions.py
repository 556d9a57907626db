"""The losses and their derivatives on float64 vectors. They match tasks/losses.py."""

import math
from typing import Any

from pipeline.optim.simd import fma, inline, low_bits_as_exponent, magnitude, splat, where
from tasks.losses import SIGMOID_SLOPE

SIGMOID, LOGISTIC, SQUARED, HINGE = range(4)
LOSS_CODES = {"sigmoid": SIGMOID, "logistic": LOGISTIC, "squared": SQUARED, "hinge": HINGE}

# Adding this rounds to a whole number, and leaves that number plus the exponent's bias in the low bits.
_ROUNDER = 1.5 * 2.0**52 + 1023
_LOG2_E = 1 / math.log(2)
_LN2 = math.log(2)
_EXP_SERIES = tuple(1 / math.factorial(power) for power in range(13))
_ATANH_SERIES = tuple(2 / (2 * power + 1) for power in range(16))


@inline
def exp_minus(t: Any) -> Any:
    """exp(−t) for t ≥ 0, to within 2e-16. It stops at 1e-87, which keeps slow subnormal numbers away."""
    t = where(t > 200.0, 200.0, t)
    rounded = fma(t, -_LOG2_E, _ROUNDER)
    r = fma(_ROUNDER - rounded, _LN2, 0.0 - t)
    # Estrin's scheme: a single trial waits on this chain at every step.
    c, r2 = _EXP_SERIES, r * r
    r4 = r2 * r2
    low = fma(fma(r, c[3], c[2]), r2, r + 1.0)
    middle = fma(fma(r, c[7], c[6]), r2, fma(r, c[5], c[4]))
    high = fma(r4, c[12], fma(fma(r, c[11], c[10]), r2, fma(r, c[9], c[8])))
    return fma(high, r4 * r4, fma(middle, r4, low)) * low_bits_as_exponent(rounded)


@inline
def _log1p(e: Any) -> Any:
    """log(1 + e) for e in [0, 1], as 2·atanh(e/(2 + e))."""
    z = e / (e + 2.0)
    z2 = z * z
    z4 = z2 * z2
    even, odd = splat(_ATANH_SERIES[14], z), splat(_ATANH_SERIES[15], z)
    for power in range(12, -1, -2):
        even = fma(even, z4, _ATANH_SERIES[power])
        odd = fma(odd, z4, _ATANH_SERIES[power + 1])
    return fma(odd, z2, even) * z


@inline
def _clipped_gap(t: Any, smoothing: float) -> Any:
    gap = 1.0 - t
    return where(gap < 0.0, 0.0, where(gap > smoothing, smoothing, gap))


@inline
def loss_value(t: Any, loss: int, smoothing: float) -> Any:
    if loss == SIGMOID:
        e = exp_minus(magnitude(t) * SIGMOID_SLOPE)
        return where(t > 0.0, e, 1.0) / (e + 1.0)
    if loss == LOGISTIC:
        return _log1p(exp_minus(magnitude(t))) - where(t > 0.0, 0.0, t)
    if loss == SQUARED:
        return (1.0 - t) * (1.0 - t) * 0.5
    clipped = _clipped_gap(t, smoothing)
    return clipped * fma(clipped, -0.5, 1.0 - t) * (1 / smoothing)


@inline
def loss_slope(t: Any, loss: int, smoothing: float) -> Any:
    if loss == SIGMOID:
        e = exp_minus(magnitude(t) * SIGMOID_SLOPE)
        return e * -SIGMOID_SLOPE / ((e + 1.0) * (e + 1.0))
    if loss == LOGISTIC:
        e = exp_minus(magnitude(t))
        return where(t > 0.0, e, 1.0) / (-1.0 - e)
    if loss == SQUARED:
        return t - 1.0
    return _clipped_gap(t, smoothing) * (-1 / smoothing)
