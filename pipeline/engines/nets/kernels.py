"""The kernels that take steps and sum full gradients, for any architecture and step rule."""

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


class OptimizerState(NamedTuple):
    """The arrays that a method carries from step to step, each as [line, weight]."""

    full_gradient: np.ndarray  # the mean loss's gradient at the snapshot; 0 without one
    tail: np.ndarray  # the weighted sum of the epoch's last iterates, in float64
    rule_memory: tuple[np.ndarray, ...]  # the step rule's memory, such as Adam's moments


class NetSteps(NamedTuple):
    """The consecutive steps that one call of `take_steps` takes."""

    rows: np.ndarray  # the row indices of all batches, end to end
    lengths: np.ndarray  # each step's length
    tail_weights: np.ndarray  # each new iterate's weight in the next snapshot; empty outside an epoch's tail
    points: int  # 1 to take gradients at x only; 2 to subtract those at the snapshot
    is_recursive: bool  # whether each step's point and estimate become the snapshot and its full gradient
    l2: float  # the coefficient λ of the penalty


@kernel
def take_steps(
    architecture: Architecture,
    net: Any,
    inputs: Any,
    memory: OptimizerState,
    net_steps: NetSteps,
    rule: StepRule,
    coefficients: tuple[float, ...],
) -> tuple[float, ...]:
    """Take the steps in place, and return the step rule's new coefficients.

    Each step sums its batch's gradients into `net.gradient`. One loop over the weights then forms the estimate
    (batch mean + full gradient + λx), applies the rule, and clears `net.gradient` for the next step.

    A line is one SIMD vector of weights. In the view `x`, the snapshot's lines follow those of the current weights.
    `tail` is the weighted sum of the epoch's last iterates, from which SVRG starts its next epoch.
    """
    x = vectors(net.points, ACROSS_LINE)
    gradient = vectors(net.gradient, ACROSS_LINE)
    full_gradient = vectors(memory.full_gradient, ACROSS_LINE)
    lines = len(net.gradient)
    tail = scalars(memory.tail)
    x_values = scalars(net.points)
    batch_size = len(net_steps.rows) // len(net_steps.lengths)
    for step in range(len(net_steps.lengths)):
        architecture.add_gradients(
            net, inputs, net_steps.rows, step * batch_size, (step + 1) * batch_size, net_steps.points
        )
        per_sample = 1 / max(batch_size, 1)
        descent = -net_steps.lengths[step]
        coefficients = rule.advance(coefficients)
        for line in range(lines):
            estimate = fma(gradient[line], per_sample, fma(x[line], net_steps.l2, full_gradient[line]))
            if net_steps.is_recursive:
                x[lines + line] = x[line]
                full_gradient[line] = fma(gradient[line], per_sample, full_gradient[line])
            gradient[line] = 0.0
            rule_memory = load_each(memory.rule_memory, line, ACROSS_LINE)
            direction, divisor, rule_memory = rule.direction(estimate, x[line], rule_memory, coefficients)
            store_each(memory.rule_memory, line, rule_memory)
            moved = fma(direction / divisor, descent, x[line])
            # The L2 penalty shrinks unused weights for ever. Zero them before they become slow subnormal numbers.
            x[line] = where(magnitude(moved) < _NEGLIGIBLE, 0.0, moved)
        if len(net_steps.tail_weights):
            weight = net_steps.tail_weights[step]
            for index in range(net.gradient.size):
                tail[index] += weight * x_values[index]
    return coefficients


@kernel
def sum_gradients(architecture: Architecture, net: Any, inputs: Any, rows: np.ndarray, summed: np.ndarray) -> None:
    """Add the gradients of all of `rows` at x to the float64 array `summed`.

    `net.gradient` is float32 scratch space for a limited number of rows at a time, and is zero before and after.
    """
    gradient = scalars(net.gradient)
    into = scalars(summed)
    # Sum in float32 over a limited number of rows only, so that rounding errors do not build up.
    for start in range(0, len(rows), _ROWS_PER_SUM):
        architecture.add_gradients(net, inputs, rows, start, min(start + _ROWS_PER_SUM, len(rows)), 1)
        for index in range(summed.size):
            into[index] += gradient[index]
            gradient[index] = 0
