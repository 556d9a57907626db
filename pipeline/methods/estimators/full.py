"""The exact gradient."""

import itertools
from collections.abc import Iterator

import numpy as np

from pipeline.methods.estimators.base import Estimator, GradientCosts, Stage, exact_step
from pipeline.methods.hyperparameters import Hyperparameters


class Full(Estimator):
    """The exact gradient, as in gradient descent.

        g = ∇f(x)

    A step costs n.
    """

    name = "full"
    draws_rows = False

    def stages(
        self, costs: GradientCosts, hyperparameters: Hyperparameters, random: np.random.Generator
    ) -> Iterator[Stage]:
        # Yield full-gradient steps without end.
        return itertools.repeat(exact_step(costs))
