"""A finished command does next to nothing when it is run again, unless something has changed."""

import shutil

import pytest
from mlflow import MlflowClient

from pipeline.report import figures
from pipeline.tracking.background import TrackingThread
from pipeline.workflows import publishing
from tests.support.commands import command
from tests.support.studies import SMALL, recorded

WORDS = (*SMALL, "search.trials=16", "optimizers=[sgd,svrg2]", "tunings=2", "seeds=2")


@pytest.fixture
def done(monkeypatch):
    """What a command had to do. Its figures are left out, for speed."""
    done, connect = [], TrackingThread._connect
    monkeypatch.setattr(TrackingThread, "_connect", lambda tracking: done.append("connected") or connect(tracking))
    monkeypatch.setattr(figures, "of_report", lambda *given: done.extend(["drawn"] * ("reruns" in given)) or {})
    return done


def again(folder, done):
    done.clear()
    return command("compare", *WORDS, cwd=folder).result


def test_it_neither_asks_mlflow_nor_draws_until_something_changes(tmp_path, done, monkeypatch):
    first, store = again(tmp_path, done), tmp_path / "mlruns"
    whole, (page,) = recorded(store), store.glob("comparisons/*/report/report.html")
    assert done == ["connected", "drawn"]
    for _ in range(2):
        assert (again(tmp_path, done), done) == (first, [])

    text = page.read_text()
    page.write_text(text[:100])
    assert (again(tmp_path, done), done, page.read_text()) == (first, ["drawn"], text)

    monkeypatch.setattr(publishing.provenance, "source_hash", lambda: "a later version")
    assert (again(tmp_path, done), done) == (first, ["drawn"])

    client = MlflowClient(f"sqlite:///{store}/mlflow.db")
    client.delete_run(first["optimizers"]["sgd"]["tunings"][1]["run_ids"][0])
    assert again(tmp_path, done) != first
    assert (done, recorded(store)) == (["connected", "drawn"], whole)

    (store / "mlflow.db").unlink()
    shutil.rmtree(store / "artifacts")
    again(tmp_path, done)
    assert recorded(store) == whole


def test_a_change_during_a_command_is_not_remembered_away(tmp_path, done, monkeypatch):
    first, store = again(tmp_path, done), tmp_path / "mlruns"
    whole, client = recorded(store), MlflowClient(f"sqlite:///{store}/mlflow.db")
    with monkeypatch.context() as patch:
        lost = first["optimizers"]["sgd"]["run_ids"][0]
        patch.setattr(publishing, "_write_unless_unchanged", lambda *_: client.delete_run(lost))
        again(tmp_path, done)
    assert recorded(store) != whole
    again(tmp_path, done)
    assert recorded(store) == whole
