"""The Numba types of SIMD vectors, and the operations that load and store them."""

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
    """Return the `width` argument of `vectors` for this many lanes.

    It is a tuple of that length. A tuple's length is part of its Numba type, so a kernel is compiled for each width.
    """
    return (0,) * lanes


def aligned_zeros(shape: tuple[int, ...], dtype: type = np.float64) -> np.ndarray:
    """Return an array of zeros that starts on a cache line, so that no vector straddles two."""
    size = math.prod(shape) * np.dtype(dtype).itemsize
    buffer = np.zeros(size + _CACHE_LINE, np.uint8)
    start = -buffer.ctypes.data % _CACHE_LINE
    return buffer[start : start + size].view(dtype).reshape(shape)


class Vector(types.Type):
    """The Numba type of a SIMD vector of `lanes` numbers."""

    def __init__(self, dtype: Any, lanes: int) -> None:
        self.dtype = dtype
        self.lanes = lanes
        super().__init__(f"Vector_{dtype}_{lanes}")


class VectorView(types.Type):
    """The Numba type of a pointer to consecutive vectors, which a kernel can index like an array."""

    def __init__(self, vector: Vector) -> None:
        self.vector = vector
        super().__init__(f"Vectors_{vector.name}")


def _llvm_type(manager: Any, vector: Vector) -> ir.VectorType:
    """Return the LLVM type of a Numba vector type."""
    return ir.VectorType(manager.lookup(vector.dtype).get_value_type(), vector.lanes)


@register_model(Vector)
class _VectorModel(models.PrimitiveModel):
    """The representation of a `Vector` in compiled code: an LLVM vector."""

    def __init__(self, manager: Any, vector: Vector) -> None:
        super().__init__(manager, vector, _llvm_type(manager, vector))


@register_model(VectorView)
class _VectorViewModel(models.PrimitiveModel):
    """The representation of a `VectorView` in compiled code: a pointer to an LLVM vector."""

    def __init__(self, manager: Any, view: VectorView) -> None:
        super().__init__(manager, view, _llvm_type(manager, view.vector).as_pointer())


@intrinsic
def vectors(_: Any, array: Any, width: Any) -> Any:
    """Return a view of a pointer or a C-contiguous array as consecutive vectors of `len(width)` numbers.

    No bounds are checked. The view does not keep an array alive, so the array must be an argument of the kernel.
    """
    is_pointer = isinstance(array, types.CPointer)
    if not is_pointer and array.layout != "C":
        return None
    view = VectorView(Vector(array.dtype, len(width)))

    def generate(context: Any, builder: Any, _signature: Any, args: Any) -> Any:
        data = args[0] if is_pointer else context.make_array(array)(context, builder, args[0]).data
        return builder.bitcast(data, context.get_value_type(view))

    return view(array, width), generate


@intrinsic
def _load(_: Any, view: Any, index: Any) -> Any:
    """Return the vector at an index of a view."""

    def generate(context: Any, builder: Any, _signature: Any, args: Any) -> Any:
        address = builder.gep(args[0], [context.cast(builder, args[1], index, types.intp)])
        return builder.load(address, align=view.vector.dtype.bitwidth // 8)

    return view.vector(view, index), generate


@intrinsic
def _store(_: Any, view: Any, index: Any, value: Any) -> Any:
    """Write a vector, or a scalar in every lane, to an index of a view."""

    def generate(context: Any, builder: Any, _signature: Any, args: Any) -> None:
        address = builder.gep(args[0], [context.cast(builder, args[1], index, types.intp)])
        stored = broadcast(context, builder, args[2], value, view.vector)
        builder.store(stored, address, align=view.vector.dtype.bitwidth // 8)

    return types.void(view, index, value), generate


@overload(operator.getitem, **OVERLOAD_OPTIONS)
def _getitem(view: Any, index: Any) -> Any:
    """Implement `view[index]` in kernels."""

    def load(view: Any, index: Any) -> Any:
        return _load(view, index)

    return load if isinstance(view, VectorView) else None


@overload(operator.setitem, **OVERLOAD_OPTIONS)
def _setitem(view: Any, index: Any, value: Any) -> Any:
    """Implement `view[index] = value` in kernels."""

    def store(view: Any, index: Any, value: Any) -> Any:
        _store(view, index, value)

    return store if isinstance(view, VectorView) else None


@intrinsic
def load_each(_: Any, arrays: Any, index: Any, width: Any) -> Any:
    """Return the tuple of `vectors(array, width)[index]` for each array in a tuple of arrays."""
    kinds = [Vector(array.dtype, len(width)) for array in arrays]
    result = types.BaseTuple.from_types(kinds)

    def generate(context: Any, builder: Any, _signature: Any, args: Any) -> Any:
        addresses = _addresses(
            context, builder, arrays, args[0], context.cast(builder, args[1], index, types.intp), kinds
        )
        values = [
            builder.load(address, align=kind.dtype.bitwidth // 8)
            for address, kind in zip(addresses, kinds, strict=True)
        ]
        return context.make_tuple(builder, result, values)

    return result(arrays, index, width), generate


@intrinsic
def store_each(_: Any, arrays: Any, index: Any, values: Any) -> Any:
    """Write each of a tuple of vectors to this index of its array, as the reverse of `load_each`."""

    def generate(context: Any, builder: Any, _signature: Any, args: Any) -> None:
        addresses = _addresses(
            context, builder, arrays, args[0], context.cast(builder, args[1], index, types.intp), values
        )
        for position, (address, kind) in enumerate(zip(addresses, values, strict=True)):
            builder.store(builder.extract_value(args[2], position), address, align=kind.dtype.bitwidth // 8)

    return types.void(arrays, index, values), generate


def _addresses(context: Any, builder: Any, arrays: Any, array_values: Any, index: Any, kinds: Any) -> Iterator[Any]:
    """Yield the LLVM address of the vector at `index` in each array of a tuple.

    `arrays` is the tuple's Numba type, `array_values` its LLVM value, and `kinds` the vector type for each array.
    """
    for position, (array, kind) in enumerate(zip(arrays, kinds, strict=True)):
        data = context.make_array(array)(context, builder, builder.extract_value(array_values, position)).data
        yield builder.gep(builder.bitcast(data, context.get_value_type(VectorView(kind))), [index])


@intrinsic
def prefetch(_: Any, memory: Any, index: Any) -> Any:
    """Start loading `memory[index]` into the cache, for a view or a flat array. An index out of range is harmless."""

    def generate(context: Any, builder: Any, _signature: Any, args: Any) -> None:
        start = args[0]
        size = 1
        if isinstance(memory, VectorView):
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
    """Return index + 1, through empty inline assembly that keeps LLVM from unrolling the calling loop.

    An unrolled loop ends in up to three branches, and on short rows of varying length each is often mispredicted.
    """

    def generate(_context: Any, builder: Any, _signature: Any, args: Any) -> Any:
        kind = args[0].type
        return builder.asm(ir.FunctionType(kind, [kind]), "", "=r,0", [builder.add(args[0], kind(1))], False)

    return index(index), generate


def call_llvm(builder: Any, name: str, returns: Any, args: list[Any]) -> Any:
    """Emit a call to the LLVM function of this name, which returns the type `returns`."""
    signature = ir.FunctionType(returns, [arg.type for arg in args])
    return builder.call(cgutils.get_or_insert_function(builder.module, signature, name), args)


def broadcast(context: Any, builder: Any, value: Any, value_type: Any, vector: Vector) -> Any:
    """Emit code that puts a scalar into every lane of a vector of the type `vector`. A vector is returned as it is."""
    if isinstance(value_type, Vector):
        return value
    blank = ir.Constant(context.get_value_type(vector), ir.Undefined)
    first = builder.insert_element(blank, context.cast(builder, value, value_type, vector.dtype), cgutils.int32_t(0))
    return builder.shuffle_vector(first, blank, ir.Constant(ir.VectorType(cgutils.int32_t, vector.lanes), None))
