"""Fixed-width vectors for Numba kernels, and the decorators that compile those kernels.

A kernel is written once with ordinary arithmetic, and LLVM maps it onto whatever vector unit the processor
has. Nothing is reassociated, so a lane gets the same bits at every width and beside any neighbours.

    x = vectors(array, width)  # x[i] is the i-th run of len(width) entries
    x[i] = fma(2.0, x[i], 1.0)  # scalars are broadcast

These functions exist only inside kernels.
"""

import functools
import hashlib
import operator
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numba
import numpy as np
from llvmlite import ir
from numba import extending, types
from numba.core import cgutils
from numba.extending import models, overload, register_model

from tasks.cache import cache_dir

# Numba's annotations leave out that it supplies an intrinsic's first argument, and some of its options.
intrinsic: Any = extending.intrinsic
_njit: Any = functools.partial(numba.njit, error_model="numpy", _nrt=False)
_config: Any = numba.config

_CACHE_LINE = 64
# Numba notices a change only in a kernel's own file, so the folder's name covers all that a kernel can call.
_SOURCES = b"".join(path.read_bytes() for path in sorted(Path(__file__).parent.rglob("*.py")))
_KERNEL_CACHE = cache_dir() / "kernels" / hashlib.sha256(_SOURCES).hexdigest()[:16]


def kernel(function: Callable[..., Any]) -> Any:
    """Compile a function that Python calls: cached on disk where a folder is writable, and without the GIL.

    It cannot allocate or return arrays. In exchange no references are counted, which can double a step's cost.
    """
    compiled = _njit(nogil=True)(function)
    configured = _config.CACHE_DIR
    _config.CACHE_DIR = str(_KERNEL_CACHE)
    try:
        compiled.enable_caching()
    except RuntimeError:
        pass  # nowhere to write: compile in every process
    finally:
        _config.CACHE_DIR = configured
    return compiled


def inline(function: Callable[..., Any]) -> Any:
    """Compile a function that only kernels call."""
    return _njit(forceinline=True, no_cpython_wrapper=True, no_cfunc_wrapper=True)(function)


def width_of(lanes: int) -> tuple[int, ...]:
    """The `width` argument of `vectors`. A tuple's length is part of its type, so each width is compiled."""
    return (0,) * lanes


def aligned_zeros(shape: tuple[int, ...], dtype: type = np.float64) -> np.ndarray:
    """Zeros that start on a cache line, so that no vector straddles two."""
    size = int(np.prod(shape)) * np.dtype(dtype).itemsize
    buffer = np.zeros(size + _CACHE_LINE, np.uint8)
    start = -buffer.ctypes.data % _CACHE_LINE
    return buffer[start : start + size].view(dtype).reshape(shape)


class Vector(types.Type):
    def __init__(self, dtype: Any, lanes: int) -> None:
        self.dtype, self.lanes = dtype, lanes
        super().__init__(f"Vector_{dtype}_{lanes}")


class Vectors(types.Type):
    def __init__(self, vector: Vector) -> None:
        self.vector = vector
        super().__init__(f"Vectors_{vector.name}")


def _llvm_type(manager: Any, vector: Vector) -> ir.VectorType:
    return ir.VectorType(manager.lookup(vector.dtype).get_value_type(), vector.lanes)


@register_model(Vector)
class _VectorModel(models.PrimitiveModel):
    def __init__(self, manager: Any, vector: Vector) -> None:
        super().__init__(manager, vector, _llvm_type(manager, vector))


@register_model(Vectors)
class _VectorsModel(models.PrimitiveModel):
    def __init__(self, manager: Any, view: Vectors) -> None:
        super().__init__(manager, view, _llvm_type(manager, view.vector).as_pointer())


@intrinsic
def vectors(_: Any, array: Any, width: Any) -> Any:
    """See a C-contiguous array as vectors. No bounds are checked, and the array must be a kernel's argument."""
    if array.layout != "C":
        return None
    view = Vectors(Vector(array.dtype, len(width)))

    def generate(context: Any, builder: Any, _signature: Any, args: Any) -> Any:
        data = context.make_array(array)(context, builder, args[0]).data
        return builder.bitcast(data, context.get_value_type(view))

    return view(array, width), generate


@intrinsic
def _load(_: Any, view: Any, index: Any) -> Any:
    def generate(context: Any, builder: Any, _signature: Any, args: Any) -> Any:
        address = builder.gep(args[0], [context.cast(builder, args[1], index, types.intp)])
        return builder.load(address, align=view.vector.dtype.bitwidth // 8)

    return view.vector(view, index), generate


@intrinsic
def _store(_: Any, view: Any, index: Any, value: Any) -> Any:
    def generate(context: Any, builder: Any, _signature: Any, args: Any) -> None:
        address = builder.gep(args[0], [context.cast(builder, args[1], index, types.intp)])
        stored = _broadcast(context, builder, args[2], value, view.vector)
        builder.store(stored, address, align=view.vector.dtype.bitwidth // 8)

    return types.void(view, index, value), generate


@overload(operator.getitem, jit_options={"forceinline": True})
def _getitem(view: Any, index: Any) -> Any:
    def load(view: Any, index: Any) -> Any:
        return _load(view, index)

    return load if isinstance(view, Vectors) else None


@overload(operator.setitem, jit_options={"forceinline": True})
def _setitem(view: Any, index: Any, value: Any) -> Any:
    def store(view: Any, index: Any, value: Any) -> Any:
        _store(view, index, value)

    return store if isinstance(view, Vectors) else None


@intrinsic
def prefetch(_: Any, memory: Any, index: Any) -> Any:
    """Start loading `memory[index]`, of vectors or a flat array. An index out of range is harmless."""

    def generate(context: Any, builder: Any, _signature: Any, args: Any) -> None:
        start, size = args[0], 1
        if isinstance(memory, Vectors):
            size = memory.vector.lanes * memory.vector.dtype.bitwidth // 8
        else:
            start = context.make_array(memory)(context, builder, start).data
        address = builder.gep(start, [context.cast(builder, args[1], index, types.intp)])
        address = builder.bitcast(address, cgutils.voidptr_t)
        read_data_and_keep = [cgutils.int32_t(0), cgutils.int32_t(3), cgutils.int32_t(1)]
        for offset in range(0, size, _CACHE_LINE):
            line = builder.gep(address, [cgutils.int32_t(offset)])
            _call(builder, "llvm.prefetch.p0", ir.VoidType(), [line, *read_data_and_keep])

    return types.void(memory, index), generate


@intrinsic
def successor(_: Any, index: Any) -> Any:
    """index + 1, hidden from LLVM so that it does not unroll the loop.

    An unrolled loop ends in up to three branches, and on short rows of any length each is often guessed wrong.
    """

    def generate(_context: Any, builder: Any, _signature: Any, args: Any) -> Any:
        kind = args[0].type
        return builder.asm(ir.FunctionType(kind, [kind]), "", "=r,0", [builder.add(args[0], kind(1))], False)

    return index(index), generate


def _call(builder: Any, name: str, returns: Any, args: list[Any]) -> Any:
    signature = ir.FunctionType(returns, [arg.type for arg in args])
    return builder.call(cgutils.get_or_insert_function(builder.module, signature, name), args)


def _broadcast(context: Any, builder: Any, value: Any, given: Any, vector: Vector) -> Any:
    if isinstance(given, Vector):
        return value
    blank = ir.Constant(context.get_value_type(vector), ir.Undefined)
    first = builder.insert_element(blank, context.cast(builder, value, given, vector.dtype), cgutils.int32_t(0))
    return builder.shuffle_vector(first, blank, ir.Constant(ir.VectorType(cgutils.int32_t, vector.lanes), None))


def _lanewise(emit: Callable[..., Any], *operands: Any, result: Any = None) -> Any:
    """Signature and code of an operation on vectors of one type, masks and scalars."""
    kinds = {kind for kind in operands if isinstance(kind, Vector) and kind.dtype != types.boolean}
    if len(kinds) != 1:
        return None
    (vector,) = kinds

    def generate(context: Any, builder: Any, _signature: Any, args: Any) -> Any:
        pairs = zip(args, operands, strict=True)
        return emit(builder, *(_broadcast(context, builder, arg, kind, vector) for arg, kind in pairs))

    return (Vector(result, vector.lanes) if result else vector)(*operands), generate


def _llvm(name: str) -> Callable[..., Any]:
    def emit(builder: Any, *args: Any) -> Any:
        kind = args[0].type
        bits = 64 if isinstance(kind.element, ir.DoubleType) else 32
        return _call(builder, f"llvm.{name}.v{kind.count}f{bits}", kind, list(args))

    return emit


def _define_binary(functions: tuple[Any, ...], emit: Callable[..., Any], result: Any = None) -> None:
    @intrinsic
    def operation(_: Any, left: Any, right: Any) -> Any:
        return _lanewise(emit, left, right, result=result)

    def select(left: Any, right: Any) -> Any:
        def apply(left: Any, right: Any) -> Any:
            return operation(left, right)

        return apply if isinstance(left, Vector) or isinstance(right, Vector) else None

    for function in functions:
        overload(function, jit_options={"forceinline": True})(select)


_define_binary((operator.add, operator.iadd), ir.IRBuilder.fadd)
_define_binary((operator.sub, operator.isub), ir.IRBuilder.fsub)
_define_binary((operator.mul, operator.imul), ir.IRBuilder.fmul)
_define_binary((operator.truediv, operator.itruediv), ir.IRBuilder.fdiv)
_define_binary((operator.lt,), lambda builder, a, b: builder.fcmp_ordered("<", a, b), types.boolean)
_define_binary((operator.gt,), lambda builder, a, b: builder.fcmp_ordered(">", a, b), types.boolean)


@intrinsic
def splat(_: Any, value: Any, like: Any) -> Any:
    """A vector of the same type as `like`, with `value` in every lane."""
    return _lanewise(lambda builder, value, like: value, value, like)


@intrinsic
def fma(_: Any, a: Any, b: Any, c: Any) -> Any:
    """a·b + c, with one rounding where the processor can."""
    return _lanewise(_llvm("fmuladd"), a, b, c)


@intrinsic
def sqrt(_: Any, a: Any) -> Any:
    return _lanewise(_llvm("sqrt"), a)


@intrinsic
def magnitude(_: Any, a: Any) -> Any:
    return _lanewise(_llvm("fabs"), a)


@intrinsic
def where(_: Any, mask: Any, a: Any, b: Any) -> Any:
    return _lanewise(ir.IRBuilder.select, mask, a, b)


@intrinsic
def any_lane(_: Any, mask: Any) -> Any:
    def generate(_context: Any, builder: Any, _signature: Any, args: Any) -> Any:
        bits = builder.bitcast(args[0], ir.IntType(mask.lanes))
        return builder.icmp_unsigned("!=", bits, bits.type(0))

    return types.boolean(mask), generate


@intrinsic
def low_bits_as_exponent(_: Any, a: Any) -> Any:
    """The power of two whose biased exponent is the integer in the low bits of `a`."""
    bits = a.dtype.bitwidth

    def emit(builder: Any, value: Any) -> Any:
        integers = ir.VectorType(ir.IntType(bits), a.lanes)
        shift = ir.Constant(integers, [52 if bits == 64 else 23] * a.lanes)
        return builder.bitcast(builder.shl(builder.bitcast(value, integers), shift), value.type)

    return _lanewise(emit, a)
