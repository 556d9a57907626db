"""Epochs in one order."""

from pipeline.methods.samplings.base import Draw, RowSource, Sampling
from pipeline.methods.samplings.shuffle import in_epochs


class Fixed(Sampling):
    """Epochs in one order: the rows are shuffled once, and every epoch has the same batches."""

    name = "fixed"
    description = "one shuffled order for all epochs"
    replaces = False

    def start(self, rows: RowSource) -> Draw:
        # Return a function that draws batches from one shuffled order of the rows, again and again.
        order = rows.shuffled()
        return in_epochs(lambda: order)
