"""Test accuracy on w8a with a quarter of the training and validation labels flipped."""

import functools
import statistics
import warnings
from collections.abc import Callable
from typing import Any

import numpy as np
from sklearn.linear_model import LogisticRegression

from benchmarks.harness import Bench, Table
from pipeline import SVRGClassifier

_L2 = np.logspace(-7, -1, 13)  # the same for both


def _ours(intercept: bool, _rows: int) -> list[Any]:
    return [SVRGClassifier(l2=l2, fit_intercept=intercept, max_iter=100) for l2 in _L2]


def _theirs(intercept: bool, rows: int) -> list[Any]:
    return [LogisticRegression(C=1 / (l2 * rows), fit_intercept=intercept, max_iter=1000) for l2 in _L2]


def measure(bench: Bench) -> Table:
    """Each repeat has its own flips and its own validation rows, on which λ is chosen."""
    models: dict[str, Callable[[int], list[Any]]] = {"SVRGClassifier, untuned": lambda _: [SVRGClassifier()]}
    for intercept, suffix in ((True, ""), (False, ", no intercept")):
        models[f"SVRGClassifier{suffix}"] = functools.partial(_ours, intercept)
        models[f"LogisticRegression{suffix}"] = functools.partial(_theirs, intercept)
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
