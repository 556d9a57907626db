"""The linear engine's training kernels, for any gradient estimator, step rule, schedule and loss.

Each kernel takes a range of steps in all lanes at once. Every quantity that differs between trials is a vector
with one value for each lane. In the formulas, x is the weights, λ the L2 coefficient, and μ the mean loss's gradient
at the snapshot, or 0 without one. A step's gradient estimate is

    g = mean over the batch of (correction · row) + μ + λx,

where a row's correction is its slope at x, less its reference slope if the estimator has snapshots.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from pipeline.engines.linear.sparse_rows import (
    SparseRows,
    add_row,
    add_row_to_two,
    dot,
    prefetch_row,
    two_dots,
    weighted,
)
from pipeline.engines.linear.sweeps import Array, Width
from pipeline.engines.simd import any_lane, inline, kernel, load_each, prefetch, splat, store_each, vectors
from pipeline.methods.estimators import Estimator
from pipeline.methods.schedules import Schedule
from pipeline.methods.schedules.base import Timetable
from pipeline.methods.step_rules import StepRule
from tasks.arithmetic import fma, magnitude, where
from tasks.losses import Loss

ALPHA, BETA, L2 = range(3)  # the rows of `Lanes.hyperparameters`
_LOOK_AHEAD = 6  # the number of samples between prefetching a row and using it
_SCALE_RANGE = 1e100  # the lazy kernels rescale once their scale is above this, or below its inverse
_TAIL_SCALE_RANGE = (
    1e2  # tighter in a tail, whose lazy sum loses precision in proportion to how far the scale has moved
)


class StepRange(NamedTuple):
    """The consecutive steps that one call of a kernel takes."""

    samples: Array  # the row indices of all batches, end to end
    first: int  # the first step's number in the run
    steps: int  # how many to take
    passes_per_step: float  # the batch size divided by the number of rows
    timetable: Timetable  # the run's length and warm-up, for the schedule
    tail: Array  # each step's weight in the sum that becomes the next snapshot; empty outside an epoch's tail
    importance: Array  # each row's importance weight; empty under uniform sampling
    parameter: float  # the loss's parameter, such as its smoothing


class Lanes(NamedTuple):
    """The state of a bundle's trials. The last axis of each array is the lane."""

    hyperparameters: Array  # [ALPHA, BETA or L2, lane]
    weights: Array  # x, as [feature, lane]
    references: Array  # each row's slope at the snapshot, as [row, lane]
    mean_gradient: Array  # μ, as [feature, lane]
    tail_sum: Array  # the weighted sum of the epoch's last iterates, as [feature, lane]
    previous: Array  # x before the last step, for a recursive estimator
    corrections: Array  # scratch space for one batch, as [sample, lane]
    slopes: Array  # scratch space for one batch, as [sample, lane]


def rescalings(shrink: float, steps: float) -> float:
    """Estimate how often `lazy_steps` must rescale in `steps` steps, if each multiplies its scale by `shrink`.

    `lazy_steps` keeps the weights as a scale times a vector, and rewrites the vector whenever the scale gets extreme.
    """
    return steps * min(1.0, abs(math.log(shrink or 1 / _SCALE_RANGE)) / math.log(_SCALE_RANGE))


@inline
def _sampled_row(samples: Array, position: int) -> Any:
    """Return the row index at a position in `samples`. Unsigned indices spare a test for negative ones."""
    return np.uint32(samples[np.uint32(position)])


@inline
def _prefetch_ahead(rows: SparseRows, samples: Array, position: int, references: Any, has_references: bool) -> None:
    """Start loading into the CPU cache the rows that come a little after `position` in `samples`.

    A row's offset in the CSR arrays is requested earliest, because its non-zeros cannot be found without it.
    `references` holds the rows' loss derivatives at the snapshot, if the estimator has any.
    """
    starts = rows.starts
    labels = rows.labels
    if position + 2 * _LOOK_AHEAD < len(samples):
        far = _sampled_row(samples, position + 2 * _LOOK_AHEAD)
        near = _sampled_row(samples, position + _LOOK_AHEAD)
        prefetch(starts, far)
        prefetch(labels, near)
        prefetch_row(rows, near)
        if has_references:
            prefetch(references, near)


@inline
def _step_length(schedule: Schedule, clock: Any, step_range: StepRange, step: int, hyperparameters: Any) -> Any:
    """Return each trial's step length at a step, and the new `clock`, which is the schedule's running state.

    `step` counts from the start of `step_range`. `schedule.rise` is the warm-up's factor.
    """
    step = step_range.first + step
    timetable = step_range.timetable
    passes = step * step_range.passes_per_step
    progress = schedule.progress(timetable, step)
    rate, clock = schedule.length(clock, passes, progress, hyperparameters[ALPHA], hyperparameters[BETA])
    return rate * schedule.rise(timetable, step), clock


@inline
def _slope(loss: Loss, step_range: StepRange, rows: SparseRows, row: int, score: Any) -> Any:
    """Return the derivative of a row's weighted loss by its score."""
    label = rows.labels[row]
    slope = loss.slope(loss.argument(score, label, step_range.parameter), step_range.parameter)
    return weighted(rows.weights, row, loss.by_score(slope, label))


@inline
def _unbiased(step_range: StepRange, row: int, correction: Any) -> Any:
    """Return `correction`, a row's contribution to the gradient estimate, weighted to keep that estimate unbiased.

    Importance sampling draws some rows more often than others, and `step_range.importance` has the weight that makes up
    for this. That array is empty if all rows are equally likely, and `correction` is then returned unchanged.
    """
    return correction * step_range.importance[row] if len(step_range.importance) else correction


@inline
def _replace_reference(references: Any, row: int, slope: Any, per_row: float) -> Any:
    """Store a row's new loss derivative in SAGA's table, and return how the table's mean gradient μ changes.

    The change in μ is the result times the row, and is 0 the second time that a batch has the same row. `per_row` is 1
    over the number of rows.
    """
    shift = (slope - references[row]) * per_row
    references[row] = slope
    return shift


@inline
def _is_out_of_range(scale_range: float, scale: Any) -> Any:
    """Return a mask of the lanes whose |scale| is above `scale_range` or below its inverse."""
    size = magnitude(scale)
    return where(size < 1 / scale_range, scale_range * 2, size) > scale_range


@kernel
def lazy_steps(
    estimator: Estimator,
    schedule: Schedule,
    loss: Loss,
    rows: SparseRows,
    step_range: StepRange,
    lanes: Lanes,
    width: Width,
) -> None:
    """Take plain gradient steps, x ← x − rate·g, at the cost of only the non-zeros of their rows.

    The terms λx and μ of g touch every feature, so they are deferred and tracked in a few numbers for each lane:

        x = scale·v − drift·μ,    the tail's sum = u + tail_scale·v − tail_drift·μ.

    v and u live in the arrays of x and of the tail's sum. A step first computes its rows' corrections, then updates
    `scale` and `drift`, and then adds the rows to v. The deferred terms are applied at the end, and earlier in any lane
    whose scale leaves its safe range.

    Here μ is the full gradient at the snapshot, and the tail's sum is the weighted sum of the epoch's last iterates. A
    row's correction is its loss derivative, less that at the snapshot if there is one. Each SIMD lane holds one trial
    or one class.
    """
    samples = step_range.samples
    tail = step_range.tail
    features = len(lanes.weights)
    v = vectors(lanes.weights, width)
    mu = vectors(lanes.mean_gradient, width)
    u = vectors(lanes.tail_sum, width)
    references = vectors(lanes.references, width)
    corrections = vectors(lanes.corrections, width)
    hyperparameters = vectors(lanes.hyperparameters, width)
    slopes = vectors(lanes.slopes, width)
    averaging = len(tail) > 0
    batch_size = len(samples) // step_range.steps
    per_sample = 1 / max(1, batch_size)
    per_row = 1 / len(rows.labels)
    # The lazy sum of iterates loses precision as the scale moves, so the range is tighter while averaging.
    scale_range = _TAIL_SCALE_RANGE if averaging else _SCALE_RANGE
    zero = drift = tail_scale = tail_drift = splat(0.0, hyperparameters[ALPHA])
    scale = zero + 1.0
    clock = schedule.start(zero)
    for step in range(step_range.steps):
        rate, clock = _step_length(schedule, clock, step_range, step, hyperparameters)

        first = step * batch_size
        for position in range(first, first + batch_size):
            _prefetch_ahead(rows, samples, position, references, estimator.takes_snapshots)
            row = _sampled_row(samples, position)
            if estimator.takes_snapshots:
                with_v, with_mu = two_dots(rows, row, v, mu)
                slope = _slope(loss, step_range, rows, row, scale * with_v - drift * with_mu)
                corrections[position - first] = estimator.correction(slope, references[row])
                if estimator.moves_references:
                    slopes[position - first] = slope
            else:
                corrections[position - first] = _slope(loss, step_range, rows, row, scale * dot(rows, row, v))

        shrink = fma(rate, zero - hyperparameters[L2], 1.0)
        scale = scale * shrink
        drift = fma(drift, shrink, rate)
        out_of_range = _is_out_of_range(scale_range, scale)
        if any_lane(out_of_range):
            _apply_deferred(v, mu, u, features, out_of_range, scale, drift, tail_scale, tail_drift, averaging)
            scale = where(out_of_range, 1.0, scale)
            drift = where(out_of_range, 0.0, drift)
            tail_scale = where(out_of_range, 0.0, tail_scale)
            tail_drift = where(out_of_range, 0.0, tail_drift)

        factor = rate * -per_sample / scale
        for position in range(first, first + batch_size):
            row = _sampled_row(samples, position)
            change = _unbiased(step_range, row, corrections[position - first]) * factor
            tail_change = zero
            if estimator.moves_references:
                # μ moves, and v and u move with it, so that x and the tail's sum do not.
                shift = _replace_reference(references, row, slopes[position - first], per_row)
                change = fma(shift, drift / scale, change)
                tail_change = shift * tail_drift
                add_row_to_two(rows, row, change, v, shift, mu)
            else:
                add_row(rows, row, change, v)
            if averaging:
                add_row(rows, row, tail_change - change * tail_scale, u)
        if averaging:
            tail_scale = fma(scale, tail[step], tail_scale)
            tail_drift = fma(drift, tail[step], tail_drift)
    # `zero < 1.0` is the mask of all lanes.
    _apply_deferred(v, mu, u, features, zero < 1.0, scale, drift, tail_scale, tail_drift, averaging)


@kernel
def lazy_recursive_steps(
    estimator: Estimator,
    schedule: Schedule,
    loss: Loss,
    rows: SparseRows,
    step_range: StepRange,
    lanes: Lanes,
    width: Width,
) -> None:
    """Take plain steps of a recursive estimator, such as SARAH, with x = scale·v − drift·μ as in `lazy_steps`.

    Here the corrections are added to μ, and v is adjusted so that x is unchanged. The step is then along μ + λx, and
    changes only `scale` and `drift`. Their old values give the previous point, which the next corrections need.

    μ is the running gradient estimate, and a row's correction is its loss derivative at x less that at the previous
    point. Keeping x in this form lets a step touch only the features of its rows.
    """
    samples = step_range.samples
    features = len(lanes.weights)
    v = vectors(lanes.weights, width)
    mu = vectors(lanes.mean_gradient, width)
    previous = vectors(lanes.previous, width)
    hyperparameters = vectors(lanes.hyperparameters, width)
    corrections = vectors(lanes.corrections, width)
    batch_size = len(samples) // step_range.steps
    per_sample = 1 / max(1, batch_size)
    zero = drift = old_drift = splat(0.0, hyperparameters[ALPHA])
    scale = old_scale = zero + 1.0
    clock = schedule.start(zero)
    for step in range(step_range.steps):
        rate, clock = _step_length(schedule, clock, step_range, step, hyperparameters)

        first = step * batch_size
        for position in range(first, first + batch_size):
            _prefetch_ahead(rows, samples, position, previous, False)
            row = _sampled_row(samples, position)
            with_v, with_mu = two_dots(rows, row, v, mu)
            old_score = old_scale * with_v - old_drift * with_mu if step else dot(rows, row, previous)
            slope = _slope(loss, step_range, rows, row, scale * with_v - drift * with_mu)
            corrections[position - first] = estimator.correction(slope, _slope(loss, step_range, rows, row, old_score))

        out_of_range = _is_out_of_range(_SCALE_RANGE, scale)
        if any_lane(out_of_range):
            _apply_deferred(v, mu, v, features, out_of_range, scale, drift, zero, zero, False)
            scale = where(out_of_range, 1.0, scale)
            drift = where(out_of_range, 0.0, drift)

        lag = drift / scale
        for position in range(first, first + batch_size):
            row = _sampled_row(samples, position)
            shift = _unbiased(step_range, row, corrections[position - first]) * per_sample
            add_row_to_two(rows, row, shift * lag, v, shift, mu)

        shrink = fma(rate, zero - hyperparameters[L2], 1.0)
        old_scale = scale
        old_drift = drift
        scale = scale * shrink
        drift = fma(drift, shrink, rate)
    for j in range(features):
        previous[j] = old_scale * v[j] - old_drift * mu[j]
        v[j] = scale * v[j] - drift * mu[j]


@inline
def _apply_deferred(
    v: Any,
    mu: Any,
    u: Any,
    features: int,
    mask: Any,
    scale: Any,
    drift: Any,
    tail_scale: Any,
    tail_drift: Any,
    averaging: bool,
) -> None:
    """Write out the weights that the lazy kernels keep in factored form, in the SIMD lanes of `mask`.

    v becomes the weights x = scale·v − drift·μ, where μ is the full gradient. If `averaging`, u likewise becomes the
    weighted sum of the epoch's last iterates. The caller must then reset the scales and drifts.
    """
    for j in range(features):
        if averaging:
            u[j] = where(mask, u[j] + (tail_scale * v[j] - tail_drift * mu[j]), u[j])
        v[j] = where(mask, scale * v[j] - drift * mu[j], v[j])


@kernel
def dense_steps(
    estimator: Estimator,
    schedule: Schedule,
    loss: Loss,
    rows: SparseRows,
    step_range: StepRange,
    lanes: Lanes,
    width: Width,
    rule: StepRule,
    memory: tuple[Array, ...],
    coefficients: tuple[Array, ...],
    batch_gradient: Array,
    flat: Width,
) -> None:
    """Take steps of a rule that updates every weight at each step, such as AdaGrad or Adam.

    Such steps cannot skip the features that a batch lacks: the gradient estimate includes λx or the full gradient μ, so
    the rule's state (`memory`) of every weight changes. A step sums its rows' terms of the estimate into the scratch
    array `batch_gradient`, and then applies the rule to each weight.

    The rule sees the arrays [feature, lane] as vectors of the width `flat`, so that even a single trial fills a vector.
    The hyperparameters and `coefficients` are repeated to that width. `memory` and `coefficients` are updated in place.
    """
    samples = step_range.samples
    tail = step_range.tail
    importance = step_range.importance
    x = vectors(lanes.weights, width)
    g = vectors(batch_gradient, width)
    mu = vectors(lanes.mean_gradient, width)
    references = vectors(lanes.references, width)
    slopes = vectors(lanes.slopes, width)
    previous = vectors(lanes.previous, width)
    flat_previous = vectors(lanes.previous, flat)
    flat_x = vectors(lanes.weights, flat)
    flat_g = vectors(batch_gradient, flat)
    flat_mu = vectors(lanes.mean_gradient, flat)
    flat_tail = vectors(lanes.tail_sum, flat)
    hyperparameters = vectors(lanes.hyperparameters, flat)
    current_coefficients = load_each(coefficients, 0, flat)
    batch_size = len(samples) // step_range.steps
    clock = schedule.start(splat(0.0, hyperparameters[ALPHA]))
    for step in range(step_range.steps):
        first = step * batch_size
        for position in range(first, first + batch_size):
            _prefetch_ahead(rows, samples, position, references, estimator.takes_snapshots)
            row = _sampled_row(samples, position)
            correction = slope = _slope(loss, step_range, rows, row, dot(rows, row, x))
            if estimator.is_recursive:
                correction = estimator.correction(slope, _slope(loss, step_range, rows, row, dot(rows, row, previous)))
            elif estimator.takes_snapshots:
                correction = estimator.correction(slope, references[row])
            add_row(rows, row, correction * ((importance[row] if len(importance) else 1.0) / batch_size), g)
            if estimator.moves_references:
                slopes[position - first] = slope

        rate, clock = _step_length(schedule, clock, step_range, step, hyperparameters)
        current_coefficients = rule.advance(current_coefficients)
        for j in range(lanes.weights.size // len(flat)):
            data_gradient = flat_g[j] + flat_mu[j]
            flat_g[j] = 0.0
            if estimator.is_recursive:
                flat_mu[j] = data_gradient
                flat_previous[j] = flat_x[j]
            estimate = fma(hyperparameters[L2], flat_x[j], data_gradient)
            direction, divisor, new_memory = rule.direction(
                estimate, flat_x[j], load_each(memory, j, flat), current_coefficients
            )
            store_each(memory, j, new_memory)
            moved = flat_x[j] - rate * direction / divisor
            flat_x[j] = moved
            if len(tail):
                flat_tail[j] = fma(moved, tail[step], flat_tail[j])

        if estimator.moves_references:
            for position in range(first, first + batch_size):
                row = _sampled_row(samples, position)
                add_row(
                    rows, row, _replace_reference(references, row, slopes[position - first], 1 / len(rows.labels)), mu
                )
    store_each(coefficients, 0, current_coefficients)
