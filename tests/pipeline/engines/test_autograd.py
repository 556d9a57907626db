"""Tests of linear tasks, the MLP and users' code on the autograd engine."""

from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import torch
from numpy.testing import assert_allclose, assert_array_equal
from scipy.optimize import minimize
from scipy.special import log_softmax

from pipeline.engines.trajectories import run
from pipeline.methods.method import Method
from tasks.errors import InputError
from tasks.models.prediction import compute_scores
from tests.support import oracle
from tests.support.problems import image_problem, job_of, sparse_problem
from tests.support.transcribing import transcribed

NOISY = {"_target_": "tests.support.own_code.Noisy"}


def with_class(path):
    """Return a method that steps with the torch optimizer class at this dotted path."""
    return Method(step="torch", torch_class=path)


@pytest.mark.parametrize("loss", ["sigmoid", "logistic", "squared", "hinge"])
@pytest.mark.parametrize("sampling", ["uniform", "smoothness"])
@pytest.mark.parametrize("estimator", ["minibatch", "variance_reduced"])
def test_linear_steps_match_the_oracle(loss, sampling, estimator):
    problem = sparse_problem(loss=loss, smoothing=0.5)
    job = job_of(Method(gradient=estimator, sampling=sampling), engine="torch", alpha=1, beta=0.3, batch_size=3)
    (trajectory,), (linear, history), train = run(problem, job), transcribed(problem, job), problem.data.train
    x = history[-1][1]
    assert_allclose(trajectory.weights, x, rtol=1e-11, atol=1e-14)
    assert trajectory.final() == pytest.approx(linear.objective(x), rel=1e-12)
    assert trajectory.final("grad_norm_sq") == pytest.approx(np.square(linear.gradient(x)).sum(), rel=1e-10)
    assert trajectory.final("test_loss") == pytest.approx(linear.objective(x) - 1e-3 / 2 * x @ x, rel=1e-12)
    assert trajectory.final("test_accuracy") == np.mean(np.where(train.features @ x > 0, 1, -1) == train.labels)


def test_an_optimizer_that_needs_a_closure_sees_the_penalty():
    problem = sparse_problem(loss="logistic")
    linear = oracle.Linear(problem.data.train.features.toarray(), problem.data.train.labels, "logistic", 0.1)
    method = Method(gradient="full", step="torch", torch_class="torch.optim.LBFGS")
    (trajectory,) = run(problem, job_of(method, passes=30, alpha=1, l2=0.1, options={"line_search_fn": "strong_wolfe"}))
    assert trajectory.final() == pytest.approx(minimize(linear.objective, np.zeros(12)).fun, abs=1e-7)


@pytest.mark.parametrize(("style", "gradients"), [("ignores", 1), ("calls", 1), ("clears", 1), ("probes", 3)])
def test_a_users_optimizer_may_treat_the_closure_in_any_way_and_pays_for_what_it_takes(style, gradients):
    own = job_of(with_class("tests.support.own_code.Descent"), passes=3 * gradients, options={"style": style})
    (expected,), (got,) = (run(sparse_problem(), job) for job in (job_of("sgd"), own))
    assert_allclose(got.weights, expected.weights, rtol=1e-10)
    assert_allclose(got.curves["objective"][::gradients], expected.curves["objective"], rtol=1e-10)


@pytest.mark.parametrize("dense", [True, False])
def test_the_mlp_has_its_depth_and_width_and_predicts_what_it_was_trained_to(dense):
    task = {"model": "mlp", "depth": 3, "width": 7}
    problem = image_problem(classes=3, **task) if dense else sparse_problem(3, columns=144, **task)
    (trajectory,) = run(problem, job_of("svrg3", engine="torch", passes=6, l2=0.0, alpha=0.1))
    assert len(trajectory.weights) == 145 * 7 + 2 * 8 * 7 + 8 * 3
    train = problem.data.train
    scores = compute_scores(problem, train.features, trajectory.weights)
    loss = -log_softmax(scores, axis=1)[np.arange(len(train)), train.labels].mean()
    assert trajectory.final() == pytest.approx(loss, rel=1e-5)
    assert trajectory.final() < trajectory.curves["objective"][0]


def test_flat_weights_carry_batch_norm_statistics_and_frozen_layers():
    problem = image_problem(model="custom", module=NOISY)
    (trajectory,) = run(problem, job_of("svrg2", passes=4, l2=0.0, seed=5))
    scores = compute_scores(problem, problem.data.train.features, trajectory.weights)
    loss = -log_softmax(scores, axis=1)[np.arange(90), problem.data.train.labels].mean()
    assert trajectory.final() == pytest.approx(loss, rel=1e-6)


def test_a_random_module_does_not_depend_on_other_threads_or_on_measuring():
    problem = image_problem(model="custom", module=NOISY)
    alone = [run(problem, job_of("svrg3", seed=seed, passes=6))[0].curves["objective"] for seed in range(3)]
    assert alone[0][0] != alone[1][0]
    outside = torch.get_rng_state()
    with ThreadPoolExecutor(3) as pool:
        jobs = [job_of("svrg3", seed=seed, passes=6, detailed=False) for seed in range(3)]
        for expected, (got,) in zip(alone, pool.map(run, [problem] * 3, jobs), strict=True):
            assert_array_equal(got.curves["objective"], expected)
    assert torch.equal(outside, torch.get_rng_state())


@pytest.mark.parametrize(
    ("job", "message"),
    [
        (job_of("sgd", engine="torch", device="abacus"), "device=abacus"),
        (job_of("sgd", engine="torch", device="cuda:99"), "device=cuda:99"),
        (job_of(with_class("torch.optim.Adams")), "Cannot import torch.optim.Adams"),
        (job_of(with_class("torch.nn.Linear")), "must name a torch.optim.Optimizer"),
        (job_of(with_class("torch.optim.Adam"), options={"speed": 1}), "speed"),
        (job_of(with_class("torch.optim.SparseAdam")), "Training failed"),
    ],
)
def test_a_bad_device_or_optimizer_is_named(job, message):
    with pytest.raises(InputError, match=message):
        run(image_problem(model="mlp"), job)


@pytest.mark.parametrize(
    ("module", "message"),
    [
        (NOISY | {"inputs": 5}, "does not fit the data"),
        (NOISY | {"outputs": 9}, "does not fit the data"),
        (NOISY | {"outputs": 1}, "one output for each class"),
        (NOISY | {"colour": 1}, "colour"),
        ({"_target_": "nowhere.Net"}, "Cannot import nowhere.Net"),
        ({"_target_": "torch.nn.ReLU"}, "no parameter"),
        ({"_target_": "builtins.dict"}, "name a torch.nn.Module"),
    ],
)
def test_a_bad_module_is_named(module, message):
    with pytest.raises(InputError, match=message):
        run(image_problem(model="custom", module=module), job_of("sgd"))
