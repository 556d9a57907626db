"""Tests of how a user's loop's reports become a trajectory, and of the optimizers that the loop is given."""

import dataclasses
import io
import math

import numpy as np
import pytest
import torch
from numpy.testing import assert_allclose, assert_array_equal

from pipeline.config.composition import compose, merged
from pipeline.config.specs import SearchSpec, parse_run
from pipeline.engines.loops.attempt import Attempt
from pipeline.engines.loops.reports import Reports
from pipeline.engines.loops.running import Run
from pipeline.engines.trajectories import run
from pipeline.search.space import space_for
from tasks.errors import InputError
from tasks.load import load
from tests.support import algorithms

HOME = "tests.support.own_loops"


def job_on(loop, *overrides, optimizer=None):
    """Return the problem and the job for a loop's target config and these command-line overrides."""
    config = compose("train", ["optimizer=sgd", *overrides])
    spec = parse_run(merged(config, {"task": {"loop": loop}, "optimizer": optimizer or {}}))
    problem = load(spec.task)
    return problem, spec.job([space_for(problem, spec, SearchSpec()).complete({})])


def reported(*reports, **changes):
    """Run a loop that makes these (step, metrics) reports, with `changes` to its job, and return its trajectory."""
    problem, job = job_on({"_target_": f"{HOME}.reporting", "reports": list(map(list, reports))})
    return run(problem, dataclasses.replace(job, **changes))[0]


def optimizer_for(model, *words, steps=10, **keys):
    """Return what `run.make_optimizer` gives a loop for this model."""
    job = job_on(f"{HOME}.descend", *words, **keys)[1]
    return Run(job, Reports(job), Attempt(job)).make_optimizer(model, steps=steps)


def test_metrics_may_come_at_different_steps():
    trajectory = reported(
        (10, {"objective": 3}), (20, {"objective": 2}), (20, {"test_loss": 5, "steps": 1}), (35, {"x": 1})
    )
    assert_array_equal(trajectory.curves["steps"], [10, 20, 35])
    assert (trajectory.final(), trajectory.final("test_loss"), trajectory.final("reported_steps")) == (2, 5, 1)
    assert_array_equal(trajectory.values_at("objective", np.array([0, 10, 19, 99])), [np.nan, 3, 3, 2])
    again = type(trajectory).from_json(trajectory.as_json())
    assert all(np.array_equal(again.curves[name], curve, equal_nan=True) for name, curve in trajectory.curves.items())


@pytest.mark.parametrize(
    ("second", "state"),
    [
        ({"objective": math.nan}, "diverged"),
        ({"objective": 1e7}, "diverged"),
        ({"validation_loss": math.inf}, "diverged"),
        ({"test_loss": math.nan, "other": math.inf}, "complete"),
    ],
)
def test_only_what_it_may_be_tuned_on_makes_a_run_diverge(second, state):
    trajectory = reported((1, {"objective": 1}), (2, second), (3, {"objective": 0.5}))
    assert (trajectory.state, len(trajectory.curves["steps"])) == (state, 3 if state == "complete" else 1)


def test_a_pruned_loop_is_ended_in_its_report():
    trajectory = reported(*((step, {"objective": 1}) for step in range(5)), pruning_thresholds=({2: 0.5},))
    assert (trajectory.state, len(trajectory.curves["steps"])) == ("pruned", 3)


@pytest.mark.parametrize(
    ("reports", "message"),
    [
        ([], "reported no objective"),
        ([(1, {"validation_loss": 1})], "search.criterion=validation_loss"),
        ([(2, {"objective": 1}), (1, {"objective": 1})], "the step 1 after 2"),
        ([(0.5, {"objective": 1})], "whole numbers"),
        ([(1, {"objective": [1, 2]})], "a list for objective"),
        ([(1, {"test_accuracy": 97})], "a share from 0 to 1"),
        ([(1, {"../x": 1})], "a metric called"),
    ],
)
def test_a_report_that_cannot_be_used_names_its_fault(reports, message):
    with pytest.raises(InputError, match=message):
        reported(*reports)


def test_a_loop_that_yields_is_told_to_report():
    with pytest.raises(InputError, match=r"call run\.report"):
        run(*job_on(f"{HOME}.yielding"))


@pytest.mark.parametrize("name", ["sgd", "adagrad", "momentum", "adam"])
@pytest.mark.parametrize("schedule", ["cosine", "polynomial"])
def test_a_shipped_optimizer_follows_its_source_and_its_schedule(name, schedule):
    x = torch.nn.Parameter(torch.tensor([1.0, -2.0], dtype=torch.float64))
    words = [f"optimizer={name}", "optimizer.alpha=0.1", f"optimizer.schedule={schedule}", "optimizer.warmup=0.2"]
    optimizer = optimizer_for([x], *words, "passes=5", "optimizer.clip_norm=1.5")
    beta = {"sgd": 0.5, "momentum": 0.5}.get(name, 0)
    rule = {"sgd": algorithms.plain, "momentum": lambda: algorithms.momentum(0.9)}.get(name) or getattr(
        algorithms, name
    )
    rule, expected = rule(), x.detach().numpy().copy()
    for _, length in zip(range(10), algorithms.lengths(schedule, 0.1, beta, 0.5, 10, 0.2), strict=False):
        optimizer.zero_grad()
        (x**2).sum().backward()
        optimizer.step()
        expected = rule(expected, 2 * expected * min(1, 1.5 / np.linalg.norm(2 * expected)), length)
    assert isinstance(optimizer, torch.optim.Optimizer)
    assert_allclose(x.detach(), expected, rtol=1e-5)


def test_a_factorys_optimizers_step_together():
    method = {"step": "torch", "torch_factory": "tests.support.own_optimizers.muon_and_adam"}
    model = torch.nn.Linear(3, 2)
    optimizer, before = optimizer_for(model, optimizer={"method": method}), [x.clone() for x in model.parameters()]
    optimizer.zero_grad()
    model(torch.ones(3)).sum().backward()
    optimizer.step()
    optimizer.eval()
    assert not any(map(torch.equal, before, model.parameters()))


@pytest.mark.parametrize(
    ("words", "keys", "message"),
    [
        (["optimizer=svrg2"], {}, "svrg2 needs full gradients"),
        (["optimizer=gd"], {}, "gd needs full gradients"),
        (["optimizer=lbfgs"], {}, "runs a loop of its own"),
        ([], {"optimizer": {"method": None}}, "has no `method`"),
        ([], {"optimizer": {"method": {"step": "torch", "torch_class": "torch.optim.LBFGS"}}}, "through a closure"),
        ([], {"steps": None}, "steps=N"),
    ],
)
def test_an_optimizer_that_a_loop_cannot_have_is_refused_with_the_cause(words, keys, message):
    with pytest.raises(InputError, match=message):
        optimizer_for(torch.nn.Linear(1, 1), *words, **keys)


@pytest.mark.parametrize("name", ["sgd", "adagrad", "momentum", "adamw", "lion", "muon", "soap"])
def test_an_optimizer_goes_on_from_its_checkpoint_as_if_never_stopped(name):
    def fresh():
        torch.manual_seed(0)
        model = torch.nn.Sequential(torch.nn.Linear(4, 4), torch.nn.Tanh(), torch.nn.Linear(4, 1))
        words = [f"optimizer={name}", "optimizer.alpha=0.05", "optimizer.schedule=cosine", "optimizer.warmup=0.2"]
        return model, optimizer_for(model, *words)

    def train(model, optimizer, steps):
        for _ in range(steps):
            optimizer.zero_grad()
            model(torch.eye(4)).sub(1).square().sum().backward()
            optimizer.step()
        return torch.nn.utils.parameters_to_vector(model.parameters())

    stopped, resumed = fresh(), fresh()
    train(*stopped, steps=4)
    torch.save([part.state_dict() for part in stopped], checkpoint := io.BytesIO())
    for part, state in zip(resumed, torch.load(io.BytesIO(checkpoint.getvalue())), strict=True):
        part.load_state_dict(state)
    assert torch.equal(train(*resumed, steps=6), train(*fresh(), steps=10))
