"""A new part is one file. Those in tests/support/new_parts are laid beside the product's, and nothing else changes."""

import numpy as np
import pytest
import torch
from numpy.testing import assert_allclose

from pipeline.engines.sampling import Sampler
from pipeline.engines.trajectories import run
from pipeline.methods import estimators, schedules, step_rules
from pipeline.methods.method import Method
from tasks import losses
from tasks.errors import InputError
from tasks.parts import Part, discover
from tests.support.commands import ROOT, command
from tests.support.problems import image_problem, job_of, linear_problem
from tests.support.transcribing import RULES, oracle_of, start_of

PACKAGES = {
    estimators: estimators.ESTIMATORS,
    step_rules: step_rules.STEP_RULES,
    schedules: schedules.SCHEDULES,
    losses: losses.LOSSES,
}


@pytest.fixture(autouse=True)
def new_files(monkeypatch):
    """Add each example part to its package, as if its file lay there."""
    for package, parts in PACKAGES.items():
        folder = ROOT / "tests/support/new_parts" / package.__name__.rpartition(".")[2]
        monkeypatch.setattr(package, "__path__", [*package.__path__, str(folder)])
        ((name, part),) = (item for item in discover(package.__name__, Part).items() if item[0] not in parts)
        monkeypatch.setitem(parts, name, part)


def batches_of(problem, job):
    """Return the batches of row numbers that the job draws."""
    sampler = Sampler(problem, "uniform", np.random.SeedSequence(job.seed).spawn(2)[0])
    return sampler.draw(sum(stage.steps for stage in job.plan(problem).stages), job.lanes[0].batch_size)


def by_torchs_rmsprop(start, estimates, lengths):
    """Return where torch's RMSprop ends. For each step, `estimates` has the gradient as a function of x."""
    x = torch.tensor(start, dtype=torch.float64)
    optimizer = torch.optim.RMSprop([x], alpha=0.8)
    for estimate, length in zip(estimates, lengths, strict=True):
        x.grad, optimizer.param_groups[0]["lr"] = torch.tensor(estimate(x.numpy())), length
        optimizer.step()
    return x.numpy()


@pytest.mark.parametrize("engine", ["auto", "torch"])
@pytest.mark.parametrize(("make", "tolerance"), [(linear_problem, 1e-10), (image_problem, 1e-4)])
@pytest.mark.parametrize("gradient", ["minibatch", "variance_reduced"])
def test_a_step_rule_and_a_schedule_run_on_every_engine(engine, make, tolerance, gradient):
    problem, method = make(), Method(gradient=gradient, step="rmsprop", schedule="tenth")
    job = job_of(method, engine=engine, passes=4, alpha=0.003, batch_size=6, epoch_length=9, options={"rho": 0.8})
    f, batches, start = oracle_of(problem, 1e-3), batches_of(problem, job), start_of(problem, job.seed)

    def estimate(rows):
        shift = f.gradient(start) - f.gradient(start, rows) if gradient == "variance_reduced" else 0
        return lambda x: f.gradient(x, rows) + shift

    lengths = 0.003 * 0.1 ** (np.arange(len(batches)) / len(batches))
    expected = by_torchs_rmsprop(start, map(estimate, batches), lengths)
    moved = run(problem, job)[0].weights - start
    assert np.linalg.norm(moved - (expected - start)) < tolerance * np.linalg.norm(moved)


@pytest.mark.parametrize("rule", ["polynomial", "adagrad"])
def test_an_estimator_runs_with_lazy_and_with_dense_steps(rule):
    problem = linear_problem(loss="logistic")
    job = job_of(Method(gradient="damped", step=rule), passes=6, alpha=0.4, l2=0.01, batch_size=1)
    f, x, start, step = oracle_of(problem, 0), np.zeros(13), np.zeros(13), RULES[rule]()
    for rows in batches_of(problem, job):
        x = step(x, (f.gradient(x, rows) - f.gradient(start, rows)) / 2 + f.gradient(start) + 0.01 * x, 0.4)
    assert_allclose(run(problem, job)[0].weights, x, rtol=1e-10)


@pytest.mark.parametrize(("make", "engine"), [(image_problem, "auto"), (linear_problem, "torch")])
def test_an_estimator_that_no_engine_has_is_refused_and_never_runs_as_another(make, engine):
    with pytest.raises(InputError, match="no engine runs damped gradients"):
        run(make(), job_of(Method(gradient="damped"), engine=engine))


def test_a_loss_gives_the_same_curve_compiled_and_by_autograd():
    problem = linear_problem(loss="squared_hinge")
    compiled, autograd = (run(problem, job_of("svrg2", engine=engine, passes=6))[0] for engine in ("auto", "torch"))
    assert compiled.curves["objective"][0] == 1 > compiled.final()
    assert_allclose(compiled.curves["objective"], autograd.curves["objective"], rtol=1e-10)


def test_a_config_can_name_them_and_search_or_pin_a_rules_settings(tmp_path):
    (tmp_path / "optimizer").mkdir()
    space = "{alpha: {low: 1.0e-3, high: 1, log: true}, rho: {low: 0, high: 0.99}}"
    (tmp_path / "optimizer/mine.yaml").write_text(f"name: mine\nmethod: {{step: rmsprop}}\nspace: {space}")
    words = ("task=synthetic", "task.rows=100", "passes=2", "search.trials=8", "optimizer=mine")
    plain, pinned = (
        command("tune", *words, *more, "--config-dir", tmp_path, cwd=tmp_path / "work").result["trials"]
        for more in ([], ["optimizer.eps=0.5"])
    )
    assert len({trial["params"]["rho"] for trial in plain}) == 8
    assert plain[0]["params"] == pinned[0]["params"]
    assert plain[0]["objective"] != pinned[0]["objective"]
