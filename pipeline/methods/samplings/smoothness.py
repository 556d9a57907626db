"""Importance sampling."""

from pipeline.methods.samplings.base import Draw, RowSource, Sampling


class BySmoothness(Sampling):
    """Importance sampling with replacement, by each row's smoothness.

    Row i is drawn with a probability pᵢ ∝ Lᵢ, where Lᵢ is the Lipschitz constant of its gradient. That gradient is then
    multiplied by 1/(n·pᵢ), which keeps the estimate unbiased.
    """

    name = "smoothness"
    description = "rows drawn by their smoothness"
    follows_smoothness = True

    def start(self, rows: RowSource) -> Draw:
        # Return a function that draws batches with replacement, in proportion to each row's smoothness.
        return lambda steps, batch_size: rows.by_smoothness(steps * batch_size)
