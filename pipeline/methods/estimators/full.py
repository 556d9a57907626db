"""The exact gradient."""

from pipeline.methods.estimators.base import Budget, Estimator, Plan
from pipeline.methods.settings import Settings


class Full(Estimator):
    """g = ∇f(x). An epoch is a snapshot and one step that draws no row, so that g is μ + λx."""

    name = "full"

    def plan(self, budget: Budget, settings: Settings) -> Plan:
        return Plan(budget.total, batch_size=0, epoch_steps=1, step_cost=0, snapshot_cost=budget.rows)
