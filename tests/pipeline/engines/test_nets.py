"""Tests that the compiled engines, the torch modules and the NumPy oracle compute the same nets."""

import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from pipeline.engines.autograd.engine import TorchEngine
from pipeline.engines.nets.blocks.engine import BlockEngine
from pipeline.engines.trajectories import new_engine, run
from tasks.errors import InputError
from tasks.load import load
from tasks.models.prediction import compute_scores
from tasks.spec import TaskSpec
from tests.support.commands import ROOT, in_new_process
from tests.support.problems import image_problem, job_of, sparse_problem
from tests.support.transcribing import oracle_of


@pytest.mark.parametrize(("shape", "block", "count"), [((1, 28, 28), 5, 2314), ((3, 32, 32), 4, 3786)])
def test_both_engines_start_from_the_same_weights_for_a_seed(shape, block, count):
    problem = image_problem(rows=4, shape=shape, block_size=block)
    weights = BlockEngine(problem, job_of("sgd", seed=3)).get_weights()
    assert weights.shape == (1, count)
    assert_array_equal(weights, TorchEngine(problem, job_of("svrg3", seed=3)).get_weights())
    assert not np.array_equal(weights, BlockEngine(problem, job_of("sgd", seed=4)).get_weights())


def block_problem(rng, classes, seed):
    """Return a block net's problem with random sizes."""
    shape = (rng.integers(1, 4), *rng.integers(5, 15, 2))
    return image_problem(int(rng.integers(1, 1200)), shape, classes, seed, block_size=int(rng.integers(1, 6)))


def mlp_problem(rng, classes, seed):
    """Return an MLP's problem with random sizes, on sparse rows or images.

    The widths lie below, at and across the sizes of the kernels' strips, and one gets extra padding.
    """
    shape = {"model": "mlp", "depth": seed // 3, "width": [1, 7, 16, 64, 83, 256, 130][seed % 7]}
    if seed % 2:
        return sparse_problem(classes, int(rng.integers(3, 300)), **shape)
    return image_problem(int(rng.integers(1, 700)), (2, *rng.integers(1, 9, 2)), classes, seed, **shape)


@pytest.mark.parametrize("choice", ["auto", "torch"])
@pytest.mark.parametrize("make", [block_problem, mlp_problem])
@pytest.mark.parametrize("seed", range(12))
def test_measurements_and_gradients_match_the_oracle_to_float32_rounding(choice, make, seed):
    rng, classes = np.random.default_rng(seed), [2, 10, 17, 70][seed % 4]
    problem = make(rng, classes, seed)
    engine, net = new_engine(problem, job_of("sgd", engine=choice, alpha=2.0**20)), oracle_of(problem, 1e-3)
    assert isinstance(engine, TorchEngine) == (choice == "torch")
    start = engine.get_weights() * [1, 5, 30][seed % 3]
    engine.set_weights(start)
    x = start[0].astype(float)

    assert engine.objective()[0] == pytest.approx(net.objective(x), rel=5e-7)
    assert engine.grad_norm_sq()[0] == pytest.approx(np.square(net.gradient(x)).sum(), rel=1e-5)
    scores = net.scores(x)
    assert engine.scores(problem.data.test).accuracy[0] == np.mean(scores.argmax(axis=1) == net.y)
    predicted = compute_scores(problem, problem.data.test.features, start[0])
    assert_allclose(predicted, scores, rtol=1e-9, atol=1e-9)

    for size in (1, 3, 4, 7, 16, 21, 100):
        rows = rng.integers(problem.rows, size=(1, size))
        engine.set_weights(start)
        engine.step(rows, 0, None)
        gradient, expected = (x - engine.get_weights()[0]) / 2**20, net.gradient(x, rows[0])
        # A score's rounding error grows with its size, and the softmax passes it on.
        tolerance = 1e-6 * max(1, np.abs(scores).max())
        assert np.linalg.norm(gradient - expected) < tolerance * np.linalg.norm(expected)


@pytest.mark.parametrize("model", ["blocks", "mlp"])
def test_equal_scores_predict_the_first_class(model):
    problem = image_problem(model=model)
    engine = new_engine(problem, job_of("sgd"))
    engine.set_weights(0 * engine.get_weights())
    assert engine.scores(problem.data.test).accuracy[0] == np.mean(problem.data.test.labels == 0)


@pytest.mark.parametrize("engine", ["auto", "torch"])
@pytest.mark.parametrize("name", ["sgd", "svrg2", "svrg3", "adam", "sarah"])
@pytest.mark.parametrize("model", ["blocks", "mlp"])
@pytest.mark.parametrize("alpha", [1e12, 1e300])
def test_a_huge_step_diverges_without_an_exception(engine, name, model, alpha):
    assert run(image_problem(model=model), job_of(name, engine=engine, alpha=alpha))[0].state == "diverged"


def test_results_do_not_depend_on_other_threads_or_on_measuring():
    problem = image_problem(rows=2000)
    alone = [run(problem, job_of("svrg3", seed=seed, passes=7))[0] for seed in range(4)]
    with ThreadPoolExecutor(4) as pool:
        jobs = [job_of("svrg3", seed=seed, passes=7, detailed=False) for seed in range(4)]
        for one, (other,) in zip(alone, pool.map(run, [image_problem(rows=2000)] * 4, jobs), strict=True):
            assert_array_equal(one.curves["objective"], other.curves["objective"])


def test_a_block_larger_than_the_image_is_refused():
    with pytest.raises(InputError, match="block_size=13 does not fit"):
        run(image_problem(block_size=13), job_of("sgd"))


@pytest.mark.slow
def test_the_compiled_engine_and_its_predictions_need_no_torch():
    script = """
import sys
sys.modules["torch"] = None
from pipeline.engines.trajectories import run
from tasks.errors import InputError
from tasks.models.prediction import compute_scores
from tests.support.problems import image_problem, job_of
problem = image_problem()
print(compute_scores(problem, problem.data.test.features, run(problem, job_of("svrg3"))[0].weights).shape)
for name in ("adam", "momentum", "page"):
    assert run(image_problem(model="mlp"), job_of(name))[0].state == "complete"
try:
    run(problem, job_of("svrg3", engine="torch"))
except InputError as error:
    print(error)
"""
    done = subprocess.run([sys.executable, "-c", script], cwd=ROOT, capture_output=True, text=True, check=True)
    assert "(90, 10)" in done.stdout
    assert "needs PyTorch" in done.stdout


@pytest.mark.slow
@pytest.mark.parametrize("task", ["synthetic", "digits"])
def test_the_modern_optimizers_are_compared_without_torch(tmp_path, task):
    (tmp_path / "torch.py").write_text("open('imported', 'w'); raise ImportError('no torch here')")
    words = (f"task={task}", "optimizers=[adam,momentum]", "passes=2", "search.trials=2", "seeds=2")
    assert set(in_new_process("compare", *words, cwd=tmp_path).result["optimizers"]) == {"adam", "momentum"}
    assert not (tmp_path / "imported").exists()


@pytest.mark.slow
def test_adagrad_learns_mnist(data_dir):
    problem = load(TaskSpec(name="mnist", data="mnist", model="blocks"), str(data_dir))
    (trajectory,) = run(problem, job_of("adagrad", passes=20, alpha=0.2, l2=1e-4, batch_size=100))
    assert trajectory.final("test_accuracy") > 0.94
