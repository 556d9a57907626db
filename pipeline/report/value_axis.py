"""An axis for a metric whose good values crowd together while its bad ones lie far away.

A search's best trials may differ in the sixth digit, and its worst by orders of magnitude. Neither a linear nor a log
scale shows both. This axis is logarithmic in the distance from the best value, and is labelled with the metric's own
values. Where the values are spread evenly, it is linear.
"""

import math
from dataclasses import dataclass

import numpy as np
from matplotlib.axis import Axis
from matplotlib.ticker import MaxNLocator
from numpy.typing import ArrayLike

from pipeline.analysis.gaps import CEILING

_TICKS = 6
_STRETCH_RATIO = 30  # it is stretched if the worst value is this many times as far from the best as the good ones are
_OUTLIER_RATIO = 1000  # an outlier is this many times as far from the best as the worst quarter begins
_MOST_DECADES = 7
_MARGIN = 0.06  # as a share of the axis


@dataclass(frozen=True)
class ValueAxis:
    """The mapping from a metric's values to positions on a linear Matplotlib axis."""

    low: float  # the lowest value that is shown; a lower one is drawn there
    high: float
    best: float
    linear_width: float | None  # within about this distance of `best` the axis is linear; None if it is throughout
    outlier_sign: float = 0.0  # 1 if some values lie above `high`, -1 if some lie below `low`

    @classmethod
    def fit(cls, values: ArrayLike, higher_is_better: bool, also_shown: ArrayLike = ()) -> "ValueAxis":
        """Return an axis for the trials' final `values`, with room for others too. NaN and infinity are ignored."""
        sign = -1.0 if higher_is_better else 1.0  # makes lower better
        finals = sign * _finite(values)
        shown = np.append(finals, sign * _finite(also_shown))
        if not len(shown):
            return cls(low=0.0, high=1.0, best=0.0, linear_width=None)
        best = float(finals.min() if len(finals) else shown.min())
        worst = float(shown.max())
        linear_width = None
        distances = finals[finals > best] - best
        if len(distances):
            near, far = np.quantile(distances, [0.2, 0.75], method="lower")
            # Outliers are drawn a little beyond the other values, so that they do not take most of the axis.
            extras = sign * _finite(also_shown) - best
            reach = max(distances[distances <= _OUTLIER_RATIO * far].max(), extras.max(initial=0))
            if worst - best > 10 * reach:
                worst = _roundest(best + 2 * reach, best + 5 * reach)
            if worst - best > _STRETCH_RATIO * near:
                linear_width = max(float(near), (worst - best) / 10**_MOST_DECADES)
        low, high = sorted([sign * float(shown.min()), sign * worst])
        return cls(low, high, sign * best, linear_width, outlier_sign=sign if worst < shown.max() else 0.0)

    @property
    def is_stretched(self) -> bool:
        return self.linear_width is not None

    def positions(self, values: ArrayLike, clip: bool = True) -> np.ndarray:
        """Return where values lie on the axis, with NaN for any that is not finite. `clip` keeps outliers in view."""
        array = np.asarray(values, dtype=float)
        bounds = (self.low, self.high) if clip else (-CEILING, CEILING)
        array = np.where(np.isfinite(array), np.clip(array, *bounds), np.nan)
        return array if self.linear_width is None else np.arcsinh((array - self.best) / self.linear_width)

    def limits(self, headroom: float = 0.0) -> tuple[float, float]:
        """Return the axis's ends as positions. `headroom` adds that share of its length at the top."""
        bottom, top = self.positions([self.low, self.high])
        length = top - bottom or abs(top) or 1.0
        return bottom - _MARGIN * length, top + (_MARGIN + headroom) * length

    def ticks(self) -> dict[float, str]:
        """Return the labels of some round values, by their positions."""
        if self.linear_width is None:
            bottom, top = self.limits()
            candidates = MaxNLocator(_TICKS - 1, steps=[1, 2, 5, 10]).tick_values(bottom, top)
            values = [float(value) for value in candidates if bottom <= value <= top]
        else:
            first, last = self.positions([self.low, self.high])
            places, spacing = np.linspace(first, last, _TICKS, retstep=True)
            windows = np.clip(places[:, None] + [-0.25 * spacing, 0.25 * spacing], *self.limits())
            values = [_roundest(*(self.best + self.linear_width * np.sinh(window))) for window in windows]
        labels = {value: _format_tick(value) for value in values}
        if self.outlier_sign:
            end, relation = (self.high, "≥") if self.outlier_sign > 0 else (self.low, "≤")
            del labels[min(labels, key=lambda value: -self.outlier_sign * value)]
            labels[end] = f"{relation} {_format_tick(end)}"
        return {float(self.positions(value, clip=False)): label for value, label in labels.items()}

    @property
    def label_width(self) -> float:
        """The inches that the tick labels take."""
        return 0.062 * max(map(len, self.ticks().values()), default=0)

    def apply(self, axis: Axis) -> None:
        """Give a Matplotlib axis these ticks."""
        ticks = self.ticks()
        axis.set_ticks(list(ticks), list(ticks.values()))


def _finite(values: ArrayLike) -> np.ndarray:
    """Return the finite values, with huge ones reduced to what an axis can span."""
    array = np.asarray(values, dtype=float)
    return np.clip(array[np.isfinite(array)], -CEILING, CEILING)


def _roundest(low: float, high: float) -> float:
    """Return the number between `low` and `high` that has the fewest significant digits."""
    if low <= 0 <= high:
        return 0.0
    first_power = math.floor(math.log10(max(abs(low), abs(high))))
    for power in range(first_power, first_power - 15, -1):
        for step in (5 * 10.0**power, 10.0**power):
            candidate = math.ceil(low / step) * step
            if candidate <= high:
                return float(f"{candidate:.15g}")
    return float(low)


def _format_tick(value: float) -> str:
    """Return a round number without the zeros that a very large or very small one would have in plain decimals."""
    rounded = float(f"{value:.14g}")
    if rounded == 0 or 1e-4 <= abs(rounded) < 1e6:
        return np.format_float_positional(rounded + 0.0, trim="-").replace("-", "−")
    return np.format_float_scientific(rounded, trim="-", exp_digits=1).replace("+", "").replace("-", "−")
