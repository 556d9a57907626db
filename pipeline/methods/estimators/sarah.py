"""SARAH's gradient."""

from collections.abc import Iterator

import numpy as np

from pipeline.methods.estimators.base import Estimator, GradientCosts, Stage, epoch_steps, exact_step
from pipeline.methods.hyperparameters import Hyperparameters


class Sarah(Estimator):
    """The recursive gradient of SARAH (Nguyen, Liu, Scheinberg and Takáč, 2017, Algorithm 1).

        g₀ = ∇f(x₀),    gₜ = ∇f_B(xₜ) − ∇f_B(xₜ₋₁) + gₜ₋₁

    The first step of an epoch takes the full gradient, and costs n. The others cost 2b on any task, since no gradient
    at xₜ₋₁ can be stored for rows that are not yet drawn. An epoch ends on its last iterate.

    Hyperparameters:
        batch_size: b, the number of rows in the batch B.
        epoch_length: sets the steps in an epoch, m = epoch_length·n/b.
    """

    name = "sarah"
    is_recursive = True

    def stages(
        self, costs: GradientCosts, hyperparameters: Hyperparameters, random: np.random.Generator
    ) -> Iterator[Stage]:
        # Yield epochs without end, each a full-gradient step followed by mini-batch steps.
        batch_size = hyperparameters.batch_size
        while True:
            yield exact_step(costs)
            yield Stage(epoch_steps(costs, hyperparameters) - 1, batch_size, step_cost=2 * batch_size)
