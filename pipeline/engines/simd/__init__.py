"""Fixed-width vectors for Numba kernels, and the decorators that compile those kernels.

A kernel is written once with ordinary arithmetic, and LLVM maps it onto whatever vector unit the processor
has. Nothing is reassociated, so a lane gets the same bits at every width and beside any neighbours.

    x = vectors(array, width)  # x[i] is the i-th run of len(width) entries
    x[i] = fma(2.0, x[i], 1.0)  # scalars are broadcast

Kernels can also call the functions of `tasks.arithmetic`, and the methods of the parts that they are given.
A part is a loss, gradient estimator, step rule, schedule or net architecture.

A function marked `@intrinsic` runs at compile time. It gets the Numba types of its arguments, after a typing context,
and returns a signature and a `generate` function that emits LLVM code. Its docstring describes the call in a kernel.
"""

from pipeline.engines.simd import parts  # importing it registers the parts' type with Numba
from pipeline.engines.simd.compiling import has_wide_registers, inline, intrinsic, kernel, subroutine
from pipeline.engines.simd.operations import any_lane, low_bits_as_exponent, pick, splat, total
from pipeline.engines.simd.vector_types import (
    Vector,
    aligned_zeros,
    load_each,
    prefetch,
    store_each,
    successor,
    vectors,
    width_of,
)
