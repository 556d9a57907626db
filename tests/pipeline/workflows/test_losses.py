"""The loss on test and validation rows: measured on every engine, tuned on, and reported without classes."""

import dataclasses
import json

import mlflow
import numpy as np
import pytest
from scipy.special import log_softmax

from pipeline.engines.trajectories import run
from tasks.load import load
from tasks.models.prediction import compute_scores
from tasks.spec import TaskSpec
from tests.support import own_tasks
from tests.support.commands import command, query
from tests.support.own_tasks import recipe
from tests.support.problems import job_of


@pytest.mark.parametrize("engine", ["auto", "torch"])
@pytest.mark.parametrize("model", ["linear", "blocks", "mlp"])
def test_the_losses_are_means_without_the_penalty(model, engine):
    keys = {"positive": "3", "loss": "logistic"} if model == "linear" else {"block_size": 3}
    problem = load(TaskSpec(name="digits", data="digits", model=model, validation=0.2, **keys))
    job = job_of("sgd", engine=engine, passes=18 if model == "linear" else 2, batch_size=200, l2=0.1)
    (detailed,), (plain,) = run(problem, job), run(problem, dataclasses.replace(job, detailed=False))
    for name in ("test", "validation"):
        split = getattr(problem.data, name)
        scores = compute_scores(problem, split.features, detailed.weights)
        if model == "linear":
            losses = np.logaddexp(0, -split.labels * scores)
        else:
            losses = -log_softmax(scores, axis=1)[np.arange(len(split)), split.labels]
        assert len(detailed.curves[f"{name}_loss"]) == job.passes + 1
        assert detailed.final(f"{name}_loss") == pytest.approx(losses.mean(), rel=1e-5)
    assert plain.validation_loss == detailed.validation_loss == detailed.final("validation_loss")


@pytest.mark.slow
def test_the_penalty_is_tuned_on_the_validation_loss(tmp_path):
    words = ("task=digits1", "task.loss=logistic", "task.l2=null", "search.criterion=validation_loss", "passes=5")
    result = command("tune", *words, "search.trials=16", cwd=tmp_path).result
    losses = [trial["validation_loss"] for trial in result["trials"] if trial["state"] == "complete"]
    assert result["best"]["validation_loss"] == min(losses) < max(losses)
    assert command("tune", *words, "search.trials=16", cwd=tmp_path).result == result
    assert command("replay", f"run={result['best']['run_id']}", cwd=tmp_path).result["exact"]


@pytest.fixture
def regression(tmp_path):
    keys = own_tasks.task("counts", recipe("Net", outputs=1), recipe("MSELoss"))
    (tmp_path / "conf/task").mkdir(parents=True)
    (tmp_path / "conf/task/own.yaml").write_text(json.dumps(keys))
    return "task=own", "passes=2", "optimizer.batch_size=200", "workers=1", "--config-dir", "conf"


@pytest.mark.slow
def test_a_regression_has_a_loss_and_a_model_and_no_accuracy(tmp_path, regression):
    done = command("train", "optimizer=sgd", "optimizer.alpha=0.02", *regression, cwd=tmp_path)
    result, (x, y) = done.result, own_tasks.columns("counts", 1)
    assert (result["test_accuracy"], result["largest_class_share"], result["warning"]) == (None, None, None)
    assert "%" not in done.stdout
    assert f"test loss {result['test_loss']:.6g}" in done.stdout
    model = mlflow.pyfunc.load_model(str(tmp_path / f"mlruns/artifacts/{result['run_id']}/artifacts/model"))
    assert np.square(model.predict(x.numpy())[:, 0] - y.numpy()).mean() == pytest.approx(result["test_loss"], rel=1e-5)
    refused = command("tune", "search.criterion=validation_accuracy", *regression, cwd=tmp_path, expect=2)
    assert "use search.criterion=validation_loss" in refused.stderr


@pytest.mark.slow
def test_hyperparameters_selected_on_the_validation_loss_are_judged_on_the_test_loss(tmp_path, regression):
    words = ("optimizers=[sgd,adagrad]", "search.criterion=validation_loss", "search.trials=4", "seeds=6")
    done = command("compare", *words, *regression, cwd=tmp_path)
    verdict, optimizers = done.result["verdict"], done.result["optimizers"]
    assert verdict["measure"] == "test_loss"
    assert verdict["ranking"] == sorted(optimizers, key=lambda name: np.median(optimizers[name]["test_losses"]))
    assert "Test loss" in done.stdout
    assert "majority" not in done.stdout
    assert query(tmp_path / "mlruns", "SELECT 1 FROM metrics WHERE key = 'test_loss'")
