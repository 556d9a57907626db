"""A program written against a release still runs, and what that release stored still opens."""

import io
import json
import os
import pickle
import subprocess
import tarfile
from pathlib import Path

import pandas as pd
import pytest

from tests.support.commands import ROOT, command, python, query
from tests.support.stores import unpack_release

HERE = Path(__file__).parent
FIRST = ("linear", "blocks", "adam", "mlp", "table", "reordered")
STUDIES = {
    "72bfd2d": FIRST,
    "d3cd7ff": (*FIRST, "momentum", "lbfgs", "autograd", "validated", "own", "solver", "continued"),
}
EACH_STUDY = [(release, name) for release, names in STUDIES.items() for name in names]
COMPILED_SINCE = (("72bfd2d", "adam"), ("72bfd2d", "mlp"), ("d3cd7ff", "continued"))  # these ran on autograd
# A float32 sum, torch's most of all, is rounded otherwise on another kind of processor.
ELSEWHERE = 1e-4

pytestmark = pytest.mark.slow


@pytest.fixture(params=STUDIES)
def release(request):
    return request.param


@pytest.fixture
def answers(release, tmp_path):
    return unpack_release(release, tmp_path)


def assert_replays(run_id, folder):
    replayed = command("replay", f"run={run_id}", "trust_code=true", "--config-dir", "conf", cwd=folder).result
    assert (replayed["points"] > 0, replayed["problems"]) == (True, [])
    assert replayed["exact"] or replayed["changes"]
    assert not any("engine" in change or "released_code" in change for change in replayed["changes"])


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
    """The releases called a trial complete that ended above its start, and let it be a finalist."""
    first = "SELECT value FROM metrics WHERE run_uuid = ? AND key = 'objective' AND step = 0"
    for theirs, ours in zip(result["trials"], trials, strict=True):
        ((start,),) = query(store, first, ours["run_id"])
        theirs["state"] = "diverged" if theirs["objective"] > start else theirs["state"]
    if "confirmed" in result and sum(trial["state"] == "complete" for trial in result["trials"]) == 1:
        result["confirmed"]["chosen_on"] = [result["best"]["seed"]]
    return result


def test_the_program_runs(release, tmp_path):
    assert python(HERE / f"program_{release}.py", cwd=tmp_path).stdout.endswith("The program ran.\n")


@pytest.mark.parametrize("release", [pytest.param("72bfd2d", marks=pytest.mark.long), "d3cd7ff"])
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
    opened = command("tune", "search.trials=3", *arguments, cwd=tmp_path).result
    stored = corrected(stored, opened["trials"], tmp_path / "mlruns")
    assert_has(opened, {key: value for key, value in stored.items() if key != "notes"})

    longer = command("tune", "search.trials=5", *arguments, cwd=tmp_path).result
    assert (longer["study"], longer["trials"][:3]) == (stored["study"], opened["trials"])
    extended = corrected(extended, longer["trials"], tmp_path / "mlruns")
    for ours, theirs in zip(longer["trials"], extended["trials"], strict=True):
        assert (ours["params"], ours["state"]) == (theirs["params"], theirs["state"])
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
    assert [kind for _, kind in runs ^ set(query(tmp_path / "mlruns", kinds))] == ["default"] * 6  # which they lacked


def test_a_new_comparison_builds_on_the_stored_studies_and_leaves_the_stored_one(answers, tmp_path):
    arguments, stored = answers["comparison"].values()
    (table,) = tmp_path.glob("mlruns/comparisons/*/report/table.csv")
    written, new = table.read_bytes(), command("compare", *arguments, "tunings=3", cwd=tmp_path).result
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
