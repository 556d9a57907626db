"""Whatever alters a study's trials or its model gives another study, and nothing else does."""

import dataclasses
import json
import tarfile

import pandas as pd
import pytest

from pipeline.engines import autograd, catalogue
from tests.support.commands import ROOT, command, query
from tests.support.studies import answer

pytestmark = pytest.mark.slow

SMALL = ("task=synthetic", "task.rows=300", "task.features=20", "task.loss=logistic", "passes=4", "search.trials=3")
RANGES = {"alpha": {"low": 0.01, "high": 10, "log": True}, "beta": {"low": 0, "high": 1}}


@pytest.fixture
def released(tmp_path):
    """The first release's store in `tmp_path`, and its studies."""
    with tarfile.open(ROOT / "tests/release/store_72bfd2d.tar.xz") as archive:
        archive.extractall(tmp_path, filter="data")
    return json.loads((tmp_path / "answers.json").read_bytes())["studies"]


def in_order(folder, *names):
    (folder / "conf/optimizer").mkdir(parents=True, exist_ok=True)
    method, space = {"gradient": "minibatch", "step": "polynomial"}, {name: RANGES[name] for name in names}
    content = json.dumps({"name": "reordered", "method": method, "space": space})
    (folder / "conf/optimizer/reordered.yaml").write_text(content)
    return command("tune", *SMALL, "optimizer=reordered", "--config-dir", "conf", cwd=folder).result


def doubled_and_renamed(folder):
    table = pd.read_csv(folder / "table.csv")
    other = table.assign(age=2 * table.age, bought=table.bought.map({"no": "left", "yes": "stayed"}))
    other.to_csv(folder / "other.csv", index=False)


def on_table(folder, name):
    words = ("task=file", f"task.train={name}", "task.loss=logistic", "passes=4", "optimizer=adagrad")
    result = command("tune", *words, "search.trials=3", cwd=folder).result
    model = folder / "mlruns/artifacts" / result["best"]["run_id"] / "artifacts/model/data/predictor/predictor.json"
    return result, json.loads(model.read_bytes())["classes"]


def test_the_order_of_a_space_is_part_of_a_study(tmp_path):
    one, other = in_order(tmp_path, "alpha", "beta"), in_order(tmp_path, "beta", "alpha")
    assert one["study"] != other["study"]
    assert answer(one) != answer(other)
    assert answer(other) == answer(in_order(tmp_path / "alone", "beta", "alpha"))
    assert in_order(tmp_path, "alpha", "beta") == one


def test_a_released_study_in_another_order_keeps_its_key_and_is_not_taken_for_the_usual_one(released, tmp_path):
    for _ in range(2):  # before and after its order has been noted
        assert in_order(tmp_path, "alpha", "beta")["study"] != released["reordered"]["stored"]["study"]
        assert in_order(tmp_path, "beta", "alpha")["study"] == released["reordered"]["stored"]["study"]


def test_the_order_of_nested_recipes_is_part_of_a_study(tmp_path):
    def layers(*names):
        (tmp_path / "task").mkdir(exist_ok=True)
        inner = {name: {"_target_": "torch.nn.Linear", "_args_": [64, 10]} for name in names}
        module = {"_target_": "tests.support.own_code.Difference", **inner}
        (tmp_path / "task/own.yaml").write_text(
            json.dumps({"name": "own", "data": "digits", "model": "custom", "module": module})
        )
        words = ("task=own", "optimizer=gd", "passes=1", "search.trials=1", "--config-dir", tmp_path)
        return command("tune", *words, cwd=tmp_path / "work").result

    one, other = layers("plus", "minus"), layers("minus", "plus")
    assert one["study"] != other["study"]
    assert one["best"]["objective"] != other["best"]["objective"]


@pytest.mark.parametrize("stored", [False, True], ids=["a new store", "the release's store"])
def test_other_raw_rows_behind_the_same_features_get_their_own_model(released, tmp_path, stored):
    if not stored:
        (tmp_path / "mlruns").rename(tmp_path / "unused")
    doubled_and_renamed(tmp_path)
    (other, other_classes), (first, classes) = on_table(tmp_path, "other.csv"), on_table(tmp_path, "table.csv")
    assert answer(first) == answer(other)
    assert (classes, other_classes) == (["no", "yes"], ["left", "stayed"])
    assert (first["study"] == released["table"]["stored"]["study"]) == stored
    (tmp_path / "other.csv").rename(tmp_path / "moved.csv")
    assert on_table(tmp_path, "moved.csv")[0]["study"] == other["study"]


def test_a_corrected_engine_starts_a_new_study_and_replay_names_the_correction(released, tmp_path, monkeypatch):
    stored = released["linear"]["stored"]
    linear, *others = catalogue.ENGINES
    corrected = dataclasses.replace(linear, corrections=("sums are exact",))
    monkeypatch.setattr(catalogue, "ENGINES", (corrected, *others))
    done = command("tune", *SMALL, cwd=tmp_path)
    assert "engine.revision default -> 2" in done.stderr
    new = done.result
    assert new["study"] != stored["study"]
    engine = "SELECT value FROM tags WHERE run_uuid = ? AND key LIKE 'pipeline.engine%' ORDER BY key"
    assert query(tmp_path / "mlruns", engine, new["best"]["run_id"]) == [("linear",), ("2",)]
    for study, is_named in ((stored, True), (new, False)):
        printed = command("replay", f"run={study['best']['run_id']}", cwd=tmp_path, expect=None).stdout
        assert ("the linear engine was corrected: sums are exact" in printed) == is_named


@pytest.mark.parametrize(("name", "compiled"), [("adam", "linear"), ("mlp", "mlp")])
def test_a_study_is_finished_on_the_engine_that_began_it(released, tmp_path, name, compiled):
    def engine_of(result, store):
        sql = "SELECT value FROM tags WHERE key = 'pipeline.engine' AND run_uuid = ?"
        return query(tmp_path / store, sql, result["trials"][-1]["run_id"])[0][0]

    words = (*released[name]["arguments"], "search.trials=4", "search.finalists=0")
    done = command("tune", *words, cwd=tmp_path)
    stored = done.result
    assert "began on autograd and stays there" in done.stderr
    assert (stored["study"], engine_of(stored, "mlruns")) == (released[name]["stored"]["study"], "autograd")
    assert command("replay", f"run={stored['trials'][-1]['run_id']}", cwd=tmp_path).result["exact"]

    new = command("tune", *words, "store=new", cwd=tmp_path).result
    assert (new["study"] != stored["study"], engine_of(new, "new")) == (True, compiled)
    assert [trial["params"] for trial in new["trials"]] == [trial["params"] for trial in stored["trials"]]
    assert new["best"]["objective"] == pytest.approx(stored["best"]["objective"], rel=1e-4)
    assert command("tune", *words, "store=new", cwd=tmp_path).result["trials"] == new["trials"]
    assert command("replay", f"run={new['best']['run_id']}", "store=new", cwd=tmp_path).result["exact"]


@pytest.mark.parametrize(
    ("torch_class", "correction"),
    [
        ("tests.support.own_optimizers.Halving", None),
        ("torch.optim.LBFGS", autograd.EXTRA_GRADIENTS),
        ("schedulefree.SGDScheduleFree", autograd.EVALUATED_POINT),
    ],
)
def test_a_study_from_before_a_correction_goes_on_unless_it_was_wrong(tmp_path, monkeypatch, torch_class, correction):
    method = f"optimizer.method={{step:torch,torch_class:{torch_class}}}"
    pins = ("optimizer.alpha=0.1", "optimizer.beta=0", "optimizer.batch_size=50")
    words = (*SMALL, "optimizer=sgd", method, *pins, "workers=1")
    with monkeypatch.context() as patch:
        patch.setattr(catalogue, "ENGINES", (dataclasses.replace(autograd.AUTOGRAD, corrections=()),))
        stored = command("tune", *words, cwd=tmp_path).result
    assert (command("tune", *words, cwd=tmp_path).result["study"] == stored["study"]) == (correction is None)
    changes = command("replay", f"run={stored['best']['run_id']}", "trust_code=true", cwd=tmp_path).result["changes"]
    assert changes == ([f"the autograd engine was corrected: {correction}"] if correction else [])
