"""Regressions, many classes and rare classes, from the command or the API to the logged model."""

import re

import mlflow
import numpy as np
import pandas as pd
import pytest
from sklearn.datasets import load_diabetes, load_iris

from benchmarks.tables import TABLES
from pipeline import api
from pipeline.config.composition import compose, quoted
from pipeline.config.specs import parse_run
from tasks.load import load
from tests.support.commands import command

pytestmark = pytest.mark.slow


def model_of(folder, run_id):
    return mlflow.pyfunc.load_model(str(folder / f"mlruns/artifacts/{run_id}/artifacts/model"))


def test_a_numeric_target_is_tuned_and_predicted_in_its_own_units(tmp_path):
    table = load_diabetes(as_frame=True, scaled=False).frame
    table[:350].to_csv(tmp_path / "train.csv", index=False)
    table[350:].to_csv(tmp_path / "test.csv", index=False)
    done = command("tune", "task=file", "task.train=train.csv", "task.test=test.csv", "search.trials=8", cwd=tmp_path)
    best = done.result["best"]
    errors = model_of(tmp_path, best["run_id"]).predict(table[350:].drop(columns="target")) - table.target[350:]
    assert best["test_rmse"] == pytest.approx(np.sqrt(np.mean(errors**2)))
    assert best["test_rmse"] < 0.7 * table.target[350:].std()
    assert best["test_accuracy"] is None
    assert "Assumed least squares" in done.stderr
    assert f"test RMSE {best['test_rmse']:.6g}" in done.stdout
    assert command("replay", f"run={best['run_id']}", cwd=tmp_path).result["exact"]


def test_the_api_compares_on_three_classes(tmp_path):
    X, y = load_iris(return_X_y=True)
    keys = {"store": tmp_path, "tracking_uri": None, "quiet": True, "search": {"trials": 8}}
    names = np.array(["one", "two", "three"])[y]
    compared = api.compare(X, names, optimizers=["sgd", "svrg2"], tunings=1, seeds=2, **keys)
    assert compared.curves.groupby("optimizer").test_accuracy.last().min() > 0.85
    assert "softmax loss" in compared.report.read_text()
    assert np.mean(api.tune(X, names, **keys).predict(X) == names) > 0.9


def test_a_class_that_is_given_up_is_named_with_advice_that_finds_it(tmp_path):
    random = np.random.default_rng(0)
    signal = random.normal(size=3000)
    labels = np.where(signal + 2 * random.normal(size=3000) > 4, "fraud", "fine")
    pd.DataFrame({"signal": signal, "label": labels}).to_csv(tmp_path / "rare.csv", index=False)
    words = ("task=file", "task.train=rare.csv")
    failed = command("train", *words, cwd=tmp_path).result
    assert failed["test_balanced_accuracy"] == 0.5
    advice = re.search(r"predicts one class.*Add (.*class_weight=balanced), which", failed["warning"])[1]
    advised = command("train", *words, *advice.split(), cwd=tmp_path)
    assert advised.result["warning"] is None
    assert advised.result["test_balanced_accuracy"] > 0.6
    assert re.search(r"balanced accuracy \d\d\.\d\d%, AUC 0\.[78]", advised.stdout)


def test_one_class_of_several_that_is_given_up_is_named(tmp_path):
    X = np.r_[np.zeros((100, 1)), np.ones((110, 1))] + np.random.default_rng(0).normal(size=(210, 1)) / 9
    y, keys = np.repeat(["low", "high", "odd one"], [100, 100, 10]), {"store": tmp_path, "tracking_uri": None}
    keys |= {"quiet": True, "search": {"trials": 8}}
    with pytest.warns(UserWarning, match="no test row of the class 'odd one' right. task.class_weight=balanced"):
        api.tune(X, y, **keys)
    with pytest.warns(UserWarning, match="no test row of the class 'high' right"):
        assert "odd one" in api.tune(X, y, task={"class_weight": {"odd one": 30}}, **keys).predict(X)


@pytest.mark.parametrize("name", TABLES)
def test_each_public_table_is_read_with_no_identifier_among_its_features(data_dir, name):
    words = ["task=file", f"task.train={quoted(str(data_dir / 'tables' / name))}", *TABLES[name].split()]
    data = load(parse_run(compose("train", words)).task).data
    first = data.encoding["columns"][0]["name"]
    assert first not in ("Id", "id", "customerID", "column1") or name in ("sonar.csv", "winequality-red.csv")
    assert len(data.classes) == {"insurance.csv": 0, "Iris_kaggle.csv": 3, "winequality-red.csv": 6}.get(name, 2)
