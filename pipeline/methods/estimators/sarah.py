"""SARAH's gradient."""

from collections.abc import Iterator

import numpy as np

from pipeline.methods.estimators.base import Estimator, Prices, Stage, epoch_steps, exact_step
from pipeline.methods.hyperparameters import Hyperparameters


class Sarah(Estimator):
    """gₜ = ∇f_B(xₜ) − ∇f_B(xₜ₋₁) + gₜ₋₁ (Nguyen, Liu, Scheinberg and Takáč, 2017, Algorithm 1).

    The first of an epoch's m = epoch_length·n/b steps takes the full gradient, and costs n. The others cost 2b on
    any task, since nothing at xₜ₋₁ can be kept for rows that are not yet drawn. An epoch ends on its last iterate.
    """

    name = "sarah"
    is_recursive = True

    def stages(self, prices: Prices, settings: Hyperparameters, random: np.random.Generator) -> Iterator[Stage]:
        while True:
            yield exact_step(prices)
            yield Stage(epoch_steps(prices, settings) - 1, settings.batch_size, step_cost=2 * settings.batch_size)
