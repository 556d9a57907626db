"""SVRG's gradient."""

import itertools
from collections.abc import Iterator

import numpy as np

from pipeline.methods.estimators.base import Estimator, Prices, Stage, epoch_steps
from pipeline.methods.hyperparameters import Hyperparameters


class VarianceReduced(Estimator):
    """g = ∇f_B(x) − ∇f_B(x̃) + ∇f(x̃), for the snapshot x̃ (Allen-Zhu and Hazan, 2016, Algorithms 1 and 2).

    An epoch has m = epoch_length·n/b steps. Its snapshot costs n, and a step b, or 2b where ∇f_B(x̃) is not kept.
    With `restart_every`, the algorithm starts again from its output after that many epochs (their footnote 4).
    """

    name = "variance_reduced"
    has_tail = True

    def stages(self, prices: Prices, settings: Hyperparameters, random: np.random.Generator) -> Iterator[Stage]:
        size = settings.batch_size
        steps = epoch_steps(prices, settings)
        for epoch in itertools.count():
            restarts = epoch // settings.restart_every if settings.restart_every else 0
            yield Stage(steps, size, size * (1 + prices.reference), snapshot_cost=prices.rows, round=restarts)
