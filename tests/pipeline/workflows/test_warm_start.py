"""A warm start tries a stored study's best hyperparameters again, and leaves that study as it is."""

import shutil

import pytest

from pipeline.storage.store import file_hashes
from tests.support import servers
from tests.support.commands import command
from tests.support.loop_tasks import loop_words
from tests.support.simulated_time import Simulation

pytestmark = pytest.mark.slow
UNIT = {"low": 0.0, "high": 1.0}


@pytest.fixture(autouse=True)
def simulation(monkeypatch):
    return Simulation(monkeypatch)


def run_on(folder, spaces, *keys, name="tune", expect=0, **arguments):
    words = loop_words(folder, spaces, _target_="tests.support.simulated_time.bowl", **arguments)
    chosen = "optimizer=a" if name == "tune" else f"optimizers=[{','.join(spaces)}]"
    return command(name, chosen, "search.finalists=0", "search.trials=5", *keys, *words, cwd=folder, expect=expect)


def best_params(result):
    return [trial["params"] for trial in sorted(result["trials"], key=lambda trial: trial["objective"])[:3]]


def test_old_values_are_run_again_and_stay_the_same_when_the_source_changes(tmp_path):
    check_warm_start(tmp_path)


def test_the_same_holds_in_postgresql(tmp_path):
    with servers.postgresql("secret") as port:
        check_warm_start(tmp_path, f"storage=postgresql://team:secret@127.0.0.1:{port}/postgres")


def check_warm_start(folder, *keys):
    source = run_on(folder, {"a": {"x": UNIT}}, *keys).result
    source_folder = folder / "mlruns/studies" / source["study"]
    before = file_hashes(source_folder)
    wider = {"a": {"x": {"low": 0.0, "high": 3.0}}}
    warm = [f"search.warm_start={source['study']}", *keys]

    first = run_on(folder, wider, *warm, "search.trials=1", centre=2).result
    assert file_hashes(source_folder) == before
    extended = run_on(folder, {"a": {"x": UNIT}}, "search.trials=20", *keys).result
    assert extended["study"] == source["study"]
    assert best_params(extended) != best_params(source)

    again = run_on(folder, wider, *warm, centre=2).result
    assert again["study"] == first["study"] != source["study"]
    assert [trial["params"] for trial in again["trials"][:3]] == best_params(source)
    for trial in again["trials"]:
        assert trial["objective"] == pytest.approx((trial["params"]["x"] - 2) ** 2 + 0.5)
    shutil.rmtree(source_folder)
    assert run_on(folder, wider, *warm, centre=2).result["trials"] == again["trials"]


def test_changed_hyperparameters_are_carried_over_and_announced(tmp_path):
    old = {"x": UNIT, "kind": {"choices": ["p", "q"]}, "gone": UNIT}
    new = {"x": {"low": 2.0, "high": 3.0}, "kind": {"choices": ["r", "s"]}, "added": UNIT}
    source = run_on(tmp_path, {"a": old}).result
    done = run_on(tmp_path, {"a": new}, f"search.warm_start={source['study']}", "search.initial={x:2.5}")
    defaults = {"kind": "r", "added": 0.5}
    assert [trial["params"] for trial in done.result["trials"][:2]] == [defaults | {"x": 2.5}, defaults | {"x": 2}]
    best = source["best"]["params"]
    for phrase in (
        "a begins with 1 trial from the best of",
        "added was not searched there",
        "gone is not searched here",
        f"x={best['x']} is outside its range, and becomes 2.0",
        f"kind={best['kind']} is outside its range, and becomes the default",
    ):
        assert phrase in done.stderr


def test_a_source_that_is_unknown_or_has_nothing_to_give_is_refused(tmp_path):
    name = run_on(tmp_path, {"a": {"x": UNIT}}).result["study"]
    misspelt = run_on(tmp_path, {"a": {"x": UNIT}}, f"search.warm_start={name[:-1]}z", expect=2)
    assert f"did you mean {name}?" in misspelt.stderr
    unrelated = run_on(tmp_path, {"a": {"y": UNIT}}, f"search.warm_start={name}", expect=2)
    assert "has no value that fits what is searched here: 'y'" in unrelated.stderr
    assert [path.name for path in tmp_path.glob("mlruns/studies/*") if (path / "journal.log").exists()] == [name]


def test_all_contestants_get_the_values_and_the_report_says_whom_that_favours(tmp_path, simulation):
    source = run_on(tmp_path, {"a": {"x": UNIT}}).result
    simulation.runs.clear()
    keys = [f"search.warm_start={source['study']}", "seeds=1", "tunings=2"]
    done = run_on(tmp_path, {"a": {"x": UNIT}, "b": {"x": UNIT}}, *keys, name="compare")
    for optimizer in "ab":
        for params in best_params(source):
            assert simulation.runs.count(("mine", optimizer, params)) >= 2
    remarks = " ".join(done.result["verdict"]["remarks"])
    assert f"favours the optimizer for which {source['study']} was tuned" in remarks
    assert "All tunings began with the same warm start" in remarks
