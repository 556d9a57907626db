"""SVRG's gradient."""

from pipeline.methods.estimators.base import Budget, Estimator, Plan
from pipeline.methods.settings import Settings
from tasks.arithmetic import Values


class VarianceReduced(Estimator):
    """g = ∇f_B(x) − ∇f_B(x̃) + ∇f(x̃), for the snapshot x̃ (Allen-Zhu and Hazan, 2016, Algorithms 1 and 2).

    An epoch has m = epoch_length·n/b steps. Its snapshot costs n, and a step b, or 2b where ∇f_B(x̃) is not kept.
    """

    name = "variance_reduced"
    has_tail = True

    def plan(self, budget: Budget, settings: Settings) -> Plan:
        size = settings.batch_size
        return Plan(
            budget.total,
            batch_size=size,
            epoch_steps=max(1, int(settings.epoch_length * budget.rows / size)),
            step_cost=size * (1 + budget.reference_price),
            snapshot_cost=budget.rows,
        )

    def correction(self, gradient: Values, reference: Values) -> Values:
        return gradient - reference
