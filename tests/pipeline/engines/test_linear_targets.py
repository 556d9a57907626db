"""Softmax regression, least squares, Huber's loss and class weights, with every method, against the oracle."""

import dataclasses

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import sparse
from sklearn import metrics
from sklearn.linear_model import LogisticRegression, Ridge

from pipeline.engines.trajectories import run
from pipeline.methods.method import Method
from pipeline.tracking.models import describe_predictor
from tasks.load import from_arrays
from tasks.predictor import Predictor
from tasks.spec import TaskSpec
from tests.support.problems import METHODS, job_of
from tests.support.transcribing import at_whole_passes, transcribed

RANDOM = np.random.default_rng(0)
X = RANDOM.normal(size=(160, 6)) * (RANDOM.random((160, 6)) < 0.6)
AMOUNTS = 1000 + 50 * (X[:, 0] + X[:, 1] / 2 + RANDOM.normal(size=160) / 2)
TASKS = {
    "3 classes": (np.digitize(AMOUNTS, [950, 1010]), {}),
    "11 classes": (AMOUNTS.argsort().argsort() % 11, {}),
    "least squares": (AMOUNTS, {}),
    "huber": (AMOUNTS, {"loss": "huber", "smoothing": 0.4}),
    "weighted": (AMOUNTS > 1040, {"loss": "logistic", "class_weight": "balanced", "intercept": True}),
    "weighted classes": (np.digitize(AMOUNTS, [950, 1010]), {"class_weight": {0: 5.0}}),
}
ALL = METHODS | {"by smoothness": Method(gradient="variance_reduced", sampling="smoothness")}
ON_AUTOGRAD = ("sgd", "svrg2")


def problem_for(name, **keys):
    """Return the task of this name in TASKS, with `keys` overriding its spec."""
    labels, task_keys = TASKS[name]
    return from_arrays(
        TaskSpec(name="own", data="arrays", **task_keys | keys), X[:60], labels[:60], X[60:], labels[60:]
    )


def cases():
    """Return the (task, method, engine) triples to test.

    Each pair of a loss and a method must be compiled, so every method gets softmax, and the other tasks get only a few.
    """
    few = ("adagrad", "svrg2")
    pairs = [(name, method) for name in TASKS for method in (ALL if name == "3 classes" else few)]
    pairs.append(("weighted", "by smoothness"))
    return [*((*pair, "auto") for pair in pairs), *((name, each, "torch") for name in TASKS for each in ON_AUTOGRAD)]


@pytest.mark.slow
@pytest.mark.parametrize(("name", "method", "engine"), cases())
def test_a_method_follows_its_source(name, method, engine):
    problem, job = problem_for(name), job_of(ALL[method], engine=engine, passes=6, batch_size=4, alpha=0.05, beta=0.3)
    (trajectory,), (f, history) = run(problem, job), transcribed(problem, job)
    points = at_whole_passes(history, problem.rows, job.passes)
    assert_allclose(trajectory.curves["objective"], [f.objective(x) for x in points], rtol=1e-10)
    assert_allclose(trajectory.weights, points[-1], atol=1e-10)
    assert trajectory.final("grad_norm_sq") == pytest.approx(np.square(f.gradient(points[-1])).sum(), rel=1e-8)


def solved(problem):
    """Solve the problem with L-BFGS, and return the trajectory and the predictions for the test rows."""
    (trajectory,) = run(problem, job_of(Method(solver="lbfgs"), passes=200, l2=0.01))
    return trajectory, Predictor(describe_predictor(problem), trajectory.weights).predict(X[60:])


@pytest.mark.parametrize(
    ("name", "weights"), [("3 classes", None), ("weighted", "balanced"), ("weighted classes", {0: 5})]
)
def test_a_classifier_and_its_metrics_match_scikit_learn(name, weights):
    problem, labels = problem_for(name), TASKS[name][0]
    trajectory, predicted = solved(problem)
    total = 60 + 4 * np.sum(labels[:60] == 0) if weights == {0: 5} else 60
    peer = LogisticRegression(C=100 / total, fit_intercept=False, class_weight=weights, tol=1e-10, max_iter=1000)
    test, truth = problem.data.test, labels[60:]
    peer.fit(problem.data.train.features, labels[:60])
    assert_allclose(trajectory.weights, peer.coef_.T.ravel(), atol=1e-4)
    assert (predicted.astype(str) == peer.predict(test.features).astype(str)).all()
    assert trajectory.final("test_accuracy") == pytest.approx(peer.score(test.features, truth))
    expected = metrics.log_loss(truth, peer.predict_proba(test.features), sample_weight=test.weights)
    assert trajectory.final("test_loss") == pytest.approx(expected, rel=1e-4)
    balanced = metrics.balanced_accuracy_score(truth, peer.predict(test.features))
    assert trajectory.final("test_balanced_accuracy") == pytest.approx(balanced)
    if name == "weighted":
        auc = metrics.roc_auc_score(truth, peer.decision_function(test.features))
        assert trajectory.final("test_auc") == pytest.approx(auc)


def test_least_squares_is_ridge_regression_and_predicts_in_the_targets_units():
    problem = problem_for("least squares")
    trajectory, predicted = solved(problem)
    mean, data = AMOUNTS[:60].mean(), problem.data
    peer = Ridge(0.01 * 60, fit_intercept=False).fit(data.train.features.toarray(), AMOUNTS[:60] - mean)
    assert_allclose(predicted, peer.predict(data.test.features.toarray()) + mean, rtol=1e-6)
    assert trajectory.final("test_rmse") == pytest.approx(metrics.root_mean_squared_error(AMOUNTS[60:], predicted))
    assert trajectory.final("test_loss") == pytest.approx((trajectory.final("test_rmse") / AMOUNTS[:60].std()) ** 2 / 2)
    assert trajectory.final("test_accuracy") is None


def test_a_regressions_trials_share_lanes_and_a_softmaxs_do_not_mix():
    for name in ("least squares", "3 classes"):
        problem, job = problem_for(name), job_of("sgd", detailed=False)
        lanes = tuple(dataclasses.replace(job.lanes[0], alpha=alpha) for alpha in (0.01, 0.1))
        alone = [run(problem, dataclasses.replace(job, lanes=(lane,)))[0].final() for lane in lanes]
        assert [each.final() for each in run(problem, dataclasses.replace(job, lanes=lanes))] == alone


def test_class_weights_reach_a_net():
    labels = TASKS["3 classes"][0]
    spec = TaskSpec(name="own", data="arrays", model="mlp", depth=0, class_weight="balanced", holdout=0)
    problem = from_arrays(spec, sparse.csr_array(X), labels)
    (trajectory,) = run(problem, job_of("sgd", l2=0.0))
    matrix, bias = np.split(trajectory.weights.reshape(7, 3), [6])
    chances = np.exp(X @ matrix + bias)
    expected = metrics.log_loss(
        labels, chances / chances.sum(1, keepdims=True), sample_weight=1 / np.bincount(labels)[labels]
    )
    assert trajectory.final() == pytest.approx(expected, rel=1e-5)
