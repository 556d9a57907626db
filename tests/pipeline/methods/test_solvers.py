"""L-BFGS and users' own solvers, against loops that count their own gradients."""

import dataclasses
import threading
from concurrent.futures import CancelledError, ThreadPoolExecutor

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.optimize import minimize
from threadpoolctl import threadpool_info

from pipeline.engines.trajectories import run
from pipeline.methods.method import Method
from tasks.errors import InputError
from tests.support.commands import ROOT, command, in_new_process
from tests.support.problems import image_problem, job_of, linear_problem
from tests.support.transcribing import at_whole_passes, oracle_of, start_of

PROBLEMS = {
    "linear": lambda: linear_problem(loss="logistic"),
    "blocks": image_problem,
    "mlp": lambda: image_problem(model="mlp", width=9),
}
on_every_engine = pytest.mark.parametrize(
    ("model", "engine"), [(model, engine) for model in PROBLEMS for engine in ("auto", "torch")]
)


def user_solver_job(name, passes=6, engine="auto", seed=0, **options):
    """Return a job that runs the named example of a user's solver."""
    method = Method(solver=f"tests.support.own_solvers.{name}")
    return job_of(method, passes=passes, engine=engine, seed=seed, options=options)


def assert_curve(problem, job, history):
    """Assert that the job's curve follows `history`, a list of (gradient evaluations, x), and goes down."""
    f, points = oracle_of(problem, 1e-3), at_whole_passes(history, problem.rows, job.passes)
    (trajectory,), tolerance = run(problem, job), 1e-10 if problem.spec.is_linear else 1e-4
    assert_allclose(trajectory.curves["objective"], [f.objective(x) for x in points], rtol=tolerance)
    assert_allclose(trajectory.weights, points[-1], atol=100 * tolerance)
    assert trajectory.final() < trajectory.curves["objective"][0]


def by_scipy(problem, is_one_call, **arguments):
    """Run SciPy's `minimize`, and return (gradient evaluations, x) for each iterate.

    With `is_one_call`, a value and its gradient are charged as one call.
    """
    f, start = oracle_of(problem, 1e-3), start_of(problem, 0)
    calls, history = [], [(0, start)]

    def counted(function):
        return lambda x: (calls.append(x), function(x))[1]

    jac = f.gradient if is_one_call else counted(f.gradient)
    minimize(
        counted(f.objective),
        start,
        jac=jac,
        callback=lambda x: history.append((len(calls) * problem.rows, x.copy())),
        **arguments,
    )
    return history


@on_every_engine
def test_lbfgs_is_scipys_and_pays_for_every_evaluation(model, engine):
    problem = PROBLEMS[model]()
    history = by_scipy(problem, True, method="L-BFGS-B", options={"maxcor": 3, "maxiter": 12, "gtol": 0})
    assert_curve(problem, job_of(Method(solver="lbfgs"), engine=engine, passes=9, options={"history": 3}), history)


def test_lbfgs_stays_at_the_minimum_for_the_rest_of_its_budget():
    (trajectory,) = run(PROBLEMS["linear"](), job_of(Method(solver="lbfgs"), passes=400))
    assert (trajectory.state, len(trajectory.curves["objective"])) == ("complete", 401)
    assert trajectory.final("grad_norm_sq") < 1e-16


@on_every_engine
def test_sgd_written_as_a_solver_is_our_sgd(model, engine):
    problem = PROBLEMS[model]()
    (expected,) = run(problem, job_of("sgd", passes=6, batch_size=7))
    (got,) = run(problem, user_solver_job("sgd", engine=engine, alpha=0.05, batch_size=7))
    for curve in ("objective", "grad_norm_sq"):
        assert_allclose(got.curves[curve], expected.curves[curve], rtol=1e-10 if model == "linear" else 1e-4)


def test_values_are_charged_like_gradients():
    problem = PROBLEMS["linear"]()
    assert_curve(problem, user_solver_job("by_callback", passes=20), by_scipy(problem, False, method="CG"))


def test_a_returned_answer_counts_from_the_pass_that_paid_for_it():
    problem = PROBLEMS["linear"]()
    f, start = oracle_of(problem, 1e-3), np.zeros(13)
    end = -f.gradient(start) - f.gradient(-f.gradient(start))
    assert_curve(problem, user_solver_job("two_steps", passes=4), [(0, start), (2 * problem.rows, end)])


def test_a_solver_on_global_random_numbers_is_reproducible_and_leaves_the_process_as_it_was():
    problem, jobs = PROBLEMS["linear"](), [user_solver_job("careless", seed=seed) for seed in range(4)]
    alone = [run(problem, job)[0].curves["objective"] for job in jobs]
    state, threads = np.random.get_state()[1], threadpool_info()
    with ThreadPoolExecutor(4) as pool:
        assert_array_equal([each.curves["objective"] for (each,) in pool.map(run, [problem] * 4, jobs)], alone)
    assert len({curve[-1] for curve in alone}) == 4
    assert_array_equal(np.random.get_state()[1], state)
    assert threadpool_info() == threads


def test_a_solver_can_diverge_be_pruned_and_be_cancelled():
    problem, cancelled = linear_problem(1.0, "squared"), threading.Event()
    assert run(problem, user_solver_job("sgd", alpha=1e9, batch_size=1))[0].state == "diverged"
    assert run(problem, user_solver_job("overflowing"))[0].state == "diverged"
    (pruned,) = run(problem, dataclasses.replace(user_solver_job("careless"), pruning_thresholds=({2: -1.0},)))
    assert (pruned.state, len(pruned.curves["objective"])) == ("pruned", 3)
    cancelled.set()
    with pytest.raises(CancelledError):
        run(problem, user_solver_job("careless"), cancelled)


@pytest.mark.parametrize(
    ("job", "message"),
    [
        (user_solver_job("wrong", how="shape"), r"gave the shape \(12,\) for x, which is 13 numbers"),
        (user_solver_job("wrong", how="nothing"), "gave a NoneType for x"),
        (user_solver_job("wrong", how="rows"), "rows as whole numbers from 0 to 59"),
        (user_solver_job("wrong", how="mask"), "rows as whole numbers from 0 to 59"),
        (user_solver_job("wrong", how="idle"), "without calling its oracle"),
        (user_solver_job("wrong", how="bug"), "wrong failed .AttributeError.*no_such_thing"),
        (user_solver_job("wrong", speed=1), "unexpected keyword argument 'speed'"),
        (user_solver_job("missing"), "Cannot import tests.support.own_solvers.missing"),
    ],
)
def test_a_faulty_solver_is_named(job, message):
    with pytest.raises(InputError, match=message):
        run(PROBLEMS["linear"](), job)


@pytest.mark.slow
def test_the_example_competes_without_torch_and_replays_once_it_is_trusted(tmp_path):
    (tmp_path / "torch.py").write_text("raise ImportError('no torch here')")
    examples, task = ("--config-dir", ROOT / "examples"), ("task=synthetic", "task.loss=logistic", "passes=5")
    words = (*task, "optimizers=[sign_descent,adam,lbfgs]", "search.trials=8", "seeds=3", *examples)
    result = in_new_process("compare", *words, cwd=tmp_path).result
    ours = result["optimizers"]["sign_descent"]
    assert max(ours["objectives"]) < 0.9 * np.log(2)
    assert any("sign_descent ran in Python" in remark for remark in result["verdict"]["remarks"])
    (tmp_path / "torch.py").unlink()
    record = f"run={ours['run_ids'][0]}"
    assert "sign_descent.solve" in command("replay", record, *examples, cwd=tmp_path, expect=2).stderr
    assert command("replay", record, "trust_code=true", *examples, cwd=tmp_path).result["exact"]
