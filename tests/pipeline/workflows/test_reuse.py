"""A study is set aside on evidence of a change, and on nothing else."""

import json
import shutil

import pytest

from pipeline.config.composition import compose
from pipeline.config.specs import parse_study
from pipeline.workflows import checking, identity
from pipeline.workflows.planning import plan_study
from tasks.load import load
from tests.support.changing_loops import run_command, tune_noisy
from tests.support.commands import command
from tests.support.simulated_checks import Noise

pytestmark = pytest.mark.slow


def study_names(folder):
    return sorted(path.name for path in folder.glob("mlruns/studies/*"))


def test_a_change_of_accuracies_sets_every_tuning_aside_and_is_no_rounding_in_a_replay(tmp_path):
    def compare(**accuracy):
        words = ("tunings=2", "search.criterion=validation_accuracy")
        return run_command(tmp_path, {"accuracy": accuracy}, *words, name="compare").result

    first = compare(a=0.9, b=0.6)
    second = compare(a=0.5, b=0.6)
    assert (first["verdict"]["ranking"], second["verdict"]["ranking"]) == (["a", "b"], ["b", "a"])
    assert all(value <= 0.5 for tuning in second["optimizers"]["a"]["tunings"] for value in tuning["test_accuracies"])
    assert len(study_names(tmp_path)) == 6

    (tmp_path / "state.json").write_text(json.dumps({"accuracy": {"a": 0.5001}}))
    run_id = second["optimizers"]["a"]["run_ids"][0]
    done = command("replay", f"run={run_id}", "trust_code=true", cwd=tmp_path, expect=1)
    assert "the largest difference is 0.0001" in done.stdout


def test_neither_a_failure_that_has_passed_nor_one_in_a_check_run_is_evidence(tmp_path):
    initial = "search.initial=[{rate:0.9}]"
    first = run_command(tmp_path, {"fails_above": 0.8}, initial).result
    assert first["trials"][0]["state"] == "failed"

    broken = run_command(tmp_path, {"fails_above": 0}, initial)
    assert broken.result == first
    assert "could not be checked, as a check run failed" in broken.stderr
    assert "the disk is away" in broken.stderr

    extended = run_command(tmp_path, {}, initial, "search.trials=5")
    assert "has 4 of its 5 trials already" in extended.stderr
    assert study_names(tmp_path) == [first["study"]]


def test_an_empty_study_hides_nothing_and_keeps_its_files_until_it_is_needed(tmp_path):
    first = run_command(tmp_path, {}).result
    run_command(tmp_path, {"fails_above": 0}, "recompute=true", expect=2)
    checkpoint = tmp_path / "mlruns/studies" / f"{first['study']}-2" / "files/kept/checkpoint"
    checkpoint.parent.mkdir(parents=True)
    checkpoint.touch()
    assert run_command(tmp_path, {}).result == first
    assert checkpoint.exists()
    assert run_command(tmp_path, {"level": 2}).result["study"] == f"{first['study']}-2"
    assert checkpoint.exists()


def test_an_older_study_is_not_taken_up_unchecked_after_a_change(tmp_path, monkeypatch):
    first = run_command(tmp_path, {}).result["study"]
    run_command(tmp_path, {"level": 2}, "recompute=true", "search.trials=2")
    assert run_command(tmp_path, {"level": 2}).result["study"] == f"{first}-2"
    results = iter([checking.CheckResult("changed", "it differs"), checking.CheckResult("unknown")])
    monkeypatch.setattr(checking, "check", lambda *_: next(results))
    assert run_command(tmp_path, {"level": 3}).result["study"] == f"{first}-3"


def test_a_noisy_study_is_extended_with_one_line_until_it_changes(tmp_path):
    noise = Noise("uniform", is_shared=True, points=3, metric="validation_loss")
    study = tune_noisy(tmp_path, noise, 1.0).result["study"]
    again = tune_noisy(tmp_path, noise, 1.0, "search.trials=5")
    assert again.result["study"] == study
    (line,) = (line for line in again.stderr.splitlines() if "recompute=true" in line)
    assert "do not repeat exactly" in line
    assert tune_noisy(tmp_path, noise, 1.3).result["study"] == f"{study}-2"


def test_verify_false_computes_nothing_but_the_key_still_counts_and_files_are_in_it(tmp_path):
    words = ("task.files=[data]", "verify=false")
    assert "no such file or folder" in run_command(tmp_path, {}, *words, expect=2).stderr
    (tmp_path / "data").mkdir()
    (tmp_path / "data/rows.csv").write_text("1")
    first = run_command(tmp_path, {}, *words).result
    calls = (tmp_path / "calls").read_text()

    shutil.copytree(tmp_path / "data", tmp_path / "copy")
    assert run_command(tmp_path, {"level": 2}, f"task.files={tmp_path}/copy", "verify=false").result == first
    assert (tmp_path / "calls").read_text() == calls

    (tmp_path / "data/rows.csv").write_text("2")
    said = run_command(tmp_path, {}, *words, "out=data/results").stderr
    assert f"differs from {first['study']}: the content of task.files" in said
    assert "out= lies inside data of task.files" in said
    replayed = command("replay", f"run={first['best']['run_id']}", "trust_code=true", cwd=tmp_path, expect=1)
    assert "task.files: data) changed" in replayed.stdout


@pytest.mark.parametrize("task", ["task.loop=tests.support.own_loops.descend", "task.rows=40"])
def test_a_key_has_the_kind_of_device_and_not_its_index(task):
    def key(device):
        spec = parse_study(compose("tune", ["task=synthetic", task, "optimizer=sgd", f"device={device}"]))
        return plan_study(load(spec.run.task), spec).identity.key

    assert len({key(device) for device in ("cuda", "cuda:0", "cuda:1", "[cuda:0,cuda:1]", "[cuda:3]")}) == 1
    assert len({key(device) for device in ("cuda:0", "cpu:0", "[cpu,cuda:0]")}) == 3


def test_a_study_whose_key_has_an_index_is_found_from_any_device_of_its_kind(tmp_path, monkeypatch):
    with monkeypatch.context() as as_released:
        as_released.setattr(identity, "_without_device_index", dict)
        run_command(tmp_path, {}, "device=cpu:1")
        newest = run_command(tmp_path, {}, "device=cpu:1", "recompute=true").result["study"]
    for device in ("cpu:1", "[cpu:0,cpu:2]"):
        assert run_command(tmp_path, {}, f"device={device}").result["study"] == newest
