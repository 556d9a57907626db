"""SAGA's gradient."""

from collections.abc import Iterator

import numpy as np

from pipeline.methods.estimators.base import ENDLESS, Estimator, Prices, Stage
from pipeline.methods.hyperparameters import Hyperparameters


class Saga(Estimator):
    """g = mean over the batch of (∇fᵢ(x) − rᵢ) + μ, where rᵢ is row i's gradient when it was last drawn.

    From Defazio, Bach and Lacoste-Julien (2014), with batches as in Reddi, Sra, Póczos and Smola (2016).
    Filling the table of the rᵢ costs n, once, and a step costs b.
    """

    name = "saga"
    moves_references = True

    def stages(self, prices: Prices, settings: Hyperparameters, random: np.random.Generator) -> Iterator[Stage]:
        yield Stage(ENDLESS, settings.batch_size, step_cost=settings.batch_size, snapshot_cost=prices.rows)
