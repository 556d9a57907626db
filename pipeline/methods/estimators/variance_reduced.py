"""SVRG's gradient."""

import itertools
from collections.abc import Iterator

import numpy as np

from pipeline.methods.estimators.base import Estimator, GradientCosts, Stage, epoch_steps
from pipeline.methods.hyperparameters import Hyperparameters


class VarianceReduced(Estimator):
    """The variance-reduced gradient of SVRG (Allen-Zhu and Hazan, 2016, Algorithms 1 and 2).

        g = ∇f_B(x) − ∇f_B(x̃) + ∇f(x̃)

    The snapshot x̃ is the point at which the epoch began. It costs n, and a step costs b, or 2b where ∇f_B(x̃) is not
    stored.

    Hyperparameters:
        batch_size: b, the number of rows in the batch B.
        epoch_length: sets the steps in an epoch, m = epoch_length·n/b.
        restart_every: the epochs after which the algorithm starts again from its output (the paper's footnote 4).
    """

    name = "variance_reduced"
    has_tail = True

    def stages(
        self, costs: GradientCosts, hyperparameters: Hyperparameters, random: np.random.Generator
    ) -> Iterator[Stage]:
        # Yield epochs without end, each a snapshot followed by mini-batch steps. `costs.reference` is the extra cost of
        # a row's gradient at the snapshot. A stage's `round` counts the restarts before it.
        batch_size = hyperparameters.batch_size
        steps = epoch_steps(costs, hyperparameters)
        step_cost = batch_size * (1 + costs.reference)
        for epoch in itertools.count():
            restarts = epoch // hyperparameters.restart_every if hyperparameters.restart_every else 0
            yield Stage(steps, batch_size, step_cost, snapshot_cost=costs.rows, round=restarts)
