"""The exact gradient."""

import itertools
from collections.abc import Iterator

import numpy as np

from pipeline.methods.estimators.base import Estimator, Prices, Stage, exact_step
from pipeline.methods.hyperparameters import Hyperparameters


class Full(Estimator):
    """g = ∇f(x). A step costs n."""

    name = "full"
    draws_rows = False

    def stages(self, prices: Prices, settings: Hyperparameters, random: np.random.Generator) -> Iterator[Stage]:
        return itertools.repeat(exact_step(prices))
