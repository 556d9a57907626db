"""task.space and the searchable keys of a method, through the commands and the Python API."""

import itertools
import json
import re
import shlex

import numpy as np
import pytest

from pipeline import api
from pipeline.cli.arguments import for_hydra
from pipeline.config.comparison import study_specs
from pipeline.config.composition import compose
from pipeline.config.several_tasks import task_configs
from pipeline.config.specs import parse_study
from pipeline.engines.trajectories import run
from pipeline.search.coordinator import group_into_jobs
from pipeline.search.space import space_for
from tasks.errors import InputError
from tasks.load import load
from tests.support import searched_tasks
from tests.support.commands import ROOT, command

EXAMPLES = ("--config-dir", ROOT / "examples")
MLP = ("task=digits", "task.model=mlp", "optimizer=sgd", "optimizer.batch_size=64", "passes=2")
BOWL = """
name: bowl
loop: {_target_: tests.support.searched_tasks.bowl, terms: 4, log: given.jsonl}
space:
  loop.centre: interval(0, 1)
  loop.terms: {low: 2, high: 6}
  loop:
    kind: choice(flat, bent)
    bend: {low: 0.1, high: 0.2, when: {kind: bent}}
"""


def study_of(words):
    return parse_study(compose("tune", for_hydra(words.split())))


def paste(printed, label, cwd):
    """Run the `train` command that `tune` printed after this label."""
    words = shlex.split(re.search(rf"^{label}: +(.*)$", printed, re.MULTILINE)[1])
    return command("train", *words[[word.endswith("train") for word in words].index(True) + 1 :], cwd=cwd)


def logged_weights(folder, run_id):
    return next(path for path in (folder / "mlruns").rglob("predictor/weights.npy") if run_id in path.parts)


@pytest.fixture
def bowl(tmp_path):
    """The arguments for a loop task with a space, and two optimizers."""
    files = {"task/bowl": BOWL} | {f"optimizer/{name}": f"name: {name}\nspace:\n  rate: choice(0, 1)" for name in "ab"}
    for name, text in files.items():
        (tmp_path / "conf" / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / "conf" / f"{name}.yaml").write_text(text)
    return "--config-dir", tmp_path / "conf", "task=bowl", "workers=1"


def given_to_loop(folder):
    return [json.loads(line) for line in (folder / "given.jsonl").read_text().splitlines()]


def expected_height(params):
    arguments = [params.get(f"task.loop.{name}") for name in ("centre", "terms", "bend")]
    return searched_tasks.height(*arguments, params["rate"])


NET = "task=digits task.model=custom task.module={_target_:tests.support.searched_tasks.net}"


@pytest.mark.parametrize(
    ("words", "message"),
    [
        ("task.space.validation=choice(0.1,0.2)", "changes the data or its split"),
        ("task=shakespeare task.space.context=choice(16,32)", "changes the data or its split"),
        ("task.space.dataset.rows=range(9)", "changes the data or its split"),
        ("task.command=echo task.space.width=range(2,9)", "put it in optimizer.space"),
        ("task.space.l2=interval(0,1)", "task.l2=null"),
        ("task=digits task.model=mlp task.space.widht=range(8,64)", "did you mean width"),
        ("task=digits task.model=mlp task.space.width=range(0,64)", "greater than 0"),
        (f"{NET} task.space.module.drop_out=interval(0,1)", "no argument drop_out; did you mean dropout"),
        (f"{NET} task.space.module._target_=choice(a.b,c.d)", "names code"),
        (f"{NET} task.space.module.width={{choices:[{{_target_:a.b}}]}}", "_target_ among its values"),
        (f"{NET} task.space.module.dropout=interval(0,1)", "objectives cannot be compared"),
        ("task=digits task.model=mlp task.space.depth=range(3) search.criterion=two_stage", "cannot be compared"),
        ("task.loss=hinge task.space.smoothing=interval(0.1,1) search.criterion=validation_loss", "another loss"),
        ("task=fashion task.module.channels=${.width} task.space.module.width=range(4,9)", "interpolation"),
        ("task=digits task.model=mlp optimizer=svrg2 optimizer.space.width=range(8,64)", "task.space.width"),
        ("optimizer=sgd optimizer.space.sgd_passes=range(3)", "sgd_passes does not apply to sgd"),
        ("optimizer=sgd optimizer.space.warmup=interval(0,100)", "less than or equal to 1"),
        ("optimizer=sgd optimizer.space.schedule=choice(cosine,cosin)", "cosin "),
    ],
)
@pytest.mark.slow
def test_what_cannot_be_searched_is_refused_with_its_cause(words, message):
    with pytest.raises(InputError, match=message):
        study_of(words)


def test_a_trial_cannot_name_code_or_change_the_data():
    problem = load(study_of("task.loop={_target_:tests.support.searched_tasks.bowl} optimizer=sgd").run.task)
    for values in ({"loop._target_": "a.b"}, {"loop.kind": [{"_target_": "a.b"}]}, {"validation": 0.5}):
        with pytest.raises(InputError, match="cannot"):
            problem.for_trial(values)


@pytest.mark.parametrize(("kind", "searched"), [("flat", []), ("bent", ["task.loop.bend"])])
def test_a_condition_can_name_a_key_that_has_only_a_value(kind, searched):
    loop = f"task.loop={{_target_:tests.support.searched_tasks.bowl,kind:{kind}}}"
    spec = study_of(f"{loop} optimizer=sgd task.space.loop.bend={{low:0,high:1,when:{{kind:bent}}}}")
    space = space_for(load(spec.run.task), spec.run, spec.search)
    assert [axis.name for axis in space.axes if axis.part == "task"] == searched


@pytest.mark.slow
def test_a_width_that_is_offered_to_all_optimizers_is_sent_to_the_tasks_space():
    words = ["task=mnist_mlp", "optimizer.space.alpha.high=9", "optimizer.space.width=range(8,64)"]
    with pytest.raises(InputError, match=r"task\.space\.width"):
        study_specs(compose("compare", words))


def test_a_range_outranks_the_warmup_of_a_tasks_file_but_not_that_of_the_command_line():
    words = "task=shakespeare optimizer=adamw optimizer.space.warmup=interval(0,0.5)"
    assert "warmup" not in study_of(words).run.optimizer.pinned
    assert study_of(f"{words} optimizer.warmup=0.3").run.optimizer.pinned["warmup"] == 0.3


@pytest.mark.slow
def test_ranges_reach_all_contestants_and_only_the_tasks_that_have_their_key():
    words = ["tasks=[mnist_mlp,fashion]", "optimizers=[sgd,svrg2]", "task.space.module.width=range(8,64,8)"]
    words = for_hydra([*words, "optimizer.space.warmup=interval(0,1)", "optimizer.space.sgd_passes=range(3)"])
    mlp, convnet = (study_specs(config) for config in task_configs(compose("compare", words), words))
    assert [list(spec.run.task_space.ranges) for spec in mlp + convnet] == [[], [], *2 * [["task.module.width"]]]
    assert [spec.run.optimizer.method_keys for spec in mlp] == [("warmup",), ("warmup", "sgd_passes")]


@pytest.mark.slow
@pytest.mark.parametrize(
    ("optimizer", "key", "values"),
    [
        ("sgd", "optimizer.warmup", (0.1, 0.6)),
        ("sgd", "optimizer.schedule", ("polynomial", "cosine")),
        ("sgd", "optimizer.clip_norm", (0.001, 0.01)),
        ("svrg2", "optimizer.sgd_passes", (0, 1)),
        ("sgd", "task.smoothing", (0.5, 2.0)),
    ],
)
def test_a_searched_key_trains_exactly_as_that_key_does_when_it_is_set(optimizer, key, values):
    words = "task=synthetic task.rows=200 task.loss=hinge passes=4 search.criterion=validation_accuracy"
    words += f" optimizer={optimizer} optimizer.alpha=0.1 optimizer.batch_size=20"
    name = key.removeprefix("optimizer.")
    searched = study_of(f"{words} {key.replace('.', '.space.')}=choice({values[0]},{values[1]})")
    problem = load(searched.run.task)
    space = space_for(problem, searched.run, searched.search)
    trials = {number: space.complete({name: value}) for number, value in enumerate(values)}
    jobs = [job for _, job in group_into_jobs(problem, searched.run, trials, {})]
    curves = [run(problem, job)[0].curves["objective"].tolist() for job in jobs]
    assert curves[0] != curves[1]
    for value, params, curve in zip(values, trials.values(), curves, strict=True):
        plain = study_of(f"{words} {key}={value}")
        plain_problem = load(plain.run.task)
        plain_params = space_for(plain_problem, plain.run, plain.search).complete({})
        assert params == plain_params | {name: value}  # so beta is absent under a schedule that has none
        assert curve == run(plain_problem, plain.run.job([plain_params]))[0].curves["objective"].tolist()


@pytest.mark.slow
def test_a_loop_gets_each_trials_arguments_and_the_printed_command_repeats_them(bowl, tmp_path, warm_workers):
    tuned = command("tune", *bowl, "optimizer=a", "search.trials=8", "search.finalists=0", cwd=tmp_path)
    given = given_to_loop(tmp_path)
    assert len({call["centre"] for call in given}) == 8
    assert {(call["kind"], call["bend"] is None) for call in given} == {("flat", True), ("bent", False)}
    assert all(call["settings"].keys() == {"rate"} for call in given)
    assert "task.loop.terms is searched over integers" in tuned.stderr
    best = tuned.result["best"]
    assert best["objective"] == expected_height(best["params"])

    trained = paste(tuned.stdout, "Train", tmp_path).result
    assert (trained["params"], trained["objective"]) == (best["params"], best["objective"])
    assert command("replay", f"run={best['run_id']}", "trust_code=true", cwd=tmp_path).result["exact"]


@pytest.mark.slow
@pytest.mark.figures
def test_all_contestants_search_the_task_except_for_what_the_command_line_pins(bowl, tmp_path, warm_workers):
    words = ("optimizers=[a,b]", "search.trials=6", "search.finalists=0", "seeds=2", "task.loop.centre=0.5")
    compared = command("compare", *bowl, *words, cwd=tmp_path)
    assert {call["centre"] for call in given_to_loop(tmp_path)} == {0.5}
    assert len({call["terms"] for call in given_to_loop(tmp_path)}) > 2
    for contestant in compared.result["optimizers"].values():
        assert {"task.loop.centre", "task.loop.terms", "task.loop.kind", "rate"} <= contestant["params"].keys()


@pytest.mark.slow
def test_train_takes_the_files_value_and_a_misspelt_argument_is_still_refused(bowl, tmp_path, warm_workers):
    params = command("train", *bowl, "optimizer=a", cwd=tmp_path).result["params"]
    assert params == {"rate": 0, "task.loop.centre": 0.5, "task.loop.terms": 4, "task.loop.kind": "flat"}
    assert "task.loop.term" in command("train", *bowl, "optimizer=a", "task.loop.term=3", cwd=tmp_path, expect=2).stderr


@pytest.mark.slow
def test_the_logged_mlp_has_the_selected_shape_and_dask_gives_the_same_trials(tmp_path):
    words = (
        *MLP,
        "task.space.width=choice(5,9,17)",
        "task.space.depth=range(3)",
        "optimizer.space.warmup=interval(0,1)",
    )
    words += ("search.criterion=validation_loss", "search.trials=6", "search.finalists=0")
    tuned = command("tune", *words, cwd=tmp_path)
    best = tuned.result["best"]
    sizes = [64, *[best["params"].get("task.width")] * best["params"]["task.depth"], 10]
    weights = logged_weights(tmp_path, best["run_id"])
    assert np.load(weights).size == sum((inputs + 1) * outputs for inputs, outputs in itertools.pairwise(sizes))
    task = json.loads(weights.with_name("predictor.json").read_text())["task"]
    assert [64, *[task["width"]] * task["depth"], 10] == sizes
    assert command("replay", f"run={best['run_id']}", cwd=tmp_path).result["exact"]
    assert paste(tuned.stdout, "Train", tmp_path).result["objective"] == best["objective"]

    on_dask = command("tune", *words, "executor=dask", "workers=1", cwd=tmp_path / "dask").result["best"]
    assert (on_dask["params"], on_dask["objective"]) == (best["params"], best["objective"])


@pytest.mark.slow
def test_python_searches_and_pins_a_modules_arguments(tmp_path, warm_workers):
    random = np.random.default_rng(0)
    X, X_test = random.normal(size=(2, 200, 4))
    y, y_test = (X[:, 0] > 0).astype(int), (X_test[:, 0] > 0).astype(int)
    keys = {
        "model": searched_tasks.net,
        "task": {"space": {"module.width": "range(3, 30)", "module": {"dropout": {"low": 0, "high": 0.5}}}},
        "search": {"criterion": "validation_accuracy", "trials": 4, "finalists": 0},
        "passes": 2,
        "store": tmp_path,
        "workers": 1,
        "quiet": True,
    }
    tuned = api.tune(
        X, y, X_test, y_test, optimizer="adam", pins={"batch_size": 20, "task.module.dropout": 0.1}, **keys
    )
    assert set(tuned.trials["task.module.dropout"]) == {0.1}
    assert tuned.trials["task.module.width"].nunique() == 4
    assert np.mean(tuned.predict(X_test) == y_test) == pytest.approx(tuned.test_accuracy)

    misplaced = api.Optimizer("adam", "adam", space={"width": "range(3, 30)"})
    with pytest.raises(InputError, match=r"task\.space\.module\.width"):
        api.tune(X, y, optimizer=misplaced, **keys)


@pytest.mark.slow
def test_the_example_tunes_width_dropout_and_learning_rate(tmp_path, warm_workers):
    words = ("task=dropout_net", "optimizer=adamw", "optimizer.batch_size=32", "protocol=practice")
    tuned = command(
        "tune", *EXAMPLES, *words, "search.trials=6", "search.finalists=0", "passes=8", "workers=1", cwd=tmp_path
    )
    best = tuned.result["best"]
    assert {"alpha", "task.module.width", "task.module.dropout"} <= best["params"].keys()
    assert best["test_accuracy"] > 0.6
    weights = logged_weights(tmp_path, best["run_id"])
    assert np.load(weights).size == 6 * best["params"]["task.module.width"] + 3
    assert paste(tuned.stdout, "Train", tmp_path).result["validation_loss"] == best["validation_loss"]


@pytest.mark.slow
def test_the_example_tunes_boosting_for_its_cross_validated_auc(tmp_path, warm_workers):
    words = ("task=cross_validation", "optimizer=hist_boosting", "search.metric=cv_auc", "search.direction=maximize")
    command("tune", *EXAMPLES, *words, "search.trials=6", "search.finalists=0", "workers=1", cwd=tmp_path)
    store = tmp_path / "mlruns"
    tuned = api.load(api.history(store).name.iloc[-1], store)
    trials = tuned.trials
    assert set(trials.early_stopping) == {False, True}
    assert list(trials.n_iter_no_change.notna()) == list(trials.early_stopping)
    assert trials.cv_auc.max() > 0.98
    assert tuned.params["learning_rate"] == trials.learning_rate[trials.cv_auc.idxmax()]
