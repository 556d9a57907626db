"""Shuffled epochs."""

from collections.abc import Callable

import numpy as np

from pipeline.methods.samplings.base import Draw, RowSource, Sampling


class Shuffle(Sampling):
    """Epochs that each have a new order, as from a DataLoader with `shuffle` and `drop_last`.

    A snapshot of SVRG does not interrupt an order.
    """

    name = "shuffle"
    description = "shuffled epochs"
    replaces = False

    def start(self, rows: RowSource) -> Draw:
        # Return a function that draws batches in epochs, and shuffles the rows anew for each.
        return in_epochs(rows.shuffled)


def in_epochs(next_order: Callable[[], np.ndarray]) -> Draw:
    """Return a function that cuts batches from an order of the rows, and calls `next_order` when that runs out.

    Rows that do not fill an order's last batch are skipped.
    """
    remaining = np.empty(0, np.int64)

    def draw(steps: int, batch_size: int) -> np.ndarray:
        nonlocal remaining
        pieces = []
        needed = steps * batch_size
        while needed:
            if len(remaining) < batch_size:
                remaining = next_order()
            taken = min(needed, len(remaining) - len(remaining) % batch_size)
            pieces.append(remaining[:taken])
            remaining = remaining[taken:]
            needed -= taken
        # The empty slice gives the result its type when no step is asked for.
        return pieces[0] if len(pieces) == 1 else np.concatenate([remaining[:0], *pieces])

    return draw
