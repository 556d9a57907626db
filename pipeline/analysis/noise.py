"""The test of whether a stored run differs from its repeats by more than they differ from each other.

If nothing has changed, the stored run is one more draw from the distribution of the repeats. So for each metric, its
mean distance from the repeats' mean is divided by their mean standard deviation. That ratio follows Student's t if all
points of a run share their noise. It is more concentrated if they do not, so t is the safe reference for both.

Repeats are added until the ratio is clearly small or clearly large.
"""

import itertools
import math
from collections.abc import Callable, Iterable, Iterator, Sequence
from fractions import Fraction
from typing import Literal, NamedTuple

import numpy as np
from scipy.special import stdtrit  # the quantile of Student's t

from pipeline.analysis.agreement import CurvePoints, absolute_tolerance

# "undecided": the repeats ran out before they showed either.
Finding = Literal["noise", "changed", "undecided"]

MOST_REPEATS = 30
_INTERIM_LEVEL = 1e-6  # the significance level of the test after each repeat
_FINAL_LEVEL = 1e-3  # the significance level of the last test, when the repeats have run out
_LEAST_RATIO_OF_A_CHANGE = 6  # however many the repeats, since real noise has heavier tails than a Gaussian
_LARGEST_RATIO_OF_NOISE = 4  # below this, the test may end early with the finding "noise"
_REPEATS_FOR_ANOTHER_ENDING = 10  # so many noisy repeats must all end alike, and unlike the stored run
_LARGEST_DENOMINATOR = 10_000  # of the fractions that count as coarse values, such as accuracies
_FLOAT32_ROUNDING = 2e-7
_VALUES_FOR_SPACING = 20


class Computation(NamedTuple):
    """The results of computing a run once, as far as they are compared with those of computing it again."""

    curves: CurvePoints
    has_diverged: bool = False


class Rounding(NamedTuple):
    """What rounding alone can do to a run's metrics."""

    relative: float
    scored_rows: int | None = None  # as for `absolute_tolerance`


def judge_difference(
    stored: Computation,
    computations: Iterable[Computation],
    rounding: Rounding,
    may_end_early: Callable[[], bool] = lambda: True,
) -> Finding:
    """Decide whether a stored run differs from its repeats by noise or by a real change, using as few as needed.

    Args:
        stored: the stored run.
        computations: its repeats, each computed only when it is asked for.
        rounding: differences within this do not count.
        may_end_early: whether a change may be declared before the repeats have run out. Taking all of them guards
            against noise that has only a few possible values, and so can repeat by chance.
    """
    repeats: list[Computation] = []
    for computation in itertools.islice(computations, MOST_REPEATS):
        repeats.append(computation)
        if len(repeats) < 2:
            continue
        evidence = _Evidence(stored, repeats, rounding)
        if evidence.shows_noise():
            return "noise"
        if may_end_early() and evidence.shows_change(_INTERIM_LEVEL):
            return "changed"
    if len(repeats) >= 2 and _Evidence(stored, repeats, rounding).shows_change(_FINAL_LEVEL):
        return "changed"
    return "noise" if len(repeats) == MOST_REPEATS else "undecided"


class _MetricValues(NamedTuple):
    """One metric at the steps that the stored run and all of its repeats have."""

    stored: np.ndarray  # [point]
    repeats: np.ndarray  # [repeat, point]
    scale: np.ndarray  # [point]: what differences are relative to
    excess: np.ndarray  # [point]: how far the stored value is from the repeats' mean, beyond rounding

    def ratio(self, least_deviation: float = 0.0) -> float:
        """Return the stored run's distance from its repeats' mean, in standard deviations of the repeats.

        `least_deviation` is a lower bound on the standard deviation at each step.
        """
        deviation = np.maximum(self.repeats.std(axis=0, ddof=1), least_deviation)
        return self._t_statistic(self.excess / self.scale, deviation / self.scale)

    def ratio_of_logarithms(self) -> float:
        """Return the stored run's distance from its repeats' mean, in their standard deviations, on a log scale.

        The result is infinite if some value is not positive, and so has no logarithm.
        """
        if min(self.stored.min(), self.repeats.min()) <= 0:
            return math.inf
        logarithms = np.log(self.repeats)
        distance = np.abs(np.log(self.stored) - logarithms.mean(axis=0))
        return self._t_statistic(distance, logarithms.std(axis=0, ddof=1))

    def spacing(self) -> float:
        """Return the spacing of a grid on which the values lie, such as 1/rows for an accuracy, or 0 for none."""
        values = np.unique(np.append(self.repeats, self.stored))[:_VALUES_FOR_SPACING].tolist()
        common_denominator = 1
        for value in values:
            # Only small denominators are tried, since any number is close to some fraction with a large one.
            fraction = Fraction(value).limit_denominator(_LARGEST_DENOMINATOR)
            common_denominator = math.lcm(common_denominator, fraction.denominator)
            is_fraction = math.isclose(fraction, value, rel_tol=_FLOAT32_ROUNDING)
            if not is_fraction or common_denominator > _LARGEST_DENOMINATOR:
                return 0.0
        return 1 / common_denominator

    def _t_statistic(self, distance: np.ndarray, deviation: np.ndarray) -> float:
        """Return a t statistic for a whole curve: the mean of `distance` over the mean distance that noise would give.

        Both arrays have a value for each step. `deviation` is the repeats' standard deviation, and is widened here
        because the repeats' mean is itself uncertain.
        """
        expected = float(deviation.sum()) * math.sqrt(1 + 1 / len(self.repeats))
        if not expected:
            return math.inf if distance.any() else 0.0
        return float(distance.sum()) / expected


class _Evidence:
    """A stored run with two or more repeats."""

    def __init__(self, stored: Computation, repeats: Sequence[Computation], rounding: Rounding) -> None:
        self._stored = stored
        self._repeats = repeats
        self._metrics = list(_common_metrics(stored, repeats, rounding))

    def shows_noise(self) -> bool:
        """Return whether the stored run lies well within the spread of the repeats."""
        # Few repeats can overstate the noise by chance, and would then excuse a real change.
        largest_ratio = min(1 + len(self._repeats) / 2, _LARGEST_RATIO_OF_NOISE)
        return not self._stored_ending_differs() and all(metric.ratio() < largest_ratio for metric in self._metrics)

    def shows_change(self, level: float) -> bool:
        """Return whether noise would put the stored run this far from the repeats with a chance below `level`."""
        count = len(self._repeats)
        if self._is_deterministic():
            return True
        # A run that ended in another way, such as by diverging, shows a change only if many repeats all end alike.
        if count >= _REPEATS_FOR_ANOTHER_ENDING and self._stored_ending_differs():
            return True
        # Student's t quantile has a floor, since real noise has heavier tails than a Gaussian.
        least_ratio = max(stdtrit(count - 1, 1 - level / 2), _LEAST_RATIO_OF_A_CHANGE)
        return any(_is_beyond_noise(metric, least_ratio) for metric in self._metrics)

    def _is_deterministic(self) -> bool:
        """Return whether the run has no noise, so that any difference from the stored run is a real change.

        The repeats must be identical. Coarse values, such as accuracies, can be identical by chance, so if all
        metrics are coarse the largest number of repeats is needed.
        """
        if any(repeat != self._repeats[0] for repeat in self._repeats):
            return False
        is_coarse = bool(self._metrics) and all(metric.spacing() for metric in self._metrics)
        return not is_coarse or len(self._repeats) == MOST_REPEATS

    def _stored_ending_differs(self) -> bool:
        """Return whether all repeats agree on their steps and on whether they diverged, but the stored run differs."""
        first = self._repeats[0]
        return not _end_alike(self._stored, first) and all(_end_alike(first, repeat) for repeat in self._repeats)


def _is_beyond_noise(metric: _MetricValues, least_ratio: float) -> bool:
    """Return whether a stored run is more than `least_ratio` standard deviations away from its repeats.

    That must hold on both a linear and a log scale. Multiplicative noise has a long tail on the linear scale, and
    additive noise near 0 has one on the log scale.
    """
    if min(metric.ratio(), metric.ratio_of_logarithms()) <= least_ratio:
        return False
    # Coarse values, such as accuracies, can agree by chance and so understate the noise. Their deviation is taken to
    # be at least what it would be if one repeat had fallen on the next possible value.
    return metric.ratio(least_deviation=metric.spacing() / math.sqrt(len(metric.repeats))) > least_ratio


def _end_alike(one: Computation, other: Computation) -> bool:
    """Return whether two runs agree on whether they diverged, and measured their common metrics at the same steps."""
    names = one.curves.keys() & other.curves.keys()
    has_same_steps = all(one.curves[name].keys() == other.curves[name].keys() for name in names)
    return has_same_steps and one.has_diverged == other.has_diverged


def _common_metrics(stored: Computation, repeats: Sequence[Computation], rounding: Rounding) -> Iterator[_MetricValues]:
    """Yield the values of each metric at the steps where the stored run and all of its repeats measured it."""
    for name, stored_curve in stored.curves.items():
        curves = [repeat.curves.get(name, {}) for repeat in repeats]
        steps = sorted(set(stored_curve).intersection(*curves))
        if not steps:
            continue
        values = np.array([[curve[step] for step in steps] for curve in (stored_curve, *curves)])
        least_scale = max(abs(stored_curve.get(0, 0.0)), np.finfo(float).tiny)
        scale = np.maximum(np.abs(values).max(axis=0), least_scale)
        tolerance = rounding.relative * scale + absolute_tolerance(name, rounding.scored_rows)
        excess = np.maximum(np.abs(values[0] - values[1:].mean(axis=0)) - tolerance, 0)
        yield _MetricValues(values[0], values[1:], scale, excess)
