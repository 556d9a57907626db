"""A program written against the release 72bfd2d. It uses each public name, command and result field.

Run it in an empty folder. It imports nothing from the tests, so that it runs on the release too.
"""

import csv
import json
import subprocess
import sys
from pathlib import Path

import numpy as np

SMALL = ["task=synthetic", "task.rows=300", "task.loss=logistic", "passes=4"]
HEADER = {"format", "task", "data", "notes"}
RUN = {"run_id", "params", "state", "seed", "objective", "test_accuracy", "validation_accuracy", "grad_norm_sq"}
RUN |= {"seconds"}
KEYS = """
store out data_dir workers storage tracking_uri passes seed cost engine device executor.name
task.name task.data task.model task.l2 task.loss task.smoothing task.train task.test task.positive task.flip
task.validation task.holdout task.seed task.intercept task.scale task.label task.ignore task.categorical task.missing
task.encoding task.separator task.decimal task.header task.rows task.features task.density task.noise task.smoothness
task.block_size task.depth task.width task.module task.loss_module task.dataset task.test_dataset
optimizer.alpha optimizer.beta optimizer.batch_size optimizer.epoch_length optimizer.snapshot optimizer.m0
optimizer.output optimizer.sampling search.sampler search.trials search.criterion search.target search.pruner
search.bundle search.in_flight search.l2 optimizers per_optimizer tasks seeds level
"""
CHOICES = """
adult cifar10 digits digits1 file mnist mnist1 rcv1 synthetic web adagrad adam gd momentum sgd svrg1 svrg2 svrg3 svrg4
theory grid paper random tpe dask threads full quick
"""


def printed(*words, code=0):
    done = subprocess.run([sys.executable, "-m", *words], capture_output=True, text=True, check=False)
    assert done.returncode == code, done.stdout + done.stderr
    return done.stdout


def result(name, *arguments):
    printed(f"pipeline.{name}", f"out={name}", *arguments)
    return json.loads(Path(name, "result.json").read_bytes())


def has(fields, names):
    missing = set(names.split() if isinstance(names, str) else names) - set(fields)
    assert not missing, missing


def table():
    import pandas as pd

    random = np.random.default_rng(0)
    rows = pd.DataFrame({"age": random.integers(20, 80, 200), "town": random.choice(["Oslo", "Rome"], 200)})
    return rows, np.where(rows.age > 50, "yes", "no")


def config_keys():
    import yaml

    config = yaml.safe_load(printed("pipeline", "compare", "--cfg", "job"))
    nested = {f"{key}.{name}" for key, value in config.items() if isinstance(value, dict) for name in value}
    has({*config, *nested}, KEYS)
    assert config["task"]["name"] == "digits1"
    assert config["optimizers"] == ["sgd", "adagrad", "svrg1", "svrg2", "svrg3", "svrg4"]
    from pipeline import __file__ as package

    has({path.stem for path in Path(package).parents[1].glob("conf/*/*.yaml")}, CHOICES)
    printed("pipeline.tune", "passes=0", code=2)


def train_and_replay():
    options = ["snapshot=sample", "m0=5", "output=random", "sampling=smoothness", "alpha=0.1", "beta=0.1"]
    options += ["batch_size=2", "epoch_length=1"]
    run = result("train", *SMALL, "task.validation=0.2", *(f"optimizer.{option}" for option in options))
    has(run, HEADER | RUN | {"optimizer"})
    assert None not in [run[field] for field in RUN]
    replayed = result("replay", f"run={run['run_id']}", "trust_code=false")
    has(replayed, "format exact run_id largest_difference problems changes points")
    assert replayed["exact"]


def tune_and_load_the_model():
    rows, labels = table()
    rows.assign(bought=labels).to_csv("table.csv", index=False)
    narrow = ["optimizer=gd", "optimizer.space.alpha.high=0.5", "search=grid", "search.points.alpha=16"]
    study = result("tune", "task=file", "task.train=table.csv", "task.label=bought", "task.loss=logistic", *narrow)
    has(study, HEADER | {"optimizer", "study", "study_run_id", "best", "edges", "trials"})
    has(study["best"], RUN | {"number"})
    has(study["edges"][0], "param side override")
    assert len(study["trials"]) == 16
    has(study["trials"][0], "number state params objective validation_accuracy run_id")

    import mlflow

    mlflow.set_tracking_uri("sqlite:///mlruns/mlflow.db")
    run = mlflow.get_run(study["best"]["run_id"]).data
    has(run.metrics, "objective grad_norm_sq test_accuracy seconds")
    has(run.tags, [f"pipeline.{tag}" for tag in ("config", "params", "data", "data_hash", "environment", "state")])
    model = mlflow.pyfunc.load_model(f"runs:/{study['best']['run_id']}/model")
    assert np.mean(model.predict(rows) == labels) > 0.9


def compare():
    lineup = ["optimizers=[gd,svrg2]", "per_optimizer.gd.alpha=0.001", "optimizer.batch_size=1"]
    compared = result("compare", *SMALL, *lineup, "search.trials=8", "seeds=7", "level=0.05")
    has(compared, HEADER | {"run_id", "verdict", "optimizers"})
    ours, verdict = compared["optimizers"]["svrg2"], compared["verdict"]
    has(ours, "params study study_run_id trial_count edges")
    has(ours["params"], "alpha beta batch_size epoch_length l2")
    assert [len(ours[field]) for field in ("seeds", "objectives", "test_accuracies", "run_ids")] == [7] * 4
    assert ours["trial_count"] == 8
    has(verdict, "version text headline details measure level seeds seeds_needed ranking best pairs")
    assert (verdict["best"], verdict["ranking"], verdict["seeds"]) == ("svrg2", ["svrg2", "gd"], 7)
    (pair,) = verdict["pairs"]
    has(pair, "first second outcome tested wins losses ties p_value level")
    assert (pair["first"], pair["outcome"], pair["losses"]) == ("svrg2", "better", 0)
    for estimate in ("win_probability", "difference"):
        has(pair[estimate], "value low high")
    for name in ("report.html", "table.tex", "figures/gap.pdf", "figures/curves.png", "figures/seeds.png"):
        assert Path("compare", name).stat().st_size
    with Path("compare", "table.csv").open(encoding="utf-8") as file:
        columns = next(csv.reader(file))
    has(columns, "task optimizer standing objective objective_low objective_high test_accuracy passes_to_target")
    has(columns, "seconds_to_target target passes seeds diverged param_alpha source function notes version")

    several = result("compare", "tasks=[synthetic,digits1]", "optimizers=[gd]", "search.trials=2", "passes=2")
    has(several["tasks"]["digits1"], "verdict optimizers")
    assert Path("compare", "summary.html").stat().st_size


def nightly():
    Path("mine", "suite").mkdir(parents=True)
    case = {"optimizers": ["sgd"], "overrides": [*SMALL, "search.trials=8"]}
    effects = {"objective": 1e-4, "passes": 0.2, "accuracy": 0.01, "diverged": 0.05, "slowdown": 100}
    suite = {"name": "mine", "repeats": 8, "level": 0.01, "effects": effects, "cases": {"small": case}}
    Path("mine", "suite", "mine.yaml").write_text(json.dumps(suite))
    own = ["suite=mine", "baseline=mine.json", "--config-dir", "mine"]
    result("nightly", "update=true", *own)
    night = result("nightly", "seed=1", *own)
    has(night, "format night passed checks results trend")
    has(night["checks"][0], "case subject measure outcome change command")
    assert night["passed"]


def paper():
    small = ["preset=quick", "figure=2", "data=digits1", "running_time.l2=[1e-3]", "stand_ins.rcv1.train=null"]
    found = result("paper", *small, "seeds=2", "level=0.05", "seed=0")
    has(found["claims"][0], "name claim verdict evidence test findings caveats")
    has(found["settings"][0], "experiment panel contender study params")


def ui():
    with subprocess.Popen([sys.executable, "-m", "pipeline.ui", "port=0"], stdout=subprocess.PIPE, text=True) as server:
        try:
            assert any("http://127.0.0.1:" in line for line in server.stdout)
        finally:
            server.kill()


def api():
    from pipeline import api

    rows, labels = table()
    data = {"X": rows[:150], "y": labels[:150], "X_test": rows[150:], "y_test": labels[150:]}
    keys = {"pins": {"batch_size": 1}, "quiet": True, "task": {"loss": "logistic"}, "search": {"trials": 8}}
    tuned = api.tune(**data, optimizer="sgd", passes=6, **keys)
    assert isinstance(tuned, api.TuneResult)
    has(tuned.trials, "trial state alpha objective run_id")
    has(tuned.curves, "trial passes objective grad_norm_sq test_accuracy seconds")
    winner = tuned.trials.set_index("run_id").loc[tuned.run_id]
    assert (winner.alpha, winner.objective) == (tuned.params["alpha"], tuned.objective)
    assert tuned.objective == tuned.trials.objective.min()
    assert np.mean(tuned.predict(rows[150:]) == labels[150:]) == tuned.test_accuracy

    compared = api.compare(*data.values(), optimizers=["sgd", "svrg2"], seeds=2, passes=6, **keys)
    assert isinstance(compared, api.CompareResult)
    assert isinstance(compared.verdict, str)
    assert compared.best in (None, "sgd", "svrg2")
    assert compared.report.exists()
    assert compared.run_id
    has(compared.params["svrg2"], "alpha epoch_length")
    has(compared.curves, "optimizer seed passes objective grad_norm_sq test_accuracy seconds")
    assert len(compared.curves) == 2 * 2 * 7
    assert issubclass(api.InputError, ValueError)


def classifier():
    from pipeline import SVRGClassifier

    rows, labels = table()
    X = rows[["age"]].to_numpy()
    options = {"l2": 1e-4, "smoothing": 1.0, "fit_intercept": True, "scale": True, "max_iter": 1000, "tol": 1e-4}
    model = SVRGClassifier("logistic", random_state=0, **options).fit(X, labels)
    assert (model.classes_.tolist(), model.coef_.shape, model.intercept_.shape) == (["no", "yes"], (1, 1), (1,))
    assert model.n_iter_ >= 1
    assert model.score(X, labels) > 0.95
    assert ((model.decision_function(X) > 0) == (model.predict(X) == "yes")).all()
    assert np.allclose(model.predict_proba(X).sum(axis=1), 1)


def torch_optimizer():
    import torch

    from pipeline import SVRG

    torch.manual_seed(0)
    model, batches = torch.nn.Linear(3, 1), torch.randn(4, 5, 3)
    optimizer = SVRG(params=model.parameters(), lr=0.2, model=model, weight_decay=0.01, adagrad=True, epoch_steps=4)

    def backward(batch):
        loss = model(batch).square().mean()
        loss.backward()
        return loss

    losses = []
    for _ in range(5):
        losses.append(optimizer.snapshot(closure=backward, batches=batches, size=len))
        for batch in batches:
            optimizer.step(closure=lambda batch=batch: backward(batch), tail_weight=None)
        optimizer.load_state_dict(optimizer.state_dict())
    optimizer.restart_from_tail()
    assert losses[-1] < losses[0] / 2


if __name__ == "__main__":
    commands = (config_keys, train_and_replay, tune_and_load_the_model, compare, nightly, paper, ui)
    for part in (*commands, api, classifier, torch_optimizer):
        part()
    print("The program ran.")
