"""Ranges with `step` and `when`, and in Hydra's sweep syntax: how they are read, and what each sampler proposes."""

import itertools
from concurrent.futures import Future

import numpy as np
import optuna
import pytest
from hydra.core.override_parser.overrides_parser import OverridesParser

from pipeline.analysis.importance import estimate_importances
from pipeline.analysis.metrics import OBJECTIVE
from pipeline.cli.arguments import as_typed, for_hydra
from pipeline.config.composition import compose
from pipeline.config.parsing import parse
from pipeline.config.ranges import Range
from pipeline.config.specs import parse_study
from pipeline.engines.jobs import Trajectory
from pipeline.search.coordinator import missing_trials
from pipeline.search.journal import Journal
from pipeline.search.space import space_for
from tasks.errors import InputError
from tasks.load import load
from tests.support import made_up_studies

KERNELS = {
    "kernel": "choice(linear, poly, rbf)",
    "degree": {"low": 2, "high": 4, "step": 1, "when": {"kernel": "poly"}},
    "gamma": {"low": 0.01, "high": 1, "log": True, "when": {"kernel": ["poly", "rbf"]}},
}
LOOP = "task.loop={_target_:tests.support.searched_tasks.bowl,centre:0}"


def study(space, *overrides, **pins):
    config = compose("tune", [LOOP, *overrides])
    spec = parse_study(config | {"optimizer": {"name": "svm", "space": space, **pins}})
    problem = load(spec.run.task)
    return problem, spec, space_for(problem, spec.run, spec.search)


def search(problem, spec, space, stored=(), goal=None):
    """Run a search in this thread, in which the linear kernel, which has a single point, is the best."""

    def run_job(_problem, job, _params):
        values = [
            (lane.as_configured.get("kernel") != "linear") + lane.as_configured.get("gamma", 0) for lane in job.lanes
        ]
        future = Future()
        future.set_result([Trajectory("complete", {"objective": np.array([5.0, value])}) for value in values])
        return future

    ready = missing_trials(problem, spec, space, list(stored), run_job, goal=goal)
    return [*stored, *itertools.chain.from_iterable(ready)]


def params_of(trials):
    return [trial.params for trial in trials]


@pytest.mark.parametrize(
    "text", ["range(50, 500, 50)", "range(4)", "range(9, 0, -2)", "range(0, 1, 0.25)", "choice(1, 2.5, true)", "a,b"]
)
def test_a_sweep_has_the_values_that_hydra_would_run(text):
    by_hydra = list(OverridesParser.create().parse_override(f"x={text}").sweep_iterator())
    assert sorted(map(repr, parse(Range, text).values)) == sorted(map(repr, by_hydra))


@pytest.mark.parametrize(
    ("text", "keys"),
    [
        ("tag(log, interval(1e-4, 0.1))", {"low": 1e-4, "high": 0.1, "log": True}),
        ("tag(log, int(interval(8, 64)))", {"low": 8, "high": 64, "log": True, "integer": True}),
        ("choice('a b', [1, '2'])", {"choices": ["a b", [1, "2"]]}),
        ("range(0, 0.9, 0.3)", {"low": 0, "high": 0.6, "step": 0.3}),
    ],
)
def test_a_sweep_is_the_range_with_these_keys(text, keys):
    assert vars(parse(Range, text)) == vars(parse(Range, keys))


@pytest.mark.parametrize(
    ("space", "message"),
    [
        ({"x": "uniform(0, 1)"}, "is not a range"),
        ({"x": "tag(lg, interval(1, 2))"}, "the tag lg"),
        ({"x": "range(3, 3)"}, "has no values"),
        ({"x": {"low": 1, "high": 9, "step": 2, "log": True}}, "a step and a log scale"),
        ({"x": {"low": 1, "high": 9, "step": 0}}, "step=0 should be greater than 0"),
        ({"x": {"low": 1, "high": 9, "step": 0.5, "integer": True}}, "whole number for step"),
        (KERNELS | {"x": {"choices": [1], "when": {"kernal": "rbf"}}}, "did you mean kernel"),
        (KERNELS | {"x": {"choices": [1], "when": {"kernel": "ploy"}}}, "kernel is never ploy"),
        (KERNELS | {"x": {"choices": [1], "when": {"gamma": 0.5}}}, "gamma is a real number"),
        ({"a": {"choices": [1], "when": {"b": 1}}, "b": {"choices": [1], "when": {"a": 1}}}, "circle"),
    ],
)
def test_a_bad_range_is_refused_with_its_cause(space, message):
    config = {"task": {"loop": "tests.support.searched_tasks.bowl"}, "protocol": {"sampling": "uniform"}, "search": {}}
    with pytest.raises(InputError, match=message):
        parse_study(config | {"passes": 1, "optimizer": {"name": "svm", "space": space}})


def test_step_and_when_can_still_end_a_name():
    _, _, space = study({"solver": {"step": {"low": 1, "high": 2}, "when": {"choices": ["early"]}}})
    assert space.names == ("solver.step", "solver.when")


@pytest.mark.parametrize(
    ("argument", "is_multirun"),
    [
        ("optimizer.space.alpha=tag(log, interval(1e-4, 0.1))", False),
        ("per_optimizer.sgd.space.beta=choice(0,1)", False),
        ("+task.space.loop.step=range(1,9)", False),
        ("search.l2=choice(0.1,0.01)", False),
        ("optimizer.space.alpha.high=1,10", True),
        ("optimizer.space.beta={low:0,high:1},{low:0,high:0.5}", True),
        ("optimizer.alpha=choice(1,2)", True),
    ],
)
def test_only_a_whole_range_is_kept_from_hydras_multirun(argument, is_multirun):
    override, _ = for_hydra([argument, "--multirun"])
    assert OverridesParser.create().parse_override(override).is_sweep_override() == is_multirun
    assert as_typed(override) == argument


@pytest.mark.parametrize("sampler", ["tpe", "random", "grid"])
def test_every_value_lies_on_a_step(sampler):
    ranges = {"trees": {"low": 50, "high": 520, "step": 50}, "share": {"low": 0.1, "high": 0.7, "step": 0.1}}
    trials = params_of(search(*study(ranges, f"search={sampler}", "search.trials=20")))
    assert len({trial["trees"] for trial in trials}) > 3
    assert {repr(trial["trees"]) for trial in trials} <= set(map(repr, range(50, 501, 50)))
    assert {trial["share"] for trial in trials} <= {0.1, 0.2, 0.3, 0.4, 0.5, 0.6, 0.7}


@pytest.mark.parametrize("sampler", ["tpe", "random", "grid"])
def test_inactive_hyperparameters_are_absent_and_make_no_duplicates(sampler):
    problem, spec, space = study(KERNELS, f"search={sampler}", "search.trials=20")
    trials = search(problem, spec, space)
    names = {"linear": {"kernel"}, "rbf": {"kernel", "gamma"}, "poly": {"kernel", "gamma", "degree"}}
    assert all(trial.params.keys() == names[trial.params["kernel"]] for trial in trials)
    assert len({repr(trial.params) for trial in trials}) == len(trials) == (1 + 3 + 3 * 3 if sampler == "grid" else 20)

    storage = optuna.storages.InMemoryStorage()
    journal = Journal(storage, "svm", spec, space)
    journal.extend(0, trials)
    assert params_of(optuna.load_study(study_name="svm", storage=storage).trials) == params_of(trials)
    assert params_of(journal.trials()) == params_of(trials)


def test_a_small_space_with_a_chain_of_conditions_is_searched_once():
    ranges = {
        "c": {"choices": [5, 6], "when": {"b": 3}},
        "b": {"choices": [3, 4], "when": {"a": 1}},
        "a": {"choices": [1, 2]},
    }
    trials = params_of(search(*study(ranges)))
    assert sorted(sorted(trial.values()) for trial in trials) == [[1, 3, 5], [1, 3, 6], [1, 4], [2]]


@pytest.mark.slow
@pytest.mark.parametrize("bundle", [1, 3])
def test_a_conditional_study_that_was_stopped_goes_on_with_the_same_trials(bundle):
    planned = study(KERNELS, "search.trials=30", f"search.bundle={bundle}", "search.initial={kernel:linear}")
    whole = search(*planned)
    for count in (2, 7, 14, 23):
        assert params_of(search(*planned, stored=search(*planned, goal=count))) == params_of(whole)


def test_a_pinned_parent_decides_what_is_searched_and_what_the_loop_gets():
    _, spec, space = study(KERNELS, kernel="rbf", degree=3)
    assert [axis.name for axis in space.axes] == ["gamma"]
    (lane,) = spec.run.job([space.complete({"gamma": 0.5})]).lanes
    assert lane.as_configured == {"kernel": "rbf", "gamma": 0.5}


@pytest.mark.slow
def test_a_hyperparameter_gets_no_importance_from_being_inactive():
    _, _, space = study(KERNELS | {"cost": {"low": 0, "high": 1}})
    random = np.random.default_rng(0)
    points = [space.complete({axis.name: axis.at(random.random()) for axis in space.axes}) for _ in range(200)]
    trials = [made_up_studies.trial(point, float(point["kernel"] != "linear")) for point in points]
    found = estimate_importances(trials, [axis.name for axis in space.axes], OBJECTIVE).shares
    assert found["kernel"] > 0.8
    assert found["degree"] == found["gamma"] == 0


@pytest.mark.parametrize(
    ("text", "best", "wider"),
    [
        ("range(50, 300, 50)", 250, "range(50,500,50)"),
        ("range(0.2, 0.5, 0.1)", 0.4, "range(0.2,0.8,0.1)"),
        ("tag(log, int(interval(8, 64)))", 8, "tag(log,int(interval(2,64)))"),
    ],
)
def test_the_advice_to_widen_a_text_gives_the_whole_range(text, best, wider):
    *_, space = study({"size": text})
    (edge,) = space.edges({"size": best})
    assert edge.override == f"optimizer.space.size='{wider}'"
