import pickle
import warnings

import numpy as np
import pandas as pd
import pytest
from scipy import optimize, sparse
from sklearn import datasets
from sklearn.exceptions import ConvergenceWarning
from sklearn.linear_model import LogisticRegression
from sklearn.metrics import roc_auc_score
from sklearn.model_selection import cross_val_score, train_test_split
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.utils.estimator_checks import parametrize_with_checks

from pipeline import SVRGClassifier
from tests.support import oracle

pytestmark = pytest.mark.filterwarnings("ignore::sklearn.exceptions.ConvergenceWarning", "ignore:the fit has all but")


@pytest.mark.slow
@parametrize_with_checks([SVRGClassifier(), SVRGClassifier("logistic", scale=False)])
def test_scikit_learns_checks(estimator, check):
    check(estimator)


@pytest.mark.parametrize("loss", ["logistic", "squared", "hinge"])
def test_it_finds_the_minimum_that_lbfgs_finds(loss):
    X, y = datasets.make_classification(500, 12, flip_y=0.1, random_state=0)
    f = oracle.Linear(X, 2.0 * y - 1, loss, 1e-3)
    expected = optimize.minimize(f.objective, np.zeros(12), jac=f.gradient, method="L-BFGS-B", tol=1e-14)
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        model = SVRGClassifier(loss, l2=1e-3, fit_intercept=False, scale=False, tol=1e-7).fit(X, y)
    assert f.objective(model.coef_[0]) == pytest.approx(expected.fun, abs=1e-10)
    assert model.intercept_ == 0


@pytest.mark.slow
@pytest.mark.parametrize("name", ["breast_cancer", "wine", "iris", "digits"])
def test_untuned_on_raw_features_it_is_about_as_good_as_scaled_logistic_regression(name):
    X, y = getattr(datasets, f"load_{name}")(return_X_y=True)
    theirs = cross_val_score(make_pipeline(StandardScaler(), LogisticRegression(max_iter=1000)), X, y, cv=3)
    assert cross_val_score(SVRGClassifier(), X, y, cv=3).mean() > theirs.mean() - 0.04


def test_dense_and_sparse_rows_give_one_model_and_stay_unchanged():
    X, y = datasets.load_digits(return_X_y=True)
    labels = np.where(y == 1, "one", "other")
    stored = sparse.csr_matrix(X)
    dense, other = (SVRGClassifier(max_iter=5).fit(rows, labels) for rows in (X, stored))
    np.testing.assert_array_equal(dense.coef_, other.coef_)
    np.testing.assert_array_equal(stored.toarray(), datasets.load_digits().data)
    np.testing.assert_array_equal(pickle.loads(pickle.dumps(dense)).predict(X), other.predict(stored))


def test_the_units_of_the_features_do_not_matter():
    X, y = datasets.load_breast_cancer(return_X_y=True)
    moved = X * 10.0 ** np.linspace(-100, 100, X.shape[1])
    ours, theirs = (SVRGClassifier("logistic").fit(rows, y).decision_function(rows) for rows in (X, moved))
    np.testing.assert_allclose(ours, theirs, atol=1e-6)


def test_a_rare_class_is_not_given_up():
    X, y = datasets.make_classification(4000, 10, weights=[0.98], class_sep=3, flip_y=0, random_state=1)
    assert (SVRGClassifier().fit(X, y).predict(X[y == 1]) == 1).mean() > 0.8


def test_it_warns_when_the_epochs_run_out():
    X, y = datasets.load_breast_cancer(return_X_y=True)
    with pytest.warns(ConvergenceWarning, match="after 1 epochs"):
        assert SVRGClassifier(max_iter=1, tol=1e-12).fit(X, y).n_iter_ == 1


@pytest.mark.parametrize("class_weight", ["balanced", {1: 4.0}])
def test_weights_give_the_fit_of_logistic_regression(class_weight):
    X, y = datasets.make_classification(400, 6, weights=[0.85], random_state=0)
    counts = np.random.default_rng(0).integers(0, 4, 400)
    rows, labels = X.repeat(counts, axis=0), y.repeat(counts)
    total = len(labels) + (0 if class_weight == "balanced" else 3 * labels.sum())
    peer = LogisticRegression(C=1e3 / total, fit_intercept=False, class_weight=class_weight, tol=1e-10).fit(
        rows, labels
    )
    ours = SVRGClassifier("logistic", l2=1e-3, fit_intercept=False, scale=False, tol=1e-8, class_weight=class_weight)
    np.testing.assert_allclose(ours.fit(X, y, counts).predict_log_proba(X), peer.predict_log_proba(X), atol=1e-4)


def test_log_chances_are_there_only_with_chances_and_stay_finite():
    X, y = datasets.load_iris(return_X_y=True)
    model = SVRGClassifier("logistic").fit(X, y)
    np.testing.assert_allclose(np.exp(model.predict_log_proba(X)), model.predict_proba(X))
    assert np.isfinite(model.predict_log_proba(1e6 * X)).all()
    assert not hasattr(SVRGClassifier(), "predict_log_proba")


def test_on_caravan_it_warns_of_the_class_that_it_gave_up_and_the_advice_works(data_dir):
    table = pd.read_csv(data_dir / "tables/Caravan.csv", index_col=0)
    X, X_test, y, y_test = train_test_split(table.drop(columns="Purchase"), table.Purchase, random_state=0)
    with pytest.warns(UserWarning, match="given up the class 'Yes'.*class_weight="):
        SVRGClassifier().fit(X, y)
    advised = SVRGClassifier("logistic", class_weight="balanced").fit(X, y)
    assert roc_auc_score(y_test, advised.decision_function(X_test)) > 0.68
