"""A user's code whose arguments the tests vary."""

import numpy as np

_FLOORS = {"a": 0.0, "b": 1.0}  # a loop may branch on its optimizer's name


def bowl(run, depth=1, sizes=(1,), steps=3):
    """Report a loss whose least value is known: the optimizer's floor + sum(sizes)/depth, plus a little noise."""
    noise = 1e-3 * np.random.default_rng(run.seed).random()
    loss = _FLOORS[run.optimizer] + sum(sizes) / depth + 0.01 * (run.settings["x"] - 0.5) ** 2 + noise
    for step in range(1, steps + 1):
        run.report(step, objective=loss + 1 / step - 1 / steps)
