"""Products of small float32 matrices. At these sizes, a call into BLAS would cost as much as the product.

Every sum is taken in order, so the result does not depend on the width of the processor's vectors.
"""

from typing import Any, NamedTuple

from pipeline.engines.nets.vector_ops import evens_and_odds, shifted
from pipeline.engines.simd import has_wide_registers, inline, subroutine, vectors, width_of
from tasks.arithmetic import fma

SPAN = 16  # the width of a vector; a matrix's columns are a multiple of this
ACROSS_SPAN = width_of(SPAN)
# The sums of four rows of this width stay in registers.
_WIDE = width_of(4 * SPAN if has_wide_registers() else SPAN)


class Matrix(NamedTuple):
    """A row-major float32 matrix that is read as vectors."""

    values: Any  # a pointer to the first number
    columns: int  # the distance from one row to the next


class StridedMatrix(NamedTuple):
    """A matrix that is read one number at a time, with strides, so that it can be the transpose of a `Matrix`."""

    values: Any  # a pointer to the first number
    down: int  # the distance from a number to the one below it
    across: int  # the distance from a number to the one on its right


@inline
def row_of(matrix: Matrix, row: int) -> Any:
    """Return a view of a matrix's row as vectors of SPAN numbers."""
    return vectors(shifted(matrix.values, row * matrix.columns), ACROSS_SPAN)


@inline
def _vectors_at(matrix: Matrix, row: int, column: int, width: Any) -> Any:
    """Return a view of the matrix from this row and column on, as vectors of the given width."""
    return vectors(shifted(matrix.values, row * matrix.columns + column), width)


@inline
def _add_strip(out: Matrix, left: StridedMatrix, right: Matrix, rows: int, depth: int, column: int, width: Any) -> None:
    """Add left·right to `out` in the strip of columns that starts at `column` and is one vector wide.

    Four rows are summed at once, so that each vector of `right` is loaded once for all four.
    """
    down = left.down
    in_fours = rows - rows % 4
    for row in range(0, in_fours, 4):
        to_a = _vectors_at(out, row, column, width)
        to_b = _vectors_at(out, row + 1, column, width)
        to_c = _vectors_at(out, row + 2, column, width)
        to_d = _vectors_at(out, row + 3, column, width)
        a = to_a[0]
        b = to_b[0]
        c = to_c[0]
        d = to_d[0]
        for inner in range(depth):
            line = _vectors_at(right, inner, column, width)[0]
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
        to_a = _vectors_at(out, row, column, width)
        a = to_a[0]
        for inner in range(depth):
            a = fma(left.values[row * down + inner * left.across], _vectors_at(right, inner, column, width)[0], a)
        to_a[0] = a


@subroutine
def add_product(out: Matrix, left: StridedMatrix, right: Matrix, rows: int, depth: int) -> None:
    """Add left·right to `out`, where `left` has the shape rows × depth."""
    wide_end = out.columns - out.columns % len(_WIDE)
    # Use the widest strips of columns whose sums fit in registers, and then narrow strips for the rest.
    for column in range(0, wide_end, len(_WIDE)):
        _add_strip(out, left, right, rows, depth, column, _WIDE)
    for column in range(wide_end, out.columns, SPAN):
        _add_strip(out, left, right, rows, depth, column, ACROSS_SPAN)


@inline
def _unshuffle(source: Matrix, target: Matrix) -> None:
    """Copy a SPAN × SPAN square, with the numbers at even positions first and then those at odd positions.

    Doing this four times transposes the square.
    """
    for row in range(SPAN // 2):
        evens, odds = evens_and_odds(row_of(source, 2 * row)[0], row_of(source, 2 * row + 1)[0])
        row_of(target, row)[0] = evens
        row_of(target, SPAN // 2 + row)[0] = odds


@subroutine
def transpose(source: Matrix, target: Matrix, scratch: Any) -> None:
    """Write the transpose of `source` to `target`, one SPAN × SPAN square at a time.

    `scratch` points to room for two such squares.
    """
    one = Matrix(scratch, SPAN)
    other = Matrix(shifted(scratch, SPAN * SPAN), SPAN)
    for row in range(0, target.columns, SPAN):
        for column in range(0, source.columns, SPAN):
            _unshuffle(Matrix(shifted(source.values, row * source.columns + column), source.columns), one)
            _unshuffle(one, other)
            _unshuffle(other, one)
            _unshuffle(one, Matrix(shifted(target.values, column * target.columns + row), target.columns))
