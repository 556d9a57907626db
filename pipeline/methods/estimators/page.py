"""PAGE's gradient."""

from collections.abc import Iterator

import numpy as np

from pipeline.methods.estimators.base import Estimator, GradientCosts, Stage, exact_step
from pipeline.methods.hyperparameters import Hyperparameters


class Page(Estimator):
    """The probabilistic gradient estimator, PAGE (Li, Bao, Zhang and Richtárik, 2021).

        gₜ = ∇f(xₜ)                          with probability p, at a cost of n,
        gₜ = ∇f_B(xₜ) − ∇f_B(xₜ₋₁) + gₜ₋₁    otherwise, at a cost of 2b.

    Hyperparameters:
        batch_size: b, the number of rows in the batch B.
        epoch_length: sets p = b/(b + epoch_length·n). With 1, that is the paper's choice.
    """

    name = "page"
    is_recursive = True

    def stages(
        self, costs: GradientCosts, hyperparameters: Hyperparameters, random: np.random.Generator
    ) -> Iterator[Stage]:
        # Yield a full-gradient step and then a random number of mini-batch steps, without end.
        batch_size = hyperparameters.batch_size
        probability = batch_size / (batch_size + hyperparameters.epoch_length * costs.rows)
        while True:
            yield exact_step(costs)
            yield Stage(int(random.geometric(probability)) - 1, batch_size, step_cost=2 * batch_size)
