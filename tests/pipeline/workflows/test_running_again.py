"""A finished command that is run again computes next to nothing, and puts back what has been lost."""

import shutil

import pytest

from pipeline.report import figures
from pipeline.workflows import publishing
from tests.support.commands import command
from tests.support.stores import client_of
from tests.support.studies import SMALL, answer, recorded

WORDS = (*SMALL, "search.trials=16", "optimizers=[sgd,svrg2]", "tunings=2", "seeds=2")


@pytest.fixture
def drawn(monkeypatch):
    """Return a list that gets an entry for each report. The figures are left out, for speed."""
    drawn = []
    monkeypatch.setattr(figures, "draw_report_figures", lambda *_: drawn.append("report") or {})
    return drawn


def again(folder, drawn):
    drawn.clear()
    return command("compare", *WORDS, cwd=folder).result


def files(folder):
    return {path: path.stat().st_size for path in folder.rglob("*") if path.is_file()}


@pytest.mark.slow
def test_it_draws_nothing_until_something_changes(tmp_path, drawn, monkeypatch):
    first, store = again(tmp_path, drawn), tmp_path / "mlruns"
    whole, (page,) = recorded(store), store.glob("comparisons/*/report/report.html")
    assert drawn
    assert (again(tmp_path, drawn), drawn) == (first, [])

    text = page.read_text()
    page.write_text(text[:100])
    assert (again(tmp_path, drawn), drawn, page.read_text()) == (first, ["report"], text)

    monkeypatch.setattr(publishing.provenance, "source_hash", lambda: "a later version")
    assert (again(tmp_path, drawn), drawn) == (first, ["report"])

    client = client_of(store)
    client.delete_run(first["optimizers"]["sgd"]["tunings"][1]["run_ids"][0])
    assert again(tmp_path, drawn) != first
    assert (drawn, recorded(store)) == (["report"], whole)

    (store / "mlflow.db").unlink()
    shutil.rmtree(store / "artifacts")
    again(tmp_path, drawn)
    assert recorded(store) == whole


@pytest.mark.slow
def test_deleted_artifacts_are_written_again_and_whole_ones_are_left(tmp_path, drawn):
    again(tmp_path, drawn)
    artifacts = tmp_path / "mlruns/artifacts"
    whole, written = files(artifacts), {path: path.stat().st_mtime_ns for path in files(artifacts)}
    again(tmp_path, drawn)
    assert {path: path.stat().st_mtime_ns for path in whole} == written

    next(artifacts.rglob("predictor.json")).unlink()
    next(artifacts.rglob("table.csv")).write_text("cut")
    again(tmp_path, drawn)
    assert files(artifacts) == whole
    shutil.rmtree(artifacts)
    again(tmp_path, drawn)
    assert files(artifacts) == whole


@pytest.mark.slow
@pytest.mark.figures
def test_a_reused_out_holds_one_report_and_whatever_is_the_users(tmp_path):
    small, out = ("passes=2", "search.trials=4", "seeds=2"), tmp_path / "out"
    command("compare", *small, "tasks=[synthetic,digits1]", "optimizers=[sgd]", cwd=tmp_path)
    (out / "figures/mine.png").write_text("mine")
    (out / "summary.tex").write_text("edited")
    command("compare", *small, "task=synthetic", "optimizers=[adagrad]", cwd=tmp_path)
    (report,) = (
        each for each in tmp_path.glob("mlruns/comparisons/*/report") if "adagrad" in (each / "table.csv").read_text()
    )
    names = [{path.relative_to(folder).as_posix() for path in folder.rglob("*")} for folder in (out, report)]
    assert names[0] == names[1] | {"figures/mine.png", "summary.tex", ".report.json"}


@pytest.mark.parametrize("end", [b'{"op_code": 4, "wor\n', b"\0" * 40 + b"\n", b"{}\n\xff\n", b'{"op'])
def test_a_journal_with_a_damaged_end_keeps_the_trials_before_it(tmp_path, end):
    words = (*SMALL, "search.trials=8")
    first = command("tune", *words, cwd=tmp_path).result
    (journal,) = tmp_path.glob("mlruns/studies/*/journal.log")
    journal.write_bytes(b"".join(journal.read_bytes().splitlines(keepends=True)[:-1]) + end)
    done = command("tune", *words, cwd=tmp_path)
    assert "has 7 of its 8 trials already" in done.stderr
    assert done.result == first


def test_damage_inside_a_journal_is_named_with_advice_that_keeps_the_start(tmp_path):
    words = (*SMALL, "search.trials=8")
    first = command("tune", *words, cwd=tmp_path).result
    (journal,) = tmp_path.glob("mlruns/studies/*/journal.log")
    lines = journal.read_bytes().splitlines(keepends=True)
    journal.write_bytes(damaged := b"".join([*lines[:6], b"?\n", *lines[7:]]))
    assert "delete line 7 and those after it" in command("tune", *words, cwd=tmp_path, expect=2).stderr
    assert journal.read_bytes() == damaged
    journal.write_bytes(b"".join(lines[:6]))
    assert answer(command("tune", *words, cwd=tmp_path).result) == answer(first)
