"""The stochastic gradient."""

from collections.abc import Iterator

import numpy as np

from pipeline.methods.estimators.base import ENDLESS, Estimator, Prices, Stage
from pipeline.methods.hyperparameters import Hyperparameters


class Minibatch(Estimator):
    """g = ∇f_B(x), for a batch B of b rows (Robbins and Monro, 1951). A step costs b."""

    name = "minibatch"
    takes_snapshots = False

    def stages(self, prices: Prices, settings: Hyperparameters, random: np.random.Generator) -> Iterator[Stage]:
        yield Stage(ENDLESS, settings.batch_size, step_cost=settings.batch_size)
