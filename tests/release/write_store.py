"""Write the archive of a release: a store, a baseline, pickles, and what the release answered.

PYTHONPATH=CHECKOUT_OF_THE_RELEASE python tests/release/write_store.py tests/release/store_COMMIT.tar.xz

It is for the latest release. The writer of an earlier archive is in the commit that added it.
"""

import contextlib
import json
import os
import pickle
import shutil
import sqlite3
import subprocess
import sys
import tarfile
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd

SYNTHETIC = ["task=synthetic", "task.rows=300", "task.features=20", "task.loss=logistic"]
LINEAR = [*SYNTHETIC, "passes=4"]
USER_FILES = ["--config-dir", "conf"]
STUDIES = {
    "linear": [*LINEAR, "optimizer=svrg2"],
    "mlp": ["task=digits", "task.model=mlp", "task.width=4", "passes=2", "optimizer=adamw", "protocol=practice"],
    "table": ["task=file", "task.train=table.csv", "task.loss=logistic", "passes=4", "optimizer=adagrad"],
    "steps": [*SYNTHETIC, "optimizer=lion", "optimizer.batch_size=16", "steps=50", "points=3", "objective_rows=100"],
    "target": [
        *LINEAR,
        "optimizer=sgd",
        "optimizer.sampling=fixed",
        "search.criterion=passes_to_target",
        "search.target_measure=validation_loss",
        "search.target=0.65",
    ],
    "pruned": [*LINEAR, "optimizer=sgd", "search.pruner=median", "search.in_flight=1", "search.finalists=2"],
    "module": ["task=line", "passes=2", "optimizer=own", *USER_FILES],
    "solver": [*LINEAR, "optimizer=solver", *USER_FILES],
    "loop": ["task=bowl", "optimizer=plain", *USER_FILES],
    "failing_loop": ["task=bowl", "optimizer=plain", "search.initial=[{rate:0.5}]", "seed=1", *USER_FILES],
    "validated_loop": ["task=bowl", "optimizer=heavy", "search.criterion=validation_accuracy", *USER_FILES],
}
TRIALS = {"pruned": 24}  # the other studies have three, which are too few to prune by
COMPARISON = [*LINEAR, "optimizers=[sgd,svrg2]", "search.trials=4", "seeds=3", "tunings=2"]
LOOP_COMPARISON = ["task=bowl", "optimizers=[plain,heavy]", "protocol=practice", "search.trials=3", "seeds=2"]
LOOP_COMPARISON += ["tunings=2", *USER_FILES]
TORCH_CODE = """
import torch


class Descent(torch.optim.SGD):
    def __init__(self, params, lr, shortening: int):
        super().__init__(params, lr / shortening)


def net():
    return torch.nn.Linear(2, 1)


def points(rows):
    x = torch.linspace(-1, 1, 2 * rows).reshape(rows, 2)
    return torch.utils.data.TensorDataset(x, x.sum(1))
"""
# Apart from the code above, so that its workers need not import torch.
PLAIN_CODE = """
import random


def solve(oracle, x, alpha):
    while True:
        x = x - alpha * oracle.gradient(x, oracle.sample(10))
        yield x


def bowl(run, steps):
    rate, momentum = run.settings["rate"], run.settings.get("momentum", 0.0)
    if rate == 0.5:
        raise RuntimeError("this rate is not supported")
    x, velocity = 2 + random.random(), 0.0
    for step in range(1, steps + 1):
        velocity = momentum * velocity - rate * x
        x += velocity
        if step % 2 == 0:
            error = (x - 0.1) * (x - 0.1)
            run.report(step, objective=x * x, validation_loss=error, validation_accuracy=1 / (1 + error), position=x)
    run.report(steps, test_loss=error + 0.5, test_accuracy=1 / (1.5 + error))
"""
RATE = {"low": 0.01, "high": 0.5, "log": True}
STEP = {"low": 0.01, "high": 10, "log": True}
NIGHTLY = ["suite=mine", "baseline=baseline.json", "--config-dir", "conf"]
FILES = {
    "conf/task/bowl.yaml": {"name": "bowl", "loop": {"_target_": "released_plain_code.bowl", "steps": 6}},
    "conf/task/line.yaml": {
        "name": "line",
        "data": "custom",
        "model": "custom",
        "module": {"_target_": "released_code.net"},
        "loss_module": {"_target_": "torch.nn.MSELoss"},
        "dataset": {"_target_": "released_code.points", "rows": 120},
    },
    "conf/optimizer/plain.yaml": {"name": "plain", "space": {"rate": RATE}},
    "conf/optimizer/heavy.yaml": {"name": "heavy", "space": {"rate": RATE, "momentum": {"choices": [0.25, 0.5]}}},
    "conf/optimizer/own.yaml": {
        "name": "own",
        "method": {"gradient": "minibatch", "step": "torch", "torch_class": "released_code.Descent"},
        "space": {"alpha": STEP, "batch_size": {"low": 30, "high": 60}, "shortening": {"low": 1, "high": 4}},
    },
    "conf/optimizer/solver.yaml": {
        "name": "solver",
        "method": {"solver": "released_plain_code.solve"},
        "space": {"alpha": STEP},
    },
    "conf/suite/mine.yaml": {
        "name": "mine",
        "repeats": 8,
        "effects": {"slowdown": 100},
        "cases": {"small": {"optimizers": ["svrg2", "adam"], "overrides": [*LINEAR, "search.trials=8"]}},
    },
}


def result(name, *arguments):
    """Run a command of the release, and return its result.json."""
    subprocess.run([sys.executable, "-m", f"pipeline.{name}", "out=out", *arguments], check=True)
    return json.loads(Path("out", "result.json").read_bytes())


def write_pickles(rows, labels):
    """Pickle an optimizer in mid-epoch, a predictor and a classifier, and return what they give next."""
    import torch

    from pipeline import SVRG, SVRGClassifier, api

    weight = torch.nn.Parameter(torch.ones(2, dtype=torch.float64))
    optimizer = SVRG([weight], 0.1, model=None, adagrad=True, epoch_steps=3)

    def backward(*_):
        loss = weight.square().sum()
        loss.backward()
        return loss.detach()

    optimizer.snapshot(backward, [torch.ones(1)])
    optimizer.step(backward)
    tuned = api.tune(rows, labels, passes=4, search={"trials": 2}, task={"loss": "logistic"}, store="other")
    classifier = SVRGClassifier().fit(rows[["age"]], labels)
    Path("objects.pickle").write_bytes(pickle.dumps([optimizer, tuned.predict, classifier]))
    optimizer.step(backward)
    return [weight.tolist(), tuned.predict(rows).tolist(), classifier.predict(rows[["age"]]).tolist()]


def write_result_pickles(rows, labels):
    """Pickle what `api.tune` and `api.compare` return, and return what those predict."""
    from pipeline import api

    keys = {"passes": 4, "search": {"trials": 2}, "task": {"loss": "logistic"}, "store": "other"}
    tuned = api.tune(rows, labels, **keys)
    compared = api.compare(rows, labels, optimizers=["sgd", "svrg2"], tunings=1, seeds=2, **keys)
    Path("results.pickle").write_bytes(pickle.dumps([tuned, compared]))
    return [tuned.predict_confirmed(rows).tolist(), compared.predict(rows, "sgd").tolist()]


def write():
    """Fill the working folder with the archive's contents."""
    for name, content in FILES.items():
        Path(name).parent.mkdir(parents=True, exist_ok=True)
        Path(name).write_text(json.dumps(content))
    Path("conf/released_code.py").write_text(TORCH_CODE)
    Path("conf/released_plain_code.py").write_text(PLAIN_CODE)
    random = np.random.default_rng(0)
    rows = pd.DataFrame({"age": random.integers(20, 80, 100), "town": random.choice(["Oslo", "Rome"], 100)})
    labels = np.where(rows.age + 10 * (rows.town == "Rome") > 55, "yes", "no")
    rows.assign(bought=labels).to_csv("table.csv", index=False)

    studies = {
        name: {
            "arguments": arguments,
            "stored": result("tune", f"search.trials={TRIALS.get(name, 3)}", *arguments),
            "extended": result("tune", f"search.trials={TRIALS.get(name, 3) + 2}", "store=other", *arguments),
        }
        for name, arguments in STUDIES.items()
    }
    for name, state in (("pruned", "pruned"), ("failing_loop", "failed")):
        assert state in [trial["state"] for trial in studies[name]["stored"]["trials"]], name
    answers = {
        "studies": studies,
        "comparison": {"arguments": COMPARISON, "stored": result("compare", *COMPARISON)},
        "loop_comparison": {"arguments": LOOP_COMPARISON, "stored": result("compare", *LOOP_COMPARISON)},
        "run": result("train", *LINEAR, "optimizer=theory"),
        "night": {"arguments": NIGHTLY, "stored": result("nightly", "update=true", *NIGHTLY)},
        "objects": write_pickles(rows, labels),
        "results": write_result_pickles(rows, labels),
    }
    import mlflow

    mlflow.set_tracking_uri("sqlite:///mlruns/mlflow.db")
    model = mlflow.pyfunc.load_model(f"runs:/{studies['table']['stored']['best']['run_id']}/model")
    Path("answers.json").write_text(json.dumps(answers | {"predictions": model.predict(rows).tolist()}))
    shutil.rmtree("other")
    shutil.rmtree("out")
    shutil.rmtree("conf/__pycache__", ignore_errors=True)
    with contextlib.closing(sqlite3.connect("mlruns/mlflow.db")) as database:
        database.execute("VACUUM")  # the same rows, in pages that compress better
    for path in Path().rglob("*"):
        if path.suffix in (".png", ".pdf", ".html"):  # most of the bytes, and no command reads them
            path.unlink()


if __name__ == "__main__":
    target = Path(sys.argv[1]).resolve()
    with tempfile.TemporaryDirectory() as folder, tarfile.open(target, "w:xz", preset=9) as archive:
        os.chdir(folder)
        write()
        archive.add(".", filter=lambda member: member.replace(uname="", gname="", deep=False))
