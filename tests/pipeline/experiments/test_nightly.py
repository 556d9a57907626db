"""A user's own suite and baseline."""

import dataclasses
import json
import shutil

import numpy as np
import pytest

from pipeline.config.composition import CONFIG_DIR, compose
from pipeline.experiments.nightly import baseline, checks
from pipeline.experiments.nightly.suite import parse_options
from tasks.load import load
from tests.support.commands import command, query, start
from tests.support.servers import wait_until

pytestmark = pytest.mark.slow

SUITE = """
name: mine
repeats: 8
effects: {slowdown: 50}
cases:
  a|b:
    optimizers: [gd, sgd]
    overrides: [task=synthetic, task.rows=3000, passes=8, search.trials=16]
"""
OWN = ("suite=mine", "baseline=mine.json", "--config-dir", "conf")


@pytest.fixture(scope="module")
def prepared(tmp_path_factory):
    folder = tmp_path_factory.mktemp("suite")
    (folder / "conf" / "suite").mkdir(parents=True)
    (folder / "conf" / "suite" / "mine.yaml").write_text(SUITE)
    assert "there is no baseline at" in command("nightly", *OWN, cwd=folder, expect=2).stderr
    assert not (folder / "mine.json").exists()
    command("nightly", "update=true", *OWN, cwd=folder)
    return folder


@pytest.fixture
def folder(prepared, tmp_path):
    return shutil.copytree(prepared, tmp_path / "copy")


def quality(result):
    return {name: case["optimizers"] for name, case in result["results"]["cases"].items()}


def test_an_interrupted_sweep_is_resumed_and_the_next_starts_afresh(folder):
    written, unfinished = (folder / "mine.json").read_bytes(), folder / "mlruns" / "nightly" / "mine" / "unfinished"
    with start("nightly", "seed=5", *OWN, cwd=folder) as process:
        wait_until(lambda: any(unfinished.glob("*/tuning-*.json")))
        process.kill()
    resumed = command("nightly", "seed=5", *OWN, cwd=folder)
    assert "Resuming the nightly sweep" in resumed.stderr
    assert not unfinished.exists()
    first = resumed.result

    afresh = command("nightly", "seed=5", *OWN, cwd=folder)
    assert "Resuming" not in afresh.stderr
    assert quality(afresh.result) == quality(first)
    assert (folder / "mine.json").read_bytes() == written
    assert query(folder / "mlruns", "SELECT count(*) FROM tags WHERE key = 'pipeline.kind' AND value = 'night'") == [
        (3,)
    ]
    assert r"| a\|b | gd |" in (afresh.out / "report.md").read_text()


def test_a_sweep_with_a_regression_is_a_failed_run_and_a_step_in_the_trend(folder):
    command("nightly", *OWN, cwd=folder)
    better = json.loads((folder / "mine.json").read_text())
    of_gd = better["cases"]["a|b"]["optimizers"]["gd"]
    of_gd["objective"] = (np.array(of_gd["objective"]) / 2).tolist()
    (folder / "mine.json").write_text(json.dumps(better))
    command("nightly", *OWN, cwd=folder, expect=1)

    store = folder / "mlruns"
    nights = query(store, "SELECT name, status FROM runs WHERE name LIKE 'mine night%' ORDER BY start_time")
    assert [(name.split(":")[0], status) for name, status in nights] == [
        ("mine night, baseline written", "FINISHED"),
        ("mine night, passed", "FINISHED"),
        ("mine night, 1 regression", "FAILED"),
    ]
    trend = "SELECT value FROM metrics JOIN runs USING (run_uuid) WHERE name = ? AND key = 'regressions' ORDER BY step"
    assert query(store, trend, "a|b gd") == [(0,), (0,), (1,)]
    assert query(store, trend, "a|b sgd") == [(0,), (0,), (0,)]


@pytest.mark.parametrize(
    ("change", "reason"),
    [
        (("task.rows=3000", "task.rows=3001"), "other data"),
        (("passes=8", "passes=9"), "another config"),
        (("[gd, sgd]", "[gd, svrg1]"), "has no svrg1"),
        (("a|b:", "other:"), "has no case other"),
        (("repeats: 8", "repeats: 2"), "too few to show any regression"),
    ],
)
def test_a_baseline_made_for_something_else_is_refused(folder, change, reason):
    (folder / "conf" / "suite" / "mine.yaml").write_text(SUITE.replace(*change))
    assert reason in command("nightly", *OWN, cwd=folder, expect=2).stderr


def test_a_baseline_from_before_a_suite_grew_holds_for_the_cases_that_it_has(folder):
    (folder / "conf" / "suite" / "mine.yaml").write_text(SUITE + "  later:\n    overrides: [task=digits]\n")
    done = command("nightly", *OWN, cwd=folder)
    assert "The baseline lacks later; update=true" in done.stdout
    assert (done.result["unchecked"], list(done.result["results"]["cases"])) == (["later"], ["a|b"])


@pytest.mark.parametrize("content", ["", "[]", '{"format": 2}', '{"format": 1}'])
def test_a_file_that_is_no_baseline_is_named(tmp_path, content):
    (tmp_path / "b.json").write_text(content)
    with pytest.raises(ValueError, match=r"b\.json is not a baseline"):
        baseline.read(tmp_path / "b.json")


def test_the_shipped_full_baseline_fits_its_suite(data_dir):
    options = parse_options(compose("nightly", ["suite=full"]))
    shipped = baseline.read(options.baseline_path)
    assert shipped.cases.keys() == options.suite.cases.keys()
    for name, case in options.suite.cases.items():
        specs = case.specs()
        baseline.check_fits(options.baseline_path, shipped, name, load(specs[case.optimizers[0]].run.task), specs)


def judged(**changes):
    """What is not unchanged, when the quick baseline's linear case is changed like this."""
    before = baseline.read(CONFIG_DIR / "baselines" / "quick.json")
    case = before.cases["linear"]
    optimizers = {
        name: dataclasses.replace(old, **changes.get(name, lambda _: {})(old)) for name, old in case.optimizers.items()
    }
    now = dataclasses.replace(before, cases={"linear": dataclasses.replace(case, optimizers=optimizers)})
    found = checks.compare_with_baseline(parse_options(compose("nightly")).suite, before, now)
    return {(check.subject, check.measure, check.outcome) for check in found if check.outcome != "unchanged"}


def test_each_metric_is_judged_in_its_direction_and_beyond_its_smallest_effect():
    def shifted(field, by):
        return lambda old: {field: (np.array(getattr(old, field)) + by).tolist()}

    assert judged() == set()
    assert judged(svrg2=shifted("objective", 1e-5)) == set()
    assert judged(svrg2=shifted("test_accuracy", -0.05)) == {("svrg2", "test accuracy", "regression")}
    assert judged(svrg2=shifted("test_accuracy", 0.05)) == {("svrg2", "test accuracy", "improvement")}
    assert judged(sgd=shifted("diverged_trials", 0.3)) == {("sgd", "share of diverged trials", "regression")}
    assert judged(sgd=lambda _: {"passes_to_target": [None] * 10}) == {("sgd", "passes to the target", "regression")}
    assert judged(sgd=shifted("objective", -0.1)) >= {
        ("sgd", "tuned objective", "improvement"),
        ("svrg2", "rank against sgd", "regression"),
    }
    lost = {"objective": [None] * 10, "fixed_objective": [None] * 10}
    assert ("sgd", "diverged runs", "regression") in judged(sgd=lambda _: lost)


def test_a_baseline_is_written_as_it_is_read(tmp_path):
    shipped = CONFIG_DIR / "baselines" / "quick.json"
    baseline.write(tmp_path / "copy.json", baseline.read(shipped))
    assert json.loads((tmp_path / "copy.json").read_bytes()) == json.loads(shipped.read_bytes())
