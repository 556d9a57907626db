"""The Python API on arrays and DataFrames."""

import numpy as np
import pytest
from scipy import sparse
from sklearn import datasets

from pipeline import api
from tests.support.commands import python, query

SMALL = {"passes": 6, "search": {"trials": 16}, "quiet": True}


@pytest.fixture(autouse=True)
def in_own_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.delenv("MLFLOW_TRACKING_URI", raising=False)


def test_tune_returns_curves_and_a_predictor_for_a_dataframe(tmp_path):
    X, y = datasets.load_breast_cancer(return_X_y=True, as_frame=True)
    y = y.map({0: "malignant", 1: "benign"})
    task = {"name": "${cells}", "loss": "logistic", "l2": np.float64(1e-3)}
    result = api.tune(X, y, optimizer="sgd", pins={"batch_size": 4}, task=task, **SMALL)

    assert len(result.trials) == 16
    assert set(result.trials.batch_size) == {4}
    assert result.objective == result.trials.objective.min()
    winner = result.curves.dropna()
    assert list(winner.passes) == list(range(7))
    assert winner.objective.iloc[0] == pytest.approx(np.log(2))
    assert winner.objective.iloc[-1] == result.objective
    assert (result.predict(X) == y).mean() > 0.95
    assert ("${cells}",) in query(tmp_path / "mlruns", "SELECT name FROM experiments")


@pytest.mark.slow
def test_compare_returns_the_fresh_seeds_curves_and_a_report(tmp_path):
    X, y = datasets.make_classification(300, random_state=0)
    rows = sparse.csr_matrix(X)
    options = {"seeds": 7, "store": tmp_path / "a b", "per_optimizer": {"gd": {"alpha": 1e-4}}} | SMALL
    result = api.compare(rows[:200], y[:200], rows[200:], y[200:], optimizers=["gd", "svrg2"], **options)
    assert result.best == "svrg2"
    assert result.params["gd"]["alpha"] == 1e-4
    assert result.curves.groupby("optimizer").seed.nunique()["svrg2"] == 7
    assert {"passes", "objective", "grad_norm_sq", "test_accuracy", "seconds"} <= set(result.curves)
    assert result.report.is_relative_to(tmp_path / "a b")
    assert result.report.exists()


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ({"pases": 3}, "unknown key pases"),
        ({"passes": -1}, "passes=-1"),
        ({"task": "web"}, "give one of them"),
    ],
)
def test_bad_arguments_are_value_errors(arguments, cause):
    with pytest.raises(ValueError, match=cause):
        api.tune(np.eye(10), [0, 1] * 5, **arguments)


@pytest.mark.slow
def test_mlflow_stays_quiet_though_the_filters_of_its_import_were_undone(tmp_path):
    script = """
import warnings
import numpy as np
from pipeline import api
with warnings.catch_warnings():
    import pipeline.tracking.model_format
X = np.random.default_rng(0).normal(size=(100, 3))
api.tune(X, X[:, 0] > 0, task={"loss": "logistic"}, search={"trials": 8}, quiet=True)
"""
    assert python("-c", script, cwd=tmp_path).stderr == ""
