"""The compiled linear engine against a plain transcription of the algorithms, on the same samples."""

import dataclasses

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from pipeline.engines import run_loop
from pipeline.engines.jobs import Job
from pipeline.engines.linear.engine import LinearEngine
from pipeline.engines.sampling import Sampler
from pipeline.engines.trajectories import run
from pipeline.methods.hyperparameters import Hyperparameters
from pipeline.methods.method import Method
from tasks.load import load
from tasks.spec import TaskSpec
from tests.support import algorithms
from tests.support.problems import METHODS, OPTIONS, linear_problem
from tests.support.transcribing import at_whole_passes, transcribed

TOLERANCE = 1e-10
PASSES = 7
every_method = pytest.mark.parametrize("method", METHODS.values(), ids=METHODS)


def assert_agrees(problem, method, lane, seed=3):
    """Assert that the engine's weights and curves match those of the transcribed algorithm."""
    job = Job(method, (lane,), seed, PASSES, detailed=True)
    (trajectory,) = run(problem, job)
    f, history = transcribed(problem, job)
    points = at_whole_passes(history, problem.rows, PASSES)
    close = {"rtol": TOLERANCE, "atol": TOLERANCE}
    np.testing.assert_allclose(trajectory.weights, points[-1], **close)
    np.testing.assert_allclose(trajectory.curves["objective"], [f.objective(x) for x in points], **close)
    gradients = [f.gradient(x) @ f.gradient(x) for x in points]
    np.testing.assert_allclose(trajectory.curves["grad_norm_sq"], gradients, **close)
    for x, accuracy in zip(points, trajectory.curves["test_accuracy"], strict=True):
        # The sign of a score that is 0 only to rounding is anyone's guess; that of an empty row is not.
        unsure = (np.abs(f.a @ x) < TOLERANCE) & f.a.any(axis=1) & x.any()
        right = np.sum((np.where(f.a @ x > 0, 1, -1) == f.y) & ~unsure)
        assert right <= round(accuracy * problem.rows) <= right + unsure.sum()
    assert not np.allclose(points, 0)


def lane_for(method, **values):
    """Return hyperparameters for a method, with `values` in place of the usual ones.

    Adam gets a shorter step, because its steps stay long near the minimum, where they would magnify rounding.
    """
    usual = {"alpha": 0.02 if method.step == "adam" else 0.4, "l2": 1e-2, "beta": 0.6}
    return Hyperparameters(**usual | values, options=OPTIONS.get(method.step, {}))


@every_method
@pytest.mark.parametrize(("density", "features"), [(0.3, 13), (0.5, 90), (1.0, 53)], ids=["sparse", "mixed", "dense"])
@pytest.mark.parametrize("batch_size", [1, 7])
@pytest.mark.parametrize("l2", [0.0, 1e-2])
def test_each_method_follows_the_oracle(method, density, features, batch_size, l2):
    assert_agrees(linear_problem(density, features=features), method, lane_for(method, batch_size=batch_size, l2=l2))


@pytest.mark.parametrize("name", ["gd", "sgd", "adagrad", "svrg1", "svrg2", "svrg3", "saga", "sarah"])
@pytest.mark.parametrize(("loss", "smoothing"), [("logistic", 1), ("squared", 1), ("hinge", 1), ("hinge", 0.5)])
def test_each_loss_follows_the_oracle(name, loss, smoothing):
    method = METHODS[name]
    assert_agrees(linear_problem(loss=loss, smoothing=smoothing), method, lane_for(method))


@every_method
@pytest.mark.parametrize("shrinkage", [0.5, 0.999, 1.0, 1.5])
def test_a_large_step_times_l2_follows_the_oracle(method, shrinkage):
    """The lazy scale underflows within a pass, is exactly 0, or changes sign at every step."""
    lane = Hyperparameters(alpha=0.05, l2=shrinkage / 0.05, batch_size=1 if method.step == "polynomial" else 4)
    assert_agrees(linear_problem(rows=400), method, lane)


@every_method
def test_rows_of_ones_follow_the_oracle(method):
    problem = linear_problem(0.5, features=90)
    problem.data.train.features.data[:] = 1
    assert_agrees(problem, method, lane_for(method, alpha=0.01))


def test_more_features_than_16_bits_hold_follow_the_oracle():
    assert_agrees(
        linear_problem(0.001, rows=12, features=70_000), METHODS["svrg2"], Hyperparameters(alpha=0.4, l2=1e-2)
    )


@pytest.mark.parametrize("optimizer", ["sgd", "svrg1"])
@pytest.mark.slow
def test_real_data_follows_the_oracle(data_dir, optimizer):
    problem = load(TaskSpec(name="web", data="w8a"))
    job = Job(METHODS[optimizer], (Hyperparameters(alpha=0.01, l2=1e-6, beta=0.5),), 1, 2)
    f, history = transcribed(problem, job)
    expected = [f.objective(x) for x in at_whole_passes(history, problem.rows, job.passes)]
    np.testing.assert_allclose(run(problem, job)[0].curves["objective"], expected, rtol=TOLERANCE)


def test_the_decay_follows_the_oracle_where_a_series_stands_in_for_the_power():
    assert_agrees(linear_problem(rows=5000), METHODS["sgd"], Hyperparameters(alpha=0.3, l2=1e-3, beta=1.0))


@pytest.mark.parametrize("name", ["sgd", "adagrad", "svrg2", "saga", "sarah"])
def test_sampling_by_smoothness_follows_the_oracle(name):
    method = dataclasses.replace(METHODS[name], sampling="smoothness")
    assert_agrees(linear_problem(), method, lane_for(method, batch_size=2))


def test_rows_are_drawn_in_proportion_to_their_smoothness():
    problem, draws = linear_problem(), 400_000
    drawn = Sampler(problem, "smoothness", np.random.SeedSequence(1)).draw(draws, 1)
    norms = (problem.data.train.features.toarray() ** 2).sum(axis=1)
    expected = draws * norms / norms.sum()
    counts = np.bincount(drawn.ravel(), minlength=problem.rows)
    assert (np.abs(counts - expected) <= 4.5 * np.sqrt(expected)).all()


@settings(max_examples=40)
@given(
    name=st.sampled_from(list(METHODS)),
    rows=st.integers(12, 50),
    features=st.integers(2, 40),
    batch_size=st.integers(1, 5),
    epoch_length=st.floats(0.5, 4),
    seed=st.integers(0, 1000),
)
def test_any_shape_follows_the_oracle(name, rows, features, batch_size, epoch_length, seed):
    method = dataclasses.replace(METHODS[name], tail_length=1 if seed % 3 == 0 else None)
    lane = lane_for(method, batch_size=batch_size, epoch_length=epoch_length)
    assert_agrees(linear_problem(0.6, "logistic", rows=rows, features=features, seed=seed), method, lane, seed)


@pytest.mark.parametrize(
    ("method", "lanes"),
    # Each width of each method is compiled, which takes a second or two.
    [
        *(pytest.param(method, lanes, id=f"{name}-{lanes}") for name, method in METHODS.items() for lanes in (2, 8)),
        *(
            pytest.param(METHODS[name], lanes, id=f"{name}-{lanes}", marks=pytest.mark.slow)
            for name in ("gd", "sgd", "adagrad", "svrg1", "svrg2", "svrg3", "adam", "saga", "sarah")
            for lanes in (13, 32, 40)
        ),
    ],
)
def test_a_lane_is_the_same_beside_any_neighbours(method, lanes, monkeypatch):
    monkeypatch.setattr(LinearEngine, "slows_other_lanes", lambda *_: False)  # so that the wild one stays among them
    problem, random = linear_problem(0.5, "squared", features=80), np.random.default_rng(lanes)
    bundle = [
        lane_for(method, alpha=random.uniform(0.05, 0.5), l2=10 ** random.uniform(-4, 0.3), batch_size=3)
        for _ in range(lanes)
    ]
    wild = int(random.integers(lanes))
    bundle[wild] = dataclasses.replace(bundle[wild], alpha=1e200)
    together = run(problem, Job(method, tuple(bundle), 5, PASSES))
    assert [t.state for t in together] == ["diverged" if at == wild else "complete" for at in range(lanes)]
    assert np.isfinite(together[wild].curves["objective"]).all()
    for lane, trajectory in zip(bundle, together, strict=True):
        (alone,) = run(problem, Job(method, (lane,), 5, PASSES, detailed=True))
        np.testing.assert_array_equal(trajectory.curves["objective"], alone.curves["objective"])


def test_a_lane_that_forces_rescaling_runs_alone_with_the_same_result_in_the_same_place(monkeypatch):
    problem, method = linear_problem(0.002, rows=400, features=2000), METHODS["svrg2"]
    bundle = tuple(
        Hyperparameters(alpha, l2) for alpha, l2 in [(0.5, 1e-4), (1, 0.9), (0.1, 1e-4), (1e3, 1), (1, 1), (1, 0)]
    )
    cutoffs = ({}, {2: -1.0}, {3: -1.0}, {}, {}, {})
    job, sizes, start = Job(method, bundle, 5, PASSES, pruning_thresholds=cutoffs), [], LinearEngine.__init__
    monkeypatch.setattr(LinearEngine, "__init__", lambda *given: sizes.append(len(given[2].lanes)) or start(*given))
    apart = run(problem, job)
    assert [size for size in sizes if size != 8] == [3, 1, 1, 1]  # a lone trial is measured in 8 lanes

    monkeypatch.setattr(LinearEngine, "slows_other_lanes", lambda *_: False)
    assert [each.state for each in apart] == ["complete", "pruned", "pruned", "diverged", "complete", "complete"]
    for one, other in zip(apart, run(problem, job), strict=True):
        np.testing.assert_array_equal(one.curves["objective"], other.curves["objective"])


def test_algorithm_2_to_the_letter(monkeypatch):
    """Each epoch restarts from one iterate, drawn with the weights of line 10."""
    problem, m, m0 = linear_problem(rows=20), 20, 4
    method = Method(gradient="variance_reduced", snapshot="sample", tail_length=m0)
    tails, step = [], LinearEngine.step

    def spy(engine, batches, first_step, tail):
        tails.extend([] if tail is None else tail)
        step(engine, batches, first_step, tail)

    monkeypatch.setattr(LinearEngine, "step", spy)
    lane = Hyperparameters(alpha=0.3, l2=1e-2, epoch_length=1)
    job = Job(method, (lane,), 1, 8)
    (trajectory,) = run(problem, job)
    picks = iter(m - m0 + 1 + np.reshape(tails, (-1, m0)).argmax(axis=1))
    f, history = transcribed(problem, job, next_start=lambda epoch: epoch[next(picks)])
    expected = [f.objective(x) for x in at_whole_passes(history, problem.rows, job.passes)]
    np.testing.assert_allclose(trajectory.curves["objective"], expected, rtol=TOLERANCE)

    tails.clear()
    run(problem, Job(method, (lane,), 1, 6000))
    shares = np.reshape(tails, (-1, m0)).mean(axis=0)
    np.testing.assert_allclose(shares[::-1], algorithms.line_10_weights(m0), atol=0.03)


def test_the_random_output_is_uniform_over_the_iterates():
    problem, m, epochs = linear_problem(1.0, rows=4), 4, 2
    method = Method(gradient="variance_reduced", output="random")
    counts = np.zeros(m * epochs)
    for seed in range(400):
        job = Job(method, (Hyperparameters(alpha=0.3, l2=1e-2, epoch_length=1),), seed, 2 * epochs, detailed=True)
        (trajectory,) = run(problem, job)
        f, history = transcribed(problem, job)
        distances = [np.abs(x - trajectory.weights).max() for _, x in history]
        assert min(distances) < TOLERANCE
        assert trajectory.final() == pytest.approx(f.objective(trajectory.weights), abs=TOLERANCE)
        counts[np.argmin(distances)] += 1
    assert counts.min() > 25
    assert counts.max() < 80


@every_method
def test_the_result_does_not_depend_on_how_many_steps_a_call_takes(monkeypatch, method):
    monkeypatch.setattr(run_loop, "_MAX_SAMPLES_PER_CALL", 5)
    assert_agrees(linear_problem(), method, lane_for(method, batch_size=2))
