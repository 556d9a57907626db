"""The decision between noise and a change, on made-up curves whose truth is known."""

import collections
import itertools
from typing import NamedTuple

import numpy as np

from pipeline.analysis.noise import MOST_REPEATS, Computation, Rounding, judge_difference


class Noise(NamedTuple):
    """A kind of noise of 2%, and the curve that it lies on."""

    distribution: str  # "gaussian" has a standard deviation of 2%, and "uniform" lies within ±2%
    is_shared: bool  # by all points of a run
    points: int
    metric: str

    def curve(self, random, factor=1.0):
        """Draw the values of one run. An accuracy is a share of 200 rows."""
        size = 1 if self.is_shared else self.points
        noise = random.normal(size=size) if self.distribution == "gaussian" else random.uniform(-1, 1, size)
        steps = np.arange(1, self.points + 1)
        if self.metric.endswith("accuracy"):
            return np.round(200 * factor * (0.7 - 0.1 / steps) * (1 + 0.02 * noise)) / 200
        return factor * (1 + 1 / steps) * (1 + 0.02 * noise)


KINDS = [
    Noise(*values)
    for values in itertools.product(
        ("gaussian", "uniform"), (False, True), (1, 3, 100), ("validation_loss", "validation_accuracy")
    )
]


def findings(noise, factor, count, repeats=MOST_REPEATS, seed=0):
    """Count the findings on so many stored runs, whose repeats are `factor` times as high.

    A change may be declared after any repeat, as for slow runs, which gives the most chances of a false alarm.
    """
    random = np.random.default_rng(seed)

    def draw(factor):
        return Computation({noise.metric: dict(enumerate(noise.curve(random, factor).tolist(), 1))})

    return collections.Counter(
        judge_difference(draw(1.0), (draw(factor) for _ in range(repeats)), Rounding(1e-5)) for _ in range(count)
    )
