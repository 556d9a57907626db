"""SAGA's gradient."""

from collections.abc import Iterator

import numpy as np

from pipeline.methods.estimators.base import ENDLESS, Estimator, GradientCosts, Stage
from pipeline.methods.hyperparameters import Hyperparameters


class Saga(Estimator):
    """SAGA (Defazio, Bach and Lacoste-Julien, 2014), with batches as in Reddi, Sra, Póczos and Smola (2016).

        g = mean over the batch of (∇fᵢ(x) − rᵢ) + μ

    Here rᵢ is row i's gradient when it was last drawn, and μ is the mean of all rᵢ. Filling the table of the rᵢ costs
    n, once, and a step costs b.

    Hyperparameters:
        batch_size: b, the number of rows in a batch.
    """

    name = "saga"
    moves_references = True

    def stages(
        self, costs: GradientCosts, hyperparameters: Hyperparameters, random: np.random.Generator
    ) -> Iterator[Stage]:
        # Yield one endless stage of mini-batch steps, after a snapshot that fills the table of gradients.
        yield Stage(ENDLESS, hyperparameters.batch_size, step_cost=hyperparameters.batch_size, snapshot_cost=costs.rows)
