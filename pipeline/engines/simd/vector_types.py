"""The vector types, and their way to and from memory."""

import math
import operator
from collections.abc import Iterator
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import models, overload, register_model

from pipeline.engines.simd.compiling import OVERLOAD_OPTIONS, intrinsic

_CACHE_LINE = 64


def width_of(lanes: int) -> tuple[int, ...]:
    """The `width` argument of `vectors`. A tuple's length is part of its type, so each width is compiled."""
    return (0,) * lanes


def aligned_zeros(shape: tuple[int, ...], dtype: type = np.float64) -> np.ndarray:
    """Zeros that start on a cache line, so that no vector straddles two."""
    size = math.prod(shape) * np.dtype(dtype).itemsize
    buffer = np.zeros(size + _CACHE_LINE, np.uint8)
    start = -buffer.ctypes.data % _CACHE_LINE
    return buffer[start : start + size].view(dtype).reshape(shape)


class Vector(types.Type):
    def __init__(self, dtype: Any, lanes: int) -> None:
        self.dtype = dtype
        self.lanes = lanes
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
    """See a pointer or a C-contiguous array as vectors. No bounds are checked. An array must be a kernel's argument."""
    is_pointer = isinstance(array, types.CPointer)
    if not is_pointer and array.layout != "C":
        return None
    view = Vectors(Vector(array.dtype, len(width)))

    def generate(context: Any, builder: Any, _signature: Any, args: Any) -> Any:
        data = args[0] if is_pointer else context.make_array(array)(context, builder, args[0]).data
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
        stored = broadcast(context, builder, args[2], value, view.vector)
        builder.store(stored, address, align=view.vector.dtype.bitwidth // 8)

    return types.void(view, index, value), generate


@overload(operator.getitem, **OVERLOAD_OPTIONS)
def _getitem(view: Any, index: Any) -> Any:
    def load(view: Any, index: Any) -> Any:
        return _load(view, index)

    return load if isinstance(view, Vectors) else None


@overload(operator.setitem, **OVERLOAD_OPTIONS)
def _setitem(view: Any, index: Any, value: Any) -> Any:
    def store(view: Any, index: Any, value: Any) -> Any:
        _store(view, index, value)

    return store if isinstance(view, Vectors) else None


@intrinsic
def load_each(_: Any, arrays: Any, index: Any, width: Any) -> Any:
    """`vectors(array, width)[index]` for each of a tuple of arrays, as a tuple."""
    kinds = [Vector(array.dtype, len(width)) for array in arrays]
    result = types.BaseTuple.from_types(kinds)

    def generate(context: Any, builder: Any, _signature: Any, args: Any) -> Any:
        addresses = _addresses(
            context, builder, arrays, args[0], context.cast(builder, args[1], index, types.intp), kinds
        )
        values = [builder.load(at, align=kind.dtype.bitwidth // 8) for at, kind in zip(addresses, kinds, strict=True)]
        return context.make_tuple(builder, result, values)

    return result(arrays, index, width), generate


@intrinsic
def store_each(_: Any, arrays: Any, index: Any, values: Any) -> Any:
    """The reverse of `load_each`."""

    def generate(context: Any, builder: Any, _signature: Any, args: Any) -> None:
        addresses = _addresses(
            context, builder, arrays, args[0], context.cast(builder, args[1], index, types.intp), values
        )
        for place, (address, kind) in enumerate(zip(addresses, values, strict=True)):
            builder.store(builder.extract_value(args[2], place), address, align=kind.dtype.bitwidth // 8)

    return types.void(arrays, index, values), generate


def _addresses(context: Any, builder: Any, arrays: Any, given: Any, index: Any, kinds: Any) -> Iterator[Any]:
    for place, (array, kind) in enumerate(zip(arrays, kinds, strict=True)):
        data = context.make_array(array)(context, builder, builder.extract_value(given, place)).data
        yield builder.gep(builder.bitcast(data, context.get_value_type(Vectors(kind))), [index])


@intrinsic
def prefetch(_: Any, memory: Any, index: Any) -> Any:
    """Start loading `memory[index]`, of vectors or a flat array. An index out of range is harmless."""

    def generate(context: Any, builder: Any, _signature: Any, args: Any) -> None:
        start = args[0]
        size = 1
        if isinstance(memory, Vectors):
            size = memory.vector.lanes * memory.vector.dtype.bitwidth // 8
        else:
            start = context.make_array(memory)(context, builder, start).data
        address = builder.gep(start, [context.cast(builder, args[1], index, types.intp)])
        address = builder.bitcast(address, cgutils.voidptr_t)
        read_data_and_keep = [cgutils.int32_t(0), cgutils.int32_t(3), cgutils.int32_t(1)]
        for offset in range(0, size, _CACHE_LINE):
            line = builder.gep(address, [cgutils.int32_t(offset)])
            call_llvm(builder, "llvm.prefetch.p0", ir.VoidType(), [line, *read_data_and_keep])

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


def call_llvm(builder: Any, name: str, returns: Any, args: list[Any]) -> Any:
    signature = ir.FunctionType(returns, [arg.type for arg in args])
    return builder.call(cgutils.get_or_insert_function(builder.module, signature, name), args)


def broadcast(context: Any, builder: Any, value: Any, given: Any, vector: Vector) -> Any:
    if isinstance(given, Vector):
        return value
    blank = ir.Constant(context.get_value_type(vector), ir.Undefined)
    first = builder.insert_element(blank, context.cast(builder, value, given, vector.dtype), cgutils.int32_t(0))
    return builder.shuffle_vector(first, blank, ir.Constant(ir.VectorType(cgutils.int32_t, vector.lanes), None))
