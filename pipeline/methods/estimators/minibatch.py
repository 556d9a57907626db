"""The stochastic gradient."""

from pipeline.methods.estimators.base import Budget, Estimator, Plan
from pipeline.methods.settings import Settings


class Minibatch(Estimator):
    """g = ∇f_B(x), for a batch B of b rows (Robbins and Monro, 1951). A step costs b."""

    name = "minibatch"
    takes_snapshots = False

    def plan(self, budget: Budget, settings: Settings) -> Plan:
        size = settings.batch_size
        return Plan(budget.total, batch_size=size, epoch_steps=max(1, budget.total // size), step_cost=size)
