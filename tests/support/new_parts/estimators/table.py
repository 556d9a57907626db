from pipeline.methods.estimators.base import Estimator, Plan


class Table(Estimator):
    """SAGA's: each row's reference is its gradient when it was last drawn."""

    name = "table"
    moves_references = True

    def plan(self, budget, settings):
        size = settings.batch_size
        return Plan(budget.total, size, (budget.total - budget.rows) // size, size, snapshot_cost=budget.rows)

    def correction(self, gradient, reference):
        return gradient - reference
