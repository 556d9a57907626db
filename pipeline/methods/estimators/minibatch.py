"""The stochastic gradient."""

from collections.abc import Iterator

import numpy as np

from pipeline.methods.estimators.base import ENDLESS, Estimator, GradientCosts, Stage
from pipeline.methods.hyperparameters import Hyperparameters


class Minibatch(Estimator):
    """The gradient of a random batch, as in SGD (Robbins and Monro, 1951).

        g = ∇f_B(x)

    A step costs b.

    Hyperparameters:
        batch_size: b, the number of rows in the batch B.
    """

    name = "minibatch"
    takes_snapshots = False

    def stages(
        self, costs: GradientCosts, hyperparameters: Hyperparameters, random: np.random.Generator
    ) -> Iterator[Stage]:
        # Yield one endless stage of mini-batch steps, which only the budget cuts off.
        yield Stage(ENDLESS, hyperparameters.batch_size, step_cost=hyperparameters.batch_size)
