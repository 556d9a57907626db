"""Other people's tables: our tuned model against scikit-learn's, with λ chosen on the same validation rows."""

import tempfile

import numpy as np
from sklearn.linear_model import LogisticRegression, Ridge
from sklearn.metrics import log_loss, mean_squared_error

from benchmarks.harness import Bench, Table
from pipeline.config.composition import compose, quoted
from pipeline.config.specs import parse_study
from pipeline.workflows.session import Session, SessionOptions
from pipeline.workflows.tuning import tune
from tasks.problem import Problem

# The keys that each needs. spambase's header is the numbers 1 to 58, which could be a row.
TABLES = {
    "Caravan.csv": "",
    "Heart.csv": "",
    "Default.xlsx": "task.label=default",
    "credit.csv": "task.label=default",
    "mushrooms.csv": "task.label=type",
    "insurance.csv": "",
    "breast-cancer-wisconsin.data": "",
    "sonar.csv": "",
    "winequality-red.csv": "",
    "telco.csv": "",
    "wdbc_data.csv": "task.label=diagnosis",
    "german.data": "",
    "spambase.data": "task.header=1",
    "Iris_kaggle.csv": "",
}
_SPLITS = 5
_SEARCH = "task.loss=logistic task.l2=null search.criterion=validation_loss search.finalists=0"


def _theirs(problem: Problem) -> float:
    """The test accuracy in percent, or the test RMSE. It gets our features, and fits an intercept of its own."""
    data, fits = problem.data, []
    assert data.validation and data.test
    (X, y), (X_aside, y_aside), (X_test, y_test) = (
        (split.features[:, :-1].toarray(), split.labels) for split in (data.train, data.validation, data.test)
    )
    for l2 in np.geomspace(1e-7, 1e-1, 13):
        if data.classes:
            model = LogisticRegression(C=1 / (l2 * len(y)), solver="newton-cholesky").fit(X, y)
            loss = log_loss(y_aside, model.predict_proba(X_aside), labels=model.classes_)
            fits.append((loss, 100 * model.score(X_test, y_test)))
        else:
            model = Ridge(l2 * len(y)).fit(X, y)
            error = mean_squared_error(y_test, model.predict(X_test)) ** 0.5 * data.encoding["target"]["divisor"]
            fits.append((mean_squared_error(y_aside, model.predict(X_aside)), error))
    return min(fits, key=lambda fit: fit[0])[1]


def _both(session: Session, words: list[str]) -> tuple[float, float]:
    spec = parse_study(compose("tune", words))
    problem = session.load(spec.run.task)
    best = tune(session, problem, spec).study.best
    assert best
    ours = best.trajectory.final("test_rmse") or 100 * (best.trajectory.final("test_accuracy") or 0)
    return ours, _theirs(problem)


def measure(bench: Bench) -> Table:
    table = []
    with tempfile.TemporaryDirectory() as store, Session(SessionOptions(store=store)) as session:
        for name, keys in TABLES.items():
            words = [
                "task=file",
                f"task.train={quoted(str(bench.data_dir / 'tables' / name))}",
                *f"{keys} {_SEARCH}".split(),
            ]
            ours, theirs = np.transpose([_both(session, [*words, f"task.seed={seed}"]) for seed in range(_SPLITS)])
            figures = {
                "ours": ours.mean(),
                "scikit-learn": theirs.mean(),
                "its spread over the splits": theirs.std(ddof=1),
            }
            table.append({"table": name} | {heading: f"{value:.2f}" for heading, value in figures.items()})
    return table
