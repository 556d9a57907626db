"""Summaries are recorded and listed, comparisons have distinct names, and a recommendation says where it is from."""

import csv
import json
import re

import pytest

from pipeline import api
from pipeline.tracking.schema import MAX_NAME_LENGTH, distinct_name
from tests.support.commands import command, query
from tests.support.slow_loops import runs, values
from tests.support.stores import client_of

SMALL = ["task.loss=logistic", "passes=3", "search.trials=8"]
ONE_TASK = ["task=synthetic", "task.rows=300", *SMALL]
NOTE = "mlflow.note.content"


@pytest.mark.slow
def test_the_verdict_across_tasks_is_recorded_once_and_listed(tmp_path, monkeypatch):
    monkeypatch.setattr("pipeline.report.figures.draw_summary_figures", lambda *_: {})
    store = tmp_path / "mlruns"
    arguments = ["tasks=[synthetic,digits1]", "task.rows=300", "optimizers=[sgd,gd]", "tunings=1", "seeds=2", *SMALL]
    result = command("compare", *arguments, cwd=tmp_path).result
    ((run_id, _, status),) = runs(store, "summary")
    tags = values(store, "tags", run_id)
    assert (status, tags["pipeline.verdict"]) == ("FINISHED", result["overall"]["text"])
    assert json.loads((store / "artifacts" / run_id / "artifacts" / "result.json").read_text()) == result
    assert all(f"/runs/{each['run_id']}?" in tags[NOTE] for each in result["tasks"].values())

    past = api.history(store)
    (name,) = past.query("kind == 'summary'").name
    assert name in command("history", "task=digits1", cwd=tmp_path, with_out=False).stdout
    assert name not in command("history", "task=digits", cwd=tmp_path, with_out=False).stdout
    with pytest.raises(api.InputError, match=", ".join(past.query("kind == 'comparison'").name)):
        api.load(name, store)

    count = query(store, "SELECT count(*) FROM runs")
    command("compare", *arguments, cwd=tmp_path)
    assert query(store, "SELECT count(*) FROM runs") == count
    command("compare", *arguments, "recompute=true", cwd=tmp_path)
    assert len(runs(store, "summary")) == 2


@pytest.mark.slow
def test_a_recommendation_names_its_tuning_and_trial_and_links_to_them(tmp_path):
    store = tmp_path / "mlruns"
    done = command("compare", *ONE_TASK, "optimizers=[sgd,svrg2,adagrad]", "tunings=3", "seeds=2", cwd=tmp_path)
    note = values(store, "tags", done.result["run_id"])[NOTE]
    with (done.out / "table.csv").open() as table:
        in_table = {row["optimizer"]: row["selected_from"] for row in csv.DictReader(table)}
    texts = [done.stdout, note, *((done.out / file).read_text() for file in ("report.html", "table.tex"))]
    texts.append(api.load(done.result["run_id"], store)._repr_html_())
    indices = set()
    for name, entry in done.result["optimizers"].items():
        index = [tuning["params"] for tuning in entry["tunings"]].index(entry["params"])
        tuning = entry["tunings"][index]
        origin = f"tuning {index + 1} of 3 (seed={tuning['seed']}), trial {tuning['number']} of 8"
        assert (entry["selected_tuning"], in_table[name]) == (index, origin)
        assert all(origin in text for text in texts)
        study_id = re.search(rf"\*\*{name}\*\*.*\[study\]\(\S+/runs/(\w+)", note)[1]
        assert json.loads(values(store, "tags", study_id)["pipeline.confirmed"])["params"] == entry["params"]
        indices.add(index)
    assert indices != {0}


@pytest.mark.slow
def test_comparisons_that_share_a_longer_study_say_so_and_have_distinct_names(tmp_path):
    store = tmp_path / "mlruns"
    command("tune", *ONE_TASK, "optimizer=sgd", "search.trials=24", cwd=tmp_path)

    def compare(other):
        arguments = [*ONE_TASK, f"optimizers=[sgd,{other}]", "tunings=1", "seeds=2"]
        return command("compare", *arguments, cwd=tmp_path).result["run_id"]

    first, _ = compare("gd"), compare("adagrad")
    note = values(store, "tags", first)[NOTE]
    assert re.search(r"\*\*sgd\*\*.* of 8: .*\[study, .* all 24 trials\]", note)
    assert re.search(r"\*\*gd\*\*.* of 8: .*\[study\]", note)
    recorded = runs(store, "comparison")
    assert [name.rpartition("; ")[2] for _, name, _ in recorded] == ["sgd, adagrad", "sgd, gd"]

    # An earlier release wrote this name and this description.
    client = client_of(store)
    client.update_run(first, name=recorded[1][1].rpartition("; ")[0])
    client.set_experiment_tag("1", NOTE, "Open the list of [comparisons], [studies] or [nights].\n\n[nights]: #/x")
    compare("gd")
    assert runs(store, "comparison") == recorded
    assert "[runs]: " in client.get_experiment("1").tags[NOTE]


def test_names_that_differ_only_beyond_the_limit_stay_distinct():
    names = {distinct_name("x" * MAX_NAME_LENGTH + optimizer, f"key-{optimizer}") for optimizer in ("sgd", "gd")}
    assert [len(name) for name in names] == [MAX_NAME_LENGTH] * 2
