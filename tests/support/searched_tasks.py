"""A user's loops and modules whose arguments task.space searches."""

import json
from pathlib import Path


def bowl(run, centre: float, terms=3, kind="flat", bend=None, log=None):
    """Report a value that depends on every argument, and append what the loop was given to the file `log`."""
    if log:
        given = {"centre": centre, "terms": terms, "kind": kind, "bend": bend, "settings": dict(run.settings)}
        with Path(log).open("a") as file:
            print(json.dumps(given), file=file)
    run.report(1, objective=height(centre, terms, bend, run.settings.get("rate", 0)))


def height(centre, terms, bend, rate):
    return (centre - 0.3) ** 2 + sum(range(terms)) / 100 + (bend or 0) + rate


def net(width, dropout=0.0):
    from torch import nn

    return nn.Sequential(nn.Linear(4, width), nn.Tanh(), nn.Dropout(dropout), nn.Linear(width, 2))
