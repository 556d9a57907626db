"""Test accuracy on w8a with a quarter of the training and validation labels flipped."""

import statistics
import warnings
from collections.abc import Callable
from typing import Any

import numpy as np
from sklearn.linear_model import LogisticRegression

from benchmarks.harness import Bench, Table
from pipeline import SVRGClassifier

_L2 = np.logspace(-7, -1, 13)  # the same for both


def measure(bench: Bench) -> Table:
    """Each repeat has its own flips and its own validation rows."""
    models: dict[str, Callable[[int], list[Any]]] = {
        "SVRGClassifier, λ chosen on validation": lambda _: [SVRGClassifier(l2=l2, max_iter=100) for l2 in _L2],
        "LogisticRegression, λ chosen on validation": lambda rows: [
            LogisticRegression(C=1 / (l2 * rows), max_iter=1000) for l2 in _L2
        ],
        "SVRGClassifier, untuned": lambda _: [SVRGClassifier()],
    }
    scores: dict[str, list[float]] = {name: [] for name in models}
    warnings.simplefilter("ignore")
    for seed in range(bench.repeats):
        data = bench.problem("w8a", flip=0.25, validation=0.2, seed=seed).data
        assert data.validation and data.test
        train, validation, test = ((split.features, split.labels) for split in (data.train, data.validation, data.test))
        for name, make in models.items():
            fitted = [model.fit(*train) for model in make(len(data.train))]
            scores[name].append(max(fitted, key=lambda model: model.score(*validation)).score(*test))
    return [
        {
            "model": name,
            "test accuracy": f"{statistics.median(each):.2%}",
            "range": f"{min(each):.2%} to {max(each):.2%}",
        }
        for name, each in scores.items()
    ]
