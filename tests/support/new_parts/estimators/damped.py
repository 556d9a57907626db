from pipeline.methods.estimators.base import ENDLESS, Estimator, Stage


class Damped(Estimator):
    """One snapshot, and half of SVRG's correction."""

    name = "damped"

    def stages(self, prices, settings, random):
        yield Stage(ENDLESS, settings.batch_size, settings.batch_size, snapshot_cost=prices.rows)

    def correction(self, gradient, reference):
        return (gradient - reference) * 0.5
