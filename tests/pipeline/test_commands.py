"""tune, train, compare and replay from the command line."""

import csv
import json
import os
import pty
import re
import shlex
import shutil
import subprocess
import sys
import termios

import numpy as np
import pytest

from tests.support.commands import PROGRESS, ROOT, command, environment, finish, in_new_process, python, query, start
from tests.support.studies import SMALL


@pytest.fixture(scope="module")
def tuned(tmp_path_factory):
    folder = tmp_path_factory.mktemp("é 100% a?b")
    wild = ("task.loss=squared", "optimizer=sgd")
    return folder, command("tune", *SMALL, *wild, cwd=folder)


def test_tune_records_every_trial(tuned):
    folder, done = tuned
    result, store = done.result, folder / "mlruns"
    assert sorted(path.name for path in folder.iterdir()) == ["mlruns", "out"]
    assert re.fullmatch(PROGRESS, done.stderr)
    assert {trial["state"] for trial in result["trials"]} == {"complete", "diverged"}
    assert result["best"]["objective"] == min(t["objective"] for t in result["trials"] if t["objective"])

    children = query(
        store,
        "SELECT run_uuid FROM tags WHERE key = 'mlflow.parentRunId' AND value = ?",
        result["study_run_id"],
    )
    assert sorted(run for (run,) in children) == sorted(trial["run_id"] for trial in result["trials"])
    for trial in result["trials"]:
        curve = query(
            store,
            "SELECT step, value FROM metrics WHERE run_uuid = ? AND key = 'objective' ORDER BY step",
            trial["run_id"],
        )
        assert curve[0] == (0, 0.5)
        assert curve[6:] == ([] if trial["objective"] is None else [(6, trial["objective"])])
        assert (trial["state"] == "diverged") == (len(curve) < 7 or trial["objective"] > 0.5)
    winner = result["best"]["run_id"]
    counts = query(store, "SELECT key, count(*) FROM metrics WHERE run_uuid = ? GROUP BY key", winner)
    assert dict(counts) == dict.fromkeys(("objective", "grad_norm_sq", "test_accuracy", "test_loss", "seconds"), 7)
    tags = dict(query(store, "SELECT key, value FROM tags WHERE run_uuid = ?", winner))
    assert json.loads(tags["pipeline.config"])["task"]["loss"] == "squared"
    assert json.loads(tags["pipeline.environment"])["numpy"] == np.__version__
    assert np.load(store / "artifacts" / winner / "artifacts" / "weights.npy").shape == (100,)


def test_the_printed_command_reruns_the_winner(tuned, tmp_path):
    _, done = tuned
    words = shlex.split(re.search(r"Rerun: +python -m pipeline\.train (.*)", done.stdout)[1])
    rerun = command("train", *words, cwd=tmp_path).result
    for key in ("params", "objective", "test_accuracy"):
        assert rerun[key] == done.result["best"][key]


def test_the_selected_hyperparameters_are_printed_with_their_spread_and_command(tuned, tmp_path):
    _, done = tuned
    confirmed = done.result["confirmed"]
    assert confirmed["params"] == done.result["trials"][confirmed["number"]]["params"]
    assert not set(confirmed["seeds"]) & set(confirmed["chosen_on"])
    low, high = min(confirmed["objectives"]), max(confirmed["objectives"])
    assert f"On 10 fresh seeds the objective is {low:.10g} to {high:.10g}. Unsuccessful runs: 0." in done.stdout
    words = shlex.split(re.search(r"Train: +python -m pipeline\.train (.*)", done.stdout)[1])
    rerun = command("train", *words, f"seed={confirmed['seeds'][0]}", cwd=tmp_path).result
    assert rerun["objective"] == confirmed["objectives"][0]


@pytest.mark.slow
def test_a_study_cut_by_time_is_extended_by_the_next_command(tmp_path):
    cut = command("tune", *SMALL, "search.timeout=1e-9", cwd=tmp_path)
    assert "search.timeout ended the study after 1 of 48 trials" in cut.stderr
    first, whole = cut.result, command("tune", *SMALL, cwd=tmp_path).result
    assert (whole["study"], whole["trials"][:1], len(whole["trials"])) == (first["study"], first["trials"], 48)


@pytest.mark.parametrize(
    ("arguments", "sentence"),
    [
        (["task=digits", "task.loss=hinge"], "task.loss does nothing on a blocks net."),
        (["task=synthetic", "task.smoothing=0.1"], "task.smoothing does nothing with the sigmoid loss."),
        (["task=synthetic", "optimizer=svrg1", "optimizer.m0=3"], "optimizer.m0 does nothing with snapshot=last."),
        (["task=digits"], ""),
    ],
)
def test_a_key_that_does_nothing_is_called_out(tmp_path, arguments, sentence):
    assert command("train", "passes=1", *arguments, cwd=tmp_path).stderr.strip() == sentence


def test_a_copied_store_replays_exactly_until_its_record_is_altered(tuned, tmp_path):
    folder, done = tuned
    store = shutil.copytree(folder / "mlruns", tmp_path / "mlruns")
    best = done.result["best"]["run_id"]
    diverged, *_ = (t["run_id"] for t in done.result["trials"] if t["state"] == "diverged")
    for run in (best, diverged):
        assert "replays exactly" in command("replay", f"run={run}", cwd=tmp_path).stdout

    query(
        store,
        "UPDATE metrics SET value = value + 1e-9 WHERE run_uuid = ? AND key = 'objective' AND step = 3",
        best,
    )
    assert "1e-09, in objective at pass 3" in command("replay", f"run={best}", cwd=tmp_path, expect=1).stdout
    query(store, "UPDATE params SET value = '0.1' WHERE run_uuid = ? AND key = 'alpha'", diverged)
    assert "altered" in command("replay", f"run={diverged}", cwd=tmp_path, expect=1).stdout


@pytest.mark.slow
def test_a_table_becomes_a_model_for_raw_rows_and_a_changed_file_fails_replay(tmp_path):
    random = np.random.default_rng(0)
    rows = [
        (age, city, "yes" if age > 50 or city == "Köln" else "no")
        for age, city in zip(random.integers(20, 80, 300), random.choice(["Köln", "Oslo", "Rome"], 300), strict=True)
    ]
    table = tmp_path / "my data (1), final.csv"
    table.write_text("age,city,bought\n" + "".join(f"{age},{city},{label}\n" for age, city, label in rows))
    done = command("tune", "task=file", f"task.train={table.name}", "search.trials=32", cwd=tmp_path)
    assert "label column 'bought', positive class 'yes'" in done.stderr
    run = done.result["best"]["run_id"]

    script = f"""
import mlflow, pandas
mlflow.set_tracking_uri("sqlite:///mlruns/mlflow.db")
model = mlflow.pyfunc.load_model("runs:/{run}/model")
print(*model.metadata.get_input_schema().input_names())
print(*model.predict(pandas.DataFrame({{"city": ["Oslo", "Köln", "Rome"], "age": [25, 25, 75]}})))
"""
    assert python("-c", script, cwd=tmp_path).stdout.splitlines() == ["age city", "no yes yes"]

    table.write_text(table.read_text() + "33,Oslo,no\n")
    assert "the data changed" in command("replay", f"run={run}", cwd=tmp_path, expect=1).stdout


@pytest.mark.slow
def test_a_researchers_own_optimizer_and_net_are_compared_but_replayed_only_on_trust(tmp_path):
    own = (
        "task=spirals",
        "optimizers=[signum,adam,svrg3]",
        "optimizer.batch_size=100",
        "--config-dir",
        ROOT / "examples",
    )
    result = command("compare", "passes=3", "search.trials=3", "seeds=2", *own, cwd=tmp_path).result
    assert {each["trial_count"] for each in result["optimizers"].values()} == {3}
    assert all(0 < objective < 10 for objective in result["optimizers"]["signum"]["objectives"])

    run = f"run={result['optimizers']['signum']['run_ids'][0]}"
    assert "trust_code=true" in command("replay", run, cwd=tmp_path, expect=2).stderr
    assert "replays exactly" in command("replay", run, "trust_code=true", *own[-2:], cwd=tmp_path).stdout


@pytest.mark.slow
def test_the_training_loop_example_runs(tmp_path):
    printed = python(ROOT / "examples/training_loop.py", cwd=tmp_path).stdout
    losses = [float(line.split()[-1]) for line in printed.splitlines()]
    assert losses[-1] < losses[0] / 2


@pytest.mark.slow
@pytest.mark.figures
def test_compare_is_fair_reuses_studies_and_keeps_a_name_as_text(tmp_path):
    name = "<b>=1+1'"
    common = (*SMALL, f"task.name={name}", "search=grid", "search.trials=null", "search.points.batch_size=1")
    alone = command("tune", *common, "optimizer=svrg2", cwd=tmp_path).result
    done = command("compare", *common, "optimizers=[gd,sgd,svrg2]", "seeds=3", cwd=tmp_path)
    optimizers = done.result["optimizers"]
    assert {each["trial_count"] for each in optimizers.values()} == {len(alone["trials"])}
    assert optimizers["svrg2"]["study_run_id"] == alone["study_run_id"]
    (seeds,) = {tuple(each["seeds"]) for each in optimizers.values()}
    assert len(set(seeds) - {alone["best"]["seed"]}) == 3
    assert len({run for each in optimizers.values() for run in each["run_ids"]}) == 9
    assert f"Report: {done.out / 'report.html'}" in done.stdout
    assert "<b>=" not in (done.out / "report.html").read_text()
    with (done.out / "table.csv").open() as file:
        assert {row["task"] for row in csv.DictReader(file)} == {name}
    assert query(tmp_path / "mlruns", "SELECT count(*) FROM experiments WHERE name = ?", name) == [(1,)]


@pytest.mark.slow
def test_several_tasks_get_one_summary(tmp_path):
    small = ("optimizers=[sgd,svrg2]", "passes=4", "search.trials=4", "seeds=2")
    done = command("compare", "tasks=[digits1,digits]", *small, cwd=tmp_path)
    assert list(done.result["tasks"]) == ["digits1", "digits"]
    links = re.findall(r'href="([^"]*report.html)"', (done.out / "summary.html").read_text())
    assert [(done.out / link).exists() for link in links] == [True, True]


def test_multirun_keeps_each_result(tmp_path):
    done = command("train", "--multirun", "optimizer=sgd,gd", "passes=2", cwd=tmp_path)
    results = [json.loads((done.out / number / "result.json").read_text()) for number in "01"]
    assert [result["optimizer"] for result in results] == ["sgd", "gd"]
    assert sorted(path.name for path in tmp_path.iterdir()) == ["mlruns", "out"]


@pytest.mark.slow
def test_a_terminal_gets_a_bar(tmp_path):
    ours, theirs = pty.openpty()
    words = [sys.executable, "-m", "pipeline.tune", *SMALL]
    termios.tcsetwinsize(theirs, (24, 80))
    subprocess.run(words, cwd=tmp_path, env=environment(), stderr=theirs, stdout=subprocess.DEVNULL, check=True)
    # 48 trials, 6 finalists, 10 fresh seeds, and the best trial's other metrics
    assert re.search(r"\r +\d+%\|█.*?\| \d+ of 66 runs", os.read(ours, 100_000).decode(errors="replace"))


BAD_INPUT = [
    ("tune", ["task=wbe"], "unknown task 'wbe'; did you mean web? The choices are adult, cifar10"),
    ("tune", ["optimizer=svrg5"], "The choices are adagrad, adam, adamw, gd"),
    ("tune", ["passes=-3"], "passes=-3 should be greater than 0"),
    ("tune", ["search.trails=3"], "did you mean search.trials?"),
    (
        "tune",
        ["task.loss=hing"],
        "task.loss=hing should be 'hinge', 'huber', 'least_squares', 'logistic', 'sigmoid', 'softmax' or 'squared'",
    ),
    ("train", ["optimizer.method.gradient=svgr"], "gradient=svgr should be 'full', 'minibatch'"),
    ("train", ["optimizer=adagrad", "optimizer.beta=0.5"], "does not apply to adagrad"),
    ("compare", ["optimizers=[sgd,svgr2]"], "unknown optimizer 'svgr2'"),
    ("compare", ["optimizer=sgd"], "write optimizers=[sgd,svrg2]"),
    ("compare", ["seeds=0"], "seeds=0"),
    ("replay", [], "run=ID"),
    ("nightly", ["suite=fast"], "choose from full, quick"),
    ("paper", ["figure=9"], "unknown figure '9'; choose from 1, 2"),
]


@pytest.mark.parametrize(("name", "arguments", "message"), BAD_INPUT)
def test_bad_input_is_one_line_and_writes_nothing(tmp_path, name, arguments, message):
    (line,) = command(name, *arguments, cwd=tmp_path, expect=2).stderr.splitlines()
    assert message in line
    assert not list(tmp_path.iterdir())


@pytest.mark.slow
@pytest.mark.parametrize(("name", "arguments", "message"), BAD_INPUT)
def test_bad_input_waits_for_no_heavy_import(tmp_path, name, arguments, message):
    done = in_new_process(name, *arguments, cwd=tmp_path, expect=2, flags=("-X", "importtime"))
    (line,) = (line for line in done.stderr.splitlines() if not line.startswith("import time"))
    assert message in line
    assert not re.search(r"\| +(torch|mlflow)$", done.stderr, re.MULTILINE)


@pytest.mark.parametrize("name", ["tune", "train", "compare", "replay", "history", "ui", "nightly", "paper"])
@pytest.mark.slow
def test_help_imports_nothing_heavy(tmp_path, name):
    done = finish(start(name, "--help", cwd=tmp_path, flags=("-X", "importtime")), tmp_path)
    assert "store=DIR" in done.stdout
    assert re.search(r"\| +pipeline\.cli\.help$", done.stderr, re.MULTILINE)
    assert not re.search(r"\| +(torch|mlflow|numba|hydra)$", done.stderr, re.MULTILINE)


@pytest.mark.slow
def test_a_second_linear_run_compiles_nothing_and_imports_no_torch(tuned, tmp_path):
    traces = {"PYTHONPROFILEIMPORTTIME": "1", "PYTHONUNBUFFERED": "1"}
    done = in_new_process("tune", *SMALL, "optimizer=sgd", cwd=tmp_path, env=traces)
    assert not done.has_compiled
    assert not re.search(r"\| +torch$", done.stderr, re.MULTILINE)


def test_missing_data_stops_with_what_to_do(tmp_path, offline):
    done = command("tune", "task=web", "data_dir=data", cwd=tmp_path, expect=2, env=offline)
    assert re.fullmatch(r"error: w8a was not found.*127\.0\.0\.1.*Put it in data.*digits1.*\n", done.stderr)
