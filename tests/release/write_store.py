"""Write the archive of a release: a store, a baseline, pickles, and what the release answered.

PYTHONPATH=CHECKOUT_OF_THE_RELEASE python tests/release/write_store.py tests/release/store_COMMIT.tar.xz

It is for the latest release. The writer of an earlier archive is in the commit that added it.
"""

import json
import os
import pickle
import shutil
import subprocess
import sys
import tarfile
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd

LINEAR = ["task=synthetic", "task.rows=300", "task.features=20", "task.loss=logistic", "passes=4"]
STUDIES = {
    "linear": [*LINEAR, "optimizer=svrg2"],
    "blocks": ["task=digits", "passes=4", "optimizer=svrg3"],
    "adam": [*LINEAR, "optimizer=adam", "optimizer.schedule=cosine"],
    "mlp": ["task=digits", "task.model=mlp", "task.width=4", "passes=2", "optimizer=sgd", "optimizer.batch_size=64"],
    "table": ["task=file", "task.train=table.csv", "task.loss=logistic", "passes=4", "optimizer=adagrad"],
    "reordered": [*LINEAR, "optimizer=reordered", "--config-dir", "conf"],
    "momentum": [*LINEAR, "optimizer=momentum"],
    "lbfgs": [*LINEAR, "optimizer=lbfgs"],
    "autograd": [*LINEAR, "optimizer=svrg1", "engine=torch", "optimizer.batch_size=50"],
    "validated": [*LINEAR, "optimizer=saga", "search.criterion=validation_loss", "task.l2=null"],
    "own": [*LINEAR, "optimizer=own", "--config-dir", "conf"],
    "solver": [*LINEAR, "optimizer=solver", "--config-dir", "conf"],
    "continued": [*LINEAR, "optimizer=adam"],  # 72bfd2d began it, on autograd
}
COMPARISON = [*LINEAR, "optimizers=[sgd,svrg2]", "search.trials=4", "seeds=3", "tunings=2"]
OWN_CODE = """
import torch


class Descent(torch.optim.SGD):
    def __init__(self, params, lr, shortening: int):
        super().__init__(params, lr / shortening)


def solve(oracle, x, alpha):
    while True:
        x = x - alpha * oracle.gradient(x, oracle.sample(10))
        yield x
"""
STEP = {"low": 0.01, "high": 10, "log": True}
NIGHT = ["suite=mine", "baseline=baseline.json", "--config-dir", "conf"]
FILES = {
    "conf/optimizer/reordered.yaml": {
        "name": "reordered",
        "method": {"gradient": "minibatch", "step": "polynomial"},
        "space": {"beta": {"low": 0, "high": 1}, "alpha": {"low": 0.01, "high": 10, "log": True}},
    },
    "conf/optimizer/own.yaml": {
        "name": "own",
        "method": {"gradient": "minibatch", "step": "torch", "torch_class": "released_code.Descent"},
        "space": {"alpha": STEP, "batch_size": {"low": 30, "high": 60}, "shortening": {"low": 1, "high": 4}},
    },
    "conf/optimizer/solver.yaml": {
        "name": "solver",
        "method": {"solver": "released_code.solve"},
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
    subprocess.run([sys.executable, "-m", f"pipeline.{name}", "out=out", *arguments], check=True)
    return json.loads(Path("out", "result.json").read_bytes())


def write_pickles(rows, labels):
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


def write():
    for name, content in FILES.items():
        Path(name).parent.mkdir(parents=True, exist_ok=True)
        Path(name).write_text(json.dumps(content))
    Path("conf/released_code.py").write_text(OWN_CODE)
    with tarfile.open(Path(__file__).with_name("store_72bfd2d.tar.xz")) as earlier:
        begun = [each for each in earlier if "/studies/synthetic-adam-" in each.name]
        earlier.extractall(".", begun, filter="data")
    shutil.copytree("mlruns", "other")
    random = np.random.default_rng(0)
    rows = pd.DataFrame({"age": random.integers(20, 80, 100), "town": random.choice(["Oslo", "Rome"], 100)})
    labels = np.where(rows.age + 10 * (rows.town == "Rome") > 55, "yes", "no")
    rows.assign(bought=labels).to_csv("table.csv", index=False)

    studies = {
        name: {
            "arguments": arguments,
            "stored": result("tune", "search.trials=3", *arguments),
            "extended": result("tune", "search.trials=5", "store=other", *arguments),
        }
        for name, arguments in STUDIES.items()
    }
    answers = {
        "studies": studies,
        "comparison": {"arguments": COMPARISON, "stored": result("compare", *COMPARISON)},
        "run": result("train", *LINEAR, "optimizer=theory"),
        "night": {"arguments": NIGHT, "stored": result("nightly", "update=true", *NIGHT)},
        "objects": write_pickles(rows, labels),
    }
    import mlflow

    mlflow.set_tracking_uri("sqlite:///mlruns/mlflow.db")
    model = mlflow.pyfunc.load_model(f"runs:/{studies['table']['stored']['best']['run_id']}/model")
    Path("answers.json").write_text(json.dumps(answers | {"predictions": model.predict(rows).tolist()}))
    shutil.rmtree("other")
    shutil.rmtree("out")
    shutil.rmtree("conf/__pycache__", ignore_errors=True)
    for path in Path().rglob("*"):
        if path.suffix in (".png", ".pdf", ".html"):  # most of the bytes, and no command reads them
            path.unlink()


if __name__ == "__main__":
    target = Path(sys.argv[1]).resolve()
    with tempfile.TemporaryDirectory() as folder, tarfile.open(target, "w:xz") as archive:
        os.chdir(folder)
        write()
        archive.add(".", filter=lambda member: member.replace(uname="", gname="", deep=False))
