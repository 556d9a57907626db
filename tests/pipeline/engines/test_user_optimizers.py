"""Users' torch optimizers, each against a plain training loop that counts its own gradients."""

import copy
import dataclasses
import pkgutil

import numpy as np
import pytest
import torch
from numpy.testing import assert_allclose, assert_array_equal
from torch.nn.utils import clip_grad_norm_, parameters_to_vector

from pipeline.engines.sampling import Sampler
from pipeline.engines.trajectories import run
from pipeline.methods.method import Method
from tasks.errors import InputError
from tasks.load import load
from tasks.models.torch_model import TorchModel
from tasks.spec import TaskSpec
from tasks.user_code.random_stream import RandomStream
from tests.support import own_tasks
from tests.support.own_tasks import ROWS, recipe
from tests.support.problems import METHODS, job_of, sparse_problem

OURS, PUBLIC, L2, PASSES, BATCH = "tests.support.own_optimizers", "pytorch_optimizer", 1e-3, 3, 130

# The method's keys, the job's settings, and how the optimizer's own manual says to call it.
OPTIMIZERS = {
    "RMSprop with its alpha": ({"torch_class": "torch.optim.RMSprop"}, {"options": {"alpha": 0.5}}, "fed"),
    "a member of betas": ({"torch_class": "torch.optim.Adam"}, {"options": {"betas.1": 0.8}}, "fed"),
    "clipped": ({"torch_class": "torch.optim.SGD", "clip_norm": 0.3}, {"alpha": 1.0}, "fed"),
    "full batches": ({"torch_class": "torch.optim.Rprop", "gradient": "full"}, {}, "fed"),
    "LBFGS": ({"torch_class": "torch.optim.LBFGS"}, {"options": {"max_iter": 5}}, "closure"),
    "LBFGS on all rows": (
        {"torch_class": "torch.optim.LBFGS", "gradient": "full"},
        {"options": {"max_iter": 2}},
        "closure",
    ),
    "LBFGS that never ends a step": ({"torch_class": "torch.optim.LBFGS", "gradient": "full"}, {}, "closure"),
    "a second gradient now and then": ({"torch_class": f"{OURS}.Occasional"}, {}, "closure"),
    "its own schedule": ({"torch_class": f"{OURS}.Halving"}, {"alpha": 1.0}, "fed"),
    "schedule-free": ({"torch_class": "schedulefree.AdamWScheduleFree"}, {}, "fed"),
    "schedule-free by closure": ({"torch_class": "schedulefree.AdamWScheduleFreeClosure"}, {}, "closure"),
    "SOAP": ({"torch_class": f"{PUBLIC}.SOAP"}, {"options": {"precondition_frequency": 4}}, "fed"),
    "SPlus, which has no point before its first step": ({"torch_class": f"{PUBLIC}.SPlus"}, {}, "fed"),
    "Magma, which copies a gradient that it does not read": ({"torch_factory": f"{OURS}.magma"}, {}, "fed"),
    "a copy that is read after the closure": ({"torch_class": f"{OURS}.Extragradient"}, {}, "both"),
    "Ranger21": ({"torch_class": f"{PUBLIC}.Ranger21"}, {}, "fed"),
    "Prodigy": ({"torch_class": f"{PUBLIC}.Prodigy"}, {"alpha": 0.0, "options": {"d0": 1e-2}}, "fed"),
    "Sophia": (
        {"torch_class": f"{PUBLIC}.SophiaH", "create_graph": True},
        {"options": {"update_period": 4}},
        "hessian",
    ),
    "SAM": ({"torch_factory": f"{OURS}.sam"}, {"options": {"momentum": 0.5}}, "both"),
    "parameter groups": ({"torch_factory": f"{OURS}.groups"}, {}, "fed"),
    "Muon beside another": ({"torch_factory": f"{OURS}.muon_and_adam"}, {}, "fed"),
}


@pytest.fixture(scope="module")
def problem():
    return load(TaskSpec(**own_tasks.task("three", recipe("Net", outputs=3))))


def job_for(keys, **settings):
    """Return a job for the torch optimizer that `keys` describe."""
    return job_of(Method(step="torch", **keys), passes=PASSES, **{"l2": L2, "batch_size": BATCH} | settings)


def plain_loop(job, style, sampler):
    """Return the evaluated model after each step, with the gradient evaluations that it has taken."""
    method, (settings,), (x, y) = job.method, job.lanes, own_tasks.columns("three", 0)
    model = own_tasks.Net(3)
    options = {"betas": (0.9, 0.8)} if "betas.1" in settings.options else dict(settings.options)
    options |= {"lr": settings.alpha} if settings.alpha else {}
    options |= {"num_iterations": PASSES * ROWS // BATCH} if "Ranger21" in method.torch_source else {}
    made = pkgutil.resolve_name(method.torch_source)(model if method.torch_factory else model.parameters(), **options)
    optimizers, used, steps = made if isinstance(made, list) else [made], 0, 0
    with_modes = [each for each in optimizers if hasattr(each, "eval")]
    history = [(0, copy.deepcopy(model))]

    def closure():
        nonlocal used
        used += len(rows)
        model.zero_grad()
        with torch.enable_grad():
            loss = objective(model, x[rows], y[rows])
            loss.backward(create_graph=style == "hessian")
        if method.clip_norm:
            clip_grad_norm_(model.parameters(), method.clip_norm)
        return loss.detach()

    while used <= PASSES * ROWS:
        rows = np.arange(ROWS) if method.gradient == "full" else sampler.draw(1, BATCH)[0]
        for each in with_modes:
            each.train()
        if style != "closure":
            closure()
        for each in optimizers:
            each.step(closure) if style in ("closure", "both") else each.step()
        used += len(rows) * (style == "hessian" and steps % options["update_period"] == 0)
        steps += 1
        for each in with_modes:
            each.eval()
        model.zero_grad()
        history.append((used, copy.deepcopy(model)))
    return history


def objective(model, x, y):
    """Return the model's cross-entropy plus the L2 penalty."""
    return (
        torch.nn.functional.cross_entropy(model(x), y)
        + L2 / 2 * parameters_to_vector(model.parameters()).square().sum()
    )


@pytest.mark.filterwarnings("ignore:Using backward")
@pytest.mark.parametrize("name", OPTIMIZERS)
def test_each_pass_shows_the_work_that_a_plain_loop_can_pay_for(problem, name):
    keys, settings, style = OPTIMIZERS[name]
    job = job_for(keys, **settings)
    (trajectory,) = run(problem, job)
    with RandomStream(job.seed).active():
        history = plain_loop(job, style, Sampler(problem, "uniform", job.streams.samples))
    models = [[model for used, model in history if used <= passes * ROWS][-1] for passes in range(PASSES + 1)]
    expected = [objective(model, *own_tasks.columns("three", 0)).item() for model in models]
    assert_allclose(trajectory.curves["objective"], expected, rtol=1e-4)
    assert_allclose(trajectory.weights, parameters_to_vector(models[-1].parameters()).detach(), atol=2e-3)
    assert (len(set(expected)) == 1) == ("never" in name)


def test_measuring_a_schedule_free_optimizer_changes_none_of_its_steps(problem):
    job = job_for({"torch_class": "schedulefree.SGDScheduleFree"}, alpha=0.5)
    (often,), (once,) = run(problem, job), run(problem, dataclasses.replace(job, marks=(0, PASSES * ROWS)))
    assert_array_equal(often.weights, once.weights)


def test_batch_norm_has_the_statistics_of_the_point_that_is_measured():
    problem = load(TaskSpec(**own_tasks.task("three", recipe("normalised"))))
    job = job_for({"torch_class": "schedulefree.SGDScheduleFree"}, alpha=1.0, batch_size=50)
    (often,), (once,) = run(problem, job), run(problem, dataclasses.replace(job, points=1))
    assert_array_equal(often.weights, once.weights)
    model = TorchModel.for_problem(problem, 0, torch.device("cpu"))
    model.set_weights(often.weights)
    first, norm, *_ = model.module
    inputs = first(own_tasks.columns("three", 0)[0]).detach()
    assert_allclose(norm.running_mean, inputs.mean(0), atol=0.03)
    assert_allclose(norm.running_var, inputs.var(0), rtol=0.05)


def test_the_number_of_steps_goes_to_the_argument_that_is_named(problem):
    keys = {"torch_class": f"{OURS}.Averaged", "steps_argument": "alpha"}  # which multiplies its step
    (given,), (written,) = (
        run(problem, job)
        for job in (
            job_for(keys, alpha=1e-3),
            job_for({"torch_class": f"{OURS}.Averaged"}, alpha=1e-3, options={"alpha": PASSES * ROWS // BATCH}),
        )
    )
    assert_array_equal(given.weights, written.weights)


@pytest.mark.parametrize("name", ["sgd", "adam", "gd", "svrg2", "sarah"])
def test_built_in_methods_are_clipped_too(name):
    method = dataclasses.replace(METHODS[name], clip_norm=1e-3)
    (free,), (clipped,) = (run(sparse_problem(), job_of(each, alpha=1.0)) for each in (name, method))
    if name == "adam":  # its steps do not depend on the gradients' scale, only on their proportions
        assert not np.allclose(free.weights, clipped.weights, rtol=1e-3)
    else:
        assert 0 < np.linalg.norm(clipped.weights) <= 12 * 1e-3 < np.linalg.norm(free.weights)


def test_sparse_adam_names_its_advice_and_runs_with_it():
    tokens = load(TaskSpec(**own_tasks.task("tokens", recipe("tagger", sparse=True), recipe("token_loss"))))
    with pytest.raises(InputError, match=r"set task\.l2=0"):
        run(tokens, job_for({"torch_class": "torch.optim.SparseAdam"}))
    (trajectory,) = run(tokens, job_for({"torch_class": "torch.optim.SparseAdam"}, l2=0.0, alpha=0.3))
    assert trajectory.final() < trajectory.curves["objective"][0] / 5


@pytest.mark.parametrize(
    ("keys", "settings", "message"),
    [
        ({"torch_class": f"{OURS}.Halving"}, {"beta": 0.5}, "sets its own step"),
        ({"torch_class": f"{OURS}.Halving", "schedule": "cosine"}, {}, "sets its own step"),
        ({"torch_class": f"{PUBLIC}.SophiaH"}, {}, "create_graph=true"),
        ({"torch_class": f"{OURS}.sam"}, {}, "write torch_factory"),
        ({"torch_factory": "torch.optim.SGD"}, {}, "a function that takes the model"),
        ({"torch_factory": f"{OURS}.of_another_model"}, {}, "none of the model's parameters"),
        ({"torch_class": "torch.optim.Adam"}, {"options": {"betas.2": 0.5}}, "has 2 members in `betas`"),
        ({"torch_factory": f"{OURS}.sam"}, {"options": {"betas.0": 0.5}}, "give the whole tuple"),
    ],
)
def test_what_cannot_be_measured_is_refused_with_the_cause(problem, keys, settings, message):
    with pytest.raises(InputError, match=message):
        run(problem, job_for(keys, **settings))
