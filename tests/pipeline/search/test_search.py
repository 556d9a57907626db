"""A search gives the same trials however it is run, within the ranges that were given."""

import dataclasses
from concurrent.futures import Future
from itertools import chain
from types import SimpleNamespace

import numpy as np
import pytest

from pipeline.analysis.outcomes import RunResult
from pipeline.cli.progress import ShownProgress
from pipeline.config.composition import compose
from pipeline.config.specs import SearchSpec, parse_study
from pipeline.engines.jobs import Trajectory
from pipeline.engines.trajectories import run
from pipeline.search import coordinator
from pipeline.search.coordinator import missing_trials
from pipeline.search.ranking import rank
from pipeline.search.space import space_for
from tasks.errors import InputError
from tasks.load import from_arrays, load
from tests.support.studies import SMALL, contents, recorded, study


def at_once(problem, job, _trials):
    future = Future()
    future.set_result(run(problem, job))
    return future


def prepared(*overrides, problem=None):
    spec = parse_study(compose("tune", [*SMALL, *overrides]))
    problem = problem or load(spec.run.task)
    return problem, spec, space_for(problem, spec.run, spec.search)


def trials_of(*overrides, problem=None, stored=()):
    return [*stored, *chain(*missing_trials(*prepared(*overrides, problem=problem), list(stored), at_once))]


def plain(trials):
    return [(t.params, t.trajectory.state, t.trajectory.curves["objective"].tolist()) for t in trials]


@pytest.mark.parametrize(
    ("optimizer", "searched"),
    [
        ("gd", {"alpha"}),
        ("sgd", {"alpha", "beta", "batch_size"}),
        ("adagrad", {"alpha", "batch_size"}),
        ("svrg1", {"alpha", "beta", "batch_size", "epoch_length"}),
        ("svrg2", {"alpha", "beta", "batch_size", "epoch_length"}),
        ("svrg3", {"alpha", "batch_size", "epoch_length"}),
        ("svrg4", {"alpha", "batch_size", "epoch_length"}),
    ],
)
def test_what_applies_is_searched(optimizer, searched):
    trials = trials_of(f"optimizer={optimizer}")
    assert {name for name in trials[0].params if len({t.params[name] for t in trials}) > 2} == searched
    batches = [t.params.get("batch_size", 1) for t in trials]
    assert optimizer != "svrg3" or min(batches) > 16
    assert optimizer != "svrg4" or max(batches) <= 16


@pytest.mark.slow
@pytest.mark.parametrize(
    "how", ["search=tpe", "search=random", "search=grid", "search.pruner=median", "search.pruner=hyperband"]
)
def test_a_study_is_the_same_wherever_it_was_stopped_or_extended(how):
    whole = trials_of(how, "search.trials=70")
    assert len(whole) == 70
    for count in (1, 13, 32, 45, 69):
        first = trials_of(how, f"search.trials={count}")
        assert plain(trials_of(how, "search.trials=70", stored=first)) == plain(whole)


@pytest.mark.parametrize("pruner", ["median", "hyperband"])
def test_a_pruned_trial_is_the_start_of_its_whole_run(pruner):
    overrides = (f"search.pruner={pruner}", "passes=18", "search.trials=80")
    problem, spec, _ = prepared(*overrides)
    pruned = [trial for trial in trials_of(*overrides) if trial.trajectory.state == "pruned"]
    assert len(pruned) > 5
    for trial in pruned:
        curve, (whole,) = trial.trajectory.curves["objective"], run(problem, spec.run.job([trial.params]))
        assert len(curve) < 19
        np.testing.assert_array_equal(curve, whole.curves["objective"][: len(curve)])


def test_the_sampler_learns_to_avoid_divergence():
    wild = ("task.loss=squared", "optimizer=sgd", "optimizer.space.alpha.high=1e9", "optimizer.batch_size=1")
    diverged = [trial.trajectory.state == "diverged" for trial in trials_of(*wild, "search.trials=128")]
    assert np.mean(diverged[:32]) > 0.6
    assert np.mean(diverged[-32:]) < 0.3


@pytest.mark.slow
@pytest.mark.parametrize("optimizer", ["sgd", "adagrad", "svrg2"])
def test_unscaled_data_tunes_as_well_as_scaled(optimizer):
    problem, spec, _ = prepared()
    task, train = dataclasses.replace(spec.run.task, data="arrays", rows=10_000), problem.data.train
    best = []
    for scale in (1e-3, 1, 1e4):
        overrides = (f"optimizer={optimizer}", "task.loss=logistic", f"task.l2={1e-2 * scale**2}")
        scaled = from_arrays(dataclasses.replace(task, loss="logistic"), train.features * scale, train.labels)
        best.append(min(t.trajectory.final() or 1 for t in trials_of(*overrides, problem=scaled)))
    assert max(best) - min(best) < 1e-3


def test_the_papers_grid_and_the_theorys_preset():
    grid = trials_of("optimizer=sgd", "search=paper", "search.trials=null")
    assert len({(t.params["alpha"], t.params["beta"]) for t in grid}) == len(grid) == 110
    assert sorted({t.params["beta"] for t in grid}) == pytest.approx(np.linspace(0, 1, 11))
    assert {t.params["batch_size"] for t in grid} == {1}

    (only,) = trials_of("optimizer=theory", "task.rows=1000", "task.l2=0")
    longest = (prepared("task.rows=1000")[0].data.train.features.toarray() ** 2).sum(axis=1).max()
    expected = {"alpha": 1 / (100 * longest), "beta": 0, "batch_size": 1, "epoch_length": 1, "l2": 0}
    assert only.params == pytest.approx(expected)


def trial(curve, state="complete", accuracy=None, l2=0.0):
    return RunResult({"l2": l2}, 0, Trajectory(state, {"objective": np.array(curve, dtype=float)}, accuracy))


def test_each_criterion_picks_its_winner():
    trials = [
        trial([9, 0], "diverged"),
        trial([9, 8, 5, 1 - 1e-14], accuracy=0.5),  # the lowest, but only by rounding
        trial([9, 8, 1, 1], accuracy=0.6),
        trial([9, 2, 2, 2], accuracy=0.7),
        trial([9, 1.9, 9, 9], accuracy=0.9),
        trial([9, 9, 9, 9], accuracy=0.8, l2=1.0),
        trial([9, 0.5], "pruned"),
    ]
    winners = {"objective": 2, "auc": 3, "passes_to_target": 4, "validation_accuracy": 4, "two_stage": 5}
    for criterion, winner in winners.items():
        order = rank(trials, SearchSpec(criterion=criterion, target=1.95), 1e-12)
        assert (order[0], order[-2:]) == (winner, [6, 0]), criterion


def test_an_edge_comes_with_the_override_that_widens_it(tmp_path):
    narrow = (*SMALL, "optimizer=gd", "optimizer.space.alpha.high=0.1")
    first = study(tmp_path, *narrow)
    (edge,) = first.edges
    assert (edge.param, edge.side) == ("alpha", "high")
    assert study(tmp_path, *narrow, edge.override).best.trajectory.final() < first.best.trajectory.final()


def test_l2_is_chosen_on_validation_rows(tmp_path):
    outcome = study(tmp_path, *SMALL, "task.l2=null", "search.criterion=validation_accuracy")
    assert len({trial.params["l2"] for trial in outcome.trials}) > 30
    accuracies = [trial.trajectory.validation_accuracy or 0 for trial in outcome.trials]
    assert outcome.best.trajectory.validation_accuracy == max(accuracies)


@pytest.mark.slow
@pytest.mark.parametrize("task", [SMALL, ("task=digits", "passes=3", "search.trials=16")], ids=["linear", "net"])
def test_the_number_of_workers_changes_nothing(tmp_path, task):
    one, many = (study(tmp_path / str(workers), *task, workers=workers) for workers in (1, 5))
    assert contents(one) == contents(many)
    assert recorded(tmp_path / "1") == recorded(tmp_path / "5")
    winner = one.trials[one.ranking[0]].trajectory.curves["objective"]
    np.testing.assert_array_equal(one.best.trajectory.curves["objective"], winner)


@pytest.mark.slow
def test_a_second_run_does_only_what_is_missing(tmp_path, monkeypatch, capsys):
    first, lanes = study(tmp_path, *SMALL), []

    def counting(problem, job, cancelled):
        if job.seed == 0 and not job.detailed:
            lanes.extend(job.lanes)
        return run(problem, job)

    monkeypatch.setattr("pipeline.execution.threads.run", counting)
    again = study(tmp_path, *SMALL)
    assert (contents(again), again.best.run_id, len(lanes)) == (contents(first), first.best.run_id, 1)  # to check it

    longer = study(tmp_path, *SMALL, "search.trials=60")
    assert (longer.key, len(lanes)) == (first.key, 2 + 12)
    assert [t.run_id for t in longer.trials[:48]] == [t.run_id for t in first.trials]

    changes = ("task.l2=0.01", "passes=5", "task.noise=0.1", "optimizer.space.beta.high=0.5", "seed=1")
    keys = {study(tmp_path, *SMALL, "search.trials=2", change, progress=ShownProgress()).key for change in changes}
    assert len(keys | {first.key}) == 6
    assert capsys.readouterr().err.count("Starting a separate study") == 5


@pytest.mark.parametrize(
    ("task", "loss", "l2", "objective", "accuracy"),
    [
        ("web", "sigmoid", 1e-3, 0.0851057783, 0.9765),
        ("web", "logistic", 1e-4, 0.1423985907, 0.9812),
        ("adult", "sigmoid", 1e-3, 0.1661160212, 0.8505),
        ("adult", "logistic", 1e-4, 0.3245069247, 0.8499),
    ],
)
@pytest.mark.slow
def test_tuned_svrg_reaches_what_lbfgs_does(data_dir, tmp_path, task, loss, l2, objective, accuracy):
    best = study(tmp_path, f"task={task}", f"task.loss={loss}", f"task.l2={l2}", "passes=60").best.trajectory
    assert best.final() == pytest.approx(objective, abs=1e-8)
    assert best.final("test_accuracy") == pytest.approx(accuracy, abs=1e-4)


@pytest.mark.slow
@pytest.mark.parametrize(("task", "objective"), [("web", 0.1423985907), ("adult", 0.3245069247)])
@pytest.mark.parametrize(
    "words", ["optimizer=saga passes=60", "optimizer=svrg_warm passes=60", "optimizer=lbfgs passes=300"]
)
def test_the_modern_methods_reach_the_convex_minimum(data_dir, tmp_path, task, objective, words):
    trials = 4 if "lbfgs" in words else 32
    best = study(tmp_path, f"task={task}", "task.loss=logistic", f"search.trials={trials}", *words.split()).best
    assert best.trajectory.final() == pytest.approx(objective, abs=1e-8)


@pytest.mark.slow
@pytest.mark.parametrize("how", ["search=tpe", "search=grid"])
def test_initial_trials_come_first_and_take_no_grid_points_place(how):
    given = (how, "optimizer=sgd", "search.initial=[{alpha:0.5,beta:0,batch_size:3,l2:1e-4},{alpha:2}]")
    whole = trials_of(*given, "search.trials=null" if how == "search=grid" else "search.trials=60")
    assert whole[0].params == {"alpha": 0.5, "beta": 0, "batch_size": 3, "l2": 1e-4}
    assert whole[1].params == {"alpha": 2, "beta": 0.5, "batch_size": 1, "l2": 1e-4}
    without = trials_of(*given[:2], "search.trials=null" if how == "search=grid" else "search.trials=32")
    assert plain(whole[2 : 2 + len(without)]) == plain(without)
    for count in (1, 2, 11):
        first = trials_of(*given, f"search.trials={count}")
        assert plain(trials_of(*given, "search.trials=60", stored=first)) == plain(whole[:60])


@pytest.mark.parametrize(
    ("initial", "message"),
    [
        ("{alpha:1e9}", "searches it from .* optimizer.space.alpha"),
        ("{batch_size:2.5}", "whole numbers from 1 to 256"),
        ("{alpha:fast}", "searches it from"),
        ("{momentum:0.9}", "has only alpha, beta"),
        ("{l2:0.5}", "fixed at 0.0001"),
    ],
)
def test_an_initial_trial_that_cannot_be_tried_is_named(initial, message):
    with pytest.raises(InputError, match=message):
        prepared(f"search.initial={initial}")


@pytest.mark.slow
@pytest.mark.parametrize("how", ["search=tpe", "search=random"])
@pytest.mark.parametrize("jobs", [0, 2, 5])
def test_a_study_cut_by_time_is_a_prefix_and_no_trial_starts_late(how, jobs, monkeypatch):
    """The time is up once `jobs` jobs have run. Later ones wait in a queue, as on a busy executor."""
    started, queued = [], []

    def one_worker(problem, job, _trials):
        if len(started) < max(1, jobs):
            started.append(job)
            return at_once(problem, job, _trials)
        queued.append(Future())
        return queued[-1]

    monkeypatch.setattr(coordinator, "time", SimpleNamespace(monotonic=lambda: 2.0 if queued or not jobs else 0.0))
    cut = list(chain(*missing_trials(*prepared(how, "search.trials=70"), [], one_worker, deadline=1.0)))
    whole = trials_of(how, "search.trials=70")
    assert len(cut) == {0: 1, 2: 2, 5: 40}[jobs]
    assert plain(cut) == plain(whole[: len(cut)])
    assert all(future.cancelled() for future in queued)
    assert plain(trials_of(how, "search.trials=70", stored=cut)) == plain(whole)


def axis_of(name, given, optimizer="adam"):
    spec = parse_study(compose("tune", ["task=synthetic", f"optimizer={optimizer}", f"optimizer.space.{name}={given}"]))
    return next(axis for axis in space_for(load(spec.run.task), spec.run, spec.search).axes if axis.name == name)


@pytest.mark.parametrize(("low", "high"), [(0.9999, 0.99999), (0.9, 0.99999), (0.123441, 0.123449), (0.9997, 0.9999)])
def test_rounding_neither_leaves_a_range_nor_empties_it(low, high):
    axis = axis_of("beta2", f"{{low:{low},high:{high},default:{high}}}")
    values = {axis.at(position) for position in np.linspace(0, 1, 200)}
    assert (min(values), max(values), axis.default) == (low, high, high)
    assert len(values) == 200


def test_a_narrow_range_is_searched_inside(tmp_path):
    found = study(tmp_path, *SMALL, "optimizer=adam", "optimizer.space.beta2={low:0.9999,high:0.99999}")
    values = {trial.params["beta2"] for trial in found.trials}
    assert (min(values) >= 0.9999, max(values) <= 0.99999, len(values) > 40) == (True, True, True)


@pytest.mark.parametrize(
    ("name", "given", "winner", "advice"),
    [
        ("weight_decay", "{low:0,high:2}", 0, None),
        ("weight_decay", "{low:0.5,high:2}", 0.5, "low=0"),
        ("weight_decay", "{low:0,high:2}", 2, "high=4"),
        ("beta2", "{low:0.9,high:0.999999}", 0.999999, "high=0.9999995"),
        ("beta2", "{low:0.9,high:0.999,log:true}", 0.999, "high=0.9995"),
        ("eps", "{low:0.1,high:0.5}", 0.1, None),
    ],
)
def test_a_range_is_widened_only_to_values_that_the_hyperparameter_takes(name, given, winner, advice):
    edge = axis_of(name, given).edge(winner)
    assert (edge and edge.override) == (advice and f"optimizer.space.{name}.{advice}")
