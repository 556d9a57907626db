"""The vector operations that the nets' kernels need beyond those of `simd`."""

import math
from typing import Any

import numpy as np
from numba import types
from numpy.polynomial import Chebyshev, Polynomial

from pipeline.engines.simd import Vector, inline, intrinsic, low_bits_as_exponent, pick, splat
from tasks.arithmetic import fma, magnitude, where

_LOG2_E = float(np.log2(math.e))
# Adding this to a float32 rounds it to an integer, and leaves that integer's biased exponent in the low bits.
_ROUNDER = 1.5 * 2**23 + 127
# exp(−40) is far below rounding, and its square is not yet a slow subnormal number.
_LARGEST_EXPONENT = 40.0


def _fit_polynomial(function: Any, degree: int, domain: tuple[float, float]) -> tuple[float, ...]:
    """Return the coefficients of a near-minimax polynomial for a function on an interval, highest power first."""
    return tuple(Chebyshev.interpolate(function, degree, domain).convert(kind=Polynomial).coef[::-1].tolist())


_EXP2 = _fit_polynomial(np.exp2, 5, (-0.5, 0.5))
_LOG1P_OVER_X = _fit_polynomial(lambda x: np.log1p(x) / x, 8, (0, 1))


@intrinsic
def scalars(_: Any, array: Any) -> Any:
    """Return a bare pointer to a kernel's C-contiguous array argument. Unlike the array, it is free to pass on."""

    def generate(context: Any, builder: Any, _signature: Any, args: Any) -> Any:
        return context.make_array(array)(context, builder, args[0]).data

    return (types.CPointer(array.dtype)(array), generate) if array.layout == "C" else None


@intrinsic
def shifted(_: Any, pointer: Any, offset: Any) -> Any:
    """Return the pointer moved on by `offset` elements."""

    def generate(context: Any, builder: Any, _signature: Any, args: Any) -> Any:
        return builder.gep(args[0], [context.cast(builder, args[1], offset, types.intp)])

    return pointer(pointer, offset), generate


@intrinsic
def to_float(_: Any, unsigned: Any) -> Any:
    """Convert a vector of unsigned integers to float32."""
    result = Vector(types.float32, unsigned.lanes)

    def generate(context: Any, builder: Any, _signature: Any, args: Any) -> Any:
        return builder.uitofp(args[0], context.get_value_type(result))

    return result(unsigned), generate


@intrinsic
def evens_and_odds(_: Any, a: Any, b: Any) -> Any:
    """Return the vectors [a₀, a₂, ..., b₀, b₂, ...] and [a₁, a₃, ..., b₁, b₃, ...]."""
    both = types.UniTuple(a, 2)

    def generate(context: Any, builder: Any, _signature: Any, args: Any) -> Any:
        halves = [pick(builder, args[0], args[1], range(odd, 2 * a.lanes, 2)) for odd in (0, 1)]
        return context.make_tuple(builder, both, halves)

    return both(a, b), generate


@intrinsic
def pair_sums(_: Any, a: Any, b: Any) -> Any:
    """Return [a₀+a₁, a₂+a₃, ..., b₀+b₁, b₂+b₃, ...].

    A tree of these calls sums many vectors at once, and leaves each vector's sum in one lane.
    """

    def generate(_context: Any, builder: Any, _signature: Any, args: Any) -> Any:
        return builder.fadd(*(pick(builder, args[0], args[1], range(odd, 2 * a.lanes, 2)) for odd in (0, 1)))

    return a(a, b), generate


@inline
def _polynomial(coefficients: tuple[float, ...], x: Any) -> Any:
    """Evaluate a polynomial at x by Horner's rule. The coefficients start with the highest power."""
    value = splat(coefficients[0], x)
    for power in range(1, len(coefficients)):
        value = fma(value, x, coefficients[power])
    return value


@inline
def exp_negative(t: Any) -> Any:
    """Return exp(−t) for t ≥ 0, accurate to float32 rounding.

    It is computed as 2ⁿ·2ʳ, with n an integer and a polynomial for the remainder |r| ≤ 1/2.
    """
    # Capping t keeps the result, and its square, clear of the slow subnormal numbers.
    t = where(t > _LARGEST_EXPONENT, _LARGEST_EXPONENT, t)
    # _ROUNDER is so large that adding it rounds −t/ln 2 to the integer n. The sum's low bits then hold n plus the
    # exponent's bias, from which `low_bits_as_exponent` builds 2ⁿ. `_ROUNDER - rounded` is −n.
    rounded = fma(t, -_LOG2_E, _ROUNDER)
    return _polynomial(_EXP2, fma(t, -_LOG2_E, _ROUNDER - rounded)) * low_bits_as_exponent(rounded)


@inline
def softplus(z: Any) -> tuple[Any, Any]:
    """Return log(1 + exp(z)) and its derivative, without overflow."""
    small = exp_negative(magnitude(z))
    value = fma(_polynomial(_LOG1P_OVER_X, small), small, where(z < 0.0, 0.0, z))
    return value, where(z < 0.0, small, 1.0) / (small + 1.0)
