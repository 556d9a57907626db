"""PAGE's gradient."""

from collections.abc import Iterator

import numpy as np

from pipeline.methods.estimators.base import Estimator, Prices, Stage, exact_step
from pipeline.methods.hyperparameters import Hyperparameters


class Page(Estimator):
    """gₜ = ∇f(xₜ) with probability p, and else ∇f_B(xₜ) − ∇f_B(xₜ₋₁) + gₜ₋₁ (Li, Bao, Zhang and Richtárik, 2021).

    The first costs n, and the second 2b. p = b/(b + epoch_length·n), so that epoch_length = 1 gives their choice.
    """

    name = "page"
    is_recursive = True

    def stages(self, prices: Prices, settings: Hyperparameters, random: np.random.Generator) -> Iterator[Stage]:
        size = settings.batch_size
        chance = size / (size + settings.epoch_length * prices.rows)
        while True:
            yield exact_step(prices)
            yield Stage(int(random.geometric(chance)) - 1, size, step_cost=2 * size)
