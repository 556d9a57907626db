"""The loops over steps, for any estimator, step rule, schedule and loss."""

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

ALPHA, BETA, L2 = range(3)  # the rows of `settings`
_LOOK_AHEAD = 6  # samples between asking for a row and needing it
_SCALE_RANGE = 1e100
_TAIL_SCALE_RANGE = 1e2  # the lazy tail sum cancels in proportion to how far the scale has moved


class Stretch(NamedTuple):
    """The steps of one call."""

    samples: Array  # the batches, end to end
    first: int
    steps: int
    passes_per_step: float
    timetable: Timetable
    tail: Array  # each step's weight in the tail's sum; empty outside a tail
    importance: Array  # each row's; empty under uniform sampling
    parameter: float  # of the loss


class Lanes(NamedTuple):
    """The state of the trials, each array as [..., lane]."""

    settings: Array
    weights: Array
    references: Array  # each row's slope at the snapshot
    mean_gradient: Array  # μ
    tail_sum: Array
    previous: Array  # x before the last step, for a recursive estimator
    corrections: Array  # scratch space for a batch
    slopes: Array  # likewise


def rescalings(shrink: float, steps: float) -> float:
    """About how often the lazy scale leaves its range, if each of these steps multiplies it by `shrink`."""
    return steps * min(1.0, abs(math.log(shrink or 1 / _SCALE_RANGE)) / math.log(_SCALE_RANGE))


@inline
def _at(samples: Array, position: int) -> Any:
    return np.uint32(samples[np.uint32(position)])


@inline
def _look_ahead(rows: SparseRows, samples: Array, position: int, references: Any, has_references: bool) -> None:
    starts = rows.starts
    labels = rows.labels
    if position + 2 * _LOOK_AHEAD < len(samples):
        far = _at(samples, position + 2 * _LOOK_AHEAD)
        near = _at(samples, position + _LOOK_AHEAD)
        prefetch(starts, far)
        prefetch(labels, near)
        prefetch_row(rows, near)
        if has_references:
            prefetch(references, near)


@inline
def _rate(schedule: Schedule, clock: Any, stretch: Stretch, step: int, given: Any) -> Any:
    step = stretch.first + step
    timetable = stretch.timetable
    passes = step * stretch.passes_per_step
    progress = schedule.progress(timetable, step)
    rate, clock = schedule.length(clock, passes, progress, given[ALPHA], given[BETA])
    return rate * schedule.rise(timetable, step), clock


@inline
def _slope(loss: Loss, stretch: Stretch, rows: SparseRows, row: int, score: Any) -> Any:
    label = rows.labels[row]
    slope = loss.slope(loss.argument(score, label, stretch.parameter), stretch.parameter)
    return weighted(rows.weights, row, loss.by_score(slope, label))


@inline
def _unbiased(stretch: Stretch, row: int, correction: Any) -> Any:
    return correction * stretch.importance[row] if len(stretch.importance) else correction


@inline
def _renew(references: Any, row: int, slope: Any, per_row: float) -> Any:
    """Returns the row's part in the move of μ, which is 0 the second time that a batch has it."""
    shift = (slope - references[row]) * per_row
    references[row] = slope
    return shift


@inline
def _out_of(scale_range: float, scale: Any) -> Any:
    size = magnitude(scale)
    return where(size < 1 / scale_range, scale_range * 2, size) > scale_range


@kernel
def lazy_steps(
    estimator: Estimator, schedule: Schedule, loss: Loss, rows: SparseRows, stretch: Stretch, lanes: Lanes, width: Width
) -> None:
    """Plain steps, which cost the non-zeros of their rows.

    The shrinking by λ and the drift along μ are dense, so they are only counted:
    x = scale·v − drift·μ, and the tail's sum is u + tail_scale·v − tail_drift·μ.
    """
    samples = stretch.samples
    tail = stretch.tail
    features = len(lanes.weights)
    v = vectors(lanes.weights, width)
    mu = vectors(lanes.mean_gradient, width)
    u = vectors(lanes.tail_sum, width)
    references = vectors(lanes.references, width)
    corrections = vectors(lanes.corrections, width)
    given = vectors(lanes.settings, width)
    slopes = vectors(lanes.slopes, width)
    averaging = len(tail) > 0
    batch_size = len(samples) // stretch.steps
    per_sample = 1 / max(1, batch_size)
    per_row = 1 / len(rows.labels)
    scale_range = _TAIL_SCALE_RANGE if averaging else _SCALE_RANGE
    zero = drift = tail_scale = tail_drift = splat(0.0, given[ALPHA])
    scale = zero + 1.0
    clock = schedule.start(zero)
    for step in range(stretch.steps):
        rate, clock = _rate(schedule, clock, stretch, step, given)

        first = step * batch_size
        for position in range(first, first + batch_size):
            _look_ahead(rows, samples, position, references, estimator.takes_snapshots)
            row = _at(samples, position)
            if estimator.takes_snapshots:
                with_v, with_mu = two_dots(rows, row, v, mu)
                slope = _slope(loss, stretch, rows, row, scale * with_v - drift * with_mu)
                corrections[position - first] = estimator.correction(slope, references[row])
                if estimator.moves_references:
                    slopes[position - first] = slope
            else:
                corrections[position - first] = _slope(loss, stretch, rows, row, scale * dot(rows, row, v))

        shrink = fma(rate, zero - given[L2], 1.0)
        scale = scale * shrink
        drift = fma(drift, shrink, rate)
        out_of_range = _out_of(scale_range, scale)
        if any_lane(out_of_range):
            _settle(v, mu, u, features, out_of_range, scale, drift, tail_scale, tail_drift, averaging)
            scale = where(out_of_range, 1.0, scale)
            drift = where(out_of_range, 0.0, drift)
            tail_scale = where(out_of_range, 0.0, tail_scale)
            tail_drift = where(out_of_range, 0.0, tail_drift)

        factor = rate * -per_sample / scale
        for position in range(first, first + batch_size):
            row = _at(samples, position)
            change = _unbiased(stretch, row, corrections[position - first]) * factor
            tail_change = zero
            if estimator.moves_references:
                # μ moves, and v and u move with it, so that x and the tail's sum do not.
                shift = _renew(references, row, slopes[position - first], per_row)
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
    _settle(v, mu, u, features, zero < 1.0, scale, drift, tail_scale, tail_drift, averaging)


@kernel
def lazy_recursive_steps(
    estimator: Estimator, schedule: Schedule, loss: Loss, rows: SparseRows, stretch: Stretch, lanes: Lanes, width: Width
) -> None:
    """As `lazy_steps`, where the corrections go into μ and the whole step is along μ + λx.

    A step then changes only the scale and the drift, so their old values give the point before it.
    """
    samples = stretch.samples
    features = len(lanes.weights)
    v = vectors(lanes.weights, width)
    mu = vectors(lanes.mean_gradient, width)
    previous = vectors(lanes.previous, width)
    given = vectors(lanes.settings, width)
    corrections = vectors(lanes.corrections, width)
    batch_size = len(samples) // stretch.steps
    per_sample = 1 / max(1, batch_size)
    zero = drift = old_drift = splat(0.0, given[ALPHA])
    scale = old_scale = zero + 1.0
    clock = schedule.start(zero)
    for step in range(stretch.steps):
        rate, clock = _rate(schedule, clock, stretch, step, given)

        first = step * batch_size
        for position in range(first, first + batch_size):
            _look_ahead(rows, samples, position, previous, False)
            row = _at(samples, position)
            with_v, with_mu = two_dots(rows, row, v, mu)
            old_score = old_scale * with_v - old_drift * with_mu if step else dot(rows, row, previous)
            slope = _slope(loss, stretch, rows, row, scale * with_v - drift * with_mu)
            corrections[position - first] = estimator.correction(slope, _slope(loss, stretch, rows, row, old_score))

        out_of_range = _out_of(_SCALE_RANGE, scale)
        if any_lane(out_of_range):
            _settle(v, mu, v, features, out_of_range, scale, drift, zero, zero, False)
            scale = where(out_of_range, 1.0, scale)
            drift = where(out_of_range, 0.0, drift)

        lag = drift / scale
        for position in range(first, first + batch_size):
            row = _at(samples, position)
            shift = _unbiased(stretch, row, corrections[position - first]) * per_sample
            add_row_to_two(rows, row, shift * lag, v, shift, mu)

        shrink = fma(rate, zero - given[L2], 1.0)
        old_scale = scale
        old_drift = drift
        scale = scale * shrink
        drift = fma(drift, shrink, rate)
    for j in range(features):
        previous[j] = old_scale * v[j] - old_drift * mu[j]
        v[j] = scale * v[j] - drift * mu[j]


@inline
def _settle(
    v: Any,
    mu: Any,
    u: Any,
    features: int,
    lanes: Any,
    scale: Any,
    drift: Any,
    tail_scale: Any,
    tail_drift: Any,
    averaging: bool,
) -> None:
    """In the chosen lanes, apply what was only counted: v becomes x, and u the tail's sum."""
    for j in range(features):
        if averaging:
            u[j] = where(lanes, u[j] + (tail_scale * v[j] - tail_drift * mu[j]), u[j])
        v[j] = where(lanes, scale * v[j] - drift * mu[j], v[j])


@kernel
def dense_steps(
    estimator: Estimator,
    schedule: Schedule,
    loss: Loss,
    rows: SparseRows,
    stretch: Stretch,
    lanes: Lanes,
    width: Width,
    rule: StepRule,
    memory: tuple[Array, ...],
    coefficients: tuple[Array, ...],
    batch_gradient: Array,
    flat: Width,
) -> None:
    """Steps of any other rule. They cost all features: with λx or μ in g, each weight's memory changes every time.

    The rule sees the arrays as vectors of the width `flat`, so that a single trial fills them too. Settings and
    coefficients are repeated to that width.
    """
    samples = stretch.samples
    tail = stretch.tail
    importance = stretch.importance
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
    given = vectors(lanes.settings, flat)
    shared = load_each(coefficients, 0, flat)
    batch_size = len(samples) // stretch.steps
    clock = schedule.start(splat(0.0, given[ALPHA]))
    for step in range(stretch.steps):
        first = step * batch_size
        for position in range(first, first + batch_size):
            _look_ahead(rows, samples, position, references, estimator.takes_snapshots)
            row = _at(samples, position)
            correction = slope = _slope(loss, stretch, rows, row, dot(rows, row, x))
            if estimator.is_recursive:
                correction = estimator.correction(slope, _slope(loss, stretch, rows, row, dot(rows, row, previous)))
            elif estimator.takes_snapshots:
                correction = estimator.correction(slope, references[row])
            add_row(rows, row, correction * ((importance[row] if len(importance) else 1.0) / batch_size), g)
            if estimator.moves_references:
                slopes[position - first] = slope

        rate, clock = _rate(schedule, clock, stretch, step, given)
        shared = rule.advance(shared)
        for j in range(lanes.weights.size // len(flat)):
            of_data = flat_g[j] + flat_mu[j]
            flat_g[j] = 0.0
            if estimator.is_recursive:
                flat_mu[j] = of_data
                flat_previous[j] = flat_x[j]
            estimate = fma(given[L2], flat_x[j], of_data)
            direction, divisor, kept = rule.direction(estimate, flat_x[j], load_each(memory, j, flat), shared)
            store_each(memory, j, kept)
            moved = flat_x[j] - rate * direction / divisor
            flat_x[j] = moved
            if len(tail):
                flat_tail[j] = fma(moved, tail[step], flat_tail[j])

        if estimator.moves_references:
            for position in range(first, first + batch_size):
                row = _at(samples, position)
                add_row(rows, row, _renew(references, row, slopes[position - first], 1 / len(rows.labels)), mu)
    store_each(coefficients, 0, shared)
