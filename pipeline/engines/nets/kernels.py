"""Steps and full gradients, for any architecture and step rule."""

from typing import Any, NamedTuple

import numpy as np

from pipeline.engines.nets.architecture import ACROSS_LINE, Architecture
from pipeline.engines.nets.vector_ops import scalars
from pipeline.engines.simd import kernel, load_each, store_each, vectors
from pipeline.methods.step_rules import StepRule
from tasks.arithmetic import fma, magnitude, where

# A full gradient is summed in float32 over this many rows at a time, and in float64 beyond.
_ROWS_PER_SUM = 512
# λ shrinks the weights on blank pixels for ever. Below this they become 0, not slow subnormal numbers.
_NEGLIGIBLE = 1e-25


class Memory(NamedTuple):
    """What a method carries from step to step, each as [line, weight]."""

    full_gradient: np.ndarray  # of the data term at the snapshot; 0 without one
    tail: np.ndarray  # float64
    of_rule: tuple[np.ndarray, ...]


class Stretch(NamedTuple):
    """The steps of one call."""

    rows: np.ndarray  # the batches, end to end
    lengths: np.ndarray  # of each step
    tail_weights: np.ndarray  # empty outside a tail
    points: int  # 2 once there is a snapshot
    is_recursive: bool
    l2: float


@kernel
def take_steps(
    architecture: Architecture,
    net: Any,
    inputs: Any,
    memory: Memory,
    stretch: Stretch,
    rule: StepRule,
    coefficients: tuple[float, ...],
) -> tuple[float, ...]:
    """Returns the rule's new coefficients."""
    x = vectors(net.points, ACROSS_LINE)
    gradient = vectors(net.gradient, ACROSS_LINE)
    full_gradient = vectors(memory.full_gradient, ACROSS_LINE)
    lines = len(net.gradient)
    tail = scalars(memory.tail)
    x_values = scalars(net.points)
    batch = len(stretch.rows) // len(stretch.lengths)
    for step in range(len(stretch.lengths)):
        architecture.add_gradients(net, inputs, stretch.rows, step * batch, (step + 1) * batch, stretch.points)
        share = 1 / max(batch, 1)
        descent = -stretch.lengths[step]
        coefficients = rule.advance(coefficients)
        for line in range(lines):
            estimate = fma(gradient[line], share, fma(x[line], stretch.l2, full_gradient[line]))
            if stretch.is_recursive:
                x[lines + line] = x[line]
                full_gradient[line] = fma(gradient[line], share, full_gradient[line])
            gradient[line] = 0.0
            kept = load_each(memory.of_rule, line, ACROSS_LINE)
            direction, divisor, kept = rule.direction(estimate, x[line], kept, coefficients)
            store_each(memory.of_rule, line, kept)
            moved = fma(direction / divisor, descent, x[line])
            x[line] = where(magnitude(moved) < _NEGLIGIBLE, 0.0, moved)
        if len(stretch.tail_weights):
            weight = stretch.tail_weights[step]
            for index in range(net.gradient.size):
                tail[index] += weight * x_values[index]
    return coefficients


@kernel
def sum_gradients(architecture: Architecture, net: Any, inputs: Any, rows: np.ndarray, summed: np.ndarray) -> None:
    """Add the gradients of all of `rows` at x to the float64 array `summed`."""
    gradient = scalars(net.gradient)
    into = scalars(summed)
    for start in range(0, len(rows), _ROWS_PER_SUM):
        architecture.add_gradients(net, inputs, rows, start, min(start + _ROWS_PER_SUM, len(rows)), 1)
        for index in range(summed.size):
            into[index] += gradient[index]
            gradient[index] = 0
