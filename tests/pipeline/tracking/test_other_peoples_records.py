"""Tests for users who have other MLflow records, or who change ours with MLflow or Optuna."""

import os
import shutil
import sys
import threading
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer

import numpy as np
import optuna
import pytest
from mlflow import MlflowClient
from optuna.storages.journal import JournalFileBackend

from pipeline import api
from pipeline.tracking import relocation
from tests.support.commands import ROOT, command, python, query
from tests.support.stores import client_of, files_in
from tests.support.studies import answer, in_optuna

pytestmark = pytest.mark.slow

FEATURES = 10
TUNE = ("task=synthetic", "task.rows=100", f"task.features={FEATURES}", "passes=2", "search.trials=4")


@pytest.fixture(scope="module")
def original(tmp_path_factory):
    """Return a store with one small study, and that study's result."""
    folder = tmp_path_factory.mktemp("original")
    return folder / "mlruns", command("tune", *TUNE, cwd=folder).result


@pytest.fixture
def copy(original, tmp_path):
    return shutil.copytree(original[0], tmp_path / "mlruns")


def addresses(store):
    """Return the artifact URI of each experiment by name, and of each run by ID."""
    rows = "SELECT name, artifact_location FROM experiments UNION SELECT run_uuid, artifact_uri FROM runs"
    return dict(query(store, rows))


def snippet(page, heading):
    """Return the first Python example under a heading of the manual."""
    return (ROOT / "docs" / page).read_text("utf-8").split(heading)[1].split("```python")[1].split("```")[0]


def test_the_manuals_script_repairs_a_database_that_the_first_release_hit(copy, tmp_path, monkeypatch):
    relocation.follow_move(copy)
    client, theirs = client_of(copy), (tmp_path / "artifacts").as_uri()
    run = client.create_run(client.create_experiment("mine", f"{theirs}/2")).info.run_id
    client.log_text(run, "mine", "note.txt")
    before = addresses(copy)
    for table, column in (("experiments", "artifact_location"), ("runs", "artifact_uri")):
        query(copy, f"UPDATE {table} SET {column} = replace({column}, ?, ?)", theirs, (copy / "artifacts").as_uri())
    assert client.get_run(run).info.artifact_uri != before[run]
    monkeypatch.chdir(tmp_path)
    exec(snippet("upgrading.md", "### Repairing"), {})
    assert addresses(copy) == before


def test_the_manuals_way_to_load_a_model_sets_no_variable(original, monkeypatch):
    monkeypatch.chdir(original[0].parent)
    monkeypatch.delenv("MLFLOW_TRACKING_URI", raising=False)
    code = snippet("python.md", "## The winner as a model").replace("RUN_ID", original[1]["best"]["run_id"])
    names = {"raw_rows": np.ones((3, FEATURES))}
    exec(code, names)
    assert names["model"].predict(names["raw_rows"]).shape == (3,)
    assert "MLFLOW_TRACKING_URI" not in os.environ


def test_a_users_database_keeps_its_addresses_also_where_we_share_its_experiment(copy, tmp_path):
    theirs = (tmp_path / "artifacts").as_uri()
    for table in ("runs", "experiment_tags"):
        query(copy, f"DELETE FROM {table}")
    query(copy, "UPDATE experiments SET artifact_location = ? || iif(experiment_id, '', '/0')", theirs)
    shutil.rmtree(copy / "artifacts")
    client = client_of(copy)
    runs = [client.create_run(experiment).info.run_id for experiment in "01"]
    for run in runs:
        client.log_text(run, "mine", "note.txt")
    before = addresses(copy)
    for _ in range(2):
        command("tune", *TUNE, cwd=tmp_path)
    assert before.items() <= addresses(copy).items()
    assert [[file.path for file in client.list_artifacts(run)] for run in runs] == [["note.txt"]] * 2


@pytest.mark.parametrize("is_first_release", [False, True])
def test_after_a_move_only_our_rows_follow(original, copy, tmp_path, is_first_release):
    if is_first_release:
        query(copy, "DELETE FROM experiment_tags WHERE key = 'pipeline.format'")
    mine = client_of(copy).create_run("1").info.run_id
    before = addresses(copy)
    command("tune", *TUNE, cwd=tmp_path)
    assert {key for key, address in addresses(copy).items() if not address.startswith(copy.as_uri())} == {mine}
    assert addresses(copy)[mine] == before[mine]
    assert "weights.npy" in [file.path for file in client_of(copy).list_artifacts(original[1]["best"]["run_id"])]


def test_reading_a_moved_store_writes_nothing_and_still_finds_its_files(original, copy, tmp_path, monkeypatch):
    before, best = files_in(copy), original[1]["best"]["run_id"]
    assert command("replay", f"run={best}", cwd=tmp_path).result["exact"]
    served = []
    monkeypatch.setattr("pipeline.tracking.server.serve", lambda uri, *rest: served.append((uri, rest[-1]())))
    monkeypatch.setattr("signal.signal", lambda *_: None)
    monkeypatch.setenv("PIPELINE_CACHE", str(tmp_path / "cache"))
    assert "edits made here are not kept" in command("ui", "port=0", cwd=tmp_path, with_out=False).stdout
    assert MlflowClient(served[0][0]).get_run(best).info.artifact_uri.startswith(copy.as_uri())
    assert files_in(copy) == before
    assert relocation.database_for_viewing(original[0]) == original[0] / "mlflow.db"


def gc(store):
    """Run `mlflow gc` on a store's database."""
    from click.testing import CliRunner
    from mlflow.cli import gc

    uri = f"sqlite:///{store / 'mlflow.db'}"
    done = CliRunner().invoke(gc, ["--backend-store-uri", uri], env={"MLFLOW_TRACKING_URI": uri})
    assert done.exit_code == 0, done.output


EDITS = {
    "delete Default and gc": lambda c, store, r: (c.delete_experiment("0"), gc(store)),
    "delete the experiment": lambda c, store, r: c.delete_experiment("1"),
    "delete the experiment and gc": lambda c, store, r: (c.delete_experiment("1"), gc(store)),
    "rename the experiment": lambda c, store, r: c.rename_experiment("1", "mine"),
    "delete the winner and gc": lambda c, store, r: (c.delete_run(r["best"]["run_id"]), gc(store)),
    "delete the study": lambda c, store, r: c.delete_run(r["study_run_id"]),
    "add a child": lambda c, store, r: c.create_run("1", tags={"mlflow.parentRunId": r["study_run_id"]}),
    "rename and annotate": lambda c, store, r: (
        c.update_run(r["best"]["run_id"], name="mine"),
        c.set_tag(r["best"]["run_id"], "mlflow.note.content", "good"),
        c.log_param(r["best"]["run_id"], "colour", "blue"),
        c.log_metric(r["best"]["run_id"], "auc", 0.5),
    ),
}


@pytest.mark.parametrize("edit", EDITS)
def test_after_an_edit_in_mlflow_the_study_is_whole_and_its_winner_replays(original, copy, tmp_path, edit):
    relocation.follow_move(copy)
    EDITS[edit](client_of(copy), copy, original[1])
    again = command("tune", *TUNE, cwd=tmp_path).result
    assert answer(again) == answer(original[1])
    assert "model" in [file.path for file in client_of(copy).list_artifacts(again["best"]["run_id"])]
    assert command("replay", f"run={again['best']['run_id']}", cwd=tmp_path).result["exact"]


def test_a_run_that_was_deleted_and_restored_is_not_deleted_by_us(original, copy, tmp_path):
    client, trial = client_of(copy), original[1]["trials"][0]["run_id"]
    client.delete_run(trial)
    command("tune", *TUNE, cwd=tmp_path)
    client.restore_run(trial)
    assert command("tune", *TUNE, cwd=tmp_path).result["trials"][0]["run_id"] == trial
    assert query(copy, "SELECT count(*) FROM runs WHERE lifecycle_stage = 'deleted'") == [(0,)]


def test_trials_added_with_optuna_are_kept_and_left_out(copy, tmp_path):
    (journal,) = copy.glob("studies/*/journal.log")
    study = optuna.load_study(study_name=None, storage=optuna.storages.JournalStorage(JournalFileBackend(str(journal))))
    study.optimize(lambda trial: trial.suggest_float("alpha", 1e-3, 1, log=True), n_trials=1)
    study.add_trial(study.trials[0])
    study.ask()
    study.enqueue_trial({"alpha": 0.1})
    study.set_user_attr("note", "mine")
    longer = (*TUNE, "search.trials=6")
    done = command("tune", *longer, cwd=tmp_path)
    assert "holds 4 trials from elsewhere" in done.stderr
    assert answer(done.result) == answer(command("tune", *longer, cwd=tmp_path / "alone").result)
    assert answer(done.result) == answer(command("tune", *longer, cwd=tmp_path).result)
    assert [state for _, state, *_ in in_optuna(copy)[4:]] == ["COMPLETE"] * 2 + ["RUNNING", "WAITING"] + [
        "COMPLETE"
    ] * 2


def test_an_old_file_store_is_left_to_itself(tmp_path):
    listing = "import mlflow; mlflow.set_tracking_uri('file:mlruns'); print(len(mlflow.search_experiments()))"
    allowed = {"MLFLOW_ALLOW_FILE_STORE": "true"}
    python("-c", listing, cwd=tmp_path, env=allowed)
    before = sorted((tmp_path / "mlruns").rglob("*"))
    assert f"Recording in {tmp_path / 'mlruns-pipeline'}" in command("train", "passes=1", "-m", cwd=tmp_path).stderr
    best = command("tune", *TUNE, cwd=tmp_path).result["best"]["run_id"]
    command("train", "passes=1", "store=mlruns/inside", cwd=tmp_path)
    assert command("replay", f"run={best}", cwd=tmp_path).result["exact"]
    assert sorted((tmp_path / "mlruns").rglob("*")) == before
    assert "Traceback" not in python("-c", listing, cwd=tmp_path, env=allowed).stderr


def test_a_store_that_is_already_mixed_with_one_is_still_used_and_the_advice_works(original, copy, tmp_path):
    (copy / "0").mkdir()
    (copy / "0/meta.yaml").touch()
    done = command("tune", *TUNE, cwd=tmp_path)
    assert "Move store.json, mlflow.db, artifacts, studies into a new folder mlruns-pipeline" in done.stderr
    (tmp_path / "mlruns-pipeline").mkdir()
    for name in ("store.json", "mlflow.db", "artifacts", "studies"):
        (copy / name).rename(tmp_path / "mlruns-pipeline" / name)
    assert command("tune", *TUNE, cwd=tmp_path).result["trials"] == original[1]["trials"]


def test_having_looked_at_one_store_does_not_send_a_study_there(copy, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("MLFLOW_TRACKING_URI", "sqlite:///mlruns/mlflow.db")  # as mlflow.set_tracking_uri does
    X = np.random.default_rng(0).normal(size=(50, 2))
    for store, keys in ((tmp_path / "other", {"store": "other"}), (copy, {})):
        run = api.tune(X, X[:, 0] > 0, passes=6, search={"trials": 8}, quiet=True, **keys).run_id
        assert addresses(store)[run] == (store / "artifacts" / run / "artifacts").as_uri()
    assert sorted(path.name for path in tmp_path.iterdir()) == ["mlruns", "other"]


def test_a_database_without_its_driver_or_its_server_is_one_line(tmp_path, closed_port, monkeypatch):
    uri = f"tracking_uri=postgresql://team:s3cr3t@127.0.0.1:{closed_port}/runs"
    (line,) = command("train", "passes=1", uri, cwd=tmp_path, expect=2).stderr.splitlines()
    assert "s3cr3t" not in line
    for driver in ("psycopg", "psycopg2"):
        monkeypatch.setitem(sys.modules, driver, None)
    (line,) = command("train", "passes=1", uri, cwd=tmp_path, expect=2).stderr.splitlines()
    assert line.endswith("needs a database driver: install the postgres extra")


class TeammatesServer(BaseHTTPRequestHandler):
    """A stand-in for MLflow with accounts, where everyone may read an experiment and only its owner may write."""

    def reply(self, status, body):
        self.send_response(status)
        self.send_header("Content-Length", str(len(body)))
        self.end_headers()
        self.wfile.write(body)

    def do_GET(self):
        self.reply(200, b'{"experiment": {"experiment_id": "1", "lifecycle_stage": "active"}}')

    def do_POST(self):
        self.rfile.read(int(self.headers["Content-Length"]))
        self.reply(*((200, b"{}") if self.path.endswith("search") else (403, b"Permission denied")))

    def log_message(self, *arguments):
        pass


def test_a_teammates_experiment_is_refused_with_the_advice(tmp_path):
    with ThreadingHTTPServer(("127.0.0.1", 0), TeammatesServer) as server:
        threading.Thread(target=server.serve_forever, args=(0.01,), daemon=True).start()
        done = command("tune", *TUNE, f"tracking_uri=http://127.0.0.1:{server.server_port}", cwd=tmp_path, expect=2)
        server.shutdown()
    assert "(403). If the experiment is a teammate's, ask them for EDIT on it, or" in done.stderr
