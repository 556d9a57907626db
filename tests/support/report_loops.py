"""A training loop with choices, a conditional hyperparameter, failures and divergence, for a study's report."""

import math

import numpy as np

SPACE = {
    "rate": {"low": 1e-4, "high": 10, "log": True},
    "idle": {"low": 0, "high": 1},
    "model.kind": {"choices": ["tree", "line", "broken"]},
    "depth": {"low": 1, "high": 9, "integer": True, "when": {"model.kind": "tree"}},
}
STEPS = (10, 20, 30, 40)


def quality(rate, kind, step):
    """Return the loop's metric without its noise. Higher is better."""
    return 0.9 - 0.05 * (math.log10(rate) + 2) ** 2 - 0.02 * (kind == "line") - 1 / step


def fit(run):
    rate, kind = run.settings["rate"], run.settings["model.kind"]
    if kind == "broken":
        raise ValueError(f"<b>no such model</b> at {rate}")
    noise = 1e-3 * np.random.default_rng(run.seed).normal()
    for step in STEPS:
        run.report(step, quality=math.nan if rate > 2 and step > 20 else quality(rate, kind, step) + noise)
