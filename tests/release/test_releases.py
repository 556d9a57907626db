"""A program written against a release still runs, and what that release stored still opens."""

import io
import json
import os
import pickle
import subprocess
import sys
import tarfile
from pathlib import Path

import pandas as pd
import pytest

from pipeline import api
from tasks.user_code import hashing
from tests.support.commands import ROOT, command, python, query
from tests.support.stores import unpack_release

HERE = Path(__file__).parent
FIRST = ("linear", "blocks", "adam", "mlp", "table", "reordered")
LOOPS = ("loop", "failing_loop", "validated_loop")
STUDIES = {
    "72bfd2d": FIRST,
    "d3cd7ff": (*FIRST, "momentum", "lbfgs", "autograd", "validated", "own", "solver", "continued"),
    "dc1156b": (*LOOPS, "linear", "mlp", "table", "steps", "target", "pruned", "module", "solver"),
}
EACH_STUDY = [(release, name) for release, names in STUDIES.items() for name in names]
COMPILED_SINCE = (("72bfd2d", "adam"), ("72bfd2d", "mlp"), ("d3cd7ff", "continued"))  # these ran on autograd
# A float32 sum, torch's most of all, is rounded otherwise on another kind of processor.
ELSEWHERE = 1e-4
BEFORE_CORRECTION = ("72bfd2d", "d3cd7ff")  # see `corrected`
LATEST = "dc1156b"
# The parts of a record's environment whose change can alter the rounding of a run.
ARITHMETIC = ("processor", "llvmlite", "numba", "numpy", "scipy", "torch")

pytestmark = pytest.mark.slow


@pytest.fixture(params=STUDIES)
def release(request):
    return request.param


@pytest.fixture
def answers(release, tmp_path):
    # Each release's store has its own module of that name.
    sys.modules.pop("released_code", None)
    hashing._as_imported.pop("released_code", None)
    return unpack_release(release, tmp_path)


def explains_a_difference(change):
    """Whether a line of `replay`'s changes is a named correction, or another processor or numerical library.

    A new version of this package is not, since it must keep a release's bits.
    """
    is_correction = " -> " not in change
    return is_correction or change.split()[0] in ARITHMETIC


def assert_replays(run_id, folder):
    replayed = command("replay", f"run={run_id}", "trust_code=true", "--config-dir", "conf", cwd=folder).result
    assert (replayed["points"] > 0, replayed["problems"]) == (True, [])
    assert replayed["exact"] or any(map(explains_a_difference, replayed["changes"])), replayed
    assert not any("engine" in change or "released_" in change for change in replayed["changes"])


def assert_has(ours, stored):
    """Later releases add fields."""
    if isinstance(stored, dict):
        for key, value in stored.items():
            assert_has(ours[key], value)
    elif isinstance(stored, list):
        for pair in zip(ours, stored, strict=True):
            assert_has(*pair)
    else:
        assert ours == stored


def corrected(result, trials, store):
    """72bfd2d and d3cd7ff called a trial complete that ended above its start, and let it be a finalist."""
    first = "SELECT value FROM metrics WHERE run_uuid = ? AND key = 'objective' AND step = 0"
    for theirs, ours in zip(result["trials"], trials, strict=True):
        ((start,),) = query(store, first, ours["run_id"])
        theirs["state"] = "diverged" if theirs["objective"] > start else theirs["state"]
    if "confirmed" in result and sum(trial["state"] == "complete" for trial in result["trials"]) == 1:
        result["confirmed"]["chosen_on"] = [result["best"]["seed"]]
    return result


def test_the_program_runs(release, tmp_path):
    assert python(HERE / f"program_{release}.py", cwd=tmp_path).stdout.endswith("The program ran.\n")


@pytest.mark.parametrize(
    "release", [name if name == LATEST else pytest.param(name, marks=pytest.mark.long) for name in STUDIES]
)
def test_every_engine_gives_the_releases_bits(release, tmp_path):
    """Those that it had without AVX-512, with which NumPy rounded the weights of a snapshot otherwise."""
    packed = subprocess.run(["git", "archive", release], cwd=ROOT, capture_output=True)
    if packed.returncode and not os.environ.get("GITHUB_ACTIONS"):
        pytest.skip(f"needs the commit {release} in the git history")
    with tarfile.open(fileobj=io.BytesIO(packed.stdout)) as archive:
        archive.extractall(tmp_path / "release", filter="data")
    narrow = {"NPY_DISABLE_CPU_FEATURES": "X86_V4 AVX512_ICL AVX512_SPR"}
    then, now = (
        json.loads(python(HERE / "curves.py", release, cwd=tmp_path, env=narrow | {"PYTHONPATH": str(source)}).stdout)
        for source in (tmp_path / "release", ROOT)
    )
    assert now == then


@pytest.mark.parametrize(("release", "name"), EACH_STUDY)
def test_a_stored_study_opens_whole_and_goes_on_as_the_release_would(release, answers, tmp_path, name):
    arguments, stored, extended = answers["studies"][name].values()
    if (release, name) in COMPILED_SINCE:
        said = command("tune", "search.trials=1", *arguments, cwd=tmp_path).stderr
        assert f"Study {stored['study']} ran on autograd, and engine=torch goes on with it" in said
        arguments = ["engine=torch", *arguments]
    count = len(stored["trials"])
    opened = command("tune", f"search.trials={count}", *arguments, cwd=tmp_path).result
    if release in BEFORE_CORRECTION:
        stored = corrected(stored, opened["trials"], tmp_path / "mlruns")
    assert_has(opened, {key: value for key, value in stored.items() if key not in ("notes", "warning")})
    assert bool(opened["warning"]) == bool(stored.get("warning", opened["warning"]))  # its wording may change

    longer = command("tune", f"search.trials={count + 2}", *arguments, cwd=tmp_path).result
    assert (longer["study"], longer["trials"][:count]) == (stored["study"], opened["trials"])
    if release in BEFORE_CORRECTION:
        extended = corrected(extended, longer["trials"], tmp_path / "mlruns")
    for ours, theirs in zip(longer["trials"], extended["trials"], strict=True):
        assert (ours["params"], ours["state"]) == (theirs["params"], theirs["state"])
        if theirs["objective"] is None:  # the trial failed
            assert ours["objective"] is None
        else:
            assert ours["objective"] == pytest.approx(theirs["objective"], rel=ELSEWHERE)


@pytest.mark.parametrize(("release", "name"), [each for each in EACH_STUDY if each[1] != "table"])  # its file has moved
def test_a_stored_winner_replays(answers, tmp_path, name):
    assert_replays(answers["studies"][name]["stored"]["best"]["run_id"], tmp_path)


def test_a_stored_single_run_and_a_rerun_replay(answers, tmp_path):
    assert_replays(answers["run"]["run_id"], tmp_path)
    assert_replays(answers["comparison"]["stored"]["optimizers"]["svrg2"]["run_ids"][0], tmp_path)


def test_a_stored_comparison_is_found_with_its_runs(release, answers, tmp_path):
    arguments, stored = answers["comparison"].values()
    kinds = (
        "SELECT run_uuid, value FROM runs LEFT JOIN (SELECT * FROM tags WHERE key = 'pipeline.kind') USING (run_uuid)"
    )
    runs = set(query(tmp_path / "mlruns", kinds))
    as_then = ("tunings=1", "search.finalists=0") if release == "72bfd2d" else ()
    opened = command("compare", *arguments, *as_then, cwd=tmp_path).result
    assert_has(opened, {key: stored[key] for key in ("run_id", "optimizers")})
    assert_has(opened["verdict"], {key: stored["verdict"][key] for key in ("best", "ranking", "pairs")})
    lacked = ["default"] * 6 if release in ("72bfd2d", "d3cd7ff") else []
    assert [kind for _, kind in runs ^ set(query(tmp_path / "mlruns", kinds))] == lacked


@pytest.mark.parametrize("release", ["dc1156b"])
def test_a_stored_comparison_of_a_loop_is_found_and_its_runs_replay(answers, tmp_path):
    arguments, stored = answers["loop_comparison"].values()
    opened = command("compare", *arguments, cwd=tmp_path).result
    assert_has(opened, {key: stored[key] for key in ("run_id", "passes", "optimizers")})
    assert_has(opened["verdict"], {key: stored["verdict"][key] for key in ("best", "ranking", "pairs")})
    assert_replays(stored["optimizers"]["heavy"]["run_ids"][0], tmp_path)


@pytest.mark.parametrize("release", ["dc1156b"])
@pytest.mark.parametrize(("name", "state"), [("pruned", "pruned"), ("failing_loop", "failed")])
def test_a_stored_trial_that_ended_early_loads_with_its_state(answers, tmp_path, name, state):
    stored = answers["studies"][name]["stored"]
    loaded = api.load(stored["study_run_id"], tmp_path / "mlruns")
    assert loaded.trials.state.tolist() == [trial["state"] for trial in stored["trials"]]
    assert (state in loaded.trials.state.tolist(), loaded.params) == (True, stored["best"]["params"])


@pytest.mark.parametrize("release", ["dc1156b"])
def test_a_stored_pruned_trial_replays(answers, tmp_path):
    trials = answers["studies"]["pruned"]["stored"]["trials"]
    assert_replays(next(trial["run_id"] for trial in trials if trial["state"] == "pruned"), tmp_path)


def test_a_new_comparison_builds_on_the_stored_studies_and_leaves_the_stored_one(answers, tmp_path):
    arguments, stored = answers["comparison"].values()
    written = {table: table.read_bytes() for table in tmp_path.glob("mlruns/comparisons/*/report/table.csv")}
    new = command("compare", *arguments, "tunings=3", cwd=tmp_path).result
    assert new["run_id"] != stored["run_id"]
    assert new["optimizers"]["sgd"]["study_run_id"] == stored["optimizers"]["sgd"]["study_run_id"]
    assert written
    assert {table: table.read_bytes() for table in written} == written


def test_a_stored_model_predicts_as_it_did(answers, tmp_path):
    run_id = answers["studies"]["table"]["stored"]["best"]["run_id"]
    script = f"""
import json, mlflow, pandas
model = mlflow.pyfunc.load_model("mlruns/artifacts/{run_id}/artifacts/model")
print(json.dumps(model.predict(pandas.read_csv("table.csv").drop(columns="bought")).tolist()))
"""
    (tmp_path / "predict.py").write_text(script)
    assert json.loads(python("predict.py", cwd=tmp_path).stdout) == answers["predictions"]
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


@pytest.mark.parametrize("release", ["dc1156b"])
def test_pickled_results_predict_as_they_did(answers, tmp_path):
    tuned, compared = pickle.loads((tmp_path / "results.pickle").read_bytes())
    rows = pd.read_csv(tmp_path / "table.csv").drop(columns="bought")
    assert [tuned.predict_confirmed(rows).tolist(), compared.predict(rows, "sgd").tolist()] == answers["results"]
