"""A program written against the release 72bfd2d still runs, and what that release stored still opens."""

import io
import json
import pickle
import subprocess
import sys
import tarfile
from pathlib import Path

import pandas as pd
import pytest

from tests.support.commands import ROOT, command, environment, query

RELEASE = "72bfd2d"
HERE = Path(__file__).parent
STUDIES = ("linear", "blocks", "adam", "mlp", "table", "reordered")
# A float32 sum, torch's most of all, is rounded otherwise on another kind of processor.
ELSEWHERE = 1e-4

pytestmark = pytest.mark.slow


def python(script, cwd, source=ROOT):
    variables = environment() | {"PYTHONPATH": str(source)}
    done = subprocess.run([sys.executable, script], cwd=cwd, env=variables, capture_output=True, text=True)
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout


@pytest.fixture
def answers(tmp_path):
    with tarfile.open(HERE / f"store_{RELEASE}.tar.xz") as archive:
        archive.extractall(tmp_path, filter="data")
    return json.loads((tmp_path / "answers.json").read_bytes())


def assert_replays(run_id, folder):
    replayed = command("replay", f"run={run_id}", cwd=folder, expect=None).result
    assert replayed["points"] > 0
    if replayed["changes"]:
        assert not any("engine" in change for change in replayed["changes"])
        assert replayed["largest_difference"] < ELSEWHERE
    else:
        assert replayed["exact"]


def test_the_program_runs(tmp_path):
    assert python(HERE / f"program_{RELEASE}.py", tmp_path).endswith("The program ran.\n")


def test_every_engine_gives_the_releases_bits(tmp_path):
    packed = subprocess.run(["git", "archive", RELEASE], cwd=ROOT, capture_output=True)
    if packed.returncode:
        pytest.skip(f"needs the commit {RELEASE} in the git history")
    with tarfile.open(fileobj=io.BytesIO(packed.stdout)) as archive:
        archive.extractall(tmp_path / "release", filter="data")
    then, now = (json.loads(python(HERE / "curves.py", tmp_path, source)) for source in (tmp_path / "release", ROOT))
    assert now == then


@pytest.mark.parametrize("name", STUDIES)
def test_a_stored_study_opens_whole_and_goes_on_as_the_release_would(answers, tmp_path, name):
    arguments, stored, extended = answers["studies"][name].values()
    trials = [trial | {"validation_loss": None} for trial in stored["trials"]]  # a field that the release lacks
    opened = command("tune", "search.trials=3", *arguments, cwd=tmp_path).result
    for field in ("study", "study_run_id", "edges"):
        assert opened[field] == stored[field]
    assert opened["trials"] == trials
    assert stored["best"].items() <= opened["best"].items()

    longer = command("tune", "search.trials=5", *arguments, cwd=tmp_path).result
    assert (longer["study"], longer["trials"][:3]) == (stored["study"], trials)
    for ours, theirs in zip(longer["trials"], extended["trials"], strict=True):
        assert (ours["params"], ours["state"]) == (theirs["params"], theirs["state"])
        assert ours["objective"] == pytest.approx(theirs["objective"], rel=ELSEWHERE)


@pytest.mark.parametrize("name", [name for name in STUDIES if name != "table"])  # whose file has moved
def test_a_stored_winner_replays(answers, tmp_path, name):
    assert_replays(answers["studies"][name]["stored"]["best"]["run_id"], tmp_path)


def test_a_stored_single_run_and_a_rerun_replay(answers, tmp_path):
    assert_replays(answers["run"]["run_id"], tmp_path)
    assert_replays(answers["comparison"]["stored"]["optimizers"]["svrg2"]["run_ids"][0], tmp_path)


def test_a_stored_comparison_is_found_with_its_runs(answers, tmp_path):
    arguments, stored = answers["comparison"].values()
    runs = query(tmp_path / "mlruns", "SELECT run_uuid FROM runs")
    opened = command("compare", *arguments, "tunings=1", "search.finalists=0", cwd=tmp_path).result
    assert opened["run_id"] == stored["run_id"]
    for name, fields in stored["optimizers"].items():
        assert fields.items() <= opened["optimizers"][name].items()
    for field in ("best", "ranking", "pairs"):
        assert opened["verdict"][field] == stored["verdict"][field]
    assert query(tmp_path / "mlruns", "SELECT run_uuid FROM runs") == runs


def test_a_new_comparison_builds_on_the_stored_studies_and_leaves_the_stored_one(answers, tmp_path):
    arguments, stored = answers["comparison"].values()
    (table,) = tmp_path.glob("mlruns/comparisons/*/report/table.csv")
    written, new = table.read_bytes(), command("compare", *arguments, cwd=tmp_path).result
    assert new["run_id"] != stored["run_id"]
    assert new["optimizers"]["sgd"]["study_run_id"] == stored["optimizers"]["sgd"]["study_run_id"]
    assert table.read_bytes() == written


def test_a_stored_model_predicts_as_it_did(answers, tmp_path):
    run_id = answers["studies"]["table"]["stored"]["best"]["run_id"]
    script = f"""
import json, mlflow, pandas
model = mlflow.pyfunc.load_model("mlruns/artifacts/{run_id}/artifacts/model")
print(json.dumps(model.predict(pandas.read_csv("table.csv").drop(columns="bought")).tolist()))
"""
    (tmp_path / "predict.py").write_text(script)
    assert json.loads(python("predict.py", tmp_path)) == answers["predictions"]
    assert set(answers["predictions"]) == {"yes", "no"}


def test_a_stored_baseline_passes_and_the_trend_goes_on(answers, tmp_path):
    written = (tmp_path / "baseline.json").read_bytes()
    assert command("nightly", *answers["night"]["arguments"], cwd=tmp_path).result["passed"]
    assert (tmp_path / "baseline.json").read_bytes() == written
    assert len(list(tmp_path.glob("mlruns/nightly/mine/nights/*"))) == 2


@pytest.mark.filterwarnings("ignore::sklearn.exceptions.InconsistentVersionWarning")
def test_pickled_objects_carry_on(answers, tmp_path):
    optimizer, predict, classifier = pickle.loads((tmp_path / "objects.pickle").read_bytes())
    (weight,) = optimizer.param_groups[0]["params"]
    optimizer.step(lambda: weight.square().sum().backward())
    rows = pd.read_csv(tmp_path / "table.csv").drop(columns="bought")
    assert weight.tolist() == pytest.approx(answers["objects"][0], rel=1e-14)
    assert [predict(rows).tolist(), classifier.predict(rows[["age"]]).tolist()] == answers["objects"][1:]
