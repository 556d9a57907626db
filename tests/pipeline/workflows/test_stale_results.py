"""A stored result is reused only if it is still the result."""

import dataclasses
import json
import math
import os
import re
import shutil

import numpy as np
import pytest

from pipeline.engines.jobs import Job
from pipeline.engines.simd import caching
from pipeline.methods.snapshots import average
from pipeline.storage import provenance
from tests.support.commands import ROOT, command, in_new_process, python, query
from tests.support.studies import answer, recorded

pytestmark = pytest.mark.slow

SMALL = ("task=synthetic", "task.rows=300", "task.features=20", "task.loss=logistic", "passes=4", "search.trials=4")
OWN = (*SMALL, "optimizer=mine", "--config-dir", "conf")
NEAR_START = math.log(2) - 0.002  # which a sound solver gets under, and one with a thousandth of its step does not
SOLVER = """
import os
{top}

def solve(oracle, x, alpha):
    {inside}
    for step in range(10**9):
        x = x - ({factor}) * alpha * oracle.gradient(x, oracle.sample(30))
        yield x
"""
OPTIMIZER = """
import torch

class Mine(torch.optim.SGD):
    def __init__(self, params, lr):
        super().__init__(params, lr * {factor})
"""


def solver(factor="+1", top="", inside=""):
    return SOLVER.format(factor=factor, top=top, inside=inside)


def write(folder, files, method=None):
    if method:
        space = {"alpha": {"low": 0.1, "high": 1, "log": True}}
        space |= {} if "solver" in method else {"batch_size": {"choices": [30]}}
        files = files | {"optimizer/mine.yaml": json.dumps({"name": "mine", "method": method, "space": space})}
    for name, text in files.items():
        (folder / "conf" / name).parent.mkdir(parents=True, exist_ok=True)
        (folder / "conf" / name).write_text(text)


def objectives(result):
    return np.array([trial["objective"] for trial in result["trials"]] + result["confirmed"]["objectives"])


def in_mlflow(store, run_ids):
    sql = "SELECT value FROM latest_metrics WHERE key = 'objective' AND run_uuid = ?"
    return [query(store, sql, run_id)[0][0] for run_id in run_ids]


def assert_the_record_is_its_own(store, result):
    run_ids = [trial["run_id"] for trial in result["trials"]] + result["confirmed"]["run_ids"]
    assert in_mlflow(store, run_ids) == objectives(result).tolist()


@pytest.fixture
def by_variable(tmp_path):
    """`tune` with a solver whose step is scaled by the variable FACTOR. Its module has a name of its own."""
    module = f"solver_{abs(hash(tmp_path))}"
    write(tmp_path, {f"{module}.py": solver("float(os.environ['FACTOR'])")}, {"solver": f"{module}.solve"})

    def tune(factor, *words, name="tune"):
        own = OWN if name == "tune" else (*SMALL, "optimizers=[mine,sgd]", "seeds=2", "tunings=2", *OWN[-2:])
        return command(name, *own, "workers=1", *words, cwd=tmp_path, env={"FACTOR": str(factor)})

    return tune


EDITS = {
    "a package's __init__.py": (
        "kit.solve",
        {"kit/__init__.py": "from .inner import solve", "kit/inner.py": solver()},
        {"kit/inner.py": solver("1e-3")},
    ),
    "module:function": ("kit.inner:solve", {"kit/inner.py": solver()}, {"kit/inner.py": solver("1e-3")}),
    "a helper": (
        "own.solve",
        {"own.py": solver("FACTOR", inside="from helper import FACTOR"), "helper.py": "FACTOR = 1"},
        {"helper.py": "FACTOR = 1e-3"},
    ),
}


@pytest.mark.parametrize("case", EDITS)
def test_an_edit_is_seen_wherever_the_code_lies(tmp_path, case):
    path, files, edit = EDITS[case]
    write(tmp_path, files, {"solver": path})
    before = in_new_process("tune", *OWN, cwd=tmp_path).result
    write(tmp_path, edit)
    done = in_new_process("tune", *OWN, cwd=tmp_path)
    assert objectives(before).max() < NEAR_START < objectives(done.result).min()
    assert f"differs from {before['study']}: the code of" in done.stderr


def test_a_class_that_is_crippled_loses_and_a_comment_costs_nothing(tmp_path):
    def compare():
        words = ("optimizers=[mine,gd]", "per_optimizer.gd.alpha=0.01", "seeds=6", "workers=1", *OWN[-2:])
        return in_new_process("compare", *SMALL, *words, cwd=tmp_path).result

    files = {"kit/__init__.py": "from kit.inner import Mine", "kit/inner.py": OPTIMIZER.format(factor=1)}
    write(tmp_path, files, {"step": "torch", "torch_class": "kit:Mine"})
    first = compare()
    write(tmp_path, {"kit/inner.py": OPTIMIZER.format(factor=1e-6)})
    second = compare()
    assert (first["verdict"]["best"], second["verdict"]["best"]) == ("mine", "gd")
    assert first["optimizers"]["gd"]["study_run_id"] == second["optimizers"]["gd"]["study_run_id"]
    write(tmp_path, {"kit/inner.py": "# as it was\n" + OPTIMIZER.format(factor=1)})
    assert compare() == first


def test_code_in_a_script_or_a_notebook_counts_and_the_call_does_not(tmp_path):
    script = f"""
import json, numpy as np
from pipeline import api

X = np.random.default_rng(0).normal(size=(100, 3))
for factor, trials in (("+1", 3), ("+1", 4), ("1e-3", 4)):
    exec({SOLVER!r}.format(factor=factor, top="", inside=""))  # a cell, which no file holds
    pins = {{"method": {{"solver": "__main__.solve"}}, "space": {{"history": {{"choices": [1]}}}}}}
    own, solve = solve, lambda oracle, x, history, alpha: own(oracle, x, alpha)
    pins["space"]["alpha"] = {{"low": 0.1, "high": 1}}
    keys = {{"passes": 4, "search": {{"trials": trials}}, "task": {{"loss": "logistic"}}, "workers": 1}}
    print(api.tune(X, X[:, 0] > 0, optimizer="lbfgs", pins=pins, **keys).trials.objective.min())
"""
    done = python("-c", script, cwd=tmp_path)
    assert [float(line) < NEAR_START for line in done.stdout.split()] == [True, True, False]
    assert "has 3 of its 4 trials already" in done.stderr
    assert "the code of __main__.solve" in done.stderr


def test_a_variable_gives_a_separate_study_and_each_is_found_again(by_variable, tmp_path):
    first, done = by_variable(1).result, by_variable(1e-3, "search.trials=6")
    second = done.result
    assert objectives(first).max() < NEAR_START < objectives(second).min()
    assert second["study"] == f"{first['study']}-2"
    assert re.search(rf"Study {first['study']} is out of date: .* had .* and now has .* {second['study']}", done.stderr)
    assert "already" not in done.stderr
    assert (by_variable(1).result, by_variable(1e-3, "search.trials=6").result) == (first, second)
    for result in (first, second):
        assert_the_record_is_its_own(tmp_path / "mlruns", result)


def test_a_small_change_is_seen_and_one_of_rounding_is_none(by_variable):
    first = by_variable(1).result
    assert by_variable(1 + 4e-16).result == first
    assert by_variable(1 + 1e-7).result["study"] != first["study"]


def test_a_change_that_only_one_choice_feels_is_seen(tmp_path):
    code = solver("float(os.environ['FACTOR']) if rare == 3 else 1").replace("alpha):", "alpha, rare):")
    write(tmp_path, {"with_choices.py": code}, {"solver": "with_choices.solve"})
    words = (*OWN, "optimizer.space.rare={choices:[0,1,2,3]}", "search=grid", "search.points.alpha=2", "workers=1")
    words += ("search.trials=8",)
    before, after = (
        command("tune", *words, cwd=tmp_path, env={"FACTOR": factor}).result for factor in ("0.01", "0.02")
    )
    assert before["study"] != after["study"]


def test_an_edit_of_one_of_our_methods_is_seen(tmp_path, monkeypatch):
    words = (*SMALL, "passes=8")
    first = command("tune", *words, cwd=tmp_path).result
    monkeypatch.setattr(average, "tail_weights", lambda length: np.full(length, 1 / length))
    edited = command("tune", *words, cwd=tmp_path).result
    assert answer(first) != answer(edited) == answer(command("tune", *words, cwd=tmp_path / "alone").result)


def test_after_an_edit_of_this_package_the_ends_of_each_range_are_checked_too(tmp_path, monkeypatch):
    words = (*SMALL, "optimizer=sgd", "search.trials=32")
    first, plan = command("tune", *words, cwd=tmp_path).result, Job.plan
    largest = max(trial["params"]["batch_size"] for trial in first["trials"])

    def shorter(job, problem):
        return plan(dataclasses.replace(job, passes=job.passes - (job.lanes[0].batch_size == largest)), problem)

    monkeypatch.setattr(Job, "plan", shorter)
    monkeypatch.setattr(provenance, "source_hash", lambda: "edited")
    assert "is out of date: trial" in command("tune", *words, cwd=tmp_path).stderr


def test_an_edit_of_one_of_our_losses_is_seen_and_a_comment_compiles_nothing(tmp_path):
    words, copy = (*SMALL, "optimizer=gd", "search.trials=1"), tmp_path / "checkout"
    first = command("tune", *words, cwd=tmp_path).result
    for name in ("pipeline", "tasks", "conf"):
        shutil.copytree(ROOT / name, copy / name)
    loss = copy / "tasks/losses/logistic.py"
    loss.write_text("# A remark.\n" + loss.read_text())
    done = in_new_process("tune", *words, cwd=tmp_path, env={"PYTHONPATH": str(copy)})
    assert (done.result, done.has_compiled) == (first, False)

    loss.write_text(loss.read_text().replace("return log1p(", "return 1.0 + log1p("))
    variables = {"PYTHONPATH": str(copy), "PIPELINE_CACHE": str(tmp_path / "cache")}
    edited = in_new_process("tune", *words, cwd=tmp_path, env=variables).result
    assert edited["best"]["objective"] == pytest.approx(first["best"]["objective"] + 1)
    assert {path.name for path in (tmp_path / "cache/kernels").iterdir()}.isdisjoint({caching._FOLDER.name})


def test_a_file_that_is_edited_during_a_comparison_reaches_none_of_its_tunings(tmp_path):
    # A worker edits the file in its sixth run and is killed, so the one that replaces it is sure to read the edit.
    is_due = f"next(runs) == 6 and os.getppid() != {os.getpid()}"
    edit = f"if {is_due}: pathlib.Path(__file__).write_text({solver('1e-3')!r}); os.kill(os.getpid(), signal.SIGKILL)"
    top = "import itertools, pathlib, signal; runs = itertools.count(1)"
    write(tmp_path, {"own.py": solver(top=top, inside=edit)}, {"solver": "own.solve"})
    words = (*SMALL, "optimizers=[mine]", "tunings=6", "seeds=2", "workers=2", *OWN[-2:])
    during, after = (in_new_process("compare", *words, cwd=tmp_path) for _ in range(2))
    assert "own was edited after this process had read it" in during.stderr
    assert "already" not in after.stderr
    trials = (
        "SELECT substr(tags.value, 1, 27), ends.value < ? FROM latest_metrics ends JOIN tags USING (run_uuid) "
        "WHERE ends.key = 'objective' AND tags.key = 'pipeline.key' AND tags.value LIKE 'synthetic-mine-%'"
    )
    studies = set(query(tmp_path / "mlruns", trials, NEAR_START))
    assert sorted(descends for _, descends in studies) == [0] * 6 + [1] * 6


@pytest.mark.parametrize("lost", ["studies", "journal.log"])
def test_a_study_that_is_computed_again_gets_a_record_of_its_own(by_variable, tmp_path, lost):
    store, first = tmp_path / "mlruns", by_variable(1).result
    (path,) = store.rglob(lost)
    shutil.rmtree(path) if path.is_dir() else path.unlink()
    second = by_variable(1e-3).result
    assert (second["study"], objectives(second).min() > NEAR_START) == (first["study"], True)
    for result in (first, second):
        assert_the_record_is_its_own(store, result)


def test_a_teammate_on_the_same_tracking_server_gets_a_record_of_their_own(by_variable, tmp_path):
    shared, found = tmp_path / "shared", []
    by_variable(1, "store=shared", "passes=1")
    for store, factor in (("ann", 1), ("bob", -1)):
        words = (f"store={store}", f"tracking_uri=sqlite:///{shared}/mlflow.db")
        found.append(by_variable(factor, *words, name="compare").result)
        mine = found[-1]["optimizers"]["mine"]
        for setting in (mine, *mine["tunings"]):
            assert in_mlflow(shared, setting["run_ids"]) == setting["objectives"]
    assert found[0]["run_id"] != found[1]["run_id"]


def test_recompute_computes_again_and_keeps_the_old_record(tmp_path):
    first, store = command("tune", *SMALL, cwd=tmp_path).result, tmp_path / "mlruns"
    before = recorded(store)
    done = command("tune", *SMALL, "recompute=true", cwd=tmp_path)
    again = done.result
    assert "recompute=" not in done.stdout
    assert (answer(again), again["study"]) == (answer(first), f"{first['study']}-2")
    assert all(set(old) < set(new) for old, new in zip(before, recorded(store), strict=True))
    assert command("tune", *SMALL, cwd=tmp_path).result == again


def test_recompute_starts_each_study_once_though_a_timeout_opens_it_often(tmp_path):
    words = (*SMALL, "optimizers=[sgd]", "seeds=1", "search.trials=20", "search.timeout=600")
    for recompute in ("false", "true"):
        command("compare", *words, f"recompute={recompute}", cwd=tmp_path)
    assert len(list(tmp_path.glob("mlruns/studies/*"))) == 2


def test_runs_that_do_not_repeat_are_reused_unless_a_change_stands_out_from_their_noise(tmp_path):
    noisy = "float(os.environ['FACTOR']) * (1 + float(os.environ['NOISE']) * (os.urandom(1)[0] / 128 - 1))"
    write(tmp_path, {"unsteady.py": solver(noisy)}, {"solver": "unsteady.solve"})

    def tune(store, factor, noise, expect=0):
        variables = {"FACTOR": str(factor), "NOISE": str(noise)}
        words = (*OWN, "passes=12", "workers=1", f"store={store}")
        return command("tune", *words, cwd=tmp_path, env=variables, expect=expect)

    first, again = tune("a", 1, 1e-6).result, tune("a", 1, 1e-6)
    assert again.result == first
    assert "reused, though its runs do not repeat exactly" in again.stderr
    assert tune("a", 1.01, 1e-6).result["study"] != first["study"]
    assert "4 trials: " in tune("b", 1, 100, expect=None).stdout  # with such noise, all may end above their start
    said = tune("b", 1, 100, expect=None).stderr
    assert "has 4 of its 4 trials already" in said
    assert said.count("recompute=true") == 1
