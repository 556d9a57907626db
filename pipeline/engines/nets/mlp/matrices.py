"""Products of small float32 matrices. At these sizes, a call into BLAS would cost as much as the product.

Every sum is taken in order, so the result does not depend on the width of the processor's vectors.
"""

from typing import Any, NamedTuple

from pipeline.engines.nets.vector_ops import evens_and_odds, shifted
from pipeline.engines.simd import has_wide_registers, inline, subroutine, vectors, width_of
from tasks.arithmetic import fma

SPAN = 16  # columns come in multiples of this
ACROSS_SPAN = width_of(SPAN)
# The sums of four rows of this width stay in registers.
_WIDE = width_of(4 * SPAN if has_wide_registers() else SPAN)


class Matrix(NamedTuple):
    """Whole rows, one after the other."""

    values: Any  # a pointer
    columns: int


class Factors(NamedTuple):
    """A matrix that is read number by number, so that it may be a transposed one."""

    values: Any
    down: int  # from a number to the one below it
    across: int


@inline
def row_of(matrix: Matrix, row: int) -> Any:
    """As vectors of SPAN."""
    return vectors(shifted(matrix.values, row * matrix.columns), ACROSS_SPAN)


@inline
def _piece(matrix: Matrix, row: int, column: int, width: Any) -> Any:
    return vectors(shifted(matrix.values, row * matrix.columns + column), width)


@inline
def _add_strip(out: Matrix, left: Factors, right: Matrix, rows: int, depth: int, column: int, width: Any) -> None:
    down = left.down
    in_fours = rows - rows % 4
    for row in range(0, in_fours, 4):
        to_a = _piece(out, row, column, width)
        to_b = _piece(out, row + 1, column, width)
        to_c = _piece(out, row + 2, column, width)
        to_d = _piece(out, row + 3, column, width)
        a = to_a[0]
        b = to_b[0]
        c = to_c[0]
        d = to_d[0]
        for inner in range(depth):
            line = _piece(right, inner, column, width)[0]
            factors = shifted(left.values, row * down + inner * left.across)
            a = fma(factors[0], line, a)
            b = fma(factors[down], line, b)
            c = fma(factors[2 * down], line, c)
            d = fma(factors[3 * down], line, d)
        to_a[0] = a
        to_b[0] = b
        to_c[0] = c
        to_d[0] = d
    for row in range(in_fours, rows):
        to_a = _piece(out, row, column, width)
        a = to_a[0]
        for inner in range(depth):
            a = fma(left.values[row * down + inner * left.across], _piece(right, inner, column, width)[0], a)
        to_a[0] = a


@subroutine
def add_product(out: Matrix, left: Factors, right: Matrix, rows: int, depth: int) -> None:
    """out += left·right, for `left` of rows × depth."""
    wide_end = out.columns - out.columns % len(_WIDE)
    for column in range(0, wide_end, len(_WIDE)):
        _add_strip(out, left, right, rows, depth, column, _WIDE)
    for column in range(wide_end, out.columns, SPAN):
        _add_strip(out, left, right, rows, depth, column, ACROSS_SPAN)


@inline
def _deal(source: Matrix, target: Matrix) -> None:
    """Of a square of SPAN², the numbers in even places go first. Four of these transpose it."""
    for row in range(SPAN // 2):
        evens, odds = evens_and_odds(row_of(source, 2 * row)[0], row_of(source, 2 * row + 1)[0])
        row_of(target, row)[0] = evens
        row_of(target, SPAN // 2 + row)[0] = odds


@subroutine
def transpose(source: Matrix, target: Matrix, scratch: Any) -> None:
    """`scratch` points to room for two squares."""
    one = Matrix(scratch, SPAN)
    other = Matrix(shifted(scratch, SPAN * SPAN), SPAN)
    for row in range(0, target.columns, SPAN):
        for column in range(0, source.columns, SPAN):
            _deal(Matrix(shifted(source.values, row * source.columns + column), source.columns), one)
            _deal(one, other)
            _deal(other, one)
            _deal(one, Matrix(shifted(target.values, column * target.columns + row), target.columns))
