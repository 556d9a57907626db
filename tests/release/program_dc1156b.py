"""A program written against the release dc1156b. It uses each public name, key and result field that is new there.

Run it in an empty folder. It imports nothing from the tests, so that it runs on the release too.
"""

import csv
import json
import subprocess
import sys
from pathlib import Path

import numpy as np

SMALL = ["task=synthetic", "task.rows=300", "task.loss=logistic"]
USER_FOLDER = ["--config-dir", "user"]
KEYS = """
recompute steps points objective_rows grad_norm protocol.sampling task.subset task.missing_values task.footer
task.context task.loop search.trial_timeout search.target_measure per_task max_tunings margin lineups.deep
task_lineups.deep task_lineups.deep_quick
"""
LOOP_CODE = """
import time


def bowl(run, steps):
    assert (run.optimizer in ("slow", "fast"), type(run.seed), str(run.device)) == (True, int, "cpu")
    rate = run.settings["rate"]
    if rate == 0.011:
        raise RuntimeError("a planted error")
    if rate == 0.012:
        time.sleep(600)
    x = 2 + run.seed % 7 / 100
    for step in range(1, steps + 1):
        x -= rate * x
        run.report(step, objective=x, validation_loss=x + 1, validation_accuracy=1 / (1 + x), tokens=10 * step)
    run.report(steps, test_loss=x + 2, test_accuracy=1 / (2 + x))
"""
USER_FILES = {
    "task/bowl": {"name": "bowl", "loop": {"_target_": "loops.bowl", "steps": 4}},
    "task/plane": {"name": "plane", "data": "synthetic", "rows": 200, "loss": "logistic"},
    "optimizer/slow": {"name": "slow", "space": {"rate": {"low": 0.01, "high": 0.02}}},
    "optimizer/fast": {"name": "fast", "space": {"rate": {"low": 0.4, "high": 0.5}}},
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


def config_of(command, *arguments):
    import yaml

    return yaml.safe_load(printed("pipeline", command, *arguments, "--cfg", "job"))


def write_user_files():
    for name, content in USER_FILES.items():
        Path("user", name).parent.mkdir(parents=True, exist_ok=True)
        Path("user", f"{name}.yaml").write_text(json.dumps(content))
    Path("user", "loops.py").write_text(LOOP_CODE)


def table():
    import pandas as pd

    random = np.random.default_rng(0)
    rows = pd.DataFrame({"age": random.integers(20, 80, 200), "town": random.choice(["Oslo", "Rome"], 200)})
    return rows, np.where(rows.age > 50, "yes", "no")


def config_keys():
    config = config_of("compare", "protocol=practice")
    nested = [f"{key}.{name}" for key, value in config.items() if isinstance(value, dict) for name in value]
    has([*config, *nested], f"{KEYS} protocol.l2")
    assert (config["protocol"]["sampling"], config["search"]["criterion"]) == ("shuffle", "validation_loss")
    assert config["lineups"]["deep"] == ["adamw", "lion", "muon", "soap", "schedule_free", "momentum", "svrg_warm"]
    for task, optimizer in (("shakespeare", "muon"), ("fashion", "soap"), ("mnist_mlp", "schedule_free")):
        config = config_of("train", f"task={task}", f"optimizer={optimizer}")
        assert (config["task"]["name"], config["optimizer"]["name"], config["steps"] > 0) == (task, optimizer, True)
    assert config_of("paper", "tunings=3")["tunings"] == 3
    assert any(character.isdigit() for character in printed("pipeline", "--version"))


def train_for_so_many_steps():
    rows, labels = table()
    rows.loc[3, "age"] = -999
    Path("table.csv").write_text(rows.assign(bought=labels).to_csv(index=False) + "9000,all,all\n")
    task = ["task=file", "task.train=table.csv", "task.loss=logistic", "task.missing_values=[-999]", "task.footer=1"]
    optimizer = ["optimizer=lion", "optimizer.batch_size=10", "optimizer.schedule=cosine_to_tenth"]
    budget = ["task.subset=100", "steps=25", "points=5", "objective_rows=50", "grad_norm=false"]
    run = result("train", *task, *optimizer, "optimizer.sampling=fixed", *budget)
    assert (run["passes"], run["sampling"], run["objective_rows"]) == (2.5, "fixed", 50)
    assert (run["state"], run["error"], run["grad_norm_sq"]) == ("complete", None, None)

    import mlflow

    curve = mlflow.MlflowClient("sqlite:///mlruns/mlflow.db").get_metric_history(run["run_id"], "objective")
    assert sorted(point.step for point in curve) == [0, 5, 10, 15, 20, 25]


def tune_a_loop_that_can_fail():
    search = ["search.trials=4", "search.initial=[{rate:0.011},{rate:0.012}]", "search.trial_timeout=3"]
    study = result("tune", "task=bowl", "optimizer=slow", "search.criterion=mean_objective", *search, *USER_FOLDER)
    assert [trial["state"] for trial in study["trials"]] == ["failed", "failed", "complete", "complete"]
    assert "a planted error" in study["trials"][0]["error"]
    assert (study["passes"], study["confirmed"]["model_run_id"]) == (None, None)
    has(study["confirmed"], "validation_losses")
    assert result("replay", f"run={study['best']['run_id']}", "trust_code=true", *USER_FOLDER)["exact"]

    import mlflow

    client = mlflow.MlflowClient("sqlite:///mlruns/mlflow.db")
    has(client.get_run(study["trials"][0]["run_id"]).data.tags, "pipeline.state pipeline.error")
    assert client.get_run(study["best"]["run_id"]).data.metrics["tokens"] == 40


def compare_a_loop_until_it_is_decided():
    keys = ["protocol=practice", "search.trials=2", "tunings=auto", "max_tunings=8", "margin=1e-3", "seeds=2"]
    label = "per_optimizer.fast.label=Quick"
    compared = result("compare", "task=bowl", "optimizers=[slow,fast]", *keys, label, *USER_FOLDER)
    verdict, fast = compared["verdict"], compared["optimizers"]["fast"]
    has(verdict, "sampling lower_test_loss looks in_the_running points leaders")
    assert (verdict["best"], verdict["margin"], verdict["measure"]) == ("fast", 1e-3, "test_loss")
    assert (fast["label"], fast["failed_trials"], len(fast["tunings"])) == ("Quick", 0, verdict["looks"][-1])


def compare_a_variant_on_two_tasks():
    variant = ["optimizers=[sgd,epochs]", "per_optimizer.epochs.base=sgd", "per_optimizer.epochs.sampling=shuffle"]
    tasks = ["tasks=[plane,digits1]", "passes=3", "per_task.plane.passes=1.5"]
    compared = result("compare", *variant, *tasks, "search.trials=2", "tunings=2", "seeds=2", *USER_FOLDER)
    has(compared["overall"], "text best ranking pairs mean_ranks algoperf_scores shared_luck")
    plane = compared["tasks"]["plane"]
    assert (plane["passes"], plane["verdict"]["sampling"]) == (1.5, {"sgd": "uniform", "epochs": "shuffle"})
    has(plane["optimizers"]["sgd"], "model_run_id")
    has(plane["optimizers"]["sgd"]["tuning_buys"], "measure best_after at_defaults confirmed")
    with Path("compare", "overall.csv").open(encoding="utf-8") as file:
        has(next(csv.DictReader(file)), "task measure sgd epochs")
    assert all(Path("compare", name).stat().st_size for name in ("overall.tex", "summary.html", ".report.json"))


def api_on_arrays():
    from pipeline import api

    rows, labels = table()
    keys = {"quiet": True, "task": {"loss": "logistic"}, "passes": 10}
    target = {"trials": 8, "criterion": "passes_to_target", "target": 0.8, "target_measure": "validation_accuracy"}
    tuned = api.tune(rows, labels, optimizer="adamw", search=target, **keys)
    assert (tuned.predict_confirmed(rows) == labels).mean() > 0.7
    assert (api.load(tuned.confirmed["model_run_id"]).predict(rows) == tuned.predict_confirmed(rows)).all()
    assert api.tune(rows, labels, optimizer="adamw", search=target, recompute=True, **keys).run_id != tuned.run_id

    optimizers = ["sgd", api.Optimizer("cosine", "sgd", schedule="cosine")]
    compared = api.compare(rows, labels, optimizers=optimizers, search={"trials": 4}, tunings=1, seeds=2, **keys)
    has(compared.trials, "optimizer seed trial state objective run_id")
    has(compared.model_run_ids, "sgd cosine")
    assert compared.predict(rows).shape == compared.predict(rows, "cosine").shape == labels.shape
    assert "<" in compared._repr_html_()

    past = api.history("mlruns", tracking_uri=None)
    has(past, "name kind task optimizers about date outcome run_id is_part")
    name = past[past.run_id == compared.run_id].name.iloc[0]
    loaded = api.load(name, "mlruns", tracking_uri=None)
    assert (type(loaded), loaded.params) == (api.CompareResult, compared.params)
    assert name in printed("pipeline.history", "kind=comparison", "newest=1")
    assert len(result("tune", *SMALL, "passes=2", "search=none")["trials"]) == 1


def api_on_torch_objects():
    import torch

    from pipeline import api

    x = torch.linspace(-1, 1, 80).reshape(40, 2)
    items = torch.utils.data.TensorDataset(x, x.sum(1))
    keys = {"quiet": True, "search": {"trials": 2, "finalists": 0}, "workers": 1}

    def model():
        return torch.nn.Linear(2, 1)

    class Counting(torch.optim.SGD):
        def __init__(self, params, lr, horizon):
            assert horizon > 0
            super().__init__(params, lr)

    space = {"alpha": {"low": 0.01, "high": 0.1}}
    optimizer = api.Optimizer("counting", Counting, space, method={"steps_argument": "horizon"}, batch_size=8)
    objects = {"model": model, "loss": torch.nn.MSELoss(), "dataset": items, "test_dataset": items}
    assert api.tune(optimizer=optimizer, passes=2, **objects, **keys).test_loss > 0

    def loop(run):
        net = model().to(run.device)
        optimizer = run.make_optimizer(net, steps=3)
        for step in range(1, 4):
            optimizer.zero_grad()
            loss = net(x).square().mean()
            loss.backward()
            optimizer.step()
            run.report(step, objective=loss)

    assert api.tune(loop=loop, optimizer="adamw", device=["cpu"], **keys).objective > 0
    assert api.tune(task="bowl", optimizer="fast", config_dir="user", **keys).objective < 1


if __name__ == "__main__":
    write_user_files()
    config_keys()
    train_for_so_many_steps()
    tune_a_loop_that_can_fail()
    compare_a_loop_until_it_is_decided()
    compare_a_variant_on_two_tasks()
    api_on_arrays()
    api_on_torch_objects()
    print("The program ran.")
