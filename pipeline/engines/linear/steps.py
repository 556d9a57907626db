"""The loops over steps, for any estimator, step rule, schedule and loss."""

from typing import Any, NamedTuple

import numpy as np

from pipeline.engines.linear.sparse_rows import SparseRows, add_row, dot, prefetch_row, two_dots
from pipeline.engines.linear.sweeps import Array, Width
from pipeline.engines.simd import any_lane, inline, kernel, load_each, prefetch, splat, store_each, vectors
from pipeline.methods.estimators import Estimator
from pipeline.methods.schedules import Schedule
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
    end: float  # of the schedule
    tail: Array  # each step's weight in the tail's sum; empty outside a tail
    importance: Array  # each row's; empty under uniform sampling
    smoothing: float


class Lanes(NamedTuple):
    """The state of the trials, each array as [..., lane]."""

    settings: Array
    weights: Array
    references: Array  # each row's slope at the snapshot
    mean_gradient: Array  # μ
    tail_sum: Array
    corrections: Array  # scratch space for a batch


@inline
def _at(samples: Array, position: int) -> Any:
    return np.uint32(samples[np.uint32(position)])


@inline
def _look_ahead(rows: SparseRows, samples: Array, position: int, references: Any, has_references: bool) -> None:
    starts, labels = rows.starts, rows.labels
    if position + 2 * _LOOK_AHEAD < len(samples):
        far, near = _at(samples, position + 2 * _LOOK_AHEAD), _at(samples, position + _LOOK_AHEAD)
        prefetch(starts, far)
        prefetch(labels, near)
        prefetch_row(rows, near)
        if has_references:
            prefetch(references, near)


@inline
def _correction(
    estimator: Estimator, loss: Loss, smoothing: float, label: float, score: Any, references: Any, row: int
) -> Any:
    slope = loss.slope(score * label, smoothing) * label
    if not estimator.takes_snapshots:
        return slope
    correction = estimator.correction(slope, references[row])
    if estimator.moves_references:
        references[row] += correction
    return correction


@kernel
def lazy_steps(
    estimator: Estimator, schedule: Schedule, loss: Loss, rows: SparseRows, stretch: Stretch, lanes: Lanes, width: Width
) -> None:
    """Plain steps, which cost the non-zeros of their rows.

    The shrinking by λ and the drift along μ are dense, so they are only counted:
    x = scale·v − drift·μ, and the tail's sum is u + tail_scale·v − tail_drift·μ.
    """
    samples, tail, importance, features = stretch.samples, stretch.tail, stretch.importance, len(lanes.weights)
    v, mu, u = vectors(lanes.weights, width), vectors(lanes.mean_gradient, width), vectors(lanes.tail_sum, width)
    references, corrections = vectors(lanes.references, width), vectors(lanes.corrections, width)
    given, averaging = vectors(lanes.settings, width), len(tail) > 0
    batch_size = len(samples) // stretch.steps
    passes_per_step, per_sample = batch_size / len(rows.labels), 1 / max(1, batch_size)
    scale_range = _TAIL_SCALE_RANGE if averaging else _SCALE_RANGE
    zero = drift = tail_scale = tail_drift = splat(0.0, given[ALPHA])
    scale, clock = zero + 1.0, schedule.start(zero)
    for step in range(stretch.steps):
        passes = (stretch.first + step) * passes_per_step
        rate, clock = schedule.length(clock, passes, stretch.end, given[ALPHA], given[BETA])

        first = step * batch_size
        for position in range(first, first + batch_size):
            _look_ahead(rows, samples, position, references, estimator.takes_snapshots)
            row = _at(samples, position)
            if estimator.takes_snapshots:
                with_v, with_mu = two_dots(rows, row, v, mu)
                score = scale * with_v - drift * with_mu
            else:
                score = scale * dot(rows, row, v)
            corrections[position - first] = _correction(
                estimator, loss, stretch.smoothing, rows.labels[row], score, references, row
            )

        shrink = fma(rate, zero - given[L2], 1.0)
        scale, drift = scale * shrink, fma(drift, shrink, rate)
        size = magnitude(scale)
        out_of_range = where(size < 1 / scale_range, scale_range * 2, size) > scale_range
        if any_lane(out_of_range):
            _settle(v, mu, u, features, out_of_range, scale, drift, tail_scale, tail_drift, averaging)
            scale, drift = where(out_of_range, 1.0, scale), where(out_of_range, 0.0, drift)
            tail_scale, tail_drift = where(out_of_range, 0.0, tail_scale), where(out_of_range, 0.0, tail_drift)

        factor = rate * -per_sample / scale
        for position in range(first, first + batch_size):
            row, correction = _at(samples, position), corrections[position - first]
            change = (correction * importance[row] if len(importance) else correction) * factor
            tail_change = zero
            if estimator.moves_references:
                # μ moves, and v and u move with it, so that x and the tail's sum do not.
                shift = correction / len(rows.labels)
                add_row(rows, row, shift, mu)
                change, tail_change = change + shift * drift / scale, shift * tail_drift
            add_row(rows, row, change, v)
            if averaging:
                add_row(rows, row, tail_change - change * tail_scale, u)
        if averaging:
            tail_scale, tail_drift = fma(scale, tail[step], tail_scale), fma(drift, tail[step], tail_drift)
    _settle(v, mu, u, features, zero < 1.0, scale, drift, tail_scale, tail_drift, averaging)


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
    samples, tail, importance = stretch.samples, stretch.tail, stretch.importance
    x, g, mu = vectors(lanes.weights, width), vectors(batch_gradient, width), vectors(lanes.mean_gradient, width)
    references, corrections = vectors(lanes.references, width), vectors(lanes.corrections, width)
    flat_x, flat_g = vectors(lanes.weights, flat), vectors(batch_gradient, flat)
    flat_mu, flat_tail = vectors(lanes.mean_gradient, flat), vectors(lanes.tail_sum, flat)
    given, shared = vectors(lanes.settings, flat), load_each(coefficients, 0, flat)
    batch_size = len(samples) // stretch.steps
    passes_per_step, clock = batch_size / len(rows.labels), schedule.start(splat(0.0, given[ALPHA]))
    for step in range(stretch.steps):
        first = step * batch_size
        for position in range(first, first + batch_size):
            _look_ahead(rows, samples, position, references, estimator.takes_snapshots)
            row = _at(samples, position)
            correction = _correction(
                estimator, loss, stretch.smoothing, rows.labels[row], dot(rows, row, x), references, row
            )
            add_row(rows, row, correction * ((importance[row] if len(importance) else 1.0) / batch_size), g)
            if estimator.moves_references:
                corrections[position - first] = correction

        passes = (stretch.first + step) * passes_per_step
        rate, clock = schedule.length(clock, passes, stretch.end, given[ALPHA], given[BETA])
        shared = rule.advance(shared)
        for j in range(lanes.weights.size // len(flat)):
            estimate = fma(given[L2], flat_x[j], flat_g[j] + flat_mu[j])
            flat_g[j] = 0.0
            direction, divisor, kept = rule.direction(estimate, flat_x[j], load_each(memory, j, flat), shared)
            store_each(memory, j, kept)
            moved = flat_x[j] - rate * direction / divisor
            flat_x[j] = moved
            if len(tail):
                flat_tail[j] = fma(moved, tail[step], flat_tail[j])

        if estimator.moves_references:
            for position in range(first, first + batch_size):
                add_row(rows, _at(samples, position), corrections[position - first] / len(rows.labels), mu)
    store_each(coefficients, 0, shared)
