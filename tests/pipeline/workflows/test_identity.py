"""Whatever alters a study's trials or its model gives another study, and nothing else does."""

import json

import numpy as np
import pandas as pd
import pytest

from pipeline import engines
from pipeline.config.composition import compose
from pipeline.config.specs import parse_run
from pipeline.releases.corrections import CORRECTIONS, corrections_since
from tests.support.commands import command, query
from tests.support.stores import unpack_release
from tests.support.studies import answer

pytestmark = pytest.mark.slow

SMALL = ("task=synthetic", "task.rows=300", "task.features=20", "task.loss=logistic", "passes=4", "search.trials=3")
RANGES = {"alpha": {"low": 0.01, "high": 10, "log": True}, "beta": {"low": 0, "high": 1}}


@pytest.fixture
def released(tmp_path):
    """Put the first release's store in `tmp_path`, and return its studies."""
    return unpack_release("72bfd2d", tmp_path)["studies"]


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


def test_the_order_of_nested_target_configs_is_part_of_a_study(tmp_path):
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


def test_each_revision_has_its_correction_and_a_run_is_told_only_those_that_bear_on_it():
    def told(*overrides):
        return corrections_since(1, parse_run(compose("train", overrides)))

    assert len(CORRECTIONS) + 1 == engines.REVISION
    assert told("optimizer=sgd") == told("optimizer=svrg1", "engine=torch") == []
    assert ["AVX-512" in line for line in told("optimizer=svrg2")] == [True]
    assert "every gradient that an optimizer asks for is charged" in told("optimizer=adam", "engine=torch")[0]


def test_a_run_that_a_correction_altered_is_replayed_with_its_name(released, tmp_path, monkeypatch):
    monkeypatch.setattr("pipeline.methods.snapshots.average.tail_weights", lambda length: np.full(length, 1 / length))
    done = command("replay", f"run={released['linear']['stored']['best']['run_id']}", cwd=tmp_path, expect=1)
    assert "the weights of a snapshot's tail were corrected" in done.stdout


def test_a_released_study_that_was_wrong_is_not_reused(released, tmp_path):
    """As one of L-BFGS was, which took more gradients than it paid for."""
    stored = released["linear"]["stored"]
    for path in tmp_path.glob(f"mlruns/studies/{stored['study']}/runs/*.npz"):
        arrays = dict(np.load(path))
        np.savez(path, **arrays | {"test_accuracy": arrays["test_accuracy"] / 2})
    done = command("tune", *SMALL, cwd=tmp_path)
    assert f"Study {stored['study']} is out of date: its run on seed 0 had test_accuracy" in done.stderr
    assert done.result["study"] != stored["study"]


def test_a_released_study_keeps_to_the_code_that_took_it_up(tmp_path):
    arguments, stored, _ = unpack_release("d3cd7ff", tmp_path)["studies"]["solver"].values()
    assert command("tune", "search.trials=3", *arguments, cwd=tmp_path).result["study"] == stored["study"]
    note = tmp_path / "mlruns/studies" / stored["study"] / "study.json"
    note.write_text(json.dumps(json.loads(note.read_bytes()) | {"code": {"helper": "as it was then"}}))
    assert command("tune", "search.trials=3", *arguments, cwd=tmp_path).result["study"] != stored["study"]


@pytest.mark.parametrize("optimizer", ["sgd", "svrg2", "lbfgs", "adam", "adam optimizer.beta1=0.9"])
def test_a_device_is_used_by_every_optimizer(tmp_path, optimizer):
    words = (*SMALL[:-1], *f"optimizer={optimizer}".split(), "task.rows=40")
    run_id = command("train", *words, "device=cpu:0", cwd=tmp_path).result["run_id"]
    engine = "SELECT value FROM tags WHERE key = 'pipeline.engine' AND run_uuid = ?"
    assert query(tmp_path / "mlruns", engine, run_id) == [("autograd",)]
    assert (
        "Cannot compute on device=cuda:99" in command("train", *words, "device=cuda:99", cwd=tmp_path, expect=2).stderr
    )


def test_an_optimizer_that_cannot_use_the_device_is_refused(tmp_path):
    done = command("train", "optimizer=saga", "device=cpu:0", cwd=tmp_path, expect=2)
    assert "no engine runs saga gradients on device=cpu:0" in done.stderr
