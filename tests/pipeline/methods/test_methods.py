"""Every method, on every engine that supports it, against its source's algorithm on the same samples."""

import dataclasses
import functools

import numpy as np
import pytest
import torch
from numpy.testing import assert_allclose, assert_array_equal

from pipeline.engines.catalogue import ENGINES
from pipeline.engines.jobs import Job
from pipeline.engines.linear.engine import LinearEngine
from pipeline.engines.trajectories import engine_kind, run
from pipeline.methods.hyperparameters import Hyperparameters
from pipeline.methods.method import Method
from tasks.errors import InputError
from tasks.spec import TaskSpec
from tests.support.problems import METHODS, image_problem, job_of, linear_problem, sparse_problem
from tests.support.transcribing import at_whole_passes, transcribed

PROBLEMS = {
    "linear": linear_problem,
    "blocks": image_problem,
    "mlp": functools.partial(image_problem, shape=(1, 5, 5), model="mlp", width=20),
}
DECAYS = {"weight_decay": 0.1, "decoupled_weight_decay": True}
VARIANTS = {name: (method, None) for name, method in METHODS.items()} | {
    "nadamw": (METHODS["adam"], {"beta1": 0.8, "beta2": 0.95, "eps": 1e-5, "nesterov": True, **DECAYS}),
    "adam, coupled decay": (METHODS["adam"], {"weight_decay": 0.1}),
    "nesterov": (METHODS["momentum"], {"momentum": 0.8, "nesterov": True, **DECAYS}),
    "momentum, coupled decay": (METHODS["momentum"], {"momentum": 0.5, "weight_decay": 0.1}),
    "saga, warm": (Method(gradient="saga", sgd_passes=1.5), None),
    "sarah, warm": (Method(gradient="sarah", sgd_passes=0.5), None),
    "page, warm, adagrad": (Method(gradient="page", step="adagrad", sgd_passes=1), None),
    "saga, adagrad": (Method(gradient="saga", step="adagrad"), None),
    "sgd, cosine, warm-up": (Method(schedule="cosine", warmup=0.25), None),
    "sgd, cosine to a tenth": (Method(schedule="cosine_to_tenth"), None),
    "gd, cosine": (Method(gradient="full", schedule="cosine"), None),
    "adam, linear, warm-up": (Method(step="adam", schedule="linear", warmup=0.1), None),
    "svrg, warm-up": (Method(gradient="variance_reduced", warmup=0.5), None),
    "sarah, linear": (Method(gradient="sarah", schedule="linear"), None),
}


def on_each_engine(variants):
    """Return the parameters (variant, model, engine key) for every engine that supports each variant."""
    return [
        pytest.param(name, model, "auto" if engine.is_compiled else "torch", id=f"{name}-{model}-{engine.name}")
        for name in variants
        for model in PROBLEMS
        for engine in ENGINES
        if engine.supports(TaskSpec(name="any", data="synthetic", model=model), VARIANTS[name][0])
    ]


def assert_follows(problem, job, **overrides):
    """Assert that the job's curve and final weights match the plain transcription of its algorithm."""
    (trajectory,), (f, history) = run(problem, job), transcribed(problem, job, **overrides)
    points = at_whole_passes(history, problem.rows, job.passes)
    objective_rtol, weights_rtol = (1e-10, 1e-10) if problem.spec.is_linear else (2e-6, 1e-4)
    assert_allclose(trajectory.curves["objective"], [f.objective(x) for x in points], rtol=objective_rtol)
    assert np.linalg.norm(trajectory.weights - points[-1]) < weights_rtol * np.linalg.norm(points[-1] - points[0])


def job_for(name, choice, batch_size=5):
    """Return a job of eight passes for the named variant, with `choice` as its `engine` key."""
    method, options = VARIANTS[name]
    hyperparameters = {"alpha": 0.01 if method.step == "adam" else 0.02, "beta": 0.5, "epoch_length": 1}
    hyperparameters |= {"options": options} if options else {}
    return job_of(method, engine=choice, passes=8, batch_size=batch_size, **hyperparameters)


@pytest.mark.parametrize(("name", "model", "choice"), on_each_engine(VARIANTS))
@pytest.mark.parametrize("batch_size", [5, 37])
def test_a_method_follows_its_source(name, model, choice, batch_size):
    problem, job = PROBLEMS[model](), job_for(name, choice, batch_size)
    assert engine_kind(problem, job).is_compiled == (choice == "auto")
    assert_follows(problem, job)


@pytest.mark.parametrize(
    ("name", "model", "choice"), on_each_engine(["sgd", "adam", "svrg_warm", "saga", "sarah", "page"])
)
@pytest.mark.parametrize("sampling", ["shuffle", "fixed"])
def test_a_method_follows_its_source_in_epochs(name, model, choice, sampling):
    job = job_for(name, choice, batch_size=7)
    assert_follows(
        PROBLEMS[model](), dataclasses.replace(job, method=dataclasses.replace(job.method, sampling=sampling))
    )


@pytest.mark.parametrize(("name", "model", "choice"), on_each_engine(["sgd", "svrg2", "adam, linear, warm-up"]))
@pytest.mark.parametrize(("passes", "points"), [(0.5, None), (2.5, None), (3.25, 7)])
def test_a_point_shows_the_work_that_fits_into_it(name, model, choice, passes, points):
    problem, job = PROBLEMS[model](), dataclasses.replace(job_for(name, choice), passes=passes, points=points)
    (trajectory,), (f, history) = run(problem, job), transcribed(problem, job)
    at = np.linspace(0, passes, points + 1) if points else [*range(int(passes) + 1), passes]
    expected = [f.objective([x for spent, x in history if spent <= each * problem.rows][-1]) for each in at]
    assert_allclose(trajectory.curves["objective"], expected, rtol=2e-6)
    assert_allclose(trajectory.curves["passes"], at, atol=1.5 / problem.rows)


@pytest.mark.parametrize("name", ["adam", "svrg2", "sarah"])
@pytest.mark.parametrize("depth", [0, 3])
def test_the_mlp_on_sparse_rows_follows_its_source(name, depth):
    assert_follows(sparse_problem(3, 30, model="mlp", depth=depth, width=9), job_for(name, "auto"))


@pytest.mark.parametrize("model", PROBLEMS)
@pytest.mark.parametrize(
    ("name", "options", "theirs", "arguments"),
    [
        ("adam", {}, torch.optim.Adam, {}),
        ("adam", {"beta1": 0.5, "beta2": 0.9, **DECAYS}, torch.optim.AdamW, {"betas": (0.5, 0.9), "weight_decay": 0.1}),
        ("adam", {"eps": 1e-3, "weight_decay": 0.1}, torch.optim.Adam, None),
        ("momentum", {"momentum": 0.9}, torch.optim.SGD, None),
        ("momentum", {"momentum": 0.9, "nesterov": True, "weight_decay": 0.1}, torch.optim.SGD, None),
    ],
)
def test_adam_and_momentum_are_torchs(model, name, options, theirs, arguments):
    weights = torch.zeros(0, dtype=torch.float64)
    optimizer = theirs([weights], **options if arguments is None else arguments)

    def rule(x, g, eta):
        weights.data, optimizer.param_groups[0]["lr"] = torch.tensor(x), eta
        weights.grad = torch.tensor(g)
        optimizer.step()
        return weights.numpy()

    assert_follows(PROBLEMS[model](), job_of(name, passes=6, alpha=0.005, beta=0.3, options=options), rule=rule)


def test_a_step_rules_own_settings_differ_from_lane_to_lane():
    problem, method = linear_problem(), METHODS["adam"]
    options = [{"beta1": 0.1}, {"beta2": 0.5}, {"nesterov": True}, DECAYS, {}]
    lanes = [Hyperparameters(0.01, 1e-3, 0.5, options=each) for each in options]
    together = [each.curves["objective"] for each in run(problem, Job(method, tuple(lanes), 0, 3))]
    assert_array_equal(together, [run(problem, Job(method, (lane,), 0, 3))[0].curves["objective"] for lane in lanes])
    assert len({curve[-1] for curve in together}) == len(lanes)


def test_page_takes_the_full_gradient_with_its_sources_probability():
    problem, size = linear_problem(), 4
    stages = job_of("page", passes=200_000, batch_size=size, epoch_length=1).plan(problem).stages
    is_full = np.repeat([not stage.batch_size for stage in stages], [stage.steps for stage in stages])
    chance = size / (size + problem.rows)
    assert is_full.mean() == pytest.approx(chance, rel=0.015)
    assert is_full[1:][is_full[:-1]].mean() == pytest.approx(chance, rel=0.06)  # the coin has no memory


def test_a_restart_is_from_an_iterate_of_the_round_before(monkeypatch):
    problem, every, m = linear_problem(1.0, rows=12), 2, 12
    restarts, set_weights, places = [], LinearEngine.set_weights, []

    def spy(engine, weights):
        restarts.extend(weights if len(weights) == 1 else [])  # several are points that are only being measured
        set_weights(engine, weights)

    monkeypatch.setattr(LinearEngine, "set_weights", spy)
    for seed in range(60):
        seen = []

        def next_start(epoch, seen=seen):
            seen += epoch[:-1]
            if len(seen) < every * m or not restarts:
                return epoch[-1]
            places.append(np.linalg.norm(np.array(seen) - restarts.pop(0), axis=1).argmin())
            start, seen[:] = seen[places[-1]], []
            return start

        job = job_of("svrg1", seed=seed, passes=16, alpha=0.3, batch_size=1, epoch_length=1, restart_every=every)
        assert_follows(problem, job, next_start=next_start)
    assert len(places) == 60 * 3
    assert np.bincount(np.array(places) // 6).min() > 25  # of 45 expected in each quarter of a round


@pytest.mark.parametrize("name", ["sarah", "page"])
def test_a_recursive_step_costs_two_gradients_by_the_papers_count_too(name):
    job = job_of(name, passes=9)
    assert dataclasses.replace(job, cost="paper").plan(image_problem()) == job.plan(image_problem())


@pytest.mark.parametrize(
    ("make", "choice", "message"),
    [(image_problem, "auto", "they need task.model=linear"), (linear_problem, "torch", "leave engine=auto")],
)
def test_saga_is_refused_where_no_gradient_is_kept(make, choice, message):
    with pytest.raises(InputError, match=f"no engine runs saga gradients.*{message}"):
        run(make(), job_of("saga", engine=choice))
