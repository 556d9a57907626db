"""Sampling with replacement."""

from pipeline.methods.samplings.base import Draw, Rows, Sampling


class Uniform(Sampling):
    """Each row of a batch is drawn by itself from all rows, as in Allen-Zhu and Hazan (2016)."""

    name = "uniform"
    description = "rows drawn with replacement"

    def start(self, rows: Rows) -> Draw:
        return lambda steps, batch_size: rows.uniformly(steps * batch_size)
