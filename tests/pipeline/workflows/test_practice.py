"""Budgets, protocols, targets and variants, through the commands."""

import csv
import dataclasses

import numpy as np
import pytest

from pipeline import api
from pipeline.config.comparison import parse_options, study_specs
from pipeline.config.composition import compose
from pipeline.config.specs import parse_run, parse_study
from pipeline.engines.measuring import fixed_sample
from pipeline.engines.trajectories import run
from tasks.errors import InputError
from tests.support.commands import ROOT, command, query
from tests.support.problems import image_problem, job_of, linear_problem
from tests.support.transcribing import oracle_of

NET = ("task=digits", "optimizer=adam", "optimizer.batch_size=32")
QUICK = ("task=digits", "optimizer.batch_size=32", "search.trials=4", "tunings=1", "seeds=6", "passes=4")

pytestmark = pytest.mark.usefixtures("warm_workers")


def curve(folder, run_id, name):
    found = query(folder / "mlruns", "SELECT step, value FROM metrics WHERE run_uuid = ? AND key = ?", run_id, name)
    return dict(sorted(found))


@pytest.mark.parametrize(
    ("budget", "steps", "passes"),
    [
        (["passes=0.5", "points=2"], [0, 360, 721], 0.5),
        (["passes=6", "points=3"], [0, 2, 4, 6], 6),
        (["passes=1.5"], [0, 1442, 2163], 1.5),
        (["steps=100", "points=4"], [0, 25, 50, 75, 100], 3200 / 1442),
        (["steps=100"], [0, 45, 90, 100], 3200 / 1442),
    ],
)
def test_a_budget_is_recorded_loaded_and_replayed(tmp_path, budget, steps, passes):
    result = command("train", *NET, *budget, cwd=tmp_path).result
    assert list(curve(tmp_path, result["run_id"], "objective")) == steps
    assert result["passes"] == pytest.approx(passes)
    assert api.load(result["run_id"], tmp_path / "mlruns").curves.passes.iloc[-1] == pytest.approx(passes)
    assert "replays exactly" in command("replay", f"run={result['run_id']}", cwd=tmp_path).stdout


def test_a_whole_budget_is_one_study_however_it_is_written():
    assert parse_study(compose("tune", ["passes=30.0"])) == parse_study(compose("tune"))
    assert type(parse_run(compose("train", ["passes=30.0"])).passes) is int


@pytest.mark.parametrize(
    ("name", "words", "message"),
    [
        ("tune", ["steps=10"], "svrg2 searches that size"),
        (
            "compare",
            ["steps=10", "optimizer.batch_size=8", "per_optimizer.sgd.batch_size=4"],
            "4 for sgd, 8 for adagrad",
        ),
        ("train", ["steps=10", "optimizer=gd"], "gd has none"),
        ("train", ["steps=10", "passes=2"], "two budgets"),
        ("train", ["steps=10", "points=11"], "more than the 10 steps"),
        ("train", ["passes=1e-6"], "pays for 0 gradients"),
        ("train", ["passes=0"], "greater than 0"),
        ("train", ["optimizer.sampling=epochs"], "should be 'fixed', 'shuffle', 'smoothness' or 'uniform'"),
        ("train", ["optimizer=lbfgs", "optimizer.sampling=shuffle"], "does not apply to lbfgs"),
        ("tune", ["search.target=95", "search.target_measure=validation_accuracy"], "a share from 0 to 1"),
        ("compare", ["per_optimizer.sgd=1"], "holds keys"),
        ("compare", ["per_optimizer.sgd.label=adagrad"], "the same words"),
        ("compare", ["per_optimizer.new.base=nothing"], "unknown optimizer 'nothing'"),
    ],
)
def test_what_makes_no_sense_is_refused(tmp_path, name, words, message):
    assert message in command(name, *words, cwd=tmp_path, expect=2).stderr


def test_a_budget_that_pays_for_no_step_is_the_first_thing_said(tmp_path):
    assert "Raise the budget" in command("train", "passes=0.5", cwd=tmp_path).stdout.splitlines()[0]


def test_an_optimizer_without_batches_gets_as_many_gradients():
    words = ["optimizers=[sgd,gd,lbfgs]", "steps=90", "optimizer.batch_size=4"]
    assert {spec.run.budget(linear_problem()).passes for spec in study_specs(compose("compare", words))} == {6}


@pytest.mark.parametrize(
    ("words", "l2", "sampling", "criterion"),
    [
        (["task=cifar10"], 1e-3, "uniform", "objective"),
        (["task=cifar10", "protocol=practice"], 0, "shuffle", "validation_loss"),
        (["task=web", "protocol=practice"], 1e-4, "shuffle", "validation_loss"),
        (["task=web", "task.model=mlp", "protocol=practice", "optimizer=lbfgs"], 0, "uniform", "validation_loss"),
        (
            ["task.l2=0.5", "optimizer.sampling=uniform", "search.criterion=auc", "protocol=practice"],
            0.5,
            "uniform",
            "auc",
        ),
    ],
)
def test_a_protocol_fills_in_what_was_not_given(words, l2, sampling, criterion):
    spec = parse_study(compose("tune", words))
    assert (spec.run.task.l2, spec.run.optimizer.method.sampling, spec.search.criterion) == (l2, sampling, criterion)


@pytest.mark.slow
def test_a_users_files_win_over_the_protocol_and_get_a_pointer_to_it(tmp_path):
    for name, text in {
        "task/mine": "defaults: [spirals]\nl2: 0.25",
        "task/spirals": (ROOT / "examples/task/spirals.yaml").read_text().replace("spirals.", "examples.spirals."),
        "optimizer/mine": "defaults: [adam, _self_]\nmethod: {sampling: fixed}",
    }.items():
        (tmp_path / name).parent.mkdir(exist_ok=True)
        (tmp_path / f"{name}.yaml").write_text(text)
    words = ["--config-dir", tmp_path, "passes=1"]
    done = command("train", *words, "task=mine", "optimizer=mine", "protocol=practice", cwd=tmp_path)
    assert (done.result["params"]["l2"], done.result["sampling"]) == (0.25, "fixed")
    assert "protocol=practice" not in done.stderr
    assert "protocol=practice" in command("train", *words, "task=spirals", "optimizer=adam", cwd=tmp_path).stderr


@pytest.mark.parametrize("engine", ["auto", "torch"])
@pytest.mark.parametrize("make", [linear_problem, image_problem])
def test_the_objective_on_a_sample_is_that_of_its_rows_and_changes_no_step(make, engine):
    problem, job = make(), job_of("sgd", engine=engine)
    (whole,), (sampled,) = run(problem, job), run(problem, dataclasses.replace(job, objective_rows=20, grad_norm=False))
    part = dataclasses.replace(problem, data=dataclasses.replace(problem.data, train=fixed_sample(problem, 20)))
    f = oracle_of(part, 1e-3)
    assert len(f.y) == 20
    assert sampled.final() == pytest.approx(f.objective(sampled.weights.astype(float)), rel=1e-5)
    assert np.array_equal(whole.weights, sampled.weights)
    assert "grad_norm_sq" not in sampled.curves


def test_trials_keep_the_curve_that_they_are_tuned_and_pruned_on(tmp_path):
    words = [*NET, "protocol=practice", "steps=60", "points=6", "search.pruner=median", "search.trials=24"]
    done = command("tune", *words, cwd=tmp_path)
    assert "fixed sample of 45 training rows" in done.stdout
    assert done.result["best"]["grad_norm_sq"] is None
    curves = [list(curve(tmp_path, each["run_id"], "validation_loss").values()) for each in done.result["trials"]]
    pruned = [each for each in done.result["trials"] if each["state"] == "pruned"]
    assert pruned
    for trial in pruned:
        own, known = curves[trial["number"]], curves[: trial["number"] - 3]  # the three before it were under way
        assert min(own) > np.median([each[len(own) - 1] for each in known if len(each) == 7])
    assert "replays exactly" in command("replay", f"run={pruned[0]['run_id']}", cwd=tmp_path).stdout
    again = command("tune", *words, cwd=tmp_path)
    assert "24 of its 24 trials already" in again.stderr
    assert again.result == done.result


@pytest.mark.slow
@pytest.mark.figures
def test_the_judged_metric_is_the_one_that_is_shown(tmp_path):
    done = command("compare", *QUICK, "optimizers=[sgd,adam]", "protocol=practice", cwd=tmp_path)
    verdict, page = done.result["verdict"], (done.out / "report.html").read_text()
    assert "(shuffled epochs)" in verdict["headline"]
    assert "Training: shuffled epochs." in page
    assert "Median test loss on 6 fresh seeds" in done.stdout
    for name, each in done.result["optimizers"].items():
        (line,) = (line for line in done.stdout.splitlines() if line.startswith(name) and "α" in line)
        assert float(line.split()[-3].rstrip(",")) == pytest.approx(np.median(each["test_losses"]), rel=1e-4)
    assert page.index('id="deciding"') < page.index('id="seeds"') < page.index('id="gap"')
    with (done.out / "table.csv").open() as file:
        assert {(row["measure"], row["target_measure"]) for row in csv.DictReader(file)} == {("test_loss", "test_loss")}


@pytest.mark.slow
def test_passes_and_seconds_are_counted_to_a_validation_target(tmp_path):
    target = ["search.criterion=passes_to_target", "search.target=0.8", "search.target_measure=validation_accuracy"]
    done = command("compare", *QUICK, "points=16", "optimizers=[sgd,adam]", *target, cwd=tmp_path)
    assert "a validation accuracy of 80.00%" in " ".join(done.stdout.split())
    with (done.out / "table.csv").open() as file:
        row = next(row for row in csv.DictReader(file) if row["optimizer"] == "adam")
    reached = {"passes": [], "seconds": []}
    for run_id in done.result["optimizers"]["adam"]["run_ids"]:
        step = next(step for step, value in curve(tmp_path, run_id, "validation_accuracy").items() if value >= 0.8)
        for name, values in reached.items():
            values.append(curve(tmp_path, run_id, name)[step])
    for name, values in reached.items():
        assert float(row[f"{name}_to_target"]) == pytest.approx(np.median(values))


@pytest.mark.slow
@pytest.mark.figures
def test_a_variant_needs_no_file_and_a_label_no_new_study(tmp_path):
    words = [*QUICK, "optimizers=[sgd]", "per_optimizer.epochs.base=sgd", "per_optimizer.epochs.sampling=shuffle"]
    first = command("compare", *words, cwd=tmp_path).result
    assert first["verdict"]["sampling"] == {"sgd": "uniform", "epochs": "shuffle"}
    assert "(unequal sampling)" in first["verdict"]["headline"]
    assert "The contest is unequal" in first["verdict"]["remarks"][0]
    assert "epochs is a variant of the optimizer sgd, with sampling=shuffle." in first["verdict"]["remarks"]

    label = "SGD (<b>new</b>, 50%)"
    done = command("compare", *words, f"per_optimizer.epochs.label={label}", cwd=tmp_path)
    assert done.stderr.count("4 of its 4 trials already") == 2
    assert done.result["optimizers"]["epochs"]["objectives"] == first["optimizers"]["epochs"]["objectives"]
    assert done.result["verdict"]["ranking"] == first["verdict"]["ranking"]
    assert done.result["verdict"]["text"].replace(label, "epochs") == first["verdict"]["text"]
    assert "SGD (&lt;b&gt;new&lt;/b&gt;, 50%)" in (done.out / "report.html").read_text()
    assert r"50\%" in (done.out / "table.tex").read_text()


@pytest.mark.parametrize(
    "source",
    ["torch_class:schedulefree.AdamWScheduleFree", "torch_factory:tests.support.own_optimizers.schedule_free"],
)
def test_a_schedule_for_all_spares_a_schedule_free_optimizer(source):
    def schedules(*more):
        own = ["per_optimizer.free.base=adagrad", f"per_optimizer.free.method={{step:torch,{source}}}"]
        config = compose("compare", ["optimizers=[adam]", *own, "optimizer.schedule=cosine", *more])
        return [spec.run.optimizer.method.schedule for spec in study_specs(config)], parse_options(config).unscheduled

    assert schedules() == (["cosine", None], ("free",))
    assert schedules("per_optimizer.free.schedule=linear") == (["cosine", "linear"], ())
    with pytest.raises(InputError, match="applies to none"):
        schedules("optimizers=[free]")


@pytest.mark.slow
def test_who_leads_when_is_told_in_steps(tmp_path):
    done = command("compare", *QUICK[:-1], "steps=40", "points=4", "optimizers=[sgd,adam]", cwd=tmp_path)
    verdict = done.result["verdict"]
    assert verdict["points"] == [10, 20, 30, 40]
    assert len(verdict["leaders"]) == 4
    assert "Leads at steps" in done.stdout
    assert "after 40 steps" in " ".join(done.stdout.split())
