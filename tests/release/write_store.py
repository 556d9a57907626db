"""Write the archive of a release: a store, a baseline, pickles, and what the release answered.

PYTHONPATH=CHECKOUT_OF_THE_RELEASE python tests/release/write_store.py tests/release/store_COMMIT.tar.xz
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
    "adam": [*LINEAR, "optimizer=adam"],
    "mlp": ["task=digits", "task.model=mlp", "task.width=4", "passes=2", "optimizer=sgd", "optimizer.batch_size=64"],
    "table": ["task=file", "task.train=table.csv", "task.loss=logistic", "passes=4", "optimizer=adagrad"],
    "reordered": [*LINEAR, "optimizer=reordered", "--config-dir", "conf"],
}
COMPARISON = [*LINEAR, "optimizers=[sgd,svrg2]", "search.trials=4", "seeds=6"]
NIGHT = ["suite=mine", "baseline=baseline.json", "--config-dir", "conf"]
FILES = {
    "conf/optimizer/reordered.yaml": {
        "name": "reordered",
        "method": {"gradient": "minibatch", "step": "polynomial"},
        "space": {"beta": {"low": 0, "high": 1}, "alpha": {"low": 0.01, "high": 10, "log": True}},
    },
    "conf/suite/mine.yaml": {
        "name": "mine",
        "repeats": 8,
        "effects": {"slowdown": 100},
        "cases": {"small": {"optimizers": ["svrg2"], "overrides": [*LINEAR, "search.trials=8"]}},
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
    for path in Path().rglob("*"):
        if path.suffix in (".png", ".pdf", ".html"):  # most of the bytes, and no command reads them
            path.unlink()


if __name__ == "__main__":
    target = Path(sys.argv[1]).resolve()
    with tempfile.TemporaryDirectory() as folder, tarfile.open(target, "w:xz") as archive:
        os.chdir(folder)
        write()
        archive.add(".", filter=lambda member: member.replace(uname="", gname="", deep=False))
