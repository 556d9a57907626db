"""A program written against the release d3cd7ff. It uses each public name, key and result field that is new there.

Run it in an empty folder. It imports nothing from the tests, so that it runs on the release too.
"""

import csv
import json
import subprocess
import sys
from pathlib import Path

import numpy as np

SMALL = ["task=synthetic", "task.rows=300", "task.loss=logistic", "passes=4"]
SETTING = "params failures seeds objectives test_accuracies test_losses test_balanced_accuracies test_rmses run_ids"
KEYS = """
task.class_weight task.keep task.sheet optimizer.schedule optimizer.warmup optimizer.sgd_passes optimizer.clip_norm
search.timeout search.initial search.finalists tunings lineups.modern
"""
OWN_CODE = """
import numpy as np
import torch


def net(width):
    return torch.nn.Sequential(torch.nn.Linear(2, width), torch.nn.Tanh(), torch.nn.Linear(width, 1))


def points(rows):
    x = torch.linspace(-1, 1, 2 * rows).reshape(rows, 2)
    return [{"x": row, "note": 0, "y": row.sum()} for row in x]


def two_groups(model, lr, betas, alpha):
    first, *rest = model.parameters()
    return [torch.optim.Adam([first], lr, betas), torch.optim.RMSprop(rest, lr, alpha)]


def solve(oracle, x, alpha):
    assert oracle.rows == 300 and isinstance(oracle.random, np.random.Generator)
    rows = oracle.sample(10)
    value, gradient = oracle.value_and_gradient(x, rows)
    assert value == oracle.value(x, rows)
    oracle.report(x - alpha * gradient)
    while True:
        x = x - alpha * oracle.gradient(x)
        yield x
"""
OWN_FILES = {
    "task/line": {
        "name": "line",
        "data": "custom",
        "model": "custom",
        "module": {"_target_": "mine.net", "width": 4},
        "loss_module": {"_target_": "torch.nn.MSELoss"},
        "dataset": {"_target_": "mine.points", "rows": 40},
        "test_dataset": {"_target_": "mine.points", "rows": 10},
        "ignore": ["note"],
    },
    "optimizer/groups": {
        "name": "groups",
        "method": {"gradient": "minibatch", "step": "torch", "torch_factory": "mine.two_groups", "create_graph": False},
        "options": {"betas": [0.9, 0.99]},
        "space": {
            "alpha": {"low": 1e-3, "high": 0.1, "log": True},
            "batch_size": {"choices": [5, 10]},
            "betas.0": {"low": 0.5, "high": 0.9},
            "options.alpha": {"low": 0.9, "high": 0.99},
        },
    },
    "optimizer/descent": {
        "name": "descent",
        "method": {"solver": "mine.solve"},
        "space": {"alpha": {"low": 0.1, "high": 1}},
    },
}


def printed(*words):
    done = subprocess.run([sys.executable, "-m", *words], capture_output=True, text=True, check=False)
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout


def result(name, *arguments):
    printed(f"pipeline.{name}", f"out={name}", *arguments)
    return json.loads(Path(name, "result.json").read_bytes())


def has(fields, names):
    missing = set(names.split()) - set(fields)
    assert not missing, missing


def uneven_table():
    import pandas as pd

    random = np.random.default_rng(0)
    rows = pd.DataFrame({"age": random.integers(20, 80, 200), "town": random.choice(["Oslo", "Rome"], 200)})
    return rows, np.where(rows.age > 65, "yes", "no")


def config_keys():
    import yaml

    config = yaml.safe_load(printed("pipeline", "compare", "--cfg", "job"))
    has(
        {*config, *(f"{key}.{name}" for key, value in config.items() if isinstance(value, dict) for name in value)},
        KEYS,
    )
    assert config["lineups"]["modern"] == ["sgd", "momentum", "adam", "svrg_warm", "saga", "sarah", "page", "lbfgs"]


def train_on_a_workbook():
    rows, labels = uneven_table()
    rows.assign(bought=labels).to_excel("table.xlsx", sheet_name="people", index=False)
    task = ["task=file", "task.train=table.xlsx", "task.sheet=people", "task.keep=[town]", "task.loss=logistic"]
    options = ["schedule=cosine", "warmup=0.1", "beta1=0.8", "beta2=0.99", "eps=1e-7", "nesterov=true", "alpha=0.1"]
    options += ["weight_decay=0.01", "decoupled_weight_decay=true"]
    task += ["task.class_weight=balanced", "task.validation=0.2", "task.missing=fill"]
    run = result("train", *task, "optimizer=adam", *(f"optimizer.{option}" for option in options))
    has(run, "largest_class_share warning test_rmse one_class")
    assert None not in [run[field] for field in ("test_loss", "validation_loss", "test_balanced_accuracy", "test_auc")]


def tune_and_confirm():
    search = ["trials=16", "finalists=3", "timeout=600", "initial=[{alpha:0.1}]", "criterion=validation_loss"]
    study = result("tune", *SMALL, "optimizer=svrg_restart", *(f"search.{key}" for key in search))
    has(study, "largest_class_share warning")
    has(study["confirmed"], f"{SETTING} number chosen_on edges")
    has(study["confirmed"]["params"], "restart_every")
    assert study["trials"][0]["params"]["alpha"] == 0.1
    assert study["trials"][0]["validation_loss"] > 0

    import mlflow

    client = mlflow.MlflowClient("sqlite:///mlruns/mlflow.db")
    fresh = client.get_run(study["confirmed"]["run_ids"][0])
    has(fresh.data.tags, "pipeline.engine pipeline.engine_revision")
    has(fresh.data.metrics, "test_loss validation_loss")
    assert (fresh.data.tags["pipeline.kind"], client.get_experiment(fresh.info.experiment_id).name) == (
        "check",
        "synthetic",
    )
    model = mlflow.pyfunc.load_model(client.download_artifacts(study["best"]["run_id"], "model"))
    assert model.predict(np.ones((3, 100))).shape == (3,)


def compare_the_modern_ones():
    compared = result("compare", *SMALL, "optimizers=modern", "search.trials=2", "tunings=2", "seeds=2")
    has(compared["verdict"], "remarks scope learned_nothing leaders tunings tunings_needed accuracy_differs")
    assert (compared["verdict"]["scope"], len(compared["optimizers"])) == ("optimizers", 8)
    has(compared["optimizers"]["lbfgs"], f"{SETTING} importances")
    has(compared["optimizers"]["lbfgs"]["params"], "history")
    assert [has(each, f"{SETTING} seed study") for each in compared["optimizers"]["saga"]["tunings"]] == [None] * 2
    with Path("compare", "table.csv").open(encoding="utf-8") as file:
        assert len(list(csv.DictReader(file))) == 8
    assert Path("compare", "figures", "trials.pdf").stat().st_size


def own_code():
    for name, content in OWN_FILES.items():
        Path("own", name).parent.mkdir(parents=True, exist_ok=True)
        Path("own", f"{name}.yaml").write_text(json.dumps(content))
    Path("own", "mine.py").write_text(OWN_CODE)
    own = ["search.trials=2", "--config-dir", "own"]
    study = result("tune", "task=line", "optimizer=groups", "optimizer.clip_norm=1", "passes=2", *own)
    has(study["best"]["params"], "betas.0 options.alpha")
    assert (study["best"]["test_accuracy"], study["best"]["test_loss"] > 0) == (None, True)
    assert result("tune", *SMALL, "optimizer=descent", *own)["best"]["objective"] < np.log(2)


def api():
    from pipeline import api

    rows, labels = uneven_table()
    keys = {"quiet": True, "search": {"trials": 8}, "pins": {"batch_size": 1}, "passes": 10}
    task = {"loss": "logistic", "class_weight": {"yes": 3}, "validation": 0.2}
    tuned = api.tune(rows, labels, optimizer="sgd", task=task, **keys)
    has(tuned.confirmed, SETTING)
    has(tuned.curves, "test_loss validation_loss")
    assert min(tuned.test_loss, tuned.validation_loss, tuned.test_balanced_accuracy, tuned.test_auc) > 0
    assert tuned.largest_class_share > 0.6
    assert api.tune(rows[["age"]], rows.age * 1.5 + 0.25, optimizer="sgd", task={"loss": "huber"}, **keys).test_rmse < 2

    compared = api.compare(rows, labels, optimizers=["sgd", "saga"], task=task, tunings=1, seeds=2, **keys)
    assert (compared.scope, type(compared.remarks)) == ("settings", tuple)
    assert compared.largest_class_share == tuned.largest_class_share


def classifier():
    from pipeline import SVRGClassifier

    rows, labels = uneven_table()
    X = rows[["age"]].to_numpy()
    model = SVRGClassifier("logistic", class_weight="balanced").fit(X, labels, sample_weight=np.arange(1, 201))
    assert np.allclose(np.exp(model.predict_log_proba(X)), model.predict_proba(X))


def torch_optimizer():
    import torch

    from pipeline import SVRG

    weight = torch.nn.Parameter(torch.full((1,), 100.0))
    optimizer = SVRG([weight], lr=1.0, model=None, max_grad_norm=0.5)

    def backward(*_):
        loss = weight.square().sum()
        loss.backward()
        return loss

    optimizer.snapshot(backward, [torch.ones(1)])
    optimizer.step(backward)
    assert abs(weight.item() - 99.5) < 1e-3


if __name__ == "__main__":
    commands = (config_keys, train_on_a_workbook, tune_and_confirm, compare_the_modern_ones, own_code)
    for part in (*commands, api, classifier, torch_optimizer):
        part()
    print("The program ran.")
