"""Shuffled epochs."""

from collections.abc import Callable

import numpy as np

from pipeline.methods.samplings.base import Draw, Rows, Sampling


class Shuffle(Sampling):
    """The batches go through all rows, in a new order each time, as from a DataLoader with shuffle and drop_last.

    A snapshot of SVRG does not interrupt an order.
    """

    name = "shuffle"
    description = "shuffled epochs"
    replaces = False

    def start(self, rows: Rows) -> Draw:
        return in_epochs(rows.shuffled)


def in_epochs(next_order: Callable[[], np.ndarray]) -> Draw:
    """Rows that do not fill an order's last batch are skipped."""
    left = np.empty(0, np.int64)

    def draw(steps: int, batch_size: int) -> np.ndarray:
        nonlocal left
        parts = []
        wanted = steps * batch_size
        while wanted:
            left = left if len(left) >= batch_size else next_order()
            taken = min(wanted, len(left) - len(left) % batch_size)
            parts.append(left[:taken])
            left = left[taken:]
            wanted = wanted - taken
        return parts[0] if len(parts) == 1 else np.concatenate([left[:0], *parts])

    return draw
