"""Sampling with replacement."""

from pipeline.methods.samplings.base import Draw, RowSource, Sampling


class Uniform(Sampling):
    """Sampling with replacement: each row of a batch is an independent draw, as in Allen-Zhu and Hazan (2016)."""

    name = "uniform"
    description = "rows drawn with replacement"

    def start(self, rows: RowSource) -> Draw:
        # Return a function that draws batches uniformly, with replacement.
        return lambda steps, batch_size: rows.uniformly(steps * batch_size)
