"""Comparisons on which a verdict from one tuning is wrong."""

import json

import numpy as np
import yaml
from sklearn.datasets import load_digits

from tests.support.commands import ROOT, command

TASKS = {
    "convex": ("task=synthetic", "task.rows=2000", "task.loss=logistic", "search.trials=32"),
    "sigmoid": ("task=synthetic", "task.rows=2000", "search.trials=32"),
    "net": ("task=digits", "passes=10", "search.trials=16"),
}
THREE_TASKS = ("tasks=[synthetic,digits1,digits]", "task.rows=2000", "passes=5", "search.trials=12", "tunings=4")


def against_its_twin(folder, optimizer, *overrides, step_factor=1.001):
    """The twin's range of α is shifted, and its ranges are listed backwards, which gives it other trials."""
    twin = yaml.safe_load((ROOT / f"conf/optimizer/{optimizer}.yaml").read_text("utf-8"))
    twin["space"]["alpha"] |= {end: step_factor * twin["space"]["alpha"][end] for end in ("low", "high")}
    twin |= {"name": "twin", "space": dict(reversed(twin["space"].items()))}
    (folder / "conf/optimizer").mkdir(parents=True, exist_ok=True)
    (folder / "conf/optimizer/twin.yaml").write_text(json.dumps(twin))
    words = (f"optimizers=[{optimizer},twin]", *overrides, "--config-dir", folder / "conf")
    result = command("compare", *words, cwd=folder).result
    return result.get("overall") or result["verdict"]


def digits_in_halves(folder, split="odd"):
    """The overrides of a task on which the sigmoid loss has a plateau at an objective of about ½."""
    digits = load_digits()
    np.savez(folder / "halves.npz", X=digits.data / 16, y=digits.target % 2 if split == "odd" else digits.target // 5)
    return ("task=file", f"task.train={folder / 'halves.npz'}", "task.l2=1e-3", "passes=60")
