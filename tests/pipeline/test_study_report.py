"""A study's report, its files and its Optuna study, from the command and from Python."""

import csv
import pickle
import re
import shutil

import optuna
import pytest
import yaml
from optuna.storages import JournalStorage
from optuna.storages.journal import JournalFileBackend

from pipeline import api
from tests.support import report_loops
from tests.support.commands import command, in_new_process, query
from tests.support.stores import files_in, unpack_release

pytestmark = pytest.mark.slow

SMALL = ("task=synthetic", "task.rows=200", "task.loss=logistic", "passes=4", "optimizer=sgd")
FILES = {"report.html", "selected.yaml", "trials.csv"}


def artifacts(folder, result):
    return folder / "mlruns" / "artifacts" / result["study_run_id"] / "artifacts"


@pytest.mark.figures
def test_the_command_writes_the_report_and_a_full_journal(tmp_path):
    done = command("tune", *SMALL, "search.trials=32", cwd=tmp_path)
    result = done.result
    page = (done.out / "report.html").read_text("utf-8")
    sensitivities = [f"sensitivity_{name}" for name in ("alpha", "beta", "batch_size")]
    assert re.findall(r'<figure id="(\w+)"', page) == ["best", "curves", *sensitivities, "pair", "seconds"]
    assert set(re.findall(r'(?:src|href)="(.{5})', page)) == {"data:"}
    assert re.search(r"Train:  (.*)", done.stdout)[1] in page
    assert "The most important hyperparameter is alpha" in done.stdout
    assert done.stdout.endswith(f"Report: {done.out / 'report.html'}\n")
    assert yaml.safe_load((done.out / "selected.yaml").read_text()) == result["confirmed"]["params"]
    rows = list(csv.DictReader((done.out / "trials.csv").read_text().splitlines()))
    assert [row["run_id"] for row in rows] == [trial["run_id"] for trial in result["trials"]]
    for folder in (artifacts(tmp_path, result), tmp_path / "mlruns" / "studies" / result["study"]):
        assert all((folder / name).read_bytes() == (done.out / name).read_bytes() for name in FILES)
    note = "SELECT value FROM tags WHERE key = 'mlflow.note.content' AND run_uuid = ?"
    assert "/artifacts/report.html" in query(tmp_path / "mlruns", note, result["study_run_id"])[0][0]

    (journal,) = tmp_path.glob("mlruns/studies/*/journal.log")
    for trial in optuna.load_study(study_name=None, storage=JournalStorage(JournalFileBackend(str(journal)))).trials:
        run_id = trial.user_attrs["mlflow_run_id"]
        assert run_id == result["trials"][trial.number]["run_id"]
        sql = "SELECT step, value FROM metrics WHERE key = 'objective' AND run_uuid = ?"
        assert trial.intermediate_values == dict(query(tmp_path / "mlruns", sql, run_id))
        assert trial.duration.total_seconds() > 0


def test_mlflow_has_the_report_of_the_longest_study_and_out_that_of_the_last_command(tmp_path):
    for trials, uploaded in ((4, 4), (6, 6), (5, 6)):
        done = command("tune", *SMALL, f"search.trials={trials}", cwd=tmp_path)
        assert f"{trials} trials: " in (done.out / "report.html").read_text("utf-8")
        assert f"{uploaded} trials: " in (artifacts(tmp_path, done.result) / "report.html").read_text("utf-8")
    assert "too few trials to tell which hyperparameter is most important" in done.stdout
    without = command("tune", *SMALL, "search.trials=7", "report=false", cwd=tmp_path)
    assert {path.name for path in without.out.iterdir()} & FILES == FILES - {"report.html"}
    assert "Report:" not in without.stdout
    assert "report=" not in without.stdout  # `train` has no such key
    assert "report" in command("tune", *SMALL, "report=maybe", cwd=tmp_path, expect=2).stderr


def test_without_a_page_matplotlib_is_not_imported(tmp_path):
    done = in_new_process("tune", *SMALL, "search.trials=2", "report=false", cwd=tmp_path, flags=["-X", "importtime"])
    assert "pipeline.report.study_files" in done.stderr
    assert "matplotlib" not in done.stderr


def test_a_study_without_a_result_has_a_report_that_says_why(tmp_path):
    ranges = ("optimizer.space.alpha.low=1e8", "optimizer.space.alpha.high=1e9", "optimizer.space.alpha.default=null")
    done = command("tune", *SMALL, "task.loss=squared", *ranges, "search.trials=3", cwd=tmp_path, expect=2)
    assert "3 trials diverged" in (done.out / "report.html").read_text("utf-8")
    assert "Report: " in done.stdout
    assert not (done.out / "selected.yaml").exists()


@pytest.mark.figures
def test_python_gets_the_report_and_the_study_of_a_maximized_loop(tmp_path, warm_workers):
    store = tmp_path / "mlruns"
    search = {"metric": "quality", "direction": "maximize", "trials": 48, "sampler": "random", "finalists": 2}
    optimizer = api.Optimizer("mine", space=report_loops.SPACE)
    tuned = api.tune(loop=report_loops.fit, optimizer=optimizer, search=search, store=store, workers=1, quiet=True)

    shown = tuned._repr_html_()
    assert all(part in shown for part in ("higher is better", "most important hyperparameter is rate", "image/png"))
    assert not any(part in shown for part in ("<b>no such model", "<body", ":root"))
    assert shown.partition("</style>")[2].strip() in tuned.report.read_text("utf-8")
    assert "kind" in yaml.safe_load(tuned.report.with_name("selected.yaml").read_text())["model"]

    from_journal = api.load(api.history(store).name.iloc[-1], store)
    assert from_journal._repr_html_() == shown
    assert from_journal.report.read_bytes() == tuned.report.read_bytes()
    shutil.rmtree(store / "studies")
    from_mlflow = api.load(api.history(store).name.iloc[-1], store)
    before = files_in(store)
    for result in (tuned, from_journal, from_mlflow, pickle.loads(pickle.dumps(tuned))):
        study = result.study
        assert study.best_params == tuned.params
        frame = study.trials_dataframe()
        assert frame.user_attrs_mlflow_run_id.tolist() == tuned.trials.run_id.tolist()
        assert frame.user_attrs_state.tolist() == tuned.trials.state.tolist()
        assert frame.params_depth.notna().tolist() == (tuned.trials["model.kind"] == "tree").tolist()
        rate, kind = study.best_params["rate"], study.best_params["model.kind"]
        curve = {step: report_loops.quality(rate, kind, step) for step in report_loops.STEPS}
        assert study.best_trial.intermediate_values == pytest.approx(curve, abs=0.005)
    assert from_journal.study.best_trial.distributions["rate"].low == 1e-4
    tuned.study.optimize(lambda trial: trial.suggest_float("rate", 1e-4, 10, log=True), n_trials=1)
    assert files_in(store) == before


@pytest.mark.parametrize("release", ["72bfd2d", "d3cd7ff", "dc1156b"])
def test_a_study_of_an_earlier_release_works_with_optunas_tools(tmp_path, release):
    pytest.importorskip("plotly")
    unpack_release(release, tmp_path)
    store = tmp_path / "mlruns"
    past = api.history(store)
    before = files_in(store / "studies")
    for name in past[(past.kind == "study") & ~past.is_part].name:
        loaded = api.load(name, store)
        study = loaded.study
        assert study.trials_dataframe().user_attrs_mlflow_run_id.tolist() == loaded.trials.run_id.tolist()
        with_points = int((loaded.trials.state != "failed").sum())
        assert len(optuna.visualization.plot_intermediate_values(study).data) >= with_points > 0
        assert loaded.report is None
        assert "Selected hyperparameters" in loaded._repr_html_() or loaded.confirmed is None
    for plot in ("optimization_history", "slice", "timeline", "parallel_coordinate"):
        assert getattr(optuna.visualization, f"plot_{plot}")(study).data
    assert files_in(store / "studies") == before
