"""Arithmetic on vectors: the operators, and the compiled form of each function in `tasks.arithmetic`."""

import itertools
import math
import operator
from collections.abc import Callable, Sequence
from typing import Any

from llvmlite import ir
from numba import types
from numba.extending import lower_builtin, overload, type_callable

from pipeline.engines.simd.compiling import OVERLOAD_OPTIONS, intrinsic
from pipeline.engines.simd.vector_types import Vector, broadcast, call_llvm
from tasks.arithmetic import exp_minus, fma, largest, log1p, log_of_sum, magnitude, places, sqrt, where

# Adding this rounds to a whole number, and leaves that number plus the exponent's bias in the low bits.
_ROUNDER = 1.5 * 2.0**52 + 1023
_LOG2_E = 1 / math.log(2)
_LN2 = math.log(2)
_EXP_SERIES = tuple(1 / math.factorial(power) for power in range(13))
_ATANH_SERIES = tuple(2 / (2 * power + 1) for power in range(16))


def _lanewise(emit: Callable[..., Any], *operands: Any, result: Any = None) -> Any:
    """Return the signature and code generator of an operation that works lane by lane.

    `operands` are Numba types. They may be masks, scalars, which are broadcast, and vectors of exactly one type;
    otherwise the result is None. `emit(builder, *values)` writes the LLVM code. `result` is the type of the result's
    elements, if it differs from the vectors'.
    """
    kinds = {kind for kind in operands if isinstance(kind, Vector) and kind.dtype != types.boolean}
    if len(kinds) != 1:
        return None
    (vector,) = kinds

    def generate(context: Any, builder: Any, _signature: Any, args: Any) -> Any:
        pairs = zip(args, operands, strict=True)
        return emit(builder, *(broadcast(context, builder, arg, kind, vector) for arg, kind in pairs))

    return (Vector(result, vector.lanes) if result else vector)(*operands), generate


def _llvm_emitter(name: str) -> Callable[..., Any]:
    """Return an `emit` function that calls LLVM's intrinsic of this name on float vectors."""

    def emit(builder: Any, *args: Any) -> Any:
        kind = args[0].type
        bits = 64 if isinstance(kind.element, ir.DoubleType) else 32
        return call_llvm(builder, f"llvm.{name}.v{kind.count}f{bits}", kind, list(args))

    return emit


def _define(function: Any, arity: int, emit: Callable[..., Any], result: Any = None) -> None:
    """Define a Python function of `arity` arguments on vectors, as the LLVM code that `emit` writes.

    A Numba overload would be compiled separately for each use, whereas this emits the instructions directly.
    """

    def signature(*operands: Any) -> Any:
        """Return the result's type for these operand types, or None if the operation does not apply."""
        typed = _lanewise(emit, *map(types.unliteral, operands), result=result)
        return typed and typed[0].return_type

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return _lanewise(emit, *signature.args, result=result)[1](context, builder, signature, args)

    # Numba reads the number of arguments off the function that types them.
    typers: Any = {1: lambda a: signature(a), 2: lambda a, b: signature(a, b), 3: lambda a, b, c: signature(a, b, c)}
    type_callable(function)(lambda _context: typers[arity])
    for kinds in itertools.product((Vector, types.Number, types.Boolean), repeat=arity):
        if Vector in kinds:
            lower_builtin(function, *kinds)(generate)


for _plain, _in_place, _emit in (
    (operator.add, operator.iadd, ir.IRBuilder.fadd),
    (operator.sub, operator.isub, ir.IRBuilder.fsub),
    (operator.mul, operator.imul, ir.IRBuilder.fmul),
    (operator.truediv, operator.itruediv, ir.IRBuilder.fdiv),
):
    _define(_plain, 2, _emit)
    _define(_in_place, 2, _emit)
_define(operator.lt, 2, lambda builder, a, b: builder.fcmp_ordered("<", a, b), types.boolean)
_define(operator.gt, 2, lambda builder, a, b: builder.fcmp_ordered(">", a, b), types.boolean)
_define(fma, 3, _llvm_emitter("fmuladd"))
_define(where, 3, ir.IRBuilder.select)
_define(magnitude, 1, _llvm_emitter("fabs"))
_define(sqrt, 1, _llvm_emitter("sqrt"))
_define(places, 1, lambda builder, a: ir.Constant(a.type, [float(lane) for lane in range(a.type.count)]))


def pick(builder: Any, first: Any, second: Any, lanes: Sequence[int]) -> Any:
    """Emit a shuffle that selects these lanes from the two vectors laid end to end."""
    return builder.shuffle_vector(first, second, ir.Constant(ir.VectorType(ir.IntType(32), len(lanes)), list(lanes)))


def _reduction(combine: Callable[..., Any]) -> Any:
    """Return an intrinsic that reduces a vector to a scalar, by combining its halves until one lane is left.

    The number of lanes must be a power of two.
    """

    def fold(_: Any, a: Any) -> Any:
        def generate(_context: Any, builder: Any, _signature: Any, args: Any) -> Any:
            value = args[0]
            while half := value.type.count // 2:
                value = combine(
                    builder, *(pick(builder, value, value, range(start, start + half)) for start in (0, half))
                )
            return builder.extract_element(value, ir.IntType(32)(0))

        return a.dtype(a), generate

    return intrinsic(fold)


total = _reduction(ir.IRBuilder.fadd)
_largest = _reduction(_llvm_emitter("maxnum"))


@intrinsic
def splat(_: Any, value: Any, like: Any) -> Any:
    """Return a vector of the same type as `like`, with `value` in every lane."""
    return _lanewise(lambda builder, value, like: value, value, like)


@intrinsic
def any_lane(_: Any, mask: Any) -> Any:
    """Return whether any lane of a mask is true."""

    def generate(_context: Any, builder: Any, _signature: Any, args: Any) -> Any:
        bits = builder.bitcast(args[0], ir.IntType(mask.lanes))
        return builder.icmp_unsigned("!=", bits, bits.type(0))

    return types.boolean(mask), generate


@intrinsic
def low_bits_as_exponent(_: Any, a: Any) -> Any:
    """Return in each lane the power of two whose biased exponent is the integer in the low bits of `a`."""
    bits = a.dtype.bitwidth

    def emit(builder: Any, value: Any) -> Any:
        integers = ir.VectorType(ir.IntType(bits), a.lanes)
        shift = ir.Constant(integers, [52 if bits == 64 else 23] * a.lanes)
        return builder.bitcast(builder.shl(builder.bitcast(value, integers), shift), value.type)

    return _lanewise(emit, a)


def _exp_minus(t: Any) -> Any:
    """Return exp(−t) for t ≥ 0 in float64, to within 2e-16.

    It is computed as 2ⁿ·exp(r), with n an integer and a Taylor series for the small remainder r. The result stops
    falling at 1e-87, which keeps slow subnormal numbers away.
    """
    t = where(t > 200.0, 200.0, t)
    # _ROUNDER is 1.5·2⁵² + 1023. Floats of that size have no fraction bits, so adding it rounds −t/ln 2 to the integer
    # n. The sum's low bits then hold n + 1023, which is the exponent field of the float 2ⁿ. The last line shifts those
    # bits into place. `_ROUNDER - rounded` is −n, so r = −t − n·ln 2.
    rounded = fma(t, -_LOG2_E, _ROUNDER)
    r = fma(_ROUNDER - rounded, _LN2, 0.0 - t)
    # Estrin's scheme shortens the chain of dependent operations, on which a single trial waits at every step.
    c = _EXP_SERIES
    r2 = r * r
    r4 = r2 * r2
    low = fma(fma(r, c[3], c[2]), r2, r + 1.0)
    middle = fma(fma(r, c[7], c[6]), r2, fma(r, c[5], c[4]))
    high = fma(r4, c[12], fma(fma(r, c[11], c[10]), r2, fma(r, c[9], c[8])))
    return fma(high, r4 * r4, fma(middle, r4, low)) * low_bits_as_exponent(rounded)


def _log1p(e: Any) -> Any:
    """Return log(1 + e) for e from 0 to 1 in float64, by the series of 2·atanh(e/(2 + e))."""
    z = e / (e + 2.0)
    z2 = z * z
    z4 = z2 * z2
    even = splat(_ATANH_SERIES[14], z)
    odd = splat(_ATANH_SERIES[15], z)
    for power in range(12, -1, -2):
        even = fma(even, z4, _ATANH_SERIES[power])
        odd = fma(odd, z4, _ATANH_SERIES[power + 1])
    return fma(odd, z2, even) * z


overload(exp_minus, **OVERLOAD_OPTIONS)(lambda t: _exp_minus)
overload(log1p, **OVERLOAD_OPTIONS)(lambda e: _log1p)
overload(largest, **OVERLOAD_OPTIONS)(lambda a: lambda a: _largest(a))
overload(log_of_sum, **OVERLOAD_OPTIONS)(lambda a: lambda a: math.log(total(a)))
