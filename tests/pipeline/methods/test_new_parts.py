"""A new part is one file. Those in tests/support/new_parts are laid beside the product's, and nothing else changes."""

import numpy as np
import pytest
import torch
from numpy.testing import assert_allclose, assert_array_equal

from pipeline.engines.jobs import Job
from pipeline.engines.sampling import Sampler
from pipeline.engines.trajectories import new_engine, run
from pipeline.methods import estimators, schedules, step_rules
from pipeline.methods.method import Method
from pipeline.methods.settings import Settings
from tasks import losses
from tasks.errors import InputError
from tasks.parts import Part, discover
from tests.support import oracle
from tests.support.commands import ROOT, command
from tests.support.problems import BlockOracle, image_problem, job_of, linear_problem

PACKAGES = {
    estimators: estimators.ESTIMATORS,
    step_rules: step_rules.STEP_RULES,
    schedules: schedules.SCHEDULES,
    losses: losses.LOSSES,
}
BETAS = {"beta1": 0.8, "beta2": 0.95}


@pytest.fixture(autouse=True)
def new_files(monkeypatch):
    for package, parts in PACKAGES.items():
        folder = ROOT / "tests/support/new_parts" / package.__name__.rpartition(".")[2]
        monkeypatch.setattr(package, "__path__", [*package.__path__, str(folder)])
        ((name, part),) = (item for item in discover(package.__name__, Part).items() if item[0] not in parts)
        monkeypatch.setitem(parts, name, part)


def batches_of(problem, job):
    sampler = Sampler(problem, "uniform", np.random.SeedSequence(job.seed).spawn(2)[0])
    return sampler.draw(sum(job.plan(problem).epochs), job.lanes[0].batch_size)


def oracle_of(problem, l2):
    train = problem.data.train
    if not problem.spec.is_linear:
        return BlockOracle(problem, l2)
    return oracle.Linear(train.features.toarray(), train.labels, problem.spec.loss, l2)


def by_torchs_adam(start, estimates, lengths):
    """`estimates` gives a function of x for each step."""
    x = torch.tensor(start, dtype=torch.float64)
    adam = torch.optim.Adam([x], betas=tuple(BETAS.values()))
    for estimate, length in zip(estimates, lengths, strict=True):
        x.grad, adam.param_groups[0]["lr"] = torch.tensor(estimate(x.numpy())), length
        adam.step()
    return x.numpy()


@pytest.mark.parametrize("engine", ["auto", "torch"])
@pytest.mark.parametrize(("make", "tolerance"), [(linear_problem, 1e-10), (image_problem, 1e-4)])
@pytest.mark.parametrize("gradient", ["minibatch", "variance_reduced"])
def test_a_step_rule_and_a_schedule_run_on_every_engine(engine, make, tolerance, gradient):
    problem, method = make(), Method(gradient=gradient, step="moments", schedule="ramp")
    job = job_of(method, engine=engine, passes=4, alpha=0.01, batch_size=6, epoch_length=9, options=BETAS)
    f, batches = oracle_of(problem, 1e-3), batches_of(problem, job)
    start = new_engine(problem, job).get_weights()[0].astype(float)

    def estimate(rows):
        shift = f.gradient(start) - f.gradient(start, rows) if gradient == "variance_reduced" else 0
        return lambda x: f.gradient(x, rows) + shift

    lengths = 0.01 * (1 - np.arange(len(batches)) / len(batches))
    expected = by_torchs_adam(start, map(estimate, batches), lengths)
    moved = run(problem, job)[0].weights - start
    assert np.linalg.norm(moved - (expected - start)) < tolerance * np.linalg.norm(moved)


def test_a_step_rules_own_settings_differ_from_lane_to_lane():
    problem, method = linear_problem(), Method(step="moments")
    lanes = [Settings(0.01, 1e-3, 0.5, options={"beta1": beta1}) for beta1 in (0.1, 0.5, 0.9)]
    together = [each.curves["objective"] for each in run(problem, Job(method, tuple(lanes), 0, 3))]
    assert_array_equal(together, [run(problem, Job(method, (lane,), 0, 3))[0].curves["objective"] for lane in lanes])
    assert len({curve[-1] for curve in together}) == 3


@pytest.mark.parametrize("rule", ["polynomial", "adagrad"])
def test_an_estimator_runs_with_lazy_and_with_dense_steps(rule):
    problem = linear_problem(loss="logistic")
    job = job_of(Method(gradient="table", step=rule), passes=6, alpha=0.4, l2=0.01, batch_size=1)
    f, x, squares = oracle_of(problem, 0), np.zeros(13), 0
    table = np.array([f.gradient(x, [row]) for row in range(problem.rows)])
    for (row,) in batches_of(problem, job):
        now = f.gradient(x, [row])
        g = now - table[row] + table.mean(axis=0) + 0.01 * x
        table[row], squares = now, squares + g**2
        x = x - 0.4 * (g / (np.sqrt(squares) + 1e-10) if rule == "adagrad" else g)
    assert_allclose(run(problem, job)[0].weights, x, rtol=1e-10)


@pytest.mark.parametrize(("make", "engine"), [(image_problem, "auto"), (linear_problem, "torch")])
def test_an_estimator_that_no_engine_has_is_refused_and_never_runs_as_another(make, engine):
    with pytest.raises(InputError, match="no engine runs table gradients"):
        run(make(), job_of(Method(gradient="table"), engine=engine))


def test_a_loss_gives_the_same_curve_compiled_and_by_autograd():
    problem = linear_problem(loss="squared_hinge")
    compiled, autograd = (run(problem, job_of("svrg2", engine=engine, passes=6))[0] for engine in ("auto", "torch"))
    assert compiled.curves["objective"][0] == 1 > compiled.final()
    assert_allclose(compiled.curves["objective"], autograd.curves["objective"], rtol=1e-10)


def test_a_config_can_name_them_and_search_or_pin_a_rules_settings(tmp_path):
    (tmp_path / "optimizer").mkdir()
    space = "{alpha: {low: 1.0e-3, high: 1, log: true}, beta1: {low: 0, high: 0.99}}"
    (tmp_path / "optimizer/mine.yaml").write_text(f"name: mine\nmethod: {{step: moments}}\nspace: {space}")
    words = ("task=synthetic", "task.rows=100", "passes=2", "search.trials=8", "optimizer=mine")
    plain, pinned = (
        command("tune", *words, *more, "--config-dir", tmp_path, cwd=tmp_path / "work").result["trials"]
        for more in ([], ["optimizer.beta2=0.5"])
    )
    assert len({trial["params"]["beta1"] for trial in plain}) == 8
    assert plain[0]["params"] == pinned[0]["params"]
    assert plain[0]["objective"] != pinned[0]["objective"]
