"""An example of a new gradient estimator."""

from pipeline.methods.estimators.base import ENDLESS, Estimator, Stage


class Damped(Estimator):
    """One snapshot, and half of SVRG's correction."""

    name = "damped"

    def stages(self, costs, hyperparameters, random):
        yield Stage(ENDLESS, hyperparameters.batch_size, hyperparameters.batch_size, snapshot_cost=costs.rows)

    def correction(self, gradient, reference):
        return (gradient - reference) * 0.5
