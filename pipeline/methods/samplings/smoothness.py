"""Importance sampling."""

from pipeline.methods.samplings.base import Draw, Rows, Sampling


class BySmoothness(Sampling):
    """Row i is drawn with replacement, with a chance pᵢ ∝ Lᵢ, and its gradient counts 1/(n·pᵢ) times."""

    name = "smoothness"
    description = "rows drawn by their smoothness"
    follows_smoothness = True

    def start(self, rows: Rows) -> Draw:
        return lambda steps, batch_size: rows.by_smoothness(steps * batch_size)
